"""The report's section on which inputs matter."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from exframe.report import style
from exframe.report.page import Page

_MOST_INPUTS = 15
_NAMES = {"crps": "CRPS", "brier": "Brier score"}


def add_importance(page: Page, importance: pd.DataFrame) -> None:
    """Add the section, from the table of `importance.csv`."""
    page.section("Which inputs matter")
    page.text(
        "Each input in turn was replaced by its values in another sample. The more a score rises, the more the model "
        "leans on that input. Inputs that say the same thing can stand in for each other, so a small rise does not "
        "show that an input is useless, nor a large one that the model could not be trained without it."
    )
    page.figure("importance", importance_figure(importance), "The rise over all leads and events, with 95 % intervals.")
    page.table(importance, "Every input. The value is the rise as a share of the score.", folded=True)


def importance_figure(importance: pd.DataFrame) -> Figure:
    """A panel for each score, with the inputs that matter most at the top."""
    metrics = [metric for metric in _NAMES if (importance["metric"] == metric).any()]
    models = list(importance["model"].unique())
    ranked = importance[importance["metric"] == metrics[0]].groupby("input")["value"].max()
    inputs = list(ranked.nlargest(_MOST_INPUTS).index)
    height = 0.9 + len(inputs) * (0.16 + 0.08 * len(models))
    figure, axes = style.panels(len(metrics), size=(4.2, height), sharey=True)
    for panel, metric in zip(axes, metrics, strict=True):
        for index, model in enumerate(models):
            rows = importance[(importance["metric"] == metric) & (importance["model"] == model)]
            rows = rows.set_index("input").reindex(inputs)
            place = np.arange(len(inputs)) + 0.6 * ((index + 0.5) / len(models) - 0.5)
            look = style.series(index, linestyle="none")
            panel.hlines(place, rows["low"], rows["high"], color=look["color"], linewidth=1.1, alpha=0.6)
            panel.plot(rows["value"], place, **look)
        # One input often matters a hundred times as much as the next.
        panel.set_xscale("symlog", linthresh=0.01, linscale=0.5)
        panel.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        panel.axvline(0, color=style.GREY, linewidth=0.8)
        style.label(panel, f"Rise in the {_NAMES[metric]}", "")
    axes[0].set_yticks(range(len(inputs)), [style.plain(name) for name in inputs])
    axes[0].set_ylim(len(inputs) - 0.5, -0.5)
    style.legend(figure, models, [style.series(index, linestyle="none") for index in range(len(models))])
    return figure
