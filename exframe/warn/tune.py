"""Tuning a warning rule on an archive of forecasts and analyses (Bouttier and Marchal 2024, section 3)."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from exframe.data.fields.part import spell_time
from exframe.data.pairing import Pairing
from exframe.data.units import same_unit
from exframe.errors import ExframeError
from exframe.files import Source
from exframe.verification import contingency
from exframe.verification.bootstrap import FEWEST_DAYS
from exframe.warn import sensitivity
from exframe.warn.assessment import DESCRIPTIVE, Assessor
from exframe.warn.counts import Counter, Setting
from exframe.warn.inputs import Inputs
from exframe.warn.kernel import choose_dressing
from exframe.warn.neighbourhood import checked_radius
from exframe.warn.past import Past, settled_hours
from exframe.warn.periods import hours_of
from exframe.warn.rule import Rule
from exframe.warn.spectra import Spectra
from exframe.warn.summary import Tuning

log = logging.getLogger(__name__)

# Threshold in mm, radius in km and score of the paper's two users.
USERS = {"L": (4.0, 0.0, "ets"), "H": (30.0, 30.0, "f2")}
_STATISTICS = {"mean": "mean", "rate": "mean", "max": "max", "min": "min"}


def tune(
    sources: Source,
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
    observed_files: Source | None = None,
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
    below: bool = False,
    dressings: Sequence[float] = (),
    seasons: Sequence[str] = (),
    qq: bool = False,
    level: float | str | None = None,
    kinds: Mapping[str, str] | None = None,
    accumulated: Sequence[str] | None = None,
    periods: Mapping[str, float | list[float]] | None = None,
    units: Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
    reading: Mapping[str, Any] | None = None,
    valid_range: Sequence[float] | None = None,
    stations: Source | None = None,
) -> Tuning:
    """Find the cut-off that is best for `score`, reading one field at a time.

    `sources` are files, globs, Datasets or DataFrames with the variables `members` and `observed`. Every other
    argument is the flag of `exframe warn tune` with the same name. `accumulations` may map hours to thresholds. Files
    are written only if `out` or `report` names one.
    """
    inputs = Inputs.among(locals())
    threshold, radius, score = _aim(user, threshold, radius, score, cost_loss)
    observed_radius = radius if observed_radius is None else checked_radius(observed_radius)
    sums = dict(accumulations) if isinstance(accumulations, Mapping) else dict.fromkeys(accumulations)
    by, seasons = ([names] if isinstance(names, str) else names for names in (by, seasons))
    variations = sensitivity.Variations(thresholds, radii, forecast_radii, sums, dressings, by, seasons)
    if skill is not None and not len(thresholds) + len(radii):
        raise ExframeError("skill needs values to choose among. Give --radii, --thresholds or both.")
    if thin < 1 or not np.isfinite([threshold, *thresholds]).all():
        raise ExframeError("thin must be at least 1, and every threshold a finite number.")
    if observed_files is None and members.lower() == observed.lower():
        raise ExframeError(f"Forecast and analysis are both called '{members}'. Put the analyses in --observed-files.")
    with ExitStack() as stack:
        files = stack.enter_context(inputs.sources(sources, members, observed, observed_files))
        files.protect(out, report)
        past = Past(files, inputs.forecast(files, members), members)
        labels, statistic = past.forecast.members, past.statistic(below)
        if accumulation is None and cumulative:
            accumulation = field_hours
        pairing = past.paired(accumulation, leads, statistic)
        accumulation, unit = settled_hours(pairing), pairing.observed.unit
        if user and (below or (unit and not same_unit(unit, "mm"))):
            fault = "not for values below a threshold" if below else f"but the data is in {unit}"
            raise ExframeError(f"User {user} is for heavy rain in mm, {fault}. Give --threshold instead.")
        variations.check(pairing.forecast.moments[pairing.match >= 0])
        spread = choose_dressing(dressing, len(labels), unit)
        settings = list(variations.settings(Setting(threshold, radius, observed_radius, accumulation, spread)))
        if len(labels) > 1:
            settings += [(name, item._replace(control=True, dressing=2 * item.dressing)) for name, item in settings]
        counter, spectra = Counter(strict, below, past.control(control), thin), Spectra() if qq else None
        stack.enter_context(closing(counter.tally))
        pairings = {
            hours: pairing if hours == accumulation else past.paired(hours, leads, statistic)
            for hours in dict.fromkeys(setting.accumulation for _, setting in settings)
        }
        for hours, paired in pairings.items():
            chosen = list(dict.fromkeys(item for _, item in settings if item.accumulation == hours))
            counter.count(paired, chosen, spectra if paired is pairing else None)
        past.remark()
        assessor = Assessor(counter.tally, score, seed)
        table = sensitivity.tabulate(assessor, settings, counter.moments, variations)
        rule = _rule(table.iloc[0].to_dict(), counter, pairing, members, inputs.kept(files))
        curves = [
            assessor.curves(setting, range(rule.fields or 0)).assign(model="control" if setting.control else "ensemble")
            for name, setting in settings
            if name == "rule"
        ]
    for note in rule.notes:
        log.warning(note)
    rule = replace(rule, notes=[*rule.notes, *past.outside])
    reach = [] if skill is None else sensitivity.limits(table, skill, unit, below)
    quantiles = None if spectra is None else spectra.quantiles(below)
    tuning = Tuning(rule, table, pd.concat(curves, ignore_index=True), reach, quantiles)
    if out is not None:
        rule.save(out)
    if report is not None:
        from exframe.warn.report import write_report

        write_report(report, tuning, labels[counter.control], past.decisions)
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


def _rule(row: dict[str, Any], counter: Counter, pairing: Pairing, variable: str, reading: dict[str, Any]) -> Rule:
    hours, forecast, unit = settled_hours(pairing), pairing.forecast.field, pairing.observed.unit
    if not row["cases"]:
        raise ExframeError("No point has both a forecast and an observation. Check the variables and missing_values.")
    if row["events"] in (0, row["cases"]):
        raise ExframeError(
            f"{'Every' if row['events'] else 'No'} case {'falls to' if counter.below else 'reaches'} the threshold "
            f"{row['threshold']:g}: observations run from {counter.lowest:g} to {counter.highest:g} {unit}. "
            "Choose another threshold."
        )
    if not np.isfinite(row["cutoff"]):
        raise ExframeError(
            f"No cut-off gives a better {row['score']} than never warning. Try a larger radius or a commoner event."
        )
    names = ["value", "held_out_value", *DESCRIPTIVE]
    ends = {name: [float(row[f"{name}_low"]), float(row[f"{name}_high"])] for name in names}
    intervals = {name: pair for name, pair in ends.items() if np.isfinite(pair).all()}
    valid = counter.moments[hours]["valid"].dropna()
    found = replace(forecast.variable, unit=pairing.forecast.source or forecast.variable.unit)
    names += ["threshold", "radius", "observed_radius", "cutoff", "dressing"]
    numbers: dict[str, Any] = {name: float(row[name]) if np.isfinite(row[name]) else None for name in names}
    numbers |= {name: int(row[name]) for name in ("events", "cases", "fields")}
    return Rule(
        **numbers,
        strict=counter.strict,
        below=counter.below,
        units=unit,
        accumulation=hours,
        statistic=_STATISTICS.get(pairing.forecast.variable.period, "sum") if hours else "sum",
        field_hours=hours_of(forecast),
        cumulative=forecast.options.is_total(forecast.names),
        variable=variable,
        members=len(forecast.members),
        forecast=asdict(found) | {"evidence": list(found.evidence)},
        reading=reading,
        score=row["score"],
        intervals=intervals,
        period=[spell_time(valid.min()), spell_time(valid.max())] if len(valid) else None,
        notes=[*_cautions(row, counter, pairing, bool(intervals)), *counter.notes],
    )


def _cautions(row: dict[str, Any], counter: Counter, pairing: Pairing, has_intervals: bool) -> list[str]:
    notes = []
    if np.isnan(row["held_out_value"]):
        notes.append("There is one observed field, so the score is in-sample: expect less on new cases.")
    if not has_intervals:
        notes.append(
            f"There are no intervals: they need at least {FEWEST_DAYS} observed fields, with events in several."
        )
    if row["cutoff"] == 0:
        notes.append(f"The best {row['score']} comes from warning everywhere, so these forecasts add nothing to it.")
    if same_unit(pairing.observed.unit, "mm") and counter.lowest < -0.5:
        notes.append(
            f"The observations go down to {counter.lowest:g}. If that marks a gap, give it to --missing-values."
        )
    ours, theirs = hours_of(pairing.forecast.field), hours_of(pairing.observed.field)
    if pairing.variable.kind == "other" and not pairing.forecast.terms.length and ours and theirs and ours != theirs:
        notes.append(
            f"Forecasts come every {ours:g} h and observations every {theirs:g} h, and each is taken as it is. "
            "If they are amounts over those times, give --accumulation."
        )
    return notes
