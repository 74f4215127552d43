import dataclasses

import numpy as np
import pytest
import xarray as xr
from simulators.gridded_rain import run

from exframe import warn
from exframe.errors import ExframeError

LOW = warn.Rule(threshold=4, radius=5, cutoff=0.3, dressing=0.2, units="mm", accumulation=2, variable="forecast")
HIGH = dataclasses.replace(LOW, threshold=30, radius=30, cutoff=0.18)
GIVEN = {"rules": [LOW, HIGH], "observed": "analysis"}


@pytest.fixture(scope="module")
def data():
    return xr.concat([run(day, members=4, hours=4, size=20) for day in range(3)], "time").astype(float)


def test_the_maps_are_those_of_the_wettest_period(data):
    sums = data.coarsen(lead=2, coord_func="max").sum()
    wettest = sums.isel(sums.analysis.max(["latitude", "longitude"]).argmax(...))
    members = wettest.forecast
    expected = {
        "observed": wettest.analysis,
        "quantile_1": warn.optimal_quantile(warn.disc_maximum(members, 5), 0.3),
        "quantile_2": warn.optimal_quantile(warn.disc_maximum(members, 30), 0.18),
        "control": members.sel(member=2),
        "median": members.median("member"),
        "probability": (members >= 12).mean("member"),
    }
    maps = warn.case(data, **GIVEN, threshold=12, control=2)
    assert list(maps) == list(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(maps[name], values, atol=1e-4)


def test_a_time_or_an_area_chooses_the_case(data):
    maps = warn.case(data, **GIVEN, time="2023-05-02T04:00+02:00")
    np.testing.assert_allclose(maps["observed"], data.analysis[1, :2].sum("lead"), atol=1e-4)
    assert maps["observed"].comment == "analysis over 2 h, valid at 2023-05-02 02:00 UTC, forecast 2 h ahead"
    marked = data.copy(deep=True)
    marked.analysis[0, 3, 0, 0], marked.analysis[2, 0, 19, 19] = 500, 900
    assert "05-03 02:00" in warn.case(marked, **GIVEN)["observed"].comment
    assert "05-01 04:00" in warn.case(marked, **GIVEN, area=(42, 43.5, 1, 2.5))["observed"].comment


def test_both_sides_are_read_as_in_tuning(data):
    bare = xr.Dataset({"ff": data.forecast, "wind": data.analysis * 3600 / 1852}).drop_attrs()
    units = {"ff": "m/s", "wind": "kt"}
    rule = warn.tune(bare, members="ff", observed="wind", threshold=10, radius=0, units=units).rule
    maps = warn.case(bare, rules=rule, observed="wind", time="2023-05-01T01")
    np.testing.assert_allclose(maps["observed"], bare.wind[0, 0])
    np.testing.assert_allclose(maps["control"], bare.ff[0, 0, 0] * 3600 / 1852, rtol=1e-6)
    assert warn.issue(rule, bare.ff).optimal_quantile.units == "kt"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": "2023-05-02T03:00"}, "The nearest are at .*2023-05-02T02:00, 2023-05-02T04:00"),
        ({"time": "noon"}, "not a time"),
        ({"area": (0, 1, 0, 1)}, "no value there"),
        ({"area": (1, 0, 0, 1)}, "south, north, west and east"),
        ({"rules": [LOW, dataclasses.replace(HIGH, accumulation=4)]}, "need one period"),
    ],
)
def test_mistakes(data, change, message):
    with pytest.raises(ExframeError, match=message):
        warn.case(data, **GIVEN | change)
