"""One known field reaches a station's patch unchanged, however its files spell periods, members and grids."""

import numpy as np
import pytest
import xarray as xr
from field_files import LATITUDE, LONGITUDE, STEP, message, rain, rain_messages, ranges, write_grib
from grids import ALL_TRAINING, HOUR, START, forecasts, look_up, query

from exframe.data.description import Sites
from exframe.datamodules.stations.extras import Query
from exframe.datamodules.stations.gridded import GriddedForecasts
from exframe.errors import ExframeError

pytest.importorskip("eccodes")
RAIN = rain(first="2020-01-01")
SITE = Sites(("a",), np.array([51.1]), np.array([-0.4]))
ASKED = query([0, 24, 48], SITE, (3.0, 6.0, 9.0, 12.0))
MAP = np.arange(30.0).reshape(len(LATITUDE), len(LONGITUDE))


def patches(files, asked=ASKED, **setting):
    return look_up(files, asked, **setting)[0].squeeze()


def hourly(amounts):
    return amounts.isel(latitude=slice(1, 4), longitude=slice(1, 4)).mean("member").values / STEP


def netcdf(folder, data, name="tp"):
    data.to_dataset(name=name).to_netcdf(folder / "model.nc")


def in_files(folder, key, **options):
    for run, member, data in rain_messages(RAIN, **options):
        with (folder / f"{key(run, member)}.grib").open("ab") as file:
            file.write(data)


def two_ranges(folder):
    both = [data for kind in ("totals", "steps") for _, _, data in rain_messages(RAIN, kind)]
    (folder / "model.grib").write_bytes(b"".join(dict.fromkeys(both)))


def start_as_a_variable(folder):
    totals = xr.concat([0 * RAIN.isel(lead=[0]).assign_coords(lead=[0]), RAIN], "lead").cumsum("lead")
    for run in range(3):
        own, start = totals.isel(time=run, drop=True), RAIN.time.values[run]
        own = own.rename(lead="time").assign_coords(time=start + np.arange(5) * STEP * HOUR)
        data = own.assign_attrs(units="kg/m^2").to_dataset(name="precipitation_amount_acc")
        data.assign(forecast_reference_time=start).to_netcdf(folder / f"{run}.nc")


WRITERS = {
    "GRIB totals": lambda folder: write_grib(folder / "model.grib", RAIN),
    "buckets": lambda folder: write_grib(folder / "model.grib", RAIN, "buckets"),
    "steps": lambda folder: write_grib(folder / "model.grib", RAIN, "steps"),
    "two ranges": two_ranges,
    "alternating rows": lambda folder: write_grib(folder / "model.grib", RAIN, mode=80),
    "a file for each member": lambda folder: in_files(folder, lambda run, member: member),
    "unnumbered members": lambda folder: in_files(folder, lambda run, member: run, numbered=False),
    "totals that say nothing": lambda folder: netcdf(folder, RAIN.cumsum("lead").assign_coords(lead=RAIN.lead)),
    "amounts": lambda folder: netcdf(folder, RAIN),
    "the start as a variable": start_as_a_variable,
}


@pytest.mark.parametrize("form", WRITERS)
def test_rain_becomes_an_amount_an_hour(tmp_path, form):
    WRITERS[form](tmp_path)
    before = sorted(tmp_path.iterdir())
    np.testing.assert_allclose(patches(tmp_path), hourly(RAIN), atol=1e-4)
    assert sorted(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    "write",
    [
        lambda folder: write_grib(folder / "model.grib", RAIN, edition=1),
        lambda folder: write_grib(folder / "model.grib", RAIN.isel(time=[0]), "buckets"),
        lambda folder: netcdf(folder, (RAIN / (3600 * STEP)).assign_attrs(units="kg m-2 s-1")),
    ],
    ids=["totals in m", "one run of buckets", "a rate"],
)
def test_new_files_are_brought_to_the_period_and_unit_of_training(tmp_path, write):
    model = GriddedForecasts("model", {"files": RAIN.to_dataset(name="tp"), "patch": 3, "delay": 0})
    state = model.describe(ASKED)[1]
    write(tmp_path)
    lookup = model.open(ASKED, state, list(tmp_path.iterdir()))
    np.testing.assert_allclose(lookup.values(np.arange(1), np.arange(1)).squeeze(), hourly(RAIN)[0], atol=1e-3)


