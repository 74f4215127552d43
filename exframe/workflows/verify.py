"""Scoring anyone's forecasts from files."""

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from exframe.data.fields import Options
from exframe.data.fields.options import Period
from exframe.data.pairing import Pairing, Sources, doubts_on_units, meet, pair
from exframe.data.pairing.places import check_interpolation
from exframe.data.pairing.sources import listed
from exframe.data.quality import CODES
from exframe.data.thresholds import Thresholds
from exframe.errors import ExframeError, suggest
from exframe.files import Source
from exframe.verification.blocks import evaluate_blocks
from exframe.verification.contingency import BETAS, COST_LOSS, tuned_scores
from exframe.verification.distribution import SPACES
from exframe.verification.evaluation import OTHER_TABLES, RESAMPLES, Evaluation, beside, check_levels, check_resampling
from exframe.workflows.paired import Blocks, stated_event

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
    below: bool = False,
    stations: Source | None = None,
    interpolation: str = "nearest",
    radius: float = 0.0,
    level: float | str | None = None,
    kinds: Mapping[str, str] | None = None,
    accumulated: Sequence[str] | None = None,
    periods: Mapping[str, Period] | None = None,
    units: Mapping[str, str] | None = None,
) -> Evaluation:
    """Score ensembles, single values or probabilities against observations. docs/verifying.md has the layouts.

    Args:
        files: Tables, NetCDF, Zarr or GRIB, with forecasts, observations or both: a path, a glob, a
            DataFrame, a Dataset or a list of them.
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
        below: The event is `<=`, or `<` with `strict`.
        stations: A table of station, lat and lon, if the observations do not hold their positions.
        interpolation: How a grid's values get to a station: nearest, bilinear, or the mean or max within `radius`.
        radius: In km.
        level: The level to read where a variable has several, such as 850 or surface.
        kinds: What a variable is, where its file does not say: rain, speed, direction, temperature or other.
        accumulated: The variables that are totals since the start of the run. An empty list says that none is.
        periods: By variable, the hours that each value covers, or their start and end after its time.
        units: By variable, `UNIT` or `FROM -> TO`.
    """
    models = _models(members, probability)
    thresholds = Thresholds({"values": thresholds}).values.tolist() if np.size(thresholds) else []
    _check_scores(thresholds, members is not None, quantiles, spaces)
    tuned_scores(betas, cost_loss)
    check_resampling(resamples, block_days)
    first_day, last_day, tuning_day = _day("--start", start), _day("--end", end), _day("--tune-end", tune_end)
    check_interpolation(interpolation, radius)
    observed_paths = [] if observed_files is None else listed(observed_files, "--observed-files")
    paths = listed(files, "FILE")
    _check_outputs(out, report, [path for path in (*paths, *observed_paths) if isinstance(path, Path)])
    apart = [path for path in observed_paths if isinstance(path, Path)]
    paths = [path for path in paths if not isinstance(path, Path) or path not in apart] or paths
    options = Options(
        columns=columns or {},
        kinds=kinds,
        accumulated=accumulated,
        periods=periods,
        units=units,
        missing_values=missing_values,
        valid_range=None if valid_range is None else {"*": list(valid_range)},
        observed=observed,
        codes=CODES,
        flags=True,
    )
    flag, wanted = (
        "--probability" if members is None else "--members",
        [name for names in models.values() for name in names],
    )
    reader: dict[str, Any] = {"probability": members is None, "stations": stations, "table": {"reading": reading}}
    with Sources(paths, replace(options, level=level), wanted, observed_paths, **reader) as sources:
        pairings, notes = {}, []
        for name, patterns in models.items():
            forecast = sources.forecast(patterns, flag, level)
            truth = sources.observation(forecast, patterns, "--observed")
            here, there, remarks = meet(forecast, truth, interpolation, radius)
            pairings[name] = _during(pair(forecast, truth, (here, there)), first_day, last_day)
            notes += [*remarks, *doubts_on_units(pairings[name])]
        sources.refuse_unused()
        strict, below, remarks = stated_event([item.forecast.field for item in pairings.values()], strict, below)
        blocks = {
            name: Blocks(pairing, observed, members is None, thresholds, strict, below, area_weights)
            for name, pairing in pairings.items()
        }
        evaluation = evaluate_blocks(
            blocks,
            thresholds=thresholds,
            quantiles=sorted(set(quantiles)),
            spaces=spaces,
            tune_end=tuning_day,
            by_station=by_station,
            resamples=resamples,
            block_days=block_days,
            betas=betas,
            cost_loss=cost_loss,
            seed=seed,
        )
    read = [note for model in blocks.values() for note in model.notes()]
    evaluation.notes[:0] = dict.fromkeys([*read, *notes, *remarks])
    if out:
        evaluation.write_beside(out)
    if report:
        from exframe.report import write_report

        write_report(report, evaluation, title=f"{observed}: {forecast.title}")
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


def _during(pairing: Pairing, first: np.datetime64 | None, last: np.datetime64 | None) -> Pairing:
    """The forecasts that were issued on these days."""
    if first is None and last is None:
        return pairing
    moments = pairing.forecast.moments
    if (time := moments["issue"].fillna(moments["valid"])).isna().any():
        raise ExframeError("The forecasts have no times for --start and --end. Name them with --columns.time NAME.")
    day = time.to_numpy().astype("datetime64[s]").astype("datetime64[D]")
    keep = np.flatnonzero(
        (day >= (day.min() if first is None else first)) & (day <= (day.max() if last is None else last))
    )
    if not len(keep):
        raise ExframeError(f"No case is left by --start and --end: the forecasts run from {day.min()} to {day.max()}.")
    return replace(pairing, forecast=pairing.forecast.take(keep), match=pairing.match[keep])
