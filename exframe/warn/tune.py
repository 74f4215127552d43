"""Tuning a warning rule on an archive of forecasts and analyses (Bouttier and Marchal 2024, section 3)."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from exframe.errors import ExframeError, suggest
from exframe.files import write_text
from exframe.verification import contingency
from exframe.verification.bootstrap import FEWEST_DAYS
from exframe.warn import sensitivity
from exframe.warn.assessment import DESCRIPTIVE, Assessor
from exframe.warn.counts import Counter, Setting
from exframe.warn.forecasts import Forecasts
from exframe.warn.kernel import choose_dressing
from exframe.warn.neighbourhood import checked_radius
from exframe.warn.observations import Observations
from exframe.warn.rule import Rule
from exframe.warn.sources import Source, Sources, describe_time, is_rain

log = logging.getLogger(__name__)

# Threshold in mm, radius in km and score of the paper's two users.
USERS = {"L": (4.0, 0.0, "ets"), "H": (30.0, 30.0, "f2")}


@dataclass(frozen=True)
class Tuning:
    """The rule, and the evidence around it.

    `sensitivity` has a row for each setting and model, `curves` the scores by cut-off at the rule's setting, and
    `limits` the sentences on the finest scale and highest intensity that reach the skill asked for.
    """

    rule: Rule
    sensitivity: pd.DataFrame
    curves: pd.DataFrame
    limits: list[str]


def tune(
    sources: Source | Sequence[Source],
    *,
    members: str,
    observed: str,
    threshold: float | None = None,
    radius: float | None = None,
    score: str | None = None,
    user: str | None = None,
    cost_loss: float | None = None,
    observed_radius: float | None = None,
    dressing: float | None = None,
    strict: bool = False,
    accumulation: float | None = None,
    leads: Sequence[float] | None = None,
    cumulative: bool | None = None,
    field_hours: float | None = None,
    observed_files: Source | Sequence[Source] | None = None,
    member_dimension: str | None = None,
    missing_values: Sequence[float] = (),
    thin: int = 1,
    control: str | int | None = None,
    thresholds: Sequence[float] = (),
    radii: Sequence[float] = (),
    forecast_radii: Sequence[float] = (),
    accumulations: Sequence[float] | Mapping[float, float | None] = (),
    by: Sequence[str] = (),
    skill: float | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
) -> Tuning:
    """Find the cut-off that is best for `score`, reading one field at a time.

    `sources` are files, globs or xarray datasets with the variables `members` and `observed`. Every other argument is
    the flag of `exframe warn tune` with the same name. `accumulations` may map hours to thresholds. Files are
    written only if `out` or `report` names one.
    """
    threshold, radius, score = _aim(user, threshold, radius, score, cost_loss)
    observed_radius = radius if observed_radius is None else checked_radius(observed_radius)
    sums = dict(accumulations) if isinstance(accumulations, Mapping) else dict.fromkeys(accumulations)
    variations = sensitivity.Variations(thresholds, radii, forecast_radii, sums, [by] if isinstance(by, str) else by)
    if skill is not None and not len(thresholds) + len(radii):
        raise ExframeError("skill needs values to choose among. Give --radii, --thresholds or both.")
    if thin < 1 or not np.isfinite([threshold, *thresholds]).all():
        raise ExframeError("thin must be at least 1, and every threshold a finite number.")
    with ExitStack() as stack:
        files = stack.enter_context(closing(Sources(sources, member_dimension, missing_values)))
        first = range(len(files.items))
        if observed_files is None and members.lower() == observed.lower():
            raise ExframeError(
                f"Forecast and analysis are both called '{members}'. Put the analyses in --observed-files."
            )
        beside = observed if observed_files is None else None
        forecasts = Forecasts(files, first, members, observed=beside, cumulative=cumulative, field_hours=field_hours)
        if doubt := forecasts.doubt_totals():
            raise ExframeError(doubt)
        numbers = first if observed_files is None else files.add(observed_files)
        files.protect(out, report)
        observations = Observations(forecasts, numbers, observed, only_these=observed_files is not None)
        units = observations.units or forecasts.units
        if user and units and not is_rain(units):
            raise ExframeError(f"User {user} is for rain in mm, but the data is in {units}. Give --threshold instead.")
        for name in variations.by:
            sensitivity.group_of(forecasts.first, name)
        if accumulation is None and cumulative:
            accumulation = (forecasts.step or forecasts.first.lead or 0) / 3600 or None
        spread = choose_dressing(dressing, len(forecasts.members), units)
        settings = list(variations.settings(Setting(threshold, radius, observed_radius, accumulation, spread)))
        if len(forecasts.members) > 1:
            settings += [(name, item._replace(control=True, dressing=2 * spread)) for name, item in settings]
        counter = Counter(forecasts, observations, units, strict, _control(forecasts.members, control), thin)
        stack.enter_context(closing(counter.tally))
        for hours in dict.fromkeys(setting.accumulation for _, setting in settings):
            counter.count(list(dict.fromkeys(item for _, item in settings if item.accumulation == hours)), leads)
        assessor = Assessor(counter.tally, score, seed)
        table = sensitivity.tabulate(assessor, settings, counter.fields, variations.by)
        rule = _rule(table.iloc[0].to_dict(), counter, accumulation, members, cumulative)
        curves = [
            assessor.curves(setting, range(rule.fields or 0)).assign(model="control" if setting.control else "ensemble")
            for name, setting in settings
            if name == "rule"
        ]
    reach = [] if skill is None else sensitivity.limits(table, skill, units)
    tuning = Tuning(rule, table, pd.concat(curves, ignore_index=True), reach)
    for note in rule.notes:
        log.warning(note)
    if out is not None:
        rule.save(out)
    if report is not None:
        from exframe.warn.report import write_report

        write_text(Path(report).with_name(f"{Path(report).stem}-sensitivity.csv"), table.to_csv(index=False))
        write_report(report, rule, table, tuning.curves, reach, forecasts.members[counter.control])
    return tuning


def _aim(
    user: str | None, threshold: float | None, radius: float | None, score: str | None, cost_loss: float | None
) -> tuple[float, float, str]:
    if user is not None and user.upper() not in USERS:
        raise ExframeError(f"There is no user '{user}'. Choose L or H.")
    preset = USERS[user.upper()] if user else (None, None, "f2")
    threshold, radius = preset[0] if threshold is None else threshold, preset[1] if radius is None else radius
    if threshold is None or radius is None:
        raise ExframeError(
            "Give --threshold and --radius (0 for no neighbourhood), or one of the presets --user L or H."
        )
    if cost_loss is not None and score is not None:
        raise ExframeError("score and cost_loss each choose what to optimise. Give one of the two.")
    score = (score or preset[2]).lower() if cost_loss is None else f"economic_value_{cost_loss:g}"
    contingency.yes_no_score(score)
    if score in contingency.DESCRIPTIVE:
        raise ExframeError(f"A cut-off cannot be tuned for {score}. Choose f2, ets, csi or give --cost-loss.")
    return float(threshold), checked_radius(radius), score


def _control(members: list[str], control: str | int | None) -> int:
    if control is not None and str(control) not in members:
        raise ExframeError(f"There is no member '{control}' to serve as the control. {suggest(control, members)}")
    return 0 if control is None else members.index(str(control))


def _rule(row: dict[str, Any], counter: Counter, hours: float | None, variable: str, cumulative: bool | None) -> Rule:
    if not row["cases"]:
        raise ExframeError("No point has both a forecast and an observation. Check the variables and missing_values.")
    if row["events"] in (0, row["cases"]):
        raise ExframeError(
            f"{'Every' if row['events'] else 'No'} case reaches the threshold {row['threshold']:g}: observations "
            f"run from {counter.lowest:g} to {counter.highest:g} {counter.units}. Choose another threshold."
        )
    if not np.isfinite(row["cutoff"]):
        raise ExframeError(
            f"No cut-off gives a better {row['score']} than never warning. Try a larger radius or a lower threshold."
        )
    names = ["value", "held_out_value", *DESCRIPTIVE]
    ends = {name: [float(row[f"{name}_low"]), float(row[f"{name}_high"])] for name in names}
    intervals = {name: pair for name, pair in ends.items() if np.isfinite(pair).all()}
    valid = [field.valid for field in counter.fields[hours] if field.valid is not None]
    names += ["threshold", "radius", "observed_radius", "cutoff", "dressing"]
    numbers: dict[str, Any] = {name: float(row[name]) if np.isfinite(row[name]) else None for name in names}
    numbers |= {name: int(row[name]) for name in ("events", "cases", "fields")}
    return Rule(
        **numbers,
        strict=counter.strict,
        units=counter.units,
        accumulation=hours and float(hours),
        field_hours=counter.forecasts.step and counter.forecasts.step / 3600,
        cumulative=cumulative,
        variable=variable,
        members=len(counter.forecasts.members),
        score=row["score"],
        intervals=intervals,
        period=[describe_time(min(valid)), describe_time(max(valid))] if valid else None,
        notes=[*_cautions(row, counter, hours, bool(intervals)), *counter.notes],
    )


def _cautions(row: dict[str, Any], counter: Counter, hours: float | None, has_intervals: bool) -> list[str]:
    forecasts, step, notes = counter.forecasts, counter.observations.step, []
    if np.isnan(row["held_out_value"]):
        notes.append("There is one observed field, so the score is in-sample: expect less on new cases.")
    if not has_intervals:
        notes.append(
            f"There are no intervals: they need at least {FEWEST_DAYS} observed fields, with events in several."
        )
    if row["cutoff"] == 0:
        notes.append(f"The best {row['score']} comes from warning everywhere, so these forecasts add nothing to it.")
    if is_rain(counter.units) and counter.lowest < -0.5:
        notes.append(
            f"The observations go down to {counter.lowest:g}. If that marks a gap, give it to --missing-values."
        )
    if hours is None and step and forecasts.step and step != forecasts.step:
        notes.append(
            f"Forecasts come every {forecasts.step / 3600:g} h and observations every {step / 3600:g} h, and each "
            "is taken as it is. If they are amounts over those times, give --accumulation."
        )
    return notes
