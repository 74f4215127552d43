"""Prepared arrays on disk, made once and memory-mapped by every process that needs them.

A store is a folder of `.npy` files and a `manifest.json`, which holds the format version, the settings, the
builder's own facts and each file's size. The folder's name comes from a fingerprint of the settings, the sources
and the code that reads them, so a change to any leads to another store. It is built under the suffix `.partial` and
renamed when whole.
"""

import json
import logging
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from exframe import fingerprint
from exframe.data.drafts import Draft
from exframe.data.mapped import open_mapped
from exframe.errors import ExframeError
from exframe.files import cache_folder, write_text
from exframe.settings import plain

FORMAT = 1
Location = str | os.PathLike[str]

_MANIFEST = "manifest.json"
_READERS = ("exframe.data", "exframe.datamodules", "exframe.sphere")
log = logging.getLogger(__name__)


class Store(Mapping[str, np.ndarray]):
    """A finished store: read-only arrays by name, and the builder's plain facts in `meta`.

    The store, its arrays and slices of them are pickled as their place on disk, never as their values.
    """

    def __init__(self, path: Location) -> None:
        self.path = Path(path)
        remedy = "Delete that folder, and it is prepared again."
        try:
            manifest = json.loads((self.path / _MANIFEST).read_text(encoding="utf-8"))
            newer = manifest["format"] > FORMAT
            sizes = {} if newer else manifest["arrays"]
            cut = [name for name, size in sizes.items() if (self.path / f"{name}.npy").stat().st_size != size]
        except (OSError, ValueError, KeyError) as error:
            raise ExframeError(f"The store {self.path} is damaged ({error}). {remedy}") from error
        if newer:
            raise ExframeError(f"The store {self.path} is from a newer exframe. Upgrade, or choose another cache.")
        if cut:
            raise ExframeError(f"The store {self.path} is damaged ({cut[0]}.npy has changed size). {remedy}")
        self.meta: dict[str, Any] = manifest["meta"]
        self._arrays = {name: open_mapped(self.path / f"{name}.npy") for name in sizes}

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.path,)


def cached(
    name: str,
    settings: Mapping[str, Any],
    sources: Iterable[Location],
    build: Callable[[], tuple[Mapping[str, np.ndarray], Mapping[str, Any]]],
    cache: Location | None = None,
    owner: object = None,
) -> Store:
    """`prepare` for data that fits in memory: `build()` returns the arrays and the plain facts."""

    def fill(draft: Draft) -> Mapping[str, Any]:
        arrays, meta = build()
        for key, values in arrays.items():
            draft.put(key, values)
        return meta

    return prepare(name, settings, sources, fill, cache, owner or getattr(build, "__self__", build))


def prepare(
    name: str,
    settings: Mapping[str, Any],
    sources: Iterable[Location],
    build: Callable[[Draft], Mapping[str, Any]],
    cache: Location | None = None,
    owner: object = None,
) -> Store:
    """Open the store for these settings and sources, and build it first if there is none.

    One process builds while the others wait. After an interruption `build` is called again on the same draft, whose
    finished tasks are not repeated.

    Args:
        name: The start of the folder's name.
        settings: Every plain value that the content depends on.
        sources: The files, folders and URLs that are read. A URL is taken never to change.
        build: Fills the draft and returns facts that JSON can hold, which become `Store.meta`.
        cache: The folder for stores. By default `$EXFRAME_CACHE`, or else `~/.cache/exframe`.
        owner: The datamodule, if `build` is not its method. A user's code in it is part of the fingerprint.
    """
    sources, settings = list(sources), plain(settings)
    state = fingerprint.of_sources(sources)
    code = [fingerprint.of_plugin(owner or getattr(build, "__self__", build)), *map(fingerprint.of_package, _READERS)]
    family = f"{name}-{fingerprint.digest([settings, list(map(fingerprint.place, sources))])[:12]}"
    path = cache_folder(cache) / f"{family}-{fingerprint.digest([state, code])[:12]}"
    if path.exists():
        return Store(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(f"{path}.lock")
        try:
            lock.acquire(timeout=2)
        except Timeout:
            log.info("Waiting for another process to prepare %s.", path)
            lock.acquire()
        try:
            if not path.exists():
                draft = Draft(Path(f"{path}.partial"))
                meta = build(draft)
                if fingerprint.of_sources(sources) != state:
                    shutil.rmtree(draft.path)
                    raise ExframeError(f"The files of {name} changed while they were read. Run again once they rest.")
                manifest = {"format": FORMAT, "settings": settings, "meta": plain(meta), "arrays": draft.finish()}
                write_text(draft.path / _MANIFEST, json.dumps(manifest))
                draft.path.rename(path)
                shutil.rmtree(path / Draft.SCRATCH, ignore_errors=True)
                _mention_outdated(path, family)
        finally:
            lock.release()
    except OSError as error:
        raise ExframeError(
            f"Cannot prepare {path}: {error}. If the disk is full or read-only, set EXFRAME_CACHE to another folder."
        ) from error
    return Store(path)


def _mention_outdated(path: Path, family: str) -> None:
    # They are not deleted, because a running job may still read one.
    for other in path.parent.glob(f"{family}-*"):
        if other != path and other.is_dir():
            log.info("The source files or their reader have changed, so %s is out of date and can be deleted.", other)
