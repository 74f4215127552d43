"""Small ensemble tables with a known signal."""

import numpy as np
import pandas as pd

from exframe.datamodules import EnsembleTable


def ensemble_frame(days=60, stations=4, leads=(24, 48), members=5, seed=0, start="2020-01-01"):
    """Rain with members that are too wet, and a temperature ensemble. The stations lie 68 km apart, in a row."""
    rng = np.random.default_rng(seed)
    weather = rng.normal(size=(days + 10, stations))
    rain = np.round(np.maximum(weather + 0.4 * rng.normal(size=weather.shape) + 0.3, 0) ** 2, 1)
    day, station, lead = (axis.ravel() for axis in np.meshgrid(range(days), range(stations), leads, indexing="ij"))
    valid = (day + lead // 24, station)
    columns = {
        "time": pd.Timestamp(start) + pd.to_timedelta(day, "D"),
        "station": [f"s{index}" for index in station],
        "lead": lead,
        "lat": 52.0,
        "lon": 4.0 + station,
        "rain": rain[valid],
    }
    for member in range(1, members + 1):
        columns[f"fc_{member}"] = np.round(np.maximum(weather[valid] + 0.2 * rng.normal(size=len(day)) + 1, 0) ** 2, 3)
        columns[f"t2m_{member}"] = np.round(280 + 3 * rng.normal(size=len(day)), 2)
    return pd.DataFrame(columns)


def ensemble_table(path, frame=None, **settings):
    (ensemble_frame() if frame is None else frame).to_csv(path, index=False)
    return EnsembleTable(str(path), **{"target": "rain", "members": "fc_*", "thresholds": {"values": [1]}, **settings})


def whole(samples):
    return samples[np.arange(len(samples))]
