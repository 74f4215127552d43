"""Opening NetCDF, Zarr and GRIB as xarray datasets, finding their coordinates, and writing CF NetCDF."""

import os
import warnings
from pathlib import Path
from typing import Any, Literal, overload

import numpy as np
import xarray as xr

from exframe.errors import ExframeError, import_extra, some
from exframe.files import replacing

# For each role: CF standard names, then the usual names, best first.
_ROLES: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "latitude": (("latitude",), ("latitude", "lat", "lats", "station_latitude", "nav_lat", "xlat", "gridlat_0")),
    "longitude": (
        ("longitude",),
        ("longitude", "lon", "lons", "long", "station_longitude", "nav_lon", "xlong", "gridlon_0"),
    ),
    "time": (
        ("forecast_reference_time", "time"),
        ("time", "forecast_reference_time", "init_time", "issue_time", "reftime", "valid_time", "date", "datetime"),
    ),
    "member": (
        ("realization",),
        ("member", "number", "realization", "realisation", "ensemble_member", "ensemble", "ens", "members"),
    ),
    "lead": (
        ("forecast_period",),
        ("lead", "step", "lead_time", "leadtime", "forecast_period", "prediction_timedelta", "forecast_hour"),
    ),
    "level": (
        ("air_pressure",),
        ("level", "pressure_level", "isobaricinhpa", "plev", "lev", "heightaboveground"),
    ),
    "station": ((), ("station", "station_id", "stations", "stn", "site", "site_id", "location", "station_name")),
}
_DEGREES = {
    "latitude": ("degrees_north", "degree_north", "degrees_n", "degree_n"),
    "longitude": ("degrees_east", "degree_east", "degrees_e", "degree_e"),
}
_SUFFIXES = (".nc", ".nc4", ".netcdf", ".zarr", ".grib", ".grib1", ".grib2", ".grb", ".grb2")


def is_array_file(path: str | os.PathLike[str]) -> bool:
    """Whether the path is NetCDF, Zarr or GRIB, by its content or else by its suffix."""
    if "://" in str(path):
        return True
    path = Path(path).expanduser()
    return _format(path) is not None or path.suffix.lower() in _SUFFIXES


def open_arrays(path: str | os.PathLike[str], index: Path | None = None, **options: Any) -> xr.Dataset:
    """Open NetCDF, Zarr or GRIB, whatever its suffix, without reading the values. An address is a Zarr store.

    `options` go to `xarray.open_dataset`. Leads decode to time differences, but a variable that merely has units
    of time, such as sunshine hours, stays a number. Nothing is written beside the file: a GRIB file's index, which
    makes opening it again ten times faster, is kept only if `index` gives the start of a path for it.
    """
    if "://" in str(path):
        import_extra("fsspec", "remote", f"Reading {path}")
        if str(path).startswith("http"):
            import_extra("aiohttp", "remote", f"Reading {path}")
        kind: str | None = "Zarr"
    else:
        path = Path(path).expanduser()
        if not path.exists():
            raise ExframeError(f"{path} does not exist. A relative path starts in {Path.cwd()}.")
        kind = _format(path)
    if kind is None:
        remedy = "Name a Zarr store or the files in it" if Path(path).is_dir() else "If it is an archive, unpack it"
        raise ExframeError(f"{path} is not NetCDF, Zarr or GRIB. {remedy}.")
    settings = {"decode_timedelta": False, "cache": False, **options}
    if index and kind == "GRIB":
        template = str(index).replace("{", "{{").replace("}", "}}") + ".{short_hash}.idx"
        settings["backend_kwargs"] = {"indexpath": template, **options.get("backend_kwargs", {})}
    try:
        data = {"NetCDF": _open_netcdf, "Zarr": _open_zarr, "GRIB": _open_grib}[kind](path, settings)
    except ExframeError:
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
        raise ExframeError(f"Cannot read {path} as {kind}: {reason}. If it is incomplete, fetch it again.") from error
    if "decode_timedelta" not in options and options.get("decode_times", True):
        _decode_leads(data)
    return data


@overload
def find_coordinate(data: xr.Dataset | xr.DataArray, role: str, *, required: Literal[True]) -> str: ...
@overload
def find_coordinate(data: xr.Dataset | xr.DataArray, role: str, *, required: bool = False) -> str | None: ...
def find_coordinate(data: xr.Dataset | xr.DataArray, role: str, *, required: bool = False) -> str | None:
    """The name of the dimension, coordinate or variable with this role, or None unless it is `required`.

    Roles are latitude, longitude, time, member, lead, level and station. The usual names count in any case, and so
    do CF attributes. A dimension wins over any other match.
    """
    standard_names, usual = _ROLES[role]
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    names = list(dict.fromkeys(map(str, [*data.dims, *variables])))
    found = [name for wanted in usual for name in names if name.lower() == wanted]
    for name in names:
        attrs = variables[name].attrs if name in variables else {}
        # A field of pressure is no level, whatever its standard name.
        if role == "level" and name not in data.coords:
            continue
        if (
            attrs.get("standard_name") in standard_names
            or str(attrs.get("units")).lower() in _DEGREES.get(role, ())
            or (role == "station" and attrs.get("cf_role") == "timeseries_id")
        ):
            found.append(name)
    if found:
        return min(found, key=lambda name: name not in data.dims)
    if required:
        source = data.encoding.get("source", "The data")
        raise ExframeError(f"{source} has no {role} among {some(names, 12)}. Name it '{usual[0]}'.")
    return None


