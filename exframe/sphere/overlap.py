"""The areas that the cells of a cube sphere and of a latitude-longitude grid have in common.

A meridian crosses the cells of both grids at heights `z = sin(latitude)` that are known in closed form, and area is
`dz dlongitude`. What remains is an integral over longitude, by Gauss's rule between all the cells' corners.
"""

import numpy as np
from scipy import sparse

from exframe.sphere.cube import Cube
from exframe.sphere.latlon import LatLon

_MERIDIANS_AT_ONCE = 500


def overlaps(cube: Cube, grid: LatLon) -> sparse.csr_array:
    """The shared areas in steradians, (cube cell, grid cell)."""
    north, east = map(np.radians, grid.edges())
    meridians, widths = _meridians(cube, east)
    total = sparse.csr_array((len(cube), len(grid)))
    for start in range(0, len(meridians), _MERIDIANS_AT_ONCE):
        longitude, width = (values[start : start + _MERIDIANS_AT_ONCE, None] for values in (meridians, widths))
        parallels = np.broadcast_to(np.sin(north), (len(longitude), len(north)))
        cuts = np.sort(np.hstack([_crossings(cube, longitude), parallels]), axis=1)
        height, area = (cuts[:, 1:] + cuts[:, :-1]) / 2, np.diff(cuts, axis=1) * width
        # Slivers are rounding errors where the borders of both grids coincide.
        kept = area > 1e-15
        height, longitude = height[kept], np.broadcast_to(longitude, kept.shape)[kept]
        radius = np.sqrt(1 - height**2)
        cell = cube.locate(np.stack([radius * np.cos(longitude), radius * np.sin(longitude), height], axis=-1))
        row, column = np.searchsorted(np.sin(north), height) - 1, np.searchsorted(east, longitude) - 1
        total += sparse.csr_array((area[kept], (cell, row * grid.shape[1] + column)), shape=total.shape)
    return total


def _meridians(cube: Cube, east: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the integral over longitude."""
    edges = cube.edges()
    corners = np.arctan2(edges[:, None], edges).ravel()
    breaks = np.concatenate([(np.append(corners, np.radians(np.arange(360))) - east[0]) % (2 * np.pi) + east[0], east])
    breaks = np.sort(breaks)
    width = np.diff(breaks)
    start, width = breaks[:-1][width > 1e-12, None], width[width > 1e-12, None]
    nodes, weights = np.polynomial.legendre.leggauss(3)
    return (start + width * (nodes + 1) / 2).ravel(), (width * weights / 2).ravel()


def _crossings(cube: Cube, longitude: np.ndarray) -> np.ndarray:
    """The heights at which the meridians (meridian, 1) meet the cube's grid lines, with some to spare."""
    edges = cube.edges()
    slope = edges * np.cos((longitude + np.pi / 4) % (np.pi / 2) - np.pi / 4)
    # On a polar face a meridian is a straight line from the centre.
    outward = edges[edges > 1e-12]
    heights = [side / np.hypot(side, outward) for side in (abs(np.cos(longitude)), abs(np.sin(longitude)))]
    polar = np.maximum(np.hstack(heights), (slope / np.hypot(1, slope))[:, -1:])
    return np.hstack([slope / np.hypot(1, slope), polar, -polar])
