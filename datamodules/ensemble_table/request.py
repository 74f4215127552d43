"""Finding in the files what an `EnsembleTable` asks for: for training, or to forecast as it was trained."""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from exframe.data import tables
from exframe.data.fields import Field, Grid
from exframe.data.fields.part import HOUR
from exframe.data.pairing import Extract, Pairing, Places, Sources, meet, pair
from exframe.data.pairing.pairs import matched
from exframe.data.pairing.periods import Ends, method_of
from exframe.data.window import Window
from exframe.errors import ExframeError, some

from .extraction import MEMBERS, Extraction

ONE_SITE = "site"
# No predictor can have this name.
_OBSERVED = "<observed>"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """The settings of that name. With `as_given`, periods and units stay as the files have them, as format 1 had it."""

    members: list[str]
    predictors: list[str]
    leads: list[float] | None
    level: float | str | None
    interpolation: str
    radius: float
    window: Window | None
    weights: str | None
    as_given: bool = False

    def for_training(self, sources: Sources) -> tuple[Extraction, dict[str, Any], list[str]]:
        """The extraction with the observations, what `for_forecasting` must know of it, and notes."""
        members = sources.forecast(self.members, "members", self.level)
        observed = sources.observation(members, self.members, "target")
        sites = sources.sites() if members.grid.mesh and observed.grid.mesh else None
        if (members.grid.mesh and observed.grid.mesh and sites is None) or len(
            members.grid.shape
        ) > 1 + members.grid.mesh:
            raise ExframeError(
                f"{observed} is no series at stations. Give the gauges as observations; or, to take the grid's values "
                "at some places, give it latitude and longitude and list the places in stations."
            )
        here, there, notes = meet(members, observed, self.interpolation, self.radius, sites)
        wanted = sorted(set(self.leads or ()))
        ends = _ending(members, wanted, up_to=self.window is not None)
        pairing = pair(members, observed, (here, there), ends=ends, as_given=self.as_given)
        found = np.unique(pairing.forecast.moments["lead"] / HOUR).tolist()
        if absent := [lead for lead in wanted if not np.isclose(lead, found).any()]:
            _refuse_leads(members, absent, pairing.forecast.length)
        pairings = {"observed": pairing}
        if self.weights:
            weights = sources.observation(members, self.members, "weights.column", self.weights)
            pairings["loss_weight"] = pairing.with_observed(weights)
        extracts = {MEMBERS: pairing.forecast} | self._predictors(sources, pairing.forecast, ends)
        sources.refuse_unused()
        described = extracts | {_OBSERVED: pairing.observed}
        facts = {
            "variables": {name: dataclasses.asdict(extract.field.variable) for name, extract in described.items()},
            "periods": {name: [extract.method, extract.terms.length] for name, extract in described.items()},
            "units": {name: [extract.source, extract.unit] for name, extract in described.items()},
            "leads": found,
            "learned": sources.learned(),
        }
        others = [f"Predictor {extract.field.variable}" for extract in list(extracts.values())[1:]]
        read = [
            note for field in (members, *(item.field for item in extracts.values()), observed) for note in field.notes
        ]
        columns = dict.fromkeys(name for part in members.parts for name in part.names[: None if part.screened else 1])
        count = f"{len(members.members)} member(s), from {some(columns, 60)}."
        notes = list(dict.fromkeys([count, *pairing.notes[:2], *others, *pairing.notes[2:], *notes, *read]))
        return Extraction(extracts, pairings, found, self.window, wanted), facts, notes

    def for_forecasting(
        self, sources: Sources, facts: dict[str, Any], known: Grid, leads: Sequence[float], past: bool = False
    ) -> Extraction:
        """The extraction of new files, at the `known` stations if they are gridded, over the periods of training.

        With `past` it also has the observations, if the files hold any.
        """
        patterns = [pattern for pattern in self.members if sources.has(pattern)] or self.members
        if absent := [pattern for pattern in self.members if pattern not in patterns]:
            log.warning("The input lacks the member(s) %s. The forecast uses the others.", some(absent))
        members = sources.forecast(patterns, "members", self.level)
        read = list(facts.get("leads", leads))
        places = self._places(members, known)
        extract = _as_trained(members, places, facts, MEMBERS, read)
        found = np.unique(extract.moments["lead"] / HOUR)
        if np.isnan(read[0]) and len(found) > 1:
            raise ExframeError(f"{members.title} has several leads, but the model was trained without. Keep just one.")
        if np.isnan(found[0]) and len(read) > 1:
            _refuse_leads(members, read, None)
        if not np.isnan(read[0] + found[0]):
            trained = np.isclose(found[:, None], read)
            if not trained.any():
                _refuse_leads(members, read, extract.length)
            if absent := [f"{lead:g}" for lead in np.array(read)[~trained.any(axis=0)]]:
                log.warning(
                    "The input lacks the lead(s) %s h. They stay empty, and the others may suffer.", some(absent)
                )
            if unknown := [f"{lead:g}" for lead in found[~trained.any(axis=1)]]:
                log.warning("The model was not trained for the lead(s) %s h.", some(unknown))
            extract = extract.take(np.flatnonzero(np.isin(extract.moments["lead"] / HOUR, found[trained.any(axis=1)])))
        extracts = {MEMBERS: extract}
        for pattern in self.predictors:
            field, name = sources.forecast([pattern], "predictors"), tables.normal_name(pattern)
            extracts[name] = _as_trained(field, _for(field, places), facts, name, read)
        pairings = _past(sources, extract, patterns, facts) if past and sources.observes(patterns) else {}
        return Extraction(extracts, pairings, read, self.window, list(leads))

    def _predictors(self, sources: Sources, members: Extract, ends: Ends | None) -> dict[str, Extract]:
        """Amounts that a file gives with their periods are taken over the members' period."""
        assert members.places is not None
        extracts = {}
        for pattern in self.predictors:
            field = sources.forecast([pattern], "predictors")
            if ":" not in pattern and (both := [name for name in field.names if name in members.field.names]):
                raise ExframeError(f"Both members and predictors name {some(both)}. Narrow one of them.")
            options: dict[str, Any] = {
                "places": _for(field, members.places),
                "ends": ends,
                "by_step": not self.as_given,
            }
            length = members.terms.length if field.stated and method_of(field) not in ("", "instant") else None
            extract = Extract.of(field, length, **options)
            extracts[tables.normal_name(pattern)] = extract if len(extract.moments) else Extract.of(field, **options)
        return extracts

    def _places(self, members: Field, known: Grid) -> Places:
        grid = members.grid
        if grid.names is not None:
            return Places(grid)
        if not len(grid.located) and len(known) > 1:
            raise ExframeError(f"{members.title} has no station column, but the model knows {len(known)}. Add one.")
        if len(grid) == len(known) == 1:
            return Places(replace(grid, names=known.names))
        places = Places(known, *((self.interpolation, self.radius) if grid.mesh else ()))
        if not (served := places.served(members)).any():
            raise ExframeError(f"{members} covers none of the model's stations, such as {some(known.labels(), 3)}.")
        if not served.all():
            log.warning("Station(s) %s lie outside the input's grid.", some(known.labels(np.flatnonzero(~served))))
        return places if served.all() else places.take(np.flatnonzero(served))


