"""Scoring anyone's forecasts from files."""

import datetime
import os
from collections.abc import Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from exframe.data.thresholds import Thresholds
from exframe.errors import ExframeError, some, suggest
from exframe.files import Source, find
from exframe.verification.assembling import cases_of, in_observed_units, with_member_scores
from exframe.verification.cases import times
from exframe.verification.contingency import BETAS, COST_LOSS, tuned_scores
from exframe.verification.cutoffs import tune_cutoffs
from exframe.verification.distribution import SPACES
from exframe.verification.evaluation import (
    OTHER_TABLES,
    RESAMPLES,
    Evaluation,
    beside,
    check_levels,
    check_resampling,
    evaluate,
)
from exframe.verification.joining import joined
from exframe.verification.power_mean import tune_exponents
from exframe.verification.records import with_thresholds
from exframe.verification.sources import Sources

Names = str | Sequence[str] | Mapping[str, str | Sequence[str]]
Day = str | datetime.date | None


def verify(
    files: Source,
    *,
    observed: str,
    members: Names | None = None,
    probability: Names | None = None,
    thresholds: Sequence[float] = (),
    strict: bool = False,
    out: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    observed_files: Source | None = None,
    start: Day = None,
    end: Day = None,
    tune_end: Day = None,
    quantiles: Sequence[float] = (0.5, 0.9, 0.99),
    spaces: Sequence[str] = (),
    betas: Sequence[float] = BETAS,
    cost_loss: Sequence[float] = COST_LOSS,
    area_weights: bool = False,
    by_station: bool = False,
    resamples: int = RESAMPLES,
    block_days: int | None = None,
    seed: int = 0,
    columns: Mapping[str, str] | None = None,
    reading: Mapping[str, Any] | None = None,
    missing_values: Sequence[float] | None = None,
    valid_range: Sequence[float] | None = None,
) -> Evaluation:
    """Score ensembles, single values or probabilities against observations. docs/verifying.md has the layouts.

    Args:
        files: Tables, NetCDF, Zarr or GRIB, with forecasts, observations or both: a path, a glob or a list.
        observed: The observations' column or variable.
        members: The members' names or globs. A dict of them, by model name, compares models.
        probability: In place of members, a probability for each threshold, or a dict of them by model name.
        thresholds: In the observations' units. Optional if the probabilities state their own.
        strict: The event is `>` rather than `>=`.
        out: Where to write the scores as CSV. The other tables go beside it.
        report: Where to write the HTML report.
        observed_files: The observations' files, if names alone cannot tell them from the forecasts'.
        start: The first issue day to use, as YYYY-MM-DD.
        end: The last issue day to use.
        tune_end: Tune the cut-offs on the days up to this one, and score only the later ones.
        quantiles: The levels of the quantile score.
        spaces: `sqrt` or `log`, to give the CRPS and quantile score of members after that transform too.
        betas: The F scores to give besides F2.
        cost_loss: The cost-loss ratios at which to give the economic value.
        area_weights: Weigh each site by the cosine of its latitude.
        by_station: Also score each station alone.
        resamples: The number of bootstrap resamples; 0 for no intervals.
        block_days: The length of a bootstrap block. By default it follows from how long the errors persist.
        seed: The seed of the resampling.
        columns: New names for columns, variables or dimensions, as `{ours: theirs}`.
        reading: What a table does not say about itself; see docs/files.md.
        missing_values: Numbers that mark a gap.
        valid_range: `[low, high]`. Values outside it are gaps, and none inside it is taken for a code.
    """
    models = _models(members, probability)
    thresholds = Thresholds({"values": thresholds}).values.tolist() if np.size(thresholds) else []
    _check_scores(thresholds, members is not None, quantiles, spaces)
    tuned_scores(betas, cost_loss)
    check_resampling(resamples, block_days)
    first_day, last_day, tuning_day = _day("--start", start), _day("--end", end), _day("--tune-end", tune_end)
    paths, observed_paths = find(files, "FILE"), find(observed_files, "--observed-files") if observed_files else []
    _check_outputs(out, report, [*paths, *observed_paths])
    paths = [path for path in paths if path not in observed_paths] or paths
    sources = Sources(paths, observed, observed_paths, strict, columns or {}, reading, missing_values, valid_range)
    forecasts, notes = {}, []
    for name, patterns in models.items():
        records, observations = sources.read(patterns, members is None)
        records = in_observed_units(joined(records, observations) if observations else records, members is None)
        cases, more = cases_of(
            records if members is not None else with_thresholds(records, thresholds), observed, strict
        )
        notes += records.notes + more
        cases = _during(_weighted(cases) if area_weights else cases, first_day, last_day, "--start and --end")
        if members is not None:
            notes += _on_members(name, cases)
            suffixes = [f"_{space}" for space in spaces if space != "none"]
            cases = with_member_scores(cases, thresholds, sorted(set(quantiles)), suffixes)
        forecasts[name] = cases
    sources.refuse_unused()
    notes += _share_leads(forecasts)
    cutoffs = {}
    for name, cases in forecasts.items():
        tuning, cases = (cases, cases) if tuning_day is None else _split(cases, tuning_day)
        if tuning_day is not None:
            cutoffs[name] = [tune_cutoffs(tuning, betas=betas, cost_loss=cost_loss)]
            notes.append(f"The days up to {tuning_day} are the validation data, and are not scored.")
        if cases.sizes.get("member", 0) > 1:
            cases = tune_exponents(tuning).add_to(cases)
        forecasts[name] = cases
    options: dict[str, Any] = {"resamples": resamples, "block_days": block_days, "seed": seed}
    evaluation = evaluate(forecasts, cutoffs, by_station=by_station, betas=betas, cost_loss=cost_loss, **options)
    evaluation.notes[:0] = dict.fromkeys(notes)
    if out:
        evaluation.write_beside(out)
    if report:
        from exframe.report import write_report

        write_report(report, evaluation, title=f"{observed}: {some((path.name for path in paths), 2)}")
    return evaluation


