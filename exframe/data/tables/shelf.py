"""Keeping the parts of a large table on disk, sorted by station, so that it can be finished a group at a time."""

import dataclasses
import pickle
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

import numpy as np
import pandas as pd

from exframe.data.tables.part import TablePart
from exframe.data.tables.stations import loosely
from exframe.errors import ExframeError

GROUP_ROWS = 2_000_000
_BUCKETS = 128


class Shelf(ExitStack):
    """Holds `parts`. Once they have more than `GROUP_ROWS` rows, if `spill`, those with stations wait in a file."""

    def __init__(self, spill: bool) -> None:
        super().__init__()
        self.spill = spill
        self.parts: list[TablePart] = []
        self.rows = 0
        self._file: IO[bytes] | None = None
        self._places: dict[int, list[int]] = {}
        self._sizes = np.zeros(_BUCKETS, dtype=np.int64)

    def add(self, part: TablePart) -> None:
        """Take one more part."""
        self.parts.append(part)
        self.rows += len(part.frame)
        if self.spill and self.rows > GROUP_ROWS:
            for held in self.parts:
                if "station" in held.frame and len(held.frame):
                    self._put(held)

    def groups(self, parts: list[TablePart]) -> Iterator[list[TablePart]]:
        """All these parts, with the rows of some of the stations each time."""
        if self._file is None:
            yield parts
            return
        own = {id(part): _buckets(part.frame) for part in parts if len(part.frame)}
        sizes = self._sizes + sum(np.bincount(buckets, minlength=_BUCKETS) for buckets in own.values())
        group = np.cumsum(sizes) // GROUP_ROWS
        for number in np.unique(group[sizes > 0]):
            chosen = np.flatnonzero(group == number)
            yield [
                _rows(part, np.isin(own[id(part)], chosen)) if id(part) in own else self._get(part, chosen)
                for part in parts
            ]

    def _put(self, part: TablePart) -> None:
        buckets = _buckets(part.frame)
        counts = np.bincount(buckets, minlength=_BUCKETS)
        self._sizes += counts
        places = self._places[id(part)] = []
        try:
            self._file = self._file or self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            for rows in np.split(np.argsort(buckets, kind="stable"), np.cumsum(counts)[:-1]):
                places.append(self._file.tell() if len(rows) else -1)
                if len(rows):
                    pickle.dump((part.frame.take(rows), part.sheet.lines[rows]), self._file)
        except OSError as error:
            raise ExframeError(
                f"Cannot keep a large table in {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to another folder."
            ) from error
        part.frame, part.sheet.lines = part.frame[:0].copy(), part.sheet.lines[:0].copy()

    def _get(self, part: TablePart, buckets: np.ndarray) -> TablePart:
        assert self._file
        frames, lines = [part.frame], [part.sheet.lines]
        for place in (self._places[id(part)][bucket] for bucket in buckets):
            if place >= 0:
                self._file.seek(place)
                frame, numbers = pickle.load(self._file)
                frames.append(frame)
                lines.append(numbers)
        sheet = dataclasses.replace(part.sheet, lines=np.concatenate(lines))
        return dataclasses.replace(part, frame=pd.concat(frames), sheet=sheet)


def _rows(part: TablePart, rows: np.ndarray) -> TablePart:
    return dataclasses.replace(
        part, frame=part.frame[rows], sheet=dataclasses.replace(part.sheet, lines=part.sheet.lines[rows])
    )


def _buckets(frame: pd.DataFrame) -> np.ndarray:
    stations = frame["station"].cat
    numbers = [zlib.crc32(loosely(name).encode()) % _BUCKETS for name in stations.categories]
    return np.array(numbers, dtype=np.uint8)[stations.codes]
