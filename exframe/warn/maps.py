"""The picture of issued warnings: a row of three maps for each period."""

import logging
import os

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap

from exframe.data.fields import Grid
from exframe.report import style
from exframe.warn.canvas import Canvas
from exframe.warn.rule import Rule

log = logging.getLogger(__name__)

_MOST_ROWS = 8


def draw(maps: xr.Dataset, grid: Grid, rule: Rule, path: str | os.PathLike[str]) -> None:
    """Draw what `issue` returned. Of many periods, those with the most warned cells are shown."""
    dims = [dim for dim in maps["warning"].dims if dim not in grid.dims]
    shown = [dict(zip(dims, at, strict=True)) for at in np.ndindex(*(maps.sizes[dim] for dim in dims))]
    issued, warned = (
        np.ravel(count(maps["warning"], list(grid.dims))) for count in (xr.DataArray.count, xr.DataArray.sum)
    )
    ranked = [index for index in np.argsort(-warned, kind="stable") if issued[index]]
    if len(ranked) > _MOST_ROWS:
        log.info(f"The picture shows the {_MOST_ROWS} of {len(ranked)} periods with the most warned cells.")
    periods = [maps.isel(shown[index]) for index in sorted(ranked[:_MOST_ROWS])]
    canvas = Canvas(grid, 3 * len(periods), 3, f"Warning of {rule.event}. Grey marks what has no forecast.")
    finite = maps["optimal_quantile"].values[np.isfinite(maps["optimal_quantile"].values)]
    low, high = finite.min(initial=rule.threshold), finite.max(initial=rule.threshold)
    columns: dict[str, tuple[Colormap, float, float, float | None, str]] = {
        "probability": (colormaps["Blues"], 0, 1, rule.cutoff, f"Probability; cut-off {rule.cutoff:.3g}"),
        "warning": (ListedColormap(["#ffffff", style.COLOURS[1]]), -0.5, 1.5, None, "Warning"),
        "optimal_quantile": (value_colours(rule), low, high, rule.threshold, f"Quantile {rule.quantile_level:.3g}"),
    }
    panels = iter(canvas.panels)
    for period in periods:
        for name, (colours, bottom, top, mark, title) in columns.items():
            values, is_value = period[name].transpose(*grid.dims).values.ravel(), name == "optimal_quantile"
            title += _when(period) if name == "warning" else ""
            bar = canvas.show(
                next(panels), grid, values, title, colours, is_value and rule.below, vmin=bottom, vmax=top
            )
            if mark is None:
                bar.set_ticks([0, 1], labels=["no", "yes"])
            else:
                bar.ax.axhline(mark, color=style.COLOURS[1], linewidth=2.5)
                bar.set_label(style.plain(rule.units or period[name].attrs.get("units", "")) * is_value)
    canvas.save(path)


def value_colours(rule: Rule) -> Colormap:
    """Dark on the side of the event."""
    return colormaps["YlGnBu_r" if rule.below else "YlGnBu"]


def _when(period: xr.Dataset) -> str:
    words = (
        f" for {str(period['valid_time'].values)[:16].replace('T', ' ')} UTC" if "valid_time" in period.coords else ""
    )
    return words + (f", +{period['lead'].values / np.timedelta64(1, 'h'):g} h" if "lead" in period.coords else "")
