"""A field's values over a period, in a unit and at some sites."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from exframe.data.fields import Field, Grid
from exframe.data.fields.part import HOUR
from exframe.data.pairing.periods import Ends, Terms, method_of, terms, usual_length
from exframe.data.pairing.places import Places
from exframe.data.units import Unit, change, parse_unit, same_unit
from exframe.data.variable import Variable
from exframe.errors import ExframeError

_VALUES_AT_ONCE = 16_000_000
# In m. Totals that were once packed can fall by this much, and on a dry day they do nothing else.
_TRACE = 1e-4


class NoTotal(ExframeError):
    """What was taken for a total since the start of the run falls."""


@dataclass(frozen=True)
class Extract:
    """A lazy array (moment, member, site). Without `places`, each moment lies on its own grid.

    `source` is the unit that the field is taken to be in, and `unit` that of the result. With `changes`, a total
    that falls is not refused: its rises and falls are added to those two numbers, to be judged over many reads.
    """

    field: Field
    terms: Terms
    method: str
    places: Places | None = None
    source: str = ""
    unit: str = ""
    changes: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        field: Field,
        length: float | None = None,
        *,
        method: str = "",
        places: Places | None = None,
        ends: Ends | None = None,
        by_step: bool = True,
    ) -> Self:
        """The periods of `length` seconds. By default the values as they are, but totals `by_step`."""
        if length is None and by_step and field.variable.period == "total":
            length = usual_length(field)
        method, unit = method_of(field) or method or "sum", field.variable.unit
        return cls(field, terms(field, length, method, ends), method, places, unit, unit)

    def to(self, unit: str, source: str = "") -> Self:
        """In another unit. `source` is for a field that states none."""
        converted = replace(self, source=self.source or source, unit=unit or self.unit or source)
        converted.units()
        return converted

    def take(self, chosen: np.ndarray) -> Self:
        """Some of the moments."""
        return replace(self, terms=self.terms.take(chosen))

    @property
    def moments(self) -> pd.DataFrame:
        """As a field's: `run`, `issue`, `lead`, `valid` and `clock`, of each period's end."""
        return self.terms.moments

    @property
    def length(self) -> float | None:
        """The period in seconds, if it is known."""
        period = self.field.variable.period
        length = self.terms.length or (usual_length(self.field) if period not in ("", "total") else np.nan)
        return length if length > 0 else None

    @property
    def variable(self) -> Variable:
        """What the values are."""
        variable, hours = self.field.variable, self.length and self.length / HOUR
        period = self.method if self.terms.length else variable.period
        if variable.kind == "rain" and (unit := parse_unit(self.unit)) and period != "instant":
            period = "rate" if unit.kind == "speed" else "sum" if variable.period == "rate" else period
        return replace(variable, unit=self.unit, period=period, hours=hours)

    @property
    def changes_period(self) -> bool:
        """Whether any value is made of several."""
        return self.terms.rows.shape[1] > 1

    @property
    def width(self) -> int:
        """How many cells are read of each field."""
        cells = self.places.cells(self.field.grids[0]) if self.places else None
        return len(self.field.grid if cells is None else cells)

    def grid(self, moment: int) -> Grid:
        """The grid that a moment's values come from."""
        return self.field.part_of(self.terms.rows[moment, 0]).grid

    def runs(self, values: int) -> Iterator[np.ndarray]:
        """The moments in order of issue time, in blocks of whole issue times that need about so many values."""
        time = self.moments["issue"].fillna(self.moments["valid"]).fillna(self.moments["run"]).to_numpy()
        order = np.argsort(time, kind="stable")
        starts = np.flatnonzero(np.diff(time[order], prepend=-np.inf))
        most = max(1, values // (self.width * len(self.field.members)))
        cuts = starts[np.flatnonzero(np.diff(starts // most)) + 1]
        yield from np.split(order, cuts) if len(order) else ()

    def read(self, moments: np.ndarray) -> np.ndarray:
        """The values of these moments, with NaN where a term is missing."""
        if self.places is None or self.places.interpolation == "nearest" or len(self.field.grids) == 1:
            return self._read(moments)
        grids = np.array([self.field.grids.index(self.grid(moment)) for moment in moments])
        values = np.empty((len(moments), len(self.field.members), len(self.places.sites)))
        for grid in np.unique(grids):
            values[grids == grid] = self._read(moments[grids == grid])
        return values

    def units(self) -> tuple[Unit, Unit] | None:
        """What `change` takes, or None if the values are in the unit already."""
        if not self.source or not self.unit or same_unit(self.source, self.unit):
            return None
        return convertible(self.source, self.unit, self.length, self.field.variable.kind, str(self.field))

    def _read(self, moments: np.ndarray) -> np.ndarray:
        rows, weights = self.terms.rows[moments], self.terms.weights[moments]
        cells = self.places.cells if self.places else None
        needed, at = np.unique(rows, return_inverse=True)
        if np.array_equal(needed, rows.ravel()) and rows.shape[1] == 1:
            values, error = self.field.read(needed, cells)
        elif len(needed) * len(self.field.members) * self.width <= _VALUES_AT_ONCE or rows.shape[1] == 1:
            found = self.field.read(needed, cells)
            values, error = self._combine(
                ((found[0][term], found[1][term]) for term in at.reshape(rows.shape).T), weights
            )
        elif len(moments) > 1:
            return np.concatenate([self._read(half) for half in np.array_split(moments, 2)])
        else:
            values, error = self._combine((self.field.read(term, cells) for term in rows.T), weights)
        if units := self.units():
            values, error = change(values, *units), error * units[0].scale / units[1].scale
        values = _as_before_packing(values, error)
        return self.places.reduce(values, self.grid(moments[0])) if self.places else values

    def _combine(
        self, parts: Iterator[tuple[np.ndarray, np.ndarray]], weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        values, error = next(parts)
        if weights.shape[1] == 1:
            return values, error
        if self.method in ("max", "min"):
            for more, moved in parts:
                values, error = (
                    (np.maximum if self.method == "max" else np.minimum)(values, more),
                    np.maximum(error, moved),
                )
            return values, error
        total, bound, largest = np.zeros(values.shape), np.zeros(len(values)), np.zeros(len(values))
        for weight in weights.T:
            total += weight[:, None, None] * values
            size = np.abs(weight) * np.fmax.reduce(np.abs(values), axis=(1, 2), initial=0)
            bound += np.abs(weight) * error + size * np.finfo(values.dtype).eps
            largest = np.maximum(largest, size)
            values, error = next(parts, (values, error))
        if self.field.variable.kind == "rain" and (weights < 0).any():
            self._refuse_falling(total, 2 * bound + 2e-3 * largest)
            # Packed totals fall a little where nothing was added.
            np.maximum(total, 0, out=total)
        return total, bound

    def _refuse_falling(self, amounts: np.ndarray, noise: np.ndarray) -> None:
        unit = parse_unit(self.source or "mm")
        noise = np.maximum(noise, _TRACE / unit.scale if unit and unit.kind == "length" else 0)
        rises, falls = amounts[amounts > 0].sum(), -amounts[amounts < -noise[:, None, None]].sum()
        if self.changes is not None:
            self.changes[:] += rises, falls
        elif falls > 0.25 * rises:
            raise NoTotal(
                f"{self.field} falls with the lead, so it is no total since the start of the run. If each value is "
                f"the amount since the one before, give {self.field.options.say('accumulated', '')}."
            )


def convertible(source: str, goal: str, length: float | None, kind: str, what: str) -> tuple[Unit, Unit]:
    """Two units as `change` takes them. Over `length` seconds, a rate of rain is an amount."""
    old, new = parse_unit(source), parse_unit(goal)
    if old and new and kind == "rain" and {old.kind, new.kind} == {"length", "speed"}:
        if not length:
            raise ExframeError(
                f"{what} is in {source}, which converts to {goal} only over a known period. Give its hours as periods."
            )
        old = Unit(new.kind, old.scale * length if old.kind == "speed" else old.scale / length)
    if not old or not new or old.kind != new.kind:
        raise ExframeError(f"{what} is in {source}, which does not convert to {goal}. Check the names, or the units.")
    return old, new


def _as_before_packing(values: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Values that all lie on short decimals, but for an `error` of each moment, get those back, and so their ties."""
    if not error.all():
        if error.any():
            values = values.astype(np.float64)
            values[error > 0] = _as_before_packing(values[error > 0], error[error > 0])
        return values
    scale = 10.0 ** np.floor(-np.log10(20 * error)).clip(0, 3)[:, None, None]
    slack = np.where(error < 0.05, 1.001 * error, 0)[:, None, None]
    for part in (values[:, :, :64], values):
        rounded = np.round(part.astype(np.float64) * scale) / scale
        if (np.abs(rounded - part) > slack + np.abs(part) * 1.2e-7).any():
            return values
    return rounded
