import numpy as np
import pytest

from exframe.datamodules.stations.channels import fit_channels

RNG = np.random.default_rng(0)
SPEED, DIRECTION = RNG.weibull(2, 5000) * 6, RNG.uniform(0, 360, 5000)


def names(training, directions=None):
    return [channel.name for channel in fit_channels(training, directions)]


@pytest.mark.parametrize(
    ("speed", "direction"),
    [
        ("wind_speed", "wind_direction"),
        ("wind_speed", "wind_dir"),
        ("wind_speed_10m", "wind_direction_10m"),
        ("windspeed", "winddirection"),
        ("wind_speed_(m/s)", "wind_direction_(deg)"),
        ("wind_speed", "wind_from_direction"),
        ("wspd", "wdir"),
        ("ff", "dd"),
        ("ws", "wd"),
    ],
)
def test_wind_is_found_under_its_usual_names(speed, direction):
    assert names({speed: SPEED, direction: DIRECTION}) == [speed, f"{speed}_east", f"{speed}_north"]


def test_lookalikes_are_no_directions():
    training = {
        "sw_dir": RNG.uniform(0, 300, 5000),
        "temp_deg": RNG.normal(10, 5, 5000),
        "dd": RNG.uniform(1, 31, 5000),
    }
    assert names(training) == list(training)


def test_the_setting_overrides_the_names():
    assert names({"a": SPEED, "b": DIRECTION}, {"b": "a"}) == ["a", "a_east", "a_north"]
    assert names({"wind_direction": DIRECTION}, {}) == ["wind_direction"]


def test_components_point_where_the_wind_blows_to():
    _, east, north = fit_channels({"ff": SPEED, "dd": DIRECTION}, None)
    reports = {"ff": np.array([10.0, 10, 0, 3]), "dd": np.array([270, 360, np.nan, 990])}
    for channel, expected in ((east, [10, 0, 0, np.nan]), (north, [0, -10, 0, np.nan])):
        np.testing.assert_allclose(channel.of(reports) * channel.scale + channel.centre, expected, atol=1e-9)


def test_rain_gets_a_log_scale_that_does_not_depend_on_its_unit():
    rain = RNG.lognormal(size=5000) * (RNG.random(5000) < 0.1)
    (millimetres,), (metres,) = (fit_channels({"x": rain * factor}, None) for factor in (1, 1e-3))
    assert millimetres.kind == "log"
    np.testing.assert_allclose(metres.of({"x": rain * 1e-3}), millimetres.of({"x": rain}), atol=1e-9)


def test_one_absurd_report_hardly_moves_the_scale():
    (clean,), (spoiled,) = (fit_channels({"x": values}, None) for values in (SPEED, np.append(SPEED, 1e6)))
    assert spoiled.kind == "plain"
    assert (spoiled.centre, spoiled.scale) == pytest.approx((clean.centre, clean.scale), rel=0.01)


@pytest.mark.parametrize("values", [np.full(5000, 0.1, np.float32), np.zeros(5000), np.append(np.zeros(5000), 4.0)])
def test_constant_and_very_rare_values_scale_safely(values):
    (channel,) = fit_channels({"x": values}, None)
    assert abs(channel.of({"x": values})[0]) < 0.1
    assert channel.scale > 1e-3
