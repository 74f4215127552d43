import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from cf_checker import assert_cf
from simulators.gridded_rain import run

from exframe import warn
from exframe.cli import main
from exframe.errors import ExframeError

FORMAT_1 = Path(__file__).with_name("format-1") / "rule.json"
RULE = warn.Rule(threshold=5, radius=10, cutoff=0.25, dressing=0.2, units="mm", variable="forecast", members=4)


@pytest.fixture(scope="module")
def data():
    return xr.concat([run(day, members=4, hours=2, size=20) for day in range(2)], "time")


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize(
    ("dressing", "cutoff"), [(0, 0.25), (0, 0.3), (0.2, 0.5), (0.2, 0.125), (0.2, 0.75), (0.5, 0.07)]
)
def test_the_warning_is_the_optimal_quantile_against_the_threshold(data, dressing, cutoff, strict):
    # Whole millimetres put many members exactly on the threshold.
    forecast = data.forecast.round()
    maps = warn.issue(dataclasses.replace(RULE, dressing=dressing, cutoff=cutoff, strict=strict), forecast)
    assert 0 < maps.warning.mean() < 1
    np.testing.assert_array_equal(maps.warning, maps.optimal_quantile > 5 if strict else maps.optimal_quantile >= 5)
    np.testing.assert_array_equal(maps.warning, maps.probability >= cutoff)
    alone = warn.optimal_quantile(warn.disc_maximum(forecast, 10), cutoff, dressing=dressing)
    np.testing.assert_allclose(maps.optimal_quantile, alone, rtol=1e-6, atol=1e-6)


def test_the_file_keeps_times_positions_projection_and_gaps(data, tmp_path, caplog):
    forecast = data.forecast.isel(member=slice(3)).where(data.latitude < 43.5).assign_attrs(grid_mapping="crs")
    source = xr.Dataset({"forecast": forecast, "crs": ((), 0, {"grid_mapping_name": "latitude_longitude"})})
    maps = warn.issue(RULE, source, out=tmp_path / "map.nc")
    assert "tuned on 4 member(s) and this forecast has 3" in caplog.text
    with xr.open_dataset(tmp_path / "map.nc", decode_timedelta=True) as written:
        xr.testing.assert_equal(written, maps)
        assert written.warning.dims == ("time", "lead", "latitude", "longitude")
        assert written.valid_time[1, 1] == np.datetime64("2023-05-02T02")
        assert written.warning[..., -1, :].isnull().all()
        assert written[written.warning.grid_mapping].grid_mapping_name == "latitude_longitude"
        assert (written.operator, written.cutoff, written.optimal_quantile.quantile_level) == (">=", 0.25, 0.75)
    assert not source.latitude.attrs


def projected(data):
    axes = {axis: (axis, 4000.0 * np.arange(20), {"units": "m"}) for axis in "yx"}
    crs = {"grid_mapping_name": "lambert_azimuthal_equal_area", "false_easting": 0.0, "false_northing": 0.0}
    crs |= {"latitude_of_projection_origin": 52.0, "longitude_of_projection_origin": 10.0}
    field = data.forecast.rename(latitude="y", longitude="x").assign_coords(axes).assign_attrs(grid_mapping="crs")
    return xr.Dataset({"forecast": field, "crs": ((), 0, crs)})


def table(data):
    rows = data.forecast.isel(latitude=[3, 15], longitude=4).to_dataframe().reset_index()
    return rows.assign(station=np.where(rows.latitude < 43.5, "Sète", "Albi"))


@pytest.mark.parametrize(
    ("layout", "dims"),
    [
        (lambda data: data, ("time", "lead", "latitude", "longitude")),
        (lambda data: data.isel(lead=0, drop=True), ("valid_time", "latitude", "longitude")),
        (lambda data: projected(data.isel(time=0)), ("lead", "y", "x")),
        (table, ("time", "lead", "station")),
    ],
)
def test_the_file_passes_the_cf_checker(data, layout, dims, tmp_path):
    maps = warn.issue(RULE, layout(data), out=tmp_path / "map.nc")
    assert_cf(tmp_path / "map.nc")
    with xr.open_dataset(tmp_path / "map.nc", decode_timedelta=True) as written:
        xr.testing.assert_equal(written, maps)
        assert written.warning.dims == dims
        assert written.valid_time.standard_name == "time"
        assert written.attrs.get("featureType") == ("timeSeries" if "station" in dims else None)


def test_fields_of_another_length_than_in_tuning_are_pointed_out(data, caplog):
    warn.issue(dataclasses.replace(RULE, field_hours=24), data)
    assert "tuned on fields 24 h apart, and these are 1 h apart" in caplog.text


