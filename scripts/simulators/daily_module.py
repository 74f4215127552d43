"""The daily fields as a datamodule that makes each batch when it is asked for, and so holds no data."""

from typing import Any

import numpy as np
import torch

from exframe import DataModule, Description, Input, Samples, Sites, Target
from simulators.daily_fields import CELLS, FIRST_DAY, LATITUDE, LONGITUDE, THRESHOLDS, fields

_DAYS = 10


class _Days(Samples):
    def cut(self, index: np.ndarray) -> dict[str, torch.Tensor]:
        signal, values = fields((self.time[index] - FIRST_DAY) // np.timedelta64(1, "D"))
        return {
            "signal": torch.from_numpy(signal[..., None]),
            "target": torch.from_numpy(values.swapaxes(1, 2)),
            "site": torch.arange(CELLS).expand(len(index), -1),
        }


class DailyFields(DataModule):
    """Ten days each to train and to validate on, then `test_days`."""

    def __init__(self, test_days: int = _DAYS, **options: Any) -> None:
        split = {"train_end": str(FIRST_DAY + _DAYS - 1), "val_end": str(FIRST_DAY + 2 * _DAYS - 1)}
        super().__init__(**{"thresholds": {"values": THRESHOLDS}, "split": split, "batch_size": 5, **options})
        self.test_days = test_days

    def describe(self) -> Description:
        values, (latitude, longitude) = fields(np.arange(_DAYS))[1][:, 0], np.meshgrid(LATITUDE, LONGITUDE)
        return Description(
            {"signal": Input(("channel",), (1,))},
            Target.of(values.ravel(), "anomaly", "1"),
            (24.0,),
            Sites(tuple(map(str, range(CELLS))), latitude.ravel(), longitude.ravel()),
            self.thresholds.fit(values.T),
            self.split.fit(FIRST_DAY + np.arange(3 * _DAYS)),
        )

    def select(self, part: str) -> Samples:
        first = _DAYS * ("train", "val", "test").index(part)
        return _Days(self.description, FIRST_DAY + first + np.arange(self.test_days if part == "test" else _DAYS))
