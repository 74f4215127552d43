"""Finding and summing the observed fields of a forecast period."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from exframe.errors import ExframeError
from exframe.warn.forecasts import Forecasts, Period, shortest_step
from exframe.warn.grid import Grid
from exframe.warn.sources import Field, describe_time

# For each step of a period, the fields that observe it: one, or several copies.
Observed = list[list[Field]]


class Observations:
    """The variable `name` of the sources `numbers`. Each field is an amount of its own, never a running total.

    A field belongs to the forecast at the same position in the same file, or else to those with its valid time.
    """

    def __init__(self, forecasts: Forecasts, numbers: Sequence[int], name: str, only_these: bool) -> None:
        self.forecasts, self.sources = forecasts, forecasts.sources
        fields: list[Field] = []
        for number in numbers:
            names = self.sources.variables(number, name)
            if len(names) > 1:
                raise ExframeError(f"'{name}' matches {len(names)} variables. Name the one that was observed.")
            if names:
                fields += self.sources.fields(number, names[0], self.sources.dataset(number)[names[0]].dims)
            elif only_these:
                raise self.sources.lacks(number, name)
        if not fields:
            raise self.sources.lacks(numbers[0], name)
        if len(fields[0].members) > 1:
            raise ExframeError(f"'{name}' has {len(fields[0].members)} members. Name an analysis with --observed.")
        self.fields = fields
        self.units = str(self.sources.array(fields[0]).attrs.get("units", ""))
        self.by_place = {(field.source, frozenset(field.at)): field for field in fields}
        self.by_time: dict[int | None, list[Field]] = defaultdict(list)
        for field in fields:
            self.by_time[field.valid].append(field)
        self.beside = self._beside(forecasts.first) is not None
        own = shortest_step([[time for time in self.by_time if time is not None]])
        self.step = forecasts.step if self.beside else own

    def find(self, period: Period) -> Observed | None:
        """The fields that cover the period, or None if one is lacking."""
        end, last = period.added[-1], period.last
        step = self.step or period.length
        if period.length and step and period.length % step:
            raise ExframeError(
                f"Observations every {step / 3600:g} h cannot be summed to {period.length / 3600:g} h. "
                "Choose a multiple as the accumulation."
            )
        found = []
        for back in range(0, period.length, step) if period.length and step else [0]:
            beside = [self._beside(field) for field in period.run.get(end - back, [])]
            if any(beside):
                found.append([next(field for field in beside if field)])
            elif last.valid is not None:
                found.append(self.by_time.get(last.valid - back, []))
            else:
                alone = len(self.fields) == len(self.forecasts.runs) == len(period.run) == 1
                found.append(self.fields if alone else [])
        return found if all(found) else None

    def read(self, observed: Observed, units: str) -> tuple[Grid, np.ndarray]:
        """The grid and the sum (1, cells), which is NaN where any step is."""
        grid, total = None, None
        for first, *copies in observed:
            grid, values = self.sources.read(first, units, grid)
            # The nearest copy is enough to show that the files hold different things under one name.
            if copies and not np.array_equal(values, self.sources.read(copies[0], units, grid)[1], equal_nan=True):
                raise ExframeError(
                    f"{self.sources.title(first.source)} and {self.sources.title(copies[0].source)} hold different "
                    f"observations for {describe_time(first.valid)}. Remove one."
                )
            total = values if total is None else total.astype(np.float64) + values
        assert grid is not None and total is not None
        return grid, total

    def _beside(self, forecast: Field) -> Field | None:
        field = self.by_place.get((forecast.source, frozenset(forecast.at)))
        if field is None and forecast.valid is None:
            sizes = self.sources.array(forecast).sizes
            return self.by_place.get((forecast.source, frozenset(at for at in forecast.at if sizes[at[0]] > 1)))
        return field if field is not None and field.valid == forecast.valid else None
