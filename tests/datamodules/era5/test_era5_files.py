import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from field_files import LATITUDE as NORTH
from field_files import LONGITUDE as EAST
from field_files import message
from scipy import integrate

from exframe.data.fields import Options
from exframe.data.pairing.sources import listed
from exframe.datamodules.era5.climatology import SeasonalCycle, choose_harmonics
from exframe.datamodules.era5.daily import DailyChannel, DailyMeans, choose
from exframe.datamodules.era5.derived import insolation, vorticity
from exframe.datamodules.era5.reanalysis import Reanalysis
from exframe.errors import ExframeError
from exframe.sphere.latlon import LatLon

TEMPERATURE = [DailyChannel("2m_temperature")]
LATITUDE, LONGITUDE = np.linspace(80, -80, 9), np.arange(-180, 180, 20.0)


def cds(times, seed=0, **extra):
    """A file of the current CDS, with random temperatures."""
    values = np.random.default_rng(seed).normal(280, 5, (len(times), 9, 18)).astype(np.float32)
    dims = ("valid_time", "latitude", "longitude")
    coords = {"valid_time": times, "latitude": LATITUDE, "longitude": LONGITUDE, "number": 0}
    return xr.Dataset({"t2m": (dims, values, {"units": "K"}), **extra}, coords)


def means(folder, channels=TEMPERATURE, clock=None, **options):
    daily = DailyMeans(Reanalysis(listed(folder, "root"), Options(**options)), channels, clock)
    return daily, daily.grid.restore(daily.read(daily.days))


@pytest.mark.parametrize(
    ("file", "first", "last"),
    [
        ("legacy_cds_t2m_packed.nc", "2021-03-01", "2021-03-01"),
        ("new_cds_t2m_mixed_expver.nc", "2014-01-01", "2024-12-01"),
    ],
)
def test_real_cds_temperatures(real_data, file, first, last):
    path = real_data / "era5/cds" / file
    daily, values = means(path)
    with netCDF4.Dataset(path) as raw:
        np.testing.assert_allclose(values[:, 0], raw["t2m"][:], rtol=1e-7)
        np.testing.assert_array_equal(daily.grid.given[0], raw["latitude"][:])
    assert [str(day) for day in daily.days[[0, -1]]] == [first, last]


def test_real_hourly_sums_end_at_midnight(real_data, tmp_path):
    path = real_data / "era5/cds/new_cds_tp_hourly.nc"
    daily, values = means(path, [DailyChannel("tp")])
    with netCDF4.Dataset(path) as raw:
        np.testing.assert_allclose(values[:, 0], raw["tp"][1:145].reshape(6, 24, 21, 21).sum(1), rtol=1e-5)
    assert str(daily.days[0]) == "2023-09-01"


def test_real_winds_give_speed_and_a_vorticity_that_follows_the_height(real_data):
    folder = real_data / "era5/ncep"
    daily, values = means(folder, [DailyChannel(name, 500) for name in ("geopotential", "wind_speed", "vorticity")])
    height, u, v = (xr.load_dataset(folder / f"{n}_2022_day5.nc")[n].sel(level=500) for n in ("hgt", "uwnd", "vwnd"))
    np.testing.assert_allclose(values[:, 0], 9.80665 * height, rtol=1e-6)
    np.testing.assert_allclose(values[:, 1], np.hypot(u, v), rtol=1e-6)
    # Geostrophic vorticity is the Laplacian of the geopotential over the Coriolis parameter.
    phi, geopotential = np.radians(height["lat"].values)[:, None], 9.80665 * height.values.astype(float)
    along = (np.roll(geopotential, 1, 2) - 2 * geopotential + np.roll(geopotential, -1, 2)) / np.cos(phi) ** 2
    across = np.gradient(np.cos(phi) * np.gradient(geopotential, axis=1), axis=1) / np.cos(phi)
    rows = slice(8, 24)
    expected = (along + across)[:, rows] / (6.371e6 * np.radians(2.5)) ** 2 / (2 * 7.292e-5 * np.sin(phi[rows]))
    assert np.corrcoef(expected.ravel(), values[:, 2, rows].ravel())[0, 1] > 0.9
    assert values[:, 2, rows].std() == pytest.approx(expected.std(), rel=0.25)
    assert daily.derived() == ["wind_speed_500", "vorticity_500"]


