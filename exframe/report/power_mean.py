"""The report's section on the power mean: Collard et al.'s figures 2 to 4, 9 and 10, and a map."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from exframe.geodesy import unit_vectors
from exframe.report import style
from exframe.report.page import Page
from exframe.verification.cases import column, event_names, labels, outcomes, site_indices, times
from exframe.verification.power_gain import PowerGain
from exframe.verification.rows import event_keys, select

_FEWEST_SITES = 20


def add_section(page: Page, gain: PowerGain | None, scores: pd.DataFrame) -> None:
    """Add the figures that the data allows. `scores` are those of `scores.csv`, for the other models' AUC."""
    if gain is None:
        return
    page.section("Power mean")
    page.text(
        f"{gain.summary} The power mean gives more weight to the highest members as its exponent p grows. It ranks "
        "cases, and is not a probability."
    )
    models = [model for model, runs in gain.tuned.items() if np.isfinite(runs[0].exponent).any()]
    if not models:
        return
    cases, sample = gain.cases[models[0]], "scored" if gain.in_sample else "validation"
    figures = {
        "tuning": (
            _tuning(gain, models),
            f"The AUC on the {sample} cases for each exponent. The marker is the best, and the dotted line is the "
            "AUC of the ensemble mean. Where a curve is flat, its best exponent says little.",
        ),
        "exponent": (
            _exponents(gain, models),
            "The best exponent against the event's quantile level q, with the exponential fit if there are three "
            "levels or more. The search covers 1 to 1024.",
        ),
        "gain": (_gains(gain, models), "How much higher the AUC of the power mean is than that of the ensemble mean."),
    }
    if cases.sizes["lead"] > 1:
        figures["lead"] = (
            _by_lead(gain, models, scores),
            "The AUC against lead, with the same exponents at every lead. Other models rank by their probability.",
        )
        figures["rmse"] = (
            _errors(gain, cases),
            "The error of each model's mean. An ensemble's spread should match it.",
        )
    if drawn := _map(gain, models[0]):
        figures["map"] = drawn
    for name, (figure, caption) in figures.items():
        page.figure(f"power-mean-{name}", figure, caption)
    page.table(gain.exponents.dropna(axis=1, how="all"), "The exponents, and the AUC in tuning", folded=True)


def _tuning(gain: PowerGain, models: list[str]) -> Figure:
    names = event_names(gain.cases[models[0]])
    figure, panels = style.panels(len(names))
    for event, panel in enumerate(panels):
        for index, model in enumerate(models):
            tuned, look = gain.tuned[model][0], style.series(index)
            if np.isfinite(tuned.exponent[event]):
                panel.plot(tuned.grid, tuned.curves[event], markevery=[tuned.curves[event].argmax()], **look)
                panel.axhline(tuned.mean_auc[event], color=look["color"], linestyle=":", linewidth=1.2)
        panel.set_xscale("log")
        style.plain_ticks(panel.xaxis)
        style.label(panel, "exponent p", "AUC", names[event])
    style.legend(figure, models)
    return figure


def _exponents(gain: PowerGain, models: list[str]) -> Figure:
    figure, (panel,) = style.panels(size=(5.4, 3.2))
    names = []
    for index, model in enumerate(models):
        tuned = gain.tuned[model][0]
        intercept, slope, explained = tuned.exponential_fit()
        ends = np.array([np.nanmin(tuned.level), np.nanmax(tuned.level)])
        panel.plot(tuned.level, tuned.exponent, **style.series(index, linestyle=""))
        panel.plot(ends, np.exp(intercept + slope * ends), **style.series(index, marker=""))
        fit = f": ln p = {intercept:.2f} {slope:+.2f} q, R² {explained:.2f}" if np.isfinite(explained) else ""
        names.append(model + fit)
    panel.set_yscale("log", base=2)
    panel.set_ylim(0.8, max(4.5, panel.get_ylim()[1]))
    style.plain_ticks(panel.yaxis)
    style.label(panel, "quantile level q", "best exponent p")
    style.legend(figure, names)
    return figure


def _gains(gain: PowerGain, models: list[str]) -> Figure:
    figure, (panel,) = style.panels(size=(5.4, 3.2))
    for index, model in enumerate(models):
        rows = gain.gains(model)
        rows = rows.assign(q=gain.tuned[model][0].level[rows["event"]]).sort_values("q")
        style.with_intervals(panel, rows["q"], rows["value"], rows["low"], rows["high"], index)
    panel.axhline(0, color=style.GREY, linewidth=1)
    lead = gain.tuned[models[0]][0].lead
    style.label(panel, "quantile level q", "gain in AUC (%)", "" if np.isnan(lead) else f"lead {lead:g} h")
    style.legend(figure, models)
    return figure


