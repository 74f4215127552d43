"""What format 1 wrote from simulated fields. These files never change: every later version must pass with them.

In surface.nc, `cp` is a total and `rain` an amount for each step. Format 1 took both as they stand, and in era5.nc it
took the daily mean of `tp`.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from simulators import euppbench

import exframe
from exframe.data.store import Store
from exframe.model.checkpoint import Checkpoint
from exframe.workflows.trained import reopen


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "format-1", tmp_path / "copy"))


def as_before(model, inputs):
    exframe.predict(f"{model}.ckpt", inputs, "now.csv")
    then = pd.read_csv(f"{model}-forecast.csv")
    pd.testing.assert_frame_equal(pd.read_csv("now.csv")[list(then)], then, rtol=1e-4, atol=1e-6)
    return datamodule(model)


def datamodule(model):
    return reopen(Checkpoint.load(f"{model}.ckpt"), None)[0]


def assert_equal_stores(now, name):
    then = Store(f"stores/{name}")
    assert set(then) <= set(now)
    for key, values in then.items():
        if values.dtype.kind == "f":
            np.testing.assert_allclose(now[key], values, rtol=1e-5, atol=1e-9, err_msg=key)
        else:
            np.testing.assert_array_equal(now[key].astype(values.dtype), values, err_msg=key)


def test_a_model_with_weather_models():
    pytest.importorskip("eccodes")
    data = as_before("patches", ["observations.csv", "surface.nc", "aloft.nc", "model.grib"])
    assert_equal_stores(data.samples("test").lookups[0].store, "surface")


def test_a_model_of_era5():
    then = pd.read_csv("era5-forecast.csv")["probability"]
    now = exframe.predict("era5.ckpt", "era5.nc")["probability"].isel(time=slice(-3, None))
    np.testing.assert_allclose(now.values.ravel(), then, rtol=1e-4)
    assert_equal_stores(datamodule("era5").store, "era5")


def test_a_model_of_euppbench():
    euppbench.write(Path("eupp"), days=2, stations=2, steps=2, countries=1)
    data = as_before("euppbench", "eupp")
    assert_equal_stores(data._stores(Path("eupp"), "forecasts").load(), "euppbench")
