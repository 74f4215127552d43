"""Forecast fields gathered into runs, and summed into the periods that a rule speaks of."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from exframe.data.units import parse_unit
from exframe.errors import ExframeError, some
from exframe.warn.grid import Grid
from exframe.warn.sources import Field, Sources, describe_time

# One run's fields by lead, or else by valid time, in seconds. Members in separate files make several fields.
Run = dict[int, list[Field]]


@dataclass(frozen=True, slots=True)
class Period:
    """One forecast to judge or issue: the run's fields at the times `added`, less the one at `removed`."""

    run: Run
    added: tuple[int, ...]
    removed: int | None = None
    # In seconds; None if the field is taken as it is.
    length: int | None = None

    @property
    def last(self) -> Field:
        """The field that ends the period, and gives it its times."""
        return self.run[self.added[-1]][0]


class Forecasts:
    """The variable `pattern` of the sources `numbers`; several matching variables are members.

    `cumulative` says whether fields are totals since the start of the run. `field_hours` is the time that each
    field covers, by default the shortest step between two.
    """

    def __init__(
        self,
        sources: Sources,
        numbers: Iterable[int],
        pattern: str,
        *,
        observed: str | None = None,
        cumulative: bool | None = None,
        field_hours: float | None = None,
    ) -> None:
        self.sources, self.declared, self.cumulative = sources, cumulative, bool(cumulative)
        fields: list[Field] = []
        for number in numbers:
            data = sources.dataset(number)
            beside = sources.variables(number, observed) if observed else []
            names = [name for name in sources.variables(number, pattern) if name not in beside]
            if not names and not beside:
                raise sources.lacks(number, pattern)
            shared = data[beside[0]].dims if beside else ()
            for name in names:
                fields += sources.fields(number, name, shared, name if name.lower() != pattern.lower() else "")
        if not fields:
            raise sources.lacks(0, pattern)
        self.first = fields[0]
        self.attrs = dict(sources.array(self.first).attrs)
        self.units = str(self.attrs.get("units", ""))
        self.runs = self._gather(fields)
        members = list(dict.fromkeys(label for field in fields for label in field.members))
        self.members = sorted(members, key=int) if all(label.isdigit() for label in members) else members
        self.step = seconds_of(field_hours, "field_hours") if field_hours is not None else shortest_step(self.runs)

    def periods(self, hours: float | None, leads: Sequence[float] | None = None) -> tuple[list[Period], int]:
        """The periods of this length that end at `leads`, and how many more lack a field.

        Without `leads` they end at multiples of their length, so that they do not overlap.
        """
        wanted = None if leads is None else {round(lead * 3600) for lead in leads}
        if (wanted is not None or self.cumulative) and self.first.lead is None:
            raise ExframeError(f"'{self.first.name}' has no lead, so leads and cumulative cannot be used. Give it one.")
        if wanted is not None and (absent := wanted - {end for run in self.runs for end in run}):
            found = some((f"{end / 3600:g}" for end in sorted({end for run in self.runs for end in run})), 8)
            raise ExframeError(f"No forecast has the lead {min(absent) / 3600:g} h. Choose from {found}.")
        if hours is None and not self.cumulative:
            return [Period(run, (end,)) for run in self.runs for end in run if wanted is None or end in wanted], 0
        length = self.step if hours is None else seconds_of(hours, "accumulation")
        if not length or not (self.step or self.cumulative):
            raise ExframeError(
                f"Each run of '{self.first.name}' has one field, so the time that it covers is not known. "
                "Give the whole run, or say how long a field is with --field-hours."
            )
        step = self.step or length
        if length % step and not self.cumulative:
            raise ExframeError(f"Fields of {step / 3600:g} h cannot be summed to {hours:g} h. Choose a multiple.")
        periods, lacking = [], 0
        for run in self.runs:
            for end in run:
                if not (end in wanted if wanted is not None else end % length == 0 or length == step):
                    continue
                if run[end][0].lead is not None and end < length:
                    continue
                if self.cumulative:
                    period = Period(run, (end,), None if end == length and 0 not in run else end - length, length)
                else:
                    period = Period(run, tuple(range(end - length + step, end + 1, step)), None, length)
                if all(time in run for time in (*period.added, period.removed) if time is not None):
                    periods.append(period)
                else:
                    lacking += 1
        if not periods:
            raise ExframeError(
                f"No run has all the fields for a sum over {length / 3600:g} h. Periods end at multiples of their "
                "length; choose other ends with --leads, or a shorter accumulation."
            )
        return periods, lacking

    def read(self, period: Period, units: str) -> tuple[Grid, np.ndarray]:
        """The grid, and the amounts (members, cells) in these units. A member that lacks a field is NaN."""
        grid, total = self._at(period.run[period.added[0]], units)
        for time in period.added[1:]:
            total = total.astype(np.float64) + self._at(period.run[time], units, grid)[1]
        if period.removed is not None:
            # Packed totals fall a little where nothing was added.
            total = np.maximum(total - self._at(period.run[period.removed], units, grid)[1], 0)
        return grid, total

    def _at(self, fields: list[Field], units: str, grid: Grid | None = None) -> tuple[Grid, np.ndarray]:
        values = None
        for field in fields:
            grid, part = self.sources.read(field, units, grid)
            if list(field.members) == self.members:
                return grid, part
            if values is None:
                values = np.full((len(self.members), len(grid)), np.nan, part.dtype)
            values[[self.members.index(label) for label in field.members]] = part
        assert grid is not None and values is not None
        return grid, values

    def _gather(self, fields: list[Field]) -> list[Run]:
        """Fields without an issue time form one run if their times allow it, and else one for each source."""
        for by_source in (False, True):
            runs: dict[object, Run] = defaultdict(lambda: defaultdict(list))
            for field in fields:
                unplaced = field.issue is None and (by_source or (field.valid is None and not field.named))
                clock = next((time for time in (field.lead, field.valid) if time is not None), 0)
                runs[field.issue, field.apart, field.source if unplaced else None][clock].append(field)
            clash = next((group for run in runs.values() for group in run.values() if _repeats(group)), None)
            if clash is None:
                return [dict(sorted(run.items())) for run in runs.values()]
        assert clash is not None
        raise ExframeError(
            f"The same forecast for {describe_time(clash[0].valid)} comes twice, in "
            f"{some(dict.fromkeys(self.sources.title(field.source) for field in clash))}. Remove one; "
            "if they are different members, give each a member coordinate."
        )

    def doubt_totals(self) -> str | None:
        """Why `cumulative` seems wrong, if it does. Totals look like any other field, except that they never fall."""
        unit = parse_unit(self.units)
        if self.declared is False or self.first.lead is None or (unit and unit.kind != "length"):
            return None
        rises = falls = 0.0
        for run in self.runs[:: len(self.runs) // 3 + 1]:
            sample = list(run.values())[:: max(1, len(run) // 3)]
            for before, after in pairwise(self._at(fields, self.units)[1] for fields in sample):
                if before.shape == after.shape:
                    rises += float(np.nansum(np.maximum(after - before, 0)))
                    falls += float(np.nansum(np.maximum(before - after, 0)))
        name = f"'{self.first.name}' in {self.sources.title(self.first.source)}"
        if self.cumulative and falls > 0.25 * rises:
            return f"{name} falls with the lead, so it is no total since the start of the run. Give --no-cumulative."
        if not self.cumulative and falls < 0.02 * rises:
            return (
                f"{name} never falls with the lead, like a total since the start of the run. "
                "Give --cumulative if it is one, and --no-cumulative if it is not."
            )
        return None


def shortest_step(series: Iterable[Iterable[int]]) -> int | None:
    """The shortest step within any of the series of times."""
    return min((later - time for times in series for time, later in pairwise(sorted(times))), default=None)


def seconds_of(hours: float, setting: str) -> int:
    """A length of time in whole seconds."""
    if not 1 / 3600 <= hours < np.inf:
        raise ExframeError(f"{setting} is {hours:g}. Give a number of hours above 0.")
    return round(hours * 3600)


def _repeats(fields: list[Field]) -> bool:
    labels = [label for field in fields for label in field.members]
    return len(set(labels)) < len(labels)
