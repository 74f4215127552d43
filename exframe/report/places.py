"""Where and when: the map of skill, and the largest events with what each model said."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from exframe.report import basemap, style
from exframe.report.view import View
from exframe.verification.cases import labels, stations

_NAMED, _DENSE = 60, 500


def dot_layer(count: int) -> float:
    """The z-order of a map's dots. So many that they would hide the coasts go under those."""
    return 0.5 if count > _DENSE else 1


def station_map(view: View) -> Figure | None:
    """A map of each model's Brier skill for the commonest event, or None unless two sites have a place and a score."""
    lat, lon = (labels(view.layout, name, "site") for name in ("latitude", "longitude"))
    placed = np.isfinite(lat + lon)
    if placed.sum() < 2:
        return None
    skill = {model: values[placed] for model, values in view.evaluation.highlights.site_skill.items()}
    scored = np.concatenate([[], *(values[np.isfinite(values)] for values in skill.values())])
    if len(scored) < 2:
        return None
    lat, lon, names = lat[placed], basemap.longitudes(lon[placed]), stations(view.layout)[placed]
    shape = basemap.shape(lon, lat)
    columns = 2 if len(skill) in (2, 4) or shape < 0.7 else 3
    width = 5.6 if len(skill) == 1 else 4.6 if columns == 2 else 3.4
    figure, axes = style.panels(len(skill), columns, (width, (width - 1.1) * shape + 0.6))
    low, high = np.quantile(scored, [0.02, 0.98] if len(lat) > _NAMED else [0, 1])
    low = max(low, min(-0.25, high - 0.25))
    area = float(np.clip(20_000 * width * shape / len(lat), 2, 80))
    for panel, (model, values) in zip(axes, skill.items(), strict=True):
        known = np.isfinite(values)
        panel.scatter(lon[~known], lat[~known], min(area, 20) / 2, style.GREY, marker="x", linewidths=0.7)
        options = {"cmap": style.SEQUENTIAL, "vmin": low, "vmax": high, "linewidths": 0, "zorder": dot_layer(len(lat))}
        dots = panel.scatter(lon[known], lat[known], area, values[known], **options)
        for name, x, y in zip(names, lon, lat, strict=True) if len(names) <= _NAMED and panel is axes[0] else ():
            text = panel.annotate(style.plain(name[:16]), (x, y), (5, 2), textcoords="offset points", fontsize=6.5)
            text.set_in_layout(False)
        basemap.draw(panel, lon, lat)
        style.label(panel, "Longitude (°E)", "Latitude (°N)", model)
    ends = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
    bar = figure.colorbar(dots, ax=axes, extend=ends[scored.min() < low, scored.max() > high], shrink=0.8, aspect=30)
    bar.set_label("Brier skill score (1 is perfect)", fontsize=9)
    bar.ax.tick_params(labelsize=8.5)
    return figure


def largest_events(view: View, lead: int) -> pd.DataFrame:
    """The most extreme observations that were events, one for each day, with each model's chance of the threshold."""
    found, names, table = view.evaluation.highlights.largest[lead], stations(view.layout), {}
    if "valid" in found:
        table["Valid at (UTC)"] = list(found["valid"].dt.strftime("%Y-%m-%d %H:%M"))
    if len(names) > 1:
        table["Site"] = list(names[found["site"]])
    table[f"Observed ({view.units})"] = [f"{value:.5g}" for value in found["observed"]]
    table[f"Threshold ({view.units})"] = [f"{value:.5g}" for value in found["limit"]]
    said = [list(map(_said, found["probability", model], found["mean", model])) for model in view.models]
    return pd.DataFrame(zip(*table.values(), *said, strict=True), columns=[*table, *view.models])


def _said(probability: float, mean: float) -> str:
    chance = 100 * probability
    digits = "" if np.isnan(chance) else f"{chance:.0f}" if chance >= 10 else f"{chance:.2g}"
    text = "< 0.01 %" if 0 < chance < 0.01 else "> 99 %" if 99 < chance < 100 else digits and f"{digits} %"
    return text + (f" (mean {float(f'{mean:.3g}'):g})" if np.isfinite(mean) else "")
