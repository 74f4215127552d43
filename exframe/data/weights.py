"""The `weights` setting: how much each case counts in the loss."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from exframe.errors import ExframeError, refuse_unknown

# The samples, and at most the values, from which a column's mean is taken.
_SAMPLES, _VALUES = 2000, 1_000_000
_Batch = dict[str, torch.Tensor]


class Weights:
    """`{column: NAME}`, `{half_life: DAYS}` or both, multiplied. A part's weights are scaled to a mean of about 1.

    A datamodule that serves `column` puts its values, at the targets' times, in the batch as `loss_weight`.
    """

    def __init__(self, setting: Mapping[str, Any] | None = None) -> None:
        given = {key: value for key, value in (setting or {}).items() if value is not None}
        refuse_unknown(given, ("column", "half_life"), "weights")
        self.column: str | None = given.get("column")
        self.half_life: float | None = given.get("half_life")
        if not isinstance(self.column, str | None):
            raise ExframeError(f"weights.column is {self.column}. Name one column of the data.")
        if self.half_life is not None and (type(self.half_life) not in (int, float) or not self.half_life > 0):
            raise ExframeError(f"weights.half_life is {self.half_life}. Give a number of days above 0.")

    def fit(self, times: np.ndarray, cut: Callable[[np.ndarray], _Batch]) -> "Weighting | None":
        """The weighting of the samples issued at `times`, whose batches `cut` makes; None if all count alike."""
        if not self.column and not self.half_life:
            return None
        by_sample = 0.5 ** ((times.max() - times) / np.timedelta64(1, "D") / (self.half_life or np.inf))
        by_sample /= by_sample.mean()
        if self.column:
            count = np.clip(_VALUES // cut(np.zeros(1, dtype=np.int64))["target"].numel(), 1, _SAMPLES)
            batch = cut(np.unique(np.random.default_rng(0).integers(len(times), size=count)))
            by_sample /= float(_column(batch, self.column)[batch["target"].isfinite()].mean().nan_to_num()) or 1.0
        return Weighting(by_sample.astype(np.float32), self.column)


@dataclass(frozen=True)
class Weighting:
    """A factor for each sample, times the `column` if there is one."""

    by_sample: np.ndarray
    column: str | None

    def __call__(self, batch: _Batch, index: np.ndarray) -> torch.Tensor:
        """The `loss_weight` (batch, site, lead) of the samples at `index`, cut as `batch`."""
        own = _column(batch, self.column) if self.column else torch.ones_like(batch["target"])
        return own * torch.from_numpy(self.by_sample[index])[:, None, None]


def _column(batch: _Batch, name: str) -> torch.Tensor:
    if "loss_weight" not in batch:
        raise ExframeError("This datamodule cannot give weights.column. Remove it; weights.half_life works everywhere.")
    weight = batch["loss_weight"].where(batch["target"].isfinite(), 0)
    if not (weight.isfinite() & (weight >= 0)).all():
        raise ExframeError(
            f"weights.column: '{name}' is empty or negative where the target has a value. "
            "Give every case a weight, and 0 to one that should not count."
        )
    return weight
