"""One pass over an archive for each accumulation, counting every setting's warnings and events."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from rich.console import Console
from rich.progress import track

from exframe.data.fields import Grid
from exframe.data.pairing import Pairing, Places
from exframe.errors import ExframeError
from exframe.events import exceeds
from exframe.warn.kernel import exceedance, mirrored
from exframe.warn.neighbourhood import Discs, discs
from exframe.warn.periods import read
from exframe.warn.spectra import Spectra
from exframe.warn.tally import Tally


class Setting(NamedTuple):
    """One way to warn and to judge the warning. With `control`, the control member stands in for the ensemble."""

    threshold: float
    radius: float
    observed_radius: float
    accumulation: float | None
    dressing: float
    control: bool = False


class _Points(NamedTuple):
    """The `forecast`'s and the `observed` cell of each point that is scored, and the discs around them by radius.

    `outside` are the observed cells that the forecast's grid does not reach.
    """

    forecast: np.ndarray
    observed: np.ndarray
    outside: np.ndarray
    around_forecast: dict[float, Discs]
    around_observed: dict[float, Discs]


class Counter:
    """Fills a tally. `moments[accumulation]` has the times of the forecasts that were counted, in the tally's order."""

    def __init__(self, strict: bool, below: bool, control: int, thin: int) -> None:
        self.strict, self.below, self.control, self.thin = strict, below, control, thin
        self.tally = Tally()
        self.moments: dict[float | None, pd.DataFrame] = {}
        self.notes: list[str] = []
        self.lowest, self.highest = np.inf, -np.inf
        self._points = functools.lru_cache(1)(self._find_points)

    def count(self, pairing: Pairing, settings: Sequence[Setting], spectra: Spectra | None = None) -> None:
        """Count the settings, which share the pairing's accumulation, and give the points' own values to `spectra`."""
        hours = settings[0].accumulation
        moments = pairing.forecast.moments[pairing.match >= 0].sort_values("valid", kind="stable")
        self.moments[hours] = moments.reset_index(drop=True)
        radii = tuple(dict.fromkeys((setting.radius, setting.observed_radius) for setting in settings))
        console, unforecast = Console(stderr=True), 0
        for moment in track(
            moments.index, "Counting", console=console, transient=True, disable=not console.is_terminal
        ):
            (grid, members), (observed_grid, observed) = (
                read(pairing.forecast, moment),
                read(pairing.observed, pairing.match[moment]),
            )
            observed = observed if pairing.unfit is None else np.where(pairing.unfit, np.nan, observed)
            points = self._points(grid, observed_grid, radii)
            unforecast += self._add(settings, points, members, observed)
            if spectra:
                self._add_values(spectra, members[:, points.forecast], observed[0, points.observed])
        sums = "" if hours is None else f" of {hours:g} h"
        for number, what in (
            (len(pairing.forecast.terms.lacking), f"period(s){sums} lack a forecast field"),
            (len(pairing.match) - len(moments), f"forecast(s){sums} lack an observed field"),
            (unforecast, f"observed value(s){sums} have no forecast, or lie outside its grid,"),
        ):
            if number:
                self.notes.append(f"{number:,} {what} and are left out.")

    def _add(self, settings: Sequence[Setting], points: _Points, members: np.ndarray, observed: np.ndarray) -> int:
        """Count one field, and return how many observed points the first setting has no forecast for."""
        known = np.flatnonzero(~np.isnan(observed[0, points.observed]))
        self.lowest = np.fmin.reduce(observed[0], initial=self.lowest)
        self.highest = np.fmax.reduce(observed[0], initial=self.highest)
        members, observed = mirrored(members, self.below), mirrored(observed, self.below)
        truths = {radius: around(observed)[0, known] for radius, around in points.around_observed.items()}
        unforecast = np.count_nonzero(~np.isnan(observed[0, points.outside]))
        for radius, around in points.around_forecast.items():
            maxima = around(members)[:, known]
            for setting in (setting for setting in settings if setting.radius == radius):
                chosen = maxima[self.control : self.control + 1] if setting.control else maxima
                threshold = mirrored(setting.threshold, self.below)
                probability = exceedance(chosen, threshold, setting.dressing, self.strict)
                event = exceeds(truths[setting.observed_radius].astype(np.float64), threshold, self.strict)
                present = ~np.isnan(probability)
                self.tally.add(setting, probability[present], event[present])
                if setting == settings[0]:
                    unforecast += len(present) - np.count_nonzero(present)
        return int(unforecast)

    def _add_values(self, spectra: Spectra, members: np.ndarray, observed: np.ndarray) -> None:
        both = ~np.isnan(observed) & ~np.isnan(members).all(axis=0)
        spectra.add("observed", observed[both])
        spectra.add("ensemble", members[:, both])
        if len(members) > 1:
            spectra.add("control", members[self.control, both])

    def _find_points(self, grid: Grid, observed_grid: Grid, radii: tuple[tuple[float, float], ...]) -> _Points:
        """A mesh is scored at the observations' sites, and stations at their own."""
        sites = observed_grid if grid.mesh else grid
        thinned = np.arange(len(sites)).reshape(sites.shape)[(slice(None, None, self.thin),) * len(sites.shape)]
        wanted = np.intersect1d(thinned, sites.located, assume_unique=True)
        found = (Places(sites).cells(side) for side in (grid, observed_grid))
        ours, theirs = (wanted if cells is None else cells[wanted] for cells in found)
        inside = (ours >= 0) & (theirs >= 0)
        if not inside.any():
            raise ExframeError("No observed point lies on the forecast's grid. Check latitude and longitude of both.")
        forecast = {radius: discs(grid, radius, ours[inside]) for radius in dict(radii)}
        shared = forecast if grid == observed_grid else {}
        observed = {
            radius: shared.get(radius) or discs(observed_grid, radius, theirs[inside])
            for radius in {radius for _, radius in radii}
        }
        return _Points(ours[inside], theirs[inside], theirs[ours < 0], forecast, observed)
