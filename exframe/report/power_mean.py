"""The report's section on the power mean: Collard et al.'s figures 2 to 4 and 9 to 11, and a map."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from exframe.geodesy import unit_vectors
from exframe.report import basemap, style
from exframe.report.page import Page
from exframe.report.places import dot_layer
from exframe.verification.cases import event_keys, event_names, labels
from exframe.verification.power_gain import PowerGain, lead_and_event
from exframe.verification.rows import select

_NORTH, _EAST = np.arange(-89.75, 90, 0.5), np.arange(-179.75, 180, 0.5)


def add_section(page: Page, gain: PowerGain | None, scores: pd.DataFrame) -> None:
    """Add the figures that the data allows. `scores` are those of `scores.csv`, for the other models' AUC."""
    if gain is None:
        return
    page.section("Power mean")
    page.text(
        f"{gain.summary} The power mean gives more weight to the most extreme members as its exponent p grows. It "
        "ranks cases, and is not a probability."
    )
    models = [model for model, runs in gain.tuned.items() if np.isfinite(runs[0].exponent).any()]
    if not models:
        return
    cases, sample = gain.layout, "scored" if gain.in_sample else "validation"
    figures: dict[str, tuple[Callable[[], Figure], str]] = {
        "tuning": (
            partial(_tuning, gain, models),
            f"The AUC on the {sample} cases for each exponent. The marker is the best, and the dotted line is the "
            "AUC of the ensemble mean. Where a curve is flat, its best exponent says little.",
        ),
        "surface": (
            partial(_surface, gain, models),
            f"The gain in AUC over the ensemble mean on the {sample} cases, for each exponent p and each event's "
            "quantile level q. A dot marks each level's best exponent.",
        ),
        "exponent": (
            partial(_exponents, gain, models),
            "The best exponent against the event's quantile level q, with the exponential fit if there are three "
            "levels or more. The search covers 1 to 1024.",
        ),
        "gain": (
            partial(_gains, gain, models),
            "How much higher the AUC of the power mean is than that of the ensemble mean.",
        ),
    }
    if cases.sizes["lead"] > 1:
        figures["lead"] = (
            partial(_by_lead, gain, models, scores),
            "The AUC against lead, with the same exponents at every lead. Other models rank by their probability.",
        )
        figures["rmse"] = (
            partial(_errors, gain, cases),
            "The error of each model's mean. An ensemble's spread should match it.",
        )
    for name, (draw, caption) in figures.items():
        with page.attempt(f"power mean's {name} figure"):
            page.figure(f"power-mean-{name}", draw(), caption)
    if gain.field is not None:
        with page.attempt("power mean's map"):
            page.figure("power-mean-map", *_map(gain, gain.field, models[0]))
    page.table(gain.exponents.dropna(axis=1, how="all"), "The exponents, and the AUC in tuning", folded=True)


def _tuning(gain: PowerGain, models: list[str]) -> Figure:
    names = event_names(gain.layout)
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


def _surface(gain: PowerGain, models: list[str]) -> Figure:
    figure, panels = style.panels(len(models), 2, (5.6, 3.2))
    for panel, model in zip(panels, models, strict=True):
        tuned = gain.tuned[model][0]
        events = [event for event in np.argsort(tuned.level) if np.isfinite(tuned.exponent[event])]
        gains, rows = 100 * (tuned.curves[events] / tuned.mean_auc[events, None] - 1), np.arange(len(events))
        # Large exponents can lose far more than any gains, and must not bleach those.
        reach = max(gains.max(), abs(gains).max() / 100, 1e-3)
        step = np.sqrt(tuned.grid[1] / tuned.grid[0])
        edges = np.append(tuned.grid / step, tuned.grid[-1] * step), np.append(rows, len(rows)) - 0.5
        mesh = panel.pcolormesh(*edges, gains, cmap="RdBu", vmin=-reach, vmax=reach)
        panel.scatter(tuned.exponent[events], rows, 22, "black", edgecolors="white", zorder=3)
        panel.set_xscale("log")
        style.plain_ticks(panel.xaxis)
        panel.set_yticks(rows, [f"{level:.3g}" for level in tuned.level[events]])
        bar = figure.colorbar(mesh, ax=panel, extend="min" if gains.min() < -reach else "neither")
        bar.set_label("gain in AUC (%)", fontsize=9)
        style.label(panel, "exponent p", "quantile level q", model)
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
    cases = gain.layout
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


