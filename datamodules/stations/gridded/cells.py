"""Which cells of a grid make each station's patch. A patch has north in its first row and west in its first column."""

import hashlib
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from exframe.data.arrays import find_coordinate
from exframe.errors import ExframeError
from exframe.geodesy import unit_vectors

_last: dict[bytes, "Cells"] = {}


@dataclass(frozen=True)
class Cells:
    """`rows` and `columns` (site, size) index the grid. Where a patch passes the `edge`, the last cell repeats.

    A site is `inside` if it lies no more than one cell from the grid.
    """

    rows: np.ndarray
    columns: np.ndarray
    inside: np.ndarray
    edge: np.ndarray


class Mesh:
    """A file's grid: regular, with one latitude for each row, or projected, with one for each cell.

    `dims` are the dimensions along which the latitude and the longitude change most.
    """

    def __init__(self, data: xr.Dataset, path: str) -> None:
        if not self.found_in(data):
            raise ExframeError(
                f"{path} has no grid of rows and columns with latitude and longitude. "
                "Add those coordinates, or interpolate it to a regular grid, as with cdo remapbil."
            )
        latitude, longitude = _coordinates(data)
        if latitude.ndim == 2:
            slopes = [abs(float(np.nanmean(np.diff(latitude.values, axis=axis)))) for axis in (0, 1)]
            latitude = latitude.T if slopes[1] > slopes[0] else latitude
            longitude = longitude.transpose(*latitude.dims)
            if not np.ptp(latitude.values, axis=1).any() and not np.ptp(longitude.values, axis=0).any():
                latitude, longitude = latitude[:, 0], longitude[0]
        self.dims = (latitude.dims[0], longitude.dims[-1])
        self.latitude, self.longitude = latitude.values.astype(np.float64), longitude.values.astype(np.float64)
        if not (np.abs(self.latitude) <= 90.001).all() or not np.isfinite(self.longitude).all():
            raise ExframeError(f"{path} has missing or impossible latitudes or longitudes. Give them in degrees.")

    @staticmethod
    def found_in(data: xr.Dataset) -> bool:
        """Whether the data lies on a grid, and not at stations or scattered points."""
        if not find_coordinate(data, "latitude") or not find_coordinate(data, "longitude"):
            return False
        latitude, longitude = _coordinates(data)
        dims = {*latitude.dims, *longitude.dims}
        return len(dims) == 2 and latitude.ndim == longitude.ndim and find_coordinate(data, "station") not in dims

    @property
    def spacing(self) -> list[float]:
        """Degrees from row to row and from column to column; degrees of arc on a projected grid."""
        if self.latitude.ndim == 1:
            gaps = np.diff(self.latitude), (np.diff(self.longitude) + 180) % 360 - 180
            return [float(np.median(np.abs(gap))) for gap in gaps]
        row, column = (size // 2 for size in self.latitude.shape)
        corner = np.s_[row - 1 : row + 1, column - 1 : column + 1]
        points = unit_vectors(self.latitude[corner], self.longitude[corner])
        return np.rad2deg(np.linalg.norm(points[[0, 1], [1, 0]] - points[1, 1], axis=-1)).tolist()

    def cells(self, latitude: np.ndarray, longitude: np.ndarray, size: int) -> Cells:
        """The patches of `size` by `size` cells around the cells nearest to these sites."""
        arrays = self.latitude, self.longitude, latitude, longitude, np.array([size, *self.latitude.shape])
        key = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
        # An archive has thousands of files on one grid, and a projected grid takes a search tree.
        if key not in _last:
            placed = np.isfinite(latitude + longitude)
            find = self._regular if self.latitude.ndim == 1 else self._projected
            rows, columns, inside = find(np.nan_to_num(latitude), np.nan_to_num(longitude), np.arange(size) - size // 2)
            inside &= placed
            edge = (np.diff(rows) == 0).any(1) | (np.diff(columns) == 0).any(1)
            _last.clear()
            _last[key] = Cells(rows, columns, inside, edge & inside)
        return _last[key]

    def _regular(self, latitude: np.ndarray, longitude: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, ...]:
        height, width = self.spacing
        southward = np.argsort(-self.latitude)
        # A global grid may hold both 0 and 360. A regional one starts after its widest gap.
        circle, eastward = np.unique(self.longitude.round(6) % 360, return_index=True)
        gaps = np.diff(circle, append=circle[0] + 360)
        eastward = np.roll(eastward, -gaps.argmax() - 1)
        down = np.abs(self.latitude[southward] - latitude[:, None])
        across = np.abs((self.longitude[eastward] - longitude[:, None] + 180) % 360 - 180)
        # Rounded, so that a station midway between two cells gets the same one in every file.
        rows = southward.take(down.round(5).argmin(1)[:, None] + reach, mode="clip")
        nearest = across.round(5).argmin(1)[:, None]
        if gaps.max() < 1.5 * width:
            columns = eastward.take(nearest + reach, mode="wrap")
        else:
            columns = eastward.take(nearest + reach, mode="clip")
        return rows, columns, (down.min(1) <= height) & (across.min(1) <= width)

    def _projected(self, latitude: np.ndarray, longitude: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, ...]:
        points = unit_vectors(self.latitude, self.longitude).reshape(-1, 3)
        away, nearest = KDTree(points, balanced_tree=False).query(unit_vectors(latitude, longitude))
        row, column = np.unravel_index(nearest, self.latitude.shape)
        south = -1 if np.diff(self.latitude, axis=0).mean() > 0 else 1
        east = 1 if ((np.diff(self.longitude, axis=1) + 180) % 360 - 180).mean() > 0 else -1
        rows = np.clip(row[:, None] + south * reach, 0, self.latitude.shape[0] - 1)
        columns = np.clip(column[:, None] + east * reach, 0, self.latitude.shape[1] - 1)
        return rows, columns, np.rad2deg(away) <= max(self.spacing)


def _coordinates(data: xr.Dataset) -> tuple[xr.Variable, xr.Variable]:
    latitude, longitude = (find_coordinate(data, role, required=True) for role in ("latitude", "longitude"))
    return data.variables[latitude].squeeze(), data.variables[longitude].squeeze()
