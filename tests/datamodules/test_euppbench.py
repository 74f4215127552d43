import shutil

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from ensembles import whole
from simulators import euppbench

import exframe
from exframe import ExframeError
from exframe.datamodules import EUPPBench
from exframe.datamodules.euppbench.stores import with_starts

SMALL = {"countries": ["austria", "belgium"], "lead": 12, "variables": ["stl1", "z"]}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("eupp") / "EUPPBench-stations"
    euppbench.write(folder, days=12, stations=6, steps=3, countries=2)
    return folder


@pytest.fixture(scope="module")
def data(root):
    return EUPPBench(str(root.parent), **SMALL)


def store(root, name):
    return xr.open_dataset(root / f"stations_{name}.zarr", engine="zarr", decode_timedelta=False)


def test_the_real_calendar_gives_the_documented_starts():
    days = pd.date_range("2017-01-01", "2018-12-31")
    versions = xr.Dataset(coords={"time": days[days.day_of_week.isin([0, 3])], "year": range(1, 21)})
    starts = with_starts(versions)["issue_time"].values.ravel()
    assert len(set(starts)) == 4180
    assert (starts.min(), starts.max()) == (np.datetime64("1997-01-02"), np.datetime64("2017-12-31"))
    parts = EUPPBench("anywhere").split.fit(starts)
    assert np.count_nonzero(parts.of(starts) == 2) == 732


def test_the_simulated_layout_has_the_real_quirks(root):
    rain, surface = (
        store(root, f"ensemble_reforecasts_{name}_belgium") for name in ("surface_postprocessed", "surface")
    )
    assert rain["tp6"].dims == ("station_id", "time", "number", "year", "step", "surface")
    assert surface["stl1"].dims[-1] == "depthBelowLandLayer"
    assert (rain["step"].values.tolist(), surface["step"].values.tolist()) == ([6, 12], [0, 6, 12])
    assert "valid_time" in rain.coords and "valid_time" in surface.data_vars
    assert rain["tp6"].min() < 0 and not rain["tp6"].attrs and not rain.indexes["station_id"].is_monotonic_increasing
    assert store(root, "ensemble_forecasts_pressure_500_austria")["z"].dims[1:3] == ("number", "time")
    assert store(root, "reforecasts_observations_surface_austria")["t2m"].dims == ("time", "year", "step", "station_id")


@pytest.mark.parametrize(("part", "kind", "members"), [("reforecasts", "reforecasts", 11), ("test", "forecasts", 51)])
def test_values_are_matched_by_label(root, data, part, kind, members):
    samples = data.samples(part)
    batch, site = whole(samples), samples.sites.names.index("6403")
    where = {"station_id": 6403, "step": 12, "time": "2018-12-31"} | ({"year": 18} if members == 11 else {})
    row = list(samples.time).index(np.datetime64("2015-12-31" if members == 11 else "2018-12-31"))
    rain = store(root, f"ensemble_{kind}_surface_postprocessed_belgium").sel(where)
    np.testing.assert_allclose(batch["raw_members"][row, site, 0], rain["tp6"].values[:, 0].clip(0) * 1000, rtol=1e-6)
    np.testing.assert_allclose(batch["position"][row, site], [rain["station_latitude"], rain["station_longitude"]])
    observed = store(root, f"{kind}_observations_surface_postprocessed_belgium")["tp6"].sel(where)
    np.testing.assert_allclose(batch["target"][row, site, 0], observed * 1000, rtol=1e-6)
    soil, scaling = (
        store(root, f"ensemble_{kind}_surface_belgium")["stl1"].sel(where),
        data.description.state["features"],
    )
    found = batch["ensemble"][row, site, :, 1].numpy() * scaling["scale"][1] + scaling["centre"][1]
    np.testing.assert_allclose(found, soil.values[:, 0], rtol=1e-5)
    assert batch["ensemble"].shape[1:] == (12, members, 3)


def test_the_papers_split(data):
    years = {part: pd.DatetimeIndex(data.samples(part).time).year for part in ("train", "val", *data.test_sets())}
    spans = {part: (found.min(), found.max()) for part, found in years.items()}
    assert (spans["train"], spans["test"], spans["reforecasts"]) == ((1997, 2013), (2017, 2018), (2014, 2017))
    assert len(years["val"]) == round(0.1 * (len(years["val"]) + len(years["train"])))
    assert (data.description.target.units, data.description.target.resolution) == ("mm", 0.1)
    assert "never report" in data.notes()[1]


def test_frost_is_a_lower_event(root):
    data = EUPPBench(str(root), target="t2m", thresholds={"values": [278.15], "below": True}, **SMALL)
    target, events = whole(data.samples("train"))["target"].numpy(), data.description.events
    assert (events.operator, data.description.target.variable.kind) == ("<=", "temperature")
    assert 1 - events.base_rate[0] == pytest.approx((target <= 278.15).sum() / np.isfinite(target).sum(), abs=1e-4)


def test_stores_in_another_order_and_new_stores_without_observations(root, data, tmp_path):
    for path in root.glob("stations_ensemble_forecasts_*"):
        shutil.copytree(path, tmp_path / path.name)
    name = "ensemble_forecasts_pressure_500_belgium"
    turned = store(root, name).isel(station_id=slice(None, None, -1)).drop_encoding()
    turned.to_zarr(tmp_path / f"stations_{name}.zarr", mode="w", zarr_format=2)
    batch = whole(data.read([tmp_path]))
    torch.testing.assert_close(batch["ensemble"], whole(data.samples("test"))["ensemble"])
    assert batch["target"].isnan().all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lead": 0}, r"no lead of 0 h.*\[6.0, 12.0\]"),
        ({"countries": ["france"]}, "lacks stations_ensemble_reforecasts_surface_postprocessed_france"),
        ({"variables": ["10fg6"]}, "Did you mean 'p10fg6'"),
    ],
)
def test_mistakes(root, settings, message):
    with pytest.raises(ExframeError, match=message):
        EUPPBench(str(root), **SMALL | settings).samples("train")


def test_the_preset_scores_the_five_rows_on_both_test_sets(root, tmp_path):
    overrides = {f"data.{key}": value for key, value in {**SMALL, "root": str(root), "batch_size": 64}.items()}
    overrides |= {"trainer.max_epochs": 1, "model.backbone.init_args.width": 8, "scoring.resamples": 0}
    scores = exframe.compare("euppbench", tmp_path, overrides=overrides).scores
    for table in (scores, pd.read_csv(tmp_path / "reforecasts/scores.csv")):
        wanted = table["metric"].isin(["crps_log", "quantile_score_0.99_log"]) | table.eval(
            "metric == 'brier' & threshold == 0.01"
        )
        rows = table[wanted].pivot(index="model", columns="metric", values="value")
        assert rows.shape == (5, 3)
        assert np.isfinite(rows).all(axis=None)
