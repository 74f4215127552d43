"""The disc maximum on a grid of evenly spaced columns.

A disc is a stack of row segments. The running maximum along the rows is widened step by step, and each segment is
taken from it by a shift, so the work grows with the radius and not with the disc's area.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from exframe.data.fields import Grid

# Rows and values handled at once, so that they stay in the processor's cache.
_BAND, _BLOCK = 96, 80_000


@dataclass(frozen=True)
class _Band:
    """The rows `start` to `stop`. For each half-width, `segments` lists (first row, last row + 1, row offset)."""

    start: int
    stop: int
    reach: int
    segments: dict[int, list[tuple[int, int, int]]]


@dataclass(frozen=True)
class RowDiscs:
    """The discs around every cell. `rim` pairs cells so close to a disc's edge that each was measured."""

    shape: tuple[int, int]
    periodic: bool
    bands: list[_Band]
    rim: list[tuple[np.ndarray, np.ndarray]]

    @classmethod
    def plan(cls, grid: Grid, radius: float) -> Self | None:
        """None if the grid is not of this kind."""
        if len(grid.shape) != 2 or grid.shape[1] < 2:
            return None
        (rows, columns), surface = grid.shape, grid.surface
        y, x = grid.y.reshape(grid.shape), grid.x.reshape(grid.shape)
        if not ((y == y[:, :1]).all() and (x == x[:1]).all()):
            return None
        y, x = y[:, 0], np.unwrap(x[0], period=surface.period) if surface.period else x[0]
        step = abs(x[-1] - x[0]) / (columns - 1)
        gap = abs(columns * step - surface.period)
        periodic = bool(gap < 0.01 * step)
        # Coordinates stored in single precision are not quite even.
        doubt = 2 * np.abs(x - np.linspace(x[0], x[-1], columns)).max() + gap * periodic + 1e-9 * step
        if not doubt < 0.02 * step or not ((np.diff(y) > 0).all() or (np.diff(y) < 0).all()):
            return None

        ordered = np.sort(y)
        reach = int((np.searchsorted(ordered, ordered + 1.001 * surface.reach(radius)) - np.arange(rows)).max())
        offsets = np.arange(-reach, reach + 1)
        source = np.arange(rows)[:, None] + offsets
        width = surface.half_width(y[:, None], y[source.clip(0, rows - 1)], radius)
        width[(source < 0) | (source >= rows)] = -1
        if surface.period and not periodic and (columns - 1) * step + width.max() + doubt >= surface.period:
            return None
        most = columns // 2 if periodic else columns - 1
        surely, perhaps = (np.floor((width + doubt * sign) / step).clip(0, most).astype(int) for sign in (-1, 1))
        surely[width < 0] = perhaps[width < 0] = -1
        rim = [
            _measure(grid, radius, row, source[row, offset], sign * perhaps[row, offset], periodic)
            for row, offset in np.argwhere(perhaps > surely)
            for sign in (-1, 1)
        ]
        bands = [_band(start, surely[start : start + _BAND], offsets) for start in range(0, rows, _BAND)]
        return cls((rows, columns), periodic, bands, rim)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The maxima of `values` (fields, cells)."""
        fields = values.reshape(len(values), *self.shape)
        maxima = np.empty(fields.shape, values.dtype)
        for band in self.bands:
            together = max(1, _BLOCK // ((band.stop - band.start + 2 * band.reach) * self.shape[1]))
            for first in range(0, len(fields), together):
                maxima[first : first + together, band.start : band.stop] = self._sweep(
                    band, fields[first : first + together]
                )
        flat = maxima.reshape(values.shape)
        for centres, cells in self.rim:
            flat[:, centres] = np.fmax(flat[:, centres], values[:, cells])
        return flat

    def _sweep(self, band: _Band, fields: np.ndarray) -> np.ndarray:
        columns, margin = self.shape[1], max(band.segments)
        top, stride = max(0, band.start - band.reach), columns + 2 * margin
        part = fields[:, top : band.stop + band.reach]
        padded = np.full((*part.shape[:2], stride), np.nan, fields.dtype)
        padded[..., margin : margin + columns] = part
        if self.periodic and margin:
            padded[..., :margin], padded[..., -margin:] = part[..., -margin:], part[..., :margin]
        # The padded rows lie end to end, so that every step is one long loop. running[i] is the maximum of the
        # `length` values from i on.
        running, length = padded.reshape(len(fields), -1), 1
        maxima = np.full((len(fields), (band.stop - band.start) * stride), np.nan, fields.dtype)
        for half, segments in band.segments.items():
            while shift := min(length, 2 * half + 1 - length):
                running, length = np.fmax(running[:, :-shift], running[:, shift:]), length + shift
            for first, last, offset in segments:
                size = (last - first - 1) * stride + columns
                into = maxima[:, (first - band.start) * stride :][:, :size]
                np.fmax(into, running[:, (first + offset - top) * stride + margin - half :][:, :size], out=into)
        return maxima.reshape(len(fields), -1, stride)[..., :columns]


def _band(start: int, halves: np.ndarray, offsets: np.ndarray) -> _Band:
    segments = defaultdict(list)
    for offset, column in zip(offsets.tolist(), halves.T, strict=True):
        edges = [0, *(np.flatnonzero(np.diff(column)) + 1).tolist(), len(column)]
        for first, last in pairwise(edges):
            if column[first] >= 0:
                segments[int(column[first])].append((start + first, start + last, offset))
    return _Band(start, start + len(halves), int(offsets[-1]), dict(sorted(segments.items())))


def _measure(
    grid: Grid, radius: float, row: int, other: int, shift: int, periodic: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The cells of `row` whose discs hold the cell `shift` columns away in the row `other`, and those cells."""
    count = grid.shape[1]
    columns = np.arange(count) if periodic else np.arange(max(0, -shift), min(count, count - shift))
    centres, cells = row * count + columns, other * count + (columns + shift) % count
    inside = grid.surface.distance(grid.y[centres], grid.x[centres], grid.y[cells], grid.x[cells]) <= radius
    return centres[inside], cells[inside]
