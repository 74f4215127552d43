"""Small made-up batches, laid out as the built-in datamodules lay out theirs, on which a backbone can be tried."""

from dataclasses import replace

import numpy as np
import torch

from exframe.data.datamodule import Batch, DataModule
from exframe.data.description import Description, Input, Sites
from exframe.sphere.cube import Cube
from exframe.testing.climates import batch_of, climate

# The axes differ in length, so that a swap of two shows.
_SAMPLES, _STATIONS, _LEADS, _FACE = 5, 7, 2, 4
_CONTEXT = Input(("channel",), (3,))
LAYOUTS = {
    "table": {"x": _CONTEXT},
    "stations": {
        "history": Input(("time", "channel"), (6, 4), missing=True),
        "context": _CONTEXT,
        "neighbours": Input(("neighbour", "time", "channel"), (2, 6, 4), missing=True),
        "offsets": Input(("neighbour", "channel"), (2, 3)),
    },
    "ensemble": {
        "ensemble": Input(("member", "channel"), (6, 4), ("y +1 h", "y +2 h", "z +1 h", "z +2 h"), missing=True),
        "context": _CONTEXT,
    },
    "cube sphere": {"fields": Input(("time", "channel"), (2, 4)), "static": _CONTEXT},
}


def layout(name: str) -> tuple[Description, Batch]:
    """The description of one of `LAYOUTS`, and a batch of random inputs."""
    random, on_cube = torch.Generator().manual_seed(0), name == "cube sphere"
    places = Cube(_FACE).coordinates() if on_cube else (52 + 0.2 * np.arange(_STATIONS), np.full(_STATIONS, 5.0))
    sites, one = Sites(tuple(map(str, range(len(places[0])))), *places), climate("wind", _LEADS)
    values, rates = (np.repeat(part, len(sites), 0) for part in (one.events.values, one.events.base_rates))
    description = replace(one, inputs=LAYOUTS[name], sites=sites, layout={"face_size": _FACE} if on_cube else {})
    description = replace(description, events=replace(one.events, values=values, base_rates=rates))
    whole = on_cube or name == "ensemble"
    site = torch.arange(len(sites)).expand(_SAMPLES, -1) if whole else torch.arange(_SAMPLES)[:, None]
    batch = batch_of(one, torch.zeros(_SAMPLES)) | {"site": site, "trained_as": site}
    batch["threshold"] = batch["threshold"].expand(*site.shape, 1, -1)
    batch["target"] = 10 * torch.rand(*site.shape, _LEADS, generator=random)
    batch["time"] = 3600 * batch["index"]
    if name == "stations":
        batch["latest"] = 10 * torch.rand(site.shape, generator=random)
    if name == "ensemble":
        batch["position"] = torch.from_numpy(np.column_stack(places)).expand(_SAMPLES, -1, -1)
        batch["raw_members"] = 10 * torch.rand(*site.shape, _LEADS, 6, generator=random)
    inputs = {key: torch.randn(*site.shape, *spec.shape, generator=random) for key, spec in LAYOUTS[name].items()}
    return description, batch | inputs


def drawn(data: DataModule) -> tuple[Description, Batch]:
    """A datamodule's description, and a few samples from all over its training part."""
    samples = data.samples("train")
    return data.description, samples[evenly(len(samples), _SAMPLES)]


def evenly(total: int, count: int) -> np.ndarray:
    """At most `count` rising indices, from the first to the last of `total`."""
    return np.unique(np.linspace(0, total - 1, min(count, total)).astype(np.int64))
