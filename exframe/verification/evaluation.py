"""Scoring models on the same cases, with intervals, paired differences and a verdict."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from rich.table import Table

from exframe.errors import ExframeError, suggest
from exframe.files import write_text
from exframe.verification import notes
from exframe.verification.bootstrap import FEWEST_BLOCKS, Bootstrap, Days, block_length, days_of
from exframe.verification.cases import Forecasts, align, column, labels, site_indices, stations, times, weights
from exframe.verification.contingency import BETAS, COST_LOSS, WARNING_SCORE, tuned_scores
from exframe.verification.cutoffs import tune_cutoffs
from exframe.verification.distribution import pit_histogram
from exframe.verification.power_gain import PowerGain, assess
from exframe.verification.probability import Grouping
from exframe.verification.rows import SCORE_COLUMNS, Rows
from exframe.verification.samples import Cutoffs, Sample, Sampler, common, over_leads, reader
from exframe.verification.spreadsheet import write_csv
from exframe.verification.summary import rich_table, summary
from exframe.verification.verdict import verdict

RESAMPLES = 1000
OTHER_TABLES = ("differences", "pit", "scores_by_seed", "scores_by_station", "power_mean", "power_mean_exponents")


@dataclass(repr=False)
class Evaluation:
    """The result of scoring. The tables are described in docs/scores.md.

    Attributes:
        scores: The rows of `scores.csv`.
        differences: The rows of `differences.csv`; none for a single model.
        overall: The mean scores with all leads taken together, on which the verdict rests.
        pit: The PIT or rank histograms, by model and lead.
        seeds: Each run's own scores, for the models that have several.
        by_station: The scores of each station, if they were asked for.
        verdict: A headline, then a line for each event.
        notes: The cases used and dropped, the method, and why any score is empty.
        forecasts: Each model's runs, on the common cases.
        power_mean: What the power mean of the ensembles gains, if there are any.
    """

    scores: pd.DataFrame
    differences: pd.DataFrame
    overall: pd.DataFrame
    pit: pd.DataFrame
    seeds: pd.DataFrame
    by_station: pd.DataFrame | None
    verdict: str
    notes: list[str]
    forecasts: Forecasts
    power_mean: PowerGain | None

    def __repr__(self) -> str:
        return f"<Evaluation: {self.verdict.splitlines()[0]}>"

    @property
    def cases(self) -> xr.Dataset:
        """The first run, whose labels and observations all share."""
        return next(iter(self.forecasts.values()))[0]

    def table(self) -> Table:
        """The main scores by event and lead, for the terminal."""
        return rich_table(summary(self.scores, self.cases))

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write `scores.csv`, `verdict.txt`, and those of the other tables that have rows."""
        folder = Path(folder)
        write_csv(self.scores, folder / "scores.csv")
        write_text(folder / "verdict.txt", "\n".join([self.verdict, "", *self.notes, ""]))
        tables = self._other_tables()
        for name in OTHER_TABLES:
            if name in tables:
                write_csv(tables[name], folder / f"{name}.csv")
            else:
                # A table from an earlier scoring would pass for part of this one.
                (folder / f"{name}.csv").unlink(missing_ok=True)

    def write_beside(self, path: str | os.PathLike[str]) -> None:
        """Write the scores to `path`, and each other table that has rows to a file whose name starts alike."""
        write_csv(self.scores, path)
        for name, frame in self._other_tables().items():
            write_csv(frame, beside(path, name))

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        gain = self.power_mean
        powers = (gain.scores.drop(columns="event"), gain.exponents) if gain else (None, None)
        frames = zip(OTHER_TABLES, (self.differences, self.pit, self.seeds, self.by_station, *powers), strict=True)
        return {name: frame for name, frame in frames if frame is not None and len(frame)}


def beside(path: str | os.PathLike[str], table: str) -> Path:
    """Where one of `OTHER_TABLES` goes when the scores go to `path`."""
    return Path(path).with_name(f"{Path(path).stem}_{table.removeprefix('scores_')}.csv")


