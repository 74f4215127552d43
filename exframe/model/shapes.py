"""Catching a plug-in's wrong shape where it arises. Later it would broadcast in silence, or fail elsewhere."""

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from exframe.data.batch_shapes import require_shape
from exframe.data.datamodule import Batch, Samples
from exframe.errors import ExframeError

if TYPE_CHECKING:
    from exframe.model.module import Forecaster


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


def check_head(model: "Forecaster", samples: Samples) -> None:
    """A head's losses and probabilities for a few samples."""
    batch = samples[np.arange(min(len(samples), 2))]
    like, description = next(model.parameters()), model.description
    batch = {name: x.to(like.device, like.dtype if x.is_floating_point() else None) for name, x in batch.items()}
    axes = [*zip(("batch", "site", "lead"), batch["target"].shape, strict=True)]
    name, median = type(model.head).__name__, float(np.median(description.target.quantiles))
    with model.evaluating():
        features, batch = model.features(batch)
        losses = model.head.case_loss(features, {**batch, "target": torch.full_like(batch["target"], median)})
        require_shape(losses, axes, f"What {name}.case_loss returns")
        probability = model.head.forecast(features, batch).exceedance(batch["threshold"])
        require_shape(probability, [*axes, ("event", len(description.events))], f"The exceedance of {name}'s forecast")
