"""Reading one piece of a 6-minute station file, and summing it by station and hour."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from exframe.data.drafts import Draft
from exframe.data.tables.large import read_range
from exframe.data.tables.names import POSITION
from exframe.errors import ExframeError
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


@dataclass(frozen=True)
class ByteRange:
    """The lines of a file that start from byte `start` up to byte `end`."""

    path: Path
    start: int
    end: int
    number: int

    def sums(self, draft: Draft) -> Path:
        """Where its sums wait until all pieces are joined."""
        return draft.scratch / f"sums-{self.number}.npz"


def sum_piece(draft: Draft, piece: ByteRange) -> dict[str, Any]:
    """Save the piece's sums, and return its stations, their positions, its period and the rows it left out.

    The hour that ends at H holds the ten reports stamped from 54 minutes before H to H. The arrays have a row for
    each `station` and `hour`: `sums` (row, SUMS), and `seen`, whose ten bits say which reports are in each sum.
    """
    table = _read(piece)
    broken = {"broken line(s)": table.attrs.get("skipped", 0)}
    if not len(table):
        return {"period": None, "rows": 0, "faults": broken}
    labels = table["station"].cat
    # The ids are numbers, so 01027003 and 1027003.0 are one station.
    spelled = [name.lstrip("0") for name in labels.categories]
    stations, number = np.unique(np.array(spelled, dtype=str), return_inverse=True)
    station = number[labels.codes].astype(np.int64)
    seconds = table["time"].to_numpy().astype("datetime64[s]").astype(np.int64)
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
    places = table[list(POSITION)].groupby(station)
    return {
        "stations": stations,
        "first": places.first().to_numpy(),
        "last": places.last().to_numpy(),
        "period": [seconds.min(), seconds.max()],
        "rows": len(seconds),
        "faults": {
            **broken,
            "report(s) between the 6-minute steps": len(seconds) - len(rows),
            "report(s) given twice with different values": int(conflicting.sum()),
            "impossible value(s)": int(impossible.sum()),
        },
    }


def _read(piece: ByteRange) -> pd.DataFrame:
    """The piece's rows. `attrs["skipped"]` counts the lines with too few or too many fields."""
    names, remedy = ["station", "time", *POSITION, *RANGES], "Give a station file as MeteoNet ships it."
    try:
        table = read_range(piece.path, piece.start, piece.end, require=names, keep=(), reading={"ragged_rows": "skip"})
    except ExframeError as error:
        # The reader's advice names settings that this datamodule does not have.
        raise ExframeError(f"{str(error).partition('. ')[0]}. {remedy}") from error
    for name in names[2:] if len(table) else ():
        if table[name].dtype.kind != "f":
            raise ExframeError(f"{piece.path} has text such as '{table[name].dropna().iloc[0]}' in {name}. {remedy}")
    return table
