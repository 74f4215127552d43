"""Windows of daily fields on the cube, cut into batches."""

from collections.abc import Mapping

import numpy as np
import torch

from exframe.data.datamodule import Batch, Samples
from exframe.data.description import Description

from .climatology import SeasonalCycle


class DayWindows:
    """For each day of `arrays` as an issue day: the rows of its `history`, oldest first, and of its `targets`.

    Rows are found by date, and are -1 where the day is absent or has missing values. `columns` are the places of the
    model's channels in `arrays["fields"]`, temperature first.
    """

    def __init__(self, arrays: Mapping[str, np.ndarray], columns: list[int], description: Description) -> None:
        self.arrays, self.columns, self.days = arrays, columns, np.array(arrays["days"])
        self.present = np.isfinite(arrays["moments"][:, columns, 0])
        past = np.arange(1 - description.inputs["fields"].size("time"), 1) * description.state["step_days"]
        self.history = self._rows(past, self.present.all(axis=1))
        self.targets = self._rows(np.array(description.leads, np.int64) // 24, self.present[:, 0])

    def complete(self) -> np.ndarray:
        """Whether each issue day has all its inputs."""
        return self.history.min(axis=1) >= 0

    def _rows(self, offsets: np.ndarray, usable: np.ndarray) -> np.ndarray:
        wanted = self.days[:, None] + offsets.astype("timedelta64[D]")
        rows = np.searchsorted(self.days, wanted).clip(max=len(self.days) - 1)
        return np.where((self.days[rows] == wanted) & usable[rows], rows, -1)


class CubeSamples(Samples):
    """The issue days `chosen` of `windows`, with the targets that `allowed` (day, lead) lets through."""

    def __init__(
        self, description: Description, windows: DayWindows, chosen: np.ndarray, allowed: np.ndarray | bool = True
    ) -> None:
        super().__init__(description, windows.days[chosen])
        self.fields, self.columns, self.days = windows.arrays["fields"], np.array(windows.columns), windows.days
        self.history, self.targets = windows.history[chosen], np.where(allowed, windows.targets, -1)[chosen]
        state = description.state
        self.climatology = SeasonalCycle(**state["climatology"])
        self.centre, self.scale = (np.asarray(state[key], np.float32)[:, None] for key in ("centre", "scale"))
        self.static = torch.tensor(state["static"], dtype=torch.float32)

    def cut(self, index: np.ndarray) -> Batch:
        history, targets = self.history[index], self.targets[index]
        fields = self.fields[history[..., None], self.columns]
        anomaly = self.climatology.anomaly(self.days[history], fields[:, :, 0])
        inputs = np.concatenate([(fields - self.centre) / self.scale, anomaly[:, :, None]], axis=2)
        target = self.climatology.anomaly(self.days[targets], self.fields[targets, self.columns[0]])
        target[targets < 0] = np.nan
        return {
            "fields": torch.from_numpy(inputs).permute(0, 3, 1, 2).contiguous(),
            "static": self.static.repeat(len(index), 1, 1),
            "target": torch.from_numpy(target).transpose(1, 2).contiguous(),
            "latest": torch.from_numpy(anomaly[:, -1].copy()),
            "site": torch.arange(len(self.static)).repeat(len(index), 1),
        }
