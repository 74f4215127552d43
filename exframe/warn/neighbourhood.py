"""The maximum over a disc around each cell (Bouttier and Marchal 2024, section 2.2)."""

import functools
from collections.abc import Callable

import numpy as np
import xarray as xr

from exframe.data.fields import Grid
from exframe.data.fields.data_array import grid_of
from exframe.errors import ExframeError, some
from exframe.warn.disc_rows import RowDiscs
from exframe.warn.disc_strips import StripDiscs
from exframe.warn.disc_tiles import TileDiscs

LARGEST_RADIUS = 5000.0
# A millimetre, so that a cell exactly one radius away is inside however its distance rounds.
_SLACK = 1e-6

Discs = Callable[[np.ndarray], np.ndarray]


def disc_maximum(field: xr.DataArray, radius: float) -> xr.DataArray:
    """The largest value within `radius` km of each cell, for every member, time or other dimension.

    Distances are great circles between the field's latitude and longitude, which may have any shape. Without those
    or a projection, they are straight lines between `y` and `x` in m or km. Missing values are ignored, so the result
    is NaN only where the whole disc is missing. The least value is `-disc_maximum(-field, radius)`.
    """
    grid = grid_of(field)
    if grid is None or not len(grid.located):
        raise ExframeError(
            f"'{field.name}' has no positions among its coordinates ({some(field.coords) or 'none'}). "
            "Give it latitude and longitude, or y and x with units of m or km."
        )
    ordered = field.transpose(..., *grid.dims)
    # In a type that has NaN, and in their own precision if they have one.
    values = np.asarray(ordered.values, dtype=np.result_type(ordered.dtype, np.float32)).reshape(-1, len(grid))
    maxima = _around_every_cell(grid, checked_radius(radius))(values)
    return ordered.copy(data=maxima.reshape(ordered.shape)).transpose(*field.dims).drop_encoding()


def discs(grid: Grid, radius: float, centres: np.ndarray) -> Discs:
    """A function from values (fields, cells) to the maxima (fields, centres) around the cells `centres`."""
    if not radius:
        return lambda values: values[:, centres]
    radius += _SLACK
    # Rows and tiles serve all cells at once, which is a waste if few are wanted.
    every = (RowDiscs.plan(grid, radius) or TileDiscs.plan(grid, radius)) if 16 * len(centres) > len(grid) else None
    if every is None:
        return StripDiscs(grid, radius, centres)
    return every if np.array_equal(centres, np.arange(len(grid))) else lambda values: every(values)[:, centres]


def checked_radius(radius: float) -> float:
    """The radius as a float, if it makes sense in km."""
    if not 0 <= radius <= LARGEST_RADIUS:
        raise ExframeError(f"The radius is {radius:g}. Give it in km, between 0 and {LARGEST_RADIUS:g}.")
    return float(radius)


@functools.lru_cache(maxsize=1)
def _around_every_cell(grid: Grid, radius: float) -> Discs:
    located = discs(grid, radius, grid.located)

    def with_gaps(values: np.ndarray) -> np.ndarray:
        maxima = np.full_like(values, np.nan)
        maxima[:, grid.located] = located(values)
        return maxima

    return located if len(grid.located) == len(grid) else with_gaps
