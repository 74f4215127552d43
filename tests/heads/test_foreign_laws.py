"""Users' distributions: tails on both sides, gradients that torch lacks, and ends that are not declared."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import scoringrules
import torch
from own_heads import DryGamma, OwnGEV, head_of
from scipy import special, stats
from torch import distributions
from torch.nn.functional import softplus

from exframe.model.forecast import event_probability
from exframe.model.torch_tails import log_tails
from exframe.testing import check_head
from exframe.testing.climates import batch_of, climate


def double(*values):
    return [torch.tensor(value, dtype=torch.float64) for value in values]


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (distributions.Normal(*double(1, 2)), stats.norm(1, 2)),
        (distributions.LogNormal(*double(0, 0.5)), stats.lognorm(0.5)),
        (distributions.Gamma(*double(2.5, 2)), stats.gamma(2.5, scale=0.5)),
        (distributions.InverseGamma(*double(4, 2)), stats.invgamma(4, scale=2)),
        (distributions.Weibull(*double(3, 2)), stats.weibull_min(2, scale=3)),
        (distributions.Gumbel(*double(1, 2)), stats.gumbel_r(1, 2)),
        (distributions.Laplace(*double(1, 2)), stats.laplace(1, 2)),
        (distributions.Exponential(*double(2)), stats.expon(scale=0.5)),
        (distributions.StudentT(*double(5, 1, 2)), stats.t(5, 1, 2)),
        (distributions.Beta(*double(7, 300)), stats.beta(7, 300)),
        (distributions.Poisson(*double(90)), stats.poisson(90)),
        (distributions.NegativeBinomial(*double(40, 0.9)), stats.nbinom(40, 0.1)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_both_tails_of_torch_distributions_keep_their_digits(law, reference):
    x = np.concatenate([reference.ppf([1e-25, 1e-4, 0.4]), reference.isf([0.3, 1e-4, 1e-15])])
    x = np.append(x, 2 * x[-1] - x[-2])
    below, above = log_tails(law, torch.tensor(x))
    np.testing.assert_allclose(below.exp(), reference.cdf(x), rtol=1e-6)
    np.testing.assert_allclose(above.exp(), reference.sf(x), rtol=1e-6)


@pytest.mark.parametrize("strict", [False, True], ids=["<=", "<"])
def test_a_users_head_gives_lower_events_at_the_edge_of_the_report(strict):
    description = climate("rounded temperature")
    description = replace(description, events=replace(description.events, below=True, strict=not strict))
    head = head_of(lambda raw: distributions.Gumbel(raw[..., 0], softplus(raw[..., 1])))
    head.build(1, description)
    law, scaling = head.law(head.projection.bias.detach().double()), head.scaling
    reference = stats.gumbel_r(scaling.shift + scaling.scale * float(law.loc), scaling.scale * float(law.scale))
    thresholds = np.array([248.0, 273.1, 280.0])
    forecast = head.forecast(torch.zeros(1, 1, 1), {})
    found = event_probability(forecast, torch.tensor(thresholds).float(), description.events).flatten()
    assert found[0] < 1e-20
    np.testing.assert_allclose(found, reference.cdf(thresholds + (-0.05 if strict else 0.05)), rtol=1e-5)


def test_a_users_gamma_with_a_mass_at_zero_has_the_gradient_of_its_likelihood():
    description, head = climate("rounded rain"), head_of(DryGamma, 3)
    head.build(1, description)
    y = np.array([0.0, 0.1, 2.0, 30.0])

    def losses(raw):
        wet, (shape, rate) = special.expit(raw[0]), np.logaddexp(0, raw[1:]) + 0.1
        law = stats.gamma(shape, scale=head.scaling.scale / rate)
        return -np.log(np.where(y > 0, wet * (law.sf(y - 0.05) - law.sf(y + 0.05)), 1 - wet * law.sf(0.05)))

    raw = head.projection.bias.detach().double().numpy()
    found = head.double().case_loss(torch.zeros(4, 1, 1), batch_of(description, torch.tensor(y))).flatten()
    np.testing.assert_allclose(found.detach(), losses(raw), rtol=1e-6)
    wet, (shape, rate) = special.expit(raw[0]), np.logaddexp(0, raw[1:]) + 0.1
    assert float(head.forecast(torch.zeros(1, 1, 1), {}).mean()) == pytest.approx(
        wet * shape / rate * head.scaling.scale
    )
    gradient = [torch.autograd.grad(loss, head.projection.bias, retain_graph=True)[0] for loss in found]
    expected = [(losses(raw + move) - losses(raw - move)) / 2e-5 for move in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(torch.stack(gradient).T, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("xi", [-0.3, 0.2])
@pytest.mark.parametrize("clamped", [True, False], ids=["clamped at its end", "NaN beyond its end"])
def test_a_users_gev_has_the_crps_of_its_formula(xi, clamped):
    description, head = climate("temperature"), head_of(lambda raw: OwnGEV(raw, xi, clamped))
    head.build(1, description)
    law, scaling = head.law(head.projection.bias.detach().double()), head.scaling
    mu, sigma = scaling.shift + scaling.scale * float(law.mu), scaling.scale * float(law.sigma)
    y = torch.tensor([200.0, 275.0, 290.0, 350.0])
    forecast = head.forecast(torch.zeros(4, 1, 1), {})
    expected = scoringrules.crps_gev(y.double().numpy(), xi, mu, sigma)
    np.testing.assert_allclose(forecast.crps(y[:, None, None]).flatten(), expected, rtol=1e-4)
    np.testing.assert_allclose(forecast.exceedance(y)[0].flatten(), stats.genextreme.sf(y, -xi, mu, sigma), atol=1e-5)


@pytest.mark.parametrize(
    "head", [head_of(DryGamma, 3), head_of(lambda raw: OwnGEV(raw, -0.2, False))], ids=["gamma", "GEV"]
)
def test_they_pass_the_suite(head):
    check_head(head)


def test_a_wrong_gradient_is_replaced_with_a_warning(caplog):
    description, gradients = climate("rounded temperature"), []
    for hold in (torch.clone, torch.detach):
        head = head_of(lambda raw, hold=hold: distributions.Normal(raw[..., 0], hold(raw[..., 1]).exp()))
        with caplog.at_level(logging.WARNING):
            head.build(1, description)
        assert ("OwnHead's cdf and log_prob and icdf is wrong" in caplog.text) == (hold is torch.detach)
        head.loss(torch.zeros(1, 1, 1), batch_of(description, torch.tensor([295.0]))).backward()
        gradients.append(head.projection.bias.grad)
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=0)
