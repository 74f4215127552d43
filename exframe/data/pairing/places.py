"""Which values of a field stand for each site: by name, by position, or from the cells around it."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from exframe.data.fields import Field, Grid
from exframe.data.tables.stations import recognise
from exframe.errors import ExframeError, some, suggest

INTERPOLATIONS = ("nearest", "bilinear", "mean", "max")
# Enough for positions stored in single precision or with four decimals, and far less than any grid's step.
_SAME_PLACE_KM = 0.02

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Link:
    """The `cells` (site, k) that make each site's value, with -1 for none, and their `weights` if they have any.

    `distance` is to the nearest, in km. Without `cells`, the sites are the grid's own.
    """

    cells: np.ndarray | None
    weights: np.ndarray | None = None
    distance: np.ndarray | None = None


class Places:
    """Sites, and how a mesh's values get there: from the `nearest` cell, `bilinear`ly, or as the `mean` or `max` of
    the cells within `radius` km."""

    def __init__(self, sites: Grid, interpolation: str = "nearest", radius: float = 0.0) -> None:
        check_interpolation(interpolation, radius)
        self.sites, self.interpolation, self.radius = sites, interpolation, radius
        self._links: dict[Grid, Link] = {}

    def link(self, grid: Grid) -> Link:
        """Worked out once for each grid."""
        if grid not in self._links:
            if grid == self.sites and not (grid.mesh and self.radius):
                self._links[grid] = Link(None)
            else:
                self._links[grid] = self._from_mesh(grid) if grid.mesh else Link(_same_sites(grid, self.sites)[:, None])
        return self._links[grid]

    def cells(self, grid: Grid) -> np.ndarray | None:
        """What `Field.read` takes."""
        cells = self.link(grid).cells
        return None if cells is None else cells.ravel()

    def served(self, field: Field) -> np.ndarray:
        """Which sites any of the field's grids has a value for."""
        links = [self.link(grid).cells for grid in field.grids]
        return np.any(
            [np.ones(len(self.sites), bool) if cells is None else cells[:, 0] >= 0 for cells in links], axis=0
        )

    def take(self, sites: np.ndarray) -> "Places":
        """Some of the sites."""
        taken = Places(self.sites.take(sites), self.interpolation, self.radius)
        for grid, link in self._links.items():
            arrays = (None if item is None else item[sites] for item in (link.cells, link.weights, link.distance))
            taken._links[grid] = Link(sites[:, None]) if link.cells is None else Link(*arrays)
        return taken

    def reduce(self, values: np.ndarray, grid: Grid) -> np.ndarray:
        """From values (..., site * k) at the cells to values (..., site). Missing cells are left out."""
        link = self.link(grid)
        if link.cells is None or link.cells.shape[1] == 1:
            return values
        values = values.reshape(*values.shape[:-1], *link.cells.shape)
        if self.interpolation == "max":
            return np.fmax.reduce(values, axis=-1)
        weights = ~np.isnan(values) * (1.0 if link.weights is None else link.weights)
        with np.errstate(invalid="ignore"):
            return (np.nan_to_num(values) * weights).sum(axis=-1) / weights.sum(axis=-1)

    def describe(self, field: Field) -> list[str]:
        """A sentence on how the sites get their values, if they are not the field's own."""
        distances = [link.distance for link in map(self.link, field.grids) if link.distance is not None]
        if not distances or not (farthest := np.fmax.reduce(np.concatenate(distances), initial=0)) > _SAME_PLACE_KM:
            return []
        how = {"nearest": "its nearest cell", "bilinear": "the four cells around it, bilinearly"}.get(
            self.interpolation, f"the {self.interpolation} of the cells within {self.radius:g} km"
        )
        return [f"Each site takes {field.name} from {how}. The nearest cell is up to {farthest:.3g} km away."]

    def _from_mesh(self, grid: Grid) -> Link:
        sites = self.sites
        if not len(sites.located):
            raise ExframeError("The stations have no positions to find on the grid. Give lat and lon, or stations.")
        if sites.on_sphere != grid.on_sphere:
            raise ExframeError("Only one of forecast and observation has latitude and longitude. Give them to both.")
        points = grid.surface.points(grid.y[grid.located], grid.x[grid.located])
        tree = KDTree(points, balanced_tree=False, compact_nodes=False)
        wanted = grid.surface.points(sites.y[sites.located], sites.x[sites.located])
        apart, found = tree.query(wanted)
        within = apart <= _reach(grid, tree, found) + _SAME_PLACE_KM
        inside, nearest, weights = sites.located[within], grid.located[found[within]], None
        around = nearest[:, None]
        if self.interpolation == "bilinear":
            around, shares = _corners(grid, nearest, sites.y[inside], sites.x[inside])
            weights = np.zeros((len(sites), 4))
            weights[inside] = shares
        elif self.radius and len(inside):
            discs = tree.query_ball_point(wanted[within], grid.surface.chord(self.radius))
            around = np.full((len(inside), max(1, *map(len, discs))), -1)
            around[:, 0] = nearest
            for row, disc in zip(around, discs, strict=True):
                row[: len(disc)] = grid.located[disc]
        cells, distance = np.full((len(sites), around.shape[1]), -1), np.full(len(sites), np.nan)
        cells[inside], distance[inside] = around, apart[within]
        return Link(cells, weights, distance)


