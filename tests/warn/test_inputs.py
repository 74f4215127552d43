"""However the same archive is laid out, the same rule comes out."""

import numpy as np
import pytest
import xarray as xr
from simulators.gridded_rain import run

from exframe import warn
from exframe.errors import ExframeError

AIM = {"members": "forecast", "observed": "analysis", "threshold": 12, "radius": 12, "accumulation": 2, "score": "ets"}


def result(sources, **options):
    rule = warn.tune(sources, **{**AIM, **options}).rule
    return rule.cases, rule.events, pytest.approx(rule.value, abs=1e-6), pytest.approx(rule.cutoff, abs=3e-6)


def by_valid_time(field):
    stacked = field.stack(case=("time", "lead"))
    valid = (stacked.time + stacked.lead).values
    return stacked.drop_vars(["case", "time", "lead"]).rename(case="time").assign_coords(time=valid)


@pytest.fixture(scope="module")
def data():
    return xr.concat([run(day, members=3, hours=4, size=16) for day in range(2)], "time")


@pytest.fixture(scope="module")
def expected(data):
    summed = data.coarsen(lead=2, coord_func="max").sum()
    rule = warn.tune(summed, **{**AIM, "accumulation": None}).rule
    assert rule.cases == 2 * 2 * 16**2 and 0 < rule.cutoff < 1
    return rule.cases, rule.events, rule.value, rule.cutoff


def stations(data):
    flat = data.stack(station=("latitude", "longitude")).reset_index("station").reset_coords(["latitude", "longitude"])
    return flat.isel(station=np.random.default_rng(0).permutation(16**2)).rename(latitude="LAT", longitude="LON")


def cf_names(data):
    named = data.rename(time="forecast_reference_time", lead="forecast_period", member="realization")
    return named.assign_coords(time=named.forecast_reference_time + named.forecast_period)


