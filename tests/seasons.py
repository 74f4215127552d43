"""Simulated stations whose temperature is the calendar plus noise."""

import numpy as np
import pandas as pd

from exframe.datamodules import Stations


def usual(seconds):
    return 12 + 5 * np.sin(2 * np.pi * seconds / (365.2425 * 86400)) + 3 * np.cos(2 * np.pi * seconds / 86400)


def seasonal_stations(folder):
    """The data, and a function from a batch to its cases' true means. The noise has the deviation 1."""
    time = pd.date_range("2010-01-01", "2013-12-31", freq="6h")
    seconds = time.to_numpy().astype("datetime64[s]").astype(np.int64)
    values = usual(seconds) + np.random.default_rng(0).normal(size=len(time))
    pd.DataFrame({"time": time, "station": "a", "temperature": values}).to_parquet(folder / "seasons.parquet")
    split = {"train_end": "2012-06-30", "val_end": "2012-12-31"}
    data = Stations(str(folder / "seasons.parquet"), "temperature", leads=[6], thresholds={"values": [15]}, split=split)
    return data, lambda batch: usual(batch["time"].numpy() + 6 * 3600)[:, None, None]
