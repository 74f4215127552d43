"""The season and the hour that a forecast is for."""

import numpy as np
import torch
from torch import Tensor

from exframe.data.datamodule import Batch, DataModule

DAY, YEAR = 86_400, round(365.2425 * 86_400)
# The number of `waves` for each of the two cycles.
WAVES = 4
# A season's term is fitted only if training saw this many months, since it would be a guess in the others.
_MONTHS_SEEN = 11


def valid_seconds(batch: Batch, leads: tuple[float, ...]) -> Tensor:
    """The time that each case is for, in seconds since 1970, (batch, site, lead), on the CPU."""
    ahead = torch.tensor(leads, dtype=torch.float64).nan_to_num().mul(3600).round().long()
    return (batch["time"].cpu()[:, None, None] + ahead).expand(batch["target"].shape)


def waves(seconds: Tensor) -> Tensor:
    """The first two harmonics of the year, then of the day, (..., 8)."""
    turns = torch.stack([seconds % period * n / period for period in (YEAR, DAY) for n in (1, 2)], -1).double()
    return torch.stack([(2 * np.pi * turns).sin(), (2 * np.pi * turns).cos()], -1).flatten(-2)


def cycles_seen(data: DataModule) -> dict[str, bool]:
    """Whether training goes round the year (`season`), and whether its issue times vary in the day (`hour`)."""
    time = data.samples("train").time
    months = np.unique(time.astype("datetime64[M]").astype(np.int64) % 12)
    return {"season": len(months) >= _MONTHS_SEEN, "hour": bool(np.ptp(time.astype(np.int64) % DAY))}
