import era5_weekly
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from manual import examples
from scipy import stats
from simulators.era5 import fields

import exframe
from exframe.model.checkpoint import Checkpoint

SMALL = {
    "data.face_size": 2,
    "data.leads": [24, 48],
    "data.batch_size": 32,
    "data.thresholds": {"tail": [0.3, 0.1]},
    "model.backbone.widths": [8],
    "model.backbone.noise_channels": 2,
    "model.learning_rate": 0.01,
    "trainer.max_epochs": 3,
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("heat")
    world = fields(np.arange("2009-01-01", "2010-04-01", dtype="datetime64[D]"), np.random.default_rng(0))
    world = world[["2m_temperature", "geopotential", "land_sea_mask"]].coarsen(latitude=4, longitude=4).mean()
    world.to_zarr(folder / "era5.zarr", zarr_format=2)
    world.isel(time=slice(-4, None), latitude=slice(None, None, -1)).to_netcdf(folder / "now.nc")
    exframe.fit("era5-heat", folder / "run", overrides={"data.root": str(folder / "era5.zarr"), **SMALL})
    (folder / "era5.zarr").rename(folder / "moved.zarr")
    return folder


def test_the_checkpoint_holds_the_exponents(run):
    stored = Checkpoint.load(run / "run").tuned["power_mean"]
    np.testing.assert_allclose(stored["level"], [0.7, 0.9])
    assert all(1 <= exponent <= 1024 for exponent in stored["exponent"])


def test_predict_writes_maps_on_the_inputs_grid(run):
    exframe.predict(run / "run/model.ckpt", run / "now.nc", run / "maps.nc", quantiles=[0.9])
    maps, now = (xr.load_dataset(run / name, decode_timedelta=False) for name in ("maps.nc", "now.nc"))
    for name in ("probability", "warning", "power_mean"):
        assert maps[name].dims == ("time", "lead", "event", "latitude", "longitude")
    np.testing.assert_array_equal(maps["latitude"], now["latitude"])
    np.testing.assert_array_equal(maps["time"], now["time"][-1:])
    np.testing.assert_allclose(maps["threshold"], stats.norm.ppf([0.7, 0.9]), rtol=1e-6)
    np.testing.assert_array_equal(maps["warning"], maps["probability"] >= maps["cutoff"])
    assert (maps["probability"].diff("event") <= 0).all()
    assert (maps["quantile"] > maps["mean"]).all()
    kelvin = (maps["climatology_mean"] + maps["mean"] * maps["climatology_deviation"]).isel(time=0, lead=0)
    assert xr.corr(kelvin, now["2m_temperature"][-1]) > 0.7
    assert float(kelvin.mean()) == pytest.approx(float(now["2m_temperature"].mean()), abs=8)


def test_predict_writes_a_table_for_other_thresholds(run):
    exframe.predict(run / "run", run / "now.nc", run / "maps.csv", thresholds=[0.5])
    table = pd.read_csv(run / "maps.csv")
    assert len(table.drop_duplicates(["lead", "latitude", "longitude"])) == len(table) == 2 * 8 * 16
    assert (table["threshold"] == 0.5).all()
    assert table["probability"].between(0, 1).all()


def test_real_weekly_fields_beat_climatology_in_a_held_out_year(real_data, tmp_path):
    short = {"trainer.max_epochs": 5, "model.head.forecast_members": 20, "data.leads": [168], "scoring.resamples": 0}
    scores = exframe.compare(
        era5_weekly.config(real_data / "era5/weekly", tmp_path), tmp_path / "out", overrides=short
    ).scores
    week = scores[scores["lead"] == 168].pivot_table("value", "metric", "model")
    for metric in ("crps", "brier"):
        assert week.loc[metric, "EnsembleHead"] < week.loc[metric, "climatology"]


def test_the_manuals_example_runs():
    names = {}
    exec(examples("datasets/era5.md", "python")[0], names)
    assert names["cells"].shape == (864,)
    np.testing.assert_allclose(names["back"], names["field"])
