"""Scores to log while training, as torchmetrics `Metric`s. They give the numbers that `scores.csv` gives.

Each has `update(probability, event, weight=None)`. The arguments broadcast, `event` is boolean or 0 and 1, and a
pair with a NaN is left out. The state is in double precision and is joined across processes. An undefined score is NaN.
"""

from typing import Any

import numpy as np
import torch
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from exframe.verification.contingency import yes_no_score
from exframe.verification.cutoffs import best_cutoffs
from exframe.verification.probability import mean_scores
from exframe.verification.ranks import Counts, auc, tally

__all__ = ["BestYesNoScore", "BrierScore", "BrierSkillScore", "CalibrationRatio", "ExactAUC", "LogScore", "YesNoScore"]

SUMS = ("events", "non_events", "brier", "log_score", "probability")


def pair_terms(probability: torch.Tensor, event: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
    """Each pair's weighted share of the `SUMS`, along a new first axis; 0 where it has no weight or no probability."""
    outcome = event.to(probability.dtype)
    surprise = -torch.where(event, probability, 1 - probability).log()
    terms = torch.stack([outcome, 1 - outcome, (probability - outcome) ** 2, surprise, probability])
    return (terms * weight).where((weight > 0) & ~probability.isnan(), 0)


class _PairMetric(Metric):
    is_differentiable = False
    full_state_update = False

    @property
    def dtype(self) -> torch.dtype:
        """The precision of the state, whatever the model's."""
        return torch.float64

    def update(self, probability: torch.Tensor, event: torch.Tensor, weight: torch.Tensor | None = None) -> None:
        """Add pairs."""
        given = (probability, event, probability.new_ones(()) if weight is None else weight)
        probability, event, weight = torch.broadcast_tensors(*(tensor.detach().double() for tensor in given))
        known = ~(probability + event).isnan() & (weight > 0)
        self._add(probability[known], event[known] > 0, weight[known])

    def _add(self, probability: torch.Tensor, event: torch.Tensor, weight: torch.Tensor) -> None:
        raise NotImplementedError

    def _result(self, value: Any) -> torch.Tensor:
        return torch.tensor(float(value), dtype=torch.float64, device=self.device)


class _MeanScore(_PairMetric):
    _name: str
    sums: torch.Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("sums", torch.zeros(len(SUMS), dtype=torch.float64), dist_reduce_fx="sum")

    def _add(self, probability: torch.Tensor, event: torch.Tensor, weight: torch.Tensor) -> None:
        self.sums = self.sums + pair_terms(probability, event, weight).sum(1)

    def compute(self) -> torch.Tensor:
        """The score of all pairs so far."""
        return self._result(mean_scores(dict(zip(SUMS, self.sums.cpu().numpy(), strict=True)))[self._name])


class BrierScore(_MeanScore):
    """The mean of `(probability - event)²`."""

    _name, higher_is_better = "brier", False


class BrierSkillScore(_MeanScore):
    """One less the Brier score over that of the sample's base rate."""

    _name, higher_is_better = "bss", True


class LogScore(_MeanScore):
    """The mean of minus the natural log of the chance given to the outcome."""

    _name, higher_is_better = "log_score", False


class CalibrationRatio(_MeanScore):
    """The mean probability over the base rate."""

    _name = "calibration_ratio"


class YesNoScore(_PairMetric):
    """A score of the warning `probability >= cutoff`.

    Args:
        score: A name in `scores.csv`, such as `pss`, `csi`, `f2`, `hit_rate` or `economic_value_0.1`.
        cutoff: The probability from which to warn.
    """

    table: torch.Tensor

    def __init__(self, score: str, cutoff: float, **options: Any) -> None:
        super().__init__(**options)
        self._score, self.cutoff = yes_no_score(score), cutoff
        self.add_state("table", torch.zeros(4, dtype=torch.float64), dist_reduce_fx="sum")

    def _add(self, probability: torch.Tensor, event: torch.Tensor, weight: torch.Tensor) -> None:
        warned = probability >= self.cutoff
        cells = torch.stack([warned & event, warned & ~event, ~warned & event, ~warned & ~event])
        self.table = self.table + (cells * weight).sum(1)

    def compute(self) -> torch.Tensor:
        """The score of all pairs so far."""
        a, b, c, d = self.table.cpu().numpy()
        return self._result(self._score(a, b, c, d) if a + c > 0 and not np.isnan(self.cutoff) else np.nan)


class _RankScore(_PairMetric):
    higher_is_better = True
    pairs: list[torch.Tensor]

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("pairs", [], dist_reduce_fx="cat")

    def _add(self, probability: torch.Tensor, event: torch.Tensor, weight: torch.Tensor) -> None:
        # Flat, like the empty tensor that a process without pairs sends. The weight's sign holds the outcome.
        self.pairs.append(torch.stack([probability, torch.where(event, weight, -weight)], 1).flatten())

    def _counts(self) -> Counts:
        flat = dim_zero_cat(self.pairs).cpu().numpy() if len(self.pairs) else np.zeros(0)
        probability, signed = flat.reshape(-1, 2).T
        weight = np.abs(signed)
        return tally(probability, signed > 0, None if (weight == 1).all() else weight)


class ExactAUC(_RankScore):
    """The area under the ROC curve from exact ranks, with ties counted half. It keeps 16 bytes for each pair."""

    def compute(self) -> torch.Tensor:
        """The score of all pairs so far."""
        return self._result(auc(self._counts()))


class BestYesNoScore(_RankScore):
    """A yes/no score at the cut-off that is best on the pairs seen. It keeps 16 bytes for each pair.

    Args:
        score: A name in `scores.csv`, such as `pss`, `csi`, `f2` or `economic_value_0.1`.
    """

    def __init__(self, score: str, **options: Any) -> None:
        super().__init__(**options)
        yes_no_score(score)
        self.score = score

    def compute(self) -> torch.Tensor:
        """The score of all pairs so far."""
        return self._result(best_cutoffs(self._counts(), [self.score])[self.score].value)
