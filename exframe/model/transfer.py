"""Carrying trained weights into layers that were made anew."""

import copy
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import nn

from exframe.data.description import Description
from exframe.errors import ExframeError
from exframe.model.spaces import Scaling
from exframe.model.start import Start


@dataclass
class Trained:
    """What a part of a model had before it was built again, and the description that it was built for."""

    kind: type
    weights: dict[str, Any]
    frozen: set[str]
    description: Description | None
    scaling: Scaling | None

    @classmethod
    def of(cls, part: nn.Module) -> Self:
        """A copy of a part's weights."""
        frozen = {name for name, weight in part.named_parameters() if not weight.requires_grad}
        scaling = part.linear.scaling if isinstance(part, Start) else None
        return cls(type(part), copy.deepcopy(part.state_dict()), frozen, getattr(part, "description", None), scaling)

    def restore(self, part: nn.Module, description: Description) -> None:
        """Put the weights back. A table with a row for each site grows: a new site starts as the mean of the others."""
        if type(part) is not self.kind:
            raise _misfit(part, f"it was a {self.kind.__name__}")
        known = (self.description or description).sites.names
        added = len(description.sites) - len(known)
        fresh, weights = part.state_dict(), {}
        for name, old in self.weights.items():
            if name not in fresh:
                raise _misfit(part, f"it no longer has '{name}'")
            if isinstance(old, torch.Tensor) and old.shape != fresh[name].shape:
                growth = [new - size for size, new in zip(old.shape, fresh[name].shape, strict=False)]
                if sorted(growth) != [*[0] * (old.ndim - 1), added] or description.sites.names[: len(known)] != known:
                    raise _misfit(part, f"'{name}' has the shape {list(old.shape)}, not {list(fresh[name].shape)}")
                axis = growth.index(added)
                mean = old.double().mean(axis, keepdim=True).to(old.dtype)
                weights[name] = torch.cat([old, mean.repeat_interleave(added, axis)], axis)
            else:
                weights[name] = old
        part.load_state_dict(weights, strict=False)
        for name, weight in part.named_parameters():
            weight.requires_grad_(weight.requires_grad and name not in self.frozen)


def is_built(part: Any) -> bool:
    """Whether a backbone or a head has been given its layers."""
    return isinstance(part, nn.Module) and (hasattr(part, "description") or bool(part.state_dict()))


def _misfit(part: nn.Module, reason: str) -> ExframeError:
    return ExframeError(
        f"{type(part).__name__} cannot take on the trained weights: {reason}. "
        "Keep the settings that they were trained with, or start afresh."
    )
