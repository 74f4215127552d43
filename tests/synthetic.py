"""A tiny in-memory datamodule with a known signal, for tests of the core."""

import numpy as np
import pandas as pd
import torch

from exframe import DataModule, Description, Input, Samples, Sites, Target
from exframe.data.split import PARTS

SITES = Sites(("007", "B", "C"), np.array([52.0, 52.5, 53.0]), np.array([4.0, 5.0, 6.0]))


class Rows(Samples):
    def __init__(self, description, time, site, x, target):
        super().__init__(description, time)
        self.tensors = {
            "x": torch.tensor(x, dtype=torch.float32)[:, None],
            "site": torch.tensor(site)[:, None],
            "target": torch.tensor(target, dtype=torch.float32)[:, None],
            "latest": torch.tensor(10 + 2 * x[:, :1], dtype=torch.float32),
        }

    def cut(self, index):
        return {key: values[index] for key, values in self.tensors.items()}


class Synthetic(DataModule):
    """The target is 10 + 2 x[0] + x[1] + site, with unit noise at 1 h and twice that at 2 h, every 8 hours."""

    def __init__(self, days: int = 61, shift: float = 0.0, missing: float = 0.05, **options):
        super().__init__(**{"batch_size": 64, "thresholds": {"tail": [0.2], "values": [14]}, **options})
        self.days, self.shift, self.missing = days, shift, missing

    def table(self):
        rng = np.random.default_rng(0)
        time = np.repeat(np.datetime64("2020-01-01T00") + 8 * np.arange(3 * self.days), 3)
        site = np.tile(np.arange(3), 3 * self.days)
        x = np.column_stack([rng.normal(size=(len(time), 2)), site - 1])
        target = (self.shift + 10 + 2 * x[:, 0] + x[:, 1] + site)[:, None] + rng.normal(size=(len(time), 2)) * [1, 2]
        target[rng.random(target.shape) < self.missing] = np.nan
        return time, site, x, target

    def describe(self):
        time, site, _, target = self.table()
        partition = self.split.fit(time)
        training = partition.of(time) == 0
        events = self.thresholds.fit(target[training & (site == index)] for index in range(3))
        summary = Target.of(target[training], "speed", "m/s")
        return Description({"x": Input(("channel",), (3,))}, summary, (1.0, 2.0), SITES, events, partition)

    def select(self, part):
        columns = self.table()
        chosen = self.description.partition.of(columns[0]) == PARTS.index(part)
        return Rows(self.description, *(column[chosen] for column in columns))

    def read(self, files):
        rows = pd.read_csv(files[0], parse_dates=["time"])
        x = np.column_stack([rows["a"], rows["b"], rows["site"] - 1])
        unknown = np.full((len(rows), 2), np.nan)
        return Rows(self.description, rows["time"].to_numpy(), rows["site"].to_numpy(), x, unknown)


def config(head="NormalHead", epochs=2, **data):
    return {
        "data": {"class_path": "synthetic.Synthetic", "init_args": data},
        "model": {
            "backbone": {"class_path": "MLP", "init_args": {"hidden": [8], "dropout": 0.1}},
            "head": head,
            "learning_rate": 0.03,
            # The signal is linear, so a network would have nothing to learn after the usual start.
            "start": "none",
            "schedule": "constant",
            "patience": 5,
            "averaging": 0.2,
        },
        "trainer": {"max_epochs": epochs},
        "scoring": {"resamples": 50},
    }


def write_inputs(path):
    path.write_text("time,site,a,b\n2021-01-01,0,2.5,1\n2021-01-01,2,-1,0\n2021-01-02,0,0,0\n")
    return path
