"""The offline weight files of TempestRemap, ESMF and CDO."""

import os
from typing import NamedTuple

import numpy as np
import xarray as xr

from exframe.data.fields.handles import blamed, open_dataset
from exframe.errors import ExframeError

_LAYOUTS = (("S", "row", "col"), ("remap_matrix", "dst_address", "src_address"))


class RemapSide(NamedTuple):
    """One of the two grids: each weight's cell, counted from 0, and what the file says of the cells, or None."""

    cells: np.ndarray
    size: int | None
    latitude: np.ndarray | None
    longitude: np.ndarray | None


def read_remap(path: str | os.PathLike[str]) -> tuple[np.ndarray, RemapSide, RemapSide]:
    """The weights, their source and their destination. Positions are in degrees."""
    with open_dataset(path) as data, blamed(str(path)):
        names = next((names for names in _LAYOUTS if all(name in data for name in names)), None)
        if names is None:
            raise ExframeError(f"{path} is not a weight file: it lacks S, row and col.")
        weight, row, column = (data[name].values.reshape(len(data[name]), -1)[:, 0] for name in names)
        return weight, _side(data, "a", column), _side(data, "b", row)


def _side(data: xr.Dataset, side: str, cells: np.ndarray) -> RemapSide:
    north = east = None
    if f"yc_{side}" in data and f"xc_{side}" in data:
        factor = 180 / np.pi if str(data[f"yc_{side}"].attrs.get("units")).startswith("rad") else 1
        north, east = (data[f"{axis}c_{side}"].values.ravel() * factor for axis in "yx")
    return RemapSide(cells.astype(np.int64) - 1, data.sizes.get(f"n_{side}"), north, east)