def _map(gain: PowerGain, field: pd.DataFrame, model: str) -> tuple[Figure, str]:
    cases, tuned = gain.layout, gain.tuned[model][0]
    _, event = lead_and_event(tuned, labels(cases, "lead", "lead"))
    north, east = (labels(cases, name, "site")[field["site"]] for name in ("latitude", "longitude"))
    observed, mean, power, marked = (field[name].to_numpy() for name in ("observed", "mean", "power_mean", "event"))
    reach = np.quantile(abs(observed), 0.98)
    centred = observed.min() < 0 < observed.max()
    scale = (
        (Normalize(-reach, reach), "RdBu_r")
        if centred
        else (Normalize(observed.min(), observed.max()), style.SEQUENTIAL)
    )
    fields = {
        "observed": (observed, ScalarMappable(*scale), _units(cases)),
        "ensemble mean": (mean, ScalarMappable(*scale), _units(cases)),
        f"power mean, p = {tuned.exponent[event]:.3g}": (
            power,
            ScalarMappable(Normalize(power.min(), power.max()), style.SEQUENTIAL),
            "score",
        ),
    }
    nearest = _nearest_on_globe(north, east)
    east = basemap.longitudes(east) if nearest is None else (east + 180) % 360 - 180
    shape = basemap.shape(east, north) if nearest is None else 0.5
    figure, panels = style.panels(3, 1, (6.6, 4.9 * shape + 0.7)) if shape < 0.7 else style.panels(3, 3, (3.7, 3.3))
    for panel, (title, (values, colours, units)) in zip(panels, fields.items(), strict=True):
        if nearest is None:
            area = min(70, 30_000 / len(east))
            fill, layer = colours.to_rgba(values), dot_layer(len(east))
            panel.scatter(east, north, area, fill, edgecolors=style.GREY, linewidths=area / 230, zorder=layer)
            basemap.draw(panel, east, north)
        else:
            panel.pcolormesh(_EAST, _NORTH, colours.to_rgba(values[nearest]), rasterized=True)
            basemap.draw(panel, _EAST, _NORTH)
        dots = min(18, 7000 / len(east))
        panel.scatter(east[marked], north[marked], dots, "black", edgecolors="white", linewidths=dots / 45, zorder=3)
        figure.colorbar(colours, ax=panel, extend="neither" if values is power else "both").set_label(
            style.plain(units), fontsize=9
        )
        style.label(panel, "longitude (°E)", "latitude (°N)", title)
    issued = f"{pd.Timestamp(field['time'].iloc[0], unit='s'):%Y-%m-%d %H:%M}"
    ahead = "" if np.isnan(tuned.lead) else f", {tuned.lead:g} h ahead"
    return figure, (
        f"The forecast of {model} from {issued}{ahead}, the one with the most events of {event_names(cases)[event]}. "
        "Dots mark them."
    )


def _nearest_on_globe(north: np.ndarray, east: np.ndarray) -> np.ndarray | None:
    """The nearest site of each pixel of the globe, or None unless the sites cover it evenly."""
    pixels = unit_vectors(_NORTH[:, None], _EAST)
    tree, cell = KDTree(unit_vectors(north, east)), np.sqrt(4 * np.pi / len(north))
    return tree.query(pixels)[1] if tree.query(pixels[::10, ::10])[0].max() < cell else None


def _units(cases: xr.Dataset) -> str:
    units = str(cases.attrs.get("units") or "the data's units")
    return "standard deviations" if units == "1" and str(cases.attrs.get("variable")).endswith("anomaly") else units
