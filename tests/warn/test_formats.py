"""A perfect forecast gives a perfect rule, and issues the observed events, in any form that the reader takes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from field_files import LATITUDE, LONGITUDE, by_valid_time, gauges, message, rain, write_grib

from exframe import warn
from exframe.cli import main
from exframe.errors import ExframeError

TRUTH = rain(runs=2, leads=4, members=1)
ANALYSIS = by_valid_time(TRUTH.isel(member=0, drop=True)).transpose("time", ...).rename("seen")
AIM = {"members": "tp", "observed": "seen", "threshold": 2, "radius": 0, "dressing": 0, "score": "csi"}


def plain_rule(threshold, units, **changes):
    return warn.Rule(threshold=threshold, radius=0, cutoff=0.5, dressing=0, units=units, **changes)


@pytest.mark.parametrize(("kind", "edition"), [("steps", 2), ("totals", 1), ("buckets", 2)])
def test_grib_is_brought_to_the_period_of_the_observations_and_issued_over_it(kind, edition, tmp_path):
    pytest.importorskip("eccodes")
    path = write_grib(tmp_path / "run.grib", TRUTH, kind, edition=edition)
    six_hourly = ANALYSIS.coarsen(time=2, coord_func="max").sum().round(1).assign_attrs(units="mm")
    for observed, hours, cases in ((ANALYSIS, 3, 240), (gauges(TRUTH, "seen"), 3, 24), (six_hourly, 6, 120)):
        rule = warn.tune([path, observed], **AIM, units={"seen": "mm"}).rule
        assert (rule.value, rule.accumulation, rule.cases) == (1, hours, cases)
    np.testing.assert_array_equal(warn.issue(rule, path).warning.values.ravel(), six_hourly.values.ravel() >= 2)
    shortest = warn.issue(plain_rule(2, "mm"), path, members="tp").warning
    np.testing.assert_array_equal(shortest, TRUTH.isel(member=0) >= 2)


def test_a_variable_and_a_level_of_a_whole_model_in_alternating_rows(tmp_path, monkeypatch, capsys):
    pytest.importorskip("eccodes")
    values = np.tile([301.0, 300, 299, 298, 297, 296], (5, 1))
    model = [message(values, mode=16, shortName="2t"), message(values - 9, typeOfLevel="surface", paramId=130)]
    model += [
        message(values + up, typeOfLevel="isobaricInhPa", level=at, paramId=130) for at, up in ((850, 2), (500, 9))
    ]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.grib2").write_bytes(b"".join(model))
    plain_rule(300, "K").save("rule.json")
    command = ["warn", "issue", "rule.json", "model.grib2", "--no-picture", "--members"]
    for flags, row in ((["t2m"], [1, 1, 0, 0, 0, 0]), (["t", "--level", "850"], [1, 1, 1, 1, 0, 0])):
        assert main([*command, *flags]) == 0
        assert xr.load_dataset("map.nc").warning.values.tolist() == [row] * 5
    assert main([*command, "t"]) == 2
    assert "--level" in capsys.readouterr().err
    with pytest.raises(ExframeError, match="at an instant, so it makes no period of 6 h"):
        warn.issue(plain_rule(300, "K", accumulation=6), "model.grib2", members="t2m")


def test_wrf_totals_are_differenced_and_flags_overrule_the_name(tmp_path, monkeypatch, capsys):
    amounts, dims = TRUTH[0, :, 0].values, ("Time", "south_north", "west_east")
    north, east = (np.broadcast_to(axis, amounts.shape) for axis in (LATITUDE[:, None], LONGITUDE))
    coords = {"XTIME": ("Time", pd.date_range("2024-01-01", periods=4)), "XLAT": (dims, north), "XLONG": (dims, east)}
    totals = (dims, amounts.cumsum(axis=0), {"units": "mm"})
    monkeypatch.chdir(tmp_path)
    xr.Dataset({"RAINNC": totals, "x7": totals}, coords).to_netcdf("wrf.nc")
    plain_rule(5, "mm").save("rule.json")
    for flags, expected in (
        (["RAINNC"], amounts[1:]),
        (["RAINNC", "--accumulated"], totals[1]),
        (["x7", "--accumulated", "x7", "--kinds", "x7=rain"], amounts[1:]),
    ):
        assert main(["warn", "issue", "rule.json", "wrf.nc", "--no-picture", "--members", *flags]) == 0
        np.testing.assert_array_equal(xr.load_dataset("map.nc").warning, expected.round(1) >= 5)
    assert "x7: rain, in mm, a total since the run's start (from the setting kinds; the setting accumulated)" in (
        capsys.readouterr().err
    )


def test_a_flag_says_that_gauges_are_stamped_at_the_start_of_their_period(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRUTH.rename("tp").to_netcdf("runs.nc")
    gauges(TRUTH).assign(time=lambda rows: rows.time - pd.Timedelta(hours=3)).to_csv("gauges.csv", index=False)
    flags = "--members tp --observed rain --threshold 2 --radius 0 --dressing 0 --periods.rain [0,3]"
    assert main(["warn", "tune", "runs.nc", "gauges.csv", *flags.split()]) == 0
    assert (warn.Rule.load("rule.json").value, warn.Rule.load("rule.json").cases) == (1, 24)
    assert main(["warn", "issue", "rule.json", "runs.nc", "--no-picture"]) == 0


def test_stations_in_other_units_take_their_positions_from_a_table():
    observed = gauges(TRUTH, "wind").assign(wind=lambda rows: 3 * rows.wind.round())
    positions = observed.drop_duplicates("station")[["station", "latitude", "longitude"]]
    observed = observed[["time", "station", "wind"]]
    forecast = observed.assign(si10=observed.wind * 1852 / 3600).drop(columns="wind")
    aim = AIM | {"members": "si10", "observed": "wind", "threshold": 6, "units": {"si10": "m/s", "wind": "kt"}}
    rule = warn.tune([forecast, observed], **aim, stations=positions).rule
    assert (rule.value, rule.units, rule.events) == (1, "kt", (observed.wind >= 6).sum())
    assert warn.issue(rule, forecast, stations=positions).warning.sum() == rule.events
    with pytest.raises(ExframeError, match="no positions.*--stations"):
        warn.issue(rule, forecast)
