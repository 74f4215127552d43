"""Finding out what each of a weather model's files holds, once for all settings."""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from exframe.data.arrays import open_arrays
from exframe.data.drafts import Draft
from exframe.data.store import prepare
from exframe.errors import ExframeError

from .contents import Contents
from .layout import Summary

# Raise it when a correction changes what is stored.
REVISION = 1
_INDEXES = "indexes"


class Unreadable(ExframeError):
    """A damaged file, which costs its runs but does not stop the rest."""


@dataclass(frozen=True)
class Survey:
    """The `summaries` of the readable files, the `errors` of the others, and a folder of GRIB `indexes`."""

    files: Sequence[str]
    summaries: list[Summary]
    errors: list[str]
    indexes: Path

    @classmethod
    def of(cls, files: Sequence[str], name: str, cache: str | None) -> Self:
        """Read the files' coordinates, or recall them from the cache."""

        def build(draft: Draft) -> dict[str, Any]:
            (draft.path / _INDEXES).mkdir(exist_ok=True)
            return {"files": draft.run(f"Reading {name} files", _summarise, files)}

        store = prepare(f"{name}-files", {"revision": REVISION}, files, build, cache)
        found = store.meta["files"]
        summaries = [item for item in found if "error" not in item]
        return cls(files, summaries, [item["error"] for item in found if "error" in item], store.path / _INDEXES)


@contextmanager
def opened(path: str, indexes: Path) -> Iterator[Contents]:
    """A file's contents. Indexing takes most of the time to read GRIB, so the index is kept in `indexes`."""
    logging.getLogger("cfgrib.messages").addFilter(_not_about_an_index)
    try:
        data = open_arrays(path, index=indexes / hashlib.sha256(path.encode()).hexdigest()[:20])
    except ExframeError as error:
        # A missing library or a network's failure is not the file's fault, and must not be stored as a gap.
        if isinstance(error.__cause__, ImportError) or "://" in path:
            raise
        raise Unreadable(str(error)) from error
    with data:
        yield Contents(data, path)


def _summarise(draft: Draft, path: str) -> Summary:
    try:
        with opened(path, draft.path / _INDEXES) as contents:
            return contents.summary()
    except Unreadable as error:
        return {"error": str(error)}


def _not_about_an_index(record: logging.LogRecord) -> bool:
    """cfgrib logs a traceback when it cannot make or use an index, and then reads the file without one."""
    return ".idx" not in record.getMessage()
