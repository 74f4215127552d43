import numpy as np
import pytest
import torch

from exframe.events import edge, exceeds


@pytest.mark.parametrize("value", [0.0, 0.1, -0.3, 273.25, 101325.1])
def test_a_value_equals_itself_in_either_precision(value):
    for observed in (np.float32([value]), np.float64([value]), torch.tensor([value])):
        for threshold in (value, float(np.float32(value))):
            assert exceeds(observed, threshold).all()
            assert not exceeds(observed, threshold, strict=True).any()


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize(("step", "origin"), [(1.0, 0.0), (0.1, 0.0), (1.15078, 0.0), (0.1, 273.15)])
def test_the_edge_divides_unrounded_values_as_the_threshold_divides_their_reports(strict, step, origin):
    true = origin + np.random.default_rng(0).uniform(0, 20 * step, 5000)
    reported = (origin + np.round((true - origin) / step) * step).astype(np.float32)
    for threshold in (origin + step * np.array([0, 3, 3.2, 3.5, 3.9, 17])).astype(np.float32).tolist():
        assert (exceeds(reported, threshold, strict) == (true > edge(threshold, strict, step, origin))).all()


def test_each_case_may_have_its_own_steps():
    # Whole knots written in tenths of m/s are 1.5, 2.1 and 2.6: a report of 2.1 or more starts at 3.5 knots.
    knot = 1852 / 3600
    steps, written = np.array([knot, 1, 0]), np.array([0.1, 0, 0])
    np.testing.assert_allclose(edge(2.1, False, steps, 0, written), [3.5 * knot, 2.5, 2.1], rtol=1e-6)
    np.testing.assert_allclose(edge(2.1, True, steps, 0, written), [4.5 * knot, 2.5, 2.1], rtol=1e-6)
