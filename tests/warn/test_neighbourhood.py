import numpy as np
import pyproj
import pytest
import xarray as xr
from scipy import ndimage

from exframe.data.fields.data_array import grid_of
from exframe.errors import ExframeError
from exframe.warn import disc_maximum, disc_strips, disc_tiles
from exframe.warn.neighbourhood import discs


def brute_force(field, radius, cells=None):
    """Haversine distances from each of `cells` to every cell."""
    latitude, longitude = xr.broadcast(field.latitude, field.longitude)
    values = field.transpose(..., *latitude.dims).values.reshape(-1, latitude.size)
    phi, lam = (np.radians(axis.values.astype(float).ravel()) for axis in (latitude, longitude))
    columns = []
    for cell in range(len(phi)) if cells is None else cells:
        band = np.flatnonzero(np.abs(phi - phi[cell]) * 6371 < radius + 1)
        haversine = np.sin((phi[band] - phi[cell]) / 2) ** 2
        haversine += np.cos(phi[band]) * np.cos(phi[cell]) * np.sin((lam[band] - lam[cell]) / 2) ** 2
        inside = band[2 * 6371 * np.arcsin(np.sqrt(haversine.clip(0, 1))) <= radius + 1e-6]
        columns.append(np.fmax.reduce(values[:, inside], axis=1, initial=np.nan))
    return np.stack(columns, axis=1)


def flat(field):
    dims = xr.broadcast(field.latitude, field.longitude)[0].dims
    return field.transpose(..., *dims).values.reshape(-1, np.prod([field.sizes[dim] for dim in dims]))


def regular(latitude, longitude):
    return {"latitude": ("y", latitude), "longitude": ("x", longitude)}


def polar_stereographic(offset):
    y, x = np.mgrid[-15:15, -17:17] * 0.004 + offset
    colatitude = np.degrees(2 * np.arctan(np.hypot(x, y)))
    return {"latitude": (("y", "x"), 90 - colatitude), "longitude": (("y", "x"), np.degrees(np.arctan2(y, x)))}


def warped():
    y, x = np.mgrid[:30, :34]
    latitude = -40 + 0.3 * y + 2 * np.sin(x / 5)
    latitude[3, 4:9] = np.nan
    return {
        "latitude": (("y", "x"), latitude),
        "longitude": (("y", "x"), (175 + 0.01 * x**2 + 0.2 * y + 180) % 360 - 180),
    }


def scattered(latitude, longitude):
    rng = np.random.default_rng(1)
    points = rng.uniform(*zip(latitude, longitude, strict=True), (700, 2))
    points[5] = points[6]
    return {"latitude": ("station", points[:, 0]), "longitude": ("station", points[:, 1])}


GRIDS = {
    "regional": (regular(np.linspace(70, 40, 110), np.linspace(-2, 2, 14)), 90),
    "date line": (regular(np.linspace(-5, 5, 21), (np.arange(170, 190, 0.5) + 180) % 360 - 180), 200),
    "global": (regular(np.linspace(90, -90, 25), np.arange(0, 360, 7.5)), 1500),
    "global, odd and westward": (regular(np.linspace(-88, 88, 23), np.arange(0, 360, 8.0)[::-1]), 900),
    "repeated seam": (regular(np.linspace(-90, 90, 19), np.linspace(0, 360, 37)), 1300),
    "almost global": (regular(np.linspace(-80, 80, 17), np.arange(0, 345, 10.0)), 2500),
    "uneven": (regular(np.geomspace(20, 30, 25), np.geomspace(1, 12, 30)), 130),
    "single precision": (regular(np.arange(-9, 9, dtype="f4") / 10, np.arange(3000, 3040, dtype="f4") / 10), 33.358),
    "exact multiple": (regular(np.arange(-8, 8) / 10, np.arange(30) / 10), 0.3 * 6371 * np.pi / 180),
    "wider than the grid": (regular(np.arange(5.0), np.arange(6.0)), 3000),
    "one row": (regular(np.array([50.0]), np.arange(40) / 10), 30),
    "over the pole": (polar_stereographic(0.0), 260),
    "projected": (polar_stereographic(0.3), 260),
    "curvilinear": (warped(), 110),
    "stations": (scattered((45, 50), (-4, 4)), 60),
    "stations worldwide": (scattered((-90, 90), (-180, 180)), 2000),
    "lonely stations": (scattered((45, 50), (-4, 4)), 0.5),
}


