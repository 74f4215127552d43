"""Reading batches of scaled patches from a weather model's store."""

import numpy as np
import torch

from exframe.data.mapped import gather
from exframe.data.split import Partition
from exframe.data.store import Store

from ..extras import Lookup, Query
from ..timeline import as_time
from .layout import Layout
from .runs import choose
from .settings import Settings

# Scaled values stop here, as the observations do, so that one absurd field cannot swamp a batch.
_LIMIT = 15.0


class Patches(Lookup):
    """`fields` (time, lead) holds the store's field for each issue time and lead, or -1.

    `scaling` (2, variable, level) is the centre and the spread. A cell without a value is given the centre.
    """

    def __init__(self, store: Store, query: Query, settings: Settings, scaling: np.ndarray) -> None:
        self.store, self.name, self.layout = store, settings.name, Layout(**store.meta["layout"])
        self.reason = f"{self.name} has no run for the time, or no grid at the station"
        # Spelled out for every cell of a patch, because broadcasting over such short rows is slow.
        cells = np.broadcast_to(np.asarray(scaling)[..., None, None], (2, *store["patches"].shape[1:]))
        self.centre, self.spread = torch.tensor(cells, dtype=torch.float32)
        good = np.flatnonzero(store["present"].any(1))
        seconds = query.time.astype("datetime64[s]").astype(np.int64)
        start, step = store["start"][good], store["step"][good]
        self.fields = np.append(good, -1)[choose(seconds, query.leads, start, step, settings, self.layout.tolerance)]

    def usable(self) -> np.ndarray:
        usable = np.repeat(self.fields[:, :1] >= 0, self.store["present"].shape[1], axis=1)
        for fields in self.fields.T:
            usable &= self.store["present"][fields]
        return usable

    def values(self, time: np.ndarray, site: np.ndarray) -> np.ndarray:
        """The patches in their own units, (batch, lead, variable, level, y, x)."""
        fields = self.fields[time]
        return gather(self.store["patches"], self.store["row"][fields] + site[:, None] * self.store["stride"][fields])

    def cut(self, time: np.ndarray, site: np.ndarray) -> dict[str, torch.Tensor]:
        patches = torch.from_numpy(self.values(time, site))
        for channel in self.layout.rooted:
            amounts = patches[:, :, channel]
            torch.copysign(amounts.abs().sqrt_(), amounts, out=amounts)
        patches.sub_(self.centre).div_(self.spread).clamp_(-_LIMIT, _LIMIT)
        if self.store.meta["holes"]:
            patches.nan_to_num_()
        return {self.name: patches.squeeze(3).unsqueeze(1)}


def fit_scaling(store: Store, partition: Partition | None = None) -> np.ndarray | None:
    """The mean and the standard deviation (2, variable, level), or None if there is no value.

    With a `partition`, only fields that are both made on and valid on training days count.
    """
    counted = np.ones(len(store["start"]), dtype=bool)
    if partition is not None:
        for seconds in (store["start"], store["start"] + store["step"]):
            counted &= partition.of(as_time(seconds)) == 0
    count, total, squares = store["moments"][counted].sum(0)
    if not count.all():
        return None
    mean = total / count
    spread = np.sqrt(np.maximum(squares / count - mean**2, 0))
    # Below this, a constant field's spread is rounding error.
    return np.stack([mean, np.where(spread > 1e-6 * np.abs(mean), spread, 1)])
