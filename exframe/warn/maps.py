"""The picture of issued warnings: a row of three maps for each period."""

import logging
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from exframe.errors import ExframeError
from exframe.files import replacing
from exframe.report import style
from exframe.warn.grid import SPHERE, Grid
from exframe.warn.rule import Rule

log = logging.getLogger(__name__)

_MOST_ROWS = 8
_MISSING = "#bdbdbd"


def draw(maps: xr.Dataset, grid: Grid, rule: Rule, path: str | os.PathLike[str]) -> None:
    """Draw what `issue` returned. Of many periods, those with the most warned cells are shown."""
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise ExframeError(f"Cannot draw {path}. End the picture's name in .png, .pdf, .svg or .jpg.")
    dims = [dim for dim in maps["warning"].dims if dim not in grid.dims]
    periods = [maps.isel(dict(zip(dims, at, strict=True))) for at in np.ndindex(*(maps.sizes[dim] for dim in dims))]
    periods = [period for period in periods if period["warning"].notnull().any()]
    if len(periods) > _MOST_ROWS:
        log.info(f"The picture shows the {_MOST_ROWS} of {len(periods)} periods with the most warned cells.")
        ranked = np.argsort([-float(period["warning"].sum()) for period in periods], kind="stable")
        periods = [periods[index] for index in sorted(ranked[:_MOST_ROWS])]
    y, x = grid.y, _unbroken(grid)
    stretch = 1 / np.cos(np.radians(min(abs(np.nanmean(y)), 75))) if grid.surface is SPHERE else 1.0
    height = stretch * (np.nanmax(y) - np.nanmin(y)) / max(np.nanmax(x) - np.nanmin(x), 1e-9)
    figure, axes = style.panels(3 * len(periods), 3, (4.3, 3.1 * np.clip(height, 0.4, 1.4) + 0.9))
    figure.suptitle(style.plain(f"Warning of {rule.event}. Grey cells have no forecast."), fontsize=11)
    finite = maps["optimal_quantile"].values[np.isfinite(maps["optimal_quantile"].values)]
    low, high = finite.min(initial=rule.threshold), finite.max(initial=rule.threshold)
    columns: dict[str, tuple[Any, float, float, float | None, str]] = {
        "probability": (colormaps["Blues"], 0, 1, rule.cutoff, f"Probability; cut-off {rule.cutoff:.3g}"),
        "warning": (ListedColormap(["#ffffff", style.COLOURS[1]]), -0.5, 1.5, None, "Warning"),
        "optimal_quantile": (colormaps["YlGnBu"], low, high, rule.threshold, f"Quantile {1 - rule.cutoff:.3g}"),
    }
    axis_names = ("Longitude (°)", "Latitude (°)") if grid.surface is SPHERE else ("x (km)", "y (km)")
    for row, period in enumerate(periods):
        for panel, (name, (colours, bottom, top, mark, title)) in zip(axes[3 * row :], columns.items(), strict=False):
            values = period[name].transpose(*grid.dims).values.ravel()
            options = {"cmap": colours.with_extremes(bad=_MISSING), "vmin": bottom, "vmax": top, "rasterized": True}
            bar = figure.colorbar(_shade(panel, grid, x, values, options), ax=panel, shrink=0.85)
            bar.ax.tick_params(labelsize=8.5)
            if mark is None:
                bar.set_ticks([0, 1], labels=["no", "yes"])
            else:
                bar.ax.axhline(mark, color=style.COLOURS[1], linewidth=2.5)
                bar.set_label(style.plain(period[name].attrs.get("units", "") if name != "probability" else ""))
            style.label(panel, *axis_names, title + (_when(period) if name == "warning" else ""))
            panel.grid(False)
            panel.locator_params(nbins=5)
            panel.set_aspect(stretch if 0.1 < height < 10 else "auto")
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=110)


def _unbroken(grid: Grid) -> np.ndarray:
    """The cells' `x`, with longitudes cut at their widest gap, so that a map across the date line is one piece."""
    if grid.surface is not SPHERE:
        return grid.x
    ordered = np.unique(grid.x[grid.located] % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if np.nanmax(grid.x) - np.nanmin(grid.x) <= 360 - 0.99 * gaps.max():
        return grid.x
    west = (ordered[(gaps.argmax() + 1) % len(ordered)] + 180) % 360 - 180
    return (grid.x - west + 1e-6) % 360 + west


def _shade(panel: Axes, grid: Grid, x: np.ndarray, values: np.ndarray, options: dict[str, Any]) -> Any:
    """Cells if the grid is one sheet in this projection, and dots if not."""
    if len(grid.shape) == 2 and min(grid.shape) > 1 and len(grid.located) == len(grid):
        y2, x2 = grid.y.reshape(grid.shape), x.reshape(grid.shape)
        steps = [np.abs(np.diff(x2, axis=axis)).max() for axis in (0, 1)]
        if max(steps) <= 0.5 * np.ptp(x):
            panel.set_facecolor(_MISSING)
            with warnings.catch_warnings():
                # A curved grid is not monotonic in longitude, which Matplotlib takes for a mistake.
                warnings.filterwarnings("ignore", "The input coordinates to pcolormesh")
                return panel.pcolormesh(x2, y2, values.reshape(grid.shape), shading="nearest", **options)
    # The highest values last, so that no warning is hidden.
    order = np.argsort(np.nan_to_num(values, nan=-np.inf))
    size = float(np.clip(20_000 / len(grid), 1, 40))
    edges: dict[str, Any] = {"edgecolors": style.GREY, "linewidths": 0.3 if size > 8 else 0}
    return panel.scatter(x[order], grid.y[order], size, values[order], plotnonfinite=True, **edges, **options)


def _when(period: xr.Dataset) -> str:
    words = (
        f" for {str(period['valid_time'].values)[:16].replace('T', ' ')} UTC" if "valid_time" in period.coords else ""
    )
    return words + (f", +{period['lead'].values / np.timedelta64(1, 'h'):g} h" if "lead" in period.coords else "")
