"""What the power mean gains over the ensemble mean, beside the other models (Collard et al. 2025, section 3)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from exframe.verification.bootstrap import Bootstrap, Days, days_of
from exframe.verification.cases import Forecasts, column, event_names, labels, outcomes, site_indices, times, weights
from exframe.verification.power_mean import PowerMean
from exframe.verification.ranks import auc, place, placements
from exframe.verification.rows import event_keys
from exframe.verification.samples import common, reader


@dataclass(repr=False)
class PowerGain:
    """The power mean's results. Scores are means over seeds.

    Attributes:
        scores: By model, event and lead: `auc_power_mean`, `auc_mean` (of the forecast's mean) and their relative
            difference `gain` in per cent; by model and lead: `rmse` of the mean, and the ensemble's `spread`.
        tuned: Each ensemble's tuning, for each seed.
        cases: The first run of each ensemble.
        in_sample: Whether the exponents were tuned on the scored cases.
    """

    scores: pd.DataFrame
    tuned: dict[str, list[PowerMean]]
    cases: dict[str, xr.Dataset]
    in_sample: bool

    def pick(self, model: str, metric: str, event: int | None = None) -> pd.DataFrame:
        """One score's rows, by lead."""
        rows = self.scores[(self.scores["model"] == model) & (self.scores["metric"] == metric)]
        return rows if event is None else rows[rows["event"] == event]

    def gains(self, model: str) -> pd.DataFrame:
        """The gain's rows at the lead that the exponents were tuned at, by event."""
        rows, lead = self.pick(model, "gain"), self.tuned[model][0].lead
        return rows if np.isnan(lead) else rows[rows["lead"] == lead]

    @property
    def exponents(self) -> pd.DataFrame:
        """For each run and event: q, the best exponent, its AUC in tuning, and the fit `ln p = a + b q`."""
        frames = []
        for model, runs in self.tuned.items():
            events = {name: labels(self.cases[model], name, "event") for name in ("threshold", "tail")}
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
        for model, cases in self.cases.items():
            names, rows, lead = event_names(cases), self.gains(model).dropna(subset="value"), self.tuned[model][0].lead
            parts = [f"{_per_cent(row.value, row.low, row.high)} for {names[row.event]}" for row in rows.itertuples()]
            if parts:
                at = "" if np.isnan(lead) else f" at {lead:g} h"
                sentences.append(
                    f"Against the mean of {model}, its power mean changes the AUC{at} by {'; '.join(parts)}."
                )
        if sentences and self.in_sample:
            sentences.append("The exponents were tuned on the scored cases, which flatters the power mean.")
        return " ".join(sentences) or "The power mean could not be tuned: there are too few events."


def assess(forecasts: Forecasts, bootstrap: Bootstrap | None = None, in_sample: bool = False) -> PowerGain | None:
    """Score models that are on the same cases; None if none has been through `PowerMean.add_to`.

    `bootstrap` gives the intervals. It resamples the days of `days_of`.
    """
    tuned = {
        name: [PowerMean.from_dict(run.attrs["power_mean"]) for run in runs]
        for name, runs in forecasts.items()
        if all("power_mean" in run.attrs for run in runs)
    }
    if not tuned:
        return None
    first = next(iter(forecasts.values()))[0]
    days, weight = days_of(times(first), site_indices(first)), weights(first)
    weight = np.ones(first.sizes["case"]) if weight is None else weight
    scorer = _Scorer(forecasts, first, days, weight, bootstrap or Bootstrap(days.size, 1, 0, 0))
    rows = []
    for lead, hours in enumerate(labels(first, "lead", "lead")):
        rows += [{"lead": hours, "event": -1, **row} for row in scorer.errors(lead)]
        for event, keys in enumerate(event_keys(first)):
            rows += [{"lead": hours, "event": event, **keys, **row} for row in scorer.rankings(lead, event)]
    columns = ["model", "threshold", "tail", "lead", "metric", "value", "low", "high", "cases", "events", "event"]
    return PowerGain(
        pd.DataFrame(rows, columns=columns), tuned, {name: forecasts[name][0] for name in tuned}, in_sample
    )


def _per_cent(value: float, low: float, high: float) -> str:
    return f"{value:+.2f} %" + ("" if np.isnan(low) else f" [{low:+.2f}, {high:+.2f}]")


@dataclass
class _Scorer:
    """Each score is an array: its value, then its value in each resample."""

    forecasts: Forecasts
    first: xr.Dataset
    days: Days
    weight: np.ndarray
    bootstrap: Bootstrap

    def errors(self, lead: int) -> Iterator[dict[str, Any]]:
        observed = column(self.first, "observed", lead)
        means, shared = common(self.forecasts, reader("mean", lead), np.isfinite(observed))
        for model, runs in means.items():
            errors = [self._root_mean_square(mean - observed, shared) for mean in runs]
            yield self._row(model, "rmse", errors, shared)
            spreads = [reader("spread", lead)(run) for run in self.forecasts[model]]
            if all(spread is not None for spread in spreads):
                found = [self._root_mean_square(x, shared & np.isfinite(x)) for x in spreads if x is not None]
                yield self._row(model, "spread", found, shared)

    def rankings(self, lead: int, event: int) -> Iterator[dict[str, Any]]:
        happened, known = outcomes(self.first, lead, event)
        _, known = common(self.forecasts, reader("probability", lead, event), known)
        means, known = common(self.forecasts, reader("mean", lead), known)
        powers, shared = common(self.forecasts, reader("power_mean", lead, event), known)
        limit, count = column(self.first, "limit", lead, event), {"events": int(happened[shared].sum())}
        if not 0 < count["events"] < shared.sum():
            return
        for model, runs in means.items():
            if not all(np.isfinite(mean[shared]).all() for mean in runs):
                continue
            plain = [self._auc(mean.astype(np.float64) - limit, happened, shared) for mean in runs]
            yield self._row(model, "auc_mean", plain, shared) | count
            if model in powers:
                power = [self._auc(score, happened, shared) for score in powers[model]]
                yield self._row(model, "auc_power_mean", power, shared) | count
                with np.errstate(divide="ignore", invalid="ignore"):
                    gain = 100 * (np.array(power) / plain - 1)
                yield self._row(model, "gain", list(gain), shared) | count

    def _auc(self, score: np.ndarray, happened: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """Resampled to first order, through each case's placement among the other class (DeLong et al. 1988)."""
        happened, weight = happened[shared], self.weight[shared]
        counts, bins = place(score[shared], happened, weight)
        (below, above), value = placements(counts), auc(counts)
        influence = np.where(
            happened, (below[bins] - value) / counts.events.sum(), (above[bins] - value) / counts.non_events.sum()
        )
        return value + self._total(influence * weight, shared)

    def _root_mean_square(self, values: np.ndarray, shared: np.ndarray) -> np.ndarray:
        weight = self.weight[shared]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.sqrt(
                self._total(values[shared].astype(np.float64) ** 2 * weight, shared) / self._total(weight, shared)
            )

    def _total(self, values: np.ndarray, shared: np.ndarray) -> np.ndarray:
        return self.bootstrap.totals({"": np.bincount(self.days.unit[shared], values, self.days.size)})[""]

    def _row(self, model: str, metric: str, runs: list[np.ndarray], shared: np.ndarray) -> dict[str, Any]:
        score = np.mean(runs, axis=0)
        low, high = (float(end[0]) for end in self.bootstrap.intervals(score[None]))
        if metric.startswith("auc"):
            low, high = np.clip([low, high], 0, 1)
        return {"model": model, "metric": metric, "value": score[0], "low": low, "high": high, "cases": shared.sum()}
