"""From a station's reports to one value for each step: its routine report, or the sum or extreme of finer ones."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from exframe.data.tables.names import matching
from exframe.data.variable import Variable
from exframe.errors import ExframeError, some, suggest

from .directions import turn_of
from .timeline import HOUR, Timeline, gaps_of, spell, usual_gap, whole_minutes

OPERATIONS = ("sum", "max", "min", "mean", "last")
# A report counts for a time if it is less than this share of a step away: 10 minutes of an hour.
_TOLERANCE = 1 / 6
# A station's routine minute is found anew in so many steps, if half of them have a report at it.
_SPELL = 24
# So many equal gaps in a row show how often a station reports.
_RUN = 8
_COVERAGE = 0.8
# A running total that falls below this share of itself has started again. A smaller fall is a gauge's noise.
_RESET = 0.5
# Rain further below 0 than this is a code.
_NOISE = 0.5


@dataclass
class Sampler:
    """How the `variables` of every station come onto a grid, and a tally of what that did.

    `operations` has one of `OPERATIONS` for each variable that is not taken at the step's end. `offsets` holds the
    seconds by which a station's routine reports follow the grid's times. With `nearest`, the report nearest to a
    time counts, routine or not, as in format 1. `negative` has, by rain, a code below 0 that voided sums.
    """

    variables: Sequence[Variable]
    operations: Mapping[str, str] = field(default_factory=dict)
    coverage: float | None = None
    offsets: dict[str, int] = field(default_factory=dict)
    nearest: bool = False
    negative: dict[str, float] = field(default_factory=dict, init=False)
    _unused: Counter[str] = field(default_factory=Counter, init=False)
    _joined: Counter[str] = field(default_factory=Counter, init=False)
    _thin: Counter[str] = field(default_factory=Counter, init=False)
    _thinned: set[str] = field(default_factory=set, init=False)
    _slower: list[str] = field(default_factory=list, init=False)

    def apply(
        self, station: str, seconds: np.ndarray, values: np.ndarray, grid: Timeline
    ) -> tuple[np.ndarray, np.ndarray]:
        """A station's times of the grid and its values there, from ascending `seconds` and `values` (n, variable)."""
        gap = usual_gap([seconds]) or grid.step
        self._slower += [station] * (len(seconds) > 2 and gap > 1.5 * grid.step)
        running = any(variable.period == "total" for variable in self.variables)
        if not running and not ((seconds - grid.phase) % grid.step).any() and np.diff(seconds).all():
            self.offsets.pop(station, None)
            return seconds, values
        usual = self.offsets.get(station)
        rows, times, offsets = _routine(seconds, grid, usual, self.nearest)
        if self.nearest:
            self._unused[station] = len(seconds) - len(rows)
            return times, values[rows]
        self.offsets[station] = int(offsets[-1]) if len(seconds) else 0
        used, columns = np.isnan(values).all(1), []
        for variable, column in zip(self.variables, values.T, strict=True):
            rows = np.flatnonzero(np.isfinite(column))
            rows, slots, found = self._column(variable, rows, seconds[rows], column[rows], grid, usual, gap)
            used[rows] = True
            columns.append((slots, found))
        self._unused[station] = int((~used).sum())
        times = np.unique(np.concatenate([times, *(slots for slots, _ in columns)]))
        # A step that the reports end in the middle of has not happened yet.
        times = times[times <= seconds[-1] - min(0, offsets[-1]) + min(gap, grid.step)]
        result = np.full((len(times) + 1, len(columns)), np.nan, dtype=np.float32)
        for at, (slots, found) in enumerate(columns):
            result[np.searchsorted(times, slots), at] = found
        return times, result[:-1]

    def joined(self) -> dict[str, str]:
        """The operations that joined finer reports."""
        return {name: self.operations[name] for name in self._joined}

    def thinned(self, name: str) -> bool:
        """Whether regular reports of a variable were left out, because they come more often than the steps."""
        return name in self._thinned

    def warnings(self, grid: Timeline) -> tuple[str, ...]:
        """What the user should know of all the stations so far."""
        step, found = spell(grid.step), []
        if self._joined:
            made = ", ".join(f"{name} is the {operation}" for name, operation in self.joined().items())
            end = f", which ends at {grid.phase // HOUR:02d}:{grid.phase % HOUR // 60:02d} UTC" * (
                grid.step >= 24 * HOUR
            )
            found.append(f"Of the reports within each step of {step}{end}, {made}; see data.aggregate.")
        if thin := [f"{count:,} of {name}" for name, count in self._thin.items() if count]:
            found.append(f"Steps with too few reports are missing: {some(thin)}; see data.coverage.")
        if self._thinned:
            names = some(sorted(self._thinned))
            found.append(f"For {names}, the report at the end of each {step} counts. data.aggregate joins them all.")
        elif unused := +self._unused:
            names = some(name for name, _ in unused.most_common())
            found.append(
                f"{unused.total():,} report(s) of {names} lie between the steps of {step} and are left out"
                + (". Amounts such as rain must cover a whole step." if self.nearest else ", as no routine ones.")
            )
        if apart := [name for name, offset in self.offsets.items() if abs(offset) >= _TOLERANCE * grid.step]:
            offsets = some(f"{name} ({self.offsets[name] / 60:+.0f} min)" for name in apart)
            found.append(f"Station(s) {offsets} report at other times than the rest, and count for the nearest step.")
        if self._slower:
            found.append(f"Station(s) {some(self._slower)} mostly report less often than every {step}.")
        return tuple(found)

    def _column(
        self,
        variable: Variable,
        rows: np.ndarray,
        seconds: np.ndarray,
        values: np.ndarray,
        grid: Timeline,
        usual: int | None,
        gap: int,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One variable's `rows` that count, its times of the grid, and its values there."""
        picked, slots, offsets = _routine(seconds, grid, usual)
        operation, running = self.operations.get(variable.name, "last"), variable.period == "total"
        # Totals that overlap, such as those of 3 hours in every hour, are taken once for each of their spans.
        span = round(HOUR * (variable.hours or 0)) * (operation == "sum")
        cadence = np.maximum(_cadence(seconds, gap), span)
        finer = bool((cadence < grid.step * (1 - _TOLERANCE)).any())
        if finer and variable.name not in self.operations:
            self._thinned.add(variable.name)
        if not len(rows) or (not running and (operation == "last" or not (finer or operation in ("max", "min")))):
            return rows[picked], slots, values[picked]
        regular = np.zeros(len(rows), dtype=bool)
        for step in np.unique(cadence).tolist():
            part = np.flatnonzero(cadence == step)
            regular[part[_routine(seconds[part], Timeline(min(step, grid.step), grid.phase), usual)[0]]] = True
        if running:
            values = _differences(seconds, values, regular, cadence)
            regular &= np.isfinite(values)
        if operation == "sum" and variable.kind == "rain" and (coded := values < -_NOISE).any():
            self.negative[variable.name], regular = float(values[coded][0]), regular & ~coded
            values = np.where(coded, np.nan, values)
        # A special report repeats part of the routine one's amount, but its gust is a gust.
        counts = np.isfinite(values) if operation in ("max", "min") or self.coverage == 0 else regular
        cadence = np.minimum(cadence, grid.step)
        ends = -((grid.phase + offsets + (_TOLERANCE * cadence).astype(int) - seconds) // grid.step)
        if not counts.any():
            return rows[:0], slots[:0], values[:0]
        order = np.flatnonzero(counts)[np.argsort(ends[counts], kind="stable")]
        ends, starts = np.unique(ends[order], return_index=True)
        covered = np.add.reduceat((regular * cadence)[order], starts) / grid.step
        least = (1.0 if operation == "sum" else _COVERAGE) if self.coverage is None else self.coverage
        whole = (covered >= least - 1e-9) & ((covered <= 1 + 1e-9) | (operation != "sum"))
        self._joined[variable.name] += int(finer)
        self._joined = +self._joined
        self._thin[variable.name] += int((~whole).sum())
        joined = _join(operation, values[order].astype(np.float64), starts, variable)
        return rows[order], (ends * grid.step + grid.phase)[whole], joined[whole]


def operations_of(
    setting: Mapping[str, str] | None, variables: Sequence[Variable], columns: Sequence[str]
) -> dict[str, str]:
    """The `aggregate` setting by variable. Unless it says otherwise, rain is summed, and its rate averaged."""
    found = {
        v.name: "mean" if v.period == "rate" else "sum" for v in variables if v.kind == "rain" or v.period == "total"
    }
    for pattern, operation in sorted((setting or {}).items(), key=lambda item: "*" not in item[0]):
        if not (names := matching(pattern, columns)):
            raise ExframeError(f"data.aggregate names '{pattern}', which is no column. {suggest(pattern, columns)}")
        found |= {variable.name: operation for variable in variables if variable.name in names}
    return found


def check_aggregate(aggregate: Any, coverage: Any) -> None:
    """Refuse wrong values of the settings `aggregate` and `coverage`."""
    if aggregate is not None and (
        not isinstance(aggregate, Mapping) or any(v not in OPERATIONS for v in aggregate.values())
    ):
        raise ExframeError(f"data.aggregate is {aggregate}. Give one of {some(OPERATIONS)} by variable: {{gust: max}}.")
    if coverage is not None and (isinstance(coverage, bool | str) or not 0 <= coverage <= 1):
        raise ExframeError(f"data.coverage is {coverage}. Give the share of a step's reports that it needs, 0 to 1.")


def _routine(
    seconds: np.ndarray, grid: Timeline, usual: int | None, nearest: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The reports that count, their times of the grid, and for every report the routine offset from the grid."""
    offsets = np.zeros_like(seconds) if nearest or not len(seconds) else _offsets(seconds, grid, usual)
    times = grid.snap(seconds - offsets)
    error = np.abs(seconds - offsets - times)
    order = np.lexsort((error, times))
    order = order[error[order] < _TOLERANCE * grid.step]
    order = order[np.unique(times[order], return_index=True)[1]]
    return order, times[order], offsets


def _offsets(seconds: np.ndarray, grid: Timeline, usual: int | None) -> np.ndarray:
    """Of the offsets that a station keeps to, the nearest to the grid: in each spell, or else `usual` or overall."""
    found = seconds - grid.snap(seconds)
    found = whole_minutes(found) if grid.step >= 600 else found
    choices, choice = np.unique(found, return_inverse=True)
    by_distance = np.argsort(np.abs(choices), kind="stable")
    choices, choice = choices[by_distance], np.argsort(by_distance)[choice]
    if usual is None:
        counts = np.bincount(choice)
        usual = int(choices[np.argmax(2 * counts > counts.max())])
    spells, spell = np.unique(seconds // (_SPELL * grid.step), return_inverse=True)
    pairs, counts = np.unique(spell * len(choices) + choice, return_counts=True)
    kept_in, kept = np.divmod(pairs[2 * counts > _SPELL][::-1], len(choices))
    offsets = np.full(len(spells), usual)
    offsets[kept_in] = choices[kept]
    # Where the usual offset is kept to as well, it stays.
    offsets[kept_in[choices[kept] == usual]] = usual
    return offsets[spell]


def _cadence(seconds: np.ndarray, otherwise: int) -> np.ndarray:
    """The time between routine reports around each one: that of the latest run of equal gaps, or of the first."""
    gaps = gaps_of(seconds)
    starts = np.flatnonzero(np.diff(gaps, prepend=-1))
    starts = starts[(np.diff(starts, append=len(gaps)) >= _RUN) & (gaps[starts] > 0)]
    if not len(starts):
        return np.full(len(seconds), otherwise)
    return gaps[starts][(np.searchsorted(starts, np.arange(len(seconds))) - 1).clip(0)]


def _differences(seconds: np.ndarray, totals: np.ndarray, regular: np.ndarray, cadence: np.ndarray) -> np.ndarray:
    """The amounts between the routine reports of a running total, and NaN after a gap."""
    rows = np.flatnonzero(regular)
    now, before = totals[rows[1:]].astype(np.float64), totals[rows[:-1]]
    # Rounded, since the totals' single precision would show in their differences.
    unit = 10.0 ** (np.ceil(np.log10(np.abs(now) + 1)) - 6)
    amounts = np.where(now < _RESET * before, now, np.round((now - before).clip(0) / unit) * unit)
    result = np.full(len(totals), np.nan)
    result[rows[1:]] = np.where(np.diff(seconds[rows]) < 1.5 * cadence[rows[1:]], amounts, np.nan)
    return result


def _join(operation: str, values: np.ndarray, starts: np.ndarray, variable: Variable) -> np.ndarray:
    counts = np.diff(starts, append=len(values))
    if operation == "last":
        return values[starts + counts - 1]
    if operation == "mean" and variable.kind == "direction":
        turn = turn_of(variable, values)
        waves = np.where(np.abs(values) <= turn, np.exp(2j * np.pi * values / turn), 0)
        return np.angle(np.add.reduceat(waves, starts)) * turn / (2 * np.pi) % turn
    joined = {"max": np.maximum, "min": np.minimum}.get(operation, np.add).reduceat(values, starts)
    return joined / counts if operation == "mean" else joined
