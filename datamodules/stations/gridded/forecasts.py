"""One weather model as a source of inputs for `Stations`."""

import dataclasses
import functools
import logging
import re
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from exframe.data.description import Input
from exframe.data.drafts import Draft
from exframe.data.fields import Catalogue, is_array_file
from exframe.data.pairing.sources import listed
from exframe.data.store import Store, prepare
from exframe.errors import ExframeError, some

from ..extras import Extra, Query
from ..timeline import HOUR
from . import messages
from .files import ModelFiles, on_a_grid
from .layout import Layout, spell_spacing
from .patches import Patches, fit_scaling
from .settings import Settings
from .store import fill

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
        found = map(str, listed(self.settings.files, f"{self.settings.place}.files"))
        return [item if "://" in item else str(Path(item).resolve()) for item in found]

    def claims(self, path: Path) -> bool:
        if not is_array_file(path):
            return False
        with Catalogue([path], self.settings.options) as catalogue:
            return any(on_a_grid(catalogue.holders[0]))

    def describe(self, query: Query) -> tuple[dict[str, Input], dict[str, Any]]:
        def survey(draft: Draft) -> dict[str, Any]:
            with self._files.catalogue:
                return dataclasses.asdict(Layout.of(self._files, query.leads))

        settings = self.settings
        key = {**self._read_with, "leads": list(query.leads)}
        layout = Layout(**prepare(f"{settings.name}-layout", key, self._paths, survey, self.cache, self).meta)
        store = self._configured(layout, query)
        # Only a warning for new files, where on a dry day the noise of packing falls as much as it rises.
        if store.meta["falling"]:
            raise ExframeError(
                f"{some(store.meta['falling'])} of {settings.name} is no total since the run's start. "
                f"If each value is the amount since the one before, set {settings.place}.accumulated to the true "
                "totals, which may be []."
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
    def _paths(self) -> list[str]:
        return self.files()

    @functools.cached_property
    def _files(self) -> ModelFiles:
        files = ModelFiles(self._paths, self.settings, self.settings.variables)
        if not files.catalogue.holders:
            raise ExframeError(f"None of {self.settings.place}.files can be read. {some(files.catalogue.damaged, 1)}")
        return files

    @property
    def _read_with(self) -> dict[str, Any]:
        return {**dataclasses.asdict(self.settings), "files": None}

    def _configured(self, layout: Layout, query: Query) -> Store:
        key = repr(self._key(layout, query))
        if key not in self._stores:
            self._stores[key] = self._prepare(lambda: self._files, self._paths, layout, query, self.cache)
            # The index of an archive is large, and is seldom needed again.
            vars(self).pop("_files", None)
        return self._stores[key]

    def _new(self, paths: list[Path], layout: Layout, query: Query) -> Store:
        """A store of this model's files among `paths`. It is temporary, so that daily forecasts fill no cache."""
        files = ModelFiles([str(path.resolve()) for path in paths], self.settings, layout.variables)
        seconds = query.time.astype("datetime64[s]").astype(np.int64)
        during = seconds[0] - self.settings.max_age * HOUR, seconds[-1]
        with ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="exframe-", ignore_cleanup_errors=True))
            with files.catalogue:
                self._keep_own(files, layout)
                store = self._prepare(lambda: files, files.paths, layout, query, folder, during)
            weakref.finalize(store, stack.pop_all().close)
        return store

    def _keep_own(self, files: ModelFiles, layout: Layout) -> None:
        """Leave out the files of other models."""
        name = self.settings.name
        if files.catalogue.damaged:
            raise ExframeError(files.catalogue.damaged[0])
        own = {key: files.holders(key, layout.levels[key], layout.spacing) for key in layout.variables}
        if absent := [key for key, holders in own.items() if not holders]:
            levels = f", at the levels {some(layout.levels[absent[0]], 15)}" if layout.levels[absent[0]] else ""
            raise ExframeError(
                f"The input has no {name} forecast of {some(absent, 12)} in cells of {spell_spacing(layout.spacing)}"
                f"{levels}. Add its NetCDF, Zarr or GRIB files to the input."
            )
        # Two models may share their grid and their variables. Then only the files' names tell them apart.
        named = {key: [item for item in holders if _named(Path(item.title), name)] for key, holders in own.items()}
        own = named if all(named.values()) else own
        self._taken = {(holder.title, key) for key, holders in own.items() for holder in holders}
        for other in self._others:
            if shared := self._taken & other._taken:
                raise ExframeError(
                    f"{min(shared)[0]} could be a forecast of {other.settings.name} or of {name}. "
                    "Give the files of both, each with its model's name in the file's name."
                )
        files.chosen = {key: list(dict.fromkeys(holders)) for key, holders in own.items()}

    def _key(self, layout: Layout, query: Query) -> dict[str, Any]:
        sites = [query.sites.latitude.tolist(), query.sites.longitude.tolist()]
        return {**self._read_with, "layout": dataclasses.asdict(layout), "sites": sites, "leads": list(query.leads)}

    def _prepare(
        self,
        files: Callable[[], ModelFiles],
        paths: Sequence[str],
        layout: Layout,
        query: Query,
        cache: str | None,
        during: tuple[float, float] | None = None,
    ) -> Store:
        def build(draft: Draft) -> dict[str, Any]:
            with files().catalogue:
                return fill(draft, files(), layout, sites, query.leads, during)

        settings, sites = self.settings, query.sites
        if not np.isfinite(sites.latitude + sites.longitude).any():
            raise ExframeError(f"{settings.place} needs the stations' positions. Give lat and lon in data.stations.")
        store = prepare(settings.name, self._key(layout, query), paths, build, cache, self)
        if not store["present"].any():
            raise ExframeError(
                f"{settings.name} has no complete forecast at any station. Check that its grid covers them, such as "
                f"{sites.names[0]} at lat {sites.latitude[0]:g}, lon {sites.longitude[0]:g}, and holds values."
            )
        for fault in messages.faults(store, settings, sites):
            log.warning("%s", fault)
        return store


def _named(path: Path, name: str) -> bool:
    return bool(re.search(rf"(?<![a-z]){name}(?![a-z])", f"{path.parent.name}/{path.name}", re.IGNORECASE))
