"""Finding and reading fields in WeatherBench stores and CDS files, whatever their layout."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from exframe.data.arrays import find_coordinate, is_array_file, open_arrays
from exframe.errors import ExframeError, some
from exframe.files import find
from exframe.sphere.latlon import LatLon

from .variables import TABLE, conversion, standard_name


def sources(root: str | Sequence[str | os.PathLike[str]]) -> list[str]:
    """The addresses, Zarr stores and files that `root` names. A plain folder stands for those inside it."""
    found: list[str] = []
    for item in [root] if isinstance(root, str | os.PathLike) else root:
        found += [str(item)] if "://" in str(item) else [str(x) for path in find(item, "root") for x in _inside(path)]
    if not found:
        raise ExframeError(f"There is no Zarr store or NetCDF file in {root}. Unpack any zip file first.")
    return list(dict.fromkeys(found))


def _inside(path: Path) -> Iterator[Path]:
    if not path.is_dir() or is_array_file(path):
        yield path
        return
    for child in sorted(path.iterdir()):
        if not child.name.startswith(".") and (child.is_dir() or is_array_file(child)):
            yield from _inside(child)


@dataclass(frozen=True, eq=False)
class Piece:
    """One variable in one file. `dims` names its time, level, latitude and longitude, with "" for none.

    `times` is None for a constant. `levels` are in hPa, and (None,) at the surface.
    """

    source: str
    name: str
    units: str
    dims: tuple[str, str, str, str]
    times: np.ndarray | None
    levels: tuple[float | None, ...]
    accumulated: bool
    grid: LatLon

    def read(self, rows: np.ndarray, levels: Sequence[float | None]) -> np.ndarray:
        """The values (row, level, cell) as float32, in our units."""
        time, level, *horizontal = self.dims
        factor, offset = conversion(standard_name(self.name), self.units, self.source)
        chosen = {time: _as_slice(rows), level: [self.levels.index(wanted) for wanted in levels]}
        with open_arrays(self.source) as data:
            field = data[self.name].isel(chosen, missing_dims="ignore")
            others = [dim for dim in field.dims if dim not in (*self.dims, "expver")]
            if many := [dim for dim in others if field.sizes[dim] > 1]:
                raise ExframeError(f"{self.source}: {self.name} has the extra dimension {many[0]}. Select one entry.")
            try:
                field = field.squeeze(others).load()
            except Exception as error:  # Each library and protocol has errors of its own.
                raise ExframeError(
                    f"Cannot read {self.name} in {self.source}: {error!r}. Run again to resume."
                ) from error
        if "expver" in field.dims:
            # A legacy file keeps final and preliminary data apart. The final data comes first.
            field, *later = field.sortby("expver").transpose("expver", ...)
            for version in later:
                field = field.fillna(version.variable)
        maps = field.transpose(time, level, *horizontal, missing_dims="ignore").values
        maps = maps.reshape(len(rows), len(levels), *maps.shape[-2:])
        return self.grid.flatten((maps * factor + offset).astype(np.float32))


class Archive:
    """An index of the variables in some files, by WeatherBench 2's names. It keeps no file open."""

    def __init__(self, files: Sequence[str]) -> None:
        self.files = list(files)
        self.pieces: dict[str, list[Piece]] = {}
        for source in files:
            with open_arrays(source) as data:
                for piece in _pieces(source, data):
                    self.pieces.setdefault(standard_name(piece.name), []).append(piece)

    def __str__(self) -> str:
        return some(self.files, 2)

    def holding(self, name: str, level: float | None) -> list[Piece]:
        """The pieces that have this variable at this level."""
        return [piece for piece in self.pieces.get(name, []) if level in piece.levels]

    def times(self, name: str, level: float | None) -> np.ndarray:
        """The times of a field, ascending, each once."""
        found = [piece.times for piece in self.holding(name, level) if piece.times is not None]
        return np.unique(np.concatenate([np.empty(0, "datetime64[s]"), *found]))

    def read(self, name: str, levels: Sequence[float | None], times: np.ndarray) -> np.ndarray:
        """The values (time, level, cell) at ascending `times`, NaN where no file has them. Overlaps must agree."""
        pieces = [piece for piece in self.pieces[name] if piece.times is not None and set(levels) & set(piece.levels)]
        values = np.full((len(times), len(levels), len(pieces[0].grid)), np.nan, np.float32)
        origin: dict[tuple[int, int], str] = {}
        for piece in pieces:
            assert piece.times is not None
            rows = np.flatnonzero(np.isin(piece.times, times))
            columns = [column for column, level in enumerate(levels) if level in piece.levels]
            if not len(rows):
                continue
            found = piece.read(rows, [levels[column] for column in columns])
            for row, maps in zip(np.searchsorted(times, piece.times[rows]), found, strict=True):
                for column, field in zip(columns, maps, strict=True):
                    known = values[row, column]
                    if (row, column) in origin and _disagree(known, field):
                        raise ExframeError(
                            f"{origin[row, column]} and {piece.source} give different {name} for {times[row]}. "
                            "Leave one out, or correct its time axis."
                        )
                    origin.setdefault((row, column), piece.source)
                    np.copyto(known, field, where=np.isnan(known))
        return values


def _disagree(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two fields differ by more than packing in 16 bits explains."""
    both = np.isfinite(first + second)
    return bool(both.any() and abs(first - second)[both].max() > 1e-3 * np.ptp(first[both]))


def _pieces(source: str, data: xr.Dataset) -> Iterator[Piece]:
    north, east = (data[find_coordinate(data, role, required=True)] for role in ("latitude", "longitude"))
    if north.ndim != 1 or east.ndim != 1 or north.dims == east.dims:
        raise ExframeError(f"{source} is not on a latitude-longitude grid. Ask the archive for a regular one.")
    grid, horizontal = LatLon(north.values, east.values), (str(north.dims[0]), str(east.dims[0]))
    for name, field in data.data_vars.items():
        if set(horizontal) <= set(field.dims):
            time, times = _times(source, field)
            level, levels = _levels(field)
            # NCEP's hgt is a height even where it does not say so.
            units = str(field.attrs.get("units", "m" if name == "hgt" else ""))
            accumulated = field.attrs.get("GRIB_stepType") in ("accum", "avg")
            yield Piece(source, str(name), units, (time, level, *horizontal), times, levels, accumulated, grid)


def _times(source: str, field: xr.DataArray) -> tuple[str, np.ndarray | None]:
    valid = "valid_time" in field.coords and field["valid_time"].ndim < 2
    name = "valid_time" if valid else find_coordinate(field, "time")
    if name is None:
        return "", None
    times = field[name]
    if times.dtype.kind != "M" or np.isnat(times.values).any():
        raise ExframeError(f"{source}: {name} does not hold dates. Give it units such as 'hours since 1900-01-01'.")
    return "".join(map(str, times.dims)), np.atleast_1d(times.values).astype("datetime64[s]")


def _levels(field: xr.DataArray) -> tuple[str, tuple[float | None, ...]]:
    name, known = find_coordinate(field, "level"), TABLE.get(standard_name(str(field.name)))
    if name is None or not (known.on_levels if known else name in field.dims):
        return "", (None,)
    levels = np.atleast_1d(field[name].values) / (100 if field[name].attrs.get("units") == "Pa" else 1)
    return "".join(map(str, field[name].dims)), tuple(levels.tolist())


def _as_slice(rows: np.ndarray) -> slice | np.ndarray:
    """NetCDF reads a slice at once, but a list row by row."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows
