from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from exframe.data.quality import ranges, screen, warn_outside
from exframe.data.tables import read_table, variables
from exframe.errors import ExframeError

DEMO = Path(__file__).parents[2] / "configs/demo/observations.csv.gz"


def hourly(name, changes=(), values=None):
    values = np.random.default_rng(0).uniform(4, 12, 480).round(1) if values is None else np.array(values, dtype=float)
    for at, value in dict(changes).items():
        values[at] = value
    return pd.DataFrame({"station": "A", "time": pd.date_range("2020", periods=len(values), freq="h"), name: values})


def masked(frame, **settings):
    name = frame.columns[-1]
    return np.flatnonzero(screen(frame, [name], **settings)[0][name].isna()).tolist()


@pytest.mark.parametrize("name", ["wind_speed", "column_7"])
def test_the_demo_loses_its_1048_mph_and_nothing_else(name):
    frame = read_table(DEMO, columns={name: "wind_speed"})
    result, notes = screen(frame, variables(frame))
    assert frame[name].max() == pytest.approx(1048.36, abs=0.01)
    assert result[name].max() == pytest.approx(42.58, abs=0.01)
    assert result.isna().sum().sum() == frame.isna().sum().sum() + 1
    assert len(notes) == 1
    assert "1048.36 at EWR on 2013-02-12 08:00" in notes[0]


def test_no_real_knmi_value_is_masked(real_data):
    frame = read_table(real_data / "knmi/tidy_2016_2018.parquet")
    assert screen(frame, variables(frame))[0].equals(frame)


@pytest.mark.parametrize("name", ["rain", "precipitation", "obs", "wind_power"])
def test_a_cloudburst_is_never_masked(name):
    rng = np.random.default_rng(1)
    drizzle = rng.integers(1, 20, 480) * (rng.random(480) < 0.8)
    assert masked(hourly(name, {30: 950, 100: 4000}, drizzle)) == []


def test_a_north_wind_is_no_spike():
    assert masked(hourly("wind_direction", {5: 360}, [10, 20] * 12)) == []


@pytest.mark.parametrize("code", [-999, -9999, np.float32(-999.9), -32768, 9.97e36])
def test_usual_codes_are_masked_aloud(code, caplog):
    assert masked(hourly("rain", {3: code, 4: code})) == [3, 4]
    assert "rain: masked 2 value(s) that are usual codes" in caplog.text


def test_codes_that_can_be_real():
    assert masked(hourly("temperature", dict.fromkeys(range(30), 999.9))) == list(range(30))
    assert masked(hourly("pressure", {3: 999.9}, np.linspace(960, 999, 480))) == []
    assert masked(hourly("flux", {3: -999}), valid_range={"flux": [-2000, None]}) == []
    assert masked(hourly("rain", {3: 9999})) == [3]
    for name, code in (("rain", 999), ("temperature", -99)):
        with pytest.raises(ExframeError, match=f"{name} has {code} at A on 2020-01-01 03:00.*missing_values"):
            masked(hourly(name, {3: code}))
        assert masked(hourly(name, {3: code}), missing_values=[code]) == [3]


def test_other_days_change_nothing():
    frame = hourly("wind", {5: 1048, 30: 70})
    for later in (0, 1048, np.nan, 1e4 * frame["wind"][48:]):
        changed = frame.copy()
        changed.loc[48:, "wind"] = later
        assert [row for row in masked(changed) if row < 48] == [5]


def test_settings_by_name_and_glob():
    frame = hourly("m1", {0: -1, 1: 50, 2: 20}).assign(m2=lambda table: table["m1"])
    result, _ = screen(frame, ["m*"], missing_values={"M1": [-1]}, valid_range={"m2": [None, 60], "m*": [None, 20]})
    np.testing.assert_array_equal(result[["m1", "m2"]][:3], [[np.nan, -1], [np.nan, 50], [20, 20]])
    assert frame["m1"][0] == -1


@pytest.mark.parametrize(
    ("setting", "value", "expected"),
    [
        ("kt -> km/h", 10, 18.52),
        ("mph -> m s-1", 10, 4.4704),
        ("°F -> degC", 32, 0),
        ("K -> degF", 233.15, -40),
        ("0.01 inch -> mm", 100, 25.4),
        ("0.1 degC -> K", -15, 271.65),
        ("furlongs", 3, 3),
    ],
)
def test_units(setting, value, expected):
    result, _ = screen(hourly("x", values=[value]), ["x"], units={"x": setting})
    assert result["x"][0] == pytest.approx(expected, abs=1e-11)
    assert result.attrs["units"] == {"x": setting.split("-> ")[-1]}


def test_units_rule_out_the_impossible_in_daily_data():
    frame = hourly("x", {7: 1048, 9: 200}).assign(time=pd.date_range("2020", periods=480))
    assert masked(frame) == []
    assert "kept 2 suspicious value(s), such as 1048" in screen(frame, ["x"])[1][0]
    assert masked(frame, units={"x": "mph"}) == [7]
    with pytest.raises(ExframeError, match="x cannot be in degC"):
        masked(hourly("x", values=[280, 281, 282]), units={"x": "degC"})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"units": {"wnd": "m/s"}}, "units names 'wnd'.*Did you mean 'wind'"),
        ({"units": {"wind": "m/s -> mm"}}, "cannot convert wind"),
        ({"units": {"wind": "mph"}}, "the file says m s-1"),
        ({"valid_range": {"wind": [5, 1]}}, r"Give \[low, high\]"),
        ({"valid_range": [0, 1]}, "by variable"),
        ({"missing_values": ["M"]}, "reading.missing_text"),
    ],
)
def test_wrong_settings(settings, message):
    frame = hourly("wind")
    if settings.get("units") == {"wind": "mph"}:
        frame.attrs["units"] = {"wind": "m s-1"}
    with pytest.raises(ExframeError, match=message):
        screen(frame, ["wind"], **settings)


def test_stuck_sensors_are_reported_and_dry_spells_are_not():
    calm = dict.fromkeys(range(100, 173), 0)
    result, [note] = screen(hourly("wind", calm), ["wind"])
    assert "stuck; the value stays 0 at A on 2020-01-05 04:00 for 72 h" in note
    assert result["wind"].notna().all()
    assert screen(hourly("rain", calm), ["rain"])[1] == []


def test_inputs_in_another_unit_are_warned_of():
    trained = ranges({"t": [-10, 30, np.nan], "wind": [0, 20], "empty": [np.nan]})
    assert warn_outside({"t": [5, 12, 33], "wind": [np.nan], "empty": [1]}, trained) == []
    for new in ({"t": [283.0, 284.0]}, {"t": [40, 41, 28]}, {"wind": [5, 8, 45]}):
        [warning] = warn_outside(new, trained)
        assert "training range" in warning


@pytest.mark.parametrize(
    ("name", "setting", "unit", "factor"),
    [
        ("gust_kmh", None, "kmh", 1),
        ("gust_kmh", "-> m/s", "m/s", 1 / 3.6),
        ("rain_mm", "0.1 mm -> mm", "mm", 0.1),
        ("temp_in", None, None, 1),
        ("above_5_mm", None, None, 1),
    ],
)
def test_a_unit_at_a_names_end_counts_unless_a_setting_gives_one(name, setting, unit, factor):
    frame = hourly(name)
    result, _ = screen(frame, [name], units=setting and {name: setting})
    assert result.attrs["units"].get(name) == unit
    np.testing.assert_allclose(result[name], frame[name] * factor)
