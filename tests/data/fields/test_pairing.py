"""A perfect forecast scores 0 through `verify`, in whatever period, unit and place the two files have it."""

import cftime
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from field_files import by_valid_time, gauges, message, rain, write_grib

import exframe
from exframe import ExframeError
from exframe.cli import main
from exframe.data.fields import Catalogue

TRUTH = rain(runs=4, leads=8, members=1)
FORECAST = TRUTH.isel(member=0, drop=True)
ANALYSIS = by_valid_time(FORECAST).transpose("time", ...).assign_attrs(units="mm")
DAILY = ANALYSIS.coarsen(time=8, coord_func="max").sum().assign_attrs(units="mm")


def scores(forecast, observed, /, name="tp", **options):
    """The largest Brier score or CRPS, and the cases by lead."""
    if isinstance(forecast, xr.DataArray):
        forecast = forecast.to_dataset(name=name)
    if isinstance(observed, xr.DataArray):
        observed = observed.to_dataset(name="seen")
    defaults = {"observed": "seen", "thresholds": [1, 5], "resamples": 0} | (
        {} if "probability" in options else {"members": name}
    )
    table = exframe.verify(
        [*(forecast if isinstance(forecast, list) else [forecast]), observed], **defaults | options
    ).scores
    table = table[table.metric.isin(["crps", "brier"])]
    return round(table.value.max(), 6), {
        None if lead != lead else lead: cases for lead, cases in zip(table.lead, table.cases, strict=True)
    }