@pytest.mark.parametrize("latitude", [np.linspace(-90, 90, 73), np.linspace(-88.75, 88.75, 72)])
def test_vorticity_of_a_tilted_solid_rotation(latitude):
    grid = LatLon(latitude, np.arange(144) * 2.5)
    spin, position = np.array([1.0, 2.0, 3.0]) * 1e-6, grid.positions()
    wind, longitude = np.cross(spin, position) * 6.371e6, np.tile(np.radians(grid.longitude), len(latitude))
    east = np.stack([-np.sin(longitude), np.cos(longitude), 0 * longitude], axis=1)
    u, v = ((wind * direction).sum(1) for direction in (east, np.cross(position, east)))
    np.testing.assert_allclose(vorticity(u, v, grid), 2 * position @ spin, atol=1e-7)


def test_insolation():
    days, latitude = np.arange("2021", "2022", dtype="datetime64[D]"), np.linspace(-89.75, 89.75, 360)
    year = np.average(insolation(days, latitude), axis=1, weights=np.cos(np.radians(latitude)))
    assert year.mean() == pytest.approx(1361 / 4, rel=1e-3)
    assert str(days[year.argmax()]) in ("2021-01-02", "2021-01-03", "2021-01-04")
    # At the June solstice the sun stands at 23.44 degrees north, 1.0163 astronomical units away.
    tilt, phi = np.radians([23.44, 52])
    height = integrate.quad(
        lambda h: max(0, np.sin(phi) * np.sin(tilt) + np.cos(phi) * np.cos(tilt) * np.cos(h)), 0, np.pi
    )
    expected = 1361 / 1.0163**2 * np.array([0, height[0] / np.pi, np.sin(tilt)])
    np.testing.assert_allclose(insolation(days[[171]], np.array([-90, 52, 90]))[0], expected, rtol=1e-3, atol=1e-9)


def test_a_day_without_all_its_times_is_left_out(tmp_path):
    data = cds(pd.date_range("2020-01-01", periods=16, freq="6h"))
    data.isel(valid_time=[5, 4, 3, 2, 1, 0]).to_netcdf(tmp_path / "a.nc")
    data.isel(valid_time=[5, 6, 7, 8, 9, 11, 12, 13, 14, 15]).to_netcdf(tmp_path / "b.nc")
    daily, values = means(tmp_path)
    np.testing.assert_allclose(values[:, 0], data["t2m"].resample(valid_time="1D").mean()[[0, 1, 3]], rtol=1e-6)
    assert daily.partial_days == 1


def hourly_rain(form):
    """Three days of hourly amounts in m, from midnight to midnight, and the file that holds them in some form."""
    times = pd.date_range("2020-01-01", periods=73, freq="h")
    amounts = (cds(times)["t2m"] - 280).clip(min=0).astype(float).assign_attrs(units="m") / 1000
    data, ends = amounts.to_dataset(name="tp"), times.values
    if form == "stepType":
        data["tp"].attrs["GRIB_stepType"] = "accum"
    elif form == "since midnight":
        data["tp"] = amounts.copy()
        data["tp"][1:] = amounts.values[1:].reshape(3, 24, 9, 18).cumsum(1).reshape(72, 9, 18)
    elif form == "rolling":
        data = amounts.rolling(valid_time=24).sum()[::6].to_dataset(name="total_precipitation_24hr")
    elif form == "stamped at the start":
        starts = ends - np.timedelta64(1, "h")
        data = data.assign(bounds=(("valid_time", "ends"), np.stack([starts, ends], 1)))
        data = data.assign_coords(valid_time=("valid_time", starts, {"bounds": "bounds"}))
        data["valid_time"].encoding["units"] = "hours since 2020-01-01"
    return amounts.values[1:].reshape(3, 24, 9, 18), data.assign_coords(
        valid_time=data["valid_time"] if "bounds" in data or form == "rolling" else times
    )