def test_a_dry_run_of_totals_is_read_as_in_training(tmp_path):
    totals = RAIN.cumsum("lead").assign_coords(lead=RAIN.lead).rename("tp")
    model = GriddedForecasts("model", {"files": totals, "patch": 3, "delay": 0})
    state = model.describe(ASKED)[1]
    netcdf(tmp_path, 0 * totals[:1] + xr.DataArray([3, 3, 2.7, 3], dims="lead"))
    lookup = model.open(ASKED, state, [tmp_path / "model.nc"])
    np.testing.assert_allclose(lookup.values(np.arange(1), np.arange(1))[0, :, 0, 0, 1, 1], [1, 0, 0, 0.1], atol=1e-6)


def test_the_settings_overrule(tmp_path):
    growing = RAIN.cumsum("lead").assign_coords(lead=RAIN.lead)
    netcdf(tmp_path, growing)
    np.testing.assert_allclose(patches(tmp_path, accumulated=[]), hourly(growing), rtol=1e-6)
    np.testing.assert_allclose(patches(tmp_path, kinds={"tp": "other"}), STEP * hourly(growing), rtol=1e-6)
    as_hourly = patches(tmp_path, periods={"tp": 1}, units={"tp": "mm -> cm"})
    np.testing.assert_allclose(as_hourly, STEP * hourly(growing) / 10, rtol=1e-6)


def test_maxima_cover_the_step_that_all_variables_have(tmp_path):
    field = RAIN.isel(time=0, member=0)
    messages = [message(MAP, shortName="2t", dataDate=20200101, dataTime=0, step=step) for step in (6, 12)]
    for start, end, values in ranges(field, "steps"):
        keys = {"productDefinitionTemplateNumber": 8, "dataDate": 20200101, "dataTime": 0}
        messages.append(message(values, **keys, shortName="10fg", stepRange=f"{start}-{end}"))
    (tmp_path / "model.grib").write_bytes(b"".join(messages))
    found = patches(tmp_path, query([0], SITE, (6.0, 12.0)), variables=["10fg3", "2t"])[:, 0]
    np.testing.assert_allclose(found, field.coarsen(lead=2).max()[:, 1:4, 1:4], atol=1e-4)


@pytest.fixture(scope="module")
def whole_model(tmp_path_factory):
    when = {"dataDate": 20200101, "dataTime": 0, "step": 3}
    aloft = {"typeOfLevel": "isobaricInhPa", **when}
    messages = [
        message(MAP, shortName="2t", **when),
        message(MAP + 1, typeOfLevel="surface", paramId=130, **when),
        message(MAP + 2, shortName="orog", **when | {"step": 0}),
        *(message(MAP * size, shortName=name, **when) for name, size in (("10u", 3), ("10v", 4))),
    ]
    for level in (500, 850):
        messages += [message(MAP + level, **aloft, level=level, paramId=130)]
        messages += [
            message(MAP * 0 + size * level, **aloft, level=level, paramId=n) for n, size in ((131, 3), (132, 4))
        ]
    path = tmp_path_factory.mktemp("whole") / "gfs.f003"
    path.write_bytes(b"".join(messages))
    return path


@pytest.mark.parametrize(
    ("setting", "middle"),
    [
        ({"variables": ["2t", "wind_speed", "orog"]}, [14, 70, 16]),
        ({"variables": ["t2m", "t"], "level": "surface"}, [14, 15]),
        ({"variables": ["t:850", "t:surface", "wind_speed:500"]}, [864, 15, 2500]),
        ({"variables": ["t", "wind_speed"], "levels": [500, 850]}, [[864, 514], [4250, 2500]]),
        ({"variables": ["t"], "level": "isobaricInhPa"}, [864, 514]),
    ],
)
def test_variables_and_levels_are_picked_from_a_whole_model(whole_model, setting, middle):
    asked = query([0], SITE, (3.0,))
    model = GriddedForecasts("model", {"files": whole_model, "patch": 1, "delay": 0, **setting})
    state = model.describe(asked)[1]
    for files in (None, [whole_model]):
        np.testing.assert_allclose(model.open(asked, state, files).values(np.arange(1), np.arange(1)).squeeze(), middle)