def _models(members: Names | None, probability: Names | None) -> dict[str, list[str]]:
    given = members if probability is None else probability
    if not given or (members is not None and probability is not None):
        raise ExframeError("Give either --members or --probability.")
    if not isinstance(given, Mapping):
        given = {"raw_ensemble" if members else "forecast": given}
    return {name: [patterns] if isinstance(patterns, str) else list(patterns) for name, patterns in given.items()}


def _check_scores(
    thresholds: Sequence[float], members: bool, quantiles: Sequence[float], spaces: Sequence[str]
) -> None:
    if members and not thresholds:
        raise ExframeError("--thresholds is missing. Give one or more, in the observations' units.")
    check_levels(quantiles, "--quantiles")
    for space in spaces:
        if space not in (known := [suffix[1:] or "none" for suffix in SPACES]):
            raise ExframeError(f"--spaces has '{space}'. {suggest(space, known)}")


def _check_outputs(out: Any, report: Any, inputs: list[Path]) -> None:
    for flag, path, suffixes in (("--out", out, (".csv",)), ("--report", report, (".html", ".htm"))):
        if path and Path(path).suffix.lower() not in suffixes:
            raise ExframeError(f"{flag} is {path}. End it in {suffixes[0]}.")
    for path in [Path(out), *(beside(out, table) for table in OTHER_TABLES)] if out else ():
        if path.exists() and any(path.samefile(file) for file in inputs):
            raise ExframeError(f"--out {out} would write over the input {path}. Choose another name.")


def _day(flag: str, given: Day) -> np.datetime64 | None:
    try:
        return (
            None if given is None else np.datetime64(datetime.date.fromisoformat(str(given).removesuffix(" 00:00:00")))
        )
    except ValueError:
        raise ExframeError(f"{flag} is '{given}', which is not a day. Write it as YYYY-MM-DD.") from None


def _during(cases: xr.Dataset, first: np.datetime64 | None, last: np.datetime64 | None, flags: str) -> xr.Dataset:
    if first is None and last is None:
        return cases
    if (time := times(cases)) is None:
        raise ExframeError(f"The forecasts have no times for {flags}. Name their column with --columns.time NAME.")
    day = time.astype("datetime64[D]")
    keep = (day >= (day.min() if first is None else first)) & (day <= (day.max() if last is None else last))
    if not keep.any():
        raise ExframeError(f"No case is left by {flags}: the forecasts run from {day.min()} to {day.max()}.")
    return cases.isel(case=keep)


def _split(cases: xr.Dataset, day: np.datetime64) -> tuple[xr.Dataset, xr.Dataset]:
    """The cases to tune on and those to score. No observation is in both."""
    after = day + np.timedelta64(1, "D")
    tuning, scored = _during(cases, None, day, "--tune-end"), _during(cases, after, None, "--tune-end")
    hours_left = (after - tuning["time"]) / np.timedelta64(1, "h")
    return tuning.assign(observed=tuning["observed"].where(hours_left > tuning["lead"].fillna(0))), scored


def _weighted(cases: xr.Dataset) -> xr.Dataset:
    if not (abs(cases["latitude"]) <= 90).all():
        raise ExframeError("--area-weights needs every site's latitude and longitude. Add them, or leave it out.")
    return cases.assign_coords(weight=("site", np.cos(np.radians(cases["latitude"].to_numpy()))))


def _on_members(name: str, cases: xr.Dataset) -> list[str]:
    present, size = cases["members"].count("member").to_numpy(), cases.sizes["member"]
    short = np.count_nonzero((present > 0) & (present < size))
    gaps = f" In {short:,} forecasts some are missing, and the others count." if short else ""
    return [f"{name} has {size} member{'s' * (size > 1)}.{gaps}"]


def _share_leads(forecasts: dict[str, xr.Dataset]) -> list[str]:
    """Cut the models down, in place, to the leads that all have."""
    leads = [cases["lead"].to_numpy() for cases in forecasts.values()]
    if all(np.array_equal(leads[0], other, equal_nan=True) for other in leads):
        return []
    if not len(shared := reduce(np.intersect1d, leads)):
        raise ExframeError(f"{some(forecasts)} have no lead in common. Score them one at a time.")
    forecasts.update({name: cases.sel(lead=shared) for name, cases in forecasts.items()})
    return [f"Only the leads that all models have are scored: {some((f'{lead:g}' for lead in shared), 12)} h."]
