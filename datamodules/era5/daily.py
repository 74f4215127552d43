"""The chosen variables by day, from days that have all their times."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from exframe.data.fields import Grid
from exframe.errors import ExframeError, some, suggest
from exframe.sphere.latlon import LatLon

from .derived import insolation, vorticity
from .reanalysis import Reanalysis, lat_lon
from .variables import DAY, INSOLATION, MASK, TABLE, TEMPERATURE, WINDS

_DERIVED = ("wind_speed", "vorticity")
_VALUES_AT_ONCE = 8_000_000


@dataclass(frozen=True)
class DailyChannel:
    """A variable at a level in hPa, or at the surface."""

    variable: str
    level: float | None = None

    def __str__(self) -> str:
        return self.variable if self.level is None else f"{self.variable}_{self.level:g}"


def choose(archive: Reanalysis, variables: Sequence[str] | None, levels: Sequence[float]) -> list[DailyChannel]:
    """The channels of `variables`, temperature first; by default, those of Table 1 that the archive can give."""
    channels = []
    for name in dict.fromkeys([TEMPERATURE, *(TABLE if variables is None else variables)]):
        found = [] if name in TABLE else archive.levels(name)
        on_levels = TABLE[name].on_levels if name in TABLE else len(found) > 1 or bool(set(found) & set(levels))
        channels += [DailyChannel(name, level) for level in levels] if on_levels else [DailyChannel(name)]
    if variables is None:
        channels = channels[:1] + [channel for channel in channels[1:] if _ingredients(archive, channel) is not None]
    return channels


def _ingredients(archive: Reanalysis, channel: DailyChannel) -> tuple[str, ...] | None:
    """The variables to read for a channel, or None if the archive cannot give it."""
    if channel.variable == INSOLATION:
        return ()
    if channel.variable == MASK:
        return (MASK,) if archive.parts(MASK, None) else None
    for names in [(channel.variable,), *([WINDS] if channel.variable in _DERIVED else [])]:
        if all(
            any(np.isfinite(part.times.valid).any() for part in archive.parts(name, channel.level)) for name in names
        ):
            return names
    return None


class DailyMeans:
    """The channels of an archive by UTC day. `days` are those that have the first channel.

    `clock` holds, for each channel, the seconds of the day that make a mean: the most common set in the files, or the
    set in `clock` given, if the files have it. A day that lacks one of them is missing, since its mean would be biased.
    A sum or an extreme comes for the whole day, at the midnight that ends it.
    """

    def __init__(
        self, archive: Reanalysis, channels: Sequence[DailyChannel], clock: Mapping[str, list[int]] | None = None
    ) -> None:
        self.archive = archive
        self.ingredients = {channel: self._require(channel) for channel in channels}
        self.channels = [channel for channel in channels if channel.variable != MASK]
        first = channels[0]
        self.grid = self._one_grid()
        levels: dict[str, dict[float | None, None]] = {}
        for channel in self.channels:
            for name in self.ingredients[channel]:
                levels.setdefault(name, {})[channel.level] = None
        self.tracks = {name: archive.track(name, list(own)) for name, own in levels.items()}
        self.clock: dict[str, list[int]] = {}
        self._times: dict[DailyChannel, np.ndarray] = {}
        for channel in self.channels:
            if self.ingredients[channel]:
                self._schedule(channel, (clock or {}).get(str(channel), []))
        self.days = np.unique(self._day_of(first, self._times[first]))
        begun = np.unique(self._day_of(first, self.tracks[first.variable].times))
        self.partial_days, self.last_day = len(begun) - len(self.days), begun[-1]

    def blocks(self, days: np.ndarray) -> Iterator[slice]:
        """Runs of `days` that are small enough to read at once."""
        size = int(np.clip(_VALUES_AT_ONCE // (len(self.grid) * max(map(len, self.clock.values()))), 1, 128))
        return (slice(start, start + size) for start in range(0, len(days), size))

    def read(self, days: np.ndarray) -> np.ndarray:
        """The means (day, channel, grid cell) of ascending `days`, NaN where missing."""
        means = np.full((len(days), len(self.channels), len(self.grid)), np.nan, np.float32)
        wanted = {channel: times[np.isin(self._day_of(channel, times), days)] for channel, times in self._times.items()}
        fields = self._fields(wanted)
        for index, channel in enumerate(self.channels):
            if channel.variable == INSOLATION:
                means[:, index] = insolation(days, self.grid.latitude).repeat(self.grid.shape[1], axis=1)
                continue
            values, *north = (fields[name, channel] for name in self.ingredients[channel])
            if north:
                # Before the mean: the speed of the mean wind is less than the mean speed.
                speed = channel.variable == "wind_speed"
                values = np.hypot(values, north[0]) if speed else vorticity(values, north[0], self.grid)
            count = len(self.clock[str(channel)])
            rows = np.searchsorted(days, self._day_of(channel, wanted[channel][::count]))
            means[rows, index] = values.reshape(len(rows), count, len(self.grid)).mean(axis=1, dtype=np.float64)
        return means

    def mask(self) -> np.ndarray | None:
        """The share of land in each grid cell, if it was chosen."""
        if DailyChannel(MASK) not in self.ingredients:
            return None
        if not np.isfinite(mask := self.archive.constant(MASK)).all():
            title = self.archive.parts(MASK, None)[0].title
            raise ExframeError(f"{MASK} has missing values in {title}. Leave it out of data.variables.")
        return mask

    def derived(self) -> list[str]:
        """The channels that are made from the wind's components."""
        return [str(channel) for channel, names in self.ingredients.items() if names == WINDS]

    def variables(self) -> dict[str, dict[str, Any]]:
        """What each variable that is read was taken for."""
        return {name: dataclasses.asdict(track.extract.field.variable) for name, track in self.tracks.items()}

    def _one_grid(self) -> LatLon:
        keys = [(name, channel.level) for channel, names in self.ingredients.items() for name in names]
        titles: dict[Grid, str] = {}
        for part in (part for key in keys for part in self.archive.parts(*key)):
            titles.setdefault(part.grid, part.title)
        first, *others = (lat_lon(grid, title) for grid, title in titles.items())
        for title, grid in zip(list(titles.values())[1:], others, strict=True):
            if not grid.matches(first):
                raise ExframeError(f"{title} has {grid}, but the temperature has {first}. Fetch all on one grid.")
        return first

    def _fields(self, wanted: Mapping[DailyChannel, np.ndarray]) -> dict[tuple[str, DailyChannel], np.ndarray]:
        """Each ingredient at its channel's times. A variable is read once, since its levels share their chunks."""
        fields = {}
        for name, track in self.tracks.items():
            users = [channel for channel in wanted if name in self.ingredients[channel]]
            times = np.unique(np.concatenate([wanted[channel] for channel in users]))
            values = track.read(times)
            for channel in users:
                rows = slice(None) if len(wanted[channel]) == len(times) else np.searchsorted(times, wanted[channel])
                fields[name, channel] = values[str(channel.level)][rows]
        return fields

    def _require(self, channel: DailyChannel) -> tuple[str, ...]:
        if (names := _ingredients(self.archive, channel)) is not None:
            return names
        name, known, levels = channel.variable, self.archive.names(), self.archive.levels(channel.variable)
        if name not in known:
            hint = f"It has {some(known, 8)}." if name in TABLE else suggest(name, [*known, *TABLE])
        else:
            hint = f"Its levels are {some((f'{x:g}' for x in levels), 20)}." if levels else "It needs times and levels."
        at = "" if channel.level is None else f" at {channel.level:g} hPa"
        raise ExframeError(
            f"{self.archive} has no {name}{at}. {hint} Add its file, or train with other data.variables."
        )

    def _schedule(self, channel: DailyChannel, preferred: list[int]) -> None:
        first, *others = (self.tracks[name].times_at(channel.level) for name in self.ingredients[channel])
        times = np.intersect1d(first, others[0]) if others else first
        if not len(times):
            raise ExframeError(f"The wind's components share no time in {self.archive}, so {channel} cannot be made.")
        seconds = times.astype(np.int64) % DAY
        by_day = np.split(seconds, np.unique(self._day_of(channel, times), return_index=True)[1][1:])
        counts = Counter(tuple(sorted(day.tolist())) for day in by_day)
        clock = list(max(counts, key=lambda found: (counts[found], len(found))))
        if len(preferred) > 1 and any(set(preferred) <= set(found) for found in counts):
            clock = preferred
        self.clock[str(channel)] = clock
        times = times[np.isin(seconds, clock)]
        _, day, count = np.unique(self._day_of(channel, times), return_inverse=True, return_counts=True)
        self._times[channel] = times[count[day] == len(clock)]

    def _day_of(self, channel: DailyChannel, times: np.ndarray) -> np.ndarray:
        shift = self.tracks[self.ingredients[channel][0]].shift
        return (times - np.timedelta64(shift, "s")).astype("datetime64[D]")
