"""What the power mean gains over the ensemble mean, beside the other models (Collard et al. 2025, section 3)."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from exframe.verification.bootstrap import Bootstrap
from exframe.verification.case_store import CaseStore
from exframe.verification.cases import event_keys, event_names, outcomes, side
from exframe.verification.common_cases import CommonCases, Quantity
from exframe.verification.power_mean import PowerMean
from exframe.verification.rank_ranges import rank
from exframe.verification.samples import SQUARED_ERROR, Sample, outline
from exframe.verification.spool import Chunk, Columns, Spool, add_up

_FEWEST_SITES = 20


@dataclass(repr=False)
class PowerGain:
    """The power mean's results. Scores are means over seeds.

    Attributes:
        scores: By model, event and lead: `auc_power_mean`, `auc_mean` (of the forecast's mean) and their relative
            difference `gain` in per cent; by model and lead: `rmse` of the mean, and the ensemble's `spread`.
            `event` is the event's index, and `name` its name if any event has one.
        tuned: Each ensemble's tuning, for each seed.
        layout: The labels of the cases.
        field: For a map, the first tuned ensemble's issue time with the most events of the rarest kind, at the lead of
            the tuning: a row for each site. None if that would show too few.
        in_sample: Whether the exponents were tuned on the scored cases.
        folds: How many folds are pooled, each with exponents of its own. `tuned` holds the first fold's.
    """

    scores: pd.DataFrame
    tuned: dict[str, list[PowerMean]]
    layout: xr.Dataset
    field: pd.DataFrame | None
    in_sample: bool
    folds: int

    def pick(self, model: str, metric: str, event: int | None = None) -> pd.DataFrame:
        """One score's rows, by lead."""
        rows = self.scores[(self.scores["model"] == model) & (self.scores["metric"] == metric)]
        return rows if event is None else rows[rows["event"] == event]

    def gains(self, model: str) -> pd.DataFrame:
        """The gain's rows at the lead that the exponents were tuned at, by event."""
        rows, lead = self.pick(model, "gain"), self.tuned[model][0].lead
        return rows if np.isnan(lead) else rows[rows["lead"] == lead]

    @property
    def table(self) -> pd.DataFrame:
        """The rows of `power_mean.csv`, with the columns of `scores.csv`."""
        return self.scores.drop(columns="event").rename(columns={"name": "event"})

    @property
    def exponents(self) -> pd.DataFrame:
        """For each run and event: q, the best exponent, its AUC in tuning, and the fit `ln p = a + b q`."""
        frames, events = [], pd.DataFrame(event_keys(self.layout))
        for model, runs in self.tuned.items():
            for run, tuned in enumerate(runs):
                best = {"exponent": tuned.exponent, "auc_power_mean": tuned.curves.max(1), "auc_mean": tuned.mean_auc}
                fit = dict(zip(("fit_a", "fit_b", "fit_r2"), tuned.exponential_fit(), strict=True))
                frames.append(
                    pd.DataFrame(
                        {"model": model, "run": run, **events, "q": tuned.level, "lead": tuned.lead, **best, **fit}
                    )
                )
        return pd.concat(frames, ignore_index=True)

    @property
    def summary(self) -> str:
        """The gains in words."""
        sentences = []
        for model, (tuned, *_) in self.tuned.items():
            names, rows, lead = event_names(self.layout), self.gains(model).dropna(subset="value"), tuned.lead
            parts = [f"{_per_cent(r.value, r.low, r.high)} for {names[r.event]}" for r in rows.itertuples()]
            if parts:
                at = "" if np.isnan(lead) else f" at {lead:g} h"
                sentences.append(
                    f"Against the mean of {model}, its power mean changes the AUC{at} by {'; '.join(parts)}."
                )
        if sentences and self.in_sample:
            sentences.append("The exponents were tuned on the scored cases, which flatters the power mean.")
        if sentences and self.folds > 1:
            sentences.append("Each fold has exponents of its own. Those of the first are shown.")
        return " ".join(sentences) or "The power mean could not be tuned: there are too few events."


def assess(store: CaseStore, bootstrap: Bootstrap, in_sample: bool) -> PowerGain | None:
    """Score the store's models; None if none has been through `PowerMean.add_to`."""
    tuned = {
        name: [PowerMean.from_dict(run.attrs["power_mean"]) for run in runs]
        for name, runs in store.runs.items()
        if all("power_mean" in run.attrs for run in runs)
    }
    if not tuned:
        return None
    rows, keys = [], pd.DataFrame(event_keys(store.layout)).rename(columns={"event": "name"}).to_dict("records")
    for lead, hours in enumerate(store.hours):
        rows += [{"lead": hours, "event": -1, **row} for row in _errors(store, bootstrap, lead)]
        for event, key in enumerate(keys):
            rows += [{"lead": hours, "event": event, **key, **row} for row in _gains(store, bootstrap, lead, event)]
    columns = ["model", "threshold", "tail", "lead", "metric", "value", "low", "high", "cases", "events"]
    scores = pd.DataFrame(rows, columns=[*columns, *keys[0].keys() - set(columns), "event"])
    fields = (_field(store, model, runs[0]) for model, runs in tuned.items() if np.isfinite(runs[0].exponent).any())
    return PowerGain(scores, tuned, store.layout, next(fields, None), in_sample, len(store.cutoffs))


def lead_and_event(tuned: PowerMean, hours: np.ndarray) -> tuple[int, int]:
    """The lead of the tuning, and the rarest event that has an exponent."""
    return int(np.argmax(hours == tuned.lead)), int(np.argmax(np.where(np.isfinite(tuned.exponent), tuned.level, -1)))


def _per_cent(value: float, low: float, high: float) -> str:
    return f"{value:+.2f} %" + ("" if np.isnan(low) else f" [{low:+.2f}, {high:+.2f}]")


def _errors(store: CaseStore, bootstrap: Bootstrap, lead: int) -> Iterator[dict[str, Any]]:
    quantities = {"rmse": SQUARED_ERROR, "spread": Quantity("spread", transform=lambda spread, _: spread**2)}
    samples = []
    for name, quantity in quantities.items():
        pairs = CommonCases(store, lead, None, {"rmse": SQUARED_ERROR, name: quantity})
        samples.append(outline(name, pairs, pairs, store.gather))
    for model in store.runs:
        for sample in samples:
            if sample and model in sample.sums:
                totals = [bootstrap.totals(sums | sample.shared) for sums in sample.sums[model]]
                with np.errstate(divide="ignore", invalid="ignore"):
                    roots = [np.sqrt(total[sample.kind] / total["weight"]) for total in totals]
                yield _row(bootstrap, sample, model, sample.kind, roots)


def _gains(store: CaseStore, bootstrap: Bootstrap, lead: int, event: int) -> Iterator[dict[str, Any]]:
    pairs = CommonCases(store, lead, event, {name: Quantity(name) for name in ("probability", "mean", "power_mean")})
    means, powers = pairs.columns("mean"), pairs.columns("power_mean")
    with Spool() as spool:
        infinite = []
        for chunk in pairs:
            margins = {key: chunk[key].astype(np.float64) - chunk["limit"] for runs in means.values() for key in runs}
            infinite.append({key: np.isinf(margin).any() for key, margin in margins.items()})
            spool.append(chunk | {key: side(store.layout) * margin for key, margin in margins.items()})
        chunks, unranked = spool.chunks(), add_up(infinite, store.gather)
        sample = outline("power_mean", pairs, chunks, store.gather, losses=False)
        if not sample or not 0 < (sample.events or 0) < sample.cases:
            return
        for model, keys in means.items():
            if any(unranked[key] for key in keys):
                continue
            plain = [_auc(store, bootstrap, sample, chunks, key) for key in keys]
            yield _row(bootstrap, sample, model, "auc_mean", plain)
            if model in powers:
                power = [_auc(store, bootstrap, sample, chunks, key) for key in powers[model]]
                yield _row(bootstrap, sample, model, "auc_power_mean", power)
                with np.errstate(divide="ignore", invalid="ignore"):
                    gain = 100 * (np.array(power) / plain - 1)
                yield _row(bootstrap, sample, model, "gain", list(gain))


def _auc(
    store: CaseStore, bootstrap: Bootstrap, sample: Sample, chunks: Sequence[Columns], key: Hashable
) -> np.ndarray:
    """Resampled to first order, through each case's placement among the other class (DeLong et al. 1988)."""
    sums = rank(chunks, key, store.days.size, store.gather)[0]
    events, others = sample.shared["events"], sample.shared["non_events"]
    value = sums["below"].sum() / events.sum()
    influence = (sums["below"] - value * events) / events.sum() + (sums["above"] - value * others) / others.sum()
    return value + bootstrap.totals({"": influence})[""]


def _row(bootstrap: Bootstrap, sample: Sample, model: str, metric: str, runs: list[np.ndarray]) -> dict[str, Any]:
    """`runs` each hold a score's value, then its value in each resample."""
    score = np.mean(runs, axis=0)
    low, high = (float(end[0]) for end in bootstrap.intervals(score[None]))
    if metric.startswith("auc"):
        low, high = np.clip([low, high], 0, 1)
    counts = {"cases": sample.cases, "events": np.nan if sample.events is None else sample.events}
    return {"model": model, "metric": metric, "value": score[0], "low": low, "high": high} | counts


def _field(store: CaseStore, model: str, tuned: PowerMean) -> pd.DataFrame | None:
    placed = np.isfinite(store.layout["latitude"].values + store.layout["longitude"].values)
    if not store.days.dated or placed.sum() < _FEWEST_SITES:
        return None
    lead, event = lead_and_event(tuned, store.hours)

    def shown(chunk: Chunk) -> pd.DataFrame:
        observed, power = chunk.read("observed", lead), chunk.read(("power_mean", model, 0), lead, event)
        happened, known = outcomes(store.layout, observed, chunk.read("limit", event))
        columns = {"time": chunk["time"], "site": chunk["site"], "observed": observed, "event": happened}
        frame = pd.DataFrame(columns | {"mean": chunk.read(("mean", model, 0), lead), "power_mean": power})
        return frame[known & placed[columns["site"]] & np.isfinite(power)]

    counts = store.total(lambda chunk: shown(chunk).query("event")["time"].value_counts().to_dict())
    if not counts:
        return None
    time = min(counts, key=lambda time: (-counts[time], time))
    shares = store.gather([shown(chunk).query(f"time == {time}") for chunk in store.chunks if time in chunk["time"]])
    field = pd.concat([frame for share in shares for frame in share]).sort_values("site")
    return field if len(field) >= _FEWEST_SITES else None
