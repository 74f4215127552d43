"""Turning observed variables into input channels of about unit size."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from exframe.data.drafts import Draft
from exframe.data.mapped import release
from exframe.data.variable import Variable
from exframe.errors import ExframeError, suggest

from .directions import find_directions, turn_of
from .record import Record

# Scaled values stop here, so that one absurd report cannot swamp a batch. A severe gale lies near 10.
_LIMIT = 15.0
_TRIM = 0.001
_SKEWED = 2.0
# So many values are scaled at once.
_MOST_VALUES = 5_000_000


@dataclass(frozen=True)
class Channel:
    """`(transform(variable) - centre) / scale`.

    The transform's `kind` is `plain`; `log`, which is `ln(1 + x / knee)`; or `east` or `north`, the components of
    a flow that comes from the direction `variable`, which is `turn` for a full circle, at `speed` (1 if that is empty).
    """

    variable: str
    kind: str = "plain"
    speed: str = ""
    knee: float = 1.0
    centre: float = 0.0
    scale: float = 1.0
    turn: int = 360

    @property
    def name(self) -> str:
        """The channel's name in the description."""
        return self.variable if self.kind == "plain" else f"{self.speed or self.variable}_{self.kind}"

    def of(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """The channel's values, from the variables by name."""
        values = columns[self.variable]
        if self.kind == "log":
            values = np.log1p(np.maximum(values, 0) / self.knee)
        elif self.kind != "plain":
            # Codes such as 990 stand for a variable direction.
            angle = np.deg2rad(np.where(np.abs(values) <= self.turn, values * (360 // self.turn), np.nan))
            values = -(np.sin(angle) if self.kind == "east" else np.cos(angle))
            if self.speed:
                values = np.where(columns[self.speed] == 0, 0, values * columns[self.speed])
        return (values - self.centre) / self.scale


def fit_channels(
    training: Mapping[str, np.ndarray],
    directions: Mapping[str, str | None] | None,
    variables: Mapping[str, Variable] | None = None,
) -> list[Channel]:
    """The channels of the variables in `training`, each of which has some value.

    `directions` maps each direction to its speed, and follows from what the `variables` are if it is None.
    """
    variables = variables or {name: Variable.decide(name) for name in training}
    if directions is None:
        directions = find_directions(training, variables)
    for name in (*directions, *filter(None, directions.values())):
        if name not in training:
            raise ExframeError(f"data.directions names '{name}', which is no input. {suggest(name, training)}")
    channels = []
    for name, values in training.items():
        if name in directions:
            turn = turn_of(variables[name], values)
            channels += [Channel(name, kind, directions[name] or "", turn=turn) for kind in ("east", "north")]
        else:
            channels.append(_plain_or_log(name, values[np.isfinite(values)]))
    return [_standardised(channel, training) for channel in channels]


def scale(record: Record, channels: Sequence[Channel]) -> np.ndarray:
    """The channels as (station + 1, time + 1, channel). The last station and time are NaN, for absent ones."""
    return np.concatenate(list(scaled_in_parts(record, channels)))


def write_scaled(draft: Draft, record: Record, channels: Sequence[Channel]) -> dict[str, Any]:
    """Store the result of `scale`, without holding it."""
    draft.allocate("scaled", (len(record.stations) + 1, len(record.seconds) + 1, len(channels)), np.float32)
    start = 0
    for scaled in scaled_in_parts(record, channels):
        draft.write("scaled", start, scaled)
        start += len(scaled)
    return {}


def scaled_in_parts(record: Record, channels: Sequence[Channel]) -> Iterator[np.ndarray]:
    """The result of `scale`, some stations at a time."""
    count, times = len(record.stations), len(record.seconds)
    size = max(1, _MOST_VALUES // (times * len(channels)))
    for start in range(0, count + 1, size):
        scaled = np.full((min(size, count + 1 - start), times + 1, len(channels)), np.nan, dtype=np.float32)
        columns = {name: record.column(name)[start : start + size] for name in variables_of(channels)}
        for index, channel in enumerate(channels):
            scaled[: count - start, :-1, index] = np.clip(channel.of(columns), -_LIMIT, _LIMIT)
        release(record.values)
        yield scaled


def variables_of(channels: Sequence[Channel]) -> list[str]:
    """The variables that the channels are made from."""
    return list(dict.fromkeys(name for channel in channels for name in (channel.variable, channel.speed) if name))


def _plain_or_log(name: str, values: np.ndarray) -> Channel:
    trimmed = trim(values)
    deviation = trimmed - trimmed.mean()
    if 0 <= trimmed.min() < trimmed.max() and np.mean(deviation**3) > _SKEWED * np.mean(deviation**2) ** 1.5:
        return Channel(name, "log", knee=float(np.quantile(values[values > 0], 0.25)))
    return Channel(name)


def _standardised(channel: Channel, training: Mapping[str, np.ndarray]) -> Channel:
    values = channel.of(training)
    values = values[np.isfinite(values)]
    if not len(values):
        return channel
    trimmed = trim(values)
    return replace(channel, centre=float(trimmed.mean()), scale=float(trimmed.std()) if np.ptp(trimmed) else 1.0)


def trim(values: np.ndarray) -> np.ndarray:
    """The values with the outermost drawn in to the rest, unless that would leave them all equal."""
    low = np.quantile(values, _TRIM, method="higher")
    high = np.quantile(values, 1 - _TRIM, method="lower")
    return (np.clip(values, low, high) if low < high else values).astype(np.float64)
