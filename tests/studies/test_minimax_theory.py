import numpy as np
import pytest
import scoringrules
from scipy import integrate, optimize, stats

from exframe.errors import ExframeError
from exframe.studies import minimax_theory as theory


@pytest.mark.parametrize("shape", [0.0, 0.3, 0.8])
def test_the_crps_equals_scoringrules(shape):
    observed = np.array([-1, 0, 0.4, 25])
    np.testing.assert_allclose(theory.gpd_crps(shape, 1.7, observed), scoringrules.crps_gpd(observed, shape, 0, 1.7))


def test_the_expected_crps_is_the_bayes_risk_plus_the_cramer_distance():
    assert theory.expected_gpd_crps(0.3, 1.7, 0.2, 1.1) == pytest.approx(0.8571082431, abs=1e-9)
    shape, scale = np.array([0, 0.4, 0.8]), np.array([1, 0.3, 2])
    np.testing.assert_allclose(theory.expected_gpd_crps(shape, scale, shape, scale), theory.bayes_risk(shape, scale))
    apart = integrate.quad(lambda z: (stats.expon.sf(z) - stats.genpareto.sf(z, 0.6, scale=2)) ** 2, 0, np.inf)[0]
    assert theory.expected_gpd_crps(0, 1, 0.6, 2) - theory.bayes_risk(0.6, 2) == pytest.approx(apart)
    with pytest.raises(ExframeError, match="below 1"):
        theory.bayes_risk(1, 1)


def test_the_bounds_by_hand():
    assert theory.analogs_bound(100, 4, d=1, c=2, m=3) == pytest.approx(8 * 4 * 0.04 + 0.75)
    assert theory.analogs_bound(100, 4, d=2, c=2, m=3) == pytest.approx(16 * (1 + 2**0.5) ** 2 / np.pi * 0.16 + 0.75)
    assert theory.kernel_bound(100, 0.5, d=2, c=2, m=3) == pytest.approx(2 * (6 + 8 + 0.03) / 25 + 1)


@pytest.mark.parametrize(("d", "h"), [(1, 1), (1, 0.5), (2, 1), (4, 0.7)])
def test_the_corollaries_minimise_the_bounds_at_the_stated_rates(d, h):
    constants = {"d": d, "h": h, "c": 0.7, "m": 2.5}
    for bound, corollary, exponent in (
        (theory.analogs_bound, theory.corollary_k, theory.minimax_exponent(d, h) if d > 1 else -h / (h + 1)),
        (theory.kernel_bound, theory.corollary_bandwidth, theory.minimax_exponent(d, h)),
    ):
        found = optimize.minimize_scalar(lambda x, f=bound: np.log(f(10**12, np.exp(x), **constants)))
        assert corollary(10**12, **constants) == pytest.approx(np.exp(found.x), rel=1e-3)
        low, high = (bound(n, corollary(n, **constants), **constants) for n in (10**12, 10**13))
        assert np.log10(high / low) == pytest.approx(exponent, abs=1e-4)
