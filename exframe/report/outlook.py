"""One issue time's forecasts, in the terms that the forecast page speaks of."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

# The quantiles of the fan: two bands and the median.
FAN_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


class Recent(NamedTuple):
    """The target's observations (station, time) at these stations and times."""

    stations: Sequence[str]
    times: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Outlook:
    """`forecasts` is what `predict` gives, at one issue time. `labels` name its events, and `units` are the target's.

    A site is a station, or a cell of a grid. Arrays are (site, lead, event).
    """

    forecasts: xr.Dataset
    labels: Sequence[str]
    units: str
    recent: Recent | None = None

    @functools.cached_property
    def site_dims(self) -> tuple[str, ...]:
        """The dimensions that run over sites."""
        return tuple(str(dim) for dim in self.forecasts["probability"].dims if dim not in ("lead", "event"))

    def by_site(self, name: str, *dims: str) -> np.ndarray:
        """A variable as (site, *dims)."""
        sizes = {dim: self.forecasts.sizes[dim] for dim in (*self.site_dims, *dims)}
        return self.forecasts.variables[name].set_dims(sizes).values.reshape(-1, *(sizes[dim] for dim in dims))

    @functools.cached_property
    def probability(self) -> np.ndarray:
        """NaN where there is no forecast."""
        return self.by_site("probability", "lead", "event")

    @functools.cached_property
    def warned(self) -> np.ndarray:
        """Where a warning stands."""
        return self.by_site("warning", "lead", "event") == 1

    @functools.cached_property
    def thresholds(self) -> np.ndarray:
        """Of shape (site, event)."""
        return self.by_site("threshold", "event")

    @functools.cached_property
    def stations(self) -> list[str]:
        """Their names, or none on a grid."""
        return list(map(str, self.forecasts["station"].values)) if "station" in self.forecasts.dims else []

    @functools.cached_property
    def severity(self) -> list[int]:
        """The events, from the most extreme to the mildest."""
        usual = pd.DataFrame(self.thresholds).mean().to_numpy()
        return np.argsort(usual if self.below else -usual, kind="stable").tolist()

    @property
    def below(self) -> bool:
        """Whether the events are low values."""
        return "<" in self.forecasts.attrs["operator"]

    @property
    def issued(self) -> pd.Timestamp:
        """The issue time."""
        return pd.Timestamp(self.forecasts["time"].values)

    @functools.cached_property
    def hours(self) -> np.ndarray:
        """The leads, with 0 if the data has none."""
        return np.nan_to_num(self.forecasts["lead"].values)

    def valid(self, lead: int) -> pd.Timestamp:
        """The time that a lead is for."""
        return self.issued + pd.Timedelta(hours=self.hours[lead])

    def event(self, index: int) -> str:
        """An event as people read it: '≥ 15 m/s', 'top 0.5 %' or 'orange'."""
        label, tail = self.labels[index], self.forecasts["tail"].values[index]
        if np.isfinite(tail):
            return f"{'bottom' if self.below else 'top'} {100 * tail:g} %"
        return f"{label.replace('>=', '≥').replace('<=', '≤')} {self.units}".strip() if label[0] in "<>" else label

    def place(self, site: int) -> str:
        """A station's name, or a cell's position."""
        if self.stations:
            return self.stations[site]
        north, east = self.by_site("latitude")[site], (self.by_site("longitude")[site] + 180) % 360 - 180
        return f"{abs(north):.1f}°{'NS'[int(north < 0)]} {abs(east):.1f}°{'EW'[int(east < 0)]}"


def clock(time: pd.Timestamp) -> str:
    """A short time, such as 'Thu 18 Jan 09:00'."""
    return f"{time:%a} {time.day} {time:%b %H:%M}"


def percent(probability: float) -> str:
    """A chance in %, without its sign, and never rounded to 0 or 100."""
    if np.isnan(probability):
        return "–"
    if 0 < probability < 0.001 or 0.99 < probability < 1:
        return "<0.1" if probability < 0.5 else ">99"
    return f"{100 * probability:.{int(0 < probability < 0.0995)}f}"
