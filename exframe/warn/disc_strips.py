"""The disc maximum on any set of points: stations, unstructured grids, and where other grids fold or have holes.

The points are sorted into strips of latitude, and by longitude within each. A disc then holds one run of each strip
that it crosses, and a few points at the ends of the run, which are measured one by one. The maximum of a run is two
look-ups in a table of the maxima of all runs whose length is a power of two.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from exframe.data.fields import Grid

_CENTRES = 2048
_TABLE_BYTES = 128 * 2**20
_PLAN_BYTES = 512 * 2**20


class StripDiscs:
    """The discs around the cells `centres`, which all have a position."""

    def __init__(self, grid: Grid, radius: float, centres: np.ndarray) -> None:
        self.grid, self.radius, self.centres = grid, radius, centres
        period, cells = grid.surface.period, grid.located
        y = grid.y[cells]
        self.east = grid.x % period if period else grid.x - np.nanmin(grid.x)
        self.span = period or float(np.nanmax(self.east)) + 1
        strip = np.unique((y - y.min()) // self._height(), return_inverse=True)[1]
        keys = self._key(strip, self.east[cells])
        order = np.argsort(keys, kind="stable")
        self.cells, self.keys = cells[order], keys[order]
        self.points = grid.surface.points(y[order], grid.x[self.cells])
        starts = np.searchsorted(strip[order], np.arange(strip.max() + 1))
        self.south, self.north = np.minimum.reduceat(y[order], starts), np.maximum.reduceat(y[order], starts)
        # Centres in the same order, so that the look-ups of neighbours fall close together.
        rank = np.empty(len(grid), dtype=np.int64)
        rank[self.cells] = np.arange(len(cells))
        visits = np.argsort(rank[centres])
        self.groups = [visits[start : start + _CENTRES] for start in range(0, len(visits), _CENTRES)]
        # A plan too large to keep is worked out again, in part, for each field.
        self.kept: list[np.ndarray] = []
        size, last = 0, 0
        for group in self.groups:
            lookups = self._lookups(centres[group])
            size, last = size + lookups.nbytes, max(last, int(lookups.max()))
            if size <= _PLAN_BYTES:
                self.kept.append(lookups)
        self.levels = last // len(cells) + 1

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The maxima (fields, centres) of `values` (fields, cells)."""
        maxima = np.empty((len(values), len(self.centres)), values.dtype)
        together = max(8, _TABLE_BYTES // (self.levels * len(self.cells) * values.itemsize))
        for first in range(0, len(values), together):
            table = self._table(values[first : first + together])
            for group, lookups in itertools.zip_longest(self.groups, self.kept):
                rows = self._lookups(self.centres[group]) if lookups is None else lookups
                largest = table.take(rows[0], axis=0)
                found = np.empty_like(largest)
                for row in rows[1:]:
                    np.fmax(largest, table.take(row, axis=0, out=found, mode="clip"), out=largest)
                maxima[first : first + together, group] = largest.T
        return maxima

    def _height(self) -> float:
        """The distance between neighbours: thin strips mean many runs, thick ones many points to measure."""
        grid, cells = self.grid, self.grid.located
        points = grid.surface.points(grid.y[cells], grid.x[cells])
        tree = KDTree(points, balanced_tree=False, compact_nodes=False)
        spacing = np.median(tree.query(points[:: len(cells) // 200 + 1], k=[min(4, len(cells))])[0])
        return grid.surface.reach(max(float(spacing), self.radius / 200, 1e-3))

    def _key(self, strip: np.ndarray, east: np.ndarray) -> np.ndarray:
        return strip * (2 * self.span) + np.clip(east, -0.25 * self.span, 1.25 * self.span)

    def _table(self, values: np.ndarray) -> np.ndarray:
        """Row `level * cells + i` holds each field's maximum over the `2 ** level` points from `i` on."""
        table = np.empty((self.levels, len(self.cells), len(values)), values.dtype)
        table[0] = values.take(self.cells, axis=1).T
        for level in range(1, self.levels):
            shift, valid = 2 ** (level - 1), len(self.cells) - 2**level + 1
            np.fmax(table[level - 1, :valid], table[level - 1, shift : shift + valid], out=table[level, :valid])
        return table.reshape(-1, len(values))

    def _lookups(self, centres: np.ndarray) -> np.ndarray:
        """The table's rows (look-ups, centres) that make up each disc. Short lists repeat their first row."""
        owners, entries = [], []
        for owner, start, stop in self._runs(centres):
            level = np.frexp(stop - start)[1].astype(np.int64) - 1
            twice = stop - start > 1 << level
            owners += [owner, owner[twice]]
            entries += [level * len(self.cells) + start, (level * len(self.cells) + stop - (1 << level))[twice]]
        order = np.argsort(np.concatenate(owners).astype(np.int16), kind="stable")
        entry, counts = np.concatenate(entries)[order], np.bincount(np.concatenate(owners))
        position = np.arange(counts.max())[:, None]
        rows = entry[np.cumsum(counts) - counts + np.where(position < counts, position, 0)]
        return rows.astype(np.int32 if rows.max() < 2**31 else np.int64)

    def _runs(self, centres: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Runs of sorted points, as (index of the centre, start, stop), that together make each disc."""
        grid, surface, radius = self.grid, self.grid.surface, self.radius
        y, reach = grid.y[centres], 1.001 * surface.reach(radius)
        owner, strip = _spread(np.searchsorted(self.north, y - reach), np.searchsorted(self.south, y + reach, "right"))
        # By strip, then by longitude: searching in that order is several times faster.
        order = np.argsort(strip.astype(np.uint16), kind="stable")
        owner, strip = owner[order], strip[order]
        south, north, middle = self.south[strip], self.north[strip], y[owner]
        doubt = 1e-9 * self.span
        inner = np.minimum(surface.half_width(middle, south, radius), surface.half_width(middle, north, radius))
        outer = surface.half_width(middle, np.clip(surface.widest(y, radius)[owner], south, north), radius)
        inner, outer, east = np.maximum(inner - doubt, 0), np.maximum(outer, 0) + doubt, self.east[centres][owner]
        origins = surface.points(y, grid.x[centres])
        for turn in {0.0, -surface.period, surface.period}:
            near = (east + turn + outer >= 0) & (east + turn - outer <= self.span)
            if not near.any():
                continue
            base, middle = strip[near], east[near] + turn
            first, start, stop, last = (
                np.searchsorted(self.keys, self._key(base, middle + sign * width[near]))
                for sign, width in ((-1, outer), (-1, inner), (1, inner), (1, outer))
            )
            mine = owner[near]
            for end, limit, direction in ((start, first, -1), (stop, last, 1)):
                # Walk outwards. A point inside the disc joins the run, unless one outside came before it.
                run = np.flatnonzero(end != limit)
                at = end[run]
                while len(run):
                    point = at - (direction < 0)
                    apart = self.points.take(point, axis=0) - origins.take(mine[run], axis=0)
                    inside = np.einsum("ij,ij->i", apart, apart) <= surface.chord(radius) ** 2
                    joins = inside & (end[run] == at)
                    end[run] += direction * joins
                    alone = np.flatnonzero(inside & ~joins)
                    yield mine[run[alone]], point[alone], point[alone] + 1
                    more = np.flatnonzero(at + direction != limit[run])
                    run, at = run[more], at[more] + direction
            yield mine[stop > start], start[stop > start], stop[stop > start]


def _spread(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every integer of every range, after the index of its range."""
    counts = stop - start
    owner = np.repeat(np.arange(len(start)), counts)
    return owner, np.arange(len(owner)) + (start - np.cumsum(counts) + counts)[owner]