def evaluate(
    forecasts: Mapping[str, xr.Dataset | Sequence[xr.Dataset]],
    cutoffs: Cutoffs | None = None,
    *,
    by_station: bool = False,
    resamples: int = RESAMPLES,
    block_days: int | None = None,
    betas: Sequence[float] = BETAS,
    cost_loss: Sequence[float] = COST_LOSS,
    warning: str = WARNING_SCORE,
    seed: int = 0,
) -> Evaluation:
    """Score each model on the cases that all of them have.

    Args:
        forecasts: Each model's cases (see `exframe.verification.cases`), one for each seed, to be averaged over.
        cutoffs: What `tune_cutoffs` gave on validation data, for each run. Those not given are tuned on the
            scored sample, and the notes say so.
        by_station: Also score each station alone, with the same cut-offs.
        resamples: The number of bootstrap resamples; 0 for no intervals.
        block_days: The length of a block. By default it follows from how long the errors persist.
        betas: The F scores to give besides F2.
        cost_loss: The cost-loss ratios at which to give the economic value.
        warning: The score whose warning the hit rate, false discovery rate and frequency bias describe.
        seed: The seed of the resampling.
    """
    scores = tuned_scores(betas, cost_loss)
    check_resampling(resamples, block_days)
    if warning not in scores:
        raise ExframeError(f"warning is '{warning}', which has no cut-off. {suggest(warning, scores)}")
    models, said = align(forecasts)
    first = next(iter(models.values()))[0]
    days, weight = days_of(times(first), site_indices(first)), weights(first)
    stored = _checked(cutoffs or {}, models)
    sampler = Sampler(models, Grouping(days.unit, days.size, weight), stored, scores, warning)
    samples = [sample for _, sample in sampler]
    if not samples:
        raise ExframeError("No case has both an observation and a forecast from every model, so none can be scored.")
    pooled = over_leads(samples)
    wanted = math.ceil(block_days / days.span) if block_days else _block(pooled, days, labels(first, "lead", "lead"))
    length = wanted if block_days else max(1, min(wanted, days.size // FEWEST_BLOCKS))
    bootstrap = Bootstrap(days.size, length, resamples, seed)
    rows, overall = Rows(first, bootstrap, samples), Rows(first, bootstrap, pooled)
    said += notes.on_cases(models, weight is not None)
    said += notes.on_method(days, bootstrap, resamples, wanted > 1.5 * length)
    said += notes.on_cutoffs(stored, scores, warning)
    said += notes.on_gaps(models, samples)
    said += [f"The scores of {name} are means over {len(runs)} seeds." for name, runs in models.items() if runs[1:]]
    differences = rows.differences()
    return Evaluation(
        scores=rows.scores(),
        differences=differences,
        overall=overall.scores(),
        pit=_histograms(models, weight),
        seeds=rows.seeds(),
        by_station=_by_station(sampler, bootstrap, betas, cost_loss) if by_station else None,
        verdict=verdict(first, days, overall, differences, samples),
        notes=said,
        forecasts=models,
        power_mean=assess(models, bootstrap, in_sample=not any(run for runs in stored.values() for run in runs)),
    )


def check_resampling(resamples: int, block_days: int | None = None) -> None:
    """Refuse settings that give no sound interval."""
    if resamples < 0 or 0 < resamples < 40:
        raise ExframeError(f"resamples is {resamples}. A 95 % interval needs at least 40; 0 turns intervals off.")
    if block_days is not None and block_days < 1:
        raise ExframeError(f"block_days is {block_days}. Give 1 or more, or leave it out to have it chosen.")


def _checked(cutoffs: Cutoffs, models: Forecasts) -> Cutoffs:
    checked = {}
    for name, runs in models.items():
        given = cutoffs.get(name) or [{}] * len(runs)
        checked[name] = [{key: np.asarray(value, dtype=float) for key, value in (run or {}).items()} for run in given]
        shape = (runs[0].sizes["lead"], runs[0].sizes["event"])
        if len(given) != len(runs) or any(value.shape != shape for run in checked[name] for value in run.values()):
            raise ExframeError(f"The cut-offs of {name} do not fit its runs, leads and events. Tune them again.")
    return checked


def _block(pooled: Sequence[Sample], days: Days, leads: np.ndarray) -> int:
    """Long enough for the memory of each model's losses and of their differences, and for the longest lead."""

    def series() -> Iterator[np.ndarray]:
        for sample in pooled:
            if sample.kind == "probability" or sample.kind.startswith("crps"):
                loss, weight = sample.kind.replace("probability", "brier"), sample.shared["weight"]
                losses = [runs[0][loss] for runs in sample.sums.values() if np.isfinite(runs[0][loss]).all()]
                for daily in [*losses, *(one - other for one, other in pairwise(losses))]:
                    yield daily - weight * daily.sum() / weight.sum()

    lead_days = np.nan_to_num(leads).max() / 24 if days.dated else 0
    return max(block_length(series(), days.size), math.ceil(lead_days / days.span))


def _histograms(models: Forecasts, weight: np.ndarray | None) -> pd.DataFrame:
    first, rows = next(iter(models.values()))[0], []
    for lead, hours in enumerate(labels(first, "lead", "lead")):
        lows, shared = common(models, reader("pit_low", lead), np.isfinite(column(first, "observed", lead)))
        for model, runs in lows.items():
            cases = models[model][0]
            members = cases.sizes.get("member") or cases.attrs.get("members", 0)
            bins = members + 1 if 0 < members < 60 else 20
            shares = [
                pit_histogram(
                    low[shared], column(run, "pit_high", lead)[shared], bins, None if weight is None else weight[shared]
                )
                for low, run in zip(runs, models[model], strict=True)
            ]
            rows += [(model, hours, k / bins, (k + 1) / bins, share) for k, share in enumerate(np.mean(shares, axis=0))]
    return pd.DataFrame(rows, columns=["model", "lead", "low", "high", "share"])


def _by_station(
    sampler: Sampler, bootstrap: Bootstrap, betas: Sequence[float], cost_loss: Sequence[float]
) -> pd.DataFrame:
    first = next(iter(sampler.forecasts.values()))[0]
    site, names = site_indices(first), stations(first)
    order = np.argsort(site, kind="stable")
    subsets = np.split(order, np.flatnonzero(np.diff(site[order])) + 1)
    # No station gets a cut-off of its own, so those not stored are tuned on all stations together.
    cutoffs = {
        model: [
            stored
            if set(stored) >= set(sampler.scores)
            else tune_cutoffs(run, betas=betas, cost_loss=cost_loss) | dict(stored)
            for run, stored in zip(sampler.forecasts[model], runs, strict=True)
        ]
        for model, runs in sampler.cutoffs.items()
    }
    rows = [Rows(first, bootstrap) for _ in subsets]
    for index, sample in replace(sampler, cutoffs=cutoffs, subsets=subsets):
        rows[index].add(sample)
    frames = [
        table.scores().assign(station=names[site[subset[0]]]) for table, subset in zip(rows, subsets, strict=True)
    ]
    return pd.concat([frame for frame in frames if len(frame)], ignore_index=True)[["station", *SCORE_COLUMNS]]


def check_levels(levels: Sequence[float], setting: str) -> None:
    """Refuse quantile levels outside (0, 1)."""
    if not all(0 < level < 1 for level in levels):
        raise ExframeError(f"{setting} is {list(levels)}. Give levels between 0 and 1, such as 0.99.")
