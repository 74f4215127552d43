import math

import numpy as np
import pytest
import scoringrules
import torch

from exframe.heads import EnsembleHead
from exframe.model.ensemble import EnsembleForecast, ensemble_crps
from exframe.testing.climates import batch_of, climate
from exframe.verification.distribution import member_pit, pit_histogram


def by_pairs(members, observed, weights=None, fair=False):
    count = members.shape[-1]
    weights = torch.full_like(members, 1 / count) if weights is None else weights / weights.sum(-1, keepdim=True)
    pairs = (members[..., None] - members[..., None, :]).abs() * weights[..., None] * weights[..., None, :]
    spread = pairs.sum((-1, -2)) * (count / (count - 1) if fair else 1)
    return ((members - observed[..., None]).abs() * weights).sum(-1) - spread / 2


@pytest.mark.parametrize("fair", [False, True])
def test_crps_by_sorting_has_the_value_and_gradient_of_the_sum_over_pairs(fair, monkeypatch):
    monkeypatch.setattr("exframe.model.ensemble._CHUNK", 50)
    torch.manual_seed(0)
    members = (280 + torch.randn(5, 7, 4, dtype=torch.float64)).transpose(1, 2).requires_grad_()
    observed = (280 + torch.randn(5, 4, dtype=torch.float64)).requires_grad_()
    found, expected = ensemble_crps(members, observed, fair), by_pairs(members, observed, fair=fair)
    torch.testing.assert_close(found, expected)
    gradients = [torch.autograd.grad(score.square().sum(), [members, observed]) for score in (found, expected)]
    torch.testing.assert_close(*gradients)
    tied = members.detach().round()
    peer = scoringrules.crps_ensemble(observed.detach().numpy(), tied.numpy(), estimator="fair" if fair else "nrg")
    np.testing.assert_allclose(ensemble_crps(tied, observed.detach(), fair), peer, atol=1e-12)


def test_one_member_scores_its_absolute_error():
    assert ensemble_crps(torch.tensor([[3.0]]), torch.tensor([1.0]), fair=True) == 2


def test_weights_and_absent_members():
    torch.manual_seed(0)
    members, weights, observed = 5 * torch.rand(6, 1, 1, 5), torch.rand(6, 1, 1, 5), 5 * torch.rand(6, 1, 1)
    absent = torch.arange(5) < torch.arange(6).reshape(6, 1, 1, 1)
    forecast = EnsembleForecast(members.masked_fill(absent, math.nan), climate("rain"), weights)
    shares = weights * ~absent / (weights * ~absent).sum(-1, keepdim=True)
    start = torch.tensor([2.0])
    pairs = [
        (forecast.crps(observed), by_pairs(members, observed, shares)),
        (forecast.crps(observed, "sqrt"), by_pairs(members.sqrt(), observed.sqrt(), shares)),
        (forecast.crps(observed, "log"), by_pairs((members + 0.01).log(), (observed + 0.01).log(), shares)),
        (forecast.twcrps(observed, start)[..., 0], by_pairs(members.clamp_min(2), observed.clamp_min(2), shares)),
        (forecast.exceedance(start)[..., 0], ((members >= 2) * shares).sum(-1)),
        (forecast.mean(), (members * shares).sum(-1)),
    ]
    for found, expected in pairs:
        torch.testing.assert_close(found, expected, equal_nan=True)
        assert found.isnan().flatten().tolist() == [False] * 5 + [True]
    levels = torch.tensor([0, 0.3, 0.9, 1])
    quantiles = forecast.quantile(levels)[:, 0, 0]
    assert quantiles[5].isnan().all()
    for case in range(5):
        values, given = members[case, 0, 0, case:].numpy(), weights[case, 0, 0, case:].numpy()
        expected = np.quantile(values, levels.numpy(), weights=given, method="inverted_cdf")
        np.testing.assert_allclose(quantiles[case], expected)
    assert set(forecast.sample(200)[2].flatten().tolist()) == set(members[2, 0, 0, 2:].tolist())


def test_members_are_rounded_as_reports_are_unless_that_is_switched_off():
    members, threshold = torch.tensor([0.0, 0.04, 0.06, 0.1]).reshape(1, 1, 1, 4), torch.tensor([0.1, math.nan])
    description = climate("rounded rain")
    rounded, plain = EnsembleForecast(members, description), EnsembleForecast(members, description, rounded=False)
    np.testing.assert_array_equal(rounded.exceedance(threshold).flatten(), [0.5, np.nan])
    np.testing.assert_array_equal(plain.exceedance(threshold).flatten(), [0.25, np.nan])
    assert [float(part) for part in rounded.pit(torch.zeros(1, 1, 1))] == pytest.approx([0, 3 / 5])
    assert [float(part) for part in plain.pit(torch.zeros(1, 1, 1))] == pytest.approx([0, 2 / 5])


@pytest.mark.parametrize("weighted", [False, True])
def test_the_pit_of_a_calibrated_ensemble_is_flat_and_is_that_of_verify(weighted):
    torch.manual_seed(0)
    members, observed = torch.randn(20_000, 1, 1, 5), torch.randn(20_000, 1, 1)
    members[::2, ..., 3:] = math.nan
    weights = 1 + torch.rand(members.shape) if weighted else None
    found = [end.flatten().numpy() for end in EnsembleForecast(members, climate("wind"), weights).pit(observed)]
    np.testing.assert_allclose(pit_histogram(*found, 10), 0.1, atol=0.012)
    if not weighted:
        np.testing.assert_allclose(found, member_pit(members[:, 0, 0].numpy(), observed.flatten().numpy()), atol=1e-6)


def test_members_depend_on_the_seed_alone_and_rain_is_never_negative():
    torch.manual_seed(0)
    description, head = climate("rain", leads=2), EnsembleHead(members=3, forecast_members=20)
    head.build(4, description)
    assert (head.train().members_wanted(), head.eval().members_wanted()) == (3, 20)
    features, batch = torch.zeros(5, 1, 4), batch_of(description, torch.zeros(5))
    members = head.forecast(features, batch).members
    assert members.shape == (5, 1, 2, 20) and members.min() == 0
    assert not members[0].equal(members[1])
    torch.testing.assert_close(head.forecast(features[:1], {"seed": batch["seed"][3:4]}).members[0], members[3])
    generated = head.forecast(torch.randn(5, 1, 20, 4), batch).members
    assert generated.shape == members.shape and (generated.std(-1) > 0).all()


@pytest.mark.parametrize(("fair", "low", "high"), [(True, 0.9, 1.1), (False, 0.3, 0.7)])
def test_the_fair_loss_keeps_the_spread_that_the_plain_one_loses(fair, low, high):
    torch.manual_seed(0)
    description, head = climate("temperature"), EnsembleHead(members=3, fair=fair)
    head.build(1, description)
    features, batch = torch.zeros(2000, 1, 1), batch_of(description, 280 + 3 * torch.randn(2000))
    optimiser = torch.optim.Adam(head.parameters(), 0.05)
    for step in range(100):
        optimiser.zero_grad()
        head.loss(features, {**batch, "seed": batch["seed"] + 2000 * step}).backward()
        optimiser.step()
    assert low < head.eval().forecast(features, batch).members.std() / 3 < high
