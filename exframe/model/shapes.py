"""Catching a plug-in's wrong shape where it arises. Later it would broadcast in silence, or fail elsewhere."""

from numbers import Integral
from typing import Any

import numpy as np
import torch

from exframe.data.batch_shapes import require_shape
from exframe.data.datamodule import Batch
from exframe.errors import ExframeError
from exframe.model.head import Head


def check_width(backbone: object, width: Any) -> int:
    """What a backbone's `build` returned, as a number of features."""
    if not isinstance(width, Integral) or int(width) < 0:
        raise ExframeError(f"{type(backbone).__name__}.build returned {width!r}. Return the number of features.")
    return int(width)


def check_features(backbone: object, features: Any, batch: Batch, members: int, width: int) -> None:
    """A backbone's features for a batch, with or without members."""
    count, sites = batch["threshold"].shape[:2]
    axes = {"batch": count, "site": sites, **({"member": members} if members else {}), "feature": width}
    require_shape(
        features, axes.items(), f"What {type(backbone).__name__}.{'members' if members else 'forward'} returns"
    )


def check_outputs(head: Head, features: torch.Tensor, batch: Batch) -> None:
    """A head's losses and probabilities for a batch."""
    axes = [*zip(("batch", "site", "lead"), batch["target"].shape, strict=True)]
    name, median = type(head).__name__, float(np.median(head.description.target.quantiles))
    losses = head.case_loss(features, {**batch, "target": torch.full_like(batch["target"], median)})
    require_shape(losses, axes, f"What {name}.case_loss returns")
    probability = head.forecast(features, batch).exceedance(batch["threshold"])
    require_shape(probability, [*axes, ("event", batch["threshold"].shape[-1])], f"The exceedance of {name}'s forecast")
