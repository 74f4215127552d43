import numpy as np
import pytest
import xarray as xr

from exframe.errors import ExframeError
from exframe.geodesy import unit_vectors
from exframe.sphere.cube import Cube
from exframe.sphere.overlap import overlaps
from exframe.sphere.regrid import Regridder

LATITUDE, LONGITUDE = np.linspace(-90, 90, 37), np.arange(72) * 5.0


def smooth(points):
    x, y, z = np.moveaxis(points, -1, 0)
    return x + 2 * y * z + z**3


def field_on(latitude, longitude):
    values = smooth(unit_vectors(latitude[:, None], longitude))
    return xr.DataArray(values, {"lat": latitude, "lon": longitude})


def global_mean(field):
    """With the areas of the bands between the midpoints, worked out here."""
    latitude = np.sort(field["lat"].values.astype(float))
    bands = np.diff(np.sin(np.radians([-90, *(latitude[1:] + latitude[:-1]) / 2, 90]))) / 2
    return float(field.sortby("lat").astype(float).mean("lon").values @ bands)


@pytest.mark.parametrize("method", ["conservative", "nearest"])
def test_a_smooth_function_arrives_in_any_layout(method):
    regridder = Regridder(LATITUDE, LONGITUDE, 12, method)
    cells = regridder.to_cube(field_on(LATITUDE, LONGITUDE))
    # The function's slope is about 2, so half a step of 5 degrees is 0.09, and half a cube cell's diagonal 0.2.
    np.testing.assert_allclose(cells, smooth(Cube(12).positions()), atol=0.09)
    for latitude, longitude in [(LATITUDE[::-1], LONGITUDE - 180), (LATITUDE, np.arange(180, -181, -5.0))]:
        other, field = Regridder(latitude, longitude, 12, method), field_on(latitude, longitude)
        np.testing.assert_allclose(other.to_cube(field.expand_dims(day=2).transpose("lon", "day", "lat"))[1], cells)
        back = other.to_map(cells)
        np.testing.assert_array_equal(back["longitude"], longitude)
        np.testing.assert_allclose(back, field, atol=0.25)


@pytest.mark.parametrize("size", [1, 5, 16])
def test_overlaps_add_up_to_both_grids_areas(size):
    regridder = Regridder(LATITUDE, LONGITUDE + 1.3, size)
    shared = overlaps(regridder.cube, regridder.grid)
    np.testing.assert_allclose(shared.sum(axis=1), regridder.cube.areas(), rtol=1e-8)
    np.testing.assert_allclose(shared.sum(axis=0), regridder.grid.areas(), rtol=1e-8)


