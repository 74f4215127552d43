"""Regridding between latitude-longitude grids and the cube sphere, by sparse matrices."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from exframe.data.fields.roles import find_role
from exframe.errors import ExframeError
from exframe.sphere.cube import Cube
from exframe.sphere.latlon import LatLon
from exframe.sphere.overlap import overlaps
from exframe.sphere.weights import read_weights

METHODS = ("conservative", "nearest")
_CSR = ("data", "indices", "indptr")


class Regridder:
    """Takes fields from a global latitude-longitude grid to the cube and back. A missing value spreads as NaN.

    Args:
        latitude: The grid's latitudes in degrees, in any order.
        longitude: Its longitudes, in any order and range.
        face_size: The cells along a face of the cube.
        method: `conservative` (area means), `nearest` (the four nearest points, by inverse squared distance), or the
            path of a weight file from the grid to the cube.
        back: The same for the way back. By default `method`, or `conservative` if that is a file.
    """

    def __init__(
        self,
        latitude: ArrayLike,
        longitude: ArrayLike,
        face_size: int,
        method: str = "conservative",
        back: str | None = None,
    ) -> None:
        self.grid, self.cube = LatLon(latitude, longitude), Cube(face_size)
        self.method, self.back = method, back or (method if method in METHODS else "conservative")
        if not self.grid.is_global():
            raise ExframeError(f"The cube sphere needs global fields, but the grid has {self.grid}. Fetch all areas.")

    @functools.cached_property
    def forward(self) -> sparse.csr_array:
        """The matrix (cube cell, grid cell), with the grid in the order of `LatLon.flatten`."""
        return self._matrix(self.method, self.grid, self.cube)

    @functools.cached_property
    def backward(self) -> sparse.csr_array:
        """The matrix (grid cell, cube cell)."""
        return self._matrix(self.back, self.cube, self.grid)

    def to_cube(self, field: xr.DataArray) -> xr.DataArray:
        """Replace the dimensions of latitude and longitude, wherever they are, by a last one called `cell`."""
        axes = {str(dim): field[dim].variable for dim in field.dims if dim in field.coords}
        dims = [find_role(axes, role) for role in ("latitude", "longitude")]
        if None in dims:
            raise ExframeError(
                f"The field has no latitude and longitude among its dimensions {field.dims}. Name them so."
            )
        grid = LatLon(*(field[dim].values for dim in dims))
        if not grid.matches(self.grid):
            raise ExframeError(f"The field has {grid}, but the regridder was made for {self.grid}.")
        return xr.apply_ufunc(
            lambda maps: apply(self.forward, grid.flatten(maps)),
            field,
            input_core_dims=[dims],
            output_core_dims=[["cell"]],
            keep_attrs=True,
        )

    def to_map(self, field: xr.DataArray, dim: str = "cell") -> xr.DataArray:
        """Replace `dim` by `latitude` and `longitude`, as they were given.

        Numbers that are not floating point, such as flags, come from the cube cell with the largest weight.
        """

        def regrid(cells: np.ndarray) -> np.ndarray:
            if cells.dtype.kind == "f":
                return self.grid.restore(apply(self.backward, cells))
            return self.grid.restore(cells[..., self.backward.argmax(axis=1)])

        maps = xr.apply_ufunc(
            regrid, field, input_core_dims=[[dim]], output_core_dims=[["latitude", "longitude"]], keep_attrs=True
        )
        north, east = self.grid.given
        return maps.assign_coords(
            latitude=("latitude", north, {"standard_name": "latitude", "units": "degrees_north"}),
            longitude=("longitude", east, {"standard_name": "longitude", "units": "degrees_east"}),
        )

    def file_weights(self) -> dict[str, Any]:
        """The matrices that come from files, as plain arrays that a checkpoint can hold."""
        found = {}
        for name, method in (("forward", self.method), ("backward", self.back)):
            if method not in METHODS:
                matrix = getattr(self, name)
                found[name] = {"file": method, **{key: getattr(matrix, key) for key in _CSR}}
        return found

    def adopt(self, weights: Mapping[str, Any]) -> None:
        """Take the `file_weights` of a regridder for the same grids, instead of reading the same files again."""
        shape = len(self.cube), len(self.grid)
        for name, method, size in (("forward", self.method, shape), ("backward", self.back, shape[::-1])):
            if name in weights and weights[name]["file"] == method:
                setattr(self, name, sparse.csr_array(tuple(weights[name][key] for key in _CSR), shape=size))

    @functools.cached_property
    def _overlaps(self) -> sparse.csr_array:
        return overlaps(self.cube, self.grid)

    def _matrix(self, method: str, source: Cube | LatLon, destination: Cube | LatLon) -> sparse.csr_array:
        if method == "conservative":
            weights = self._overlaps if destination is self.cube else self._overlaps.T
        elif method == "nearest":
            distance, nearest = KDTree(source.positions()).query(destination.positions(), k=4)
            entries = 1 / np.maximum(distance.ravel(), 1e-12) ** 2, nearest.ravel(), np.arange(0, nearest.size + 1, 4)
            weights = sparse.csr_array(entries, shape=(len(destination), len(source)))
        else:
            weights = read_weights(method, source, destination)
        return sparse.csr_array(sparse.diags_array(1 / weights.sum(axis=1)) @ weights)


def apply(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Regrid the last axis. Sums are in float64, and floating-point values keep their type."""
    result = (matrix @ values.reshape(-1, values.shape[-1]).T).T.reshape(*values.shape[:-1], matrix.shape[0])
    return result.astype(values.dtype if values.dtype.kind == "f" else np.float64)
