"""Small simulated station tables."""

import numpy as np
import pandas as pd

from exframe.datamodules import Stations

SPLIT = {"train_end": "2020-01-20", "val_end": "2020-01-25"}


def table(stations=4, steps=720, step="1h", seed=0):
    """Stations s0, s1, ... from west to east, 0.3 degrees apart, whose wind reaches each one a step after the last."""
    rng = np.random.default_rng(seed)
    weather = np.convolve(rng.normal(size=steps + stations + 2), np.ones(3) / np.sqrt(3), "valid")
    frames = [
        pd.DataFrame(
            {
                "station": f"s{index}",
                "time": pd.date_range("2020-01-01", periods=steps, freq=step),
                "wind_speed": np.abs(6 + 2 * weather[stations - index :][:steps]).round(1),
                "wind_direction": rng.integers(1, 37, steps) * 10.0,
                "temperature": rng.normal(10, 3, steps).round(1),
                "rain": (rng.lognormal(size=steps) * (rng.random(steps) < 0.1)).round(1),
                "lat": 52.0,
                "lon": 4 + 0.3 * index,
                "altitude": 10.0 * index,
            }
        )
        for index in range(stations)
    ]
    return pd.concat(frames, ignore_index=True)


def save(frame, folder, name="observations"):
    """Write a new Parquet file, and return its path."""
    path = folder / f"{name}-{len(list(folder.iterdir()))}.parquet"
    frame.to_parquet(path)
    return path


def stations(frame, folder, **settings):
    """The datamodule of a table."""
    return Stations(str(save(frame, folder)), **{"target": "wind_speed", "split": SPLIT, **settings})


def whole(samples):
    """Every sample in one batch."""
    return samples[np.arange(len(samples))]


def sample(samples, station, time):
    """One sample's arrays, without the axes of batch and site."""
    (index,) = np.nonzero((samples.time == np.datetime64(time)) & (samples.site == samples.sites.names.index(station)))
    assert len(index) == 1
    return {name: values[0, 0].numpy() for name, values in samples[index].items() if values.ndim > 1}


def unscaled(data, values, name):
    """A plain channel of a window, back in the data's units."""
    index = data.description.inputs["history"].channels.index(name)
    channel = data.description.state["channels"][index]
    return values[..., index] * channel["scale"] + channel["centre"]