def test_overlaps_agree_with_random_points():
    regridder = Regridder([-60, 0, 60], [10, 100, 190, 280], 3)
    points = np.random.default_rng(0).normal(size=(400_000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    row = np.digitize(points[:, 2], [-0.5, 0.5])
    column = ((np.degrees(np.arctan2(points[:, 1], points[:, 0])) + 35) % 360 // 90).astype(int)
    counts = np.bincount(regridder.cube.locate(points) * 12 + row * 4 + column, minlength=54 * 12)
    shared = overlaps(regridder.cube, regridder.grid).toarray().ravel()
    np.testing.assert_allclose(shared, counts / len(points) * 4 * np.pi, atol=0.01)


@pytest.mark.parametrize(
    ("file", "name", "method", "error"),
    [
        ("weekly/2m_temperature_1980_5.625deg.nc", "t2m", "conservative", 0.7),
        ("weekly/2m_temperature_1980_5.625deg.nc", "t2m", "nearest", 0.7),
        ("ncep/air_2022_day5.nc", "air", "conservative", 0.3),
        ("ncep/air_2022_day5.nc", "air", "nearest", 0.3),
    ],
)
def test_real_temperatures_go_to_the_cube_and_back(real_data, file, name, method, error):
    field = xr.load_dataset(real_data / "era5" / file)[name].isel(time=0, level=0, missing_dims="ignore")
    regridder = Regridder(field["lat"], field["lon"], 48, method)
    cells = regridder.to_cube(field.astype(float))
    back = regridder.to_map(cells).rename(latitude="lat", longitude="lon")
    rmse = global_mean((back - field.values) ** 2) ** 0.5
    print(f"{file}, {method}: {rmse:.3f} K of {global_mean((field - global_mean(field)) ** 2) ** 0.5:.1f} K")
    assert rmse < error
    if method == "conservative":
        means = [np.average(cells, weights=Cube(48).areas()), global_mean(back)]
        assert means == pytest.approx([global_mean(field)] * 2, rel=1e-10)


def weight_file(path, latitude, longitude, coordinates, names=("S", "row", "col"), flipped=False):
    """Each cell of a shuffled cube takes its nearest point, in a file made without the code under test."""
    north, east = np.meshgrid(latitude, longitude, indexing="xy" if flipped else "ij")
    cube = np.array(Cube(6).coordinates())
    cube = np.random.default_rng(0).permutation(cube, axis=1) if coordinates else cube
    column = np.argmax(unit_vectors(*cube) @ unit_vectors(north.ravel(), east.ravel()).T, axis=1)
    data = {name: ("n_s", x) for name, x in zip(names, (np.ones(216), np.arange(216) + 1, column + 1), strict=True)}
    if coordinates:
        data |= {"yc_a": ("n_a", north.ravel()), "xc_a": ("n_a", east.ravel())}
        data |= {"yc_b": ("n_b", cube[0]), "xc_b": ("n_b", cube[1])}
    xr.Dataset(data).to_netcdf(path)
    return str(path)


@pytest.mark.parametrize(
    "options",
    [
        {"coordinates": True},
        {"coordinates": False},
        {"coordinates": False, "flipped": True},
        {"coordinates": False, "names": ("remap_matrix", "dst_address", "src_address")},
    ],
)
def test_weight_files_in_any_order(tmp_path, options):
    path = weight_file(tmp_path / "map.nc", LATITUDE[::-1], LONGITUDE - 180, **options)
    cells = Regridder(LATITUDE, LONGITUDE, 6, path).to_cube(field_on(LATITUDE, LONGITUDE))
    np.testing.assert_allclose(cells, smooth(Cube(6).positions()), atol=0.13)


def test_a_weight_file_for_the_way_back(tmp_path):
    nearest = np.argmax(unit_vectors(LATITUDE[:, None], LONGITUDE).reshape(-1, 3) @ Cube(6).positions().T, axis=1)
    entries = {"S": np.ones(len(nearest)), "row": np.arange(len(nearest)) + 1, "col": nearest + 1}
    xr.Dataset({name: ("n_s", values) for name, values in entries.items()}).to_netcdf(tmp_path / "back.nc")
    regridder = Regridder(LATITUDE, LONGITUDE, 6, back=str(tmp_path / "back.nc"))
    np.testing.assert_array_equal(regridder.to_map(xr.DataArray(np.arange(216), dims="cell")).values.ravel(), nearest)


@pytest.mark.parametrize(
    ("shift", "coordinates", "size"), [(2.5, True, 6), (45, False, 6), (0, True, 8), (0, False, 8)]
)
def test_a_weight_file_for_another_grid_is_refused(tmp_path, shift, coordinates, size):
    path = weight_file(tmp_path / "map.nc", LATITUDE, LONGITUDE + shift, coordinates)
    with pytest.raises(ExframeError, match="does not regrid from 37 x 72"):
        Regridder(LATITUDE, LONGITUDE, size, path).to_cube(field_on(LATITUDE, LONGITUDE))


@pytest.mark.parametrize(("latitude", "longitude"), [(LATITUDE[5:], LONGITUDE), (LATITUDE, LONGITUDE[:-3] - 100)])
def test_a_regional_grid_is_refused(latitude, longitude):
    with pytest.raises(ExframeError, match="needs global fields"):
        Regridder(latitude, longitude, 4)
