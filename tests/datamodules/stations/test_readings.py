"""From a service's file to the record that `Stations` trains on, and back through `predict`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from service_text import rows, weather

import exframe
from exframe.datamodules import Stations
from exframe.errors import ExframeError

DAYS = weather(240)
MINUTES = weather(6 * 24 * 4, "10min", "2021-03-13 00:10")


def written(folder, text, name="obs.csv"):
    (folder / name).write_text(text)
    return str(folder / name)


def record(source, target, **settings):
    data = Stations(source, target, **settings)
    return data.load(data.sources(), data.step)


def series(found, name, station=0):
    return pd.Series(found.column(name)[station], pd.to_datetime(found.seconds, unit="s")).dropna()


def config(observations, target, **settings):
    data = {"class_path": "Stations", "init_args": {"observations": observations, "target": target, **settings}}
    trainer = {"max_epochs": 1, "limit_train_batches": 1}
    return {"data": data, "model": {"backbone": "MLP", "head": "NormalHead"}, "trainer": trainer}


@pytest.mark.parametrize(("name", "code"), [("wind", 99.0), ("wind", 999.9), ("rain", 99.99), ("rain", -99.0)])
def test_codes_of_nines_are_missing(tmp_path, name, code):
    table = DAYS.assign(value=DAYS[name].mask(DAYS["n"] % 12 == 5, code))
    found = record(written(tmp_path, f"time,{name}\n" + rows("{t},{value}", table)), name)
    np.testing.assert_allclose(series(found, name), DAYS[name][DAYS["n"] % 12 != 5], rtol=1e-6)


def test_a_trace_is_no_rain(tmp_path):
    table = DAYS.assign(value=DAYS["rain"].mask((DAYS["rain"] == 0) & (DAYS["n"] % 5 == 0), -0.1))
    found = record(written(tmp_path, "time,rr3\n" + rows("{t},{value}", table)), "rr3")
    np.testing.assert_allclose(series(found, "rr3"), DAYS["rain"], rtol=1e-6)
    assert f"{(table['value'] < 0).sum()} trace(s)" in found.notes[0]


def test_rain_that_is_empty_when_dry_is_pointed_out():
    table = DAYS[["t", "rain"]].rename(columns={"t": "time"}).replace(0, np.nan)
    assert "replace: {rain: {'': 0}}" in record(table, "rain").notes[0]
    np.testing.assert_allclose(series(record(table, "rain", replace={"rain": {"": 0}}), "rain"), DAYS["rain"], 1e-6)


@pytest.mark.parametrize(
    ("header", "cell", "degrees"),
    [("Wind Dir (10s deg)", "{tens}", DAYS["direction"]), ("wd", "{point}", DAYS["direction"] // 45 * 45)],
)
def test_directions_become_components_and_a_counter_no_input(tmp_path, header, cell, degrees):
    data = Stations(written(tmp_path, f"No,time,{header},ws\n" + rows(f"{{n}},{{t}},{cell},{{wind}}", DAYS)), "ws")
    names = data.description.inputs["history"].channels
    assert sorted(names) == ["ws", "ws_east", "ws_north"]
    channel = data.description.state["channels"][names.index("ws_east")]
    east = data.samples("train").scaled[0, :-1, names.index("ws_east")] * channel["scale"] + channel["centre"]
    np.testing.assert_allclose(east, -DAYS["wind"] * np.sin(np.deg2rad(degrees)), atol=1e-4)
    notes = data.notes()
    assert any("no (an id)" in note for note in notes)
    assert sum(note.startswith(("ws: speed", f"{channel['variable']}: direction")) for note in notes) == 2


def test_stations_at_other_minutes_all_stay(tmp_path):
    text = rows("A,{t:%Y-%m-%d %H}:50,{wind}\nB,{t:%Y-%m-%d %H}:50,1\nC,{ahead},{wind}", DAYS)
    found = record(written(tmp_path, "station,time,wind\n" + text), "wind")
    assert np.isfinite(found.column("wind")).sum(1).tolist() == [240] * 3
    np.testing.assert_array_equal(found.column("wind")[0], found.column("wind")[2])


def test_a_routine_reading_beats_a_nearer_special_one(tmp_path):
    routine = rows("A,{t:%Y-%m-%d %H}:51,0\nB,{t:%Y-%m-%d %H}:56,{rain}\nC,{t:%Y-%m-%d %H}:51,0", DAYS)
    text = "station,time,rain\n" + routine + rows("B,{t:%Y-%m-%d %H}:50,0.01", DAYS[::10])
    np.testing.assert_allclose(series(record(written(tmp_path, text), "rain"), "rain", 1), DAYS["rain"], rtol=1e-6)


@pytest.mark.parametrize(("step", "start"), [("1h", 0), ("1D", 0), ("1D", 6)])
def test_steps_equal_a_pandas_resample(step, start):
    table = MINUTES.drop(index=[200, *range(300, 340)]).set_index("t").rename_axis("time")[["wind", "rain", "tenths"]]
    found = record(table, "rain", step=step, day_start=start, aggregate={"wind": "max", "tenths": "mean"})
    joined = table.resample(pd.Timedelta(step), closed="right", label="right", offset=f"{start}h")
    share = joined.size() / (pd.Timedelta(step) / pd.Timedelta("10min"))
    for name, operation, least in (("rain", "sum", 1), ("wind", "max", 0.8), ("tenths", "mean", 0.8)):
        expected = joined[name].agg(operation)[share >= least]
        assert series(found, name).index.tolist() == expected.index.tolist()
        np.testing.assert_allclose(series(found, name), expected, rtol=1e-6)


def test_rain_is_never_thinned_or_summed_with_its_codes():
    table = pd.DataFrame({"time": MINUTES["t"], "x": MINUTES["rain"]})
    with pytest.raises(ExframeError, match=r"aggregate: \{x: sum\}"):
        record(table, "x", step="1h")
    coded = table.replace({"x": {0: -1}}).rename(columns={"x": "rain"})
    with pytest.raises(ExframeError, match=r"replace: \{rain: \{-1: 0\}\}"):
        record(coded, "rain", step="1h")
    found = record(coded, "rain", step="1h", replace={"rain": {-1: 0}})
    assert series(found, "rain").sum() == pytest.approx(MINUTES["rain"].sum())


def test_a_running_total_needs_its_name_or_the_setting():
    total = DAYS["rain"].groupby((DAYS["n"] + 14) // 24).cumsum().round(1)
    table = pd.DataFrame({"time": DAYS["t"], "rain_since_9am": total, "rain": total})
    found = record(table, "rain")
    np.testing.assert_allclose(series(found, "rain_since_9am"), DAYS["rain"][1:], atol=1e-5)
    np.testing.assert_allclose(series(found, "rain"), total, rtol=1e-6)
    assert any("accumulated: [rain]" in note for note in found.notes)
    found = record(table, "rain", accumulated=["rain"])
    np.testing.assert_allclose(series(found, "rain"), DAYS["rain"][1:], atol=1e-5)
    np.testing.assert_allclose(series(found, "rain_since_9am"), total, rtol=1e-6)


def test_each_station_and_period_has_its_own_step():
    wind = weather(720)["wind"] + 0.3
    knots = (np.round(wind / 0.514444) * 0.514444).round(1)
    values = {"tenths": wind.round(1), "knots": knots, "renewed": wind.round().where(wind.index < 300, wind.round(1))}
    table = pd.DataFrame(values).set_index(weather(720)["t"].rename("time"))
    data = Stations(table, "wind", reading={"layout": "wide"}, leads=[1])
    for part, hour, renewed in (("train", 200, 1), ("test", 700, 0.1)):
        samples = data.samples(part)
        batch = samples[np.flatnonzero(samples.time == table.index[hour].to_datetime64())]
        steps = dict(zip(samples.sites.names, batch["resolution"].ravel().tolist(), strict=True))
        assert steps == pytest.approx({"knots": 0.514444, "renewed": renewed, "tenths": 0.1}, rel=1e-5)


def named(order, table=DAYS):
    wind = {"calm": table["wind"] / 4, "windy": table["wind"] + 10}
    variables = {
        "wind": (("series", "time"), [wind[name] for name in order]),
        "label": ("series", np.array(order, "S"), {"cf_role": "timeseries_id"}),
    }
    return xr.Dataset(variables, {"time": table["t"].to_numpy()})


@pytest.mark.parametrize("indexed", [False, True])
def test_ragged_series(indexed):
    whole = named(["windy", "calm"])
    flat = whole["wind"].stack(obs=["time", "series"] if indexed else ["series", "time"])
    link = (
        ("obs", flat["series"].values, {"instance_dimension": "series"})
        if indexed
        else ("series", [240, 240], {"sample_dimension": "obs"})
    )
    times = flat["time"].values + np.timedelta64(2, "m") * flat["series"].values
    ragged = xr.Dataset({"wind": ("obs", flat.values), "time": ("obs", times), "label": whole["label"], "link": link})
    found = record(ragged, "wind")
    assert found.stations == ("calm", "windy")
    np.testing.assert_allclose(found.column("wind"), whole["wind"][::-1], rtol=1e-6)


def test_a_period_is_stamped_with_the_end_of_its_bounds():
    data = named(["calm"]).assign(spans=(("time", "side"), DAYS[["t", "ahead"]].to_numpy()))
    data["time"].attrs["bounds"] = "spans"
    assert series(record(data, "wind"), "wind").index[0] == DAYS["ahead"][0]
    assert series(record(data, "wind", reading={"time_bounds": False}), "wind").index[0] == DAYS["t"][0]


def test_predict_knows_stations_by_their_ids(tmp_path):
    run = exframe.fit(config(named(["calm", "windy"]), "wind", thresholds={"values": [8]}), tmp_path / "run")
    same, swapped = (exframe.predict(run, named(order, DAYS[-7:])) for order in (["calm", "windy"], ["windy", "calm"]))
    xr.testing.assert_equal(same["probability"], swapped["probability"])
    assert same["probability"].sel(station="calm").max() < same["probability"].sel(station="windy").min()


def test_predict_reads_as_training_did(tmp_path):
    table = weather(200, "D", "2021-01-01").assign(x=lambda table: 1 + table["wind"] / 1000)
    form = "{t.month}/{t.day}/{t.year} 12:00;{x:.3f};{comma}"
    text = "Time zone: Asia/Tokyo\ndate;x;wind (kt)\n" + rows(form, table).replace(".", ",")
    settings = {"units": {"wind": "kt -> km/h"}, "thresholds": {"values": [8]}}
    run = exframe.fit(config(written(tmp_path, text), "wind", **settings), tmp_path / "run")
    week = table[96:99]
    latest = "date;x;wind\n" + rows("{t.month}/{t.day}/{t.year} 12:00;{x:.3f};6", week).replace(".", ",")
    found = exframe.predict(run, written(tmp_path, latest, "latest.csv"))
    tidy = "date,x,wind\n" + rows("{t:%Y-%m-%d}T03:00Z,{x:.3f},6", week)
    assert list(found["time"].values) == [np.datetime64("2021-04-09T03")]
    xr.testing.assert_equal(found["probability"], exframe.predict(run, written(tmp_path, tidy, "b.csv"))["probability"])
