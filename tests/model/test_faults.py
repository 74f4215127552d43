"""What goes wrong in a plug-in or in the data is named where it arises."""

import pytest
import synthetic
import torch

import exframe
from exframe import ExframeError
from exframe.backbones import MLP
from exframe.heads import NormalHead


class Bounded(NormalHead):
    def case_loss(self, features, batch):
        return super().case_loss(features, batch) - (100 - batch["target"]).log()


class Exponential(NormalHead):
    def case_loss(self, features, batch):
        return super().case_loss(features, batch) + (features.square().sum(-1, keepdim=True) / 1e3).exp()


class Kinked(NormalHead):
    def case_loss(self, features, batch):
        return super().case_loss(features, batch) + (0 * features.sum()).sqrt()


class Broadcasting(NormalHead):
    def case_loss(self, features, batch):
        return super().case_loss(features, batch).mean(-1, keepdim=True)


class Flat(MLP):
    def forward(self, batch):
        return super().forward(batch)[:, 0]


def spoil(monkeypatch, change):
    cut = synthetic.Rows.cut
    monkeypatch.setattr(synthetic.Rows, "cut", lambda self, index: (batch := cut(self, index)) | change(batch, index))


def at_sample_300(key, value):
    return lambda batch, index: {key: batch[key].index_put([torch.from_numpy(index == 300)], torch.tensor(value))}


@pytest.mark.parametrize(
    ("settings", "change", "cause"),
    [
        ({}, at_sample_300("x", torch.nan), "The input 'x' holds nan"),
        ({"model.head": Bounded}, at_sample_300("target", 999.0), "'speed' is 999, outside the support"),
        ({"model.head": Exponential, "model.learning_rate": 1e3}, None, "Training diverged"),
        ({"model.head": Kinked}, None, "at step 1, in epoch 1. A finite loss has a gradient that is not"),
    ],
)
def test_a_loss_that_is_not_finite_gets_its_own_cause(tmp_path, monkeypatch, settings, change, cause):
    if change:
        spoil(monkeypatch, change)
    with pytest.raises(ExframeError, match=cause):
        exframe.fit([synthetic.config(), settings], tmp_path)
    assert all(tensor.isfinite().all() for tensor in torch.load(tmp_path / "model.ckpt")["state_dict"].values())


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"model.backbone": Flat}, None, r"Flat.forward returns has the shape \(2, 11\).*batch 2, site 1, feature 11"),
        ({"model.head": Broadcasting}, None, r"Broadcasting.case_loss.*\(2, 1, 1\).*lead 2"),
        ({}, lambda batch, _: {"target": batch["target"][..., :1]}, "'target' from Rows.cut.*lead 2"),
        ({}, lambda batch, _: {"x": batch["x"][:, 0]}, "'x' from Rows.cut.*site 1, channel 3"),
        ({}, lambda batch, _: {"site": batch["site"] - 1}, "'site' from Rows.cut must hold whole numbers from 0 to 2"),
    ],
)
def test_a_wrong_shape_is_named_with_its_class(tmp_path, monkeypatch, settings, change, message):
    if change:
        spoil(monkeypatch, change)
    with pytest.raises(ExframeError, match=message):
        exframe.fit([synthetic.config(), settings], tmp_path)
