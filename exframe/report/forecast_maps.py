"""The forecast page's maps: an event's probability at each lead, with the warnings marked."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure

from exframe.report import basemap, style
from exframe.report.outlook import Outlook, clock

# In %. Warnings of rare events start at low chances, so the steps are finest there.
_STEPS = (0, 1, 2, 5, 10, 20, 40, 60, 80, 100)
_COLOURS = ListedColormap(["white", *colormaps["YlOrRd"](np.linspace(0.05, 1, len(_STEPS) - 2))])
_SHADING: dict[str, Any] = {
    "cmap": _COLOURS.with_extremes(bad="#bdbdbd"),
    "norm": BoundaryNorm(_STEPS, _COLOURS.N, clip=True),
}
_NAMED, _CROWDED = 15, 200


def event_maps(outlook: Outlook, event: int) -> Figure | None:
    """A map for each lead, or None if no site has both a position and a forecast."""
    x, latitude = basemap.longitudes(outlook.by_site("longitude")), outlook.by_site("latitude")
    if np.nanmax(x, initial=0) - np.nanmin(x, initial=0) > 330:
        x = (x + 180) % 360 - 180
    placed, gridded = np.isfinite(x + latitude), len(outlook.site_dims) == 2
    if np.isnan(outlook.probability[placed, :, event]).all():
        return None
    shape, leads = np.clip(basemap.shape(x[placed], latitude[placed], gridded), 0.3, 1.5), len(outlook.hours)
    columns = 2 if leads in (2, 4) or shape < 0.7 or len(x) > _CROWDED else 3
    width = 5.6 if leads == 1 else 5.2 if columns == 2 and (shape < 1 or len(x) > _CROWDED) else 3.5
    if gridded and shape < 0.7:
        columns, width = 1, 10
    figure, panels = style.panels(leads, columns, (width, (width - 0.5) * shape + 0.6))
    figure.set_figheight(figure.get_figheight() + 0.5)
    for lead, panel in enumerate(panels):
        chance, warned = 100 * outlook.probability[:, lead, event], outlook.warned[:, lead, event]
        if gridded:
            shape_of = [outlook.forecasts.sizes[dim] for dim in outlook.site_dims]
            drawn = _cells(panel, *(values.reshape(shape_of) for values in (x, latitude, chance, warned)))
        else:
            drawn = _dots(panel, x, latitude, chance, warned)
        for site in np.flatnonzero(placed) if len(outlook.stations) in range(1, _NAMED + 1) else ():
            name, at = style.plain(outlook.stations[site][:16]), (x[site], latitude[site])
            panel.annotate(name, at, (6, 4), textcoords="offset points", fontsize=7.5).set_in_layout(False)
        basemap.draw(panel, x[placed], latitude[placed])
        style.label(panel, "", "", f"{clock(outlook.valid(lead))}, +{outlook.hours[lead]:g} h")
    length = min(1, 4.5 / figure.get_figwidth())
    bar = figure.colorbar(drawn, ax=panels[:columns], location="top", shrink=length, aspect=30, ticks=_STEPS)
    bar.set_label(style.plain(f"{outlook.event(event)}: probability in %"), fontsize=9)
    bar.ax.tick_params(labelsize=8.5)
    return figure


def _dots(panel: Axes, x: np.ndarray, y: np.ndarray, chance: np.ndarray, warned: np.ndarray) -> Any:
    """The highest chances come last, so that none is hidden. A warned station is a triangle."""
    area, known = float(np.clip(14_000 / len(x), 5, 70)), np.isfinite(chance)
    panel.scatter(x[~known], y[~known], area / 2, style.GREY, marker="x", linewidths=0.8)
    order = np.argsort(chance)[: known.sum()]
    for sites, marker, size, edge in (
        (order[~warned[order]], "o", 1, style.GREY),
        (order[warned[order]], "^", 1.9, "k"),
    ):
        outline: dict[str, Any] = {"edgecolors": edge, "linewidths": min(0.8, area / 25)}
        drawn = panel.scatter(x[sites], y[sites], size * area, chance[sites], marker=marker, **outline, **_SHADING)
    return drawn


def _cells(panel: Axes, x: np.ndarray, y: np.ndarray, chance: np.ndarray, warned: np.ndarray) -> Any:
    """Warned cells are outlined and dotted."""
    axis = int(np.ptp(x[0]) > 0)
    order = np.argsort(x.take(0, 1 - axis))
    x, y, chance, warned = (values.take(order, axis) for values in (x, y, chance, warned))
    if warned.any():
        panel.contourf(x, y, warned, [0.5, 1.5], colors="none", hatches=[".."], zorder=2).set_linewidth(0)
        panel.contour(x, y, warned, [0.5], colors="black", linewidths=0.9, zorder=3)
    return panel.pcolormesh(x, y, chance, shading="nearest", **_SHADING)
