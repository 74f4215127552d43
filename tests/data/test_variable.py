import numpy as np
import pytest

from exframe import ExframeError, Variable
from exframe.data.units import change, parse_unit, same_unit

RANDOM = np.random.default_rng(0)
SHOWERS = RANDOM.gamma(0.5, 6, 500) * (RANDOM.random(500) < 0.4)


@pytest.mark.parametrize(
    ("name", "unit", "description", "kind"),
    [
        ("tp", "m", "", "rain"),
        ("RAINNC", "mm", "", "rain"),
        ("x", "kg m-2 s-1", "", "rain"),
        ("x", "m s-1", "lwe_precipitation_rate", "rain"),
        ("precipitation_probability", "%", "", "other"),
        ("rain", "%", "", "other"),
        ("terrain", "m", "", "other"),
        ("wind_speed", "", "", "speed"),
        ("x", "kt", "", "speed"),
        ("u10", "m s**-1", "", "other"),
        ("x", "m/s", "eastward_wind", "other"),
        ("wind_power", "", "", "other"),
        ("wind_direction", "degree", "", "direction"),
        ("wind_chill", "degC", "", "temperature"),
        ("x", "K", "", "temperature"),
        ("t", "m", "", "other"),
    ],
)
def test_the_kind_comes_from_the_metadata_and_the_name(name, unit, description, kind):
    assert Variable.decide(name, unit, description=description).kind == kind


def test_the_setting_beats_the_file_and_the_values_come_last():
    assert Variable.decide("wind", "m/s", kinds={"WIND": "other"}, values=SHOWERS).kind == "other"
    assert Variable.decide("wind", values=SHOWERS).kind == "speed"
    assert str(Variable.decide("x", values=SHOWERS)) == "x: rain, no unit (from values that are often 0, never less)."
    share = Variable.decide("x", values=np.clip(SHOWERS, 0, 1))
    assert (share.kind, share.lower, share.upper) == ("other", 0, 1)
    with pytest.raises(ExframeError, match="Did you mean 'rain'"):
        Variable.decide("x", kinds={"x": "rainy"})


@pytest.mark.parametrize(
    ("text", "scale"),
    [("kg m**-2 s**-1", 1e-3), ("mm/day", 1e-3 / 86400), ("mm/3h", 1e-3 / 10800), ("inch/hour", 0.0254 / 3600)],
)
def test_rates(text, scale):
    assert (parse_unit(text).kind, parse_unit(text).scale) == ("speed", pytest.approx(scale, rel=1e-12))
    assert same_unit("mm h-1", "mm/hr")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_converting_neither_breaks_nor_makes_a_tie(dtype):
    celsius = np.arange(-400, 500) / 10
    kelvin = (celsius + 273.15).astype(dtype)
    assert np.array_equal(change(kelvin, parse_unit("K"), parse_unit("degC")), celsius)
    below = np.nextafter(kelvin.astype(np.float32), np.float32(0))
    assert (change(below, parse_unit("K"), parse_unit("degC")) < celsius).all()


def test_sunshine_is_often_0_but_is_no_rain():
    kinds = [Variable.decide(name, values=SHOWERS).kind for name in ("x", "ghi", "global_(w/m^2)", "cloud_base")]
    assert kinds == ["rain", "other", "other", "other"]
    assert Variable.decide("temp_radiation_shield").kind == "temperature"


def test_kinds_may_leave_out_a_names_unit():
    assert Variable.decide("x_(mm)", kinds={"*": "speed", "X": "other"}).kind == "other"
