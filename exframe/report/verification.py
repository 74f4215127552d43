"""The report of `test`, `compare` and `verify`: what it shows, in which order, and how to read each part."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from exframe.report import diagrams, places, power_mean, skill
from exframe.report.curves import training_curves
from exframe.report.importance import add_importance
from exframe.report.page import Page
from exframe.report.showcase import Showcase, add_showcase
from exframe.report.view import View, signed
from exframe.verification.cases import side
from exframe.verification.evaluation import Evaluation
from exframe.verification.notes import listed
from exframe.verification.summary import summary
from exframe.verification.verdict import with_interval

_METRICS = {
    "brier": "Brier",
    "auc": "AUC",
    "pss": "PSS",
    "hss": "HSS",
    "csi": "CSI",
    "f2": "F2",
    "sedi": "SEDI",
    "log_score": "log score",
    "calibration_ratio": "calibration ratio",
}
_WARNINGS = {"hit_rate": "hit rate", "false_discovery_rate": "false discovery rate", "frequency_bias": "frequency bias"}
_CUT = "A hollow triangle marks a value below the axis."


def write_report(
    path: str | os.PathLike[str],
    evaluation: Evaluation,
    *,
    title: str,
    curves: Mapping[str, pd.DataFrame] | None = None,
    notes: Sequence[str] = (),
    case: Showcase | None = None,
) -> Path:
    """Write one self-contained page, and its figures beside it.

    Args:
        path: The HTML file.
        evaluation: What `evaluate` gave.
        title: The page's heading.
        curves: Each model's training log, with columns `epoch`, `train_loss` and `val_loss`.
        notes: What data was read and dropped before scoring.
        case: One case to show in full.
    """
    page, view = Page(title), View(evaluation)
    page.verdict(signed(evaluation.verdict))
    page.text(
        "Brier skill is 1 for a perfect forecast, and 0 for one that always gives the event's frequency in these "
        "cases. Brackets and bars are 95 % intervals."
    )
    if view.events:
        with page.attempt("section on skill"):
            _skill(page, view)
        with page.attempt("diagrams"):
            _diagrams(page, view)
    if len(evaluation.pit):
        page.section("Distribution")
        _figure(
            page,
            "pit",
            partial(diagrams.pit, view),
            "Where the observations fall in the forecast distribution; for members, the rank histogram. Flat is "
            "calibrated, a U is too narrow, a hump too wide, and a slope biased. Ties are spread evenly.",
        )
    if (event := evaluation.highlights.commonest) is not None:
        _map(page, view, event)
        with page.attempt("table of the most extreme events"):
            _extremes(page, view)
    if case:
        with page.attempt("section on one case"):
            add_showcase(page, view, case)
    if evaluation.importance is not None and len(evaluation.importance):
        with page.attempt("section on the inputs"):
            # In the order of the other figures, so that each model keeps its colour.
            order = np.argsort(evaluation.importance["model"].map(view.models.index).to_numpy(), kind="stable")
            add_importance(page, evaluation.importance.iloc[order])
    with page.attempt("section on the power mean"):
        power_mean.add_section(page, evaluation.power_mean, evaluation.scores)
    with page.attempt("training curves"):
        if figure := training_curves(curves or {}):
            page.section("Training")
            page.figure(
                "training",
                figure,
                "The dotted line is the epoch with the lowest validation loss. Losses of different heads do not "
                "compare.",
            )
    with page.attempt("tables of scores"):
        _tables(page, view)
    page.section("Data and method")
    page.bullets(dict.fromkeys([*notes, *evaluation.notes]))
    return page.write(path)


def _figure(page: Page, name: str, draw: Callable[[], Figure], caption: str) -> None:
    with page.attempt(f"{name} figure"):
        page.figure(name, draw(), caption)


def _skill(page: Page, view: View) -> None:
    page.section("Skill")
    events = listed(f"{view.names[event]} ({100 * view.base_rates[event]:.2g} %)" for event in view.events)
    _figure(
        page,
        "skill-rarity",
        partial(skill.against_rarity, view),
        f"Skill against rarity, for {events}. The yes/no scores each use their own cut-off. {_CUT}",
    )
    if len(view.models) > 1:
        _figure(
            page,
            "skill-difference",
            partial(skill.against_best, view),
            f"Each model against {view.best}, which has the highest mean Brier skill. Models share their good and bad "
            "days, so these paired intervals can settle what overlapping ones above cannot: a bar clear of the grey "
            f"line is a real difference. The ratio's bar is that of the difference, rescaled. {_CUT}",
        )
    if len(view.hours) > 1:
        _figure(page, "skill-lead", partial(skill.against_lead, view), f"Skill against lead. {_CUT}")


def _diagrams(page: Page, view: View) -> None:
    curves = diagrams.curves_of(view)
    seed = " Each model's first seed is drawn." if len(view.evaluation.seeds) else ""
    page.section("Reliability")
    _figure(
        page,
        "reliability",
        partial(diagrams.reliability, view, curves),
        "How often the event followed each probability, by isotonic regression, so with no bins to choose. On the "
        "diagonal, probabilities can be taken at their word; below it they are too high. The dotted line is the base "
        f"rate. Values below the axes, 0 included, are drawn at their edge.{seed}",
    )
    page.section("Warnings")
    _figure(
        page,
        "roc",
        partial(diagrams.roc, view, curves),
        "ROC: the share of events caught for each rate of false alarms, as the cut-off falls. Higher is better, and "
        f"the grey line is chance.{seed}",
    )
    _figure(
        page,
        "performance",
        partial(diagrams.performance, view, curves),
        "Performance diagram: events caught against warnings that came true, for every cut-off. Upper right is "
        f"better. Grey curves join equal CSI, and on the dotted line there are as many warnings as events.{seed}",
    )


def _map(page: Page, view: View, event: int) -> None:
    with page.attempt("map"):
        if figure := places.station_map(view):
            page.section("Map")
            page.figure(
                "map",
                figure,
                f"Brier skill at each site for {view.names[event]}, the commonest event, over all leads and against "
                "the site's own base rate. A cross is a site without a score.",
            )


def _extremes(page: Page, view: View) -> None:
    largest, highest = ("largest", "highest") if side(view.layout) > 0 else ("lowest", "lowest")
    page.section(f"{largest.capitalize()} events")
    page.text(
        f"The {largest} observation of each of the most extreme days, the {highest} threshold it reached, and each "
        "model's chance of that. Do not rank models by this: one that always cries wolf looks best here."
    )
    for lead in view.leads:
        if len(table := places.largest_events(view, lead)):
            page.table(table, view.title(lead).capitalize())


def _tables(page: Page, view: View) -> None:
    scores = view.evaluation.scores
    page.section("Scores")
    main = summary(scores, view.layout, _METRICS)
    page.table(main, "The main scores. The CSV file has them all, with intervals.", folded=len(main) > 24)
    warnings = summary(scores, view.layout, _WARNINGS).drop(columns="Brier skill")
    page.table(warnings, "What the tuned warnings did", folded=True)
    whole = scores[scores["events"].isna()]
    if len(whole):
        cells = [with_interval(*row) for row in whole[["value", "low", "high"]].to_numpy()]
        leads = ["all" if pd.isna(hours) else f"{hours:g} h" for hours in whole["lead"]]
        table = whole.assign(cell=cells, lead=leads).pivot_table(
            "cell", ["metric", "lead"], "model", "first", sort=False
        )
        order = table.index.get_level_values("metric").argsort(kind="stable")
        caption = f"Scores of the whole distribution, in {view.units} unless the name ends in another space"
        page.table(table.iloc[order].reset_index(allow_duplicates=True), caption, folded=True)