def check_interpolation(interpolation: str, radius: float) -> None:
    """Refuse a pair of settings that means nothing."""
    if interpolation not in INTERPOLATIONS:
        raise ExframeError(f"There is no interpolation '{interpolation}'. {suggest(interpolation, INTERPOLATIONS)}")
    if not 0 <= radius < np.inf or bool(radius) != (interpolation in ("mean", "max")):
        raise ExframeError(
            f"interpolation is {interpolation} and radius {radius:g}. A neighbourhood's mean or max needs a radius "
            "in km above 0, and the others take none."
        )


def meet(
    forecast: Field, observed: Field, interpolation: str = "nearest", radius: float = 0.0, sites: Grid | None = None
) -> tuple[Places, Places, list[str]]:
    """The places of a forecast and of its observation, which have the same sites, and notes.

    Unless `sites` are given, a mesh goes to the observations' sites, and stations keep their own.
    """
    if interpolation != "nearest" and not forecast.grid.mesh:
        raise ExframeError(f"interpolation is {interpolation}, but {forecast} is at stations already. Leave it out.")
    if sites is None:
        sites = observed.grid if forecast.grid.mesh else forecast.grid
    ours, theirs, notes = Places(sites, interpolation, radius), Places(sites), []
    try:
        served, watched = ours.served(forecast), theirs.served(observed)
    except Nameless as error:
        nameless = observed if forecast.grid.names is not None else forecast
        remedy = forecast.options.say("columns", "NAME", "station")
        raise ExframeError(f"{nameless.title} has no stations to join by. Name their column with {remedy}.") from error
    if not served.any():
        raise ExframeError(
            f"No observed point lies on the forecast's grid, so the two do not overlap: {forecast} is "
            f"{_where(forecast.grid)}, and {observed} {_where(sites)}. Check latitude and longitude of both."
        )
    if not served.all():
        outside = np.flatnonzero(~served)
        what = "cell(s)" if sites.mesh else "station(s)"
        names = "" if sites.mesh else f": {some(sites.labels(outside), 30)}"
        notes.append(f"{len(outside):,} {what} lie outside the grid or have no position, and are left out{names}.")
        log.warning(notes[-1])
        ours, theirs = (places.take(np.flatnonzero(served)) for places in (ours, theirs))
    elif not forecast.grid.mesh and not observed.grid.mesh and watched.any():
        ours.sites = theirs.sites = _completed(sites, observed.grid)
    return ours, theirs, [*notes, *ours.describe(forecast), *theirs.describe(observed)]


class Nameless(ExframeError):
    """Two sets of sites have neither names nor positions in common."""


def _same_sites(grid: Grid, sites: Grid) -> np.ndarray:
    """For each of `sites`, the same one in `grid`, or -1."""
    found = np.full(len(sites), -1)
    if grid.names is not None and sites.names is not None:
        names = pd.Series(sites.names).replace(recognise(sites.names.tolist(), grid.names.tolist()))
        first = pd.Series(np.arange(len(grid)), grid.names).groupby(level=0).first()
        found = first.reindex(names, fill_value=-1).to_numpy()
    if (found >= 0).any():
        return found
    if len(grid.located) and len(sites.located) and grid.on_sphere == sites.on_sphere:
        here, there = (item.surface.points(item.y[item.located], item.x[item.located]) for item in (sites, grid))
        found = np.full(len(sites), -1)
        found[sites.located] = np.append(grid.located, -1)[
            KDTree(there).query(here, distance_upper_bound=_SAME_PLACE_KM)[1]
        ]
        return found
    if grid.names is not None and sites.names is not None:
        return found
    if len(grid) == 1 and len(set(sites.labels())) == 1:
        return np.zeros(len(sites), dtype=np.intp)
    raise Nameless("The stations have neither names nor positions to join by. Give them one or the other.")


