import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from station_tables import sample, stations, table, unscaled, whole

from exframe import distributed
from exframe.datamodules import Stations
from exframe.errors import ExframeError


def lookup(frame, station, times, name="wind_speed"):
    return frame[frame.station == station].set_index("time")[name].reindex(times).to_numpy()


def test_windows_equal_a_lookup_by_timestamp(tmp_path):
    rng = np.random.default_rng(1)
    frame = table()
    frame.loc[rng.random(len(frame)) < 0.1, "wind_speed"] = np.nan
    frame = frame[(rng.random(len(frame)) > 0.1) & (frame.time.dt.hour != 5)].sample(frac=1, random_state=0)
    data = stations(frame, tmp_path, neighbours=2, leads=[1, 3], step=1)
    samples = data.samples("test")
    batch = whole(samples)
    assert (pd.DatetimeIndex(samples.time).hour == 5).any()
    for index in np.flatnonzero((samples.site == 0) & (samples.time >= np.datetime64("2020-01-26"))):
        time = pd.Timestamp(samples.time[index])
        past = pd.date_range(end=time, periods=7, freq="h")
        own = lookup(frame, "s0", past)
        np.testing.assert_allclose(unscaled(data, batch["history"][index, 0], "wind_speed"), own, atol=1e-5)
        around = [lookup(frame, name, past) for name in ("s1", "s2")]
        np.testing.assert_allclose(unscaled(data, batch["neighbours"][index, 0], "wind_speed"), around, atol=1e-5)
        future = lookup(frame, "s0", time + pd.to_timedelta([1, 3], "h"))
        np.testing.assert_allclose(batch["target"][index, 0], future, rtol=1e-6)
        np.testing.assert_allclose(batch["latest"][index, 0], pd.Series(own).ffill().iloc[-1], rtol=1e-6)


def test_a_missing_neighbour_or_input_costs_no_sample(tmp_path):
    frame = table()
    complete = stations(frame, tmp_path).samples("test")
    late = frame.time >= "2020-01-24"
    frame.loc[late, "temperature"] = np.nan
    gappy = stations(frame[~(late & (frame.station == "s1"))], tmp_path).samples("test")
    assert np.array_equal(gappy.time[gappy.site == 0], complete.time[complete.site == 0])
    assert np.isnan(sample(gappy, "s0", "2020-01-28")["neighbours"][0]).all()


def test_samples_lost_to_an_outage_are_counted(tmp_path):
    frame = table()
    data = stations(frame[~((frame.station == "s2") & (frame.time.dt.day == 10))], tmp_path)
    # Issued from 18:00 to 23:00 of the silent day: a target on the next, and an empty window.
    assert "Dropped 6 train sample(s), because the station reported nothing within the window." in data.notes()
    names, times, present = data.observed()
    assert (~present).sum(1).tolist() == [24 * (name == "s2") for name in names]
    assert (times[~present[2]].astype("datetime64[D]") == np.datetime64("2020-01-10")).all()
    dropped = stations(frame, tmp_path, split={"days": [0.6, 0.2, 0.2]}).samples("train").dropped
    assert list(dropped) == ["their window lies on days of a later part"]


@pytest.mark.parametrize(
    ("step", "leads", "history"),
    [("10min", [1, 2, 3, 4, 5, 6], 37), ("3h", [3, 6, 9, 12, 15, 18], 7), ("1D", [24, 48, 72, 96, 120, 144], 3)],
)
def test_any_regular_step(tmp_path, step, leads, history):
    frame = table(steps=900, step=step)
    data = stations(frame, tmp_path, split=None)
    assert data.description.leads == tuple(leads)
    assert data.description.inputs["history"].size("time") == history
    time = frame.time[863]
    expected = lookup(frame, "s1", time + pd.to_timedelta(leads, "h"))
    np.testing.assert_allclose(sample(data.samples("test"), "s1", time)["target"], expected, rtol=1e-6)