LAYOUTS = {
    "as it is": lambda d: (d, {}),
    "transposed and flipped": lambda d: (d.transpose(*reversed(list(d.dims))).sortby("latitude", ascending=False), {}),
    "leads as plain hours": lambda d: (d.assign_coords(lead=[1, 2, 3, 4]), {}),
    "CF names": lambda d: (cf_names(d), {}),
    "scattered points": lambda d: (stations(d), {}),
    "positions repeated for each run": lambda d: (
        xr.concat([stations(d).isel(time=t) for t in (0, 1)], "time", "all"),
        {},
    ),
    "analyses by valid time": lambda d: ([d.forecast, by_valid_time(d.analysis)], {}),
    "both by valid time": lambda d: (xr.Dataset({name: by_valid_time(d[name]) for name in d}), {}),
    "a source for each hour": lambda d: ([d.isel(time=t, lead=h) for t in (1, 0) for h in range(4)], {}),
    "a source for each member": lambda d: ([*(d.forecast.isel(member=m) for m in (2, 0, 1)), d.analysis], {}),
    "a variable for each member": lambda d: (
        d.drop_dims("member").assign({f"m{m}": d.forecast.isel(member=m, drop=True) for m in range(3)}),
        {"members": "m*"},
    ),
    "an unusual member name": lambda d: (d.rename(member="draw"), {"member_dimension": "draw"}),
    "metres": lambda d: (d.assign(forecast=(d.forecast.astype(float) / 1000).assign_attrs(units="m")), {}),
    "totals": lambda d: (d.assign(forecast=d.forecast.astype(float).cumsum("lead")), {"cumulative": True}),
    "totals that nothing declares": lambda d: (d.assign(forecast=d.forecast.astype(float).cumsum("lead")), {}),
    "totals by name": lambda d: (
        d.assign(forecast=d.forecast.astype(float).cumsum("lead")),
        {"accumulated": ["forecast"]},
    ),
    "totals with the name of the analyses": lambda d: (
        d.forecast.astype(float).cumsum("lead").rename("tp"),
        {
            "members": "tp",
            "observed": "tp",
            "observed_files": by_valid_time(d.analysis).rename("tp"),
            "cumulative": True,
        },
    ),
    "a rate": lambda d: (d.assign(forecast=(d.forecast.astype(float) / 3600).assign_attrs(units="kg m-2 s-1")), {}),
    "one of several levels": lambda d: (
        d.assign(forecast=d.forecast * xr.DataArray([0, 1], {"height": [2, 10]})),
        {"level": 10},
    ),
    "a DataFrame with a row for each member": lambda d: (d.to_dataframe().reset_index(), {}),
    "a grid, and a DataFrame of gauges": lambda d: (
        [d.forecast, by_valid_time(d.analysis).to_dataframe().reset_index()],
        {},
    ),
    "two-hourly totals and hourly analyses": lambda d: (
        [d.forecast.astype(float).cumsum("lead").isel(lead=[1, 3]), by_valid_time(d.analysis)],
        {"cumulative": True, "accumulation": None},
    ),
    "one name for both": lambda d: (
        d.forecast.rename("tp"),
        {"members": "tp", "observed": "tp", "observed_files": by_valid_time(d.analysis).rename("tp")},
    ),
    "longitudes from 0 to 360": lambda d: ([d.forecast.assign_coords(longitude=d.longitude + 360), d.analysis], {}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(data, expected, name):
    sources, options = LAYOUTS[name](data)
    assert expected == result(sources, **options)


def test_netcdf_and_zarr_files(data, expected, tmp_path):
    data.forecast.to_dataset().to_zarr(tmp_path / "forecast.zarr", consolidated=False)
    for index, field in enumerate(by_valid_time(data.analysis).transpose("time", ...)):
        field.to_netcdf(tmp_path / f"analysis-{index}.nc")
    assert expected == result([tmp_path / "forecast.zarr", tmp_path / "*.nc", tmp_path / "analysis-0.nc"])
    with pytest.raises(ExframeError, match="one of the input files"):
        result(tmp_path / "*", out=tmp_path / "analysis-1.nc")


def test_grib_with_a_control_and_perturbed_members(data, expected, tmp_path):
    eccodes = pytest.importorskip("eccodes")
    totals = data.forecast.astype(float).cumsum("lead").transpose("time", "member", "lead", ...).values
    grid = {"Ni": 16, "Nj": 16, "jScansPositively": 1, "bitsPerValue": 32}
    for axis, letter in (("latitude", "j"), ("longitude", "i")):
        grid[f"{axis}OfFirstGridPointInDegrees"], grid[f"{axis}OfLastGridPointInDegrees"] = data[axis].values[[0, -1]]
        grid[f"{letter}DirectionIncrementInDegrees"] = 0.05
    with (tmp_path / "ensemble.grib2").open("wb") as file:
        for day, member, hour in np.ndindex(totals.shape[:3]):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            keys = {"productDefinitionTemplateNumber": 11, "paramId": 228228, "typeOfProcessedData": 4 if member else 3}
            keys |= {"number": member, "dataDate": 20230501 + day, "dataTime": 0, "stepRange": f"0-{hour + 1}"}
            for key, value in (keys | grid).items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, totals[day, member, hour].ravel())
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    sources = [tmp_path / "ensemble.grib2", by_valid_time(data.analysis)]
    assert expected == result(sources, members="tp", cumulative=True)
    assert expected == result(sources, members="tp")


def test_real_grib_totals(real_data):
    path = real_data / "meteonet" / "arpege_PRECIP_SE_20180501000000.grib"
    rule = warn.Rule(threshold=5, radius=0, cutoff=0.5, dressing=0, units="mm", accumulation=12, cumulative=True)
    maps = warn.issue(rule, path, members="tp")
    with xr.open_dataset(path, engine="cfgrib", indexpath="", decode_timedelta=True) as data:
        np.testing.assert_allclose(maps.optimal_quantile, [data.tp[11], (data.tp[23] - data.tp[11]).clip(0)], atol=1e-5)
    assert maps.warning.any()


def test_gauges_are_scored_at_their_nearest_cell_and_those_outside_are_left_out(data):
    cells = {name: xr.DataArray([1, 5, 9, 14, 3], dims="station") for name in ("latitude", "longitude")}
    gauges = data.analysis.isel(cells)
    gauges["latitude"] = gauges.latitude + np.array([0.02, -0.02, 0.01, 0, -1])
    rule = warn.tune([data.forecast, gauges], **{**AIM, "accumulation": None, "threshold": 2}, observed_radius=0).rule
    warned = warn.issue(rule, data).warning.isel(cells)[..., :4] == 1
    event = gauges.values[..., :4] >= 2
    assert (rule.cases, rule.events, rule.hit_rate) == (32, event.sum(), warned.values[event].mean())
    assert "1 station(s) lie outside the grid or have no position, and are left out: 42.1500N 2.1500E." in rule.notes


def test_gaps_are_counted_and_never_filled(data):
    forecast = [data.forecast.isel(time=0, lead=[0, 1, 3]), data.forecast.isel(time=1)]
    analysis = by_valid_time(data.analysis).drop_isel(time=5).copy()
    analysis[0, :5, 0] = -77
    rule = warn.tune([*forecast, analysis], **AIM, missing_values=[-77]).rule
    assert (rule.fields, rule.cases) == (2, 2 * 16**2 - 5)
    assert sum(note.startswith(("1 period(s) of 2 h lack", "1 forecast(s) of 2 h lack")) for note in rule.notes) == 2
    assert any("--missing-values" in note for note in warn.tune([*forecast, analysis], **AIM).rule.notes)


def test_thinning_and_leads_choose_the_cases(data):
    rule = warn.tune(data, **AIM, thin=4, leads=[3]).rule
    event = warn.disc_maximum(data.analysis.isel(lead=[1, 2]).sum("lead"), 12)[..., ::4, ::4] >= 12
    assert (rule.cases, rule.events) == (32, event.sum())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: [d, d.assign(forecast=d.forecast + 1)], "comes twice"),
        (lambda d: [d.forecast, d.analysis, d.analysis + 1], "different observations"),
        (lambda d: d.rename(member="height"), "--columns.member height"),
        (lambda d: d.assign(forecast=d.forecast.assign_attrs(units="m/s")), "does not convert to mm"),
        (lambda d: [d.forecast, d.analysis.assign_coords(latitude=d.latitude - 20)], "No observed point lies"),
        (lambda d: [d.forecast.isel(time=0), d.analysis.isel(time=1)], "valid at 2023-05-01T02:00 to"),
        (lambda d: d.isel(lead=1), "--periods.forecast HOURS"),
        (lambda d: stations(d).assign(LAT=lambda s: s.LAT + s.time.dt.day), "vary with 'time'"),
        (lambda d: d.drop_vars("latitude"), "no positions"),
    ],
)
def test_faulty_archives(data, spoil, message):
    with pytest.raises(ExframeError, match=message):
        result(spoil(data))
