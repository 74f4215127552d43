"""From a setting's counts to its best cut-off, the scores there, their intervals and the held-out score."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from exframe.verification import contingency
from exframe.verification.bootstrap import FEWEST_BLOCKS, FEWEST_DAYS, Bootstrap, block_length
from exframe.verification.cutoffs import best_cutoffs
from exframe.verification.ranks import Counts
from exframe.warn.counts import Setting
from exframe.warn.tally import Tally

FOLDS = 10
_RESAMPLES = 1000
_MOST_UNITS = 4000

# What describes a warning besides its own score, with the range of each.
DESCRIPTIVE: dict[str, tuple[contingency.Score, float]] = {
    "hit_rate": (contingency.hit_rate, 1.0),
    "false_discovery_rate": (contingency.false_discovery_rate, 1.0),
    "frequency_bias": (contingency.frequency_bias, np.inf),
    "false_alarms_per_miss": (lambda a, b, c, d: contingency.ratio(b, c), np.inf),
}


@dataclass(frozen=True)
class Assessor:
    """Judges settings by `score`. The paper's two scores are tuned beside it, for the figures."""

    tally: Tally
    score: str
    seed: int

    def assess(self, setting: Setting, fields: Sequence[int], valid: np.ndarray) -> dict[str, float]:
        """One row of results for these fields of the tally, which have these valid times, in order."""
        counts = self.tally.counts(setting, fields)
        best = best_cutoffs(counts, list(dict.fromkeys([self.score, "f2", "ets"])))
        events = int(counts.events.sum())
        row = {"cutoff": best[self.score].cutoff, "events": events, "cases": events + int(counts.non_events.sum())}
        row["fields"] = len(fields)
        for name in ("f2", "ets"):
            row[name], row[f"{name}_cutoff"] = best[name].value, best[name].cutoff

        unit = resampling_units(valid)
        tuned = self._tables(setting, fields, unit, np.full(len(fields), row["cutoff"]))
        held_out = self._tables(setting, fields, unit, self._held_out_cutoffs(setting, fields, unit, counts))
        errors = tuned[1] + tuned[2]
        size = len(errors)
        length = max(1, min(block_length([errors - errors.mean()], size), size // FEWEST_BLOCKS))
        bootstrap = _bootstrap(size, length, self.seed)
        totals = list(bootstrap.totals({str(index): sums for index, sums in enumerate([*tuned, *held_out])}).values())
        score = contingency.yes_no_score(self.score)
        drawn = {"value": score(*totals[:4]), "held_out_value": score(*totals[4:]) * (1 if size > 1 else np.nan)}
        drawn |= {name: function(*totals[:4]) for name, (function, _) in DESCRIPTIVE.items()}
        values = np.stack(list(drawn.values())) * (1 if events else np.nan)
        for name, value, low, high in zip(drawn, values[:, 0], *bootstrap.intervals(values), strict=True):
            floor, ceiling = (0, DESCRIPTIVE[name][1]) if name in DESCRIPTIVE else (-np.inf, 1)
            if self.score == "csi" or self.score.startswith("f"):
                floor = 0
            row |= {name: value, f"{name}_low": np.maximum(low, floor), f"{name}_high": np.minimum(high, ceiling)}
        return row

    def curves(self, setting: Setting, fields: Sequence[int]) -> pd.DataFrame:
        """The scores at cut-offs in steps of 0.02, and at the best ones (the paper's figures 3 and 4)."""
        counts = self.tally.counts(setting, fields)
        names = list(dict.fromkeys([self.score, "f2", "ets"]))
        best = [cutoff for cutoff, _ in best_cutoffs(counts, names).values() if np.isfinite(cutoff)]
        cutoffs = np.unique([*(np.arange(1, 51) / 50), *best])
        padded = Counts(*(np.append(column, end) for column, end in zip(counts, (np.inf, 0, 0), strict=True)))
        tables = padded.tables(np.searchsorted(counts.value, cutoffs))
        scores = {name: contingency.yes_no_score(name)(*tables) for name in names}
        return pd.DataFrame({"cutoff": cutoffs, **scores, **{name: f(*tables) for name, (f, _) in DESCRIPTIVE.items()}})

    def _tables(self, setting: Setting, fields: Sequence[int], unit: np.ndarray, cutoffs: np.ndarray) -> np.ndarray:
        """The four counts (4, units), with each field at its own cut-off."""
        tables = np.zeros((4, unit[-1] + 1))
        for field, index, cutoff in zip(fields, unit, cutoffs, strict=True):
            tables[:, index] += self.tally.table(setting, field, cutoff)
        return tables

    def _held_out_cutoffs(
        self, setting: Setting, fields: Sequence[int], unit: np.ndarray, counts: Counts
    ) -> np.ndarray:
        """For each field, the cut-off that is best on the other stretches of time. NaN if those have no event."""
        cutoffs, size = np.full(len(fields), np.nan), unit[-1] + 1
        fold = unit * min(FOLDS, size) // size
        for index in range(min(FOLDS, size) if size > 1 else 0):
            own = self.tally.counts(setting, np.asarray(fields)[fold == index], like=counts)
            others = Counts(counts.value, counts.events - own.events, counts.non_events - own.non_events)
            cutoffs[fold == index] = best_cutoffs(others, [self.score])[self.score].cutoff
        return cutoffs


def resampling_units(valid: np.ndarray) -> np.ndarray:
    """Number the fields by valid day, or by valid time if the days are few, or one by one if they have no times.

    Forecasts of the same observed field thus always share a unit, and none is tuned on its own outcome.
    """
    if np.isnan(valid).any():
        unit = np.arange(len(valid))
    else:
        # A period that ends at midnight belongs to the day before.
        days = (valid - 1) // 86400
        unit = np.unique(days if len(set(days)) >= FEWEST_DAYS else valid, return_inverse=True)[1]
    return unit // (unit[-1] // _MOST_UNITS + 1)


_bootstrap = functools.lru_cache(1)(lambda size, length, seed: Bootstrap(size, length, _RESAMPLES, seed))
