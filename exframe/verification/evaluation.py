"""Scoring models on the same cases, with intervals, paired differences and a verdict."""

import copy
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from rich.table import Table

from exframe.errors import ExframeError, suggest
from exframe.files import write_text
from exframe.verification import notes
from exframe.verification.bootstrap import FEWEST_BLOCKS, Bootstrap, Days, block_length
from exframe.verification.case_store import CasePiece, CaseStore, Cutoffs
from exframe.verification.cases import Forecasts, Runs, stations
from exframe.verification.common_cases import CommonCases, Quantity
from exframe.verification.contingency import BETAS, COST_LOSS, WARNING_SCORE, tuned_scores
from exframe.verification.distribution import pit_histogram
from exframe.verification.highlights import Highlights, highlights
from exframe.verification.power_gain import PowerGain, assess
from exframe.verification.rows import ScoreRows
from exframe.verification.samples import Sample, SampleMaker, over_leads
from exframe.verification.spool import Gather, Sums, add_up, alone
from exframe.verification.spreadsheet import write_csv
from exframe.verification.summary import rich_table, summary
from exframe.verification.verdict import verdict

RESAMPLES = 1000
OTHER_TABLES = (
    *("differences", "pit", "scores_by_seed", "scores_by_station", "importance", "power_mean", "power_mean_exponents"),
)


@dataclass(repr=False)
class Evaluation:
    """The result of scoring. The tables are described in docs/scores.md.

    Attributes:
        scores: The rows of `scores.csv`.
        differences: The rows of `differences.csv`; none for a single model.
        overall: The mean scores with all leads taken together, on which the verdict rests.
        overall_differences: The paired differences of those.
        pit: The PIT or rank histograms, by model and lead.
        seeds: Each run's own scores, for the models that have several.
        by_station: The scores of each station, if they were asked for.
        verdict: A headline, then a line for each event.
        notes: The cases used and dropped, the method, and why any score is empty.
        models: The models' names.
        layout: The labels of the cases (see `exframe.verification.cases`), without the cases.
        cutoffs: For each model and run, the cut-offs that would have been best on the scored cases.
        highlights: What the report shows of single sites and cases.
        power_mean: What the power mean of the ensembles gains, if there are any.
        importance: How much each input matters to each network, if that was asked for.
    """

    scores: pd.DataFrame
    differences: pd.DataFrame
    overall: pd.DataFrame
    overall_differences: pd.DataFrame
    pit: pd.DataFrame
    seeds: pd.DataFrame
    by_station: pd.DataFrame | None
    verdict: str
    notes: list[str]
    models: list[str]
    layout: xr.Dataset
    cutoffs: Cutoffs
    highlights: Highlights
    power_mean: PowerGain | None
    _recall: Callable[[], Forecasts | None]
    importance: pd.DataFrame | None = None

    def __repr__(self) -> str:
        return f"<Evaluation: {self.verdict.splitlines()[0]}>"

    def __getstate__(self) -> dict[str, Any]:
        # A copy cannot take the temporary file along.
        return vars(self) | {"_recall": partial(copy.copy, self._recall())}

    @cached_property
    def forecasts(self) -> Forecasts:
        """Each model's runs on the common cases, without members. They come into memory only when asked for."""
        if (found := self._recall()) is None:
            raise ExframeError("The cases are spread over several processes. Score on one device to get them.")
        return found

    @property
    def cases(self) -> xr.Dataset:
        """The first run, whose labels and observations all share."""
        return next(iter(self.forecasts.values()))[0]

    def table(self) -> Table:
        """The main scores by event and lead, for the terminal."""
        return rich_table(summary(self.scores, self.layout))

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
        powers = (gain.table, gain.exponents) if gain else (None, None)
        tables = (self.differences, self.pit, self.seeds, self.by_station, self.importance, *powers)
        frames = zip(OTHER_TABLES, tables, strict=True)
        return {name: frame for name, frame in frames if frame is not None and len(frame)}


def beside(path: str | os.PathLike[str], table: str) -> Path:
    """Where one of `OTHER_TABLES` goes when the scores go to `path`."""
    return Path(path).with_name(f"{Path(path).stem}_{table.removeprefix('scores_')}.csv")


def evaluate(forecasts: Runs, cutoffs: Cutoffs | None = None, **options: Any) -> Evaluation:
    """`evaluate_pieces` for cases that are all at hand."""
    return evaluate_pieces([CasePiece(forecasts, cutoffs)], **options)


