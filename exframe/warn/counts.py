"""One pass over an archive for each accumulation, counting every setting's warnings and events."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from rich.console import Console
from rich.progress import track

from exframe.errors import ExframeError
from exframe.events import exceeds
from exframe.warn.forecasts import Forecasts, Period
from exframe.warn.grid import Grid
from exframe.warn.kernel import exceedance
from exframe.warn.neighbourhood import Discs, discs
from exframe.warn.observations import Observations
from exframe.warn.sources import Field, describe_time
from exframe.warn.tally import Tally


class Setting(NamedTuple):
    """One way to warn and to judge the warning. With `control`, the control member stands in for the ensemble."""

    threshold: float
    radius: float
    observed_radius: float
    accumulation: float | None
    dressing: float
    control: bool = False


class Counter:
    """Fills a tally. `fields[accumulation]` lists the forecasts that were counted, in the tally's order."""

    def __init__(
        self, forecasts: Forecasts, observations: Observations, units: str, strict: bool, control: int, thin: int
    ) -> None:
        self.forecasts, self.observations = forecasts, observations
        self.units, self.strict, self.control, self.thin = units, strict, control, thin
        self.tally = Tally()
        self.fields: dict[float | None, list[Field]] = {}
        self.notes: list[str] = []
        self.lowest, self.highest = np.inf, -np.inf
        self._pairing = functools.lru_cache(1)(self._pair)

    def count(self, settings: Sequence[Setting], leads: Sequence[float] | None) -> None:
        """Count the settings, which share one accumulation."""
        hours = settings[0].accumulation
        periods, lacking = self.forecasts.periods(hours, leads)
        periods.sort(key=lambda period: period.last.valid or 0)
        pairs = [(period, observed) for period in periods if (observed := self.observations.find(period))]
        if not pairs:
            raise self._unmatched(periods)
        self.fields[hours] = [period.last for period, _ in pairs]
        console, unforecast = Console(stderr=True), 0
        for period, observed in track(
            pairs, "Counting", console=console, transient=True, disable=not console.is_terminal
        ):
            grid, members = self.forecasts.read(period, self.units)
            unforecast += self._add(settings, grid, members, *self.observations.read(observed, self.units))
        sums = "" if hours is None else f" of {hours:g} h"
        for number, what in (
            (lacking, f"period(s){sums} lack a forecast field"),
            (len(periods) - len(pairs), f"forecast(s){sums} lack an observed field"),
            (unforecast, f"observed value(s){sums} have no forecast, or lie outside its grid,"),
        ):
            if number:
                self.notes.append(f"{number:,} {what} and are left out.")

    def _add(
        self, settings: Sequence[Setting], grid: Grid, members: np.ndarray, observed_grid: Grid, observed: np.ndarray
    ) -> int:
        """Count one field, and return how many observed points the first setting has no forecast for."""
        radii = tuple(dict.fromkeys((setting.radius, setting.observed_radius) for setting in settings))
        points, outside, around_forecast, around_observed = self._pairing(grid, observed_grid, radii)
        known = np.flatnonzero(~np.isnan(observed[0, points]))
        self.lowest = np.fmin.reduce(observed[0], initial=self.lowest)
        self.highest = np.fmax.reduce(observed[0], initial=self.highest)
        truths = {radius: around(observed)[0, known] for radius, around in around_observed.items()}
        unforecast = np.count_nonzero(~np.isnan(observed[0, outside]))
        for radius, around in around_forecast.items():
            maxima = around(members)[:, known]
            for setting in (setting for setting in settings if setting.radius == radius):
                chosen = maxima[self.control : self.control + 1] if setting.control else maxima
                probability = exceedance(chosen, setting.threshold, setting.dressing, self.strict)
                event = exceeds(truths[setting.observed_radius].astype(np.float64), setting.threshold, self.strict)
                present = ~np.isnan(probability)
                self.tally.add(setting, probability[present], event[present])
                if setting == settings[0]:
                    unforecast += len(present) - np.count_nonzero(present)
        return int(unforecast)

    def _pair(
        self, grid: Grid, observed_grid: Grid, radii: tuple[tuple[float, float], ...]
    ) -> tuple[np.ndarray, np.ndarray, dict[float, Discs], dict[float, Discs]]:
        """The observed points inside and outside the forecast's grid, and the discs around the former."""
        wanted = observed_grid.every(self.thin)
        cells = grid.nearest(observed_grid, wanted)
        inside = cells >= 0
        if not inside.any():
            raise ExframeError("No observed point lies on the forecast's grid. Check latitude and longitude of both.")
        forecast = {radius: discs(grid, radius, cells[inside]) for radius in dict(radii)}
        shared = forecast if grid == observed_grid else {}
        observed = {
            radius: shared.get(radius) or discs(observed_grid, radius, wanted[inside])
            for radius in {r for _, r in radii}
        }
        return wanted[inside], wanted[~inside], forecast, observed

    def _unmatched(self, periods: list[Period]) -> ExframeError:
        forecast, observed = (
            " to ".join(dict.fromkeys(describe_time(pick(times, key=lambda time: time or 0)) for pick in (min, max)))
            for times in ([period.last.valid for period in periods], list(self.observations.by_time))
        )
        return ExframeError(
            f"No forecast has its observations: forecasts are valid at {forecast}, observations at {observed}. "
            "Give both the time at which their period ends, in UTC."
        )
