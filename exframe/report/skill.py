"""Skill against rarity (Baggio and Muzy 2026, figures 4 to 7) and against lead."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from exframe.report import style
from exframe.report.view import View
from exframe.verification.contingency import ratio
from exframe.verification.rows import select

SCORES = {
    "bss": "Brier skill score (1 is perfect)",
    "pss": "Peirce skill score (1 is perfect)",
    "csi": "Critical success index (1 is perfect)",
    "hss": "Heidke skill score (1 is perfect)",
}
_RARITY = "Observed frequency (% of cases)"
# One hopeless model must not flatten the others.
_FLOOR = -0.5


def against_rarity(view: View) -> Figure:
    """A column for each score and a row for each lead shown."""
    figure, axes = style.panels(len(view.leads) * len(SCORES), len(SCORES), (2.7, 2.8))
    for panel, (lead, metric) in zip(axes, ((lead, name) for lead in view.leads for name in SCORES), strict=True):
        scores = select(view.evaluation.scores, lead=view.hours[lead], metric=metric)
        _over_events(panel, view, [_by_event(view, select(scores, model=model)) for model in view.models])
        style.label(panel, _RARITY, SCORES[metric], view.title(lead))
    style.legend(figure, view.models)
    return figure


def against_best(view: View) -> Figure:
    """Each model's paired difference in Brier skill from the best one, and its Peirce skill over the best one's."""
    figure, axes = style.panels(2 * len(view.leads), 4, (2.7, 2.9) if view.leads[1:] else (3.6, 2.9))
    for index, lead in enumerate(view.leads):
        gaps, ratios = axes[index], axes[len(view.leads) + index]
        pairs = select(view.evaluation.differences, lead=view.hours[lead])
        best = _by_event(view, select(view.evaluation.scores, lead=view.hours[lead], metric="pss", model=view.best))[0]
        _over_events(gaps, view, _from_best(view, select(pairs, metric="bss")), floor=-1)
        relative = [1 + ratio(gap, np.maximum(best, 0)) for gap in _from_best(view, select(pairs, metric="pss"))]
        _over_events(ratios, view, relative, reference=1)
        style.label(gaps, _RARITY, "Brier skill, difference from the best", view.title(lead))
        style.label(ratios, _RARITY, "Peirce skill, ratio to the best", view.title(lead))
    others = [index for index, model in enumerate(view.models) if model != view.best]
    style.legend(figure, [view.models[index] for index in others], [style.series(index) for index in others])
    return figure


def against_lead(view: View) -> Figure:
    """The Brier skill of each event, and the CRPS in each space that has a finite one."""
    spaces = {"crps": view.units, "crps_sqrt": f"square root of {view.units}", "crps_log": "ln(y + 0.01)"}
    shown = [(view.rows("bss", event), SCORES["bss"], view.names[event]) for event in view.events]
    for metric, units in spaces.items():
        if np.isfinite((rows := view.rows(metric))["value"]).any():
            shown.append((rows, f"CRPS ({units}; 0 is perfect)", "whole distribution"))
    columns = 4 if len(shown) in (4, 7, 8) else 3
    figure, axes = style.panels(len(shown), columns, (2.7, 2.9) if columns == 4 else (3.4, 2.9))
    hours = np.sort(view.hours)
    days = hours[-1] > 72 and not (hours % 24).any()
    x = hours / (24 if days else 1)
    for panel, (rows, name, title) in zip(axes, shown, strict=True):
        series = [select(rows, model=model).set_index("lead").reindex(hours) for model in view.models]
        values = [frame[["value", "low", "high"]].to_numpy(dtype=float).T for frame in series]
        # Skill falls steeply with lead, so a full step sideways would hide a gap between two lines.
        _draw(panel, [x + shift * np.ptp(x) / 3 for shift in _shifts(len(values))], values, _FLOOR)
        if name == SCORES["bss"]:
            panel.axhline(0, color=style.GREY, linewidth=0.8)
        if len(x) <= 8 and np.diff(x).min() > np.ptp(x) / 12:
            panel.set_xticks(x, [f"{value:g}" for value in x])
        style.label(panel, f"Lead ({'days' if days else 'hours'})", name, title)
    style.legend(figure, view.models)
    return figure


def _by_event(view: View, rows: pd.DataFrame, value: str = "value") -> np.ndarray:
    """Value, low and high, (3, events)."""
    result = np.full((3, len(view.events)), np.nan)
    for index, event in enumerate(view.events):
        if len(found := select(rows, **view.keys[event])):
            result[:, index] = found[[value, "low", "high"]].to_numpy(dtype=float)[0]
    return result


def _from_best(view: View, pairs: pd.DataFrame) -> list[np.ndarray]:
    """Each model less the best. A pair is stored in one order, and turning it round swaps the interval's ends."""
    return [
        _by_event(view, select(pairs, model_a=model, model_b=view.best), "difference")
        if index < view.models.index(view.best)
        else -_by_event(view, select(pairs, model_a=view.best, model_b=model), "difference")[[0, 2, 1]]
        for index, model in enumerate(view.models)
    ]


def _over_events(
    panel: Axes, view: View, values: Sequence[np.ndarray], reference: float = 0, floor: float = _FLOOR
) -> None:
    percent = 100 * view.base_rates[view.events]
    span = max(np.log(percent[0] / percent[-1]), 0.5)
    panel.set_xscale("log")
    _draw(panel, [percent * np.exp(-shift * span) for shift in _shifts(len(values))], values, floor)
    panel.axhline(reference, color=style.GREY, linewidth=0.8)
    ticks = [percent[0]]
    for value in percent[1:]:
        if np.log(ticks[-1] / value) > span / 6:
            ticks.append(value)
    panel.set_xticks(ticks, [f"{float(f'{value:.2g}'):g}" for value in ticks])
    panel.xaxis.set_minor_locator(NullLocator())
    panel.set_xlim(percent[0] * np.exp(0.12 * span), percent[-1] * np.exp(-0.12 * span))


def _shifts(count: int) -> np.ndarray:
    """Sideways steps, as shares of the axis, that keep the models' intervals apart."""
    return (np.arange(count) - (count - 1) / 2) * min(0.022, 0.12 / count)


def _draw(panel: Axes, positions: Sequence[np.ndarray], values: Sequence[np.ndarray], floor: float) -> None:
    """Draw each model. Anything below `floor` is cut off there, and a value so cut is a hollow triangle."""
    for index, (x, (value, low, high)) in enumerate(zip(positions, values, strict=True)):
        below = value < floor
        style.with_intervals(
            panel, x, np.where(below, np.nan, value), np.maximum(low, floor), np.maximum(high, floor), index
        )
        if below.any():
            hollow = style.series(index, marker="v", markerfacecolor="white", linestyle="", markersize=6)
            panel.plot(x[below], np.full(below.sum(), floor), **hollow)
