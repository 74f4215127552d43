"""The suites that every head, backbone and datamodule should pass."""

import os
from collections.abc import Sequence

from exframe.data.datamodule import DataModule
from exframe.errors import ExframeError
from exframe.model.backbone import Backbone
from exframe.model.head import Head
from exframe.testing import backbone_checks, data_checks, fit_checks, forecast_checks
from exframe.testing.checklist import run_checks, undisturbed
from exframe.testing.climates import CLIMATES, SHARES
from exframe.testing.layouts import LAYOUTS, drawn, layout
from exframe.testing.trial import Trial

_ON_EVERY_CLIMATE = (
    forecast_checks.total_mass_is_one,
    forecast_checks.survival_never_rises,
    forecast_checks.quantiles_invert_the_cdf,
    forecast_checks.crps_agrees_with_quadrature,
    forecast_checks.lower_events_include_their_threshold,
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

    Args:
        head: A head with its settings, or a class to make one with its defaults.
    """
    template = head() if isinstance(head, type) else head
    name, refusals = type(template).__name__, []
    with undisturbed():
        trials: list[Trial] = []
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
        usual = next((trial for trial in trials if trial.label == "rain" and trial.has_point_mass()), trials[0])
        plan = [(check, trial) for check in _ON_EVERY_CLIMATE for trial in trials] + [(check, usual) for check in _ONCE]
        run_checks(name, plan)


def check_backbone(backbone: Backbone | type[Backbone], data: DataModule | None = None) -> None:
    """Raise an AssertionError that lists every check that the backbone fails. It takes about a second.

    The backbone that is passed, and torch's random state, are left as they are.

    Args:
        backbone: A backbone with its settings, or a class to make one with its defaults.
        data: The datamodule whose training samples it is tried on. By default it is tried on made-up batches of
            a table, stations, an ensemble and a cube sphere, as far as it accepts them.
    """
    template = backbone() if isinstance(backbone, type) else backbone
    name, trials, refusals = type(template).__name__, [], []
    with undisturbed():
        examples = {kind: layout(kind) for kind in LAYOUTS} if data is None else {type(data).__name__: drawn(data)}
        for label, (description, batch) in examples.items():
            try:
                trials.append(backbone_checks.BackboneTrial(template, label, description, batch))
            except (ExframeError, KeyError) as error:
                refusals.append(f"- {label}: {'there is no ' * isinstance(error, KeyError)}{error}")
        if not trials:
            advice = " Pass your datamodule as the second argument." * (data is None)
            raise AssertionError("\n".join([f"{name} accepts none of the test data.{advice}", *refusals]))
        # The other checks make no sense of features in a wrong shape.
        run_checks(name, [(backbone_checks.features_have_their_shape, trial) for trial in trials])
        run_checks(name, [(check, trial) for check in backbone_checks.CHECKS for trial in trials])


def check_datamodule(data: DataModule, files: Sequence[str | os.PathLike[str]] | str | os.PathLike[str] = ()) -> None:
    """Raise an AssertionError that lists every check that the datamodule fails.

    Fresh copies of it read the data, and a few hundred samples of each part are looked at.

    Args:
        data: A datamodule with its settings.
        files: Input files such as `predict` gets. With them, `read` is checked too.
    """
    name, files = type(data).__name__, [files] if isinstance(files, str | os.PathLike) else files
    with undisturbed():
        trial = data_checks.DataTrial(data, files)
        run_checks(name, [(data_checks.batches_have_their_shapes, trial)])
        run_checks(name, [(check, trial) for check in data_checks.CHECKS])
