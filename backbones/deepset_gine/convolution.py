"""PyTorch Geometric's GINE layer, for a batch that shares one graph."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torch_geometric.nn import GINEConv

from .graph import Graph

# Numbers in one block of messages. On a CPU a block stays in the cache; a GPU wants few, large kernels.
_CPU_BLOCK, _GPU_BLOCK = 2**17, 2**25


class SharedGINEConv(GINEConv):
    """`nn((1 + eps) * x_i + sum_j relu(x_j + lin(weight_ij)))`, with the parameters and result of `GINEConv`.

    The stock layer keeps a message for every edge of every sample. This one makes them a block at a time, and again
    in the backward pass, so its memory grows with the stations and not with the edges.
    With `average`, the sum becomes a mean, weighted by the edges' weights.
    """

    def __init__(self, network: nn.Module, average: bool) -> None:
        super().__init__(network, train_eps=True, edge_dim=1)
        self.average = average

    def forward(self, x: torch.Tensor, graph: Graph, present: torch.Tensor) -> torch.Tensor:
        """Update `x` (station, batch, width). A station sends nothing where `present` (station, batch, 1) is false."""
        sent = (x + self.lin.bias).masked_fill(~present, -torch.inf)
        received = _Messages.apply(sent, self.lin.weight[:, 0].to(sent.dtype), graph, self.average)
        if self.average:
            weights = present[graph.sender] * graph.weight[:, None, None]
            total = weights.new_zeros(present.shape).index_add_(0, graph.receiver, weights)
            received = received / total.clamp_min(1e-6)
        return self.nn(received + (1 + self.eps) * x)


class _Messages(torch.autograd.Function):
    """`sum_j relu(x_j + weight_ij * slope)` for each station i, each term times `weight_ij` if `weighted`."""

    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, slope: torch.Tensor, graph: Graph, weighted: bool) -> torch.Tensor:
        ctx.save_for_backward(x, slope)
        ctx.graph, ctx.weighted = graph, weighted
        total = torch.zeros_like(x)
        for _, receiver, weight, messages in _blocks(x, slope, graph):
            messages.relu_()
            total.index_add_(0, receiver, messages.mul_(weight) if weighted else messages)
        return total

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, None, None]:
        x, slope = ctx.saved_tensors
        gradient = gradient.contiguous()
        by_x, by_slope = torch.zeros_like(x), x.new_zeros(x[0].numel())
        for sender, receiver, weight, messages in _blocks(x, slope, ctx.graph):
            # The kernel behind ReLU's own gradient: several times faster than a mask of booleans.
            passed = torch.ops.aten.threshold_backward(gradient.index_select(0, receiver), messages, 0)
            if ctx.weighted:
                passed.mul_(weight)
            by_x.index_add_(0, sender, passed)
            by_slope.addmv_(passed.flatten(1).T, weight.flatten())
        return by_x, by_slope.view(x.shape[1:]).sum(0), None, None


def _blocks(x: torch.Tensor, slope: torch.Tensor, graph: Graph) -> Iterator[tuple[torch.Tensor, ...]]:
    """The senders, receivers, weights and messages (before the ReLU) of each block of edges."""
    size = max(1, (_CPU_BLOCK if x.is_cpu else _GPU_BLOCK) // x[0].numel())
    weights = graph.weight.to(x.dtype)[:, None, None]
    for start in range(0, len(weights), size):
        block = slice(start, start + size)
        sender, weight = graph.sender[block], weights[block]
        yield sender, graph.receiver[block], weight, x.index_select(0, sender).add_(weight * slope)
