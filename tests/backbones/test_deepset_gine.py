import copy

import numpy as np
import pytest
import torch
from ensembles import ensemble_frame, ensemble_table, whole
from torch import nn
from torch_geometric.data import Batch, Data
from torch_geometric.nn import GINEConv

from exframe import ExframeError
from exframe.backbones import DeepSetGINE
from exframe.backbones.deepset_gine import convolution
from exframe.backbones.deepset_gine.graph import connect


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("gine") / "table.csv"
    return ensemble_table(path, ensemble_frame(days=20, stations=6), predictors=["t2m_*"])


@pytest.fixture
def batch(data):
    return {key: whole(data.samples("val"))[key] for key in ("ensemble", "context", "position", "trained_as")}


def built(data, **settings):
    torch.manual_seed(0)
    network = DeepSetGINE(**{"radius": 100, **settings})
    network.build(data.description)
    if not network.by_lead:
        # It starts at 0, which would hide the whole network from these tests.
        nn.init.normal_(network.out.weight)
    return network.eval()


def stations(batch, index):
    return {key: values[:, index] for key, values in batch.items()}


def scattered(count):
    return torch.rand(count, 2, generator=torch.Generator().manual_seed(0)) * 8 + torch.tensor([46, 176])


def test_edges_are_the_pairs_within_the_radius_across_the_date_line():
    position = scattered(60)
    position[:, 1] = (position[:, 1] + 180) % 360 - 180
    lat, lon = np.radians(position.double().numpy().T)
    cosines = np.cos(lat[:, None]) * np.cos(lat)
    haversine = np.sin((lat[:, None] - lat) / 2) ** 2 + cosines * np.sin((lon[:, None] - lon) / 2) ** 2
    distance = 2 * 6371 * np.arcsin(np.sqrt(haversine))
    np.fill_diagonal(distance, 300)
    graph, weights = connect(position, 300), np.zeros((60, 60))
    np.add.at(weights, (graph.receiver, graph.sender), graph.weight)
    np.testing.assert_allclose(weights, (distance <= 300) * 10 / np.maximum(distance, 10), rtol=1e-5)


def test_shared_unknown_and_remote_positions():
    position = torch.tensor([[50.0, 5], [50, 5], [torch.nan, torch.nan], [-30, 100]])
    graph = connect(position, 300)
    assert list(zip(graph.receiver.tolist(), graph.sender.tolist(), strict=True)) == [
        *[(0, 0), (0, 1), (1, 0), (1, 1), (2, 2), (3, 3)]
    ]
    assert graph.weight.tolist() == pytest.approx([1 / 30, 1, 1, 1 / 30, 1 / 30, 1 / 30])
    assert connect(position, 0).sender.tolist() == connect(position * torch.nan, 300).sender.tolist() == [0, 1, 2, 3]


def test_the_layer_has_the_values_and_gradients_of_stock_gineconv(monkeypatch):
    monkeypatch.setattr(convolution, "_CPU_BLOCK", 200)
    torch.manual_seed(0)
    graph, ours = connect(scattered(20), 300), convolution.SharedGINEConv(nn.Linear(4, 4), average=False)
    stock = GINEConv(copy.deepcopy(ours.nn), train_eps=True, edge_dim=1)
    stock.load_state_dict(ours.state_dict())
    one = Data(edge_index=torch.stack([graph.sender, graph.receiver]), edge_attr=graph.weight[:, None], num_nodes=20)
    graphs, x = Batch.from_data_list([one] * 3), torch.randn(3, 20, 4, requires_grad=True)
    expected = stock(x.flatten(0, 1), graphs.edge_index, graphs.edge_attr).view(3, 20, 4)
    found = ours(x.transpose(0, 1), graph, torch.ones(20, 3, 1, dtype=torch.bool)).transpose(0, 1)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        torch.autograd.grad(found.sin().sum(), [x, *ours.parameters()]),
        torch.autograd.grad(expected.sin().sum(), [x, *stock.parameters()]),
        atol=1e-4,
        rtol=1e-4,
    )


