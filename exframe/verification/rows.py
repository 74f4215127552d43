"""From samples to the rows of the score tables: values, intervals, and paired differences."""

from collections.abc import Iterable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from exframe.verification.bootstrap import Bootstrap
from exframe.verification.cases import event_keys, labels
from exframe.verification.samples import Sample

SCORE_COLUMNS = ["model", "threshold", "tail", "lead", "metric", "value", "low", "high", "cases", "events"]
DIFFERENCE_COLUMNS = [
    *("model_a", "model_b", "threshold", "tail", "lead", "metric", "difference", "low", "high"),
    *("dm_statistic", "p_value", "better", "cases", "events"),
]
SEED_COLUMNS = ["model", "run", "threshold", "tail", "lead", "metric", "value"]
FEWEST_EVENTS, FEWEST_EVENT_DAYS = 20, 5
TOO_FEW, UNCLEAR = "too few events", "cannot tell"


class Scale(NamedTuple):
    """A score's range, and whether higher (1) or lower (-1) is better, or neither (0)."""

    lowest: float
    highest: float
    direction: int


def scale_of(metric: str) -> Scale:
    """The scale of a score in `scores.csv`."""
    if metric.startswith(("crps", "twcrps", "quantile_score", "log_score", "rmse")):
        return Scale(0, np.inf, -1)
    if metric in ("calibration_ratio", "frequency_bias"):
        return Scale(0, np.inf, 0)
    if metric in ("base_rate", "uncertainty", "hit_rate", "false_discovery_rate"):
        return Scale(0, 1, 0)
    if metric == "bss" or metric.startswith("economic_value"):
        return Scale(-np.inf, 1, 1)
    if metric in ("pss", "hss", "ets", "sedi"):
        return Scale(-1, 1, 1)
    return Scale(0, 1, -1 if metric == "brier" else 1)


def too_few(sample: Sample) -> bool:
    """Whether the events are too few, or on too few days, to rank models by. So are the non-events."""
    if sample.events is None:
        return False
    return min(sample.events, sample.cases - sample.events) < FEWEST_EVENTS or sample.event_days < FEWEST_EVENT_DAYS


class ScoreRows:
    """Collects the rows of samples."""

    def __init__(self, cases: xr.Dataset, bootstrap: Bootstrap, samples: Iterable[Sample] = ()) -> None:
        self._bootstrap = bootstrap
        self._events = event_keys(cases)
        self._leads = labels(cases, "lead", "lead")
        self._scores: list[tuple[Any, ...]] = []
        self._differences: list[tuple[Any, ...]] = []
        self._seeds: list[tuple[Any, ...]] = []
        for sample in samples:
            self._compare(sample, self.add(sample))

    def add(self, sample: Sample) -> dict[str, dict[str, np.ndarray]]:
        """Add each model's scores, and return them for the sample and its resamples, as means over runs."""
        place, size, drawn = self._place(sample), (sample.cases, sample.events), {}
        for model, runs in sample.sums.items():
            scored = [sample.score(self._bootstrap.totals(sums | sample.shared)) for sums in runs]
            values = np.mean([list(run.values()) for run in scored], axis=0)
            drawn[model] = dict(zip(scored[0], values, strict=True))
            ends = self._bootstrap.intervals(values, [name in runs[0] or name == "base_rate" for name in scored[0]])
            for metric, value, low, high in zip(scored[0], values[:, 0], *ends, strict=True):
                lowest, highest, _ = scale_of(metric)
                # In this order, `max` and `min` keep a NaN.
                self._scores.append((model, *place, metric, value, max(low, lowest), min(high, highest), *size))
            plain = sample.plain.get(model, [{}])
            for metric in plain[0]:
                mean = sum(run[metric] for run in plain) / len(plain)
                self._scores.append((model, *place, metric, mean, np.nan, np.nan, *size))
            for index, run in enumerate(scored if len(scored) > 1 else ()):
                self._seeds += [(model, index, *place, metric, value[0]) for metric, value in run.items()]
        return drawn

    def _compare(self, sample: Sample, drawn: dict[str, dict[str, np.ndarray]]) -> None:
        place, few = self._place(sample), too_few(sample)
        for a, b in combinations(drawn, 2):
            metrics = [name for name in drawn[a] if name in drawn[b] and name not in ("base_rate", "uncertainty")]
            with np.errstate(invalid="ignore"):
                gaps = np.array([drawn[a][name] - drawn[b][name] for name in metrics])
            ends = self._bootstrap.intervals(gaps, [name in sample.sums[a][0] for name in metrics])
            for metric, gap, low, high in zip(metrics, gaps[:, 0], *ends, strict=True):
                direction, better = scale_of(metric).direction, None
                if direction and few:
                    better = TOO_FEW
                elif direction:
                    better = UNCLEAR if not (low > 1e-12 or high < -1e-12) else a if gap * direction > 0 else b
                test = self._test(sample, a, b, metric) if direction and np.isfinite(gap) else (np.nan, np.nan)
                self._differences.append(
                    (a, b, *place, metric, gap, low, high, *test, better, sample.cases, sample.events)
                )

    def _test(self, sample: Sample, a: str, b: str, metric: str) -> tuple[float, float]:
        """Diebold and Mariano's test, for the scores that are a mean loss or a function of one alone."""
        loss, sign = ("brier", -1) if metric == "bss" else (metric, 1)
        if loss not in sample.sums[a][0]:
            return np.nan, np.nan
        first, second = (np.mean([run[loss] for run in sample.sums[model]], axis=0) for model in (a, b))
        return self._bootstrap.diebold_mariano(sign * (first - second), sample.shared["weight"])

    def _place(self, sample: Sample) -> tuple[float, float, str | None, float]:
        key = {} if sample.event is None else self._events[sample.event]
        lead = np.nan if sample.lead is None else self._leads[sample.lead]
        return key.get("threshold", np.nan), key.get("tail", np.nan), key.get("event"), lead

    def scores(self) -> pd.DataFrame:
        """The rows of `scores.csv`."""
        return self._frame(self._scores, SCORE_COLUMNS)

    def differences(self) -> pd.DataFrame:
        """The rows of `differences.csv`. A difference is `model_a` less `model_b`."""
        return self._frame(self._differences, DIFFERENCE_COLUMNS)

    def seeds(self) -> pd.DataFrame:
        """Each run's own scores, for the models that have several."""
        return self._frame(self._seeds, SEED_COLUMNS)

    def _frame(self, rows: list[tuple[Any, ...]], columns: list[str]) -> pd.DataFrame:
        """Rows have the event's name after its tail. It becomes a last column, if any event has one."""
        at = columns.index("lead")
        frame = pd.DataFrame(rows, columns=[*columns[:at], "event", *columns[at:]])
        frame = frame[[*columns, "event"] if "event" in self._events[0] else columns]
        return frame.astype({name: float for name in ("threshold", "tail", "lead", "events") if name in columns})


def select(frame: pd.DataFrame, **wanted: Any) -> pd.DataFrame:
    """The rows with these values, where NaN matches NaN."""
    keep = np.ones(len(frame), dtype=bool)
    for name, value in wanted.items():
        keep &= (frame[name].isna() if pd.isna(value) else frame[name] == value).to_numpy()
    return frame[keep]
