"""Where the stations are, and whether they stayed there."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from exframe.data.tables.names import POSITION, match, normal_name
from exframe.data.tables.stations import recognise, within
from exframe.data.tables.table import read_table
from exframe.errors import ExframeError, some
from exframe.files import Source
from exframe.geodesy import distance

log = logging.getLogger(__name__)

# Beyond what rounding a position explains.
MOVED_KM = 1.0
MOVED_METRES_UP = 20.0
_LIMITS = {"lat": (-90, 90), "lon": (-180, 360)}
_NO_ALTITUDE = (-999, -999.9, -9999, 9999, -99999, 99999)


def read_sites(
    source: Source | None,
    observations: pd.DataFrame,
    *,
    columns: Mapping[str, str] | None = None,
    reading: Mapping[str, Any] | None = None,
    keep: Sequence[str] = (),
) -> pd.DataFrame:
    """`station, lat, lon, altitude` for each station of the observations, sorted, with NaN for what is unknown.

    Positions come from the table `source` or, without one, from the observations. A station that moves keeps its
    first position, and `attrs["notes"]` says so. Observations without stations are one site, named "site".
    `keep` names further columns of numbers that `source` must have, and the result then has under those names.
    """
    if "station" not in observations:
        observations = observations.assign(station="site")
    stations = sorted(observations["station"].unique())
    named = stations not in (["site"], ["station"])
    own = _positions(observations)
    notes = _moves(own) if named else []
    if source is not None:
        rows = _listed(source, stations, named, columns, reading, keep)
        listed = _positions(rows)
        notes += _moves(listed)
        own = pd.concat([listed.assign(**{name: _numbers(rows, name) for name in keep}), own])
    elif keep:
        raise ExframeError(f"The column {keep[0]} must come from a table of stations. Give one as data.stations.")
    sites = own.groupby("station")[[*POSITION, *keep]].first().reindex(stations).rename_axis("station").reset_index()
    sites.attrs = {"notes": notes}
    for note in notes:
        log.warning(note)
    return sites


def _listed(
    source: Source,
    stations: list[str],
    named: bool,
    columns: Mapping[str, str] | None,
    reading: Mapping[str, Any] | None,
    keep: Sequence[str],
) -> pd.DataFrame:
    """The rows of the table of stations that the observations need, under the observations' ids."""
    renames = {ours: theirs for ours, theirs in (columns or {}).items() if normal_name(ours) in ("station", *POSITION)}
    # The settings that describe the observations' own layout need not fit this table.
    shared = {
        key: value for key, value in (reading or {}).items() if key in ("encoding", "missing_text", "max_unpacked_gb")
    }
    # A table of further columns need not repeat the positions.
    require = (*(["station"] if named else []), *(keep or ("lat", "lon")))
    options: dict[str, Any] = {"columns": renames, "require": require, "keep": (), "unique": False}
    try:
        table = read_table(source, "stations", reading=shared, **options)
    except ExframeError:
        if not (decimal := (reading or {}).get("decimal")):
            raise
        table = read_table(source, "stations", reading={**shared, "decimal": decimal}, **options)
    file = table.attrs["files"][0]
    if not named:
        if len(table) > 1:
            raise ExframeError(
                f"{file} lists {len(table)} stations, but the observations name none. Set columns: {{station: NAME}}."
            )
        return table.assign(station=stations[0])
    ids = list(table["station"].unique())
    spellings = recognise(stations, ids)
    theirs = {name: name if name in ids else spellings.get(name) or within(name, ids) for name in stations}
    if absent := [name for name, found in theirs.items() if found is None]:
        raise ExframeError(f"{file} lacks the station(s) {some(absent)}; it has {some(ids)}. Add a row for each.")
    ours = pd.DataFrame({"station": list(theirs.values()), "ours": list(theirs)})
    rows = table.merge(ours, on="station")
    rows.attrs = table.attrs
    return rows.assign(station=rows["ours"])


def _numbers(table: pd.DataFrame, name: str) -> pd.Series:
    column = table[match(name, table, "stations")[0]]
    if column.dtype.kind != "f":
        raise ExframeError(f"{table.attrs['files'][0]} has text such as '{column.iloc[0]}' in {name}. Give numbers.")
    return column


def _positions(table: pd.DataFrame) -> pd.DataFrame:
    """Each station's distinct positions, in the table's order."""
    present = match(
        [name for name in POSITION if name in table or name in table.attrs.get("unreadable", ())], table, "stations"
    )
    file = some(table.attrs.get("files", ["the table"]), 2)
    rows = table[["station", *present]].drop_duplicates() if present else table[["station"]].iloc[:0]
    rows = rows.reindex(columns=["station", *POSITION])
    rows.attrs = {}
    for name in POSITION:
        values = pd.to_numeric(rows[name], errors="coerce").astype(np.float64)
        low, high = _LIMITS.get(name, (-np.inf, np.inf))
        if (bad := rows[name].notna() & ~values.between(low, high)).any():
            station, value = rows.loc[bad, ["station", name]].iloc[0]
            unit = "decimal degrees; columns: {lat: NAME, lon: NAME} picks the columns" if name in _LIMITS else "metres"
            raise ExframeError(f"{file}: station {station} has the {name} {value}. Give {unit}.")
        rows[name] = values
    rows["altitude"] = rows["altitude"].mask(rows["altitude"].isin(_NO_ALTITUDE))
    return rows


def _moves(rows: pd.DataFrame) -> list[str]:
    first = rows.groupby("station")[list(POSITION)].transform("first")
    across = distance(*(table[name].to_numpy() for table in (first, rows) for name in ("lat", "lon")))
    shifts = rows.assign(across=across, up=(rows["altitude"] - first["altitude"]).abs())
    most = shifts.groupby("station")[["across", "up"]].max().fillna(0)
    moved = most[(most["across"] > MOVED_KM) | (most["up"] > MOVED_METRES_UP)]
    if moved.empty:
        return []
    which = some(f"{name} ({row['across']:.1f} km, {row['up']:.0f} m in height)" for name, row in moved.iterrows())
    return [f"Stations that move: {which}. Each keeps its first position; give a new id to a site that differs."]
