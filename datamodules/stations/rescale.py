"""Showing each training sample of wind as from a somewhat windier or calmer spell.

A few years hold few storms. A network partly learns them by heart, takes its small errors on them for the true
spread, and then forecasts strong wind too seldom. Rescaled, a storm never comes twice in the same strength.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from exframe.data.datamodule import Batch
from exframe.data.description import Description
from exframe.errors import ExframeError, some
from exframe.events import STEP_SLACK

from .channels import Channel, trim
from .plan import Plan
from .planner import Pairs

# The spread for a year of training or less. Like any error in an estimate of the climate, it falls with the root of
# the years. It and _CARRY were chosen on KNMI's stations; see docs/results/knmi.md.
_SPREAD_FOR_A_YEAR = 0.2
_LARGEST_SPREAD = 0.5
# A target takes the factor to the power of this times its autocorrelation, at most 1. The whole factor on a target
# that the inputs no longer foretell would only widen its climate.
_CARRY = 1.5
_IN_PROPORTION = 0.8


def check_setting(setting: float | str) -> float | str:
    """`data.rescale`, which is `auto` or a spread."""
    if setting != "auto" and (isinstance(setting, str | bool) or not 0 <= setting <= _LARGEST_SPREAD):
        raise ExframeError(f"data.rescale is {setting}. Give auto, 0 for none, or a spread up to {_LARGEST_SPREAD}.")
    return setting


@dataclass(frozen=True)
class Rescaling:
    """Multiplies a sample's `variables` by `k = exp(spread * z)`, and its targets by `k ** carried` (lead,)."""

    description: Description
    channels: Sequence[Channel]
    variables: Sequence[str]
    spread: float
    carried: np.ndarray

    @classmethod
    def fit(cls, setting: float | str, description: Description, plan: Plan, pairs: Pairs, years: float) -> Self | None:
        """What the setting means for `years` of training data, or None if its samples stay as they are."""
        if not setting:
            return None
        name, obstacle = description.target.name, ""
        if further := description.inputs.keys() - plan.inputs.keys():
            obstacle = f"the further inputs {some(sorted(further))} would not change with it"
        elif description.target.negatives:
            obstacle = f"'{name}' has negative values"
        elif not (variables := _in_proportion(pairs, plan, name)):
            obstacle = f"no input rises and falls with '{name}'"
        if setting == "auto":
            # Other quantities, such as a turbine's power, follow the wind but not in proportion.
            if obstacle or description.target.variable.kind != "speed":
                return None
            setting = _SPREAD_FOR_A_YEAR / math.sqrt(max(years, 1))
        elif obstacle:
            raise ExframeError(f"data.rescale is {setting}, but {obstacle}. Set it to auto or 0.")
        carried = np.clip([_CARRY * _persistence(pairs.now[name], later) for later in pairs.later], 0, 1)
        return cls(description, plan.channels, variables, float(setting), carried)

    @property
    def note(self) -> str:
        """A sentence for `inspect` and the report."""
        names = some(self.variables)
        return f"Training multiplies {names} by a random factor of spread {self.spread:.2g}; see data.rescale."

    def apply(self, batch: Batch, seed: int, epoch: int, samples: int) -> Batch:
        """Rescale a newly cut batch in place. A sample's factor is the same in any batch and on any rank."""
        log_factor = self.spread * _draws(seed, epoch, samples)[batch["index"].numpy(), None]
        factor = np.exp(log_factor)
        self._multiply([batch[key] for key in ("history", "neighbours") if key in batch], factor)
        batch["latest"].numpy()[:] *= factor
        target = batch["target"].numpy()
        exact = target * np.exp(log_factor * self.carried)[:, None]
        target[:] = reported = self._reported(exact, batch)
        batch["rounding"] = torch.from_numpy((exact - reported).astype(target.dtype)).nan_to_num_()
        return batch

    def _multiply(self, inputs: list[torch.Tensor], factor: np.ndarray) -> None:
        """Change scaled windows (batch, ..., time, channel) as if their variables had been multiplied first."""
        linear, offset, logs = self._layout
        growth = torch.from_numpy(factor - 1)[:, None] * torch.from_numpy(linear)
        shift, gain = growth * torch.from_numpy(offset), growth.add_(1)
        for windows in inputs:
            flat = windows.view(len(factor), -1, len(linear))
            torch.addcmul(shift, flat, gain, out=flat)
            for index, channel in logs:
                values = (windows[..., index] * channel.scale + channel.centre).expm1()
                values *= torch.from_numpy(factor).view(-1, *[1] * (values.ndim - 1))
                windows[..., index] = (values.log1p() - channel.centre) / channel.scale

    @functools.cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray, list[tuple[int, Channel]]]:
        """1 where a window changes linearly, each value's offset from 0, and the log channels that change.

        The arrays span a whole window, because broadcasting over a few channels is several times slower.
        """
        moved = [(channel.speed or channel.variable) in self.variables for channel in self.channels]
        linear = [on and channel.kind != "log" for on, channel in zip(moved, self.channels, strict=True)]
        offset = [channel.centre / channel.scale for channel in self.channels]
        logs = [(index, channel) for index, channel in enumerate(self.channels) if moved[index] and not linear[index]]
        steps = self.description.inputs["history"].size("time")
        return np.array(linear * steps, np.float32), np.array(offset * steps, np.float32), logs

    def _reported(self, values: np.ndarray, batch: Batch) -> np.ndarray:
        """The values as an instrument would give them, so that a direct head learns the events that are scored."""
        target = self.description.target
        steps: list[Any] = [target.resolution, target.origin, 0.0]
        if "resolution" in batch:
            steps = [batch[key].numpy() for key in ("resolution", "origin", "written")]
        resolution, origin, written = steps
        reports = _rounded(_rounded(values, resolution, origin), written, 0.0)
        # So that a report on a threshold counts as it does in events.edge.
        slack = (-STEP_SLACK if self.description.events.strict else STEP_SLACK) * np.where(written, written, resolution)
        return np.where(reports > 0, reports + slack, np.maximum(reports, 0))


def _rounded(values: np.ndarray, step: Any, origin: Any) -> np.ndarray:
    return np.where(step, origin + np.round((values - origin) / np.where(step, step, 1)) * step, values)


@functools.lru_cache(1)
def _draws(seed: int, epoch: int, samples: int) -> np.ndarray:
    """A standard normal number for each sample, from a stream apart from that which shuffles them."""
    return np.random.default_rng([seed, epoch, 1]).standard_normal(samples, dtype=np.float32)


def _in_proportion(pairs: Pairs, plan: Plan, target: str) -> list[str]:
    """The inputs that are never negative and rise with the target, such as itself, and the gusts of a mean wind."""
    names = [c.variable for c in plan.channels if c.kind in ("plain", "log") and plan.ranges[c.variable][0] >= 0]
    ranks = pd.DataFrame({name: pairs.now[name].ravel() for name in (*names, target)}).rank()
    correlation = ranks.corr()[target]
    return [name for name in names if correlation[name] >= _IN_PROPORTION]


def _persistence(now: np.ndarray, later: np.ndarray) -> float:
    """The correlation within stations of two arrays (site, time), or 0 where there is none."""
    both = np.isfinite(now) & np.isfinite(later)
    if not both.any():
        return 0.0
    # Trimmed, because one false report would otherwise decide it.
    values = pd.DataFrame({"now": trim(now[both]), "later": trim(later[both])})
    anomalies = values - values.groupby(both.nonzero()[0]).transform("mean")
    return float(np.nan_to_num(anomalies.corr().to_numpy()[0, 1]))