def _by_lead(gain: PowerGain, models: list[str], scores: pd.DataFrame) -> Figure:
    cases = gain.cases[models[0]]
    figure, panels = style.panels(cases.sizes["event"], sharey=True)
    for event, (name, keys) in enumerate(zip(event_names(cases), event_keys(cases), strict=True)):
        lines = {
            f"{model}, {kind}": gain.pick(model, f"auc_{kind.replace(' ', '_')}", event)
            for model in models
            for kind in ("power mean", "mean")
        }
        rows = select(scores, metric="auc", **keys)
        lines |= {model: rows[rows["model"] == model] for model in scores["model"].unique() if model not in models}
        for index, line in enumerate(lines.values()):
            panels[event].plot(line["lead"], line["value"], zorder=3 - index / 100, **style.series(index))
        style.label(panels[event], "lead (h)", "AUC", name)
    style.legend(figure, lines)
    return figure


def _errors(gain: PowerGain, cases: xr.Dataset) -> Figure:
    figure, (panel,) = style.panels(size=(6.4, 3.4))
    lines = {
        f"{model}{ending}": rows
        for model in gain.scores["model"].unique()
        for metric, ending in (("rmse", ""), ("spread", ", spread"))
        if np.isfinite((rows := gain.pick(model, metric))["value"]).any()
    }
    for index, rows in enumerate(lines.values()):
        style.with_intervals(panel, rows["lead"], rows["value"], rows["low"], rows["high"], index)
    panel.set_ylim(bottom=0)
    style.label(panel, "lead (h)", f"RMSE ({_units(cases)})")
    style.legend(figure, lines)
    return figure


def _map(gain: PowerGain, model: str) -> tuple[Figure, str] | None:
    """The issue time with the most events of the rarest kind, at the lead of the tuning."""
    cases, tuned = gain.cases[model], gain.tuned[model][0]
    lead = int(np.argmax(labels(cases, "lead", "lead") == tuned.lead))
    event = int(np.argmax(np.where(np.isfinite(tuned.exponent), tuned.level, -1)))
    north, east = (labels(cases, name, "site")[site_indices(cases)] for name in ("latitude", "longitude"))
    happened, known = outcomes(cases, lead, event)
    known &= np.isfinite(north + east + column(cases, "power_mean", lead, event))
    if (time := times(cases)) is None or not (happened & known).any():
        return None
    issues, counts = np.unique(time[happened & known], return_counts=True)
    shown = known & (time == issues[counts.argmax()])
    if shown.sum() < _FEWEST_SITES:
        return None
    north, east, marked = north[shown], (east[shown] + 180) % 360 - 180, happened[shown]
    observed, mean = (column(cases, name, lead)[shown] for name in ("observed", "mean"))
    reach = np.quantile(abs(observed), 0.98)
    centred = observed.min() < 0 < observed.max()
    scale = (
        (Normalize(-reach, reach), "RdBu_r")
        if centred
        else (Normalize(observed.min(), observed.max()), style.SEQUENTIAL)
    )
    power = column(cases, "power_mean", lead, event)[shown]
    fields = {
        "observed": (observed, ScalarMappable(*scale), _units(cases)),
        "ensemble mean": (mean, ScalarMappable(*scale), _units(cases)),
        f"power mean, p = {tuned.exponent[event]:.3g}": (
            power,
            ScalarMappable(Normalize(power.min(), power.max()), style.SEQUENTIAL),
            "score",
        ),
    }
    figure, panels = style.panels(3, columns=1, size=(6.6, 3.1))
    for panel, (title, (values, colours, units)) in zip(panels, fields.items(), strict=True):
        _paint(panel, north, east, values, colours)
        panel.scatter(
            east[marked], north[marked], min(18, 7000 / len(east)), "black", edgecolors="white", linewidths=0.4
        )
        figure.colorbar(colours, ax=panel, extend="neither" if values is power else "both").set_label(
            style.plain(units), fontsize=9
        )
        style.label(panel, "longitude (°E)", "latitude (°N)", title)
    issued = np.datetime_as_string(issues[counts.argmax()], unit="m").replace("T", " ")
    ahead = "" if np.isnan(tuned.lead) else f", {tuned.lead:g} h ahead"
    return figure, (
        f"The forecast of {model} from {issued}{ahead}, the one with the most events of {event_names(cases)[event]}. "
        "Dots mark them."
    )


def _paint(panel: Axes, north: np.ndarray, east: np.ndarray, values: np.ndarray, colours: ScalarMappable) -> None:
    """Fill the globe with the nearest site's colour if the sites cover it evenly, and else draw the sites."""
    pixels = unit_vectors(np.arange(-89.75, 90, 0.5)[:, None], np.arange(-179.75, 180, 0.5))
    tree, cell = KDTree(unit_vectors(north, east)), np.sqrt(4 * np.pi / len(north))
    if tree.query(pixels[::10, ::10])[0].max() < cell:
        panel.imshow(colours.to_rgba(values[tree.query(pixels)[1]]), origin="lower", extent=(-180, 180, -90, 90))
        panel.grid(False)
        panel.set(xticks=range(-180, 181, 60), yticks=range(-90, 91, 30))
    else:
        panel.scatter(east, north, 70, colours.to_rgba(values), edgecolors=style.GREY, linewidths=0.3)


def _units(cases: xr.Dataset) -> str:
    units = str(cases.attrs.get("units") or "the data's units")
    return "standard deviations" if units == "1" and str(cases.attrs.get("variable")).endswith("anomaly") else units
