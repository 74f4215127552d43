"""Reliability, ROC and performance diagrams, and the PIT histogram."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from exframe.report import style
from exframe.report.view import View
from exframe.verification.contingency import false_discovery_rate, hit_rate, ratio
from exframe.verification.rank_ranges import Ranking
from exframe.verification.ranks import Counts, isotonic_blocks
from exframe.verification.rows import select

_POINTS = 200


class Curve(NamedTuple):
    """One model's counts, and the mean probability and the event's frequency in each step of its isotonic fit.

    A forecast that `is_yes_no` has no cut-offs between its points, so they are not joined.
    """

    model: int
    counts: Counts
    probability: np.ndarray
    frequency: np.ndarray
    is_yes_no: bool


Curves = dict[tuple[int, int], list[Curve]]


def curves_of(view: View) -> Curves:
    """The curves of each model's first run, at each (lead, event) that gets a panel."""
    curves: Curves = {}
    for lead in view.leads:
        for event in view.few_events:
            rankings = view.evaluation.highlights.rankings.get((lead, event), {})
            curves[lead, event] = [
                _curve(view.models.index(model), ranking)
                for model, ranking in rankings.items()
                if ranking.counts.events.any() and ranking.counts.non_events.any()
            ]
    return curves


def _curve(model: int, ranking: Ranking) -> Curve:
    counts, total = ranking
    cases, steps = counts.events + counts.non_events, isotonic_blocks(counts)
    probability, frequency = (np.add.reduceat(x, steps) / np.add.reduceat(cases, steps) for x in (total, counts.events))
    yes_no = (total == 0) | np.isclose(total, cases, rtol=1e-12, atol=0)
    return Curve(model, counts, probability, frequency, bool(yes_no.all()))


def reliability(view: View, curves: Curves) -> Figure:
    """Observed frequency against probability on logarithmic axes, which reach well below the base rate."""
    figure, panels = _grid(view, curves, "Forecast probability (0 to 1)", "Observed frequency (0 to 1)")
    for panel, event, models in panels:
        rate = view.base_rates[event]
        floor = 10 ** np.floor(np.log10(rate / 10))
        panel.set(xscale="log", yscale="log", xlim=(floor / 1.3, 1.3), ylim=(floor / 1.3, 1.3))
        _decades(panel.xaxis, floor)
        _decades(panel.yaxis, floor)
        panel.plot([floor, 1], [floor, 1], color=style.GREY, linewidth=0.8)
        panel.axhline(rate, color=style.GREY, linewidth=0.8, linestyle=":")
        for curve in models:
            x, y = np.maximum([curve.probability, curve.frequency], floor)
            panel.plot(x, y, **_line(curve, len(x)))
    return figure


def roc(view: View, curves: Curves) -> Figure:
    """Hit rate against false alarm rate, the latter on a logarithmic axis."""
    figure, panels = _grid(view, curves, "False alarm rate (of non-events)", "Hit rate (of events)")
    for panel, event, models in panels:
        floor = 10 ** np.floor(np.log10(view.base_rates[event] / 20))
        grid = np.geomspace(floor, 1, _POINTS)
        panel.set(xscale="log", xlim=(floor, 1.1), ylim=(-0.02, 1.03))
        _decades(panel.xaxis, floor)
        panel.plot(grid, grid, color=style.GREY, linewidth=0.8)
        for curve in models:
            a, b, c, d = curve.counts.tables()
            x, y = (np.append(rate, 0)[::-1] for rate in (ratio(b, b + d), hit_rate(a, b, c, d)))
            if curve.is_yes_no:
                panel.plot(np.maximum(x[1:2], floor), y[1:2], **_line(curve, 1), clip_on=False)
            else:
                panel.plot(grid, np.interp(grid, x, y), **_line(curve, _POINTS))
    return figure


def performance(view: View, curves: Curves) -> Figure:
    """Roebber's (2009) diagram over all cut-offs."""
    figure, panels = _grid(view, curves, "Success ratio (of warnings)", "Hit rate (of events)")
    for panel, _, models in panels:
        panel.grid(False)
        panel.set(xlim=(-0.02, 1.12), ylim=(-0.02, 1.03), xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        panel.plot([0, 1], [0, 1], color=style.GREY, linewidth=0.8, linestyle=":")
        for index in (0.1, 0.3, 0.5, 0.7):
            success = np.geomspace(index, 1, 40)
            panel.plot(success, 1 / (1 + 1 / index - 1 / success), color="#c8c8c8", linewidth=0.8)
            panel.text(1.02, index, f"{index:g}", color=style.GREY, fontsize=7.5, va="center", in_layout=False)
        for curve in models:
            bins = np.flatnonzero(curve.counts.events)
            bins = bins[np.unique(np.linspace(0, len(bins) - 1, _POINTS).round().astype(int))]
            table = curve.counts.tables(bins)
            panel.plot(1 - false_discovery_rate(*table), hit_rate(*table), **_line(curve, len(bins)))
    return figure


def pit(view: View) -> Figure:
    """A histogram for each model that forecasts a whole distribution, with a row for each lead shown."""
    table = view.evaluation.pit
    models = list(table["model"].unique())
    figure, axes = style.panels(len(models) * len(view.leads), len(models) if 1 < len(models) < 5 else 4, (2.7, 2.3))
    for panel, (lead, model) in zip(axes, ((lead, model) for lead in view.leads for model in models), strict=True):
        bins = select(table, model=model, lead=view.hours[lead])
        if len(bins):
            colour = style.series(view.models.index(model))["color"]
            panel.stairs(bins["share"] * len(bins), [0, *bins["high"]], fill=True, color=colour, alpha=0.75)
        panel.axhline(1, color="black", linewidth=0.8)
        panel.set(xlim=(0, 1), ylim=(0, max(2, panel.get_ylim()[1])), xticks=[0, 0.5, 1])
        title = f"{model}\n{view.title(lead)}".strip()
        style.label(panel, "PIT or relative rank (0 to 1)", "Density (1 if calibrated)", title)
    return figure


def _grid(view: View, curves: Curves, x: str, y: str) -> tuple[Figure, Iterator[tuple[Axes, int, list[Curve]]]]:
    columns = len(view.few_events) if view.few_events[1:] else len(view.leads)
    figure, axes = style.panels(len(curves), columns, (2.7, 2.7) if columns > 3 else (3.3, 3.0))
    for panel, (lead, event) in zip(axes, curves, strict=True):
        style.label(panel, x, y, view.title(lead, event))
    style.legend(figure, view.models)
    return figure, ((panel, event, models) for panel, ((_, event), models) in zip(axes, curves.items(), strict=True))


def _line(curve: Curve, points: int) -> dict[str, Any]:
    """A model's style, with about eight markers, staggered so that they do not cover another's."""
    if curve.is_yes_no:
        return style.series(curve.model) | {"markersize": 6, "linestyle": ""}
    every = (0.03 * curve.model, 0.17) if points > 15 else None
    return style.series(curve.model) | {"markersize": 4, "markevery": every}


def _decades(axis: Any, floor: float) -> None:
    count = round(-np.log10(floor))
    axis.set_ticks(10.0 ** -np.arange(0, count + 1, 1 + count // 5))
    axis.set_minor_locator(NullLocator())
    style.plain_ticks(axis)
