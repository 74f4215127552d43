"""Small made-up climates, so that a head can be built and trained without a dataset."""

import numpy as np
import torch

from exframe.data.datamodule import Batch
from exframe.data.description import Description, Sites, Target
from exframe.data.split import Partition
from exframe.data.thresholds import Thresholds

CLIMATES = ("wind", "rounded wind", "rain", "rounded rain", "temperature")
# For heads that heed both bounds.
SHARES = ("share", "rounded share")


def climate(name: str, leads: int = 1) -> Description:
    """One site with wind in m/s, rain in mm, temperature in K or a share, and events at the tails 0.1 and 0.02."""
    random = np.random.default_rng(0)
    values, step = {
        "wind": (6 * random.weibull(2, 4000), 1.0),
        "rain": (random.gamma(0.8, 3, 4000) * (random.random(4000) < 0.4), 0.1),
        "temperature": (random.normal(280, 7, 4000), 0.1),
        "share": ((1.15 * random.beta(1.2, 1.8, 4000) - 0.1).clip(0, 1), 0.01),
    }[name.split()[-1]]
    if name.startswith("rounded"):
        return describe(np.round(values / step) * step, step, leads)
    return describe(values, 0.0, leads)


def describe(values: np.ndarray, /, resolution: float = 0.0, leads: int = 1, **thresholds: object) -> Description:
    """The description of one site with these training values, and no inputs."""
    return Description(
        inputs={},
        target=Target.of(values, "y", resolution=resolution),
        leads=tuple(float(lead + 1) for lead in range(leads)),
        sites=Sites(("site",), np.zeros(1), np.zeros(1)),
        events=Thresholds(thresholds or {"tail": [0.1, 0.02]}).fit([values]),
        partition=Partition(np.zeros(1, dtype=np.int64), np.zeros(1, dtype=np.int64)),
    )


def batch_of(description: Description, target: torch.Tensor) -> Batch:
    """A batch of one site around `target`, of shape (batch,) or (batch, 1, lead)."""
    count = len(target)
    thresholds = torch.tensor(description.events.values[0], dtype=torch.float32, device=target.device)
    return {
        "target": target.reshape(count, 1, -1).expand(-1, -1, len(description.leads)),
        "threshold": thresholds.expand(count, 1, 1, -1),
        "site": torch.zeros(count, 1, dtype=torch.int64, device=target.device),
        "index": torch.arange(count, device=target.device),
        "seed": torch.arange(count, device=target.device),
    }
