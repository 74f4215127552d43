"""Turning observed variables into input channels of about unit size."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from exframe.errors import ExframeError, suggest

from .record import Record

# Scaled values stop here, so that one absurd report cannot swamp a batch. A severe gale lies near 10.
_LIMIT = 15.0
_TRIM = 0.001
_SKEWED = 2.0
_DIRECTION = re.compile(r"(?:^|(?<=[^a-z])|(?<=wind)|(?<=^w))(?:direction|dir|deg)(?![a-z])")
_SPEED_WORDS = ("speed", "spd", "vel", "velocity")
_SPEED_OF = {"dd": ("ff", "fh", "f"), "wd": ("ws",), "drct": ("sknt", "sped"), "wdir": ("wspd",)}


@dataclass(frozen=True)
class Channel:
    """`(transform(variable) - centre) / scale`.

    The transform's `kind` is `plain`; `log`, which is `ln(1 + x / knee)`; or `east` or `north`, the components of
    a flow that comes from the direction `variable`, in degrees, at `speed` (1 if that is empty).
    """

    variable: str
    kind: str = "plain"
    speed: str = ""
    knee: float = 1.0
    centre: float = 0.0
    scale: float = 1.0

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
            angle = np.deg2rad(np.where(np.abs(values) <= 360, values, np.nan))
            values = -(np.sin(angle) if self.kind == "east" else np.cos(angle))
            if self.speed:
                values = np.where(columns[self.speed] == 0, 0, values * columns[self.speed])
        return (values - self.centre) / self.scale


def fit_channels(training: Mapping[str, np.ndarray], directions: Mapping[str, str | None] | None) -> list[Channel]:
    """The channels of the variables in `training`, each of which has some value.

    `directions` maps each direction to its speed, and is guessed from the names if it is None.
    """
    if directions is None:
        directions = _guess_directions(training)
    for name in (*directions, *filter(None, directions.values())):
        if name not in training:
            raise ExframeError(f"data.directions names '{name}', which is no input. {suggest(name, training)}")
    channels = []
    for name, values in training.items():
        if name in directions:
            channels += [Channel(name, kind, directions[name] or "") for kind in ("east", "north")]
        else:
            channels.append(_plain_or_log(name, values[np.isfinite(values)]))
    return [_standardised(channel, training) for channel in channels]


def scale(record: Record, channels: Sequence[Channel]) -> np.ndarray:
    """The channels as (station + 1, time + 1, channel). The last station and time are NaN, for absent ones."""
    scaled = np.full((len(record.stations) + 1, len(record.seconds) + 1, len(channels)), np.nan, dtype=np.float32)
    columns = {name: record.column(name) for name in variables_of(channels)}
    for index, channel in enumerate(channels):
        scaled[:-1, :-1, index] = np.clip(channel.of(columns), -_LIMIT, _LIMIT)
    return scaled


def variables_of(channels: Sequence[Channel]) -> list[str]:
    """The variables that the channels are made from."""
    return list(dict.fromkeys(name for channel in channels for name in (channel.variable, channel.speed) if name))


def _guess_directions(training: Mapping[str, np.ndarray]) -> dict[str, str | None]:
    found = {}
    for name, values in training.items():
        if name not in _SPEED_OF and not _DIRECTION.search(name):
            continue
        speed = _speed_of(name, list(training))
        angles = values[np.abs(values) <= 360]
        in_degrees = len(angles) > 0.7 * np.isfinite(values).sum() and np.ptp(angles) > 180
        # Without a speed, temp_deg and sw_dir are more likely a temperature and direct sunshine.
        if in_degrees and (speed or "wind" in name or "direction" in name or name in _SPEED_OF):
            found[name] = speed
    return found


def _speed_of(direction: str, names: Sequence[str]) -> str | None:
    """The variable named as the direction is, or else the only speed whose name starts with the same word."""
    spellings = [*_SPEED_OF.get(direction, ()), *(_DIRECTION.sub(word, direction) for word in _SPEED_WORDS)]
    if alike := [name for name in spellings if name in names]:
        return alike[0]
    start = re.split(r"[^a-z]|dir|deg", direction)[0]
    speeds = [name for name in names if start and re.match(rf"{start}_?({'|'.join(_SPEED_WORDS)})", name)]
    return speeds[0] if len(speeds) == 1 else None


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
