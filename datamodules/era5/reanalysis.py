"""The variables of WeatherBench stores and CDS files, by WeatherBench 2's names and on one order of cells."""

import functools
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from exframe.data.fields import Catalogue, Field, Grid, Options
from exframe.data.fields.catalogue import Origin
from exframe.data.fields.levels import as_members, entries_of
from exframe.data.fields.part import HOUR, Part, commonest
from exframe.data.pairing import Extract
from exframe.data.pairing.periods import method_of
from exframe.data.pairing.places import Link, Places
from exframe.errors import ExframeError, some
from exframe.sphere.latlon import LatLon

from .variables import DAY, NAMES, TABLE, usual_name, with_period, with_unit

log = logging.getLogger(__name__)


class _InOrder(Places):
    """The points of one latitude-longitude grid in the order of `LatLon.flatten`, however each file lists them."""

    def link(self, grid: Grid) -> Link:
        if grid not in self._links:
            cells = lat_lon(grid, "").flatten(np.arange(len(grid)).reshape(grid.shape))
            self._links[grid] = Link(cells[:, None])
        return self._links[grid]


@dataclass(frozen=True)
class Track:
    """A variable, with its levels as members. If its values end periods, they count for the day `shift` s earlier."""

    extract: Extract
    shift: int

    @functools.cached_property
    def times(self) -> np.ndarray:
        """Those of the extract's moments, ascending."""
        return self.extract.moments["valid"].to_numpy().astype("datetime64[s]")

    def times_at(self, level: float | None) -> np.ndarray:
        """The times at which some file has this level."""
        found = [part.times.valid for part in self.extract.field.parts if str(level) in part.members]
        return np.intersect1d(self.times, np.concatenate(found).astype("datetime64[s]"))

    def read(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """By level, as text, the values (time, cell) at some of its `times`."""
        members = self.extract.field.members
        if not len(times):
            return dict.fromkeys(members, np.empty((0, self.extract.width), np.float32))
        values = self.extract.read(np.searchsorted(self.times, times)).astype(np.float32, copy=False)
        return dict(zip(members, values.swapaxes(0, 1), strict=True))


class Reanalysis:
    """Some files. `trained` has the variables of a model to forecast with.

    With `as_given`, no sum or extreme is made over the day, as in format 1.
    """

    def __init__(
        self,
        files: Sequence[Origin],
        options: Options | None = None,
        variables: Sequence[str] = (),
        trained: Mapping[str, Any] | None = None,
        as_given: bool = False,
    ) -> None:
        self.options, self.trained, self.as_given = options or Options(), trained or {}, as_given
        self.catalogue = Catalogue(files, self.options, [*NAMES, *variables])
        self._parts: dict[tuple[str, float | None], list[Part]] = {}

    def __str__(self) -> str:
        return some((holder.title for holder in self.catalogue.holders), 2)

    def names(self) -> list[str]:
        """Its variables."""
        return list(dict.fromkeys(map(usual_name, self.catalogue.names())))

    def levels(self, name: str) -> list[float]:
        """A variable's levels, ascending."""
        entries = [entry for own in self._names_of(name) for entry in entries_of(self.catalogue, own)]
        return sorted({entry.level for entry in entries if entry.level})

    def parts(self, name: str, level: float | None) -> list[Part]:
        """What the files have of this variable at this level, under any of its names."""
        if (name, level) not in self._parts:
            found = []
            for own in self._names_of(name):
                holders = [
                    holder
                    for holder in self.catalogue.holders
                    if any(level in (None, entry.level) for entry in entries_of(self.catalogue, own, [holder]))
                ]
                if holders or (level is None and self.catalogue.components(own)):
                    found += self.catalogue.parts([own], holders or None, level=level)
            self._parts[name, level] = [with_unit(part, name) for part in found]
        return self._parts[name, level]

    def constant(self, name: str) -> np.ndarray:
        """The first map of a variable that does not change, (cell,)."""
        field = Field(self.parts(name, None)[:1], Options(), observed=True)
        extract = Extract.of(field, places=_InOrder(field.grid)).to(TABLE[name].unit)
        return extract.read(np.zeros(1, np.intp))[0, 0].astype(np.float32)

    def track(self, name: str, levels: Sequence[float | None]) -> Track:
        """Values at instants, or else the sums, means or extremes of whole days."""
        field = self._field(name, levels)
        step, places = commonest(np.diff(np.unique(field.moments["valid"]))), _InOrder(field.grid)
        if self.as_given:
            marked = any(part.period in ("accumulated", "sum", "mean") for part in field.parts)
            ending = (marked and step < DAY) or any(np.isfinite(part.times.span).any() for part in field.parts)
            extract = Extract.of(field, places=places, by_step=False)
        elif step < DAY and method_of(field) not in ("", "instant"):
            extract, ending = Extract.of(field, DAY, places=places, ends=lambda ends: ends["valid"] % DAY == 0), True
            if extract.moments.empty:
                raise ExframeError(
                    f"{field} makes no whole day from 00 to 00 UTC. It is {field.variable} Fetch all its times, or "
                    f"leave it out of data.variables."
                )
        else:
            extract, ending = Extract.of(field, places=places), field.stated
        trained = self.trained.get(name, {})
        if trained.get("hours") and not field.stated and step > 0 and step != trained["hours"] * HOUR:
            log.warning(
                "%s comes every %g h, but is read as in training, every %g h.", field, step / HOUR, trained["hours"]
            )
        return Track(extract.to(TABLE[name].unit if name in TABLE else trained.get("unit", "")), int(ending))

    def _field(self, name: str, levels: Sequence[float | None]) -> Field:
        parts = as_members({str(level): self.parts(name, level) for level in levels})
        parts = [part for part in parts if np.isfinite(part.times.valid).any()]
        total = False if self.as_given else self.options.is_total(parts[0].names)
        parts = parts if self.as_given else [with_period(part, total) for part in parts]
        options = replace(self.options, accumulated=[] if total is False else None)
        field = Field(parts, options, observed=True, by_valid_time=True)
        if name in self.trained:
            field.as_trained(self.trained[name])
        return field

    def _names_of(self, name: str) -> list[str]:
        return [own for own in self.catalogue.names() if usual_name(own) == name] if name in TABLE else [name]


def lat_lon(grid: Grid, title: str) -> LatLon:
    """The axes of a grid whose rows are parallels and whose columns are meridians."""
    north, east = grid.y.reshape(grid.shape), grid.x.reshape(grid.shape)
    if len(grid.shape) != 2 or not grid.on_sphere or (north != north[:, :1]).any() or (east != east[:1]).any():
        raise ExframeError(f"{title} is not on a latitude-longitude grid. Ask the archive for a regular one.")
    return LatLon(north[:, 0], east[0])
