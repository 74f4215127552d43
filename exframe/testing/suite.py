"""The suite that every head should pass."""

import contextlib
import logging
from collections.abc import Iterator

import torch

from exframe.errors import ExframeError
from exframe.model.head import Head
from exframe.testing import fit_checks, forecasts
from exframe.testing.climates import CLIMATES, SHARES
from exframe.testing.trial import Trial

_ON_EVERY_CLIMATE = (
    forecasts.total_mass_is_one,
    forecasts.survival_never_rises,
    forecasts.quantiles_invert_the_cdf,
    forecasts.crps_agrees_with_quadrature,
    fit_checks.gradients_are_finite,
    fit_checks.gradients_match_finite_differences,
)
_ONCE = (
    fit_checks.known_parameters_are_recovered,
    fit_checks.checkpoint_changes_nothing,
    fit_checks.works_in_mixed_precision,
    fit_checks.makes_no_tensor_on_a_fixed_device,
)


def check_head(head: Head | type[Head]) -> None:
    """Raise an AssertionError that lists every check that the head fails. It takes a few seconds.

    Fresh copies of the head are built for made-up wind, rain, temperature and shares, as far as it accepts them. The
    head that is passed, and torch's random state, are left as they are.
    """
    template = head() if isinstance(head, type) else head
    name, refusals, failures = type(template).__name__, [], {}
    with torch.random.fork_rng(devices=[]), _without_warnings():
        trials = []
        for climate in (*CLIMATES, *SHARES):
            if climate == SHARES[0] and trials and getattr(template, "at_bounds", "ignore") == "ignore":
                break
            try:
                trials.append(Trial(template, climate))
            except ExframeError as error:
                refusals.append(str(error))
        if not trials:
            raise AssertionError(f"{name} accepts none of the test climates. {refusals[0]}")
        # A head that takes dry cases is trained on them.
        usual = next((trial for trial in trials if trial.climate == "rain" and trial.has_point_mass()), trials[0])
        plan = [(check, trial) for check in _ON_EVERY_CLIMATE for trial in trials] + [(check, usual) for check in _ONCE]
        for check, trial in plan:
            title = check.__name__.replace("_", " ")
            if title in failures:
                continue
            torch.default_generator.manual_seed(0)
            try:
                check(trial)
            except Exception as error:
                kind = "" if isinstance(error, AssertionError) else f"{type(error).__name__}: "
                failures[title] = f"- {title} ({trial.climate}): {kind}{error}"
    if failures:
        raise AssertionError("\n".join([f"{name} fails these checks:", *failures.values()]))


@contextlib.contextmanager
def _without_warnings() -> Iterator[None]:
    """The head is built many times, and would repeat its advice each time."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(before)