def with_bounds(amounts, hours, method="sum", stamp="start"):
    ends = amounts.time.values
    data = amounts.assign_attrs(cell_methods=f"area: mean time: {method} (interval: 1 hour)").to_dataset(name="seen")
    data["bnds"] = (("time", "nv"), np.column_stack([ends - np.timedelta64(hours, "h"), ends]))
    stamps = ends - np.timedelta64({"start": hours, "middle": hours // 2}[stamp], "h")
    return data.assign_coords(time=("time", stamps, {"bounds": "bnds"}))


@pytest.mark.parametrize("kind", ["steps", "totals", "buckets"])
def test_amounts_are_made_over_the_observations_period(kind, tmp_path):
    pytest.importorskip("eccodes")
    path = write_grib(tmp_path / "run.grib2", TRUTH, kind)
    assert scores(path, ANALYSIS) == (0, dict.fromkeys(range(3, 25, 3), 120))
    assert scores(path, DAILY) == (0, {24: 120})
    assert scores(path, with_bounds(DAILY, 24)) == (0, {24: 120})
    assert scores(path, gauges(TRUTH, "seen")) == (0, dict.fromkeys(range(3, 25, 3), 12))
    with pytest.raises(ExframeError, match="4 h, cannot be made"):
        scores(path, with_bounds(DAILY, 4))


def test_observations_are_summed_where_the_forecast_is_coarser():
    totals = FORECAST.cumsum("lead").sel(lead=[12, 24]).assign_attrs(units="mm", GRIB_stepType="accum")
    assert scores(totals, ANALYSIS) == (0, {12: 120, 24: 120})


def test_a_period_that_is_only_supposed_is_refused_if_the_amounts_speak_against_it():
    daily = FORECAST.coarsen(lead=4, coord_func="max").sum().assign_attrs(units="mm")
    with pytest.raises(ExframeError, match="times the observations.*--periods.tp HOURS"):
        scores(daily, ANALYSIS)
    assert scores(daily, ANALYSIS, periods={"tp": 12}) == (0, {12: 120, 24: 120})
    assert scores(FORECAST.sel(lead=[12, 24]), ANALYSIS) == (0, {12: 120, 24: 120})


def test_the_settings_overrule_the_file():
    mislabelled = FORECAST.assign_attrs(units="mm", GRIB_stepType="accum")
    assert scores(mislabelled, ANALYSIS)[0] == scores(mislabelled, ANALYSIS, accumulated=[])[0] == 0
    with pytest.raises(ExframeError, match="falls with the lead"):
        scores(mislabelled, ANALYSIS, accumulated=["tp"])
    nameless = [item.drop_attrs(deep=False) for item in (FORECAST, DAILY)]
    assert scores(*nameless, name="x", kinds={"x": "rain"}) == (0, {24: 120})


@pytest.mark.parametrize(("unit", "scale"), [("mm", 1), ("m", 1e-3), ("", 1)])
def test_totals_under_a_name_that_tells_nothing(unit, scale):
    for values, period in ((FORECAST.cumsum("lead"), {"total"}), (FORECAST, {"", "sum"})):
        field = Catalogue([(values * scale).assign_attrs(units=unit).rename("fc")]).field("fc")
        assert field.variable.period in period


def test_a_dry_day_whose_totals_were_once_packed():
    jitter = xr.zeros_like(FORECAST) + np.random.default_rng(0).choice([0, 0.02], FORECAST.shape)
    assert scores(jitter.assign_attrs(units="mm"), ANALYSIS * 0, accumulated=["tp"])[0] < jitter.max()


def test_a_run_that_starts_at_lead_0_with_its_start_as_a_variable():
    runs = []
    for run in FORECAST.cumsum("lead").reindex(lead=range(0, 25, 3), fill_value=0):
        valid = ("lead", run.time.values + run.lead.values.astype("m8[h]"), {"standard_name": "time"})
        data = run.drop_vars("time").assign_coords(lead=valid).rename(lead="time").expand_dims(height0=[0.0])
        data = data.assign_attrs(units="kg/m^2").to_dataset(name="precipitation_amount_acc")
        runs.append(data.assign(forecast_reference_time=run.time.values))
    assert scores(runs, ANALYSIS, "precipitation_amount_acc") == (0, dict.fromkeys(range(3, 25, 3), 120))


def test_wrf_totals_along_xtime():
    totals = ANALYSIS.cumsum("time").drop_attrs(deep=False)
    north, east = (np.broadcast_to(axis, totals.shape) for axis in xr.broadcast(totals.latitude, totals.longitude))
    dims = ("Time", "south_north", "west_east")
    coords = {"XTIME": ("Time", totals.time.values), "XLAT": (dims, north), "XLONG": (dims, east)}
    assert scores(xr.DataArray(totals.values, coords, dims, attrs={"units": "mm"}), ANALYSIS, "RAINNC") == (
        0,
        {None: 31 * 30},
    )


def test_reanalysis_sums_as_they_come_or_from_midnight():
    hourly = (ANALYSIS / 1000).assign_attrs(units="m", GRIB_stepType="accum").rename(time="valid_time")
    land = hourly.copy(data=hourly.values.reshape(4, 8, 5, 6).cumsum(1).reshape(hourly.shape))
    final = hourly.valid_time < hourly.valid_time[9]
    versions = xr.concat([hourly.where(~final), hourly.where(final)], pd.Index([5, 1], name="expver"))
    for observed in (hourly, land, versions):
        assert scores(FORECAST, observed, thresholds=[0.001, 0.005]) == (0, dict.fromkeys(range(3, 25, 3), 120))


def test_maxima_are_maximised_and_instants_make_no_maximum():
    gusts = FORECAST.assign_attrs(units="m/s", cell_methods="time: maximum")
    highest = ANALYSIS.coarsen(time=8, coord_func="max").max().assign_attrs(units="m/s")
    assert (
        scores(gusts, highest, "gust")
        == scores(gusts, with_bounds(highest, 24, "maximum", "middle"), "gust")
        == (0, {24: 120})
    )
    instants, daily = gusts.assign_attrs(cell_methods="time: point"), with_bounds(highest, 24, "maximum")
    with pytest.raises(ExframeError, match="period cannot be made.*--periods.gust 3"):
        scores(instants, daily, "gust")
    assert scores(instants, daily, "gust", periods={"gust": 3}) == (0, {24: 120})


def test_rates_on_either_side():
    assert scores((FORECAST / 3 / 3600).assign_attrs(units="kg m-2 s-1"), DAILY) == (0, {24: 120})
    assert scores(FORECAST, DAILY.assign_attrs(units="mm/day")) == (0, {24: 120})


def test_a_unit_that_one_side_lacks_is_checked_against_the_values():
    metres, plain = (FORECAST / 1000).assign_attrs(units="m"), ANALYSIS.drop_attrs(deep=False)
    assert scores(metres, plain.to_dataset(name="rain"), "fc", observed="rain")[0] == 0
    with pytest.raises(ExframeError, match="is in m .* has no units"):
        scores(metres, plain, "fc")
    assert scores(metres, plain, "fc", units={"seen": "mm"})[0] == 0
    kelvin = (FORECAST + 273.15).astype("f4").assign_attrs(units="K")
    assert scores(kelvin, plain, "t2m", thresholds=[0, 1, 5])[0] == 0
    with pytest.raises(ExframeError, match="is in K .* has no units"):
        scores(kelvin, plain * 1.8 + 32, "t2m")


@pytest.mark.parametrize("label", [{}, {"units": "not known here"}])
@pytest.mark.parametrize("stated", [True, False])
def test_kelvin_and_metres_are_known_by_their_size(label, stated):
    plain, forecast = ANALYSIS.drop_attrs(deep=False), FORECAST.drop_attrs(deep=False)
    millimetres, celsius = (plain.assign_attrs(units=unit) if stated else plain for unit in ("mm", "degC"))
    assert scores((forecast / 1000).assign_attrs(label), millimetres)[0] == 0
    assert scores((forecast + 273.15).assign_attrs(label), celsius, "t2m")[0] == 0


def test_a_forecast_that_misses_the_first_rain_is_not_taken_for_metres():
    forecast = FORECAST.drop_attrs(deep=False).copy()
    forecast[:-1] /= 1000
    assert 0 < scores(forecast, ANALYSIS)[0] < float(ANALYSIS.max())
    assert scores(forecast, ANALYSIS) == scores(forecast.assign_attrs(units="mm"), ANALYSIS)


@pytest.mark.parametrize(("factor", "doubted"), [(3.6, True), (1.3, False)])
def test_sizes_that_lie_far_apart_get_a_note(factor, doubted):
    files = [(factor * FORECAST).drop_attrs(deep=False).to_dataset(name="wind")]
    files += [ANALYSIS.drop_attrs(deep=False).to_dataset(name="seen")]
    notes = exframe.verify(files, members="wind", observed="seen", thresholds=[1], resamples=0).notes
    assert any("units may differ" in note for note in notes) == doubted


def test_the_samples_of_a_generative_model_are_members():
    drawn = xr.concat([FORECAST, FORECAST + 1], "sample").assign_attrs(units="mm")
    assert scores(drawn, ANALYSIS) == scores(drawn.rename(sample="member"), ANALYSIS)


def test_a_period_may_end_in_its_last_second():
    observed = with_bounds(DAILY, 24)
    observed["bnds"][:, 1] -= np.timedelta64(1, "s")
    assert scores(FORECAST, observed) == (0, {24: 120})


def test_a_lead_that_is_named_for_days():
    daily = FORECAST.isel(lead=[-1]).assign_coords(lead=[1]).rename(lead="lead_day").drop_attrs(deep=False)
    assert scores(daily, ANALYSIS.drop_attrs(deep=False), "t2m") == (0, {24: 120})


def test_nines_are_no_temperature():
    members = xr.concat([FORECAST, FORECAST, FORECAST * 0 + 9999], "member").assign_attrs(units="degC")
    assert scores(members, ANALYSIS.assign_attrs(units="degC"), "t2m")[0] == 0


def test_zones_and_calendars():
    zoned = ANALYSIS.assign_coords(time=ANALYSIS.indexes["time"].tz_localize("UTC").tz_convert("Asia/Tokyo"))
    text = ANALYSIS.assign_coords(time=[time.isoformat() for time in zoned.indexes["time"]])
    assert scores(FORECAST, zoned) == scores(FORECAST, text) == scores(FORECAST, ANALYSIS)
    march = ANALYSIS.sel(time=slice("2024-03-01", None))
    assert scores(FORECAST, march.convert_calendar("noleap")) == scores(FORECAST, march)
    with pytest.raises(ExframeError, match="calendar 360_day"):
        scores(
            FORECAST,
            march.assign_coords(time=[cftime.Datetime360Day(*t.timetuple()[:4]) for t in march.indexes["time"]]),
        )


@pytest.mark.parametrize(
    "mapping",
    [
        {
            "grid_mapping_name": "lambert_azimuthal_equal_area",
            "latitude_of_projection_origin": 52.0,
            "longitude_of_projection_origin": 10.0,
        },
        {
            "grid_mapping_name": "rotated_latitude_longitude",
            "grid_north_pole_latitude": 40.0,
            "grid_north_pole_longitude": -170.0,
        },
    ],
)
def test_a_grid_that_only_its_mapping_places(mapping):
    rotated = "grid_north_pole_latitude" in mapping
    axes = {
        name: (name, np.arange(size) * (0.1 if rotated else 10.0), {} if rotated else {"units": "km"})
        for name, size in (("y", 5), ("x", 6))
    }
    grid = FORECAST.rename(latitude="y", longitude="x").assign_coords(axes).assign_attrs(units="mm", grid_mapping="crs")
    data = xr.Dataset({"tp": grid, "crs": ((), 0, mapping)})
    # At the middle of a rotated grid, its axes run east and north from 50 N, 10 E.
    place = (
        (10 + 0.2 / np.cos(np.radians(50.3)), 50.3)
        if rotated
        else pyproj.Proj("+proj=laea +lat_0=52 +lon_0=10")(2e4, 3e4, inverse=True)
    )
    table = ANALYSIS[:, 3, 2].to_series().rename("seen").reset_index().assign(station="a", lon=place[0], lat=place[1])
    assert scores(data, table) == (0, dict.fromkeys(range(3, 25, 3), 4))
    if not rotated:
        elsewhere = ANALYSIS.rename(latitude="y", longitude="x").assign_coords(axes).assign_attrs(grid_mapping="crs")
        with pytest.raises(ExframeError, match="do not overlap"):
            scores(
                data,
                xr.Dataset({"seen": elsewhere, "crs": ((), 0, mapping | {"longitude_of_projection_origin": -2.5})}),
            )


def test_a_gauge_with_another_interval_is_left_out_and_named(capsys, tmp_path):
    table = gauges(TRUTH, "rain")
    table[(table.station != "c") | (table.time.dt.hour % 6 == 0)].to_csv(tmp_path / "gauges.csv", index=False)
    FORECAST.cumsum("lead").to_dataset(name="tp").to_netcdf(tmp_path / "run.nc")
    assert main(f"verify {tmp_path}/* --members tp --observed rain --thresholds 1 --resamples 0".split()) == 0
    said = capsys.readouterr().out
    assert "Station(s) c do not report every 3 h" in said and "Matched 64 of the 96" in said
    assert "Forecast tp: rain, in mm, a total since the run's start (from its name; values that never fall" in said


@pytest.mark.parametrize(
    ("stated", "event", "unit"),
    [
        ("greater_than", np.greater, 1),
        ("less_than", np.less, 1),
        ("less_than_or_equal_to", np.less_equal, 1),
        ("greater_than_or_equal_to", np.greater_equal, 1e-3),
    ],
)
def test_the_operator_and_the_unit_of_a_threshold(stated, event, unit):
    limits = xr.DataArray([1.0, 5.0], dims="amount")
    attrs = {"spp__relative_to_threshold": stated, "units": "mm" if unit == 1 else "m"}
    chance = event(FORECAST, limits).astype("f4").assign_coords(amount=(limits * unit).astype("f4").assign_attrs(attrs))
    assert (FORECAST == 1).any()
    for below in (False, True):
        assert scores(chance.assign_attrs(units="1"), ANALYSIS, "p", probability="p", below=below)[0] == 0


@pytest.mark.parametrize("whole", [1, 100])
def test_probability_messages_are_told_apart_by_their_limits(whole, tmp_path):
    pytest.importorskip("eccodes")
    keys = {
        "productDefinitionTemplateNumber": 9,
        "parameterCategory": 1,
        "parameterNumber": 8,
        "typeOfStatisticalProcessing": 1,
    }
    keys |= {
        "probabilityType": 1,
        "scaleFactorOfUpperLimit": 1,
        "dataDate": 20240227,
        "dataTime": 0,
        "stepRange": "0-24",
    }
    messages = [message((DAILY[0] >= limit) * whole, **keys, scaledValueOfUpperLimit=10 * limit) for limit in (20, 10)]
    (tmp_path / "p.grib2").write_bytes(b"".join(messages))
    assert scores(tmp_path / "p.grib2", ANALYSIS, probability="*", thresholds=[10, 20]) == (0, {24: 30})
    with pytest.raises(ExframeError, match="holds probabilities"):
        scores(tmp_path / "p.grib2", ANALYSIS, "*")


def runs_by_valid_time(values, name, attrs=lambda run: {}):
    for run in values:
        valid = ("lead", run.time.values + run.lead.values.astype("m8[h]"), attrs(run))
        yield run.drop_vars("time").assign_coords(lead=valid).rename(lead="time").to_dataset(name=name)


def test_runs_of_totals_that_give_no_issue_time():
    assert scores(list(runs_by_valid_time(FORECAST.cumsum("lead"), "tp")), ANALYSIS) == (0, {None: 4 * 7 * 30})
    assert scores(list(runs_by_valid_time(FORECAST, "tp")), DAILY) == (0, {None: 4 * 30})


def test_the_start_of_a_run_in_an_attribute():
    every_lead = (0, dict.fromkeys(range(3, 25, 3), 120))

    def start(run):
        return {"reference_date": run.time.dt.strftime("%Y.%m.%d %H:%M:%S UTC").item()}

    assert scores(list(runs_by_valid_time(FORECAST.cumsum("lead"), "tp", start)), ANALYSIS) == every_lead
    hours = FORECAST.rename(lead="ahead").assign_coords(ahead=("ahead", FORECAST.lead.values, {"units": "hours"}))
    runs = [
        run.drop_vars("time").assign_attrs(initial_time=run.time.dt.strftime("%m/%d/%Y (%H:%M)").item())
        for run in hours
    ]
    assert scores([run.rename("tp") for run in runs], ANALYSIS) == scores(hours, ANALYSIS) == every_lead


def test_dates_written_as_numbers():
    days = ANALYSIS.time.dt.strftime("%Y%m%d").astype(int) + ANALYSIS.time.dt.hour / 24
    absolute = ANALYSIS.assign_coords(time=("time", days.values, {"units": "day as %Y%m%d.%f"}))
    digits = FORECAST.assign_coords(time=FORECAST.time.dt.strftime("%Y%m%d%H").values.astype(int))
    assert scores(digits, absolute) == scores(FORECAST, ANALYSIS)


def test_overlapping_sums_that_are_named_for_their_hours():
    ours, theirs = FORECAST.rolling(lead=4).sum(), ANALYSIS.rolling(time=4).sum().to_dataset(name="rain_12h")
    assert scores(ours, theirs, "total_precipitation_12hr", observed="rain_12h") == (
        0,
        dict.fromkeys(range(12, 25, 3), 120),
    )


@pytest.mark.parametrize(("moved", "period"), [(-3, [0, 3]), (3, [-6, -3]), (0, None)])
def test_observations_that_are_stamped_at_another_time_are_noticed(moved, period):
    seen = ANALYSIS.assign_coords(time=ANALYSIS.time + np.timedelta64(moved, "h")).rename("seen")
    result = exframe.verify([FORECAST.rename("tp"), seen], observed="seen", members="tp", thresholds=[1], resamples=0)
    advice = [note.rpartition(" ")[2] for note in result.notes if "far better" in note]
    assert advice == ([f"[{period[0]},{period[1]}]."] if period else [])
    assert scores(FORECAST, seen, periods={"seen": period or 3}) == (0, dict.fromkeys(range(3, 25, 3), 120))


def test_a_position_that_was_never_written_is_unknown():
    positions = {"lat": ("station", [50.0, 9.969209968386869e36]), "lon": ("station", [5.0, 9.969209968386869e36])}
    data = xr.Dataset({"t2m": ("station", [280.0, 281.0])}, positions | {"station": ["a", "b"]})
    np.testing.assert_array_equal(Catalogue([data]).field("t2m").grid.y, [50, np.nan])
