import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from station_tables import SPLIT, sample, save, stations, table

import exframe
from exframe.cli import main
from exframe.errors import ExframeError
from exframe.model.checkpoint import Checkpoint

FRAME = table()
NOW = pd.Timestamp("2020-01-28 12:00")
RECENT = FRAME[FRAME.time.between(NOW - pd.Timedelta(hours=6), NOW)]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """A checkpoint whose run and training data are gone."""
    training = tmp_path_factory.mktemp("training")
    data = {"observations": str(save(FRAME, training)), "target": "wind_speed", "split": SPLIT}
    data |= {"thresholds": {"values": [8], "tail": [0.1]}, "cache": str(training / "cache"), "batch_size": 64}
    config = {
        "data": {"class_path": "Stations", "init_args": data},
        "model": {"backbone": "StationHybrid", "head": "MRiceHead"},
        "trainer": {"max_epochs": 1},
    }
    copy = shutil.copy(exframe.fit(config, training / "run") / "model.ckpt", tmp_path_factory.mktemp("copy"))
    shutil.rmtree(training)
    return copy


def test_the_last_seven_hours_in_any_order_give_the_forecast_of_the_whole_record(model, tmp_path, caplog):
    shuffled = RECENT.sample(frac=1, random_state=0)[
        ["rain", "time", "wind_direction", "station", "temperature", "wind_speed"]
    ]
    shuffled.to_csv(tmp_path / "now.csv", index=False)
    assert not main(["predict", model, "--input", str(tmp_path / "now.csv"), "--out", str(tmp_path / "out.csv")])
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    issued = pd.read_csv(tmp_path / "out.csv")
    assert len(issued) == 4 * 6 * 2
    assert set(pd.to_datetime(issued.time, utc=True).dt.tz_localize(None)) == {NOW}

    forecaster = Checkpoint.load(model).model.eval()
    samples = stations(FRAME, tmp_path, thresholds={"values": [8], "tail": [0.1]}).samples("test")
    batch = samples[np.flatnonzero(samples.time == NOW)]
    with torch.no_grad():
        expected = forecaster(batch).exceedance(batch["threshold"])[:, 0, :, 0]
    found = issued[issued["tail"].isna()].pivot(index="station", columns="lead", values="probability")
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


def test_a_missing_variable_is_named(model, tmp_path):
    with pytest.raises(ExframeError, match=r"lacks the variable\(s\) temperature\."):
        exframe.predict(model, save(RECENT.drop(columns="temperature"), tmp_path))


def test_an_unseen_station_is_named_and_gets_fixed_thresholds_only(model, tmp_path, caplog):
    frame = pd.concat([RECENT, RECENT[RECENT.station == "s1"].assign(station="newtown", lon=4.4)])
    found = exframe.predict(model, save(frame, tmp_path)).probability
    assert "not seen in training" in caplog.text
    assert "newtown" in caplog.text
    assert found.sel(station="newtown").notnull().sum() == 6
    alone = exframe.predict(model, save(RECENT, tmp_path)).probability
    np.testing.assert_allclose(found.sel(station=alone.station), alone, rtol=1e-4)


def test_an_unseen_station_takes_the_nearest_neighbours(tmp_path):
    data = stations(FRAME, tmp_path, neighbours=2)
    frame = pd.concat([RECENT, RECENT[RECENT.station == "s0"].assign(station="newtown", lon=5.0)])
    samples = data.read([save(frame, tmp_path)])
    expected = [sample(samples, name, NOW)["history"] for name in ("s3", "s2")]
    np.testing.assert_array_equal(sample(samples, "newtown", NOW)["neighbours"], expected)


@pytest.mark.parametrize(
    ("frame", "warning"),
    [
        (RECENT.assign(temperature=RECENT.temperature + 273.15), "temperature runs from 27"),
        (RECENT.assign(rain=np.nan), "No value at all, so the forecasts go without: rain"),
        (RECENT[RECENT.station == "s0"], "absent from the input, so that forecasts near them are less skilful: s1, s2"),
        (RECENT[(RECENT.station != "s2") | (RECENT.time < NOW)], "stand in, at station(s): s2"),
        (RECENT[RECENT.time > NOW - pd.Timedelta(hours=3)], "shorter than the model's window of 7 steps of 1 h"),
        (RECENT[RECENT.time.dt.hour % 3 == 0], "mostly report less often than every 1 h"),
    ],
)
def test_doubtful_input_is_forecast_with_a_warning(model, tmp_path, caplog, frame, warning):
    found = exframe.predict(model, save(frame, tmp_path)).probability
    assert warning in caplog.text
    assert found.sizes["time"] == 1
    assert found.notnull().all()


def test_a_silent_station_gets_no_forecast(model, tmp_path, caplog):
    frame = FRAME[(FRAME.time <= NOW) & ((FRAME.station != "s2") | (FRAME.time < "2020-01-28"))].query(
        "time > '2020-01-27'"
    )
    found = exframe.predict(model, save(frame, tmp_path)).probability.sel(time=NOW)
    assert "without recent input: s2" in caplog.text
    assert found.sel(station="s2").isnull().all()
    assert found.sel(station="s1").notnull().all()


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (RECENT.assign(time=RECENT.time + pd.Timedelta(minutes=30)), "Check the time zone"),
        (RECENT[RECENT.station == "s0"].drop(columns="station"), "no station column"),
    ],
)
def test_input_that_cannot_be_placed_is_refused(model, tmp_path, frame, message):
    with pytest.raises(ExframeError, match=message):
        exframe.predict(model, save(frame, tmp_path))


def test_netcdf_gives_the_same_samples_and_other_units_are_refused(tmp_path):
    dataset = FRAME.drop(columns=["lat", "lon", "altitude"]).set_index(["station", "time"]).to_xarray()
    dataset = dataset.assign_coords(station=dataset.station.values.astype(str))
    dataset.wind_speed.attrs["units"] = "m s-1"
    dataset.to_netcdf(tmp_path / "same.nc")
    dataset.wind_speed.attrs["units"] = "knots"
    dataset.to_netcdf(tmp_path / "other.nc")
    data = stations(FRAME, tmp_path, units={"wind_speed": "m/s"})
    expected, found = (
        sample(samples, "s1", NOW) for samples in (data.samples("test"), data.read([tmp_path / "same.nc"]))
    )
    for name in ("history", "neighbours", "offsets", "context", "target"):
        np.testing.assert_array_equal(found[name], expected[name])
    trained = type(data)(str(tmp_path / "same.nc"), "wind_speed")
    with pytest.raises(ExframeError, match="wind_speed in knots.*m s-1"):
        trained.read([tmp_path / "other.nc"])