def _for(field: Field, places: Places) -> Places:
    """Directions cannot be averaged."""
    return Places(places.sites) if field.variable.kind == "direction" and places.interpolation != "nearest" else places


def _as_trained(field: Field, places: Places, facts: dict[str, Any], name: str, leads: Sequence[float]) -> Extract:
    if not facts:
        return Extract.of(field, places=places, by_step=False)
    (method, length), (source, unit) = facts["periods"][name], facts["units"][name]
    field.as_trained(facts["variables"][name])
    extract = Extract.of(field, length, method=method, places=places)
    if not len(extract.moments):
        _refuse_leads(field, leads, length)
    return extract.to(unit, source)


def _past(sources: Sources, members: Extract, patterns: list[str], facts: dict[str, Any]) -> dict[str, Pairing]:
    """The observations beside the members. A forecast can do without them, so a fault in them does not stop it."""
    assert members.places is not None
    (method, length), (source, unit) = facts["periods"][_OBSERVED], facts["units"][_OBSERVED]
    try:
        field = sources.observation(members.field, patterns, "target")
        field.as_trained(facts["variables"][_OBSERVED])
        observed = Extract.of(field, length, method=method, places=Places(members.places.sites)).to(unit, source)
        return {"observed": Pairing(members, observed, matched(members, observed), [])}
    except ExframeError as error:
        log.warning("The input's observations are not used: %s", error)
        return {}


def _ending(field: Field, leads: list[float], up_to: bool) -> Ends | None:
    if not leads:
        return None
    if not np.isclose(field.moments["lead"].to_numpy()[:, None] / HOUR, leads).any():
        _refuse_leads(field, leads, None)

    def ends(moments: pd.DataFrame) -> np.ndarray:
        hours = moments["lead"].to_numpy() / HOUR
        return hours <= max(leads) + 1e-6 if up_to else np.any(np.isclose(hours[:, None], leads), axis=1)

    return ends


def _refuse_leads(field: Field, leads: Sequence[float], length: float | None) -> None:
    found = np.unique(field.moments["lead"].dropna() / HOUR)
    if not len(found):
        raise ExframeError(f"{field.title} has no lead. Name it with columns: {{lead: NAME}}.")
    period = f", or what makes {length / HOUR:g} h that end there and are observed" if length else ""
    raise ExframeError(
        f"{field} lacks the lead(s) {some(f'{lead:g}' for lead in leads)} h{period}. "
        f"It has {some((f'{lead:g}' for lead in found), 12)}; see data.leads."
    )