def test_a_rule_of_format_1_still_warns_the_same():
    rule = warn.Rule.load(FORMAT_1)
    later = {"below": False, "statistic": "sum", "forecast": None, "reading": {}}
    assert {"format_version": 1, **dataclasses.asdict(rule)} == json.loads(FORMAT_1.read_text()) | later
    hourly = [[[10, 0, 0], [20, 0, 5]], [[0, 0, 0], [0, 0, 40]]]
    coords = {"lead": [3, 6], "latitude": ("station", [45, 45.2, 46]), "longitude": ("station", [3, 3, 3])}
    maps = warn.issue(FORMAT_1, xr.DataArray(hourly, coords, ("member", "lead", "station")))
    assert maps.probability.values == pytest.approx([0.25, 0.25, 0.5 - 0.25 * (1 - 10 / (8 * 6**0.5)) ** 2])
    assert maps.warning.values.tolist() == [1, 1, 1]


@pytest.mark.parametrize("name", ["hourly", "totals"])
def test_rules_of_format_1_give_the_maps_that_their_release_gave(name):
    stored = xr.load_dataset(FORMAT_1.with_name("issued.nc"), decode_timedelta=True)
    maps = warn.issue(FORMAT_1.with_name(f"{name}.json"), stored[["forecast", "total"]])
    np.testing.assert_array_equal(maps.lead, stored[f"{name}_end"])
    for key in ("probability", "warning", "optimal_quantile"):
        np.testing.assert_allclose(maps[key], stored[f"{name}_{key}"], atol=1e-5)


def test_a_new_run_is_read_as_the_archive_was(data, tmp_path):
    """One short run shows neither that it holds totals, nor their unit or level."""
    hourly = xr.concat([run(day, members=2, hours=4, size=16) for day in range(2)], "time")
    totals = (hourly.forecast.astype(float).cumsum("lead") / 25.4).drop_attrs()
    archive = hourly.assign(forecast=totals * xr.DataArray([0, 1], {"height": [2, 10]}))
    aim = {"members": "forecast", "observed": "analysis", "threshold": 5, "radius": 0, "score": "ets"}
    warn.tune(archive, **aim, level=10, units={"forecast": "inch"}, out=tmp_path / "rule.json")
    maps = warn.issue(tmp_path / "rule.json", archive.forecast.isel(time=0, lead=[0, 1]))
    np.testing.assert_allclose(maps.probability, warn.probability(hourly.forecast[0, :, :2], 5), atol=1e-5)
    assert maps.warning.any()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:100], "not JSON"),
        (lambda text: "[1]", "no format_version"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 3'), "format 3.*Upgrade exframe"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "lacks 'below'"),
        (lambda text: text.replace('"notes"', '"forecast": {"kind": "rain"}, "notes"'), "forecast is"),
        (lambda text: text.replace('"notes"', '"reading": {"units": 3}, "notes"'), "reading is"),
        (lambda text: text.replace('"dressing": 0.2,', ""), "lacks 'dressing'"),
        (lambda text: text.replace('"strict": false', '"strict": "no"'), "strict is 'no'"),
        (lambda text: text.replace('"cutoff": 0.', '"cutoff": 1.'), "cutoff is 1.*between 0 and 1"),
        (lambda text: text.replace('"threshold": 30.0', '"threshold": NaN'), "threshold is nan"),
        (lambda text: text.replace('"value"', '"valeu"'), "unknown key 'valeu'"),
    ],
)
def test_a_damaged_or_newer_rule_is_refused(spoil, message, tmp_path):
    (tmp_path / "rule.json").write_text(spoil(FORMAT_1.read_text()))
    with pytest.raises(ExframeError, match=f"rule.json.*{message}"):
        warn.Rule.load(tmp_path / "rule.json")


def test_a_rule_saved_by_a_windows_editor_opens(tmp_path):
    for encoding in ("utf-8-sig", "utf-16"):
        (tmp_path / "rule.json").write_text(FORMAT_1.read_text(), encoding=encoding, newline="\r\n")
        assert warn.Rule.load(tmp_path / "rule.json") == warn.Rule.load(FORMAT_1)


def test_mistakes_on_the_command_line(capsys):
    assert main(["warn", "issue", "absent.json", "absent.nc"]) == 2
    assert main(["warn", "tune", "a.nc", "--members", "a", "--observed", "b", "--accumulations", "6h"]) == 2
    first, second = capsys.readouterr().err.splitlines()
    assert "Cannot read the rule absent.json" in first
    assert "HOURS:THRESHOLD" in second


@pytest.mark.parametrize("layout", ["stations", "one point", "date line", "plane"])
def test_every_kind_of_grid_is_issued_and_drawn(data, layout, tmp_path):
    field = data.forecast.isel(time=0, lead=0) * 4
    field = {
        "stations": field.stack(station=("latitude", "longitude")).reset_index("station")[:, ::7],
        "one point": field.isel(latitude=14, longitude=13),
        "date line": field.assign_coords(longitude=(field.longitude + 357.5) % 360 - 180),
        "plane": field.rename(latitude="y", longitude="x").assign_coords(
            {axis: (axis, 4000 * np.arange(20), {"units": "m"}) for axis in "yx"}
        ),
    }[layout]
    maps = warn.issue(RULE, field, out=tmp_path / "map.nc", picture=tmp_path / "map.png")
    assert_cf(tmp_path / "map.nc")
    np.testing.assert_array_equal(maps.probability, warn.probability(warn.disc_maximum(field, 10), 5))
    assert maps.probability.any()
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