def test_the_suns_height_is_that_of_the_almanac():
    # At 52° N and 15° E on 21 June 2020, noon is at 11:02 UTC, and the sun then stands 90 - 52 + 23.44 degrees high.
    time = pd.date_range("2020-06-01", periods=24 * 60, freq="h")
    frame = pd.DataFrame({"time": time, "lat": 52.0, "lon": 15.0, "wind": np.random.default_rng(0).random(len(time))})
    samples = Stations(frame, "wind", leads=[1, 12]).samples("train")
    context = samples[np.flatnonzero(samples.time == np.datetime64("2020-06-21T10"))]["context"][0, 0]
    found = dict(zip(samples.description.inputs["context"].channels, context.tolist(), strict=True))
    assert found["sun +1 h"] / 3 == pytest.approx(np.sin(np.radians(61.44)), abs=3e-4)
    assert found["sun +12 h"] == 0 < found["sun -3 h"] < found["sun +0 h"] < found["sun +1 h"]
    for bare in (Stations(frame, "wind", sun=False), Stations(frame.drop(columns=["lat", "lon"]), "wind")):
        assert not any("sun" in name for name in bare.description.inputs["context"].channels)


def test_leads_within_the_hour(tmp_path):
    data = stations(table(step="10min"), tmp_path, split=None, leads=[0.17, 0.5])
    assert data.description.leads == pytest.approx((1 / 6, 0.5))


def test_stations_that_report_at_other_minutes_all_stay(tmp_path, caplog):
    frame = table()
    frame["time"] += pd.to_timedelta(frame.station.map({"s0": 51, "s1": 51, "s2": 56, "s3": 30}), "min")
    data = stations(frame, tmp_path)
    assert data.description.sites.names == ("s0", "s1", "s2", "s3")
    assert data.observed()[2].all()
    assert "s3 (-21 min) report at other times" in caplog.text
    expected = lookup(frame, "s2", [pd.Timestamp("2020-01-03 01:56")])
    assert sample(data.samples("train"), "s2", "2020-01-03T00:51")["target"][0] == pytest.approx(expected[0])


def test_a_stray_date_costs_no_memory(tmp_path):
    frame = table(step="10min")
    frame.loc[0, "time"] = pd.Timestamp("1900-01-01")
    assert stations(frame, tmp_path, split=None).samples("train").record.values.shape[1] == 721


def test_one_site_without_station_or_position(tmp_path):
    data = stations(table(1)[["time", "wind_speed"]], tmp_path)
    assert set(data.description.inputs) == {"history", "context"}
    assert whole(data.samples("train"))["context"].isfinite().all()


def test_neighbours_are_nearest_first_with_their_offsets(tmp_path):
    data = stations(table(5), tmp_path, neighbours=3)
    assert data.description.state["neighbours"][[0, 4]].tolist() == [[1, 2, 3], [3, 2, 1]]
    offsets = sample(data.samples("train"), "s4", "2020-01-05")["offsets"] * data.description.state["context"]["reach"]
    # 0.3 degrees of longitude at 52 degrees north are 20.5 km.
    np.testing.assert_allclose(offsets, [[-20.54 * n, 0, -10 * n] for n in (1, 2, 3)], rtol=1e-3, atol=1e-6)
    assert stations(table(3), tmp_path).description.inputs["neighbours"].size("neighbour") == 2


def test_a_network_across_the_date_line(tmp_path):
    frame = table()
    expected = whole(stations(frame, tmp_path).samples("val"))
    found = whole(stations(frame.assign(lon=(frame.lon + 175.5 + 180) % 360 - 180), tmp_path).samples("val"))
    torch.testing.assert_close(found["offsets"], expected["offsets"])


def test_without_positions_neighbours_are_those_that_correlate(tmp_path):
    data = stations(table(5).drop(columns=["lat", "lon", "altitude"]), tmp_path, neighbours=2)
    assert data.description.state["neighbours"][[0, 4]].tolist() == [[1, 2], [3, 2]]
    assert any("have no position" in note for note in data.notes())