@pytest.mark.parametrize("form", ["stepType", "unmarked", "since midnight", "rolling", "stamped at the start"])
def test_rain_is_summed_over_the_day(tmp_path, form):
    amounts, data = hourly_rain(form)
    data.to_netcdf(tmp_path / "a.nc")
    daily, values = means(tmp_path, [DailyChannel(next(iter(data)))])
    np.testing.assert_allclose(values[-3:, 0], amounts.sum(1), rtol=1e-5, atol=1e-9)
    assert str(daily.days[-3]) == "2020-01-01"


@pytest.mark.parametrize(
    ("name", "options", "join"),
    [
        ("ssrd", {}, np.sum),
        ("mx2t", {}, np.max),
        ("mn2t", {}, np.min),
        ("msdwswrf", {}, np.mean),
        ("water", {"kinds": {"water": "rain"}}, np.sum),
        ("ssrd", {"accumulated": ["ssrd"]}, lambda values, axis: values[:, -1]),
    ],
)
def test_other_periods_are_known_by_name_or_by_a_setting(tmp_path, name, options, join):
    amounts, data = hourly_rain("unmarked")
    data.rename(tp=name).drop_attrs().to_netcdf(tmp_path / "a.nc")
    _, values = means(tmp_path, [DailyChannel(name)], **options)
    np.testing.assert_allclose(values[-3:, 0], join(amounts, axis=1), rtol=1e-5)


def test_a_day_that_cannot_be_made_is_refused(tmp_path):
    hourly_rain("unmarked")[1].isel(valid_time=slice(None, None, 6)).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(ExframeError, match="makes no whole day"):
        means(tmp_path, [DailyChannel("tp")], periods={"tp": 1})


def test_grib_and_netcdf_in_any_order_of_cells_and_levels_make_one_record(tmp_path):
    pytest.importorskip("eccodes")
    maps = np.random.default_rng(0).normal(5000, 100, (2, 2, 5, 6)).round()
    keys = {"typeOfLevel": "isobaricInhPa", "dataDate": 20200101, "dataTime": 0, "paramId": 129}
    messages = [message(9.80665 * maps[0, at], **keys, level=level) for at, level in enumerate((500, 700))]
    (tmp_path / "a.grib").write_bytes(b"".join(messages))
    coords = {"time": pd.to_datetime(["2020-01-02"]), "level": [500, 700], "lat": NORTH, "lon": EAST % 360}
    later = xr.DataArray(maps[1:], coords, list(coords), "hgt")
    later.sortby(["lat", "lon"]).sortby("level", ascending=False).transpose().to_netcdf(tmp_path / "b.nc")
    _, values = means(tmp_path, [DailyChannel("geopotential", level) for level in (500, 700)])
    np.testing.assert_allclose(values, 9.80665 * maps, rtol=1e-6)


def test_hourly_files_are_read_at_the_hours_of_training(tmp_path):
    data = cds(pd.date_range("2020-01-01", periods=24, freq="h"))
    data.to_netcdf(tmp_path / "a.nc")
    _, values = means(tmp_path, clock={"2m_temperature": [0, 43200]})
    np.testing.assert_allclose(values[0, 0], data["t2m"][[0, 12]].mean("valid_time"), rtol=1e-6)


def test_legacy_files_with_two_versions_and_other_units(tmp_path):
    data = cds(pd.date_range("2020-01-01", periods=4)).rename(valid_time="time")
    final = data["time"] < np.datetime64("2020-01-03")
    legacy = xr.concat([data.where(final), data.where(~final)], pd.Index([1, 5], name="expver")) - 273.15
    legacy["t2m"].attrs["units"] = "degC"
    packing = {"t2m": {"dtype": "int16", "scale_factor": 0.001, "add_offset": 7, "_FillValue": -32767}}
    legacy.transpose("time", ...).to_netcdf(tmp_path / "a.nc", format="NETCDF3_64BIT", encoding=packing)
    np.testing.assert_allclose(means(tmp_path)[1][:, 0], data["t2m"], atol=1e-3)


