"""Training one small model on many training sets at once, with the copies' weights stacked along a first axis.

The backbone and the head are the ordinary ones. Adam treats each weight on its own, so every copy follows the path
that it would follow alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.func import functional_call, stack_module_state, vmap

from exframe import plugins
from exframe.data.datamodule import Batch, DataModule
from exframe.data.description import Description
from exframe.errors import ExframeError
from exframe.model.forecast import Forecast
from exframe.model.head import Head

# The network of Baggio and Muzy (2026, section 2.2).
NETWORK = {"class_path": "MLP", "init_args": {"hidden": [32, 32], "activation": "relu", "dropout": 0.0, "skip": False}}
# Cases in one step, over all copies. With more, the activations no longer fit in the processor's cache.
_CASES_AT_ONCE = 5 * 4096


class Network(nn.Module):
    """The paper's MLP under a head. Called with a batch, it gives the loss."""

    def __init__(self, head: Head, description: Description, seed: int) -> None:
        super().__init__()
        self.backbone, self.head, self.epochs = plugins.create("backbone", NETWORK), head, 0
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            head.build(self.backbone.build(description), description)

    def forward(self, batch: Batch) -> torch.Tensor:
        return self.head.loss(self.backbone(batch), batch)

    @torch.no_grad()
    def forecast(self, batch: Batch) -> Forecast:
        """The head's forecast."""
        return self.head.forecast(self.backbone(batch), batch)


@dataclass(frozen=True)
class Recipe:
    """Adam, stopped early on the validation loss. The defaults are the paper's, which sets no limit on epochs."""

    batch_size: int = 4096
    learning_rate: float = 1e-3
    patience: int = 20
    most_epochs: int = 2000


def whole(data: DataModule, part: str) -> Batch:
    """A part as one batch."""
    samples = data.samples(part)
    return samples[np.arange(len(samples))]


def train(networks: Sequence[Network], data: Sequence[DataModule], recipe: Recipe) -> None:
    """Train each network on its own data, and leave it with its best weights and the epoch of those.

    The networks differ in their weights alone: they are built from one description, and the data have equal sizes.
    """
    together = max(1, _CASES_AT_ONCE // min(recipe.batch_size, len(data[0].samples("train"))))
    for first in range(0, len(networks), together):
        _train_stack(list(networks[first : first + together]), data[first : first + together], recipe)


def _train_stack(networks: list[Network], data: Sequence[DataModule], recipe: Recipe) -> None:
    training, validation = (_stack([whole(one, part) for one in data]) for part in ("train", "val"))
    weights, template = stack_module_state(networks)[0], networks[0]
    losses = vmap(lambda own, batch: functional_call(template, own, (batch,)))
    optimizer = torch.optim.Adam(weights.values(), recipe.learning_rate, fused=True)
    best, count = [math.inf] * len(networks), training["target"].shape[1]
    for epoch in range(1, recipe.most_epochs + 1):
        order = torch.from_numpy(np.random.default_rng(epoch).permutation(count))
        for cases in order.split(recipe.batch_size):
            optimizer.zero_grad()
            losses(weights, {key: values.index_select(1, cases) for key, values in training.items()}).sum().backward()
            optimizer.step()
        with torch.no_grad():
            found = losses(weights, validation).tolist()
        for index, (network, loss) in enumerate(zip(networks, found, strict=True)):
            if not math.isfinite(loss):
                raise ExframeError(f"The loss of {type(network.head).__name__} is {loss} in epoch {epoch}.")
            if loss < best[index]:
                best[index], network.epochs = loss, epoch
                network.load_state_dict({name: values[index] for name, values in weights.items()}, strict=False)
        going = [index for index, network in enumerate(networks) if epoch - network.epochs < recipe.patience]
        if not going:
            return
        if len(going) < len(networks):
            networks, best = [networks[index] for index in going], [best[index] for index in going]
            training, validation = _only(training, going), _only(validation, going)
            state = optimizer.state_dict()
            state["state"] = {key: _only(moments, going) for key, moments in state["state"].items()}
            weights = {name: values.requires_grad_() for name, values in _only(weights, going).items()}
            optimizer = torch.optim.Adam(weights.values(), recipe.learning_rate, fused=True)
            optimizer.load_state_dict(state)


def _stack(batches: list[Batch]) -> Batch:
    return {key: torch.stack([batch[key] for batch in batches]) for key in ("x", "target", "threshold")}


def _only(stacked: dict[str, Any], copies: list[int]) -> dict[str, torch.Tensor]:
    return {key: values.detach()[copies] if values.ndim else values for key, values in stacked.items()}
