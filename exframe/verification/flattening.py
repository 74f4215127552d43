"""Variables of NetCDF, Zarr or GRIB files as rows like those of `read_table`, with a column for each member."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from exframe.data.arrays import find_coordinate, open_arrays
from exframe.data.tables import normal_name
from exframe.errors import ExframeError, some

OBSERVED = "<observed>"
_ISSUE_TIMES = ("forecast_reference_time", "init_time", "issue_time", "reftime")
_HOUR = np.timedelta64(1, "h")


def opened(path: Path | str, columns: Mapping[str, str]) -> xr.Dataset:
    """The file with its names as tables have them, after the renaming `{ours: theirs}`."""
    data = open_arrays(path)
    ours = {normal_name(theirs): normal_name(name) for name, theirs in columns.items()}
    names = {name: ours.get(normal_name(name), normal_name(name)) for name in {*data.variables, *data.dims}}
    taken = list(names.values())
    renamed = data.rename({old: new for old, new in names.items() if old != new and taken.count(new) == 1})
    renamed.set_close(data.close)
    return renamed


def flatten(data: xr.Dataset, names: Sequence[str], path: str, observed: str | None = None) -> pd.DataFrame:
    """The variables `names`, a row for each place, time, lead and threshold. `attrs["values"]` names their columns.

    `observed` comes along, as the column `OBSERVED`, only if it has the forecasts' times, leads and places.
    """
    if len({frozenset(data[name].dims) for name in names}) > 1:
        raise ExframeError(f"{path}: {some(names)} differ in their dimensions. Give variables of one shape.")
    sizes = dict(data[names[0]].sizes)
    others = [name for name in data.variables if name in (*names, observed) or not {*data[name].dims} <= {*sizes}]
    labels = data.drop_vars(others)
    keys, undated = _keys(labels, path)
    covered = {dim for key in keys.values() for dim in key.dims} | undated
    member = find_coordinate(labels, "member") or find_coordinate(data[names[0]], "member")
    loose = [dim for dim, size in sizes.items() if dim not in covered and size > 1]
    if member not in sizes and observed and len(spare := [dim for dim in loose if dim not in data[observed].dims]) == 1:
        member = str(spare[0])
    if member in labels.variables and labels[member].ndim < 2 and (member not in sizes or sizes[member] == 1):
        keys["member"], member = labels[member].variable, None
    if varying := [name for name, key in keys.items() if member in key.dims]:
        raise ExframeError(f"{path}: the {varying[0]} differs between members. Give all members of a case one.")
    if member in sizes:
        sizes.pop(member)
    # Time comes first, so that rows without dates are still in the order of their weather.
    sizes = {dim: sizes[dim] for dim in sorted(sizes, key=lambda dim: dim not in undated)}
    if loose := [dim for dim in loose if dim != member]:
        if keys.keys() & {"station", "lat"}:
            raise ExframeError(
                f"{path}: {names[0]} also varies along {some(loose)}. If that is the member, add "
                f"--columns.member {loose[0]}; else select one value of it first."
            )
        if len(loose) > 1 or "time" in keys or undated or not observed:
            keys["station"] = _numbered(data, sorted(map(str, loose)))

    def rows(variable: xr.Variable, *more: str) -> np.ndarray:
        wanted = sizes | {dim: variable.sizes[dim] for dim in more}
        return variable.set_dims(wanted).transpose(*wanted).values.reshape(-1, *(wanted[dim] for dim in more))

    frame = {}
    for name, key in keys.items():
        if name == "station":
            codes, found = pd.factorize(np.ravel(key.values))
            text = [
                (item.decode() if isinstance(item, bytes) else str(item)).strip().removesuffix(".0") for item in found
            ]
            frame[name] = pd.Categorical(text).take(rows(key.copy(data=codes.reshape(key.shape))))
        else:
            frame[name] = rows(key)
    for name in names:
        if member in data[name].dims:
            members = rows(data[name].variable, str(member)).T
            frame |= {f"{name} {label}": row for label, row in zip(data[member].values, members, strict=True)}
        else:
            frame[name] = rows(data[name].variable)
    values = [name for name in frame if name not in keys]
    units = dict.fromkeys(values, str(data[names[0]].attrs.get("units", "")))
    event_dims = {dim for name in ("threshold", "tail") if name in keys for dim in keys[name].dims}
    if observed and {dim for dim in sizes if sizes[dim] > 1} - event_dims <= {*data[observed].dims} <= {*sizes}:
        frame[OBSERVED], units[OBSERVED] = rows(data[observed].variable), str(data[observed].attrs.get("units", ""))
    table = pd.DataFrame(frame, copy=False)
    if "operator" in data.attrs:
        table["operator"] = pd.Categorical([str(data.attrs["operator"])]).take(np.zeros(len(table), int))
    if "threshold" in keys:
        units["threshold"] = str(keys["threshold"].attrs.get("units", ""))
    if "lat" in table and "station" not in table:
        table = table[table["lat"].notna() & table["lon"].notna()]
    table.attrs = {"values": values, "units": units}
    return table


def _keys(labels: xr.Dataset, path: str) -> tuple[dict[str, xr.Variable], set[str]]:
    """The variables that label the rows, by our names, and the dimensions of a time that has no dates."""
    found = {role: find_coordinate(labels, role) for role in ("station", "latitude", "longitude", "lead")}
    keys = {name: labels[name].variable for name in ("threshold", "tail") if name in labels.variables}
    if found["station"]:
        keys["station"] = labels[found["station"]].variable
    if found["latitude"] in labels.variables and found["longitude"] in labels.variables:
        keys |= {"lat": labels[found["latitude"]].variable, "lon": labels[found["longitude"]].variable}
    dated = {str(name): item for name, item in labels.variables.items() if item.dtype.kind == "M"}
    stamp = find_coordinate(labels, "time")
    issued = next(
        (name for name, item in dated.items() if {name, item.attrs.get("standard_name")} & {*_ISSUE_TIMES}),
        stamp if stamp in dated and stamp != "valid_time" else None,
    )
    valid = next((dated[name] for name in ("valid_time", stamp) if name in dated and name != issued), None)
    if issued and valid is not None:
        keys["lead"] = (valid - dated[issued]) / _HOUR
    elif found["lead"]:
        if found["lead"] not in labels.variables or labels[found["lead"]].dtype.kind not in "mfiu":
            raise ExframeError(f"{path}: {found['lead']} has no values that tell the leads. Give it hours.")
        lead = labels[found["lead"]].variable.to_base_variable()
        keys["lead"] = lead / _HOUR if lead.dtype.kind == "m" else lead.astype(np.float64)
    if issued:
        keys["time"] = dated[issued]
    elif valid is not None:
        keys["time"] = valid - (keys["lead"].fillna(0) * 3600).round().astype("m8[s]") if "lead" in keys else valid
    keys = {name: key.to_base_variable() for name, key in keys.items()}
    return keys, set() if "time" in keys or not stamp else set(map(str, labels[stamp].dims))


def _numbered(data: xr.Dataset, dims: list[str]) -> xr.Variable:
    """Names such as 'x=3 y=7' for the points of a grid without positions."""
    parts = [
        np.array(
            [
                f"{dim}={value:g}" if isinstance(value, float) else f"{dim}={value}"
                for value in data[dim].values.tolist()
            ],
            dtype=object,
        )
        for dim in dims
    ]
    names = parts[0]
    for part in parts[1:]:
        names = np.add.outer(names, " " + part)
    return xr.Variable(dims, names)
