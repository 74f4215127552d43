"""Every head trains on every backbone. A newly registered one joins by itself, on data that holds all known inputs."""

import dataclasses

import pytest
import torch
from cubes import cube_description

from exframe import Forecaster, Input, plugins
from exframe.testing.climates import describe

SAMPLES, SITES, LEADS = 2, 24, 2
INPUTS = {
    "history": Input(("time", "channel"), (3, 2), missing=True),
    "context": Input(("channel",), (2,)),
    "ensemble": Input(("member", "channel"), (4, 2), missing=True),
    "position": Input(("channel",), (2,)),
}
SMALL = {
    "MLP": {"hidden": [8]},
    "StationHybrid": {"hidden": 8},
    "DeepSetGINE": {"width": 8, "layers": 1},
    "CubeSphereUNet": {"widths": [8, 8], "noise_channels": 2},
}
# A convolution has no use for a member axis.
WITHOUT = {"CubeSphereUNet": {"ensemble", "position"}}


def data(backbone):
    """Rounded wind with calms on a small cube sphere. Every input holds the signal."""
    torch.manual_seed(0)
    signal = torch.tensor([[-0.8], [0.8]]) + 0.5 * torch.randn(SAMPLES, SITES)
    target = (4 + 3 * signal[..., None] + 0.5 * torch.randn(SAMPLES, SITES, LEADS)).round().clamp_min(0)
    target[0, 0, 0] = torch.nan
    cube = cube_description(size=2)
    inputs = {name: spec for name, spec in INPUTS.items() if name not in WITHOUT.get(backbone, ())}
    description = describe(target.numpy().ravel(), 1.0, LEADS, values=[5, 7])
    description = dataclasses.replace(description, inputs=inputs, sites=cube.sites, layout=cube.layout)
    batch = {
        name: signal.reshape(SAMPLES, SITES, *[1] * len(spec.shape)) + 0.1 * torch.randn(SAMPLES, SITES, *spec.shape)
        for name, spec in inputs.items()
    }
    site = torch.arange(SITES).expand(SAMPLES, -1)
    return description, {
        **batch,
        "position": (site[..., None] * torch.ones(2)) / SITES,
        "target": target,
        "site": site,
        "trained_as": site,
        "threshold": torch.tensor([5.0, 7.0]).expand(SAMPLES, SITES, 1, 2),
        "seed": torch.arange(SAMPLES),
    }


@pytest.mark.parametrize("head", plugins.registered("head"))
@pytest.mark.parametrize("backbone", plugins.registered("backbone"))
def test_the_loss_falls(backbone, head):
    description, batch = data(backbone)
    network = plugins.create("backbone", {"class_path": backbone, "init_args": SMALL.get(backbone)})
    model = Forecaster(network, plugins.create("head", head)).build(description)
    optimiser, losses = torch.optim.Adam(model.parameters(), 0.005, foreach=True), []
    for step in range(60):
        optimiser.zero_grad()
        with torch.autocast("cpu", dtype=torch.bfloat16, enabled=step == 1):
            loss = model.head.loss(*model.features(batch))
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
        if step > 1 and losses[-1] < 0.9 * losses[0]:
            break
    assert losses[1] < 1.2 * losses[0]
    assert losses[-1] < 0.9 * losses[0]
    # DDP refuses a parameter that gets no gradient.
    assert all(parameter.grad is not None for parameter in model.head.parameters())
    probability = model.eval()(batch).exceedance(batch["threshold"])
    assert probability.shape == (SAMPLES, SITES, LEADS, 2)
    assert (probability[..., 0] >= probability[..., 1]).all()
    assert probability[..., 0][batch["target"] >= 5].mean() > probability[..., 0][batch["target"] < 5].mean()
