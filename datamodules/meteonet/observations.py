"""Reading one piece of a 6-minute station file, and summing it by station and hour."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from exframe.data.drafts import Draft
from exframe.errors import ExframeError, some
from exframe.files import replacing

# What a 6-minute report can physically be, in the files' units.
RANGES = {
    "ff": (0, 100),
    "dd": (0, 360),
    "t": (180, 340),
    "hu": (0, 110),
    "precip": (0, 60),
    "td": (170, 320),
    "psl": (85_000, 110_000),
}
# `east` and `north` are the wind's components.
SUMS = ("ff", "east", "north", "t", "hu", "precip", "td", "psl")
REPORTS = 10

_PERIOD = 360
_POSITION = ("lat", "lon", "height_sta")
_SPELLINGS = ("%Y%m%d %H:%M", "%Y-%m-%d %H:%M:%S", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S")


@dataclass(frozen=True)
class Piece:
    """The lines of a file that start from byte `start` up to byte `end`."""

    path: Path
    start: int
    end: int
    number: int

    def sums(self, draft: Draft) -> Path:
        """Where its sums wait until all pieces are joined."""
        return draft.scratch / f"sums-{self.number}.npz"


def sum_piece(draft: Draft, piece: Piece) -> dict[str, Any]:
    """Save the piece's sums, and return its stations, their positions, its period and the rows it left out.

    The hour that ends at H holds the ten reports stamped from 54 minutes before H to H. The arrays have a row for
    each `station` and `hour`: `sums` (row, SUMS), and `seen`, whose ten bits say which reports are in each sum.
    """
    table, broken = _read(piece)
    labels = table["number_sta"].combine_chunks()
    # The ids are numbers, so 01027003 and 1027003.0 are one station.
    spelled = [name.strip().removesuffix(".0").lstrip("0") for name in labels.dictionary.to_pylist()]
    stations, number = np.unique(np.array(spelled, dtype=str), return_inverse=True)
    station = number[labels.indices.to_numpy()].astype(np.int64)
    seconds = _seconds(table["date"].combine_chunks(), piece.path)
    values = np.column_stack([table[name].to_numpy() for name in RANGES])
    low, high = np.transpose(list(RANGES.values()))
    impossible = (values < low) | (values > high)
    values[impossible] = np.nan

    # Reports are counted so that the first of an hour is a multiple of ten.
    key = (station << 32) + seconds // _PERIOD + REPORTS - 1
    rows = np.flatnonzero(seconds % _PERIOD == 0)
    rows = rows[np.argsort(key[rows], kind="stable")]
    key, values = key[rows], values[rows]
    again = np.flatnonzero(np.diff(key) == 0) + 1
    differ = ((values[again] != values[again - 1]) & ~(np.isnan(values[again]) & np.isnan(values[again - 1]))).any(1)
    conflicting = np.isin(key, key[again[differ]])
    values[conflicting] = values[again] = np.nan

    hour, report = np.divmod(key & (2**32 - 1), REPORTS)
    starts = np.flatnonzero(np.diff(key - report, prepend=-1))
    speed, angle = values[:, 0], np.deg2rad(values[:, 1])
    components = [np.where(speed == 0, 0, -speed * wave(angle)) for wave in (np.sin, np.cos)]
    terms = np.column_stack([speed, *components, values[:, 2:]])
    bits = np.isfinite(terms) * (1 << report).astype(np.uint16)[:, None]
    with replacing(piece.sums(draft)) as temporary:
        np.savez(
            temporary,
            station=key[starts] >> 32,
            hour=hour[starts],
            sums=np.add.reduceat(np.nan_to_num(terms), starts).astype(np.float32),
            seen=np.bitwise_or.reduceat(bits, starts),
        )
    places = table.select(list(_POSITION)).to_pandas().replace([np.inf, -np.inf], np.nan).groupby(station)
    return {
        "stations": stations,
        "first": places.first().to_numpy(),
        "last": places.last().to_numpy(),
        "period": [seconds.min(), seconds.max()] if len(seconds) else None,
        "rows": len(seconds),
        "faults": {
            "broken line(s)": broken,
            "report(s) between the 6-minute steps": len(seconds) - len(rows),
            "report(s) given twice with different values": int(conflicting.sum()),
            "impossible value(s)": int(impossible.sum()),
        },
    }


def _read(piece: Piece) -> tuple[pa.Table, int]:
    """The piece's rows, and the number of lines with too few or too many fields."""
    with piece.path.open("rb") as file:
        header = file.readline(4096)
        if piece.start:
            file.seek(piece.start - 1)
            file.readline()
        length = piece.end - file.tell()
        text = file.read(max(length, 0))
        if text and not text.endswith(b"\n"):
            text += file.readline()
    names = [name.strip().strip('"').lower() for name in header.decode("utf-8-sig", "replace").split(",")]
    label = pa.dictionary(pa.int32(), pa.string())
    types = {"number_sta": label, "date": label, **dict.fromkeys([*_POSITION, *RANGES], pa.float64())}
    if absent := [name for name in types if name not in names]:
        raise ExframeError(
            f"{piece.path} has no column {some(absent, 12)}. Give a comma-separated station file as MeteoNet ships it."
        )
    broken = []

    def skip(row: Any) -> str:
        broken.append(row.number)
        return "skip"

    try:
        table = csv.read_csv(
            io.BytesIO(text or b"\n"),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1024),
            csv.ParseOptions(invalid_row_handler=skip),
            csv.ConvertOptions(column_types=types, include_columns=list(types)),
        )
    except pa.ArrowInvalid as error:
        raise ExframeError(
            f"Cannot read {piece.path}: {str(error)[:200]}. Mend that value, or fetch it again."
        ) from error
    return table.unify_dictionaries(), len(broken)


def _seconds(dates: pa.DictionaryArray, path: Path) -> np.ndarray:
    texts = pd.Series(dates.dictionary.to_pylist(), dtype=str).str.strip()
    times = np.full(len(texts), "NaT", dtype="datetime64[s]")
    for spelling in _SPELLINGS:
        unread = np.isnat(times)
        times[unread] = pd.to_datetime(texts[unread], format=spelling, errors="coerce").to_numpy()
    if np.isnat(times).any():
        raise ExframeError(
            f"{path} has the date '{texts[np.isnat(times)].iloc[0]}'. "
            "Write dates as 20160101 00:06 or 2016-01-01 00:06:00."
        )
    return times.astype(np.int64)[dates.indices.to_numpy()]
