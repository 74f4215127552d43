"""The report of a tuned rule, with the figures 3 to 10 of Bouttier and Marchal (2024)."""

import os

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from exframe.report import style
from exframe.report.page import Page
from exframe.warn.rule import Rule
from exframe.warn.summary import summarise

_MODELS = ("ensemble", "control")
# For each thing varied: its column, its axis, and the paper's figure.
_VARIED = {
    "forecast_radius": ("radius", "Forecast radius (km)", 5),
    "radius": ("radius", "Forecast and observed radius (km)", 6),
    "threshold": ("threshold", "Threshold", 7),
    "lead": ("lead", "Lead (h)", 8),
    "month": ("month", "Month", 9),
    "accumulation": ("accumulation", "Accumulation (h)", 10),
}
_COLUMNS = [
    "cutoff",
    "value",
    "value_low",
    "value_high",
    "held_out_value",
    "hit_rate",
    "false_discovery_rate",
    "events",
]


def write_report(
    path: str | os.PathLike[str], rule: Rule, table: pd.DataFrame, curves: pd.DataFrame, limits: list[str], control: str
) -> None:
    """Write the page. `control` names the member that stands for a deterministic forecast."""
    page = Page(f"Warning of {rule.event}")
    page.verdict("\n".join(summarise(rule)))
    page.bullets(rule.notes)
    models = [model for model in _MODELS if (table.model == model).any()]
    names = ["ensemble", f"control (member {control})"] if len(models) > 1 else ["forecast"]
    scores = list(dict.fromkeys([str(rule.score), "f2", "ets"]))

    page.section("The cut-off")
    own = table[table.varied == "rule"]
    caption = "Scores against the cut-off (the paper's figures 3 and 4). Dotted lines mark the solid curves' best."
    page.figure("cutoff", _by_cutoff(curves, own.iloc[0], scores, models, names), caption)
    page.table(own[["model", *_COLUMNS]], f"Each model at its own best cut-off for {rule.score}.")
    for varied, (column, axis, number) in _VARIED.items():
        rows = table[table.varied == varied]
        if len(rows):
            page.section(axis.split(" (")[0])
            axis += f" ({rule.units})" if varied == "threshold" and rule.units else ""
            caption = (
                f"Each point has its own best cut-offs (the paper's figure {number}). The two rates are those at the "
                f"best {rule.score}. Bars are 95 % intervals, where there are enough cases."
            )
            page.figure(varied, _by_setting(rows, column, axis, scores, models, names), caption)
            shown = dict.fromkeys(["model", column, "threshold", *_COLUMNS])
            page.table(rows[list(shown)], "The values", folded=True)
    both = table[(table.varied == "threshold_and_radius") & (table.model == "ensemble")]
    if limits or len(both):
        page.section("Limits of skill")
        page.bullets(limits)
    if len(both):
        kind, values = ("held-out", "held_out_value") if both.held_out_value.notna().any() else ("in-sample", "value")
        grid = both.pivot(index="threshold", columns="radius", values=values).rename(columns="{:g} km".format)
        page.table(grid.reset_index(), f"The {kind} {rule.score} by threshold and radius.")
    page.write(path)


def _by_cutoff(curves: pd.DataFrame, best: pd.Series, scores: list[str], models: list[str], names: list[str]) -> Figure:
    groups = [scores, ["hit_rate", "false_discovery_rate"], ["frequency_bias", "false_alarms_per_miss"]]
    figure, axes = style.panels(3, size=(3.7, 3.3))
    for panel, columns, title in zip(axes, groups, ("Score", "Rate", "Ratio"), strict=True):
        for index, column in enumerate(columns):
            for model in models:
                rows = curves[curves.model == model]
                label = column.replace("_", " ") if model == models[0] else None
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
    _legend(figure, models, names)
    return figure


def _by_setting(
    table: pd.DataFrame, column: str, axis: str, scores: list[str], models: list[str], names: list[str]
) -> Figure:
    figure, axes = style.panels(3, size=(3.7, 3.3))
    lines = [
        {scores[0]: "value", **{score: score for score in scores[1:]}},
        {scores[0]: "cutoff", **{score: f"{score}_cutoff" for score in scores[1:]}},
        {"hit rate": "hit_rate", "false discovery rate": "false_discovery_rate"},
    ]
    for panel, columns, title in zip(axes, lines, ("Best score", "Best cut-off", "Rate"), strict=True):
        for index, (label, values) in enumerate(columns.items()):
            for model in models:
                rows = table[table.model == model]
                x = rows[column].to_numpy(dtype="datetime64[M]" if column == "month" else float)
                options = {
                    **style.series(index),
                    "linestyle": _dash(model),
                    "label": label if model == models[0] else None,
                }
                if model == "control":
                    options |= {"markerfacecolor": "white", "linewidth": 1}
                panel.plot(x, rows[values].where(np.isfinite(rows[values])), **options)
                if values == "value":
                    panel.vlines(x, rows.value_low, rows.value_high, color=options["color"], linewidth=1, alpha=0.6)
        style.label(panel, axis, title)
        panel.set_ylim(bottom=min(0, max(panel.get_ylim()[0], -0.1)))
        panel.legend(fontsize=8, frameon=False)
        if column == "month":
            ticks = x[:: len(x) // 5 + 1]
            panel.set_xticks(ticks, [str(tick) for tick in ticks])
    _legend(figure, models, names)
    return figure


def _dash(model: str) -> str:
    return "--" if model == "control" else "-"


def _legend(figure: Figure, models: list[str], names: list[str]) -> None:
    style.legend(figure, names, [{"color": "black", "linestyle": _dash(model)} for model in models])