def test_a_station_without_the_target_is_only_a_last_neighbour(tmp_path):
    frame = table()
    frame.loc[frame.station == "s1", "wind_speed"] = np.nan
    description = stations(frame, tmp_path).description
    assert description.sites.names == ("s0", "s2", "s3")
    assert [description.state["stations"][i] for i in description.state["neighbours"][0]] == ["s2", "s3", "s1"]


def test_the_target_need_not_be_an_input(tmp_path):
    frame = table()
    data = stations(frame, tmp_path, inputs=["temp*"])
    assert data.description.inputs["history"].channels == ("temperature",)
    assert sample(data.samples("train"), "s0", frame.time[30])["latest"] == pytest.approx(frame.wind_speed[30])


def test_workers_share_the_store_and_cut_the_same(tmp_path):
    samples = stations(table(20), tmp_path).samples("val")
    expected, pickled = whole(samples), pickle.dumps(samples)
    assert len(pickled) < samples.record.values.nbytes
    torch.testing.assert_close(whole(pickle.loads(pickled)), expected, equal_nan=True)


@pytest.mark.parametrize("rank", [0, 2])
def test_batches_that_are_cut_together_equal_those_cut_alone(tmp_path, monkeypatch, rank):
    frame = table()
    frame.loc[np.random.default_rng(0).random(len(frame)) < 0.1, "wind_speed"] = np.nan
    data = stations(frame[frame.time.dt.hour != 5], tmp_path, weights={"half_life": 10})
    samples = data.samples("train")
    # The last step has too few samples for the third rank.
    data.batch_size = next(size for size in range(7, 60) if len(samples) % (3 * size) in (1, 2))
    monkeypatch.setattr(distributed, "size", lambda: 3)
    monkeypatch.setattr(distributed, "rank", lambda: rank)
    loader = data.loader(samples, seed=0)
    alone = [data.augment(samples[index], 0, 0) for index in loader.sampler]
    assert len(alone) > 10
    assert (alone[-1]["index"][0] == -1) == (rank == 2)
    torch.testing.assert_close(list(loader), alone, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"target": "windspeed"}, "no column 'windspeed'. Did you mean 'wind_speed'"),
        ({"inputs": ["temperatur"]}, "data.inputs.*Did you mean 'temperature'"),
        ({"inputs": []}, "data.inputs is empty"),
        ({"leads": [0.5]}, "data.leads.*every 1 h"),
        ({"leads": [0]}, "data.leads"),
        ({"leads": [1, 1]}, "data.leads"),
        ({"leads": [2000]}, "data.leads.*longer than"),
        ({"step": "often"}, "data.step"),
        ({"history": 0}, "data.history"),
        ({"history": 10**9}, "data.history.*longer than"),
        ({"neighbours": -1}, "data.neighbours"),
        ({"minimum_cases": 5000}, "the most is 480"),
        ({"directions": {"dd": None}}, "data.directions names 'dd'"),
    ],
)
def test_mistakes_name_the_setting(tmp_path, settings, message):
    with pytest.raises(ExframeError, match=message):
        stations(table(2), tmp_path, **settings).samples("train")


def test_forecasts_by_lead_are_no_observations(tmp_path):
    frame = pd.concat([table(2).assign(lead=lead) for lead in (6, 12)])
    with pytest.raises(ExframeError, match="several rows.*lead"):
        stations(frame, tmp_path).samples("train")


def test_a_split_may_leave_no_test_part(tmp_path):
    data = stations(table(2), tmp_path, split={"days": [0.8, 0.2, 0]})
    assert data.notes()[0].startswith("Read 2 station(s)")
    with pytest.raises(ExframeError, match="The test part has no usable case"):
        data.samples("test")


def test_a_subclass_augments_one_batch_at_a_time(tmp_path):
    sizes = []

    class Own(Stations):
        def augment(self, batch, seed, epoch):
            sizes.append(len(batch["index"]))
            return batch

    data = Own(table(), "wind_speed", batch_size=64)
    assert [len(batch["index"]) for batch in data.loader(data.samples("train"), seed=0)] == sizes
