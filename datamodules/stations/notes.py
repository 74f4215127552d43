"""Telling the user what became of the observations, in training and in files to forecast from."""

import logging
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from exframe.data import quality
from exframe.data.units import same_unit
from exframe.data.variable import Variable
from exframe.errors import ExframeError, some

from .channels import variables_of
from .plan import Plan
from .record import Record
from .timeline import as_time, spell
from .windows import Windows

log = logging.getLogger(__name__)


def summarise(record: Record, plan: Plan, target: str, inputs: Sequence[str]) -> Iterator[str]:
    """Sentences on what was read and how it is used."""
    first, last = as_time(record.seconds[[0, -1]]).astype("datetime64[m]")
    yield f"Read {len(record.stations)} station(s) from {first} to {last} UTC, in steps of {spell(plan.grid.step)}."
    sites = [record.stations.index(name) for name in plan.sites.names if name in record.stations]
    if sites:
        steps = (record.seconds[-1] - record.seconds[0]) // plan.grid.step + 1
        share = np.isfinite(record.column(target))[sites].sum() / (len(sites) * steps)
        yield f"The stations that are forecast lack '{target}' at {1 - share:.1%} of those times."
    yield (
        f"A sample holds the last {plan.history} step(s) of a station and {plan.neighbours.shape[1]} neighbour(s): "
        f"{some((channel.name for channel in plan.channels), 20)}."
    )
    yield from (str(Variable.from_dict(fields)) for fields in plan.variables.values())
    if unused := [name for name in inputs if name not in variables_of(plan.channels)]:
        yield f"Left out, with no value in the training part: {some(unused)}."
    if others := [name for name in record.stations if name not in plan.sites.names]:
        yield f"Not trained for, with no or too few training values of '{target}': station(s) {some(others)}."
    unplaced = [name for name, lat in zip(plan.sites.names, plan.sites.latitude, strict=True) if np.isnan(lat)]
    if unplaced and plan.neighbours.size:
        yield (
            f"Station(s) {some(unplaced)} have no position, so their neighbours are the stations that correlate best "
            "with them in training. Positions go in data.stations."
        )


def check_variables(record: Record, plan: Plan, place: str) -> None:
    """Refuse a record that lacks an input, or states another unit for a variable than training did."""
    needed = plan.reported
    if missing := [name for name in needed if name not in record.variables]:
        raise ExframeError(
            f"{place} lacks the variable(s) {some(missing, 20)}. The model needs {some(needed, 20)}; "
            "add the column, and leave its cells empty if it was not observed."
        )
    for name in plan.units:
        if name in record.units and not same_unit(record.units[name], plan.units[name]):
            raise ExframeError(
                f"{place} has {name} in {record.units[name]}, but the model was trained on {plan.units[name]}. "
                "Convert it, in the file or with data.units."
            )


def check_values(record: Record, plan: Plan) -> None:
    """Warn of inputs that are empty, or unlike those of training."""
    columns = {name: record.column(name) for name in plan.reported}
    _warn("No value at all, so the forecasts go without", (n for n, v in columns.items() if np.isnan(v).all()))
    quality.warn_outside(columns, plan.ranges)


def check_stations(windows: Windows, plan: Plan) -> None:
    """Warn of stations whose forecasts stand on less than those of training, or that get none."""
    record, places = windows.record, windows.places
    names = np.array(places.sites.names)
    unseen = windows.trained_as < 0
    _warn("Station(s) not seen in training, forecast for fixed thresholds only and with unknown skill", names[unseen])
    _warn(
        "Unseen station(s) without lat and lon, and so without neighbours",
        names[unseen & np.isnan(places.sites.latitude)],
    )
    used = plan.neighbours[windows.trained_as[~unseen]]
    absent = {plan.stations[station] for station in used[used >= 0]} - set(record.stations)
    _warn("Neighbour(s) absent from the input, so that forecasts near them are less skilful", sorted(absent))

    latest = as_time(windows.schedule.seconds[-1]).astype("datetime64[m]")
    issued = np.isin(np.arange(len(names)), windows.site[windows.issue == len(windows.schedule.seconds) - 1])
    _warn(f"No forecast at {latest} for station(s) without recent input", names[~issued])
    target = windows.description.target.name
    if target in variables_of(plan.channels):
        stale = np.isnan(record.column(target)[places.members[:, 0], -1])
        _warn(
            f"No '{target}' at {latest}, so older or neighbours' values stand in, at station(s)", names[issued & stale]
        )


def _warn(problem: str, names: Iterable[str]) -> None:
    if listed := some(names, 10):
        log.warning("%s: %s.", problem, listed)
