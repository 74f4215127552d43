"""Daily means of the chosen variables, from days that have all their times."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from exframe.errors import ExframeError, some, suggest

from .archive import Archive, Piece
from .derived import insolation, vorticity
from .variables import INSOLATION, MASK, TABLE, TEMPERATURE, WINDS

_DERIVED = ("wind_speed", "vorticity")
_VALUES_AT_ONCE = 8_000_000
_DAY = 86400


@dataclass(frozen=True)
class Channel:
    """A variable at a level in hPa, or at the surface."""

    variable: str
    level: float | None = None

    def __str__(self) -> str:
        return self.variable if self.level is None else f"{self.variable}_{self.level:g}"


def choose(archive: Archive, variables: Sequence[str] | None, levels: Sequence[float]) -> list[Channel]:
    """The channels of `variables`, temperature first; by default, those of Table 1 that the archive can give."""
    channels = []
    for name in dict.fromkeys([TEMPERATURE, *(TABLE if variables is None else variables)]):
        on_levels = (
            TABLE[name].on_levels if name in TABLE else name in archive.pieces and not archive.holding(name, None)
        )
        channels += [Channel(name, level) for level in levels] if on_levels else [Channel(name)]
    if variables is None:
        channels = channels[:1] + [channel for channel in channels[1:] if _ingredients(archive, channel) is not None]
    return channels


def _ingredients(archive: Archive, channel: Channel) -> tuple[str, ...] | None:
    """The variables to read for a channel, or None if the archive cannot give it."""
    if channel.variable == INSOLATION:
        return ()
    if channel.variable == MASK:
        return (MASK,) if archive.holding(MASK, None) else None
    for names in [(channel.variable,), *([WINDS] if channel.variable in _DERIVED else [])]:
        if all(len(archive.times(name, channel.level)) for name in names):
            return names
    return None


class DailyMeans:
    """The channels of an archive by UTC day. `days` are those that have the first channel.

    `clock` holds, for each channel, the seconds of the day that make a mean: the most common set in the files, or the
    set in `clock` given, if the files have it. A day that lacks one of them is missing, since its mean would be biased.
    """

    def __init__(
        self, archive: Archive, channels: Sequence[Channel], clock: Mapping[str, list[int]] | None = None
    ) -> None:
        self.archive = archive
        self.ingredients = {channel: self._require(channel) for channel in channels}
        self.channels = [channel for channel in channels if channel.variable != MASK]
        first = channels[0]
        self.grid = self._pieces(first)[0].grid
        for piece in (piece for channel in channels for piece in self._pieces(channel)):
            if not piece.grid.matches(self.grid):
                raise ExframeError(
                    f"{piece.source} has {piece.grid}, but the temperature has {self.grid}. Fetch all on one grid."
                )
        self.clock: dict[str, list[int]] = {}
        self._times: dict[Channel, np.ndarray] = {}
        for channel in self.channels:
            if self.ingredients[channel]:
                self._schedule(channel, (clock or {}).get(str(channel), []))
        self.days = np.unique(self._day_of(first, self._times[first]))
        begun = np.unique(archive.times(first.variable, first.level).astype("datetime64[D]"))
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
        if Channel(MASK) not in self.ingredients:
            return None
        piece = self.archive.holding(MASK, None)[0]
        mask = piece.read(np.zeros(1, np.int64), [None])[0, 0]
        if not np.isfinite(mask).all():
            raise ExframeError(f"{MASK} has missing values in {piece.source}. Leave it out of data.variables.")
        return mask

    def derived(self) -> list[str]:
        """The channels that are made from the wind's components."""
        return [str(channel) for channel, names in self.ingredients.items() if names == WINDS]

    def _fields(self, wanted: Mapping[Channel, np.ndarray]) -> dict[tuple[str, Channel], np.ndarray]:
        """Each ingredient at its channel's times. A variable is read once, since its levels share their chunks."""
        fields = {}
        for name in dict.fromkeys(name for channel in wanted for name in self.ingredients[channel]):
            users = [channel for channel in wanted if name in self.ingredients[channel]]
            levels = list(dict.fromkeys(channel.level for channel in users))
            times = np.unique(np.concatenate([wanted[channel] for channel in users]))
            values = self.archive.read(name, levels, times)
            for channel in users:
                rows = slice(None) if len(wanted[channel]) == len(times) else np.searchsorted(times, wanted[channel])
                fields[name, channel] = values[rows, levels.index(channel.level)]
        return fields

    def _require(self, channel: Channel) -> tuple[str, ...]:
        if (names := _ingredients(self.archive, channel)) is not None:
            return names
        name, known = channel.variable, self.archive.pieces
        levels = sorted({level for piece in known.get(name, []) for level in piece.levels if level is not None})
        if name not in known:
            hint = f"It has {some(known, 8)}." if name in TABLE else suggest(name, [*known, *TABLE])
        else:
            hint = f"Its levels are {some((f'{x:g}' for x in levels), 20)}." if levels else "It needs times and levels."
        at = "" if channel.level is None else f" at {channel.level:g} hPa"
        raise ExframeError(
            f"{self.archive} has no {name}{at}. {hint} Add its file, or train with other data.variables."
        )

    def _pieces(self, channel: Channel) -> list[Piece]:
        return [piece for name in self.ingredients[channel] for piece in self.archive.holding(name, channel.level)]

    def _schedule(self, channel: Channel, preferred: list[int]) -> None:
        first, *others = (self.archive.times(name, channel.level) for name in self.ingredients[channel])
        times = np.intersect1d(first, others[0]) if others else first
        if not len(times):
            raise ExframeError(f"The wind's components share no time in {self.archive}, so {channel} cannot be made.")
        seconds = times.astype(np.int64) % _DAY
        by_day = np.split(seconds, np.unique(times.astype("datetime64[D]"), return_index=True)[1][1:])
        counts = Counter(tuple(day.tolist()) for day in by_day)
        clock = list(max(counts, key=lambda found: (counts[found], len(found))))
        if len(preferred) > 1 and any(set(preferred) <= set(found) for found in counts):
            clock = preferred
        self.clock[str(channel)] = clock
        times = times[np.isin(seconds, clock)]
        _, day, count = np.unique(self._day_of(channel, times), return_inverse=True, return_counts=True)
        self._times[channel] = times[count[day] == len(clock)]

    def _day_of(self, channel: Channel, times: np.ndarray) -> np.ndarray:
        """The hourly sum that ends at midnight belongs to the day before."""
        ends = len(self.clock[str(channel)]) > 1 and self._pieces(channel)[0].accumulated
        return (times - np.timedelta64(int(ends), "s")).astype("datetime64[D]")