def noise(coords):
    grid = xr.Dataset(coords=coords)
    rng = np.random.default_rng(0)
    values = rng.normal(size=(9, *grid.sizes.values())).astype(np.float32)
    values[rng.random(values.shape) < 0.2] = np.nan
    values[1, : values.shape[1] // 2] = np.nan
    return xr.DataArray(values, grid.coords, ("member", *grid.sizes), "rain")


@pytest.mark.parametrize("name", GRIDS)
def test_equals_brute_force(name):
    coords, radius = GRIDS[name]
    field = noise(coords)
    expected = brute_force(field, radius)
    np.testing.assert_array_equal(flat(disc_maximum(field.T, radius).T), expected)
    # A few centres take the other algorithm on regular grids.
    grid = grid_of(field)
    few = grid.located[::17]
    np.testing.assert_array_equal(discs(grid, radius, few)(flat(field)), expected[:, few])


def lambert(holes=False, jump=False):
    x, y = np.meshgrid(np.arange(46) * 9e3 + 2e6, np.arange(37) * 7e3 + 1e6)
    x = x + 0.4 * y + 2e5 * jump * (x > 2.25e6)
    longitude, latitude = pyproj.Proj(proj="lcc", lat_1=30, lat_2=60, lat_0=20, lon_0=155)(x, y, inverse=True)
    latitude[30:, 40:] = np.nan if holes else latitude[30:, 40:]
    return {"latitude": (("y", "x"), latitude.round(3)), "longitude": (("y", "x"), longitude.astype("f4"))}


def ring():
    """Its last column comes round to its first."""
    angle, reach = np.meshgrid(np.arange(400) * 2 * np.pi / 400, 10 + 0.15 * np.arange(6))
    return {"latitude": (("y", "x"), reach * np.sin(angle)), "longitude": (("y", "x"), reach * np.cos(angle))}


@pytest.mark.parametrize(
    ("coords", "whole"), [(lambert(), True), (lambert(holes=True), False), (lambert(jump=True), False), (ring(), False)]
)
def test_tiles_serve_a_smooth_grid_and_leave_the_rest_to_strips(coords, whole, monkeypatch):
    monkeypatch.setattr(disc_tiles, "_TILE", (8, 11))
    monkeypatch.setattr(disc_tiles, "_BLOCK", 1500)
    field = noise(coords)
    field[2, 3, 4], field[3] = np.inf, -np.inf
    grid = grid_of(field)
    plan = disc_tiles.TileDiscs.plan(grid, 57 + 1e-6)
    assert (plan.rest is None) == whole
    assert any(tile.rim for tile in plan.tiles)
    np.testing.assert_array_equal(plan(flat(field))[:, grid.located], brute_force(field, 57, grid.located))


def test_positions_that_are_repeated_for_each_member_do_not_mix_the_members():
    field = noise(polar_stereographic(0.3)).rename(member="draw")
    repeated = field.assign_coords({name: field[name].broadcast_like(field) for name in ("latitude", "longitude")})
    np.testing.assert_array_equal(disc_maximum(repeated, 100), disc_maximum(field, 100))


def test_a_plan_too_large_to_keep_gives_the_same(monkeypatch):
    for name, value in {"_PLAN_BYTES": 20_000, "_TABLE_BYTES": 1, "_CENTRES": 100}.items():
        monkeypatch.setattr(disc_strips, name, value)
    field = noise(warped())
    grid = grid_of(field)
    found = disc_strips.StripDiscs(grid, 120, grid.located)(flat(field))
    np.testing.assert_array_equal(found, brute_force(field, 120, grid.located))


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_plane_in_metres_equals_scipy(shuffled):
    values = np.random.default_rng(0).integers(0, 1000, (40, 50))
    coords = {name: (name, 2000.0 * np.arange(size), {"units": "m"}) for name, size in (("y", 40), ("x", 50))}
    field = xr.DataArray(values, coords, ("y", "x"))
    if shuffled:
        field = field.isel(x=np.random.default_rng(0).permutation(50))
    footprint = np.hypot(*np.mgrid[-5:6, -5:6]) <= 5
    expected = ndimage.maximum_filter(values, footprint=footprint, mode="constant")
    np.testing.assert_array_equal(disc_maximum(field, 10).sortby("x"), expected)


def test_real_radar_frames(real_data):
    with xr.open_dataset(real_data / "meteonet" / "radar_SE.nc") as data:
        field = data.rainfall[::15].load()
    rng = np.random.default_rng(0)
    corners = [0, 783, 514 * 784, 515 * 784 - 1]
    cells = np.concatenate(
        [corners, rng.choice(515 * 784, 150), rng.choice(np.flatnonzero(field.max("time") > 0), 150)]
    )
    expected = brute_force(field, 30, cells)
    assert (expected > 0).any() and np.isnan(field).any()
    np.testing.assert_array_equal(flat(disc_maximum(field, 30))[:, cells], expected)


def test_real_projected_grid(real_data):
    with xr.open_dataset(real_data / "stage4" / "ensemble_and_analysis.nc") as data:
        cells = np.arange(0, 154 * 169, 13)
        found = flat(disc_maximum(data.analysis, 30))[:, cells]
        np.testing.assert_array_equal(found, brute_force(data.analysis, 30, cells))


def test_bad_positions_and_radii():
    with pytest.raises(ExframeError, match="no positions"):
        disc_maximum(xr.DataArray(np.ones((3, 3)), dims=("y", "x")), 10)
    with pytest.raises(ExframeError, match="in degrees"):
        disc_maximum(noise(regular(np.array([0.0, 1000.0]), np.arange(3.0))), 10)
    with pytest.raises(ExframeError, match="in km"):
        disc_maximum(noise(warped()), 30_000)
