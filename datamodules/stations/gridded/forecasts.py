"""One weather model as a source of inputs for `Stations`."""

import dataclasses
import functools
import logging
import re
import tempfile
import weakref
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from exframe.data.arrays import is_array_file, open_arrays
from exframe.data.description import Input
from exframe.data.store import Store, prepare
from exframe.errors import ExframeError, some
from exframe.files import find

from ..extras import Extra, Query
from ..timeline import HOUR
from . import messages
from .cells import Mesh
from .cutting import fill
from .layout import Layout, Summary, spell_spacing
from .patches import Patches, fit_scaling
from .settings import Settings
from .survey import REVISION, Survey

log = logging.getLogger(__name__)


class GriddedForecasts(Extra):
    """Gives the input `name`, of shape (lead, channel, [level,] y, x)."""

    def __init__(self, name: str, setting: Mapping[str, Any], cache: str | None = None) -> None:
        self.settings, self.cache = Settings.parse(name, setting), cache
        self._stores: dict[str, Store] = {}
        # The earlier models that have other files, and the fields that this one last took from new files.
        self._others: list[GriddedForecasts] = []
        self._taken: set[tuple[str, str]] = set()

    @classmethod
    def all_of(cls, forecasts: Mapping[str, Mapping[str, Any]], cache: str | None = None) -> dict[str, Extra]:
        """The models of a `forecasts` setting, which will not mistake one another's files."""
        models = [cls(name, setting, cache) for name, setting in forecasts.items()]
        for index, model in enumerate(models):
            model._others = [other for other in models[:index] if other.settings.files != model.settings.files]
        return {model.settings.name: model for model in models}

    def files(self) -> list[str]:
        """The configured files and addresses."""
        local = [item for item in self.settings.files if "://" not in item]
        found = find(local, f"{self.settings.place}.files") if local else []
        # cfgrib leaves .idx files beside those it has read.
        paths = [str(path.resolve()) for path in found if path.suffix != ".idx"]
        return paths + [item for item in self.settings.files if "://" in item]

    def claims(self, path: Path) -> bool:
        if not is_array_file(path):
            return False
        with open_arrays(path) as data:
            return Mesh.found_in(data)

    def describe(self, query: Query) -> tuple[dict[str, Input], dict[str, Any]]:
        settings = self.settings
        layout = Layout.of(self._survey.summaries, settings, query.leads)
        store = self._configured(layout, query)
        # Only a warning for new files, where on a dry day the noise of packing falls as much as it rises.
        if store.meta["falling"]:
            raise ExframeError(
                f"{some(store.meta['falling'])} of {settings.name} is no total since the run's start. "
                f"Make it one or a rate; for a rate, leave it out of {settings.place}.accumulated, which may be []."
            )
        scaling = fit_scaling(store, query.partition)
        if scaling is None or not Patches(store, query, settings, scaling).usable().any():
            raise ExframeError(
                f"No run of {settings.name} serves a training time, from {query.time[0]} to {query.time[-1]}. "
                f"Check split, leads and {settings.place}. {messages.summary(store, settings, query.sites)[0]}"
            )
        sizes = {"lead": len(query.leads), "channel": len(layout.variables), "level": layout.depth}
        sizes |= {"y": settings.patch, "x": settings.patch}
        if layout.depth == 1:
            del sizes["level"]
        state = {
            "layout": dataclasses.asdict(layout),
            "scaling": scaling,
            "patch": settings.patch,
            "edge": messages.edge_names(store, query.sites),
        }
        return {settings.name: Input(tuple(sizes), tuple(sizes.values()), tuple(layout.variables))}, state

    def open(self, query: Query, state: dict[str, Any], files: list[Path] | None = None) -> Patches:
        layout, settings = Layout(**state["layout"]), self.settings
        if state["patch"] != settings.patch:
            raise ExframeError(f"{settings.place}.patch was {state['patch']} in training. Set it back, or fit again.")
        store = self._configured(layout, query) if files is None else self._new(files, layout, query)
        patches = Patches(store, query, settings, state["scaling"])
        patches.notes = [
            *messages.summary(store, settings, query.sites),
            *messages.faults(store, settings, query.sites),
        ]
        if files is not None:
            messages.check_new(patches, query, settings, state)
        return patches

    @functools.cached_property
    def _survey(self) -> Survey:
        survey = Survey.of(self.files(), self.settings.name, self.cache)
        if not survey.summaries:
            raise ExframeError(f"None of {self.settings.place}.files can be read. {some(survey.errors, 1)}")
        return survey

    def _configured(self, layout: Layout, query: Query) -> Store:
        key = repr(self._key(layout, query))
        if key not in self._stores:
            self._stores[key] = self._prepare(self._survey, layout, query, self.cache)
        return self._stores[key]

    def _new(self, files: list[Path], layout: Layout, query: Query) -> Store:
        """A store of this model's files among `files`. It is temporary, so that daily forecasts fill no cache."""
        with ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="exframe-", ignore_cleanup_errors=True))
            survey = Survey.of([str(path.resolve()) for path in files], self.settings.name, folder)
            store = self._prepare(self._own(survey, layout, query), layout, query, folder)
            weakref.finalize(store, stack.pop_all().close)
        return store

    def _own(self, survey: Survey, layout: Layout, query: Query) -> Survey:
        """The files of this model, and in them the runs that may serve the query."""
        name = self.settings.name
        if survey.errors:
            raise ExframeError(survey.errors[0])
        holders = [item for item in survey.summaries if any(_holds(item, key, layout) for key in layout.variables)]
        own = [item for item in holders if layout.has_spacing(item)]
        # Two models may share their grid and their variables. Then only the files' names tell them apart.
        named = [item for item in own if _named(Path(item["path"]), name)]
        own = named if all(any(key in item["variables"] for item in named) for key in layout.variables) else own
        if absent := [key for key in layout.variables if not any(key in item["variables"] for item in own)]:
            levels = f", at the levels {some(layout.levels[absent[0]], 15)}" if layout.levels[absent[0]] else ""
            raise ExframeError(
                f"The input has no {name} forecast of {some(absent, 12)} in cells of {spell_spacing(layout.spacing)}"
                f"{levels}. Add its NetCDF, Zarr or GRIB files to the input."
            )
        self._taken = {(item["path"], key) for item in own for key in layout.variables if _holds(item, key, layout)}
        for other in self._others:
            if shared := self._taken & other._taken:
                raise ExframeError(
                    f"{min(shared)[0]} could be a forecast of {other.settings.name} or of {name}. "
                    "Give the files of both, each with its model's name in the file's name."
                )
        seconds = query.time.astype("datetime64[s]").astype(np.int64)
        first, last = seconds[0] - self.settings.max_age * HOUR, seconds[-1]
        timely = [{**item, "runs": [run for run in item["runs"] if first <= run[0] <= last]} for item in own]
        own = timely if any(item["runs"] for item in timely) else own
        return dataclasses.replace(survey, summaries=own)

    def _key(self, layout: Layout, query: Query) -> dict[str, Any]:
        used = {key: getattr(self.settings, key) for key in ("patch", "delay", "max_age", "whole_runs")}
        sites = [query.sites.latitude.tolist(), query.sites.longitude.tolist()]
        return {**used, **dataclasses.asdict(layout), "sites": sites, "leads": list(query.leads), "revision": REVISION}

    def _prepare(self, survey: Survey, layout: Layout, query: Query, cache: str | None) -> Store:
        settings, sites = self.settings, query.sites
        if not np.isfinite(sites.latitude + sites.longitude).any():
            raise ExframeError(f"{settings.place} needs the stations' positions. Give lat and lon in data.stations.")
        build = functools.partial(fill, survey=survey, layout=layout, settings=settings, sites=sites, leads=query.leads)
        store = prepare(settings.name, self._key(layout, query), survey.files, build, cache)
        if not store["present"].any():
            raise ExframeError(
                f"{settings.name} has no complete forecast at any station. Check that its grid covers them, such as "
                f"{sites.names[0]} at lat {sites.latitude[0]:g}, lon {sites.longitude[0]:g}, and holds values."
            )
        for fault in messages.faults(store, settings, sites):
            log.warning("%s", fault)
        return store


def _holds(summary: Summary, name: str, layout: Layout) -> bool:
    """Whether a file has this variable, and not a namesake on other levels."""
    if name not in summary["variables"]:
        return False
    own, wanted = summary["variables"][name].get("levels", []), layout.levels[name]
    return bool(set(own) & set(wanted)) or (not own and len(wanted) <= 1) or (not wanted and len(own) == 1)


def _named(path: Path, name: str) -> bool:
    return bool(re.search(rf"(?<![a-z]){name}(?![a-z])", f"{path.parent.name}/{path.name}", re.IGNORECASE))
