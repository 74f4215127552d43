"""The spaces in which a target is modelled or scored: the data's own, square roots, or ln(y + 0.01)."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import torch

from exframe.data.description import Target
from exframe.errors import ExframeError, suggest

Space = Literal["none", "sqrt", "log"]
SPACES = ("none", "sqrt", "log")
LOG_OFFSET = 0.01


def choice(key: str, value: object, known: tuple[str, ...]) -> None:
    """Refuse a setting that is not one of the known words."""
    if value not in known:
        raise ExframeError(f"There is no {key} '{value}'. {suggest(value, known)}")


def to_space(values: torch.Tensor, space: str) -> torch.Tensor:
    """Transformed values, moved so that 0 stays 0, which changes no CRPS. A transform takes negative values as 0."""
    choice("space", space, SPACES)
    if space == "none":
        return values
    values = values.clamp_min(0)
    return values.sqrt() if space == "sqrt" else (values / LOG_OFFSET).log1p()


def from_space(values: torch.Tensor, space: str) -> torch.Tensor:
    """The inverse of `to_space`."""
    if space == "none":
        return values
    values = values.clamp_min(0)
    return values.square() if space == "sqrt" else values.expm1() * LOG_OFFSET


def stretch(values: torch.Tensor, space: str) -> torch.Tensor:
    """The derivative of `to_space`."""
    if space == "none":
        return torch.ones_like(values)
    values = values.clamp_min(torch.finfo(values.dtype).tiny)
    return 0.5 * values.rsqrt() if space == "sqrt" else 1 / (values + LOG_OFFSET)


def in_domain(values: torch.Tensor, space: str) -> torch.Tensor:
    """Observations, with NaN for the negative ones that a transform cannot score."""
    return values if space == "none" else torch.where(values < 0, torch.nan, values)


@dataclass(frozen=True)
class Scaling:
    """From the data's units to a head's: transform, subtract `shift`, divide by `scale`."""

    space: str = "none"
    shift: float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, target: Target, space: str, centred: bool) -> Self:
        """To unit spread: of all values about their mean if `centred`, else of those above 0, with 0 kept at 0."""
        sample = target.quantiles if centred or not len(target.wet_quantiles) else target.wet_quantiles
        values = to_space(torch.from_numpy(np.array(sample, dtype=np.float64)), space).numpy()
        spread = float(values.std()) if np.ptp(values) else abs(float(values[0])) or 1.0
        return cls(space, float(values.mean()) if centred else 0.0, spread)

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        """Scaled values. Under a transform, negative values land below the image of 0."""
        moved = to_space(values, self.space)
        if self.space != "none":
            moved = torch.where(values < 0, -self.scale, moved)
        return (moved - self.shift) * (1 / self.scale)

    def inverse(self, values: torch.Tensor) -> torch.Tensor:
        """Values in the data's units."""
        if self.space == "none":
            return values * self.scale + self.shift
        return from_space((values - self.forward(values.new_zeros(()))) * self.scale, self.space)


def refuse_negative(head: str, target: Target) -> None:
    """Raise if the training part has a negative value."""
    if target.negatives:
        raise ExframeError(
            f"{head} needs values of 0 or more, but {target.negatives:,} of the {target.count:,} training values of "
            f"'{target.name}' are negative (down to {target.minimum:g}). Use NormalHead or EnsembleHead without a "
            "transform; if they are codes for missing values, list them in missing_values."
        )
