import functools
import http.server
import threading

import numpy as np
import pytest
import torch
import xarray as xr
from scipy import stats
from simulators.era5 import fields

from exframe.data.description import Description
from exframe.datamodules import ERA5
from exframe.errors import ExframeError
from exframe.sphere.regrid import Regridder

SPLIT = {"train_end": "2009-12-31", "val_end": "2010-01-20"}


@pytest.fixture(scope="module")
def world():
    days = np.arange("2009-01-01", "2010-02-20", dtype="datetime64[D]")
    return fields(days, np.random.default_rng(0)).coarsen(latitude=4, longitude=4).mean(keep_attrs=True)


def era5(root, **settings):
    return ERA5(str(root), **{"face_size": 3, "split": SPLIT, "leads": [24, 72], "harmonics": 1, **settings})


def stored(data, folder):
    data.to_zarr(folder / "era5.zarr", zarr_format=2)
    return folder / "era5.zarr"


@pytest.fixture(scope="module")
def root(world, tmp_path_factory):
    return stored(world, tmp_path_factory.mktemp("wb2"))


@pytest.fixture(scope="module")
def data(root):
    return era5(root, thresholds={"tail": [0.1], "values": [2]})


def everything(samples):
    return samples[np.arange(len(samples))]


def test_a_sample_holds_the_right_days_and_variables(world, data):
    samples, state = data.samples("test"), data.description.state
    batch, channels = samples[np.array([2])], data.description.inputs["fields"].channels
    assert str(samples.time[2]) == "2010-01-23T00:00:00"
    assert batch["fields"].shape == (1, 54, 4, 16)
    assert data.description.inputs["static"].channels == ("x", "y", "z", "land_sea_mask")
    on_cube = Regridder(world["latitude"], world["longitude"], 3).to_cube
    column = channels.index("geopotential_700")
    expected = on_cube(world["geopotential"].sel(level=700, time=slice("2010-01-20", "2010-01-23")))
    found = batch["fields"][0, :, :, column].numpy().T * state["scale"][column] + state["centre"][column]
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    later = samples[np.array([3, 5])]["latest"].T
    torch.testing.assert_close(batch["target"][0], later)
    torch.testing.assert_close(batch["fields"][0, :, -1, -1], batch["latest"][0])


def test_inputs_and_anomalies_are_standardised_and_tails_are_the_normals(data):
    batch, events = everything(data.samples("train")), data.description.events
    weight = batch["weight"][..., None]
    assert (batch["fields"][:, :, 0] * weight).mean((0, 1)).abs().max() < 0.03
    np.testing.assert_allclose((batch["fields"][:, :, 0] ** 2 * weight).mean((0, 1)), 1, atol=0.04)
    np.testing.assert_allclose(batch["latest"].std(0), 1, atol=0.04)
    np.testing.assert_allclose(events.values, [[2, stats.norm.ppf(0.9)]] * 54)
    np.testing.assert_array_equal([events.fixed, events.tail], [[2, np.nan], [np.nan, 0.1]])
    assert events.base_rate[1] == pytest.approx(0.1, abs=0.02)


def test_cold_events_from_a_dataset(world):
    thresholds = {"tail": [0.1], "values": [-7], "below": True}
    data = ERA5(world[["2m_temperature"]], face_size=3, split=SPLIT, leads=[24], harmonics=1, thresholds=thresholds)
    events, anomalies = data.description.events, everything(data.samples("train"))["latest"]
    np.testing.assert_allclose(events.values[0], [-7, stats.norm.ppf(0.1)])
    assert (events.operator, events.unseen.tolist()) == ("<=", [True, False])
    assert 1 - events.base_rate[1] == pytest.approx((anomalies <= -1.2816).numpy().mean(), abs=0.002)


@pytest.mark.parametrize("split", [SPLIT, {"days": [0.7, 0.15, 0.15]}])
def test_no_day_leaks_between_parts(root, split):
    data = era5(root, split=split, history=2)
    for code, part in enumerate(["train", "val", "test"]):
        samples = data.samples(part)
        known = everything(samples)["target"][:, 0].isfinite().numpy()
        valid = samples.time[:, None] + np.array([1, 3], "timedelta64[D]")
        assert (data.description.partition.of(valid[known]) == code).all()
        assert (data.description.partition.of(samples.time - np.timedelta64(1, "D")) <= code).all()


def test_later_values_change_nothing_fitted(world, data, tmp_path):
    changed = world.copy(deep=True)
    for name in ("2m_temperature", "geopotential"):
        changed[name].loc[{"time": slice("2010", None)}] += 50
    other = era5(stored(changed, tmp_path), thresholds={"tail": [0.1], "values": [2]})
    np.testing.assert_equal(other.description.to_dict(), data.description.to_dict())


def test_gaps_cost_only_their_own_samples(world, data, tmp_path):
    holed = world.drop_sel(time="2010-02-01").copy(deep=True)
    holed["geopotential"].loc[{"time": "2010-02-10", "level": 500}][3, 3] = np.nan
    other = era5(stored(holed, tmp_path))
    lost = np.setdiff1d(data.samples("test").time, other.samples("test").time).astype("datetime64[D]")
    assert [int(str(day)[-2:]) for day in lost] == [1, 2, 3, 4, 10, 11, 12, 13]
    assert everything(other.samples("test"))["fields"].isfinite().all()
    assert "geopotential_500 is absent or has missing values on 1 day(s)." in other.notes()


