"""The cube-sphere U-Net at the paper's size: 6 x 48 x 48 cells, four days of 16 fields, 4 static ones and 12 leads."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import nn

from benchmarks import peak_gigabytes, race
from exframe.backbones import CubeSphereUNet
from exframe.data.datamodule import Batch
from exframe.data.description import Description, Input, Sites, Target
from exframe.data.split import Split
from exframe.data.thresholds import Thresholds
from exframe.heads import EnsembleHead
from exframe.model.module import Forecaster
from exframe.sphere.cube import Cube

CUBE, CHANNELS, LEADS, MEMBERS, BATCH = Cube(48), 68, 12, 4, 8


def run() -> Iterator[tuple[str, str, str]]:
    model = Forecaster(CubeSphereUNet(), EnsembleHead(members=MEMBERS, forecast_members=50)).build(_description())
    model.on_train_start()
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)

    def step(batch: Batch) -> None:
        optimizer.zero_grad()
        model.head.loss(*model.features(batch)).backward()
        optimizer.step()

    step(_batch(BATCH))
    yield (
        f"peak memory of a training step, {BATCH} days x {MEMBERS} members",
        f"{peak_gigabytes():.1f} GB",
        "under 8 GB",
    )
    with torch.no_grad():
        batch = _batch(BATCH)
        model.eval()(batch).exceedance(batch["threshold"])
    yield f"peak memory after a 50-member forecast of {BATCH} days too", f"{peak_gigabytes():.1f} GB", "under 8 GB"

    model.train()
    batch = _batch(2)
    ours, bare = race(lambda: step(batch), _bare_convolutions(model, lambda: step(batch)), rounds=12)
    measured = f"{ours / bare:.2f} ({ours:.2f} s against {bare:.2f} s)"
    yield f"a step of 2 days x {MEMBERS} members over its bare convolutions", measured, "at most 1.4"


def _bare_convolutions(model: nn.Module, step: Callable[[], None]) -> Callable[[], None]:
    """The convolutions that `step` calls, forward and backward, on ready tensors of the same shapes and layout."""
    calls = []

    def record(layer: nn.Module, inputs: tuple[torch.Tensor], output: torch.Tensor) -> None:
        calls.append((layer, inputs[0].detach().requires_grad_(inputs[0].requires_grad), torch.randn_like(output)))

    hooks = [layer.register_forward_hook(record) for layer in model.modules() if isinstance(layer, nn.Conv2d)]
    step()
    for hook in hooks:
        hook.remove()

    def bare() -> None:
        for layer, values, gradient in calls:
            torch.autograd.grad(layer(values), [*layer.parameters(), *[values][: values.requires_grad]], gradient)

    return bare


def _description() -> Description:
    values = np.random.default_rng(0).normal(size=(len(CUBE), 10))
    return Description(
        inputs={"fields": Input(("channel",), (CHANNELS,))},
        target=Target.of(values, "anomaly", "1"),
        leads=tuple(24.0 * np.arange(1, LEADS + 1)),
        sites=Sites(tuple(map(str, range(len(CUBE)))), *CUBE.coordinates()),
        events=Thresholds({"values": [1.0]}).fit(values),
        partition=Split().fit(np.arange(10).astype("datetime64[D]")),
        layout={"face_size": CUBE.size},
    )


def _batch(days: int) -> Batch:
    return {
        "fields": torch.randn(days, len(CUBE), CHANNELS),
        "target": torch.randn(days, len(CUBE), LEADS),
        "threshold": torch.ones(days, len(CUBE), 1, 1),
        "weight": torch.ones(days, len(CUBE)),
        "seed": torch.arange(days),
    }
