import numpy as np
import pytest
import torch
from station_tables import SPLIT, save, stations, table

import exframe
from exframe.backbones import StationHybrid
from exframe.backbones.station_hybrid.neighbourhood import Neighbourhood, fill_gaps
from exframe.errors import ExframeError
from exframe.model.checkpoint import Checkpoint

NAN = torch.nan


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return stations(table(), tmp_path_factory.mktemp("stations"))


def built(data, **settings):
    torch.manual_seed(0)
    backbone = StationHybrid(**settings)
    return backbone, backbone.build(data.description), data.samples("train")[np.arange(100, 132)]


def test_gaps_are_filled_from_the_nearest_source():
    own = torch.tensor([[NAN, 1, NAN, 3, NAN], [NAN] * 5, [NAN] * 5]).T[None]
    neighbours = torch.full((1, 3, 5, 3), NAN)
    neighbours[0, :2, -1, 1] = torch.tensor([4.0, 6.0])
    assert fill_gaps(own, neighbours)[0].T.tolist() == [[1, 1, 1, 3, 3], [5] * 5, [0] * 5]


def test_sectors_are_means_of_the_neighbours_present():
    mixing = Neighbourhood(neighbours=2, sectors=4, state=1, sites=1).requires_grad_(False)
    mixing.trust.weight.zero_()
    offsets, own = torch.tensor([[[3.0, 0, 0], [-3.0, 0, 0]]]), torch.ones(1, 3, 1)
    values = torch.tensor([[2.0, 2.0, NAN], [8.0, NAN, NAN]])[None, ..., None]
    north, east, south, west = mixing(values, offsets, own, torch.zeros(1, 1), torch.zeros(1).long())[0].T
    for sector in (north, south):
        assert sector.tolist() == pytest.approx([4, 1, 0], abs=1e-3)
    assert (east[0], west[0]) == pytest.approx((1, 7), abs=1e-3)


def test_any_input_may_be_missing(data):
    backbone, features, batch = built(data)
    generator = torch.Generator().manual_seed(0)
    for name in ("history", "neighbours"):
        batch[name] = batch[name].masked_fill(torch.rand(batch[name].shape, generator=generator) < 0.5, NAN)
        batch[name][0] = NAN
    found = backbone(batch)
    assert found.shape == (32, 1, features)
    found.square().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in backbone.parameters())


def test_a_sample_does_not_depend_on_its_batch_or_on_chance(data):
    backbone, _, batch = built(data)
    batch["history"][::2, :, -1] = NAN
    alone = [backbone.eval()({name: values[[index]] for name, values in batch.items()}) for index in range(32)]
    torch.testing.assert_close(torch.cat(alone), backbone(batch))


@pytest.mark.parametrize(("embedding", "matters"), [(8, True), (0, False)])
def test_identity(data, embedding, matters):
    backbone, _, batch = built(data, embedding=embedding)
    unseen = backbone.eval()({**batch, "trained_as": torch.full_like(batch["trained_as"], -1)})
    assert unseen.isfinite().all()
    assert torch.equal(unseen, backbone(batch)) != matters


def test_noise_spares_the_target_and_an_input_that_foretells_it(tmp_path):
    frame = table()
    frame["oracle"] = frame.groupby("station").wind_speed.shift(-3)
    data = stations(frame, tmp_path, inputs=["oracle", "temperature", "wind_speed"])
    backbone, _, batch = built(data, noise=0.5)
    # The last features are the latest values.
    shifts = torch.cat([backbone(batch)[:, 0, -3:] - batch["history"][:, 0, -1] for _ in range(20)]).detach()
    assert shifts.std(0).tolist() == pytest.approx([0, 0.5, 0], abs=0.05)


def test_other_devices_and_precisions(data):
    backbone, _, batch = built(data)
    with torch.autocast("cpu", torch.bfloat16):
        rough = backbone.eval()(batch)
    torch.testing.assert_close(rough.float(), backbone(batch), atol=0.05, rtol=0.05)
    assert backbone.train().to("meta")({name: values.to("meta") for name, values in batch.items()}).is_meta


def test_it_learns_that_the_wind_comes_from_the_western_neighbour(tmp_path):
    observations, skill = str(save(table(6), tmp_path)), {}
    for neighbours in (0, 3):
        data = {"observations": observations, "target": "wind_speed", "split": SPLIT, "inputs": ["wind_speed"]}
        data |= {"neighbours": neighbours, "leads": [1], "thresholds": {"values": [7]}, "batch_size": 64}
        config = {
            "data": {"class_path": "Stations", "init_args": data},
            "model": {"backbone": "StationHybrid", "head": "NormalHead"},
            "trainer": {"max_epochs": 5},
        }
        skill[neighbours] = Checkpoint.load(exframe.fit(config, tmp_path / str(neighbours))).validation["val_bss"]
    # Five of the six stations have a neighbour that tells their next value exactly.
    assert skill[0] < 0.6 < 0.7 < skill[3]


@pytest.mark.parametrize("settings", [{"hidden": 0}, {"embedding": -1}, {"station_dropout": 1}, {"noise": -1}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(ExframeError, match=next(iter(settings))):
        StationHybrid(**settings)