def test_the_weighted_mean_matches_dense_algebra_with_absent_stations():
    torch.manual_seed(0)
    graph, layer = connect(scattered(12), 300), convolution.SharedGINEConv(nn.Linear(3, 3), average=True)
    x, present = torch.randn(12, 2, 3, requires_grad=True), torch.rand(12, 2, 1) > 0.3
    dense = torch.zeros(12, 12).index_put_((graph.receiver, graph.sender), graph.weight)[..., None, None]
    messages = (x + layer.lin(dense)).relu() * dense * present
    expected = layer.nn(x + messages.sum(1) / (dense * present).sum(1).clamp_min(1e-6))
    found, inputs = layer(x, graph, present), [x, layer.lin.weight, layer.lin.bias]
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(y.sin().sum(), inputs) for y in (found, expected)))


@pytest.mark.parametrize(("pooling", "by_lead"), [("mean", True), ("sum", False)])
def test_orders_and_absences(data, batch, pooling, by_lead):
    network = built(data, members=pooling, neighbours=pooling, by_lead=by_lead)
    features, order = network(batch), [3, 0, 5, 1, 4, 2]

    def same(found, expected):
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)

    same(network({**batch, "ensemble": batch["ensemble"][:, :, [4, 2, 0, 1, 3]]}), features)
    same(network(stations(batch, order)), features[:, order])
    same(network({**batch, "ensemble": nn.functional.pad(batch["ensemble"], (0, 0, 2, 1), value=torch.nan)}), features)

    gap = {**batch, "ensemble": batch["ensemble"].clone()}
    gap["ensemble"][0, 2] = torch.nan
    found = network(gap)
    same(found[0, [0, 1, 3, 4, 5]], network(stations(batch, [0, 1, 3, 4, 5]))[0])
    same(found[1:], features[1:])
    assert not torch.allclose(found[0, 1], features[0, 1], atol=1e-3)
    found.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


def test_a_station_without_neighbours_is_as_if_alone(data, batch):
    network = built(data, radius=50)
    torch.testing.assert_close(network(batch)[:, [2]], network(stations(batch, [2])))


def test_11_members_serve_51(data, batch):
    torch.manual_seed(0)
    draws, first = (
        torch.randn(400, 6, 51, 4),
        {key: values[[0] * 400] for key, values in batch.items()},
    )

    def drift(network):
        few, many = (network({**first, "ensemble": draws[:, :, :count]}).mean(0) for count in (11, 51))
        return (few - many).abs().max() / few.abs().max()

    assert drift(built(data, skip=False)) < 0.05
    assert drift(built(data, skip=False, members="sum")) > 0.2


def test_a_lead_sees_its_neighbours_and_a_station_is_known_by_itself(data, batch):
    network = built(data, radius=0)
    features = network(batch).unflatten(-1, (2, network.lead_features))
    later = {**batch, "ensemble": batch["ensemble"] + torch.tensor([0.0, 1, 0, 0])}
    moved = network(later).view(features.shape) - features
    # The first feature is the lead's own mean.
    assert moved[..., 0].mean((0, 1)).tolist() == pytest.approx([0, 1], abs=1e-5)
    assert moved[:, :, 0, -network.width :].abs().mean() > 1e-3
    unseen = {**batch, "trained_as": torch.full_like(batch["trained_as"], -1)}
    assert not torch.allclose(network(unseen), network(batch), atol=1e-3)
    anonymous = built(data, embedding=False)
    assert torch.equal(anonymous(unseen), anonymous(batch))


def test_training_uses_the_graph_that_forecasting_finds(data, batch):
    network = built(data, dropout=0.0, embedding=False)
    torch.testing.assert_close(network(batch), network.train()(batch))


def test_with_leads_side_by_side_training_starts_from_the_mean_and_spread_alone(data, batch):
    network = DeepSetGINE(by_lead=False)
    count = network.build(data.description)
    features = network(batch)
    assert features.shape[-1] == count
    assert not features[..., -network.width :].any()
    assert np.corrcoef(features[..., 0].detach().flatten(), batch["ensemble"][..., 0].mean(2).flatten())[0, 1] > 0.9999


def test_trains_under_bfloat16_after_forecasting(data, batch):
    network = built(data)
    with torch.inference_mode():
        expected = network(batch)
    with torch.autocast("cpu", torch.bfloat16):
        found = network(batch)
    found.sum().backward()
    assert (found - expected).abs().max() < 0.05 * expected.abs().max()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


def test_bad_settings():
    with pytest.raises(ExframeError, match="mean or sum"):
        DeepSetGINE(members="max")
    with pytest.raises(ExframeError, match="radius"):
        DeepSetGINE(radius=-1)
