import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats

from exframe.errors import ExframeError
from exframe.events import exceeds
from exframe.warn import optimal_quantile, probability
from exframe.warn.kernel import on_the_same_side


def survival(members, value, dressing):
    members = members[np.isfinite(members)]
    half = dressing * np.sqrt(6) * np.abs(members)
    chances = stats.triang.sf(value, 0.5, members - half, np.where(half > 0, 2 * half, 1))
    return np.where(half > 0, chances, members >= value).mean()


@pytest.fixture
def members():
    rng = np.random.default_rng(0)
    values = rng.gamma(1, 10, (25, 7)) * (rng.random((25, 7)) < 0.7)
    values[1, :3], values[2, :] = np.nan, -values[2, :]
    return xr.DataArray(values, dims=("cell", "number"))


@pytest.mark.parametrize("dressing", [0, 0.2, 0.5])
@pytest.mark.parametrize("threshold", [-3, 0, 0.5, 12])
def test_probability_equals_scipy(members, threshold, dressing):
    expected = [survival(row, threshold, dressing) for row in members.values]
    np.testing.assert_allclose(probability(members, threshold, dressing=dressing), expected, atol=1e-12)


def test_the_lower_tail_equals_scipy_to_the_last_digits():
    members = xr.DataArray([10.0, 20.0], dims="member")
    half, threshold = 2 * np.sqrt(6), 10 - 2 * np.sqrt(6) + 1e-7
    expected = stats.triang.cdf(threshold, 0.5, 10 - half, 2 * half) / 2
    assert probability(members, threshold, below=True) == pytest.approx(expected, rel=1e-6, abs=0)
    assert optimal_quantile(members, 0.1, below=True) == pytest.approx(stats.triang.ppf(0.2, 0.5, 10 - half, 2 * half))


def test_the_kernel_has_the_stated_spread_and_one_member_gets_twice_that():
    levels = (np.arange(200) + 0.5) / 200
    for values, spread in (([10.0, 10.0], 2), ([10.0], 4)):
        members = xr.DataArray(values, dims="member")
        assert np.std([optimal_quantile(members, level) for level in levels]) == pytest.approx(spread, rel=0.005)


@pytest.mark.parametrize("cutoff", [0.03, 0.37, 0.9])
def test_quantile_equals_a_root_search(members, cutoff):
    expected = [
        optimize.brentq(lambda x, r=row: survival(r, x, 0.2) - cutoff, -99, 199, xtol=1e-7) for row in members.values
    ]
    np.testing.assert_allclose(optimal_quantile(members, cutoff), expected, atol=1e-5)


def test_a_cutoff_on_a_step_takes_the_upper_value():
    members = xr.DataArray([[1.0, 10, 100, 1000], [np.nan] * 4], dims=("cell", "member"))
    np.testing.assert_array_equal(optimal_quantile(members, 0.5, dressing=0), [100, np.nan])
    assert optimal_quantile(members, 0.5)[0] == pytest.approx(100 * (1 - 0.2 * np.sqrt(6)), rel=1e-6)
    assert np.isnan(probability(members, 5)[1])


def test_a_dry_member_stays_dry_and_single_precision_reaches_its_threshold():
    members = xr.DataArray(np.array([0, 0, 0.7, 5], dtype=np.float32), dims="member")
    assert probability(members, 0, strict=True) == 0.5
    assert probability(members, 0.7, dressing=0) == 0.5
    assert probability(members, 0.7, dressing=0, strict=True) == 0.25


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("threshold", [0, 0.1, 0.7, 30, -5.3])
def test_rounding_never_parts_the_quantile_from_the_warning(threshold, strict):
    warned = np.array([True, False])
    rounded = on_the_same_side(np.full(2, float(threshold)), warned, threshold, strict)
    np.testing.assert_allclose(rounded, threshold, rtol=1e-6, atol=1e-20)
    for values in (rounded, rounded.astype(float)):
        np.testing.assert_array_equal(values > threshold if strict else values >= threshold, warned)
        np.testing.assert_array_equal(exceeds(values, threshold, strict), warned)


def test_temperatures_are_not_dressed_by_default(members):
    with pytest.raises(ExframeError, match="dressing to 0"):
        probability(members.assign_attrs(units="K"), 300)
