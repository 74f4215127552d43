"""Hourly observations from the 6-minute station files, which are too large to read whole."""

import functools
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from exframe.data.drafts import Draft
from exframe.data.store import prepare
from exframe.errors import ExframeError, some
from exframe.geodesy import distance

from ..stations.record import Record
from ..stations.timeline import HOUR, Timeline
from .observations import REPORTS, SUMS, ByteRange, sum_piece

UNITS = {
    "wind_speed": "m/s",
    "wind_direction": "degrees",
    "temperature": "K",
    "humidity": "%",
    "precipitation": "mm",
    "dew_point": "K",
    "pressure": "Pa",
}
PIECE_BYTES = 64_000_000

# Raise it when a correction changes what is stored.
_REVISION = 1
_FEWEST_FOR_A_MEAN = 6
_MOVED_KM = 1.0


def read_hourly(files: Sequence[Path], cache: str | None) -> Record:
    """Every variable of `UNITS`, for the hours that end at the record's times.

    Rain is the sum of all ten reports. The others are means of at least six, and the direction is the mean wind's.
    """
    store = prepare("meteonet-hourly", {"revision": _REVISION}, files, functools.partial(_build, files=files), cache)
    return Record.stored(store)


def _build(draft: Draft, files: Sequence[Path]) -> dict[str, Any]:
    spans = [(path, start) for path in files for start in range(0, path.stat().st_size, PIECE_BYTES)]
    pieces = [ByteRange(path, start, start + PIECE_BYTES, number) for number, (path, start) in enumerate(spans)]
    results = draft.run("Reading stations", sum_piece, pieces)
    found = sorted(
        ((piece, result) for piece, result in zip(pieces, results, strict=True) if result["period"]),
        key=lambda pair: pair[1]["period"],
    )
    if not found:
        raise ExframeError(f"{some(files)} holds no report. Give a station file as MeteoNet ships it.")
    stations = sorted({name for _, result in found for name in result["stations"]})
    # An hour that the files end in the middle of has not happened yet.
    last = max(result["period"][1] for _, result in found) // HOUR
    hours = np.unique(np.concatenate([np.unique(_load(draft, piece)["hour"]) for piece, _ in found]))
    sums = np.zeros((len(stations), len(hours), len(SUMS)), dtype=np.float32)
    seen = np.zeros(sums.shape, dtype=np.uint16)
    twice = np.zeros(sums.shape[:2], dtype=bool)
    for piece, result in found:
        part = _load(draft, piece)
        at = np.searchsorted(stations, result["stations"])[part["station"]], np.searchsorted(hours, part["hour"])
        twice[at] |= (seen[at] & part["seen"]).any(1)
        sums[at] += part["sums"]
        seen[at] |= part["seen"]
    seen[twice] = 0
    kept = (hours <= last) & (np.bitwise_count(seen).max((0, 2)) >= _FEWEST_FOR_A_MEAN)
    if not kept.any():
        why = (
            "Some of them repeat the others' reports: keep one copy" if twice.any() else "Give the last 7 hours or more"
        )
        raise ExframeError(f"No hour can be made from the 6-minute reports in {some(files)}. {why}.")
    values = np.empty((len(stations), kept.sum(), len(UNITS)), dtype=np.float32)
    for station in range(len(stations)):
        values[station] = _hourly(sums[station, kept], np.bitwise_count(seen[station, kept]))

    faults: Counter[str] = Counter({"station-hour(s) whose reports come twice": int(twice.sum())})
    for result in results:
        faults.update(result["faults"])
    positions, moved = _positions([result for _, result in found], stations)
    warnings = [f"Left out of the station files: {count:,} {what}." for what, count in faults.items() if count]
    warnings += [f"{len(moved)} station(s) move, and keep their first position: {some(moved)}."] * bool(moved)
    note = f"{sum(result['rows'] for result in results):,} 6-minute reports in {len(files)} file(s) were made hourly."
    record = Record(
        values,
        hours[kept] * HOUR,
        Timeline(HOUR, 0),
        tuple(stations),
        tuple(UNITS),
        positions,
        UNITS,
        (note,),
        (*warnings,),
    )
    arrays, facts = record.pack()
    for name, array in arrays.items():
        draft.put(name, array)
    return facts


def _load(draft: Draft, piece: ByteRange) -> dict[str, np.ndarray]:
    with np.load(piece.sums(draft)) as arrays:
        return dict(arrays)


def _hourly(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """One station's variables, from its sums and the number of reports in each, both (hour, SUMS)."""
    sums = sums.astype(np.float64)
    means = dict(zip(SUMS, np.where(counts >= _FEWEST_FOR_A_MEAN, sums / counts.clip(1), np.nan).T, strict=True))
    rain = SUMS.index("precip")
    amount = np.where(counts[:, rain] == REPORTS, sums[:, rain], np.nan)
    direction = np.rad2deg(np.arctan2(-means["east"], -means["north"])) % 360
    direction[(means["east"] == 0) & (means["north"] == 0)] = np.nan
    # Rounded, so that equal amounts compare equal however their reports were added up.
    return np.column_stack([means["ff"], direction, means["t"], means["hu"], amount, means["td"], means["psl"]]).round(
        2
    )


def _positions(results: Sequence[dict[str, Any]], stations: list[str]) -> tuple[np.ndarray, list[str]]:
    """Each station's first position, and the stations that leave it."""
    positions = np.full((len(stations), 3), np.nan)
    moved = np.zeros(len(stations), dtype=bool)
    for result in results:
        at = np.searchsorted(stations, result["stations"])
        positions[at] = np.where(np.isnan(positions[at]), result["first"], positions[at])
        moved[at] |= distance(*positions[at, :2].T, *np.transpose(result["last"])[:2]) > _MOVED_KM
    return positions, [stations[station] for station in np.flatnonzero(moved)]
