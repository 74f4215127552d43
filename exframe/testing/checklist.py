"""Running checks, and telling all their failures at once."""

import contextlib
import io
import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor


def run_checks(name: str, plan: Iterable[tuple[Callable[[Any], None], Any]]) -> None:
    """Call each check on its trial, which has a `label`. Raise an AssertionError with each check's first failure."""
    failures: dict[str, str] = {}
    for check, trial in plan:
        title = check.__name__.replace("_", " ")
        if title in failures:
            continue
        torch.default_generator.manual_seed(0)
        try:
            check(trial)
        except Exception as error:
            kind = "" if isinstance(error, AssertionError) else f"{type(error).__name__}: "
            failures[title] = f"- {title}{trial.label and f' ({trial.label})'}: {kind}{error}"
    if failures:
        raise AssertionError("\n".join([f"{name} fails these checks:", *failures.values()]))


@contextlib.contextmanager
def undisturbed() -> Iterator[None]:
    """Keep torch's random state. Log no advice, which a plug-in that is built many times would repeat."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        logging.disable(before)


def reloaded(contents: Any) -> Any:
    """What a checkpoint gives back of `contents`."""
    file = io.BytesIO()
    torch.save(contents, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def require(condition: Tensor | bool, message: str) -> None:
    """Like `assert`, for every element, and even under `python -O`."""
    if not bool(torch.as_tensor(condition).all()):
        raise AssertionError(message)


def require_close(found: Tensor, expected: Tensor | float, tolerance: Tensor | float, what: str) -> None:
    """Raise with the worst pair of values. NaN is never close."""
    found, wanted = torch.broadcast_tensors(found.detach().double(), torch.as_tensor(expected).detach().double())
    excess = ((found - wanted).abs() - tolerance).masked_fill(found == wanted, 0).nan_to_num(torch.inf).flatten()
    worst = excess.argmax()
    require(excess <= 0, f"{what} is {found.flatten()[worst]:.7g}, not {wanted.flatten()[worst]:.7g}")
