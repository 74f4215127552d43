"""Telling NetCDF, Zarr and GRIB by their content, and keeping a few of the first two open."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from exframe.data.variable import words
from exframe.errors import ExframeError, import_extra

_SUFFIXES = (".nc", ".nc4", ".netcdf", ".zarr", ".grib", ".grib1", ".grib2", ".grb", ".grb2")
_OPEN = 8


class Unreadable(ExframeError):
    """A file that is damaged or cut short."""


def is_array_file(path: str | os.PathLike[str]) -> bool:
    """Whether the path is NetCDF, Zarr or GRIB, by its content or else by its suffix."""
    return format_of(path) is not None or Path(path).suffix.lower() in _SUFFIXES


def format_of(path: str | os.PathLike[str]) -> str | None:
    """NetCDF, Zarr or GRIB, or None for anything else. An address is a Zarr store."""
    if "://" in str(path):
        return "Zarr"
    path = Path(path).expanduser()
    if path.is_dir():
        return "Zarr" if any((path / name).exists() for name in (".zgroup", ".zmetadata", "zarr.json")) else None
    try:
        with path.open("rb") as file:
            start = file.read(1 << 16 if path.suffix.lower().startswith(".gr") else 1024)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise ExframeError(f"Cannot read {path}: {error.strerror}.") from error
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return "NetCDF"
    # A bulletin header may come first. The eighth byte is the edition, which tells GRIB from text that names it.
    at = start.find(b"GRIB")
    return "GRIB" if at >= 0 and start[at + 7 : at + 8] in (b"\x01", b"\x02") else None


@contextmanager
def blamed(title: str) -> Iterator[None]:
    """Turn the errors that each library has for a damaged file into ours. A network's failure is not the file's."""
    try:
        yield
    except (ExframeError, MemoryError):
        raise
    except Exception as error:
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
        if "://" in title:
            raise ExframeError(f"Cannot read {title}: {reason}. Run again to resume.") from error
        raise Unreadable(f"Cannot read {title}: {reason}. If it is incomplete, fetch it again.") from error


def open_dataset(path: str | os.PathLike[str], **options: Any) -> xr.Dataset:
    """Open NetCDF or Zarr, whatever its suffix, without reading the values. Durations stay numbers with units."""
    settings = {"decode_timedelta": False, "cache": False, **options}
    if "://" in str(path):
        import_extra("fsspec", "remote", f"Reading {path}")
        if str(path).startswith("http"):
            import_extra("aiohttp", "remote", f"Reading {path}")
    elif not (path := Path(path).expanduser()).exists():
        raise ExframeError(f"{path} does not exist. A relative path starts in {Path.cwd()}.")
    kind = format_of(path)
    if kind not in ("NetCDF", "Zarr"):
        remedy = "Name a Zarr store or the files in it" if Path(path).is_dir() else "If it is an archive, unpack it"
        raise Unreadable(f"{path} is not NetCDF, Zarr or GRIB. {remedy}.")
    with blamed(str(path)), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated metadata")
        warnings.filterwarnings("ignore", "Unable to decode time axis")
        data = xr.open_dataset(path, **{"engine": "zarr" if kind == "Zarr" else "netcdf4", **settings})
    if kind == "NetCDF" and _is_cut_short(Path(path), data):
        data.close()
        raise Unreadable(f"{path} is shorter than its header says. Fetch it again.")
    return data


class Handles:
    """The datasets that were used last, with the user's names `{ours: theirs}`. Each process opens its own."""

    def __init__(self, columns: Mapping[str, str], mend: Callable[[xr.Dataset], xr.Dataset] | None = None) -> None:
        self.columns, self.mend = columns, mend
        self._open: dict[str, xr.Dataset] = {}
        self._process = os.getpid()

    def __getitem__(self, source: str | xr.Dataset) -> xr.Dataset:
        if isinstance(source, xr.Dataset):
            return self._renamed(source)
        if self._process != os.getpid():
            self._open, self._process = {}, os.getpid()
        if source not in self._open:
            if len(self._open) == _OPEN:
                self._open.pop(next(iter(self._open))).close()
            data = open_dataset(source)
            self._open[source] = self._renamed(data)
            if self._open[source] is not data:
                self._open[source].set_close(data.close)
        self._open[source] = self._open.pop(source)
        return self._open[source]

    def close(self) -> None:
        """Close the files. They open again when they are needed."""
        while self._open:
            self._open.popitem()[1].close()

    def __reduce__(self) -> tuple[Any, ...]:
        return Handles, (self.columns, self.mend)

    def _renamed(self, data: xr.Dataset) -> xr.Dataset:
        data = self.mend(data) if self.mend else data
        ours = {words(str(theirs)): name for name, theirs in self.columns.items()}
        names = {old: ours[words(str(old))] for old in {*data.variables, *data.dims} if words(str(old)) in ours}
        names = {old: new for old, new in names.items() if old != new}
        displaced = {new: f"{new} (replaced)" for new in names.values() if new in data.variables and new not in names}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "rename .* does not create an index")
            return data.rename(displaced).rename(names) if names else data


def _is_cut_short(path: Path, data: xr.Dataset) -> bool:
    """The library reads the missing end of a classic NetCDF file as zeros, without a word."""
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    stored = [(item.size, np.dtype(item.encoding.get("dtype", "i1"))) for item in data.variables.values()]
    return classic and sum(size * dtype.itemsize for size, dtype in stored if dtype.kind in "fiu") > path.stat().st_size
