"""Anyone's forecasts with their observations, as the blocks of cases that verification takes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from exframe.data.fields import Field
from exframe.data.fields.part import HOUR, Event
from exframe.data.pairing import Pairing
from exframe.data.pairing.timing import Timing
from exframe.data.pairing.units import thresholds_in
from exframe.data.units import parse_unit
from exframe.errors import ExframeError, some
from exframe.events import TOLERANCE, operator

_BLOCK_VALUES, _MOST_VALUES = 2_000_000, 40_000_000


class Blocks:
    """Can be gone through any number of times. `strict` and `below` give the event, as `stated_event` settles it."""

    def __init__(
        self,
        pairing: Pairing,
        name: str,
        probability: bool,
        thresholds: Sequence[float],
        strict: bool,
        below: bool,
        area_weights: bool,
    ) -> None:
        self.pairing, self.area_weights = pairing, area_weights
        self.attrs = {"strict": strict, "below": below, "variable": name, "units": pairing.observed.unit}
        self.leads = np.unique(pairing.forecast.moments["lead"]) / HOUR
        self.events = _Events(pairing, thresholds, below) if probability else None
        self.issued = self.matched = 0
        self._watched = np.zeros(len(pairing.sites), dtype=bool)
        if area_weights and not (pairing.sites.on_sphere and len(pairing.sites.located) == len(pairing.sites)):
            raise ExframeError("--area-weights needs every site's latitude and longitude. Add them, or leave it out.")

    def __iter__(self) -> Iterator[xr.Dataset]:
        self.issued = self.matched = 0
        self._timing = Timing(self.pairing)
        forecast, count = self.pairing.forecast, len(self.pairing.sites)
        shares = min(count, 1 + len(self.leads) * len(forecast.field.members) * count // _MOST_VALUES)
        pieces = [
            (sites, self.pairing.take(sites) if shares > 1 else self.pairing)
            for sites in np.array_split(np.arange(count), shares)
        ]
        tables = [self._sites(pairing) for _, pairing in pieces]
        for moments in forecast.runs(_BLOCK_VALUES):
            for (sites, pairing), table in zip(pieces, tables, strict=True):
                yield self._block(pairing, moments, sites, *table)
        if not self.matched:
            ours, theirs = (
                f"{side.field.title} has values at {some(side.field.grid.labels(np.s_[:4]), 3)}"
                for side in (forecast, self.pairing.observed)
            )
            raise ExframeError(f"No forecast matches an observation. {ours}; {theirs}. Check the stations.")

    def notes(self) -> list[str]:
        """What was read and decided, once the blocks have been gone through."""
        pairing = self.pairing
        ours, theirs = pairing.forecast.field, pairing.observed.field
        notes = [*pairing.notes, *ours.remarks(), *theirs.remarks(), *self._timing.notes()]
        if ours.title != theirs.title or self.matched < self.issued:
            lonely = pairing.sites.labels(np.flatnonzero(~self._watched)) if pairing.sites.names is not None else []
            notes.append(
                f"Matched {self.matched:,} of the {self.issued:,} forecasts in {ours.title} with an observation in "
                f"{theirs.title}." + f" These stations have none: {some(lonely)}." * bool(lonely)
            )
        return notes

    def _sites(self, pairing: Pairing) -> tuple[np.ndarray, dict[str, tuple[str, np.ndarray]]]:
        """Each place's site, and the table of sites. Rows that nothing tells apart share one."""
        grid = pairing.sites
        index, names = pd.factorize(np.array(grid.labels(), dtype=object))
        first = np.unique(index, return_index=True)[1]
        y, x = (axis[first] if grid.on_sphere else np.full(len(first), np.nan) for axis in (grid.y, grid.x))
        table = {"station": names.astype(str), "latitude": y, "longitude": x}
        table |= {"weight": np.cos(np.radians(y))} if self.area_weights else {}
        return index, {key: ("site", values) for key, values in table.items()}

    def _block(
        self, pairing: Pairing, moments: np.ndarray, sites: np.ndarray, index: np.ndarray, table: dict[str, tuple]
    ) -> xr.Dataset:
        rows = pairing.forecast.moments.iloc[moments]
        time = rows["issue"].fillna(rows["valid"])
        run = rows.groupby([time, rows["run"]], dropna=False).ngroup().to_numpy()
        lead = np.searchsorted(self.leads, rows["lead"] / HOUR)

        def by_case(values: np.ndarray) -> np.ndarray:
            """From (moment, k, site) to (run and site, lead, k)."""
            full = np.full((run.max() + 1, len(sites), len(self.leads), values.shape[1]), np.nan, values.dtype)
            full[run, :, lead] = values.swapaxes(1, 2)
            return full.reshape(-1, *full.shape[2:])

        values, observed = pairing.forecast.read(moments), pairing.observations(moments)
        if self.events is None:
            self._timing.add(moments, sites, values)
        issued = ~np.isnan(values).all(axis=1)
        matched = issued & ~np.isnan(observed)
        self.issued, self.matched = self.issued + int(issued.sum()), self.matched + int(matched.sum())
        self._watched[sites] |= matched.any(axis=0)
        present = np.zeros((run.max() + 1, len(sites)), dtype=bool)
        np.logical_or.at(present, run, issued)
        kept = np.s_[:] if present.all() else np.flatnonzero(present)
        coords = {**table, "site_index": ("case", np.tile(index, len(present))[kept]), "lead": self.leads}
        if time.notna().all():
            starts = time.to_numpy()[np.unique(run, return_index=True)[1]].astype("datetime64[s]")
            coords["time"] = ("case", starts.repeat(len(sites))[kept])
        cases = xr.Dataset({"observed": (("case", "lead"), by_case(observed[:, None])[kept, :, 0])}, coords, self.attrs)
        if self.events is None:
            return cases.assign(members=(("case", "lead", "member"), by_case(values)[kept]))
        limits = by_case(self.events.limits(pairing, moments))[kept]
        limit = np.fmax.reduce(limits, axis=1)
        if (limits < limit[:, None]).any():
            raise ExframeError(
                f"{pairing.forecast.field}: a threshold changes with the lead. Score one lead at a time."
            )
        cases["probability"] = (("case", "lead", "event"), by_case(self.events.chances(values))[kept])
        cases["limit"] = (("case", "event"), limit)
        labels = {"threshold": self.events.threshold, "tail": self.events.tail, "name": self.events.names}
        return cases.assign_coords({key: ("event", values) for key, values in labels.items() if len(values)})


def stated_event(fields: Sequence[Field], strict: bool, below: bool) -> tuple[bool, bool, list[str]]:
    """Whether the event is strict and below, after the operators that files state, and a note if they changed it.

    The chance of the other side is the complement, so `>` and `<=` go together.
    """
    stated = {field.chances.operator: field for field in fields if field.chances and field.chances.operator}
    asked = operator(strict, below)
    below = below or bool(stated and all(_is_below(sign) for sign in stated))
    exact = {sign: ("=" not in sign) == (_is_below(sign) == below) for sign in stated if sign[0] in "<>"}
    for sign, own in exact.items():
        if (strict and not own) or len(set(exact.values())) > 1:
            remedy = "Leave out --strict" if strict else "Score the models apart"
            raise ExframeError(f"{stated[sign].title} forecasts the event 'value {sign} threshold'. {remedy}.")
    strict = strict or any(exact.values())
    changed = operator(strict, below) != asked
    return strict, below, [f"The event is 'value {operator(strict, below)} threshold', as the file states."] * changed


def _is_below(sign: str) -> bool:
    return sign in ("<", "<=", "below")


class _Events:
    """Which of a field's probabilities are scored, and of what, in the observations' unit."""

    def __init__(self, pairing: Pairing, asked: Sequence[float], below: bool) -> None:
        field = pairing.forecast.field
        stated, self.columns = field.chances, np.arange(len(field.members))
        self.whole = _certainty(pairing)
        self.flipped = bool(stated and stated.operator and _is_below(stated.operator) != below)
        self.threshold, self.tail = np.array(asked, dtype=np.float64), np.full(len(asked), np.nan)
        self.own: Field | None = None
        self.names: Sequence[str] = ()
        if stated is None:
            if len(asked) != len(field.members):
                raise ExframeError(
                    f"{field.title} gives {len(field.members)} probabilities for each case, but --thresholds has "
                    f"{len(asked)} values. Give one probability for each threshold, in the same order."
                )
            return
        # Seven digits name a single-precision 0.1 as 0.1.
        *numbers, names = zip(*stated.events, strict=True)
        fixed, tail = (np.array([float(f"{value:.7g}") for value in key]) for key in numbers)
        self.convert = thresholds_in(pairing, stated.unit, fixed)
        fixed = np.array([float(f"{value:.7g}") for value in self.convert(fixed)])
        if not len(asked):
            self.threshold, self.tail, self.names = fixed, tail, list(names) * any(names)
            limits = [part.chances.limits for part in field.parts if part.chances and part.chances.limits]
            self.own = Field(limits, replace(field.options, units=None)) if limits else None
            return
        found = np.isclose(self.threshold[:, None], fixed, rtol=4 * TOLERANCE, atol=0)
        if not found.any(axis=1).all():
            raise ExframeError(
                f"{field.title} has no probability for {asked[int(found.any(axis=1).argmin())]:g}, only for "
                f"{some(map(Event, fixed, tail, names), 10)}. Choose among those, or leave out "
                "--thresholds to score them all."
            )
        self.columns = found.argmax(axis=1)

    def chances(self, values: np.ndarray) -> np.ndarray:
        """The probabilities (moment, event, site) of the event as it is scored."""
        values = values[:, self.columns].astype(np.float64) / self.whole
        # Packing may put a certainty a little beyond 0 or 1.
        values = np.where(np.abs(values - 0.5) < 0.501, values.clip(0, 1), values)
        return 1 - values if self.flipped else values

    def limits(self, pairing: Pairing, moments: np.ndarray) -> np.ndarray:
        """The thresholds (moment, event, site)."""
        forecast = pairing.forecast
        if self.own is None or forecast.places is None:
            return np.broadcast_to(self.threshold[:, None], (len(moments), len(self.threshold), len(pairing.sites)))
        order = [self.own.members.index(label) for label in forecast.field.members]
        limits = self.own.read(forecast.terms.rows[moments, 0], forecast.places.cells).values[:, order]
        return self.convert(forecast.places.reduce(limits, forecast.grid(moments[0])))


def _certainty(pairing: Pairing) -> float:
    """The value that stands for a probability of 1. GRIB has no unit for it, and centres use both."""
    forecast = pairing.forecast
    if forecast.unit == "% or fraction":
        large = any(
            (forecast.field.read(np.array([moment])).values > 1.001).any() for moment in forecast.field.moments.index
        )
        return 100.0 if large else 1.0
    if (unit := parse_unit(forecast.unit)) and unit.kind != "share":
        raise ExframeError(f"{forecast.field} is in {forecast.unit}, which is no probability. Check the names.")
    return 1 / unit.scale if unit else 1.0
