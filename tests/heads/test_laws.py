"""Every law against SciPy and adaptive quadrature, at seeded random parameters."""

import itertools
import math

import numpy as np
import pytest
import torch
from reference_laws import FAMILIES, draws, ours
from scipy import integrate, stats

every_family = pytest.mark.parametrize("family", FAMILIES)
TAILS = (0.999, 0.6, 0.1, 1e-3, 1e-6, 1e-9)


def tolerance(family):
    return 1e-4 if "MRice" in family else 1e-6


def points(reference, tails=TAILS):
    wet = reference.sf(reference.floor) if reference.floor > -np.inf else 1
    values = [float(np.float32(reference.isf(tail * wet))) for tail in tails]
    return np.array([value for value in values if value > reference.floor])


@every_family
def test_density_survival_and_quantiles(family):
    for parameters, reference in draws(family, 12):
        law, x = ours(family, parameters), points(reference)
        survival = np.array([reference.sf(value) for value in x], dtype=float)
        density = [reference.logpdf(value) for value in x]
        np.testing.assert_allclose(law.log_prob(torch.tensor(x)), density, rtol=0, atol=tolerance(family))
        np.testing.assert_allclose(law.survival(torch.tensor(x)), survival, rtol=tolerance(family))
        np.testing.assert_allclose(law.cdf(torch.tensor(x)), 1 - survival, rtol=0, atol=tolerance(family))
        single = ours(family, parameters, torch.float32).survival(torch.tensor(x, dtype=torch.float32))
        assert single.dtype == torch.float32
        np.testing.assert_allclose(single, survival, rtol=1e-3)
        back = [reference.sf(value) for value in law.icdf(torch.tensor(1 - survival)).tolist()]
        np.testing.assert_allclose(np.array(back, dtype=float), survival, rtol=2e-4)


@every_family
def test_crps_and_its_threshold_weighted_form(family):
    for parameters, reference in draws(family, 3, seed=1):
        law, (low, middle, high) = ours(family, parameters), points(reference, (0.8, 0.2, 0.01))
        below = reference.floor - 1 if reference.floor > -np.inf else low - 1
        for y, start in [(low, -np.inf), (high, -np.inf), (below, -np.inf), (high, middle), (low, middle)]:
            expected = reference.crps(y, start, tolerance=tolerance(family) / 100)
            found = law.crps(y) if start == -np.inf else law.twcrps(y, start)
            assert float(found) == pytest.approx(expected, rel=tolerance(family))
        assert float(law.twcrps(high, -math.inf)) == pytest.approx(float(law.crps(high)), rel=1e-6)


@every_family
def test_interval_masses_and_the_mean(family):
    for parameters, reference in draws(family, 3, seed=2):
        law, x = ours(family, parameters), points(reference)
        edges = np.array([min(x[0], reference.floor if reference.floor > -np.inf else x[0]) - 1e3, *x])
        masses = -np.diff(np.array([reference.sf(value) for value in edges], dtype=float))
        found = law.log_mass(torch.tensor(edges[:-1]), torch.tensor(edges[1:])).exp()
        np.testing.assert_allclose(found, masses, rtol=10 * tolerance(family))
        start = max(reference.floor, edges[0])
        cuts = sorted([start, *points(reference, (1 - 1e-9,)), *x, *reference.kinks])
        parts = [integrate.quad(reference.sf, a, b, epsrel=1e-6)[0] for a, b in itertools.pairwise(cuts)]
        assert float(law.mean) == pytest.approx(start + sum(parts), rel=3e-3)


@every_family
def test_samples_follow_the_law(family):
    torch.manual_seed(0)
    parameters, reference = next(draws(family, 1, seed=3))
    sample = ours(family, parameters).expand((2,)).sample((4000,))
    assert sample.shape == (4000, 2)
    for x in points(reference, (0.9, 0.5, 0.1)):
        assert stats.binomtest(int((sample > x).sum()), 8000, float(reference.sf(x))).pvalue > 1e-4


@every_family
def test_gradients_match_finite_differences(family):
    parameters, reference = next(draws(family, 1, seed=4))
    low, high = points(reference, (0.6, 0.02))
    # The floor is no parameter to learn.
    count = {"NormalGPD": 6, "MixedNormal": 3}.get(family, len(parameters))

    def scores(*free):
        law = FAMILIES[family][0](*free, *parameters[count:])
        parts = law.log_prob(high), law.log_mass(low, high), law.crps(high), law.twcrps(high, low), law.icdf(0.995)
        return torch.stack([*parts, law.mean])

    free = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in parameters[:count]]
    rough = "MRice" in family
    assert torch.autograd.gradcheck(scores, free, eps=1e-5, atol=5e-3 if rough else 1e-5, rtol=1e-2 if rough else 1e-4)


@every_family
def test_extreme_and_missing_values(family):
    law = ours(family, next(draws(family, 1))[0], torch.float32)
    x = torch.tensor([-math.inf, math.inf, math.nan])
    np.testing.assert_allclose(law.survival(x), [1, 0, np.nan], atol=1e-20)
    np.testing.assert_allclose(law.cdf(x), [0, 1, np.nan], atol=1e-20)
    assert law.crps(math.nan).isnan()
    assert law.icdf(torch.tensor([-0.1, 1.1, math.nan])).isnan().all()
    ends = law.icdf(torch.tensor([0.0, 1e-6, 1 - 1e-6, 1.0]))
    assert (ends[:-1] <= ends[1:]).all()


@pytest.mark.parametrize("family", [family for family in FAMILIES if family != "Bernstein"])
def test_impossible_parameters_are_refused(family):
    # PyTorch's compiler turns the checks off for the whole process.
    torch.distributions.Distribution.set_default_validate_args(True)
    with pytest.raises(ValueError, match="Expected parameter"):
        ours(family, [-1.0] * len(FAMILIES[family][2]))


@every_family
def test_no_tensor_is_made_on_a_fixed_device(family):
    given = [torch.empty(3, device="meta") for _ in FAMILIES[family][2]]
    law, x = FAMILIES[family][0](*given), torch.empty(2, 3, device="meta")
    results = [law.log_prob(x), law.cdf(x), law.survival(x), law.icdf(x), law.crps(x), law.sample((2,))]
    assert all(result.is_meta and result.shape == (2, 3) for result in results)
