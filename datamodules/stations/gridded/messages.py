"""What the user is told about a weather model's files."""

import logging
from typing import Any

import numpy as np

from exframe.data.description import Sites
from exframe.data.store import Store
from exframe.data.variable import Variable
from exframe.errors import ExframeError, some

from ..extras import Query
from ..timeline import HOUR, as_time
from .patches import Patches, fit_scaling
from .settings import Settings

# Standard deviations between the training mean and the mean of new files that make a wrong unit likely.
_FAR = 6
log = logging.getLogger(__name__)


def summary(store: Store, settings: Settings, sites: Sites) -> list[str]:
    """What was read, and how it is used."""
    name, layout = settings.name, store.meta["layout"]
    runs = as_time(np.unique(store["start"][store["present"].any(1)]))
    notes = [
        f"{name}: {len(runs):,} run(s) from {runs[0]} to {runs[-1]}, of {some(layout['variables'], 12)}. "
        f"A run counts as available {settings.delay:g} h after its start."
    ]
    notes += [f"{name}: {Variable.from_dict(variable)}" for variable in layout.get("decided", {}).values()]
    notes += [f"{name}: {note}" for note in store.meta.get("notes", ())]
    if layout["accumulated"]:
        notes.append(f"{name}: {some(layout['accumulated'])} is turned into an amount an hour.")
    if store.meta["members"] > 1:
        notes.append(f"{name}: the mean of up to {store.meta['members']} members is used.")
    if edge := edge_names(store, sites):
        notes.append(
            f"{name}: at {len(edge)} station(s) the patch passes the grid's edge, which repeats: {some(edge)}."
        )
    return notes


def faults(store: Store, settings: Settings, sites: Sites) -> list[str]:
    """What was lost, and what looks wrong."""
    name, meta, present = settings.name, store.meta, store["present"]
    found = []
    if meta["errors"]:
        found.append(f"{name}: {len(meta['errors']):,} damaged file(s) were skipped. The first: {meta['errors'][0]}")
    good = np.unique(store["start"][present.any(1)])
    lacking = {**dict.fromkeys(np.setdiff1d(store["start"], good).tolist(), "values"), **dict(meta["lacking"])}
    if lacking:
        listed = some((f"{_spell(start)} lacks {what}" for start, what in sorted(lacking.items())), 3)
        found.append(f"{name}: {len(lacking):,} incomplete run(s) were skipped: {listed}.")
    if absent := _absent(np.union1d(good, list(lacking)).astype(np.int64)):
        found.append(f"{name}: {len(absent):,} run(s) are absent: {some(map(_spell, absent), 3)}.")
    if outside := [sites.names[site] for site in np.flatnonzero(~present.any(0))]:
        found.append(
            f"{name}: {len(outside)} station(s) lie outside the grid or have no position, and are not forecast: "
            f"{some(outside)}."
        )
    if meta["holes"]:
        found.append(f"{name}: {meta['holes']:,} patch(es) have cells without a value, which get the training mean.")
    if meta["falling"]:
        found.append(f"{name}: {some(meta['falling'])} falls during a run. Check that it is a total since the start.")
    if meta["growing"]:
        found.append(
            f"{name}: {some(meta['growing'])} never falls during a run. "
            f"If it is a total since the run's start, add it to {settings.place}.accumulated."
        )
    if repeated := dict.fromkeys(meta.get("repeated", ())):
        found.append(
            f"{name}: {some(repeated)} is given several times for one run and step, and is averaged as if by members. "
            "If the files are of different models or versions, keep one."
        )
    return found


def edge_names(store: Store, sites: Sites) -> list[str]:
    """The stations whose patch passes the grid's edge."""
    return [sites.names[site] for site in store.meta["edge"]]


def check_new(patches: Patches, query: Query, settings: Settings, state: dict[str, Any]) -> None:
    """Before forecasting from new files: say which run is used, and what differs from training."""
    store, name = patches.store, settings.name
    served = patches.fields[:, 0] >= 0
    if not served.any():
        last = int(query.time[-1].astype("datetime64[s]").astype(np.int64))
        raise ExframeError(
            f"No run of {name} serves the issue time {_spell(last)}. Give one that started {settings.delay:g} to "
            f"{settings.max_age:g} h before it and has every variable for the next {max(query.leads):g} h; "
            f"the latest given is of {_spell(store['start'][-1])}, to +{store['step'][-1] / HOUR:g} h."
        )
    if not served.all():
        times = some(query.time[~served][::-1], 3)
        log.warning("%s has no run for %d issue time(s), which are not forecast: %s.", name, (~served).sum(), times)
    start = store["start"][patches.fields[served][-1, 0]]
    log.info("The forecast of %s uses the %s run of %s.", query.time[served][-1], name, _spell(start))
    if cropped := sorted(set(edge_names(store, query.sites)) - set(state["edge"])):
        log.warning(
            "%s: the patch of %s passes the grid's edge, unlike in training. Give a wider area.", name, some(cropped)
        )
    (centre, spread), now = np.asarray(state["scaling"]), fit_scaling(store)
    for channel in np.flatnonzero((np.abs(now[0] - centre) > _FAR * spread).any(1)) if now is not None else ():
        log.warning(
            "%s: '%s' lies far from its training values. Check its units.", name, patches.layout.variables[channel]
        )


def _absent(starts: np.ndarray) -> list[int]:
    """The starts that are missing from the usual rhythm."""
    if len(starts) < 3:
        return []
    gaps, counts = np.unique(np.diff(starts), return_counts=True)
    usual = gaps[counts.argmax()]
    return [] if (gaps % usual).any() else np.setdiff1d(np.arange(starts[0], starts[-1], usual), starts).tolist()


def _spell(seconds: int) -> str:
    return str(np.datetime64(int(seconds), "s").astype("datetime64[m]")).replace("T", " ")
