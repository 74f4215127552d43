"""The report of a tuned rule, with the figures 2 to 10 of Bouttier and Marchal (2024)."""

import os
from pathlib import Path

import pandas as pd

from exframe.files import write_text
from exframe.report.page import Page
from exframe.warn import figures
from exframe.warn.rule import Rule
from exframe.warn.summary import Tuning, summarise

# For each thing varied: its column, its axis, and where the paper has it.
_VARIED = {
    "dressing": ("dressing", "Dressing (share of the value)", "section 3.3"),
    "forecast_radius": ("radius", "Forecast radius (km)", "figure 5"),
    "radius": ("radius", "Forecast and observed radius (km)", "figure 6"),
    "threshold": ("threshold", "Threshold", "figure 7"),
    "lead": ("lead", "Lead (h)", "figure 8"),
    "month": ("month", "Month", "figure 9"),
    "accumulation": ("accumulation", "Accumulation (h)", "figure 10"),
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


def write_report(path: str | os.PathLike[str], tuning: Tuning, control: str, decisions: list[str]) -> None:
    """Write the page, with its numbers beside it. `control` names the member that is shown on its own."""
    rule, table, path = tuning.rule, tuning.sensitivity, Path(path)
    for name, numbers in (("sensitivity", table), ("quantiles", tuning.quantiles)):
        if numbers is not None:
            write_text(path.with_name(f"{path.stem}-{name}.csv"), numbers.to_csv(index=False))
    page = Page(f"Warning of {rule.event}")
    page.verdict("\n".join(summarise(rule)))
    page.bullets(rule.notes)
    names = {"ensemble": "forecast"}
    if (table.model == "control").any():
        names = {"ensemble": "ensemble", "control": f"control (member {control})"}
    scores = list(dict.fromkeys([str(rule.score), "f2", "ets"]))
    if tuning.quantiles is not None:
        page.section("Bias")
        caption = (
            "Quantiles of the forecasts against those of the observations, at the points that are scored and without "
            "discs or dressing (the paper's figure 2). A forecast without bias lies on the diagonal."
        )
        page.figure("quantiles", figures.quantile_plot(tuning.quantiles, rule, names), caption)

    page.section("The cut-off")
    own, seasonal = table[table.varied == "rule"], ["season"] * bool(table.season.notna().any())
    caption = "Scores against the cut-off (the paper's figures 3 and 4). Dotted lines mark the solid curves' best."
    page.figure("cutoff", figures.by_cutoff(tuning.curves, own.iloc[0], scores, names), caption)
    page.table(own[[*seasonal, "model", *_COLUMNS]], f"Each model at its own best cut-off for {rule.score}.")
    for varied, (column, _, _) in _VARIED.items():
        if len(rows := table[table.varied == varied]):
            _sensitivity(page, rows, varied, rule, scores, names)
            shown = dict.fromkeys([*seasonal, "model", column, "threshold", *_COLUMNS])
            page.table(rows[list(shown)], "The values", folded=True)
    both = table[(table.varied == "threshold_and_radius") & (table.model == "ensemble") & table.season.isna()]
    if tuning.limits or len(both):
        page.section("Limits of skill")
        page.bullets(tuning.limits)
    if len(both):
        kind, values = ("held-out", "held_out_value") if both.held_out_value.notna().any() else ("in-sample", "value")
        grid = both.pivot(index="threshold", columns="radius", values=values).rename(columns="{:g} km".format)
        page.table(grid.reset_index(), f"The {kind} {rule.score} by threshold and radius.")
    page.section("What was read")
    page.bullets(decisions)
    page.write(path)


def _sensitivity(
    page: Page, rows: pd.DataFrame, varied: str, rule: Rule, scores: list[str], names: dict[str, str]
) -> None:
    column, axis, source = _VARIED[varied]
    page.section(axis.split(" (")[0])
    axis += f" ({rule.units})" if varied == "threshold" and rule.units else ""
    caption = (
        f"Each point has its own best cut-offs (the paper's {source}). The two rates are those at the "
        f"best {rule.score}. Bars are 95 % intervals, where there are enough cases."
    )
    if varied == "dressing" and "control" in names:
        caption += " The control is dressed twice as widely as the axis says."
        rows = rows.assign(dressing=rows.dressing.where(rows.model == "ensemble", rows.dressing / 2))
    page.figure(varied, figures.by_setting(rows[rows.season.isna()], column, axis, scores, names), caption)
    if len(seasonal := rows[rows.season.notna()]):
        caption = "The same for each season, with cut-offs tuned on that season alone."
        page.figure(f"{varied}_by_season", figures.by_setting(seasonal, column, axis, scores, names), caption)
