"""Where and when: the map of skill, and the largest events with what each model said."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from exframe.report import style
from exframe.report.view import View
from exframe.verification.cases import column, labels, outcomes, site_indices, stations, times
from exframe.verification.probability import Grouping, mean_scores, mean_sums, outcome_sums

_LARGEST, _NAMED = 10, 60


def site_skill(view: View, event: int) -> dict[str, np.ndarray]:
    """Each model's Brier skill at each site, against the site's own base rate, over all leads and seeds."""
    sites = Grouping(site_indices(view.cases), len(stations(view.cases)))
    totals: dict[str, dict[str, np.ndarray]] = {}
    for lead in range(len(view.hours)):
        columns, happened, shared = view.pairs(lead, event)
        groups, happened = sites.only(shared), happened[shared]
        for model, runs in columns.items():
            for run in runs:
                sums = mean_sums(run[shared], happened, groups) | outcome_sums(happened, groups)
                totals[model] = {key: totals.get(model, {}).get(key, 0) + value for key, value in sums.items()}
    return {model: mean_scores(sums)["bss"] for model, sums in totals.items()}


def station_map(view: View, event: int) -> Figure | None:
    """A map of `site_skill` for each model, or None unless two sites have a position and a score."""
    lat, lon = (labels(view.cases, name, "site") for name in ("latitude", "longitude"))
    placed = np.isfinite(lat + lon)
    if placed.sum() < 2:
        return None
    skill = {model: values[placed] for model, values in site_skill(view, event).items()}
    scored = np.concatenate([values[np.isfinite(values)] for values in skill.values()])
    if len(scored) < 2:
        return None
    lat, names = lat[placed], stations(view.cases)[placed]
    lon = min((lon[placed] + 180) % 360 - 180, lon[placed] % 360, key=lambda values: np.ptp(values) // 20)
    stretch = 1 / max(np.cos(np.radians((lat.min() + lat.max()) / 2)), 0.2)
    shape = np.clip((np.ptp(lat) * stretch + 1e-6) / (np.ptp(lon) + 1e-6), 0.45, 1.3)
    columns = 2 if len(skill) in (2, 4) or shape < 0.7 else 3
    width = 5.6 if len(skill) == 1 else 4.6 if columns == 2 else 3.4
    figure, axes = style.panels(len(skill), columns, (width, (width - 1.1) * shape + 0.6))
    low, high = np.quantile(scored, [0.02, 0.98] if len(lat) > _NAMED else [0, 1])
    low = max(low, min(-0.25, high - 0.25))
    area = float(np.clip(20_000 * width * shape / len(lat), 2, 80))
    for panel, (model, values) in zip(axes, skill.items(), strict=True):
        known = np.isfinite(values)
        panel.scatter(lon[~known], lat[~known], min(area, 20) / 2, style.GREY, marker="x", linewidths=0.7)
        options = {"cmap": style.SEQUENTIAL, "vmin": low, "vmax": high, "linewidths": 0}
        dots = panel.scatter(lon[known], lat[known], area, values[known], **options)
        for name, x, y in zip(names, lon, lat, strict=True) if len(names) <= _NAMED and panel is axes[0] else ():
            text = panel.annotate(style.plain(name[:16]), (x, y), (5, 2), textcoords="offset points", fontsize=6.5)
            text.set_in_layout(False)
        panel.margins(0.08 if len(lat) < 1000 else 0.01)
        panel.set_aspect(stretch, adjustable="datalim")
        panel.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        style.label(panel, "Longitude (°E)", "Latitude (°N)", model)
    ends = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
    bar = figure.colorbar(dots, ax=axes, extend=ends[scored.min() < low, scored.max() > high], shrink=0.8, aspect=30)
    bar.set_label("Brier skill score (1 is perfect)", fontsize=9)
    bar.ax.tick_params(labelsize=8.5)
    return figure


def largest_events(view: View, lead: int) -> pd.DataFrame:
    """The largest observations that were events, one for each day, with each model's chance of the threshold."""
    observed, limit = column(view.cases, "observed", lead), view.cases["limit"].to_numpy()
    reached = np.stack([np.logical_and(*outcomes(view.cases, lead, event)) for event in range(len(view.names))], 1)
    candidates = np.flatnonzero(reached.any(axis=1))
    candidates = candidates[np.argsort(-observed[candidates], kind="stable")]
    if (time := times(view.cases)) is not None:
        time = time + np.timedelta64(round(3600 * np.nan_to_num(view.hours[lead])), "s")
        candidates = candidates[np.sort(np.unique(time[candidates].astype("datetime64[D]"), return_index=True)[1])]
    names, site, rows = stations(view.cases), site_indices(view.cases), []
    for case in candidates[:_LARGEST]:
        event = int(np.argmax(np.where(reached[case], limit[case], -np.inf)))
        row = {} if time is None else {"Valid at (UTC)": str(time[case].astype("datetime64[m]")).replace("T", " ")}
        if len(names) > 1:
            row["Site"] = names[site[case]]
        row[f"Observed ({view.units})"] = f"{observed[case]:.5g}"
        row[f"Threshold ({view.units})"] = f"{limit[case, event]:.5g}"
        rows.append([*row.values(), *(_said(view, model, case, lead, event) for model in view.models)])
    return pd.DataFrame(rows, columns=[*row, *view.models]) if rows else pd.DataFrame()


def _said(view: View, model: str, case: int, lead: int, event: int) -> str:
    runs = view.evaluation.forecasts[model]
    chance = 100 * np.mean([column(run, "probability", lead, event)[case] for run in runs], dtype=np.float64)
    mean = np.mean([column(run, "mean", lead)[case] if "mean" in run.variables else np.nan for run in runs])
    digits = "" if np.isnan(chance) else f"{chance:.0f}" if chance >= 10 else f"{chance:.2g}"
    text = "< 0.01 %" if 0 < chance < 0.01 else "> 99 %" if 99 < chance < 100 else digits and f"{digits} %"
    return text + (f" (mean {float(f'{mean:.3g}'):g})" if np.isfinite(mean) else "")
