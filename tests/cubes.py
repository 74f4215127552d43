"""A description and a batch on a cube sphere, without any file."""

import numpy as np
import torch

from exframe.data.description import Description, Input, Sites, Target
from exframe.data.split import Split
from exframe.data.thresholds import Thresholds
from exframe.sphere.cube import Cube


def cube_description(size=4, channels=3, leads=2):
    cube = Cube(size)
    values = np.random.default_rng(0).normal(size=(len(cube), 50))
    return Description(
        inputs={"fields": Input(("channel",), (channels,))},
        target=Target.of(values, "anomaly", "1"),
        leads=tuple(24.0 * (lead + 1) for lead in range(leads)),
        sites=Sites(tuple(map(str, range(len(cube)))), *cube.coordinates(), cube.areas() / cube.areas().mean()),
        events=Thresholds({"values": [1.0]}).fit(values),
        partition=Split().fit(np.arange(10).astype("datetime64[D]")),
        layout={"face_size": size},
    )


def cube_batch(description, samples=2, seed=0):
    generator = torch.Generator().manual_seed(seed)
    shape = (samples, len(description.sites))
    return {
        "fields": torch.randn(*shape, *description.inputs["fields"].shape, generator=generator),
        "target": torch.randn(*shape, len(description.leads), generator=generator),
        "site": torch.arange(shape[1]).expand(shape),
        "threshold": torch.ones(*shape, 1, 1),
        "weight": torch.tensor(description.sites.weight, dtype=torch.float32).expand(shape),
        "seed": torch.arange(samples) + 100 * seed,
    }
