import numpy as np
import pytest
import xarray as xr
from grids import HOUR, SITES, START, forecasts, look_up, query

from exframe.data.description import Sites
from exframe.data.split import Split
from exframe.datamodules.stations.gridded import GriddedForecasts
from exframe.errors import ExframeError

# Around (51, 0): north first, west first.
PLACE = np.array([[124.75, 125, 125.25], [99.75, 100, 100.25], [74.75, 75, 75.25]])


def saved(data, folder, name="model.nc"):
    data.to_netcdf(folder / name)
    return folder / name


def clock(values):
    return values[:, 0, :, 0, 0, 1, 1].tolist()


@pytest.mark.parametrize(
    ("name", "variable", "position", "size"),
    [
        ("arpege_10m_NW", "u10", [(48.45, -4.41), (50.57, 0.03)], 5),
        ("arpege_10m_SE", "v10", [(41.92, 8.79), (45.73, 5.08)], 5),
        ("arome_P_sea_level_SE", "msl", [(41.92, 8.79), (45.73, 5.08)], 11),
        ("arpege_3D_height_SE", "pres", [(41.92, 8.79), (45.73, 5.08)], 5),
        ("arome_PRECIP_SE", "tp", [(41.92, 8.79), (43.9, 8.21)], 11),
    ],
)
def test_real_grib_equals_a_direct_look_up(real_data, name, variable, position, size):
    path = real_data / "meteonet" / f"{name}_20180501000000.grib"
    issues = (np.datetime64("2018-05-01") - START) // HOUR + np.array([0, 11, 17])
    asked = query(issues, Sites(("a", "b"), *np.transpose(position)), tuple(np.arange(1.0, 7)))
    values, lookup = look_up(path, asked, variables=[variable], patch=size)
    assert lookup.usable().all()
    with xr.open_dataset(path, engine="cfgrib", backend_kwargs={"indexpath": ""}, decode_timedelta=True) as data:
        field = data[variable].load()
    if variable == "tp":
        field = (field - field.shift(step=1, fill_value=0)).clip(min=0)
    reach = (np.arange(size) - size // 2) * (0.025 if name.startswith("arome") else 0.1)
    for time, hour in enumerate([0, 11, 17]):
        for site, (lat, lon) in enumerate(position):
            steps = (hour + np.arange(1, 7)) * HOUR
            direct = field.sel(step=steps, latitude=lat - reach, longitude=lon + reach, method="nearest")
            assert direct.latitude[0] > direct.latitude[-1]
            # cfgrib rounds to single precision before the totals are subtracted.
            np.testing.assert_allclose(values[time, site].squeeze(), direct, rtol=0, atol=1e-5 * (variable == "tp"))
    assert values.std() > 0


def as_projected(data):
    latitude, longitude = xr.broadcast(data.latitude, data.longitude)
    flat = data.drop_vars(["latitude", "longitude"]).rename(latitude="j", longitude="i")
    skew = 1e-3 * longitude.values
    flat = flat.assign_coords(lat=(("j", "i"), latitude.values + skew), lon=(("j", "i"), longitude.values))
    return flat.isel(j=slice(None, None, -1)).transpose(..., "i", "j")


def by_valid_time(data):
    run = data.isel(time=0).rename(time="forecast_reference_time")
    return run.assign_coords(time=run.forecast_reference_time + run.step).swap_dims(step="time")


FORMS = {
    "plain": lambda data: data,
    "south first": lambda data: data.sortby("latitude"),
    "0 to 360": lambda data: data.assign_coords(longitude=data.longitude % 360).sortby("longitude"),
    "other names and order": lambda data: data.rename(latitude="lat", longitude="lon", step="lead_time").transpose(
        "lon", "lead_time", "lat", "time"
    ),
    "numbered steps": lambda data: data.assign_coords(step=("step", np.arange(25), {"units": "hours"})),
    "projected": as_projected,
    "valid time and step": lambda data: by_valid_time(data).drop_vars("forecast_reference_time"),
    "valid time and run": lambda data: by_valid_time(data).drop_vars("step"),
    "members": lambda data: xr.concat([data - 1, data + 1], "member"),
    "one height": lambda data: data.expand_dims(height=[10.0]),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_layout_gives_the_same_patches(tmp_path, form):
    values, _ = look_up(saved(FORMS[form](forecasts()), tmp_path), query([2, 5]))
    assert clock(values) == [[3, 4, 5], [6, 7, 8]]
    np.testing.assert_array_equal(values[1, 0, 2, 1, 0], PLACE)


def test_zarr_and_a_file_for_each_step_and_variable(tmp_path):
    data = forecasts(runs=[0, 3], steps=range(5))
    data.to_zarr(tmp_path / "model.zarr", consolidated=False)
    for name in data.data_vars:
        for run, step in np.ndindex(2, 5):
            saved(data[[name]].isel(time=run, step=step), tmp_path, f"{name}{run}{step}.nc")
    whole, split = (look_up(tmp_path / files, query([1, 3]))[0] for files in ("model.zarr", "*.nc"))
    assert clock(whole) == [[2, 3, 4], [301, 302, 303]]
    np.testing.assert_array_equal(whole, split)


def test_levels_run_from_the_ground_up(tmp_path):
    level = xr.DataArray([500.0, 1000.0, 850.0], dims="level", attrs={"units": "hPa"})
    data = (forecasts(runs=[0]) + level).assign_coords(level=level)
    values, _ = look_up(saved(data, tmp_path), query([0]))
    assert values[0, 0, 0, 0, :, 1, 1].tolist() == [1001, 851, 501]
    for index in range(3):
        saved(data.isel(level=index), tmp_path, f"level{index}.nc")
    np.testing.assert_array_equal(
        look_up(tmp_path / "level*.nc", query([0]), levels=[500, 850])[0], values[..., 1:, :, :]
    )


@pytest.mark.parametrize("delay", [0, 3, 4.5, 13])
def test_a_sample_sees_the_latest_run_that_was_available(tmp_path, delay):
    runs, hours = np.array([0, 6, 12, 24, 30, 36, 42, 48]), np.arange(-2, 80)
    values, lookup = look_up(saved(forecasts(runs), tmp_path), query(hours), delay=delay)
    for time, hour in enumerate(hours):
        able = runs[(runs + delay <= hour) & (hour + 3 - runs <= 24)]
        assert lookup.usable()[time].all() == bool(len(able))
        if len(able):
            assert clock(values)[time] == [99 * able[-1] + hour + lead for lead in (1, 2, 3)]


def test_each_station_hour_is_stored_once(tmp_path):
    _, lookup = look_up(saved(forecasts(runs=range(0, 240, 24), steps=range(73)), tmp_path), query([0]))
    start, step = lookup.store["start"], lookup.store["step"]
    # A day's issue times reach up to 27 hours; the rest of the 72 is never seen.
    assert (step[start == start[0]] / 3600).tolist() == list(range(1, 28))
    assert len(lookup.store["patches"]) == len(start) * len(SITES)


def test_the_nearest_step_serves(tmp_path):
    values, lookup = look_up(saved(forecasts([0], [0, 1, 2, 3, 6, 9]), tmp_path), query([2, 5, 7, 8]))
    assert clock(values)[:3] == [[3, 3, 6], [6, 6, 9], [9, 9, 9]]
    assert lookup.usable()[:, 0].tolist() == [True, True, True, False]


def test_totals_become_amounts_an_hour(tmp_path):
    data = forecasts([0], [1, 2, 3, 6])[["clock"]]
    data["clock"] = (0 * data.clock + xr.DataArray([2, 1.99, 5, 17], dims="step")).assign_attrs(units="mm")
    values, _ = look_up(saved(data, tmp_path), query([0, 3]), accumulated=["clock"])
    np.testing.assert_allclose(clock(values), [[2, 0, 3.01], [3.01, 4, 4]], rtol=1e-6)
    with pytest.raises(ExframeError, match="no total since"):
        look_up(saved(-data, tmp_path, "falling.nc"), query([0]), accumulated=["clock"])


def test_a_flux_keeps_its_sign_and_a_field_without_steps_serves_them_all(tmp_path):
    data = forecasts([0], [1, 2, 3])
    data["clock"] = (-(data.clock**2)).assign_attrs(units="J m-2")
    data["place"] = data.place.isel(time=0, step=0, drop=True)
    values, lookup = look_up(saved(data, tmp_path), query([0]), accumulated=["clock"])
    assert clock(values) == [[-1, -3, -5]]
    assert (values[0, 0, :, 1, 0] == PLACE).all()
    roots = -np.sqrt([1, 3, 5])
    scaled = lookup.cut(np.arange(1), np.arange(1))["model"][0, 0, :, 0, 1, 1]
    np.testing.assert_allclose(scaled, (roots - roots.mean()) / roots.std(), rtol=1e-5)


def test_undeclared_totals_are_pointed_out(tmp_path):
    _, lookup = look_up(saved(forecasts(), tmp_path), query([0]))
    assert any("clock never falls" in note for note in lookup.notes)


def test_edges_and_stations_outside(tmp_path):
    sites = Sites(("corner", "far", "nowhere"), np.array([53.05, 51, np.nan]), np.array([-2, 2.4, np.nan]))
    values, lookup = look_up(saved(forecasts(), tmp_path), query([0], sites))
    assert lookup.usable().tolist() == [[True, False, False]]
    assert values[0, 0, 0, 1, 0].tolist() == [[298, 298, 298.25], [298, 298, 298.25], [273, 273, 273.25]]
    assert "which repeats: corner" in " ".join(lookup.notes)
    assert "not forecast: far, nowhere" in " ".join(lookup.notes)


def test_a_global_grid_wraps(tmp_path):
    data = forecasts([0]).isel(longitude=0, drop=True).expand_dims(longitude=np.arange(0.0, 360, 10))
    values, _ = look_up(saved(0 * data + data.longitude, tmp_path), query([0]))
    assert values[0, 0, 0, 0, 0, 1].tolist() == [350, 0, 10]


def test_damage_is_skipped_and_counted(tmp_path):
    for run in (0, 6, 12, 18, 30, 36):
        data = forecasts([run])
        saved({12: data[["clock"]], 30: data * np.nan}.get(run, data), tmp_path, f"{run}.nc")
    (tmp_path / "6.nc").write_bytes((tmp_path / "6.nc").read_bytes()[:3000])
    values, lookup = look_up(tmp_path / "*.nc", query([7, 13, 31]))
    assert [row[0] for row in clock(values)] == [8, 14, 1814]
    notes = " ".join(lookup.notes)
    assert "1 damaged file(s)" in notes
    assert "2 incomplete run(s) were skipped: 2020-01-01 12:00 lacks 'place', 2020-01-02 06:00 lacks values" in notes
    assert "2 run(s) are absent: 2020-01-01 06:00, 2020-01-02 00:00" in notes


def test_scaling_sees_training_days_alone(tmp_path):
    data = forecasts(runs=[0, 24, 48])[["clock"]]
    partition = Split({"train_end": "2020-01-01", "val_end": "2020-01-02"}).fit(data.time.values)
    asked = query([0], partition=partition)
    spoiled = data.where(data.time + data.step < START + 24 * HOUR, 1e6)
    for name, source in (("clean.nc", data), ("spoiled.nc", spoiled)):
        model = GriddedForecasts("model", {"files": str(saved(source, tmp_path, name)), "delay": 0})
        state = model.describe(asked)[1]
        hours = np.arange(1, 24)
        np.testing.assert_allclose(state["scaling"].ravel(), [hours.mean(), hours.std()])
        scaled = model.open(asked, state).cut(np.array([0]), np.array([1]))["model"]
        assert scaled.shape == (1, 1, 3, 1, 5, 5)
        np.testing.assert_allclose(scaled[0, 0, :, 0, 2, 2], (hours[:3] - hours.mean()) / hours.std(), rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "setting", "message"),
    [
        (lambda data: data.isel(step=0, drop=True), {}, "could see the future"),
        (lambda data: data.drop_vars(["latitude", "longitude"]), {}, "no variable on a grid"),
        (None, {"kinds": {"clok": "rain"}}, "kinds: there is no 'clok'"),
        (lambda data: data.assign(aloft=data.clock.expand_dims(level=[1, 2])), {}, "Make two entries"),
        (lambda data: data.assign_coords(latitude=data.latitude - 30), {}, "covers them"),
        (lambda data: data.assign_coords(time=data.time + 900 * HOUR), {}, "serves a training time"),
        (None, {"variables": ["clok"]}, "Did you mean 'clock'"),
        (None, {"levels": [850]}, "has levels. Remove it"),
        (None, {"patch": 4}, "odd number"),
        (None, {"delay": -1}, "0 or more"),
        (None, {"dealy": 1}, "Did you mean 'delay'"),
    ],
)
def test_mistakes_are_named(tmp_path, change, setting, message):
    with pytest.raises(ExframeError, match=message):
        look_up(saved((change or FORMS["plain"])(forecasts()), tmp_path), query([0]), **setting)


def test_files_that_disagree_are_named(tmp_path):
    saved(forecasts(), tmp_path, "a.nc")
    saved(forecasts() + 1, tmp_path, "b.nc")
    saved(forecasts([48], spacing=0.5), tmp_path, "c.nc")
    assert "clock, place is given several times" in " ".join(look_up(tmp_path / "[ab].nc", query([0]))[1].notes)
    with pytest.raises(ExframeError, match="has cells of 0.5 by 0.5"):
        look_up(tmp_path / "[ac].nc", query([0]))
