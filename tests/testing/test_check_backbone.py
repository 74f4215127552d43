"""Our backbones pass the suite, and each check fails a backbone that is broken in its way."""

import pytest
import torch
from synthetic import Synthetic

from exframe import Backbone, plugins
from exframe.model import noise
from exframe.testing import check_backbone

SMALL = {"CubeSphereUNet": {"widths": [8, 8], "noise_channels": 2}}


class Sound(Backbone):
    def build(self, description):
        self.layer = torch.nn.Linear(description.inputs["history"].size("channel"), 3)
        return 3

    def forward(self, batch):
        return self.layer(batch["history"].nan_to_num()).tanh().mean(2)


def changed(forward):
    return type("Changed", (Sound,), {"forward": lambda self, batch: forward(Sound.forward(self, batch), batch)})


class Unfilled(Sound):
    def forward(self, batch):
        return self.layer(batch["history"]).mean(2)


class FilledTooLate(Sound):
    def forward(self, batch):
        return self.layer(batch["history"]).nan_to_num().mean(2)


class PlainList(Sound):
    def build(self, description):
        self.layers = [torch.nn.Linear(3, 3)]
        return super().build(description)

    def forward(self, batch):
        return self.layers[0](super().forward(batch))


class Unsaved(Sound):
    scale = 1.0

    def adapt(self, batch):
        self.scale = float(batch["context"].abs().max())

    def forward(self, batch):
        return super().forward(batch) / self.scale


def generative(draw):
    def members(self, batch, count):
        return self(batch)[:, :, None] + draw(batch["seed"], (1, count, 3))

    return type("Generative", (Sound,), {"generative": True, "members": members})


@pytest.mark.parametrize("name", plugins.registered("backbone"))
def test_our_backbones_pass(name):
    check_backbone(plugins.create("backbone", {"class_path": name, "init_args": SMALL.get(name)}))


def test_it_takes_the_data_of_a_datamodule_and_leaves_the_backbone_and_the_random_state_alone():
    backbone, state = plugins.create("backbone", "MLP"), torch.get_rng_state()
    check_backbone(backbone, Synthetic())
    check_backbone(generative(noise.normal))
    assert not list(backbone.parameters())
    assert torch.get_rng_state().equal(state)
    with pytest.raises(AssertionError, match="accepts none.*\n- Synthetic: there is no 'history'"):
        check_backbone(Sound, Synthetic())


@pytest.mark.parametrize(
    ("backbone", "failure"),
    [
        (changed(lambda x, _: x.squeeze(1)), r"shape \(5, 3\).*\(batch 5, site 1, feature 3\)"),
        (changed(lambda x, _: x.permute(2, 1, 0).reshape(x.shape)), "in another batch"),
        (changed(lambda x, _: x - x.mean(0)), "in another batch"),
        (changed(lambda x, _: torch.nn.functional.dropout(x)), "when a forecast is repeated"),
        (changed(lambda x, batch: x + batch["target"][..., :1].nan_to_num()), "without the target"),
        (changed(lambda x, batch: x + 0 * batch["context"].mul_(2)), r"changes \['context'\]"),
        (changed(lambda x, _: 0 * x), "no feature depends"),
        (changed(lambda x, _: x.detach()), "no gradient"),
        (changed(lambda x, batch: x + torch.embedding(torch.ones(7, 3), batch["trained_as"])), "IndexError"),
        (Unfilled, "missing inputs give NaN"),
        (FilledTooLate, r"gradient of \['layer.weight'\] is not finite"),
        (PlainList, "after loading"),
        (Unsaved, "after loading"),
        (generative(lambda seed, shape: torch.randn(len(seed), *shape)), "when a forecast is repeated"),
        (generative(lambda seed, shape: torch.zeros(len(seed), *shape)), "two members are the same"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_backbone_fails(backbone, failure):
    with pytest.raises(AssertionError, match=failure):
        check_backbone(backbone)
