import numpy as np
import pytest

from exframe.geodesy import EARTH_RADIUS, chord, distance, unit_vectors


def test_known_distances():
    assert distance(0, 0, 90, 0) == pytest.approx(np.pi / 2 * EARTH_RADIUS)
    assert distance(10, 20, -10, 200) == pytest.approx(np.pi * EARTH_RADIUS, rel=1e-14)
    assert distance(0, 179.5, 0, -179.5) == pytest.approx(111.19493)
    assert distance(45, 3, 45 + 1e-7, 3) == pytest.approx(111.19493e-7)


def test_chord_is_the_distance_between_unit_vectors():
    rng = np.random.default_rng(0)
    one, other = rng.uniform([-90, -180], [90, 360], (2, 100, 2)).transpose(0, 2, 1)
    straight = np.linalg.norm(unit_vectors(*one) - unit_vectors(*other), axis=-1)
    np.testing.assert_allclose(chord(distance(*one, *other)), straight)
    assert chord(1e6) == 2
