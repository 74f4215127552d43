"""One file of forecasts: which runs, steps, variables and levels it holds, and patches cut from them."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from exframe.data.arrays import find_coordinate
from exframe.errors import ExframeError, some

from .cells import Cells, Mesh

_RUN_NAMES = ("forecast_reference_time", "init_time", "initial_time", "reference_time", "reftime", "run", "run_time")
_PRESSURE_UNITS = ("hpa", "pa", "mb", "mbar", "millibar", "millibars")
_PRESSURE_NAMES = ("isobaric", "pressure", "plev")
_VALUES_AT_ONCE = 32_000_000
# NetCDF's default fill value and its like, when a file does not declare them.
_FILL = 1e19


class Contents:
    """An open file. Each of its entries is one run and step, in seconds, at some index of the time dimensions."""

    def __init__(self, data: xr.Dataset, path: str) -> None:
        self.data, self.path = data, path
        self.mesh = Mesh(data, path)
        run, step = _run_and_step(data, path)
        known = ~np.isnat(run.values) & ~np.isnat(step.values)
        self.runs = run.values[known].astype("datetime64[s]").astype(np.int64)
        self.steps = np.round(step.values[known] / np.timedelta64(1, "s")).astype(np.int64)
        self.index = {dim: at[known] for dim, at in zip(run.dims, np.indices(run.shape), strict=True)}
        self.member = find_coordinate(data, "member")

    def summary(self) -> dict[str, Any]:
        """Plain facts about the file and its gridded variables. A variable that cannot be used has a `problem`."""
        coordinates = [find_coordinate(self.data, role) for role in ("latitude", "longitude")]
        names = [
            str(name)
            for name, field in self.data.data_vars.items()
            if set(self.mesh.dims) <= set(field.dims) and field.dtype.kind in "fiu" and name not in coordinates
        ]
        order = np.lexsort((self.steps, self.runs))
        runs, starts = np.unique(self.runs[order], return_index=True)
        return {
            "path": self.path,
            "spacing": self.mesh.spacing,
            "variables": {name: self._facts(name) for name in names},
            "runs": list(zip(runs, np.split(self.steps[order], starts[1:]), strict=False)),
        }

    def levels(self, name: str) -> tuple[Hashable | None, list[float], bool]:
        """A variable's dimension of levels, if it has one; the levels; and whether they count down to the ground."""
        field = self.data[name]
        others = [dim for dim in field.dims if dim not in (*self.mesh.dims, *self.index, self.member)]
        long = [dim for dim in others if field.sizes[dim] > 1]
        if len(long) > 1 or (long and field[long[0]].dtype.kind not in "fiu"):
            raise ExframeError(
                f"'{name}' in {self.path} has the dimensions {some(long)} beside time and position. "
                "Keep one, of numbered levels, or leave the variable out of variables."
            )
        level = long[0] if long else find_coordinate(field, "level")
        if level is None:
            return None, [], False
        attrs = field[level].attrs
        pressure = str(attrs.get("units")).lower() in _PRESSURE_UNITS or str(level).lower().startswith(_PRESSURE_NAMES)
        # A lone height, such as 2 m, belongs to the variable's name, and merging files often garbles it.
        if not long and (not pressure or field[level].size > 1):
            return None, [], False
        values = np.atleast_1d(field[level].values).astype(np.float64) / (100 if attrs.get("units") == "Pa" else 1)
        return (level if long else None), values.round(5).tolist(), pressure or attrs.get("positive") == "down"

    def patches(self, name: str, entries: np.ndarray, levels: Sequence[float], cells: Cells) -> np.ndarray:
        """Values as (entry, site, level, y, x), NaN at absent levels and at sites outside. Members are averaged."""
        dim, own, _ = self.levels(name)
        if not levels and dim is not None:
            raise ExframeError(f"'{name}' in {self.path} has levels, but the other files have none. Select one.")
        # Pairs of a position among the wanted levels and one among the file's.
        pairs = [(at, own.index(level)) for at, level in enumerate(levels) if level in own]
        if len(levels) <= 1 and not (own and levels):
            pairs = [(0, 0)]
        size = cells.rows.shape[1]
        patches = np.full((len(entries), len(cells.rows), max(len(levels), 1), size, size), np.nan, dtype=np.float32)
        if not pairs or not cells.inside.any():
            return patches
        rows, columns = cells.rows[cells.inside], cells.columns[cells.inside]
        y, x = self.mesh.dims
        box: dict[Any, Any] = {y: slice(rows.min(), rows.max() + 1), x: slice(columns.min(), columns.max() + 1)}
        field = self.data.variables[name].isel(box if dim is None else {**box, dim: [at for _, at in pairs]})
        rows, columns = (rows - rows.min())[:, :, None], (columns - columns.min())[:, None, :]
        # GRIB decodes whole fields, whatever the box.
        each = self.data[name].size // int(np.prod([field.sizes.get(time, 1) for time in self.index]))
        varying = [time for time, at in self.index.items() if time in field.dims and np.ptp(at[entries])]
        count = max(1, _VALUES_AT_ONCE // each) if len(varying) == 1 else 1
        for start in range(0, len(entries), count):
            chosen = entries[start : start + count]
            where = {time: at[chosen] if time in varying else at[chosen[0]] for time, at in self.index.items()}
            block = field.isel(where, missing_dims="ignore").load()
            if self.member in block.dims:
                block = block.mean(self.member)
            values = block.transpose(*varying, ..., y, x).values
            values = values.reshape(len(chosen), len(pairs), *values.shape[-2:])
            into = np.ix_(start + np.arange(len(chosen)), np.flatnonzero(cells.inside), np.array(pairs)[:, 0])
            patches[into] = values[:, :, rows, columns].swapaxes(1, 2)
        patches[np.abs(patches) > _FILL] = np.nan
        return patches

    def _facts(self, name: str) -> dict[str, Any]:
        field = self.data[name]
        try:
            _, levels, down = self.levels(name)
        except ExframeError as error:
            return {"problem": str(error)}
        return {
            "levels": levels,
            "down": down,
            "units": str(field.attrs.get("units", "")),
            "accumulated": field.attrs.get("GRIB_stepType") == "accum",
            "members": field.sizes.get(self.member, 1),
        }


def _run_and_step(data: xr.Dataset, path: str) -> tuple[xr.Variable, xr.Variable]:
    """The start of the run and the time since then, over the same dimensions, from any two of run, step and time."""
    dates = {str(name): item for name, item in data.variables.items() if item.dtype.kind == "M"}
    starts = [
        name
        for name, item in dates.items()
        if name.lower() in _RUN_NAMES or item.attrs.get("standard_name") == "forecast_reference_time"
    ]
    lead = find_coordinate(data, "lead")
    step = data.variables.get(lead)
    if step is not None and step.dtype.kind != "m":
        raise ExframeError(f"The steps '{lead}' in {path} have no unit of time. Give them the attribute units: hours.")
    others = [name for name in dates if name not in starts and name.lower() in ("time", "valid_time", "date")]
    if starts and step is not None:
        run = dates[starts[0]]
    elif starts and others:
        run = dates[starts[0]]
        step = dates[max(others, key=lambda name: name.lower() == "valid_time")].to_base_variable() - run
    elif others and step is not None:
        name = min(others, key=lambda name: name.lower() == "valid_time")
        time = dates[name].to_base_variable()
        # Beside a dimension of steps, `time` is the run, as in cfgrib. Along the same dimension it is the valid time.
        valid = name.lower() == "valid_time" or bool(set(time.dims) & set(step.dims))
        valid |= not step.dims and time.attrs.get("standard_name") == "time" and "valid_time" not in dates
        run = time - step.to_base_variable() if valid else time
    else:
        raise ExframeError(
            f"{path} does not say when each forecast was made, so a sample could see the future. "
            "Give it forecast_reference_time beside time, or the dimensions time (the run) and step."
        )
    sizes = {**run.sizes, **step.sizes}
    return run.to_base_variable().set_dims(sizes), step.to_base_variable().set_dims(sizes)
