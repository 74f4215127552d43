"""How a head's law is laid over the range of the target: its bounds, its scaling, and the targets that it refuses."""

from typing import NamedTuple, Self

import numpy as np
import torch

from exframe.data.description import Target
from exframe.errors import ExframeError
from exframe.events import exceeds
from exframe.model.law import Law
from exframe.model.spaces import Scaling, refuse_negative

Bounds = tuple[float | None, float | None]


class Extent(NamedTuple):
    """`lower` and `upper` bound the forecast, in the data's units, and are None where nothing does.

    `support` is that of the head's own law: `real`, `positive`, `unit` (from 0 to 1) or `counts`.
    """

    support: str
    lower: float | None
    upper: float | None
    scaling: Scaling

    @classmethod
    def of(cls, law: Law, target: Target, space: str, bounds: Bounds, held: bool, head: str) -> Self:
        """For a head's `law` at varied outputs. It is `held` within the target's `bounds`, or else ignores them."""
        low, high = law._ends()
        support = "real" if low.any() else "counts" if law._discrete else "unit" if (high == 1).all() else "positive"
        if support == "real" and law._atom() is not None:
            raise ExframeError(f"{head}.law must have its floor at 0, where the target's 0 lies in any transform.")
        lower, upper = bounds if held or support == "unit" else (None, None)
        if support in ("positive", "counts") or space != "none":
            refuse_negative(f"{head} with the transform {space}" if support == "real" else head, target)
            lower = max(lower or 0.0, 0.0) if support in ("real", "unit") else 0.0
        _refuse_outside(target, lower, upper, head)
        if support == "counts":
            return cls(support, lower, upper, _in_steps(target, space, head))
        if support == "unit":
            return cls(support, lower, upper, _between(target, space, lower, upper, head))
        # A shift would blur the line between a point mass at 0 and the values next to it.
        centred = support == "real" and not (held and 0 in (lower, upper))
        return cls(support, lower, upper, Scaling.of(target, space, centred))

    def scaled(self, value: float) -> float:
        """A bound in the law's units."""
        return float(self.scaling.forward(torch.tensor(value, dtype=torch.float64)))

    def hold(self, observed: torch.Tensor) -> torch.Tensor:
        """Observations, with those that reach a bound exactly on it."""
        if self.lower is not None:
            observed = observed.masked_fill(~exceeds(observed, self.lower, strict=True), self.lower)
        return observed if self.upper is None else observed.masked_fill(exceeds(observed, self.upper), self.upper)


def _refuse_outside(target: Target, lower: float | None, upper: float | None, head: str) -> None:
    if (lower is not None and not exceeds(target.minimum, lower)) or (
        upper is not None and exceeds(target.maximum, upper, strict=True)
    ):
        raise ExframeError(
            f"{head} has the bounds {lower} and {upper}, but the training values of '{target.name}' run from "
            f"{target.minimum:g} to {target.maximum:g}. Widen the bounds, or list codes in missing_values."
        )


def _in_steps(target: Target, space: str, head: str) -> Scaling:
    if space != "none":
        raise ExframeError(f"{head} forecasts counts, which take no transform. Use transform: none.")
    step = target.resolution or 1.0
    counts = np.concatenate([target.quantiles, target.wet_quantiles]) / step
    if np.abs(counts - counts.round()).max() > 0.01:
        raise ExframeError(
            f"{head} forecasts counts, but '{target.name}' is not made of whole steps of {step:g}. "
            "Set the data's resolution to its step, or use a continuous law."
        )
    return Scaling(space, 0.0, step)


def _between(target: Target, space: str, lower: float | None, upper: float | None, head: str) -> Scaling:
    if lower is None or upper is None:
        raise ExframeError(
            f"{head}'s law runs from 0 to 1, but '{target.name}' is not known to have two bounds. "
            "Give them in the head's class, as in 'bounds = (0, 100)'."
        )
    low, high = Scaling(space).forward(torch.tensor([lower, upper], dtype=torch.float64)).tolist()
    return Scaling(space, low, high - low)