def write_netcdf(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write compressed NetCDF-4 through a temporary file. The packing of the input files is never inherited."""
    dataset = dataset.drop_encoding().copy()
    dataset.attrs = _attributes({"Conventions": "CF-1.11", **dataset.attrs})
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in dataset.variables.items():
        variable.attrs = _attributes(variable.attrs)
        if name in dataset.data_vars and variable.dtype.kind in "fiub" and variable.ndim and variable.size:
            encoding[name] = {"zlib": True, "complevel": 1}
        elif name in dataset.coords and variable.dtype.kind == "f" and not np.isnan(variable.values).any():
            encoding[name] = {"_FillValue": None}
    with replacing(path) as temporary:
        try:
            dataset.to_netcdf(temporary, engine="netcdf4", encoding=encoding)
        except RuntimeError as error:  # How the NetCDF library reports a full disk.
            raise OSError(str(error)) from error


def _attributes(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """NetCDF has no None and no booleans."""
    kept = {key: value for key, value in attrs.items() if value is not None}
    return {key: int(value) if isinstance(value, bool | np.bool_) else value for key, value in kept.items()}


def _format(path: Path) -> str | None:
    if path.is_dir():
        return "Zarr" if any((path / name).exists() for name in (".zgroup", ".zmetadata", "zarr.json")) else None
    try:
        with path.open("rb") as file:
            start = file.read(1024)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise ExframeError(f"Cannot read {path}: {error.strerror}.") from error
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return "NetCDF"
    # A bulletin header may come first. The eighth byte is the edition, which tells GRIB from text that names it.
    at = start.find(b"GRIB")
    return "GRIB" if at >= 0 and start[at + 7 : at + 8] in (b"\x01", b"\x02") else None


def _open_netcdf(path: Any, settings: dict[str, Any]) -> xr.Dataset:
    data = xr.open_dataset(path, **{"engine": "netcdf4", **settings})
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    # The library reads the missing end of a classic file as zeros, without a word.
    stored = [(item.size, np.dtype(item.encoding.get("dtype", "i1"))) for item in data.variables.values()]
    if classic and sum(size * dtype.itemsize for size, dtype in stored if dtype.kind in "fiu") > path.stat().st_size:
        data.close()
        raise ExframeError(f"{path} is shorter than its header says. Fetch it again.")
    return data


def _open_zarr(path: Any, settings: dict[str, Any]) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated metadata")
        data = xr.open_dataset(path, **{"engine": "zarr", **settings})
    data.encoding.setdefault("source", str(path))
    return data


def _open_grib(path: Any, settings: dict[str, Any]) -> xr.Dataset:
    cfgrib = import_extra("cfgrib", "grib", f"Reading the GRIB file {path}")
    # Without dataType, a control and its perturbed members are one ensemble.
    backend = {"indexpath": "", "errors": "raise", "ignore_keys": ["dataType"], **settings.pop("backend_kwargs", {})}
    try:
        return xr.open_dataset(path, engine="cfgrib", backend_kwargs=backend, **settings)
    except cfgrib.DatasetBuildError:
        # Fields at 2 m and at 10 m, say, disagree only about a scalar coordinate.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            parts = cfgrib.open_datasets(str(path), backend_kwargs={**backend, "errors": "warn"}, **settings)
    names = [name for part in parts for name in part.data_vars]
    if len(set(names)) < len(names):
        twice = some(sorted({name for name in names if names.count(name) > 1}))
        raise ExframeError(f"{path} holds {twice} on several kinds of level or step. Split it with grib_copy.")
    data = xr.merge(parts, compat="minimal", join="outer", combine_attrs="drop_conflicts")
    data.encoding["source"] = str(path)
    return data


def _decode_leads(data: xr.Dataset) -> None:
    """Turn leads with units of time into time differences, in place."""
    standard_names, usual = _ROLES["lead"]
    for name, variable in list(data.variables.items()):
        is_lead = str(name).lower() in usual or variable.attrs.get("standard_name") in standard_names
        unit = str(variable.attrs.get("units", "")).strip().lower().removesuffix("s")
        seconds = {"day": 86400, "hour": 3600, "h": 3600, "hr": 3600, "minute": 60, "second": 1, "nanosecond": 1e-9}
        if is_lead and variable.dtype.kind in "fiu" and unit in seconds:
            values = np.round(variable.values.astype(np.float64) * (seconds[unit] * 1e9)).astype("timedelta64[ns]")
            attrs = {key: value for key, value in variable.attrs.items() if key not in ("units", "dtype")}
            (data.coords if name in data.coords else data)[name] = xr.Variable(variable.dims, values, attrs)
