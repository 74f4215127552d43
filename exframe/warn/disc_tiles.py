"""The disc maximum on a smooth grid of rows and columns: projected, rotated or curvilinear.

Within a tile, nearly all discs hold the same offsets in row and column. Those that all of them hold form runs along
the rows, which are shifts of a running maximum. Each of the few others has a mask of the cells whose discs hold it.
Tiles in which the grid jumps, folds or has holes are left to the strips.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Self

import numpy as np

from exframe.data.fields import Grid
from exframe.warn.disc_strips import StripDiscs

# A tile's rows and columns, and the values handled at once, so that they stay in the processor's cache.
_TILE, _BLOCK = (96, 128), 80_000
# A tile is left to the strips if its steps vary by this share, or if so many offsets in each row need measuring.
_UNEVEN, _DOUBTFUL = 0.25, 16

Box = tuple[slice, slice]


@dataclass(frozen=True)
class _Tile:
    """The cells `centres`, whose discs lie within `source`. That goes to `place` in a sheet of the shape `padded`.

    With the sheet's rows laid end to end, an offset is a shift. `runs` has the shifts at which runs of each length
    start, and `rim` the other shifts, each with a row of packed bits in `masks`.
    """

    centres: Box
    source: Box
    place: Box
    padded: tuple[int, int]
    runs: dict[int, list[int]]
    rim: list[int]
    masks: np.ndarray

    def apply(self, fields: np.ndarray, into: np.ndarray) -> None:
        """Fill its part of `into` with the maxima of `fields` (field, row, column)."""
        (rows, columns), stride = _sizes(self.centres), self.padded[1]
        size = (rows - 1) * stride + columns
        bits = np.unpackbits(self.masks, axis=1, count=size).astype(fields.dtype)
        with np.errstate(invalid="ignore"):
            # 1 keeps a value, and NaN hides it from the maximum.
            factors = bits / bits
        together = max(1, _BLOCK // (self.padded[0] * stride))
        for chosen in (slice(first, first + together) for first in range(0, len(fields), together)):
            part = fields[chosen, *self.source]
            sheet = np.full((len(part), *self.padded), np.nan, fields.dtype)
            sheet[:, *self.place] = part
            # running[i] is the maximum of the `length` values from i on.
            running, length = sheet.reshape(len(part), -1), 1
            maxima = np.full((len(part), rows * stride), np.nan, fields.dtype)
            largest, masked = maxima[:, :size], np.empty((len(part), size), fields.dtype)
            for shift, factor in zip(self.rim, factors, strict=True):
                np.fmax(largest, np.multiply(running[:, shift : shift + size], factor, out=masked), out=largest)
            for wanted, shifts in self.runs.items():
                while step := min(length, wanted - length):
                    running, length = np.fmax(running[:, :-step], running[:, step:]), length + step
                for shift in shifts:
                    np.fmax(largest, running[:, shift : shift + size], out=largest)
            into[chosen, *self.centres] = maxima.reshape(len(part), rows, stride)[..., :columns]


@dataclass(frozen=True)
class TileDiscs:
    """The discs around every cell that has a position. `rest` serves those that no tile does."""

    shape: tuple[int, ...]
    tiles: list[_Tile]
    rest: StripDiscs | None

    @classmethod
    def plan(cls, grid: Grid, radius: float) -> Self | None:
        """None if the grid is not of this kind."""
        if len(grid.shape) != 2 or min(grid.shape) < 2:
            return None
        points, chord = grid.surface.points(grid.y, grid.x).reshape(*grid.shape, -1), grid.surface.chord(radius)
        edges = (np.linspace(0, n, -(-n // most) + 1).astype(int) for n, most in zip(grid.shape, _TILE, strict=True))
        placed = np.isfinite(grid.y).reshape(grid.shape)
        spans = [[slice(*ends) for ends in pairwise(axis.tolist())] for axis in edges]
        boxes = [box for box in product(spans[0], spans[1]) if placed[box].any()]
        middles = np.array([points[box][placed[box]].mean(axis=0) for box in boxes])
        radii = np.array([np.nanmax(_apart(points[box], middle)) for box, middle in zip(boxes, middles, strict=True)])
        tiles, left = [], placed.copy()
        for box, middle, reach in zip(boxes, middles, 1.000001 * (radii + chord), strict=True):
            if _steps(points[box]) is not None:
                near = [boxes[index] for index in np.flatnonzero(_apart(middles, middle) <= reach + radii)]
                if tile := _plan_tile(points, box, _window(points, near, middle, reach), chord):
                    tiles.append(tile)
                    left[box] = False
        if not tiles:
            return None
        return cls(grid.shape, tiles, StripDiscs(grid, radius, np.flatnonzero(left)) if left.any() else None)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The maxima of `values` (fields, cells). Those of cells without a position are arbitrary."""
        fields = values.reshape(len(values), *self.shape)
        maxima = np.empty(fields.shape, values.dtype)
        for tile in self.tiles:
            tile.apply(fields, maxima)
        flat = maxima.reshape(values.shape)
        if self.rest:
            flat[:, self.rest.centres] = self.rest(values)
        return flat