def test_levels_in_separate_files_and_speed_before_the_mean(tmp_path):
    times = pd.date_range("2020-01-01", periods=2, freq="12h")
    surface = cds(times)
    ones = xr.ones_like(surface["t2m"]).drop_attrs()
    surface.assign(lsm=ones / 4, z=ones).to_netcdf(tmp_path / "surface.nc")
    for level in (700.0, 500.0):
        winds = xr.Dataset({"u": ones * np.array([3, -3])[:, None, None] * level, "v": ones * 4 * level})
        winds.expand_dims(pressure_level=[level], axis=1).to_netcdf(tmp_path / f"{level}.nc")
    channels = choose(Reanalysis(listed(tmp_path, "root")), None, [500, 700])
    daily, values = means(tmp_path, channels)
    found = dict(zip(map(str, daily.channels), values[0, :, 0, 0], strict=True))
    assert (found["wind_speed_500"], found["wind_speed_700"], found["u_component_of_wind_500"]) == (2500, 3500, 0)
    assert len(found) == 10
    assert (daily.mask() == 0.25).all()


@pytest.mark.parametrize(
    ("change", "channel", "words"),
    [
        (lambda d: d + 1, TEMPERATURE[0], r"a.nc and .*b.nc: 't2m' for 2020-01-01T00:00 comes twice"),
        (lambda d: d.assign(t2m=d["t2m"].assign_attrs(units="Pa")), TEMPERATURE[0], "in Pa in .*b.nc"),
        (lambda d: d.isel(longitude=slice(0, None, 2)), TEMPERATURE[0], "b.nc has 9 x 9 points"),
        (lambda d: d.drop_vars("number").expand_dims(number=2), TEMPERATURE[0], "has 2 members"),
        (lambda d: d.rename(t2m="z").expand_dims(level=[850]), DailyChannel("geopotential", 500), "Its levels are 850"),
        (lambda d: d, DailyChannel("specific_humidity", 500), "has no specific_humidity at 500 hPa"),
    ],
)
def test_bad_files_are_named(tmp_path, change, channel, words):
    data = cds(pd.date_range("2020-01-01", periods=2))
    data.to_netcdf(tmp_path / "a.nc")
    change(data).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(ExframeError, match=words):
        means(tmp_path, [*dict.fromkeys([*TEMPERATURE, channel])])


def test_the_climatology_recovers_a_known_cycle():
    days = np.arange("1990", "2020", dtype="datetime64[D]")
    angle = 2 * np.pi * (pd.DatetimeIndex(days).day_of_year.values[:, None] - 1) / 365.25
    mean, deviation = 280 + 10 * np.cos(angle - 1) + 2 * np.sin(2 * angle), 3 + 1.5 * np.cos(angle)
    values = np.hstack([np.random.default_rng(0).normal(mean, deviation), np.full_like(mean, 271.0)])
    climatology = SeasonalCycle.fit(days, values, 3)
    fitted_mean, fitted_deviation = climatology.at(days)
    np.testing.assert_allclose(fitted_mean[:, :1], mean, atol=0.35)
    np.testing.assert_allclose(fitted_deviation[:, :1], deviation, rtol=0.05)
    np.testing.assert_allclose(climatology.anomaly(days, values)[:, 1], 0, atol=1e-6)
    assert choose_harmonics(days, values[:, :1]) >= 2
    annual = np.random.default_rng(1).normal(10 * np.cos(angle[:730]), 3, (730, 20))
    assert choose_harmonics(days[:730], annual) == choose_harmonics(days[:400], values[:400]) == 1
    with pytest.raises(ExframeError, match="all round the year"):
        SeasonalCycle.fit(days[:250], values[:250], 3)
