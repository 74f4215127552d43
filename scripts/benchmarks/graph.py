"""A training step of DeepSetGINE against the same network on stock GINEConv layers, and a large graph's memory."""

import copy
import time
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import nn
from torch_geometric.data import Batch, Data
from torch_geometric.nn import GINEConv

from benchmarks import peak_gigabytes, race
from exframe import Input, Sites
from exframe.backbones import DeepSetGINE
from exframe.backbones.deepset_gine.graph import connect

WIDTH, LAYERS, MEMBERS, CHANNELS, RADIUS = 128, 4, 11, 35, 300.0


class Stock(nn.Module):
    """`GINEConv` with a layer's weights, on a PyG batch that is collated beforehand."""

    def __init__(self, layer: Any, graphs: Batch) -> None:
        super().__init__()
        self.convolution, self.graphs = GINEConv(copy.deepcopy(layer.nn), train_eps=True, edge_dim=1), graphs
        self.convolution.load_state_dict(layer.state_dict())

    def forward(self, x: torch.Tensor, *_: Any) -> torch.Tensor:
        nodes = self.convolution(x.transpose(0, 1).flatten(0, 1), self.graphs.edge_index, self.graphs.edge_attr)
        return nodes.unflatten(0, (x.shape[1], -1)).transpose(0, 1)


def run() -> Iterator[tuple[str, str, str]]:
    torch.manual_seed(0)
    # First, while nothing else has raised the peak. The stations cover Europe.
    batch = _batch(1, 5000, (36, -10), (60, 25))
    start = time.perf_counter()
    _stepper(_network("mean"), batch)()
    seconds, edges = time.perf_counter() - start, len(connect(batch["position"][0], RADIUS).sender)
    yield f"5,000 stations, {edges:,} edges", f"{peak_gigabytes():.2f} GB at the peak, {seconds:.1f} s a step", "fits"

    # As many edges as the real EUPPBench stations have.
    batch = _batch(8, 122, (47.8, 3.0), (53.0, 10.5))
    graph = connect(batch["position"][0], RADIUS)
    one = Data(edge_index=torch.stack([graph.sender, graph.receiver]), edge_attr=graph.weight[:, None], num_nodes=122)
    summing = _network("sum")
    stock = copy.deepcopy(summing)
    stock.convolutions = nn.ModuleList(Stock(layer, Batch.from_data_list([one] * 8)) for layer in summing.convolutions)
    torch.testing.assert_close(summing.eval()(batch), stock.eval()(batch), atol=1e-3, rtol=1e-3)
    peer, *ours = race(*(_stepper(network, batch) for network in (stock, summing, _network("mean"))))
    for name, seconds in zip(("sum", "weighted mean"), ours, strict=True):
        yield (
            f"a step at 122 stations, {len(graph.sender):,} edges, batch 8, {name} of messages",
            f"{peer / seconds:.2f} times as fast as stock GINEConv ({seconds * 1000:.0f} ms against {peer * 1000:.0f})",
            "1, better 1.5",
        )


def _batch(size: int, stations: int, low: tuple[float, float], high: tuple[float, float]) -> dict[str, torch.Tensor]:
    position = torch.lerp(torch.tensor(low).float(), torch.tensor(high).float(), torch.rand(stations, 2))
    return {"ensemble": torch.randn(size, stations, MEMBERS, CHANNELS), "position": position.expand(size, -1, -1)}


def _network(neighbours: str) -> Any:
    network: Any = DeepSetGINE(
        WIDTH, LAYERS, RADIUS, neighbours=neighbours, dropout=0.0, skip=False, by_lead=False, embedding=False
    )
    inputs = {"ensemble": Input(("member", "channel"), (MEMBERS, CHANNELS))}
    network.build(SimpleNamespace(inputs=inputs, sites=Sites(("a", "b"), np.zeros(2), np.zeros(2))))
    return network


def _stepper(network: nn.Module, batch: dict[str, torch.Tensor]) -> Callable[[], None]:
    optimizer = torch.optim.AdamW(network.train().parameters(), 1e-4, fused=True)

    def step() -> None:
        optimizer.zero_grad()
        network(batch).square().mean().backward()
        optimizer.step()

    return step
