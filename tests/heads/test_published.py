"""Values worked out for the papers' laws by numerical integration, and where scoringrules has the same law."""

import math

import numpy as np
import pytest
import scoringrules
import torch
from scipy import integrate, stats

from exframe.heads import GPD, CensoredLogistic, MixedLogNormal, MixedNormal, MRice, NormalGPD, marcum
from exframe.heads.mrice_table import TabledMRice

FLOOR = math.log(0.01)


def double(*values):
    return [torch.tensor(value, dtype=torch.float64) for value in values]


@pytest.mark.parametrize("make", [MRice, TabledMRice])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_mrice_tail_and_mean(make, dtype):
    law = make(*torch.tensor([5, 1, 0.2], dtype=dtype))
    assert float(law.survival(12)) == pytest.approx(4.697303e-4, rel=5e-5)
    assert float(law.survival(30)) == pytest.approx(2.254e-8, rel=3e-4)
    # Eq. 76 of Baggio and Muzy, as printed, gives 2.867075.
    assert float(make(*torch.tensor([2, 1.5, 0.2], dtype=dtype)).mean) == pytest.approx(2.853757, rel=5e-6)


def test_mrice_without_intermittency_is_rice_and_a_calm_report_has_a_chance():
    x = np.array([0.5, 3.0, 8.0])
    law, rice = MRice(*double(3, 1.5, 0)), stats.rice(2, scale=1.5)
    np.testing.assert_allclose(law.log_prob(torch.tensor(x)), rice.logpdf(x), atol=1e-8)
    assert law.log_prob(0) == -math.inf
    assert float(law.log_mass(-0.5, 0.5).exp()) == pytest.approx(rice.cdf(0.5), rel=2e-4)


def test_normal_gpd():
    law = NormalGPD(*double(0.4, -0.5, 1.5, 1, 0.6, 0.5, FLOOR))
    found = law.crps(*double([FLOOR, -1, 3]))
    np.testing.assert_allclose(found, [1.1739303904, 0.9088304209, 3.8583835337], rtol=0, atol=1e-9)
    assert float(law.cdf(FLOOR)) == float(law.log_prob(FLOOR).exp()) == pytest.approx(0.401861, abs=1e-6)
    assert float(law.icdf(0.999).exp() - 0.01) == pytest.approx(99_512, abs=1)


def test_expected_crps_of_one_gpd_under_another():
    law, truth = GPD(*double(1.7, 0.3)), stats.genpareto(0.2, scale=1.1)
    expected = integrate.quad(lambda y: float(law.crps(y)) * truth.pdf(y), 0, np.inf)[0]
    assert expected == pytest.approx(0.8571082431, abs=1e-8)


@pytest.mark.parametrize("method", ["log_prob", "survival", "crps", "icdf"])
def test_value_and_gradient_are_continuous_through_a_shape_of_zero(method):
    xi = torch.tensor([-1e-3, -6e-5, -1e-9, 0, 1e-9, 6e-5, 1e-3], dtype=torch.float64, requires_grad=True)
    value = getattr(NormalGPD(0.4, -0.5, 1.5, 1, 0.6, xi), method)(0.99 if method == "icdf" else 3.0)
    (gradient,) = torch.autograd.grad(value.sum(), xi)
    slope = ((value[-1] - value[0]) / 2e-3).item()
    assert abs(slope) > 1e-3
    np.testing.assert_allclose(gradient, slope, rtol=0.02)
    np.testing.assert_allclose(gradient[2:5], slope, rtol=1e-4)
    np.testing.assert_allclose(value.detach(), (value[3] + slope * xi).detach(), rtol=0, atol=1e-4 * abs(slope))


def test_a_negative_shape_bounds_the_law():
    xi = torch.tensor(-0.5, dtype=torch.float64, requires_grad=True)
    law = NormalGPD(0.4, -0.5, 1.5, 1, 0.6, xi)
    assert law.icdf(1.0).item() == pytest.approx(2.2)
    assert law.survival(2.3) == 0
    assert law.log_prob(2.3) == law.log_mass(2.3, 2.4) == -math.inf
    assert (law.crps(5.0) - law.crps(3.0)).item() == pytest.approx(2)
    assert torch.autograd.grad(law.crps(5.0), xi)[0] < 0


@pytest.mark.parametrize("xi", [1.0, 1.5, 2.5])
def test_a_law_without_a_mean_has_no_finite_mean_or_crps(xi):
    for law in (GPD(1.0, xi), NormalGPD(0.4, -0.5, 1.5, 1, 0.6, xi)):
        assert law.mean == law.crps(2.0) == law.twcrps(2.0, 1.5) == math.inf


def test_closed_forms_equal_those_of_scoringrules():
    y = np.array([0.0, 0.3, 2.0, 9.0])
    pairs = [
        (CensoredLogistic(*double(0.7, 1.3)), scoringrules.crps_clogistic(y, 0.7, 1.3, 0.0, 100.0)),
        (MixedNormal(*double(0, 0.7, 1.3, 0)), scoringrules.crps_cnormal(y, 0.7, 1.3, 0.0, 100.0)),
        (GPD(*double(1.3, 0.4)), scoringrules.crps_gpd(y, 0.4, 0.0, 1.3)),
    ]
    for law, expected in pairs:
        np.testing.assert_allclose(law.crps(torch.tensor(y)), expected, rtol=1e-9)
    found = MixedLogNormal(*double(1, 0.2, 0.9)).crps(torch.tensor(y[1:]))
    np.testing.assert_allclose(found, scoringrules.crps_lognormal(y[1:], 0.2, 0.9), rtol=1e-9)


def test_the_deterministic_way_through_the_rice_table_has_the_same_values_and_gradients():
    torch.manual_seed(0)
    points = (2.2 * torch.rand(2, 500, dtype=torch.float64) - 1.1).requires_grad_()
    found = marcum.correction(points), marcum._interpolated(torch.tensor(marcum._corrections()).flatten(), points)
    torch.testing.assert_close(*found)
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), points) for each in found))


def test_the_table_of_the_mrice_head_gives_the_scores_of_quadrature():
    random = np.random.default_rng(0)
    parameters = torch.tensor(
        np.array([np.exp(random.uniform(-4, 6, 60)), np.ones(60), random.uniform(0.01, 0.7, 60) ** 2])
    )
    exact, tabled = MRice(*parameters), TabledMRice(*parameters.float())
    levels = torch.tensor([1e-4, 0.05, 0.5, 0.95, 0.999], dtype=torch.float64)[:, None]
    x = exact.icdf(levels).float()
    np.testing.assert_allclose(tabled.crps(x), exact.crps(x), rtol=3e-5)
    np.testing.assert_allclose(tabled.twcrps(x[3], x), exact.twcrps(x[3], x), rtol=1e-4)
    np.testing.assert_allclose(exact.survival(tabled.icdf(levels.float())), (1 - levels).expand(-1, 60), rtol=3e-4)