def test_several_kinds_of_level_need_a_choice(whole_model):
    with pytest.raises(ExframeError, match="several kinds of level: surface, isobaricInhPa.*level: surface"):
        patches(whole_model, variables=["t"])


def with_place(latitude, longitude, dims, **coords):
    """The field `place` of `forecasts`, at any positions."""
    like = forecasts([0], [1, 2, 3])["clock"].isel(latitude=0, longitude=0, drop=True)
    return (0 * like + xr.DataArray(100 * (latitude - 50) + longitude, dims=dims)).assign_coords(coords).rename("place")


def mapped(attrs, names, y, x, unit):
    import pyproj

    crs = pyproj.CRS.from_cf(attrs)
    earth = crs.geodetic_crs if crs.is_projected else crs.source_crs
    longitude, latitude = pyproj.Transformer.from_crs(crs, earth, always_xy=True).transform(*np.meshgrid(x, y))
    axes = {name: (name, axis, {"units": unit}) for name, axis in zip(names, (y, x), strict=True)}
    return (
        with_place(latitude, longitude, names, **axes)
        .assign_attrs(grid_mapping="crs")
        .to_dataset()
        .assign(crs=((), 0, attrs))
    )


def unstructured():
    row, column = np.indices((41, 31)).reshape(2, -1)[:, np.random.default_rng(0).permutation(41 * 31)]
    latitude, longitude = 49 + 0.1 * row, -2.4 + 0.16 * (column + row % 2 / 2)
    return with_place(
        latitude,
        longitude,
        "cell",
        clat=("cell", np.radians(latitude), {"units": "radian"}),
        clon=("cell", np.radians(longitude), {"units": "radian"}),
    )


LAMBERT = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": 51.0}
LAMBERT |= {"longitude_of_central_meridian": 0.0, "latitude_of_projection_origin": 51.0}
ROTATED = {"grid_mapping_name": "rotated_latitude_longitude"}
ROTATED |= {"grid_north_pole_latitude": 39.0, "grid_north_pole_longitude": 180.0}
AXIS = np.arange(-10, 11) * 0.1


@pytest.mark.parametrize(
    "make",
    [
        lambda: mapped(LAMBERT, ("y", "x"), AXIS * 111_200, AXIS * 111_200, "m"),
        lambda: mapped(ROTATED, ("rlat", "rlon"), AXIS, AXIS, "degrees"),
        unstructured,
    ],
    ids=["projected", "rotated", "unstructured"],
)
def test_every_kind_of_grid_gives_an_upright_patch(make):
    sites = Sites(("a", "far"), np.array([51.0, 40.0]), np.array([0.0, 0.0]))
    model, asked = GriddedForecasts("model", {"files": make(), "patch": 3, "delay": 0}), query([0], sites)
    lookup = model.open(asked, model.describe(asked)[1])
    expected = np.add.outer([110, 100, 90], [-0.16, 0, 0.16])
    np.testing.assert_allclose(lookup.values(np.arange(1), np.arange(1))[0, 0].squeeze(), expected, atol=0.09)
    assert lookup.usable().tolist() == [[True, False]]


def test_a_reduced_gaussian_grid_gives_what_eccodes_finds_nearest(tmp_path):
    import eccodes

    keys = {"sample": "reduced_gg_pl_32", "grid": {}, "dataDate": 20200101, "dataTime": 0, "step": 3}
    (tmp_path / "model.grib").write_bytes(data := message(np.arange(6114.0), **keys))
    sites = Sites(("a", "b", "c"), np.array([51.1, -33.0, 86.5]), np.array([-0.4, 151.0, 20.0]))
    found = patches(tmp_path, Query(START[None], sites, (3.0,), ALL_TRAINING))
    handle = eccodes.codes_new_from_message(data)
    nearest = [
        eccodes.codes_grib_find_nearest(handle, *at)[0].value
        for at in zip(sites.latitude, sites.longitude, strict=True)
    ]
    eccodes.codes_release(handle)
    assert found[:, 1, 1].tolist() == nearest
    # The cells are numbered from north to south.
    assert (np.diff(found[:2, :, 1]) > 0).all()
