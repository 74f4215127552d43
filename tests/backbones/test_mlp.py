import dataclasses

import synthetic
import torch

from exframe import Input
from exframe.backbones import MLP


def test_an_ensemble_enters_as_mean_and_spread_of_its_present_members():
    inputs = {"ensemble": Input(("member", "channel"), (4, 1), missing=True)}
    backbone = MLP(hidden=[])
    assert backbone.build(dataclasses.replace(synthetic.Synthetic().description, inputs=inputs)) == 4
    members = torch.tensor([[1.0, torch.nan, 3.0, 5.0, torch.nan], [torch.nan] * 5])
    features = backbone({"ensemble": members[:, None, :, None]})[:, 0]
    torch.testing.assert_close(features, torch.tensor([[3, torch.tensor(2.01).log(), 0, 0], [0, 0, 1, 1]]))
