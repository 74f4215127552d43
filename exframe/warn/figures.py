"""The figures 2 to 10 of Bouttier and Marchal (2024). `names` labels the models: the ensemble, and any control."""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from exframe.report import style
from exframe.warn.rule import Rule

_MARKED = (0.9, 0.99, 0.999, 0.9999, 0.99999)


def quantile_plot(quantiles: pd.DataFrame, rule: Rule, names: dict[str, str]) -> Figure:
    """Each model's quantiles against the observed ones at the same levels."""
    figure, (panel,) = style.panels(size=(5.2, 4.8))
    observed, values = quantiles["observed"].to_numpy(), quantiles.drop(columns="level").to_numpy()
    ends = np.array([np.nanmin(values), np.nanmax(values)])
    panel.plot(ends, ends, color=style.GREY, linewidth=0.8)
    if not rule.below and 0 <= ends[0] < ends[1] / 2:
        panel.fill_between(ends, 0.8 * ends, 1.2 * ends, color=style.GREY, alpha=0.12, linewidth=0, label="within 20 %")
    for index, (model, name) in enumerate(names.items()):
        panel.plot(observed, quantiles[model], label=style.plain(name), **style.series(index, markersize=3))
    panel.axvline(rule.threshold, color="black", linestyle=":", linewidth=1, label="threshold")
    tails = np.log(quantiles["level"] if rule.below else 1 - quantiles["level"]).to_numpy()
    order = np.argsort(tails)
    levels = [level for level in _MARKED if np.log(1 - level) >= tails.min()]
    places = np.interp(np.log(1 - np.array(levels)), tails[order], observed[order])
    apart = np.abs(np.diff(places, append=np.inf)) > 0.12 * np.ptp(ends)
    labels = np.array([f"{100 * (1 - level if rule.below else level):.6g} %" for level in levels])
    top = panel.secondary_xaxis("top")
    top.set_xticks(places[apart], labels[apart].tolist(), fontsize=8)
    top.set_xlabel("Level of the observed quantile", fontsize=9)
    unit = f" ({rule.units})" * bool(rule.units)
    style.label(panel, f"Observed quantile{unit}", f"Forecast quantile{unit}")
    panel.set_ylim(panel.get_xlim())
    panel.legend(loc="upper left", fontsize=8, frameon=False)
    return figure


def by_cutoff(curves: pd.DataFrame, best: pd.Series, scores: list[str], names: dict[str, str]) -> Figure:
    """Scores, rates and ratios against the cut-off."""
    groups = [scores, ["hit_rate", "false_discovery_rate"], ["frequency_bias", "false_alarms_per_miss"]]
    figure, axes = style.panels(3, size=(3.7, 3.3))
    for panel, columns, title in zip(axes, groups, ("Score", "Rate", "Ratio"), strict=True):
        for index, column in enumerate(columns):
            for model in names:
                rows = curves[curves.model == model]
                label = column.replace("_", " ") if model == "ensemble" else None
                options = {**style.series(index), "linestyle": _dash(model), "markevery": 8, "label": label}
                panel.plot(
                    rows.cutoff, rows[column].where(rows[column] > 0) if title == "Ratio" else rows[column], **options
                )
        for index, score in enumerate(scores):
            cutoff = best["cutoff" if score == best["score"] else f"{score}_cutoff"]
            panel.axvline(cutoff, color=style.COLOURS[index], linestyle=":", linewidth=1)
        style.label(panel, "Cut-off", title)
        panel.set_xlim(0, 1)
        panel.legend(fontsize=8, frameon=False)
    axes[0].set_ylim(bottom=max(axes[0].get_ylim()[0], -0.1))
    axes[2].set_yscale("log")
    axes[2].axhline(1, color=style.GREY, linewidth=0.8)
    style.plain_ticks(axes[2].yaxis)
    _legend(figure, names)
    return figure


def by_setting(table: pd.DataFrame, column: str, axis: str, scores: list[str], names: dict[str, str]) -> Figure:
    """The best scores, their cut-offs and two rates against a setting. Seasons stand side by side, on one scale."""
    lines = {
        "Best score": {scores[0]: "value", **{score: score for score in scores[1:]}},
        "Best cut-off": {scores[0]: "cutoff", **{score: f"{score}_cutoff" for score in scores[1:]}},
        "Rate": {"hit rate": "hit_rate", "false discovery rate": "false_discovery_rate"},
    }
    seasons = {str(season): rows for season, rows in table.groupby("season", sort=False)} or {"": table}
    if "" in seasons:
        figure, axes = style.panels(3, size=(3.7, 3.3))
    else:
        figure, axes = style.panels(3 * len(seasons), len(seasons), (4.4, 2.6), sharey="row", sharex=True)
    for panel, (title, season) in zip(axes, product(lines, seasons), strict=True):
        _lines(panel, seasons[season], column, lines[title], list(names))
        style.label(panel, axis, title, season.replace(":", " to ") * (title == "Best score"))
        panel.legend(fontsize=8, frameon=False)
    for panel in axes:
        panel.set_ylim(bottom=min(0, max(panel.get_ylim()[0], -0.1)))
        if "" not in seasons:
            panel.label_outer()
    _legend(figure, names)
    return figure


def _lines(panel: Axes, table: pd.DataFrame, column: str, columns: dict[str, str], models: list[str]) -> None:
    for (index, (label, values)), model in product(enumerate(columns.items()), models):
        rows = table[table.model == model]
        x = rows[column].to_numpy(dtype="datetime64[M]" if column == "month" else float)
        options = style.series(index, linestyle=_dash(model), label=label)
        if model == "control":
            options |= {"markerfacecolor": "white", "linewidth": 1, "label": None}
        panel.plot(x, rows[values].where(np.isfinite(rows[values])), **options)
        if values == "value":
            panel.vlines(x, rows.value_low, rows.value_high, color=options["color"], linewidth=1, alpha=0.6)
    if column == "month":
        ticks = x[:: len(x) // 5 + 1]
        panel.set_xticks(ticks, [str(tick) for tick in ticks])


def _dash(model: str) -> str:
    return "--" if model == "control" else "-"


def _legend(figure: Figure, names: dict[str, str]) -> None:
    style.legend(figure, names.values(), [{"color": "black", "linestyle": _dash(model)} for model in names])
