"""The findings and the figure of the minimax study."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from exframe.report import style
from exframe.report.page import Page
from exframe.studies.minimax import MinimaxDesign

_MODELS = ("analogs", "kernel", "network")
_RATE: dict[str, Any] = {"color": "black", "linestyle": "-.", "linewidth": 1}


def findings(table: pd.DataFrame) -> list[str]:
    """Whether the bounds hold, and the slopes beside the theory's."""
    shares = (table.excess_risk / table.bound).dropna()
    sentences = [
        f"{(shares <= 1).sum()} of {len(shares)} excess risks lie under their bounds. The largest is "
        f"{shares.max():.0%} of its bound."
    ]
    for d, rows in table.drop_duplicates(["d", "model", "choice"]).groupby("d"):
        slopes = ", ".join(f"{row.slope:.2f} for {_name(row.model, row.choice)}" for row in rows.itertuples())
        sentences.append(f"d {d}: the minimax slope is {rows.minimax_slope.iloc[0]:.2f}. Fitted: {slopes}.")
    return sentences


def write_report(path: Path, table: pd.DataFrame, plan: MinimaxDesign) -> None:
    """The page, with its figure beside it."""
    page = Page("How fast the CRPS converges: the bounds of Pic et al.")
    page.verdict("\n".join([f"Simulated data: means over {plan.replicates} training sets.", *findings(table)]))
    page.section("Excess risk")
    caption = (
        "The expected CRPS less the Bayes risk, with two standard errors. The bounds are Propositions 1 and 2 at the k "
        "and bandwidth of their corollaries, where they are lowest. The minimax line's height is arbitrary."
    )
    page.figure("minimax", _figure(table), caption)
    page.text(
        "The minimax rate is that of the hardest law in the class, so a smooth law can be learned faster. The network "
        "knows that the law is generalised Pareto, which the other two do not."
    )
    slopes = table.drop_duplicates(["d", "model", "choice"])
    page.table(slopes[["d", "model", "choice", "slope", "slope_standard_error", "minimax_slope"]], "Fitted slopes")
    columns = ["d", "model", "choice", "n", "k", "bandwidth", "excess_risk", "standard_error", "bound", "bayes_risk"]
    page.table(table[columns], "All values; k and the bandwidth are medians over the training sets", folded=True)
    page.write(path)


def _name(model: str, choice: str) -> str:
    return model if model == "network" else f"{model} by {choice}"


def _figure(table: pd.DataFrame) -> Figure:
    figure, axes = style.panels(table.d.nunique(), 3, (3.6, 3.8), sharey=True)
    styles: dict[str, dict[str, Any]] = {}
    for panel, (d, rows) in zip(axes, table.groupby("d"), strict=True):
        for (model, choice), line in rows.groupby(["model", "choice"]):
            look = {**style.series(_MODELS.index(model)), "linestyle": "-"}
            if choice == "corollary":
                look |= {"linestyle": "--", "markerfacecolor": "white"}
            styles[_name(model, choice)] = look
            panel.errorbar(line.n, line.excess_risk, 2 * line.standard_error, elinewidth=0.8, **look)
            if model != "network":
                styles[f"bound for {model}"] = {**look, "linestyle": ":", "marker": ""}
                panel.plot(line.n, line.lowest_bound, **styles[f"bound for {model}"])
        start = rows.excess_risk[rows.n == rows.n.min()].max() * 1.5
        panel.loglog(line.n, start * (line.n / line.n.min()) ** line.minimax_slope, **_RATE)
        panel.set_xticks(line.n)
        style.plain_ticks(panel.xaxis)
        style.label(
            panel, "Training cases n", "Excess CRPS", f"d = {d}; minimax slope {line.minimax_slope.iloc[0]:.2f}"
        )
    styles = dict(sorted(styles.items())) | {"minimax slope": _RATE}
    style.legend(figure, styles, list(styles.values()))
    return figure
