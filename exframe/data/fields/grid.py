"""Where a field's values lie: the cells of a grid or a mesh, or stations."""

import functools
import hashlib
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import xarray as xr

from exframe.data.fields.surfaces import SPHERE, Plane

_known: weakref.WeakValueDictionary[bytes, "Grid"] = weakref.WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Grid:
    """The positions `y` and `x` of all sites, flattened in the order of `dims`, with NaN where one has none.

    A `mesh` covers an area, so that a place within it may take the nearest cell; stations stand for themselves.
    `names` and `altitude` are None if the file gives none. `coordinates` holds the file's own, and its projection,
    for output on the same grid. Grids with the same sites are equal.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    y: np.ndarray
    x: np.ndarray
    surface: Plane = SPHERE
    mesh: bool = True
    names: np.ndarray | None = None
    altitude: np.ndarray | None = None
    coordinates: xr.Dataset = field(default_factory=xr.Dataset)

    @classmethod
    def of_stations(
        cls,
        names: Sequence[str] | np.ndarray | None,
        latitude: Sequence[float] | np.ndarray,
        longitude: Sequence[float] | np.ndarray,
        altitude: Sequence[float] | np.ndarray | None = None,
    ) -> Self:
        """Stations, in this order."""
        y, x = np.array(latitude, dtype=np.float64), np.array(longitude, dtype=np.float64)
        y[np.isnan(x)] = np.nan
        x[np.isnan(y)] = np.nan
        labels = None if names is None else np.array(names, dtype=str)
        heights = None if altitude is None else np.array(altitude, dtype=np.float64)
        coords = {"latitude": ("station", y), "longitude": ("station", x)}
        coordinates = xr.Dataset(coords=coords | ({} if labels is None else {"station": ("station", labels)}))
        return cls(("station",), y.shape, y, x, SPHERE, False, labels, heights, coordinates)

    def shared(self) -> "Grid":
        """An equal grid that is in use already, so that the thousands of files of an archive hold one."""
        heights = b"" if self.altitude is None else self.altitude.tobytes()
        labels = {name: (item.dims, item.attrs) for name, item in self.coordinates.variables.items()}
        return _known.setdefault(self._digest + repr((self.dims, labels)).encode() + heights, self)

    def __len__(self) -> int:
        return len(self.y)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._digest == other._digest

    @functools.cached_property
    def _digest(self) -> bytes:
        digest = hashlib.sha256(repr((self.shape, self.surface.period, self.mesh)).encode())
        for values in (self.y, self.x, self.names):
            digest.update(b"" if values is None else np.ascontiguousarray(values).view(np.uint8).data)
        return digest.digest()

    @functools.cached_property
    def located(self) -> np.ndarray:
        """The indices of the sites that have a position."""
        return np.flatnonzero(np.isfinite(self.y))

    @property
    def on_sphere(self) -> bool:
        """Whether `y` and `x` are latitude and longitude."""
        return bool(self.surface.period)

    def labels(self, sites: np.ndarray | slice = np.s_[:]) -> list[str]:
        """The sites' names, or else their positions as text."""
        if self.names is not None:
            return self.names[sites].tolist()
        y, x = self.y[sites].tolist(), self.x[sites]
        if not self.on_sphere:
            return [f"x={east:g} y={north:g}" for north, east in zip(y, x.tolist(), strict=True)]
        return [
            "" if north != north else f"{abs(north):.4f}{'NS'[north < 0]} {abs(east):.4f}{'EW'[east < 0]}"
            for north, east in zip(y, ((x + 180) % 360 - 180).tolist(), strict=True)
        ]

    def take(self, sites: np.ndarray) -> "Grid":
        """Some of the sites, each standing for itself."""
        names, altitude = (None if values is None else values[sites] for values in (self.names, self.altitude))
        return Grid(("station",), (len(sites),), self.y[sites], self.x[sites], self.surface, False, names, altitude)
