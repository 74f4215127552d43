"""The report's section on one case: maps of its chance, and each model's law (Bülte et al. 2025, figures 1 and 2)."""

from dataclasses import dataclass

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from exframe.report import basemap, style
from exframe.report.page import Page
from exframe.report.places import dot_layer
from exframe.report.view import View

# In %. The maps show a lower chance as none.
_LEAST_CHANCE = 0.1


@dataclass
class SiteLaws:
    """The models' distributions at one site. `survival` is the chance of a value above each of `edges`.

    With `dry`, the edges rise by a constant factor, and all below the first is reported as 0.
    `smooth` names the models that have a density.
    """

    site: int
    edges: np.ndarray
    survival: dict[str, np.ndarray]
    smooth: list[str]
    dry: bool


@dataclass
class Showcase:
    """One issue time and lead. `observed`, `limit` and each model's `probability` of the `event` run over the sites.

    The first of `laws` is at the site with the most extreme observation.
    """

    valid: np.datetime64
    hours: float
    event: int
    names: list[str]
    latitude: np.ndarray
    longitude: np.ndarray
    observed: np.ndarray
    limit: np.ndarray
    probability: dict[str, np.ndarray]
    laws: list[SiteLaws]


def add_showcase(page: Page, view: View, case: Showcase) -> None:
    """Add the figures that the data and the models allow."""
    site, name = case.laws[0].site, view.names[case.event]
    when = str(case.valid.astype("datetime64[m]")).replace("T", " ")
    chances = "; ".join(f"{model} {100 * p[site]:.3g} %" for model, p in case.probability.items() if p[site] >= 0)
    page.section("One case")
    page.text(
        f"At {when} UTC, {case.names[site]} observed {case.observed[site]:.4g} ({view.units}). The chances of {name} "
        f"there, {case.hours:g} h ahead, were: {chances}. The case was picked by its outcome, so it ranks no models."
    )
    shown = np.isfinite([case.observed, *case.probability.values()]).any(0)
    if (placed := shown & np.isfinite(case.latitude + case.longitude)).sum() > 1:
        caption = f"The observations, and each model's chance of {name}. The ring marks {case.names[site]}."
        page.figure("case-maps", _maps(view, case, placed), caption)
    if case.laws[0].survival:
        caption = (
            "Each model's distribution there, and at the site with the least extreme observation. The black line is "
            "the observation, and the dotted one the threshold. Members have no density."
        )
        page.figure("case-laws", _laws(view, case), caption)


def _maps(view: View, case: Showcase, placed: np.ndarray) -> Figure:
    x, y, ringed = basemap.longitudes(case.longitude), case.latitude, case.laws[0].site
    shape = basemap.shape(x[placed], y[placed])
    scale = LogNorm(_LEAST_CHANCE, 100)
    layers = [("observed", case.observed, Normalize(), style.SEQUENTIAL)]
    layers += [(name, 100 * p, scale, "YlOrRd") for name, p in case.probability.items() if np.isfinite(p).any()]
    columns = 2 if len(layers) in (2, 4) or shape < 0.7 else 3
    width = 4.8 if columns == 2 else 3.7
    figure, panels = style.panels(len(layers), columns, (width, (width - 1.3) * shape + 0.6))
    area = float(np.clip(12_000 * width * shape / placed.sum(), 2, 60))
    for panel, (title, values, norm, colours) in zip(panels, layers, strict=True):
        look: dict = {"edgecolors": style.GREY, "linewidths": min(0.6, area / 60), "zorder": dot_layer(placed.sum())}
        low = values < _LEAST_CHANCE if norm is scale else np.zeros(len(x), dtype=bool)
        panel.scatter(x[low], y[low], area, "white", **look)
        order = np.array([n for n in np.argsort(values) if np.isfinite(values[n]) and not low[n]], dtype=int)
        dots = panel.scatter(x[order], y[order], area, values[order], norm=norm, cmap=colours, **look)
        panel.scatter(x[ringed], y[ringed], 260, "none", edgecolors="black", linewidths=1.2, zorder=4)
        basemap.draw(panel, x[placed], y[placed])
        bar = figure.colorbar(dots, ax=panel, shrink=0.85)
        bar.set_label(style.plain("chance in %; white is less" if norm is scale else view.units), fontsize=9)
        bar.ax.tick_params(labelsize=8.5)
        if norm is scale:
            style.plain_ticks(bar.ax.yaxis)
        style.label(panel, "", "", title)
    return figure


def _laws(view: View, case: Showcase) -> Figure:
    dry, below = case.laws[0].dry, bool(view.layout.attrs.get("below"))
    columns = 2 + dry
    figure, panels = style.panels(columns * len(case.laws), columns, (3.5, 2.8))
    looks = {model: style.series(view.models.index(model), marker="") for model in case.laws[0].survival}
    for row, laws in enumerate(case.laws):
        *mass, density, tail = panels[row * columns : (row + 1) * columns]
        along = np.log(laws.edges) if dry else laws.edges
        middles = (np.exp if dry else np.asarray)((along[1:] + along[:-1]) / 2)
        for place, (model, survival) in enumerate(laws.survival.items()):
            if model in laws.smooth:
                density.plot(middles, -np.diff(survival) / np.diff(along), **looks[model])
            tail.plot(laws.edges, (1 - survival if below else survival).clip(1e-12), **looks[model])
            for panel in mass:
                bars = panel.bar(place, 100 * (1 - survival[0]), color=looks[model]["color"])
                panel.bar_label(bars, fmt="%.0f", fontsize=8)
        observed, units = case.observed[laws.site], view.units
        for panel in (density, tail):
            panel.axvline(max(observed, laws.edges[0]), color="black", linewidth=1.2)
            if laws.edges[0] < case.limit[laws.site] < laws.edges[-1]:
                panel.axvline(case.limit[laws.site], color=style.GREY, linestyle=":")
            if dry:
                panel.set_xscale("log")
                style.plain_ticks(panel.xaxis)
        density.set_ylim(bottom=0)
        tail.set(yscale="log", ylim=(1e-4, 1.3))
        style.plain_ticks(tail.yaxis)
        title = f"{case.names[laws.site][:20]}: observed {observed:.4g}"
        style.label(density, units, "density of the logarithm" if dry else "density", "" if dry else title)
        style.label(tail, units, f"chance of {'less' if below else 'more'}")
        for panel in mass:
            panel.set(xticks=[], ylim=(0, 108))
            style.label(panel, "", "chance that it stays dry (%)", title)
    style.legend(figure, looks, list(looks.values()))
    return figure
