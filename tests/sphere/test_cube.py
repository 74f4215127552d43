import numpy as np
import pytest
from scipy import integrate

from exframe.sphere.cube import Cube


def test_cells_are_in_tempest_remaps_order():
    latitude, longitude = (values.reshape(6, 3, 3) for values in Cube(3).coordinates())
    np.testing.assert_allclose(latitude[:, 1, 1], [0, 0, 0, 0, -90, 90], atol=1e-9)
    np.testing.assert_allclose(longitude[:4, 1], (np.array([[0], [90], [180], [270]]) + np.array([-30, 0, 30])) % 360)
    np.testing.assert_allclose(latitude[0, :, 1], [-30, 0, 30], atol=1e-9)
    np.testing.assert_allclose(
        [longitude[4, 2, 1], longitude[5, 0, 1], *longitude[4:, 1, 2]], [0, 0, 90, 90], atol=1e-9
    )


def test_areas_agree_with_quadrature():
    areas, edges = Cube(5).areas(), np.tan(np.radians([-45, -27, -9]))
    expected = integrate.dblquad(lambda y, x: (1 + x**2 + y**2) ** -1.5, *edges[1:], *edges[:2])[0]
    assert areas[1] == pytest.approx(expected, rel=1e-10)
    assert areas.sum() == pytest.approx(4 * np.pi, rel=1e-12)


@pytest.mark.parametrize("size", [1, 2, 7, 48])
def test_each_centre_lies_in_its_own_cell(size):
    cube = Cube(size)
    np.testing.assert_array_equal(cube.locate(cube.positions()), np.arange(len(cube)))


@pytest.mark.parametrize("depth", range(1, 9))
def test_halos_continue_across_all_twelve_edges(depth):
    size, step = 12, np.pi / 24
    cube = Cube(size)
    halo = cube.halo(depth)
    places = cube.positions()[halo]
    inner, edges = slice(depth, -depth), set()
    for face in range(6):
        for turn in range(4):
            cells, strip = (np.rot90(padded[face], turn)[:, inner] for padded in (halo, places))
            # Unfolded, the neighbour is this face's mirror image in the plane through their edge and the centre.
            normal = strip[depth, 0] - strip[depth - 1, 0]
            assert 0.7 * step < np.linalg.norm(normal) < 1.01 * step
            normal /= np.linalg.norm(normal)
            inside = strip[depth : 2 * depth][::-1]
            np.testing.assert_allclose(strip[:depth], inside - 2 * (inside @ normal)[..., None] * normal, atol=1e-12)
            edges.add(frozenset([face, *(cells[:depth].ravel() // size**2)]))
    assert len(edges) == 12
    assert max(np.linalg.norm(np.diff(places, axis=axis), axis=-1).max() for axis in (1, 2)) < 1.3 * step