def test_a_subset_of_variables_and_of_days(root):
    data = era5(root, variables=["vo"], levels=[700], split={**SPLIT, "test_end": "2010-01-31"}, score_every=3)
    assert data.description.inputs["fields"].channels == ("2m_temperature", "vorticity_700", "2m_temperature_anomaly")
    assert data.description.inputs["static"].shape == (3,)
    assert str(data.store["days"][-1]) == "2010-01-31"
    assert (len(data.samples("train")), len(data.samples("test"))) == (361, 4)


def test_cds_files_give_the_same_sample_without_the_training_data(world, data, tmp_path):
    days = world.drop_vars(["land_sea_mask", "wind_speed"]).sel(time=slice("2010-01-20", "2010-01-23"))
    days = days.assign(wind_speed=world["wind_speed"]).rename(time="valid_time", level="pressure_level")
    days = days.assign_coords(longitude=(days["longitude"] + 180) % 360 - 180).sortby("longitude")
    days = days.sortby(["latitude", "pressure_level"], ascending=False).transpose(..., "latitude", "longitude")
    days.rename({"2m_temperature": "t2m", "geopotential": "z"}).drop_encoding().to_netcdf(tmp_path / "now.nc")
    fresh = era5("nowhere")
    fresh.description = Description.from_dict(data.description.to_dict())
    batch, expected = everything(fresh.read([tmp_path / "now.nc"])), data.samples("test")[np.array([2])]
    for key in ("fields", "static", "seed"):
        torch.testing.assert_close(batch[key], expected[key])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.isel(time=[0, 1, 3]), "needs 4 whole days, 24 hours apart, but the input has 2009-01-01"),
        (lambda d: d.drop_vars("specific_humidity"), "has no specific_humidity at 500 hPa"),
        (lambda d: d.assign(geopotential=(d["geopotential"] / 9.8).drop_attrs()), "geopotential_500 .* its units"),
        (lambda d: d.isel(latitude=slice(3, None)), "needs global fields"),
    ],
)
def test_bad_forecast_input_is_refused(world, data, tmp_path, change, message):
    change(world.isel(time=slice(4))).to_netcdf(tmp_path / "now.nc")
    with pytest.raises(ExframeError, match=message):
        data.read([tmp_path / "now.nc"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"leads": [1, 2]}, "leads is 1, 2. Give hours"),
        ({"thresholds": {"values": [303]}}, "local standard deviations"),
        ({"variables": ["geopotentail"]}, "Did you mean 'geopotential'"),
        ({"thresholds": {"return_periods": [10]}}, "Use tail or values"),
        ({"accumulated": ["tp"]}, "not in data.variables"),
        ({"regrid": "bilinear"}, "conservative or nearest"),
        ({"split": {"train_start": "2015-01-01", "train_end": "2016-01-01", "val_end": "2017-01-01"}}, "covers 2009"),
        ({"leads": [24 * 400]}, "check data.time_step"),
    ],
)
def test_bad_settings_are_refused(root, settings, message):
    with pytest.raises(ExframeError, match=message):
        era5(root, **settings).samples("train")


def test_a_weight_file_is_used_and_kept_in_the_description(world, root, tmp_path):
    matrix = Regridder(world["latitude"], world["longitude"], 3, "nearest").forward.tocoo()
    entries = {"S": matrix.data, "row": matrix.row + 1, "col": matrix.col + 1}
    xr.Dataset({name: ("n_s", values) for name, values in entries.items()}).to_netcdf(tmp_path / "map.nc")
    world.sel(time=slice("2010-01-18", "2010-01-21")).to_netcdf(tmp_path / "now.nc")
    trained, fresh = (era5(place, variables=[], regrid=str(tmp_path / "map.nc")) for place in (root, "nowhere"))
    fresh.description = Description.from_dict(trained.description.to_dict())
    (tmp_path / "map.nc").unlink()
    expected = era5(root, variables=[], regrid="nearest").samples("test")[np.array([0])]
    torch.testing.assert_close(everything(fresh.read([tmp_path / "now.nc"]))["fields"], expected["fields"])


def test_an_empty_variable_is_named(world, tmp_path):
    empty = world[["2m_temperature", "wind_speed"]].assign(wind_speed=world["wind_speed"] * np.nan)
    with pytest.raises(ExframeError, match="wind_speed_500 has missing values on every training day"):
        era5(stored(empty, tmp_path)).samples("train")


def test_a_url_in_worker_processes_gives_the_same_batches(root, monkeypatch):
    pytest.importorskip("aiohttp")
    monkeypatch.setattr("exframe.data.drafts._WORTH_SECONDS", 0)
    monkeypatch.setenv("EXFRAME_WORKERS", "2")
    monkeypatch.setattr(http.server.SimpleHTTPRequestHandler, "log_message", lambda *_: None)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=root.parent)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        remote = era5(f"http://127.0.0.1:{server.server_port}/era5.zarr", variables=["z"], num_workers=2)
        try:
            batches = list(remote.test_dataloader())
        finally:
            server.shutdown()
    expected = everything(era5(root, variables=["z"]).samples("test"))
    assert torch.equal(torch.cat([batch["fields"] for batch in batches]), expected["fields"])


def test_the_simulation_travels_east_and_is_skewed():
    days = np.arange("2009-01-01", "2010-01-01", dtype="datetime64[D]")
    temperature: xr.DataArray = fields(days, np.random.default_rng(1))["2m_temperature"].isel(latitude=16)
    anomaly = (temperature - temperature.mean("time")) / temperature.std("time")
    east, west = (float((anomaly * anomaly.shift(time=3).roll(longitude=cells)).mean()) for cells in (2, -2))
    assert east > west + 0.2
    assert stats.skew(anomaly, axis=None) > 0.4
