"""Holding a datamodule's batch to the shapes that its description states."""

from collections.abc import Iterable
from typing import Any

import torch

from exframe.data.description import Description
from exframe.errors import ExframeError

_BY_LEAD = ("target", "rounding", "issued", "loss_weight", "resolution", "origin", "written")


def require_shape(values: Any, axes: Iterable[tuple[str, int | None]], what: str) -> None:
    """Refuse anything but a tensor with these axes, each a name and a length, or None for any length."""
    axes, is_tensor = list(axes), isinstance(values, torch.Tensor)
    fits = is_tensor and values.ndim == len(axes)
    if fits and all(size is None or size == found for (_, size), found in zip(axes, values.shape, strict=True)):
        return
    wanted = ", ".join(name if size is None else f"{name} {size}" for name, size in axes)
    found = f"has the shape {tuple(values.shape)}" if is_tensor else f"is a {type(values).__name__}"
    raise ExframeError(f"{what} {found}. It must be a tensor of shape ({wanted}).")


def check_batch(batch: Any, count: int, description: Description, sites: int, owner: str) -> None:
    """A batch of `count` samples, at some of `sites` sites, that the class `owner` cut."""
    for name in ("site", "target", *description.inputs):
        if not isinstance(batch, dict) or name not in batch:
            raise ExframeError(f"{owner}.cut gives no '{name}'. Return a dict with the inputs, target and site.")
    site = batch["site"]
    require_shape(site, [("batch", count), ("site", None)], f"'site' from {owner}.cut")
    if site.is_floating_point() or site.min() < 0 or site.max() >= sites:
        raise ExframeError(f"'site' from {owner}.cut must hold whole numbers from 0 to {sites - 1}, one for each site.")
    by_lead = [("lead", len(description.leads))]
    further: dict[str, list[tuple[str, int | None]]] = {name: [*by_lead] for name in _BY_LEAD}
    further |= {"latest": [], "raw_members": [*by_lead, ("member", None)]}
    for name, spec in description.inputs.items():
        further[name] = [(dim, None if dim == "member" else n) for dim, n in zip(spec.dims, spec.shape, strict=True)]
    for name in (name for name in further if name in batch):
        axes = [("batch", count), ("site", site.shape[1]), *further[name]]
        require_shape(batch[name], axes, f"'{name}' from {owner}.cut")