def evaluate_pieces(
    pieces: Iterable[CasePiece],
    *,
    gather: Gather = alone,
    by_station: bool = False,
    resamples: int = RESAMPLES,
    block_days: int | None = None,
    betas: Sequence[float] = BETAS,
    cost_loss: Sequence[float] = COST_LOSS,
    warning: str = WARNING_SCORE,
    seed: int = 0,
) -> Evaluation:
    """Score each model on the cases that all of them have, in memory that does not grow with their number.

    Args:
        pieces: This process's cases (see `exframe.verification.cases`), with a run for each seed of a model, to be
            averaged over. Cut-offs that a piece lacks are tuned on the scored sample, and the notes say so.
        gather: How several processes merge their sums. Each gets the whole result.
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
    store = CaseStore(pieces, gather)
    sampler, days = SampleMaker(store, scores, warning), store.days
    if not (samples := list(sampler)):
        raise ExframeError("No case has both an observation and a forecast from every model, so none can be scored.")
    pooled = over_leads(samples)
    wanted = math.ceil(block_days / days.span) if block_days else _block(pooled, days, store.hours)
    length = wanted if block_days else max(1, min(wanted, days.size // FEWEST_BLOCKS))
    bootstrap = Bootstrap(days.size, length, resamples, seed)
    rows, overall = ScoreRows(store.layout, bootstrap, samples), ScoreRows(store.layout, bootstrap, pooled)
    said = [
        *notes.on_cases(store),
        *notes.on_method(days, bootstrap, resamples, wanted > 1.5 * length),
        *notes.on_cutoffs(store, scores, warning),
        *notes.on_gaps(store.layout, samples),
        *(f"The scores of {name} are means over {len(runs)} seeds." for name, runs in store.runs.items() if runs[1:]),
    ]
    differences, in_sample = rows.differences(), not any(run for runs in store.cutoffs[0].values() for run in runs)
    return Evaluation(
        scores=rows.scores(),
        differences=differences,
        overall=overall.scores(),
        overall_differences=overall.differences(),
        pit=_histograms(store),
        seeds=rows.seeds(),
        by_station=_by_station(sampler, bootstrap) if by_station else None,
        verdict=verdict(store, overall, differences, samples),
        notes=said,
        models=list(store.runs),
        layout=store.layout,
        cutoffs=sampler.tuned,
        highlights=highlights(store, samples),
        power_mean=assess(store, bootstrap, in_sample),
        _recall=store.in_memory,
    )


def check_resampling(resamples: int, block_days: int | None = None) -> None:
    """Refuse settings that give no sound interval."""
    if resamples < 0 or 0 < resamples < 40:
        raise ExframeError(f"resamples is {resamples}. A 95 % interval needs at least 40; 0 turns intervals off.")
    if block_days is not None and block_days < 1:
        raise ExframeError(f"block_days is {block_days}. Give 1 or more, or leave it out to have it chosen.")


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


def _histograms(store: CaseStore) -> pd.DataFrame:
    members = {name: run.sizes.get("member") or run.attrs.get("members", 0) for name, (run, *_) in store.runs.items()}
    bins = {name: count + 1 if 0 < count < 60 else 20 for name, count in members.items()}

    def masses(pairs: CommonCases) -> Iterator[Sums]:
        for chunk in pairs:
            weight = chunk.get("weight", np.ones(len(chunk["day"])))
            for model, runs in pairs.models["pit_low"].items():
                for run in range(runs):
                    ends = chunk["pit_low", model, run], chunk["pit_high", model, run]
                    yield {model: weight.sum() * pit_histogram(*ends, bins[model], weight)}

    rows = []
    for lead, hours in enumerate(store.hours):
        pairs = CommonCases(store, lead, None, {name: Quantity(name) for name in ("pit_low", "pit_high")})
        for model, mass in add_up(masses(pairs), store.gather).items():
            rows += [(model, hours, k / len(mass), (k + 1) / len(mass), x) for k, x in enumerate(mass / mass.sum())]
    return pd.DataFrame(rows, columns=["model", "lead", "low", "high", "share"])


def _by_station(sampler: SampleMaker, bootstrap: Bootstrap) -> pd.DataFrame:
    layout, rows = sampler.store.layout, dict[int, ScoreRows]()
    for site, sample in sampler.by_site():
        if site not in rows:
            rows[site] = ScoreRows(layout, bootstrap)
        rows[site].add(sample)
    frames = {site: rows[site].scores() for site in sorted(rows)}
    table = pd.concat(frames.values(), ignore_index=True)
    table.insert(0, "station", stations(layout)[list(frames)].repeat([len(frame) for frame in frames.values()]))
    return table


def check_levels(levels: Sequence[float], setting: str) -> None:
    """Refuse quantile levels outside (0, 1)."""
    if not all(0 < level < 1 for level in levels):
        raise ExframeError(f"{setting} is {list(levels)}. Give levels between 0 and 1, such as 0.99.")
