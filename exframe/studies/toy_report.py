"""The findings and figures of the toy study."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from exframe.report import style
from exframe.report.page import Page
from exframe.studies.toy import METHODS, ToyDesign, best, curves

_BEST: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.2}
_TRUTH: dict[str, Any] = {"color": "black", "marker": "x", "linestyle": "", "markersize": 5}
_TITLES = {"bss": "Brier skill score", "pss": "Peirce skill score", "log_score": "Log score above the truth's"}


def findings(table: pd.DataFrame) -> list[str]:
    """What the numbers say about each of the paper's claims."""
    sentences = []
    for rho2, rows in table.groupby("rho2"):
        direct, law, truth = (rows[rows.model == model].set_index("p") for model in (*METHODS, "truth"))
        for p in (law.index.min(), law.index.max()):
            sentences.append(
                f"rho² {rho2:g}, p {p:g}: PSS {law.pss[p]:.3f} distributional and {direct.pss[p]:.3f} direct. The true "
                f"probability has {truth.pss[p]:.3f} here, and {truth.pss_best[p]:.3f} for a normal signal."
            )
        slope, theory = (
            np.polyfit(np.log(law.index), np.log(law[column] / direct[column]), 1)[0]
            for column in ("variance", "variance_theory")
        )
        shares = pd.concat([direct, law]).eval("squared_bias / error")
        sentences.append(
            f"rho² {rho2:g}: the ratio of the variances goes as p^{slope:.2f}, and in theory as p^{theory:.2f}. "
            f"Squared bias is {shares.min():.0%} to {shares.max():.0%} of the error."
        )
    return sentences


def write_report(path: Path, table: pd.DataFrame, plan: ToyDesign) -> None:
    """The page, with its figures beside it."""
    page = Page("Direct or distributional? The toy model of Baggio and Muzy")
    headline = f"Simulated data: means over {plan.replicates} training sets of {plan.train_cases:,} cases."
    page.verdict("\n".join([headline, *findings(table)]))
    page.section("Error against the true probability")
    caption = (
        "The paper's figure 1. The curves are Eqs. 51 and 41, each with one constant fitted to the variances. "
        "The theory takes the bias to be 0."
    )
    page.figure("toy-error", _errors(table, plan), caption)
    fitted = table[table.model != "truth"].assign(
        misfit=lambda rows: np.abs(np.log(rows.variance / rows.variance_theory))
    )
    constants = fitted.groupby(["rho2", "model"], as_index=False).agg(
        **{"fitted constant": ("fitted_constant", "first"), "largest factor off": ("misfit", lambda x: np.exp(x.max()))}
    )
    page.table(
        constants,
        "The fitted V1 (direct) and V2 (distributional), and the worst misfit of a variance.",
    )
    page.section("Scores")
    caption = (
        "The paper's figure 2, and the log score. Points are expected scores on the test cases, ± 2 standard errors "
        "over training sets. The curves are Eqs. 59, 66, 67, 62 and 63 with the constants above. PSS warns from p."
    )
    page.figure("toy-scores", _scores(table, plan), caption)
    keys = ["rho2", "p", "model"]
    page.table(table[[*keys, "error", "squared_bias", "bss", "bss_best", "log_score", "pss", "pss_best", "pss_ratio"]])
    observed = [*keys, "events", "bss_observed", "log_score_observed", "pss_observed"]
    caption = "PSS at the cut-off that is best on the test cases themselves, which is an upper limit"
    page.table(table[[*keys, "pss", "pss_at_best_cutoff"]], caption, folded=True)
    page.table(table[observed], "Scores on the test set's own outcomes, as the paper takes them", folded=True)
    page.write(path)


def _methods(
    table: pd.DataFrame, plan: ToyDesign, rho2: float
) -> Iterator[tuple[int, pd.DataFrame, dict[str, np.ndarray]]]:
    for index, method in enumerate(METHODS):
        rows = table[(table.rho2 == rho2) & (table.model == method)]
        yield index, rows, curves(method, _rates(plan), rho2, plan.train_cases, rows.fitted_constant.iloc[0])


def _rates(plan: ToyDesign) -> np.ndarray:
    return np.geomspace(min(plan.rates), max(plan.rates), 30)


def _errors(table: pd.DataFrame, plan: ToyDesign) -> Figure:
    figure, axes = style.panels(2 * len(plan.rho2), 2, (4.0, 2.8), sharey="row")
    kinds: dict[str, dict[str, Any]] = {
        "error": {"marker": "o"},
        "variance": {"marker": "s", "markerfacecolor": "white"},
        "squared_bias": {"marker": "+"},
    }
    for row, rho2 in enumerate(plan.rho2):
        for index, rows, theory in _methods(table, plan, rho2):
            panel, colour = axes[2 * row + index], style.COLOURS[index]
            panel.loglog(_rates(plan), theory["variance"], color=colour, linewidth=1.2)
            for column, marks in kinds.items():
                panel.plot(
                    rows.p, rows[column].where(rows[column] > 0), color=colour, linestyle="", markersize=5, **marks
                )
            title = f"fitted V{index + 1} = {rows.fitted_constant.iloc[0]:.0f}"
            _finish(panel, "Squared error", f"{METHODS[index].capitalize()}, rho² {rho2:g}; {title}")
    looks = [{"color": style.GREY, "linestyle": "", **kind} for kind in kinds.values()]
    style.legend(figure, ["error", "variance", "squared bias", "theory, fitted"], [*looks, {"color": style.GREY}])
    return figure


def _scores(table: pd.DataFrame, plan: ToyDesign) -> Figure:
    figure, axes = style.panels(4 * len(plan.rho2), 4, (2.8, 2.7))
    p = _rates(plan)
    for row, rho2 in enumerate(plan.rho2):
        truth, ideal = table[(table.rho2 == rho2) & (table.model == "truth")], best(p, rho2)
        (_, direct, direct_theory), (_, _, theory) = methods = list(_methods(table, plan, rho2))
        for panel, (name, title) in zip(axes[4 * row :], _TITLES.items(), strict=False):
            floor, level = (truth[name].to_numpy(), ideal[name]) if name == "log_score" else (0, 0)
            for index, rows, curve in methods:
                marks = {**style.series(index), "linestyle": ""}
                panel.errorbar(rows.p, rows[name] - floor, 2 * rows[f"{name}_standard_error"], **marks)
                panel.plot(p, curve[name] - level, **{**style.series(index), "marker": "", "linewidth": 1})
            if name == "log_score":
                panel.set_yscale("log")
            else:
                panel.plot(p, ideal[name], **_BEST)
                panel.plot(truth.p, truth[name], **_TRUTH)
            _finish(panel, title, f"rho² {rho2:g}")
        panel = axes[4 * row + 3]
        panel.plot(direct.p, direct.pss_ratio, "D", color=style.COLOURS[2], markersize=4.5)
        panel.plot(p, direct_theory["pss"] / theory["pss"], color=style.COLOURS[2], linewidth=1)
        _finish(panel, "PSS, direct over distributional", f"rho² {rho2:g}")
    names = [*(f"{method}, with its theory" for method in METHODS), "true probability", "best for a normal signal"]
    style.legend(figure, names, [style.series(0), style.series(1), _TRUTH, _BEST])
    return figure


def _finish(panel: Axes, y: str, title: str) -> None:
    panel.set_xscale("log")
    style.plain_ticks(panel.xaxis)
    style.label(panel, "Base rate p", y, title)