def _sizes(box: Box) -> tuple[int, int]:
    return box[0].stop - box[0].start, box[1].stop - box[1].start


def _apart(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    vectors = points - others
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def _window(points: np.ndarray, boxes: list[Box], middle: np.ndarray, reach: float) -> Box:
    """The least box that holds all cells of `boxes` within `reach` of `middle`."""
    found = [
        [along.start + at for along, at in zip(box, np.nonzero(_apart(points[box], middle) <= reach), strict=True)]
        for box in boxes
    ]
    rows, columns = (np.concatenate(axis) for axis in zip(*found, strict=True))
    return slice(int(rows.min()), int(rows.max()) + 1), slice(int(columns.min()), int(columns.max()) + 1)


def _steps(points: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The steps to the next row and column, (2, component), and how far any differs from them. None if by much.

    The components are along and across the grid, so that the earth's curve falls into one of its own.
    """
    steps = [np.diff(points, axis=axis).reshape(-1, points.shape[-1]) for axis in (0, 1)]
    if not all(len(step) and np.isfinite(step).all() for step in steps):
        return None
    frame = np.linalg.qr(np.column_stack([step[len(step) // 2] for step in steps]), mode="complete")[0]
    turned = [frame.T @ step.T for step in steps]
    low, high = (np.array([end(step, axis=1) for step in turned]) for end in (np.min, np.max))
    usual, error = (high + low) / 2, (high - low) / 2
    return (usual, error) if (np.linalg.norm(error, axis=1) < _UNEVEN * np.linalg.norm(usual, axis=1)).all() else None


def _plan_tile(points: np.ndarray, centres: Box, window: Box, chord: float) -> _Tile | None:
    """No disc of `centres` holds a cell outside `window`."""
    if (steps := _steps(points[window])) is None:
        return None
    # An offset is a sum of steps, which bounds its length from both sides.
    spans = [np.arange(w.start - c.stop + 1, w.stop - c.start) for c, w in zip(centres, window, strict=True)]
    offsets = np.stack(np.meshgrid(*spans, indexing="ij"), axis=-1).reshape(-1, 2)
    usual, error = np.abs(offsets @ steps[0]), np.abs(offsets) @ steps[1] + 1e-9
    possible = _apart(np.maximum(usual - error, 0), np.zeros(1)) <= chord
    offsets, sure = offsets[possible], _apart((usual + error)[possible], np.zeros(1)) <= chord
    halo = np.abs(offsets).max(axis=0).tolist()
    if np.count_nonzero(~sure) > _DOUBTFUL * (2 * halo[0] + 1):
        return None
    (rows, columns), place, source = _sizes(centres), [], []
    for own, wide, margin in zip(centres, window, halo, strict=True):
        source.append(slice(max(wide.start, own.start - margin), min(wide.stop, own.stop + margin)))
        place.append(slice(source[-1].start - own.start + margin, source[-1].stop - own.start + margin))
    padded = rows + 2 * halo[0], columns + 2 * halo[1]
    sheet = np.full((points.shape[-1], *padded), np.nan)
    sheet[:, *place] = np.moveaxis(points[*source], -1, 0)
    own_points = np.moveaxis(points[centres], -1, 0).copy()
    rim, masks, corners = [], [], offsets + halo
    for index in np.flatnonzero(~sure):
        top, left = corners[index].tolist()
        vectors = sheet[:, top : top + rows, left : left + columns] - own_points
        squares = np.einsum("irc,irc->rc", vectors, vectors)
        sure[index] = not (squares > chord**2).any()
        if not sure[index] and (inside := squares <= chord**2).any():
            rim.append(top * padded[1] + left)
            masks.append(np.packbits(np.pad(inside, ((0, 0), (0, 2 * halo[1])))))
    packed = np.array(masks, dtype=np.uint8).reshape(len(rim), -(-rows * padded[1] // 8))
    runs = _runs(corners[sure] @ (padded[1], 1))
    return _Tile(centres, (source[0], source[1]), (place[0], place[1]), padded, runs, rim, packed)


def _runs(shifts: np.ndarray) -> dict[int, list[int]]:
    """Ascending shifts as runs: by length, from the shortest, where they start."""
    runs = defaultdict(list)
    for run in np.split(shifts, np.flatnonzero(np.diff(shifts) > 1) + 1):
        runs[len(run)].append(int(run[0]))
    return dict(sorted(runs.items()))