def _completed(sites: Grid, other: Grid) -> Grid:
    """The sites, with what only the other side knows of them."""
    if other == sites:
        return sites
    partner = _same_sites(other, sites)
    facts = {}
    for name in ("y", "x", "altitude"):
        if (theirs := getattr(other, name)) is not None:
            own, theirs = getattr(sites, name), np.where(partner < 0, np.nan, theirs[partner])
            facts[name] = theirs if own is None else np.where(np.isnan(own), theirs, own)
    if sites.names is None and other.names is not None and len(sites.located):
        facts["names"] = np.where(partner < 0, sites.labels(), other.names[partner])
    return replace(sites, **facts)  # type: ignore[arg-type]


def _where(grid: Grid) -> str:
    if not len(grid.located):
        return "without positions"
    (south, north), (west, east) = ((np.nanmin(axis), np.nanmax(axis)) for axis in (grid.y, grid.x))
    names = ("lat", "lon") if grid.on_sphere else ("y", "x")
    return f"at {names[0]} {south:.4g} to {north:.4g}, {names[1]} {west:.4g} to {east:.4g}"


def _reach(grid: Grid, tree: KDTree, found: np.ndarray) -> np.ndarray:
    """How far a point may lie from each of these cells and still be within the grid: half a cell's diagonal."""
    used, inverse = np.unique(found, return_inverse=True)
    if len(grid.shape) != 2:
        # The sixth neighbour lies in the next row, even where rows are twice as far apart as their cells.
        return 0.75 * tree.query(tree.data[used], k=[min(7, tree.n)])[0][inverse, 0]
    index, steps = np.unravel_index(grid.located[used], grid.shape), []
    for axis, size in enumerate(grid.shape):
        step = np.zeros(len(used))
        for shift in (-1, 1):
            moved = [(at + shift).clip(0, size - 1) if other == axis else at for other, at in enumerate(index)]
            cells = np.ravel_multi_index(moved, grid.shape)
            step = np.fmax(
                step, np.linalg.norm(grid.surface.points(grid.y[cells], grid.x[cells]) - tree.data[used], axis=-1)
            )
        steps.append(step)
    return 0.52 * np.hypot(*steps)[inverse]


def _corners(grid: Grid, nearest: np.ndarray, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four cells around each point and their weights, by Newton's method on the fractional row and column."""
    if len(grid.shape) != 2 or min(grid.shape) < 2:
        raise ExframeError("Bilinear interpolation needs a grid of rows and columns. Use nearest, mean or max.")
    north, east = grid.y.reshape(grid.shape), grid.x.reshape(grid.shape)
    regular = grid.on_sphere and (north == north[:, :1]).all() and (east == east[:1]).all()
    gaps = (np.diff(east[0], append=east[0, 0]) + 180) % 360 - 180
    wraps = regular and np.isclose(gaps[-1], gaps[0], rtol=0.01)
    last = np.array(grid.shape) - (1, 1 - wraps)

    def offsets(cells: np.ndarray) -> np.ndarray:
        """From each point to its corners, (point, corner, 2)."""
        up, across = grid.y[cells] - y[:, None], grid.x[cells] - x[:, None]
        if regular or not grid.on_sphere:
            return np.stack([up, (across + 180) % 360 - 180 if regular else across], axis=-1)
        # On the tangent plane, which also serves near a pole.
        here, there, turn = np.radians(y[:, None]), np.radians(grid.y[cells]), np.radians(across)
        up = np.cos(here) * np.sin(there) - np.sin(here) * np.cos(there) * np.cos(turn)
        return np.stack([up, np.cos(there) * np.sin(turn)], axis=-1)

    at = np.column_stack(np.unravel_index(nearest, grid.shape)).astype(np.float64)
    for _ in range(8):
        corner = np.minimum(np.floor(at), last - 1).astype(np.intp)
        rows, columns = corner[:, :1] + (0, 0, 1, 1), (corner[:, 1:] + (0, 1, 0, 1)) % grid.shape[1]
        cells, (s, t) = rows * grid.shape[1] + columns, (at - corner).T
        weights = np.column_stack([(1 - s) * (1 - t), (1 - s) * t, s * (1 - t), s * t])
        slopes = np.stack([np.column_stack([t - 1, -t, 1 - t, t]), np.column_stack([s - 1, 1 - s, -s, s])], axis=-1)
        vectors = np.nan_to_num(offsets(cells))
        miss, jacobian = np.einsum("pc,pcv->pv", weights, vectors), np.einsum("pci,pcv->pvi", slopes, vectors)
        at = at - np.einsum("piv,pv->pi", np.linalg.pinv(jacobian), miss)
        at[:, 1] = at[:, 1] % last[1] if wraps else at[:, 1]
        at = at.clip(0, last)
    return cells, weights
