"""Daily means on the cube, as a prepared store for training or in memory for a forecast."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from exframe.data.drafts import Draft
from exframe.data.fields import Options
from exframe.data.store import Store, prepare
from exframe.errors import ExframeError, some
from exframe.sphere.cube import Cube
from exframe.sphere.regrid import METHODS, Regridder, apply

from .daily import DailyMeans, choose
from .reanalysis import Reanalysis


def prepared(
    files: Sequence[str],
    variables: list[str] | None,
    levels: list[float],
    face_size: int,
    regrid: str,
    period: tuple[int | None, int | None],
    cache: str | None,
    options: Options,
    as_given: bool,
) -> Store:
    """The store of these files between the first and last days of `period`, counted from 1970.

    It holds `days` (T,), `fields` (T, channel, cell), their `moments` (T, channel, 2), the source's `latitude` and
    `longitude`, and `mask` (cell,) if chosen. `meta` has `channels` as (variable, level), `clock`, `derived` and,
    unless `as_given`, the `variables` that were read.
    """

    def build(draft: Draft) -> Mapping[str, Any]:
        archive = Reanalysis(files, options, variables or (), as_given=as_given)
        with archive.catalogue:
            daily = DailyMeans(archive, choose(archive, variables, levels))
            mask = daily.mask()
        matrix = Regridder(*daily.grid.given, face_size, regrid).forward
        days = _within(daily, *period)
        for name, values in {"days": days, "latitude": daily.grid.given[0], "longitude": daily.grid.given[1]}.items():
            draft.put(name, values)
        if mask is not None:
            draft.put("mask", apply(matrix, mask))
        draft.allocate("fields", (len(days), len(daily.channels), matrix.shape[0]))
        draft.allocate("moments", (len(days), len(daily.channels), 2), np.float64)
        tasks = [(block.start, days[block]) for block in daily.blocks(days)]
        draft.run("Regridding ERA5", functools.partial(_fill, daily, matrix, Cube(face_size)), tasks)
        return {
            "channels": [[channel.variable, channel.level] for channel in daily.channels],
            "clock": daily.clock,
            "derived": daily.derived(),
            "partial_days": daily.partial_days,
            **({} if as_given else {"variables": daily.variables()}),
        }

    settings = {"variables": variables, "levels": levels, "face_size": face_size, "regrid": regrid, "period": period}
    settings |= {key: getattr(options, key) for key in ("kinds", "accumulated", "periods", "columns")}
    weights = [] if regrid in METHODS else [regrid]
    return prepare("era5", {**settings, "as_given": as_given}, [*files, *weights], build, cache)


def in_memory(daily: DailyMeans, regridder: Regridder) -> dict[str, np.ndarray]:
    """The `days`, `fields` and `moments` of all the days."""
    if not len(daily.days):
        raise ExframeError(f"{daily.archive} has no whole day of temperature.")
    fields = np.concatenate([apply(regridder.forward, daily.read(daily.days[run])) for run in daily.blocks(daily.days)])
    return {"days": daily.days, "fields": fields, "moments": _moments(fields, regridder.cube)}


def _fill(daily: DailyMeans, matrix: sparse.csr_array, cube: Cube, draft: Draft, task: tuple[int, np.ndarray]) -> None:
    start, days = task
    with daily.archive.catalogue:
        fields = apply(matrix, daily.read(days))
    draft.write("fields", start, fields)
    draft.write("moments", start, _moments(fields, cube))


def _moments(fields: np.ndarray, cube: Cube) -> np.ndarray:
    """The area mean of each field and of its square. They are not finite if any of its values is missing."""
    share = cube.areas() / (4 * np.pi)
    return np.array([[day @ share, day.astype(np.float64) ** 2 @ share] for day in fields]).transpose(0, 2, 1)


def _within(daily: DailyMeans, first: int | None, last: int | None) -> np.ndarray:
    number = daily.days.astype(np.int64)
    days = daily.days[
        (number >= (-np.inf if first is None else first)) & (number <= (np.inf if last is None else last))
    ]
    if not len(days):
        covered = some(daily.days[[0, -1]]).replace(",", " to") if len(daily.days) else "no whole day"
        raise ExframeError(f"{daily.archive} covers {covered}, outside the dates of data.split. Change them.")
    return days
