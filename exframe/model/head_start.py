"""Fitting a head alone to the terms of the simple model, by the head's own loss."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from exframe.model.projection import Projection

Loss = Callable[[], Tensor]
_ROUNDS = (15, 25)
_STEP = 0.02
_LEAST_GAIN = 0.01
# The usual size of a weight on a term. The pull keeps one that the data leave open from running away.
_PRIOR = 3.0


def fit_to_terms(head: nn.Module, loss: Loss, cases: int) -> None:
    """Fit the `start` and `gain` of the head's projections, and zero their weights on the network's features.

    A head without a projection has all its parameters fitted.
    """
    projections = [module for module in head.modules() if isinstance(module, Projection) and module.anchored]
    if not projections:
        weights = [weight for weight in head.parameters() if weight.requires_grad]
        _minimise(loss, weights, [torch.ones_like(weight) for weight in weights], 2 * sum(_ROUNDS), lambda: 0.0)
        return
    starts, leads = [projection.start for projection in projections], projections[0].leads

    def pull() -> Tensor:
        return torch.stack([(start[..., 1:] / _PRIOR).square().sum() for start in starts]).sum() / (2 * cases * leads)

    for evaluations in _ROUNDS:
        _minimise(loss, starts, [p.gain.unsqueeze(-1).expand_as(p.start) for p in projections], evaluations, pull)
        for projection in projections:
            projection.gain.copy_(_gain(projection, loss))
    for projection in projections:
        for weight in projection.parameters():
            weight.data.zero_()


def _minimise(
    loss: Loss, tensors: Sequence[Tensor], steps: Sequence[Tensor], evaluations: int, pull: Callable[[], Tensor | float]
) -> None:
    """Move the tensors to the least loss found by L-BFGS, which works in units of `steps`."""
    from scipy.optimize import minimize

    if not tensors:
        return
    needed = [tensor.requires_grad for tensor in tensors]
    step = torch.cat([part.flatten() for part in steps]).cpu().double().numpy()
    best = [np.inf, torch.cat([tensor.detach().flatten() for tensor in tensors]).cpu().double().numpy() / step]

    def put(point: np.ndarray) -> None:
        for tensor, part in zip(tensors, torch.tensor(point * step).split([t.numel() for t in tensors]), strict=True):
            tensor.data.copy_(part.view(tensor.shape))

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        put(point)
        with torch.enable_grad():
            value = loss() + pull()
            parts = torch.autograd.grad(value, tensors, allow_unused=True, materialize_grads=True)
        gradient = torch.cat([part.flatten() for part in parts]).cpu().double().numpy() * step
        if not np.isfinite(value.item() + gradient.sum()):
            return 1e6, np.zeros_like(gradient)
        if value.item() < best[0]:
            best[:] = value.item(), point.copy()
        return value.item(), gradient

    for tensor in tensors:
        tensor.requires_grad_()
    minimize(objective, best[1], jac=True, method="L-BFGS-B", options={"maxfun": evaluations, "ftol": 1e-7})
    put(np.asarray(best[1]))
    for tensor, was in zip(tensors, needed, strict=True):
        tensor.requires_grad_(was)


def _gain(projection: Projection, loss: Loss) -> Tensor:
    """For each lead and output, how far one case would move it: its gradient's spread over the curvature, at most 1.

    For a location that is about the size of the error, so the network's steps suit a sharp forecast as well.
    """

    def gradient(shift: Tensor) -> Tensor:
        seen: list[Tensor] = []

        def moved(_module: nn.Module, _inputs: object, raw: Tensor) -> Tensor:
            seen.append((raw.detach() + shift).requires_grad_())
            return seen[-1]

        with projection.register_forward_hook(moved), torch.enable_grad():
            return torch.autograd.grad(loss(), seen[-1])[0].flatten(0, -3)

    shifts = _STEP * torch.eye(projection.gain.shape[1]).to(projection.gain)
    at_start = gradient(0 * shifts[0])
    curvature = torch.stack([(gradient(shift) - at_start)[..., n].sum(0) for n, shift in enumerate(shifts)], -1) / _STEP
    spread = at_start.abs().sum(0) * 1.25
    return torch.where(curvature > 0, spread / curvature, 1).nan_to_num(1).clamp(_LEAST_GAIN, 1)
