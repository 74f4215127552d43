"""A law read in the data's units: transforms, score spaces, rounding, and means that do not exist."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from reference_laws import FAMILIES, Reference, ours
from scipy import integrate, stats

from exframe import ExframeError, heads
from exframe.model.forecast import event_probability
from exframe.model.law_forecast import LawForecast
from exframe.model.spaces import Scaling
from exframe.testing.climates import batch_of, climate, describe

SPACES = {
    "none": (lambda y: y, lambda x: x),
    "sqrt": (np.sqrt, np.square),
    "log": (lambda y: np.log(y + 0.01), lambda x: np.exp(x) - 0.01),
}
SCALE = 1.5


def forecast_of(family, parameters, transform, description=None):
    raw = torch.tensor(parameters, dtype=torch.float64).reshape(1, 1, 1, -1)
    scaling = Scaling(transform, 0.0, SCALE)
    return LawForecast(lambda raw: ours(family, raw.unbind(-1)), raw, scaling, description or climate("rain"))


def case(value):
    return torch.full((1, 1, 1), value, dtype=torch.float64)


@pytest.mark.parametrize(
    ("family", "parameters", "transform"),
    [
        ("CensoredLogistic", [0.4, 0.5], "sqrt"),
        ("CensoredLogistic", [-1.0, 0.7], "none"),
        ("CensoredLogistic", [3.0, 0.3], "log"),
        ("MixedNormal", [0.3, 2.5, 2.0, 0.0], "log"),
        ("MixedLogNormal", [0.4, 0.1, 1.2], "none"),
        ("MixedWeibull", [0.4, 1.0, 1.3], "sqrt"),
        ("MixedInverseGaussian", [0.4, 1.0, 0.5], "none"),
        ("NormalGPD", [0.3, 0.8, 0.6, 1.4, 0.4, 0.0, 0.0], "sqrt"),
        ("NormalGPD", [0.3, 0.8, 0.6, 1.4, 0.4, 0.25, 0.0], "sqrt"),
        ("NormalGPD", [0.3, 3.0, 1.0, 4.0, 0.6, -0.2, 0.0], "log"),
        ("MRice of the head", [2.0, 0.7, 0.1], "none"),
    ],
)
def test_scores_in_every_space_agree_with_quadrature(family, parameters, transform):
    forecast, scaled = forecast_of(family, parameters, transform), FAMILIES[family][1](*parameters)
    forward, inverse = SPACES[transform]

    def to_data(x):
        return max(inverse(SCALE * x + forward(0.0)), 0.0)

    reference = Reference(
        lambda y: scaled.sf((forward(y) - forward(0.0)) / SCALE) if y >= 0 else 1,
        None,
        0.0,
        tuple(to_data(kink) for kink in scaled.kinks),
        lambda chance: to_data(scaled.isf(chance)),
    )
    precision = 1e-4 if "MRice" in family else 2e-5
    for space, (score_forward, score_inverse) in SPACES.items():
        for y in (0.0, 0.1, 7.0):
            expected = reference.crps(y, 0.0, score_inverse, score_forward, tolerance=1e-6)
            assert float(forecast.crps(case(y), space)) == pytest.approx(expected, rel=precision), (space, y)
    weighted = forecast.twcrps(case(7.0), torch.tensor([2.0, 9.0]))
    expected = [reference.crps(7.0, start, tolerance=1e-7) for start in (2.0, 9.0)]
    np.testing.assert_allclose(weighted.flatten(), expected, rtol=precision, atol=1e-8)
    for y in (-1.0, 1.0):
        ends = [-0.5, 0.5, 2.0]
        expected = [
            integrate.quad(lambda x, y=y: (reference.sf(x) - (x < y)) ** 2, -1, end, points=[0, y])[0] for end in ends
        ]
        found = forecast.twcrps_below(case(y), torch.tensor(ends))
        np.testing.assert_allclose(found.flatten(), expected, rtol=precision, atol=precision)
    assert float(forecast.exceedance(torch.tensor([3.0]))) == pytest.approx(reference.sf(3.0), rel=precision)
    assert float(forecast.quantile(torch.tensor([0.96875]))) == pytest.approx(reference.isf(0.03125), rel=precision)
    mean = integrate.quad(lambda u: reference.sf(math.exp(u)) * math.exp(u), -20, 25, points=[0, 2, 4, 9], limit=200)
    assert float(forecast.mean()) == pytest.approx(mean[0], rel=precision)


@pytest.mark.parametrize("space", ["sqrt", "log"])
def test_in_a_transformed_space_the_mass_below_zero_counts_as_zero(space):
    reference, (forward, inverse) = FAMILIES["MixedNormal"][1](0.0, 0.3 * SCALE, SCALE, 0.0), SPACES[space]
    for y in (0.0, 2.0):
        found = forecast_of("Normal", [0.3, 1.0], "none").crps(case(y), space)
        assert float(found) == pytest.approx(reference.crps(y, 0.0, inverse, forward), rel=2e-5)


@pytest.mark.parametrize("head", [heads.NormalHead(sigma=0.1), heads.BCEHead()])
def test_rounding_never_makes_an_event_certain_or_impossible(head):
    torch.manual_seed(0)
    description = climate("temperature")
    head.build(1, description)
    batch = batch_of(description, torch.zeros(2))
    forecast = head.forecast(torch.tensor([[[1e5]], [[-1e5]]]), batch)
    above, below = forecast.exceedance(batch["threshold"]), forecast.non_exceedance(batch["threshold"])
    assert 0 < above.min() < 1e-30 and 1 - 1e-6 < above.max() < 1
    assert 0 < below.min() < 1e-6 and 1 - 1e-6 < below.max() < 1


def test_the_mean_of_a_wide_law_in_log_space_is_not_cut_short():
    forecast = forecast_of("MixedNormal", [0.0, 1.0, 6.0, 0.0], "log")
    assert float(forecast.mean()) == pytest.approx(0.01 * math.exp(1.5 + 9.0**2 / 2), rel=1e-5)


@pytest.mark.parametrize(
    ("family", "parameters", "transform", "finite"),
    [
        ("NormalGPD", [0.4, 2.7, 1.0, 3.7, 0.4, 0.5, 0.0], "log", {"log"}),
        ("NormalGPD", [0.4, 2.7, 1.0, 3.7, 0.4, 0.001, 0.0], "log", {"log"}),
        ("NormalGPD", [0.4, 0.8, 0.6, 1.4, 0.4, 0.5, 0.0], "sqrt", {"log", "sqrt"}),
        ("CensoredLogistic", [3.0, 0.8], "log", {"log", "sqrt"}),
        ("MixedLogNormal", [0.4, 0.1, 0.2], "log", {"log"}),
        ("MixedWeibull", [0.4, 1.0, 0.9], "log", {"log"}),
    ],
)
def test_no_finite_mean_or_crps_in_a_space_where_the_law_has_no_mean(family, parameters, transform, finite):
    forecast = forecast_of(family, parameters, transform)
    assert forecast.mean() == forecast.twcrps(case(1.0), torch.tensor([5.0])) == math.inf
    assert 0 < forecast.twcrps_below(case(1.0), torch.tensor([5.0])) < 5
    for space in SPACES:
        score = float(forecast.crps(case(1.0), space))
        assert 0 < score < 100 if space in finite else score == math.inf


@pytest.mark.parametrize("strict", [False, True])
def test_exceedance_pit_and_likelihood_all_use_the_reported_interval(strict):
    values = np.round(6 * np.random.default_rng(0).weibull(2, 2000))
    description, head = describe(values, 1.0, values=[10], strict=strict), heads.WeibullHead()
    head.build(1, description)
    features, batch = torch.zeros(3, 1, 1), batch_of(description, torch.tensor([0.0, 4.0, 10.0]))
    law = head.law(head.projection.bias.detach().double())
    reference = stats.weibull_min(float(law.shape), scale=float(law.scale) * head.scaling.scale)
    forecast, y = head.forecast(features, batch), batch["target"].numpy()
    found = forecast.exceedance(torch.tensor([0.0, 9.7, 10.0, 10.2]))[0].flatten()
    edges = [0.5, 9.5, 10.5, 10.5] if strict else [-0.5, 9.5, 9.5, 10.5]
    np.testing.assert_allclose(found, reference.sf(edges), rtol=1e-5)
    low, high = forecast.pit(batch["target"])
    np.testing.assert_allclose([low, high], [reference.cdf(y - 0.5), reference.cdf(y + 0.5)], atol=1e-6)
    np.testing.assert_allclose(head.case_loss(features, batch).detach(), -(high - low).log(), rtol=1e-5)


@pytest.mark.parametrize(
    "head", [heads.MixedLogNormalHead(), heads.NormalHead("nll", "sqrt"), heads.NormalGPDHead("nll")]
)
def test_a_dry_report_includes_the_rain_that_rounds_to_it(head):
    description = climate("rounded rain")
    head.build(1, description)
    features, batch = torch.zeros(1, 1, 1), batch_of(description, torch.zeros(1))
    forecast = head.forecast(features, batch)
    low, high = forecast.pit(batch["target"])
    certain, wet = forecast.exceedance(torch.tensor([0.0, 0.1])).flatten().tolist()
    assert (float(low), certain) == (0, 1)
    assert float(high) == pytest.approx(1 - wet) == pytest.approx(math.exp(-head.loss(features, batch).item()))
    assert wet == pytest.approx(float(forecast.survival(torch.tensor([0.05])))) and wet < forecast.survival(case(0.0))


def test_the_unrounded_likelihood_is_the_density_in_the_data_units():
    description, head = climate("rain"), heads.MixedLogNormalHead(transform="sqrt")
    head.build(1, description)
    features, batch = torch.zeros(2, 1, 1), batch_of(description, torch.tensor([0.0, 2.5]))
    law = head.law(head.projection.bias.detach().double())
    # The square of a lognormal value is lognormal.
    wet = stats.lognorm(2 * float(law.sigma), scale=(float(law.mu.exp()) * head.scaling.scale) ** 2)
    expected = [1 - float(law.p_wet), float(law.p_wet) * wet.pdf(2.5)]
    np.testing.assert_allclose(head.case_loss(features, batch).detach().flatten(), -np.log(expected), rtol=1e-5)


def test_lower_tails_keep_their_digits_and_are_read_at_the_edge_of_the_report():
    description = describe(np.arange(-9.0, 9), 1.0, values=[0])
    description = replace(description, events=replace(description.events, below=True, strict=True))
    forecast = forecast_of("Normal", [2.0, 1.0], "none", description)
    found = event_probability(forecast, torch.tensor([0.0, -14.0, math.nan]), description.events)
    np.testing.assert_allclose(found.flatten(), stats.norm(3, 1.5).cdf([0.5, -13.5, math.nan]), rtol=1e-9)
    expected = integrate.quad(lambda x: stats.norm(3, 1.5).cdf(x) ** 2, -20, 0)[0]
    assert float(forecast.twcrps_below(case(4.0), torch.zeros(1))) == pytest.approx(expected, rel=1e-6)


def test_what_is_unknown_stays_unknown():
    forecast = forecast_of("CensoredLogistic", [0.4, 0.5], "sqrt")
    assert forecast.exceedance(torch.tensor([math.nan, 1.0])).isnan().flatten().tolist() == [True, False]
    assert forecast.exceedance(torch.tensor([-math.inf, math.inf])).flatten().tolist() == [1, 0]
    missing = case(math.nan)
    for result in (forecast.crps(missing), *forecast.pit(missing), forecast.twcrps(missing, torch.ones(1))):
        assert result.isnan()
    assert forecast.crps(case(-1.0), "sqrt").isnan()
    assert float(forecast.crps(case(-1.0)) - forecast.crps(case(0.0))) == pytest.approx(1)
    with pytest.raises(ExframeError, match="Did you mean 'sqrt'"):
        forecast.crps(case(1.0), "sqr")


@pytest.mark.parametrize("head", [heads.MRiceHead(), heads.MixedInverseGaussianHead()])
def test_a_case_is_forecast_alike_in_any_batch_and_nan_features_give_nan(head, monkeypatch):
    torch.manual_seed(0)
    description = climate("rounded wind", leads=2)
    head.build(3, description)
    features, batch = 8 * torch.randn(20, 1, 3), batch_of(description, torch.arange(20.0))
    features[3] = math.nan

    def results(forecast):
        parts = [forecast.quantile(torch.tensor([0.1, 0.99])), forecast.twcrps(batch["target"], batch["threshold"])]
        return torch.cat([*parts, forecast.exceedance(batch["threshold"]), forecast.mean()[..., None]], -1)

    whole = results(head.forecast(features, batch))
    monkeypatch.setattr("exframe.model.law_forecast._CHUNK", 14)
    torch.testing.assert_close(results(head.forecast(features, batch)), whole, equal_nan=True)
    assert (
        whole.isnan().flatten(1).all(1).tolist() == whole.isnan().flatten(1).any(1).tolist() == list(np.arange(20) == 3)
    )


@pytest.mark.parametrize("name", ["MRiceHead", "GEVHead", "QuantileHead", "GammaHead", "EnsembleHead"])
def test_for_lower_events_the_weighted_crps_ignores_what_lies_above_the_threshold(name):
    description = describe(np.round(6 * np.random.default_rng(0).weibull(2, 2000)), 1.0, values=[3])
    description = replace(description, events=replace(description.events, below=True, strict=True))
    members = {"members": 2000, "forecast_members": 2000} if name == "EnsembleHead" else {}
    head = getattr(heads, name)(loss="twcrps", **members)
    head.build(1, description)
    features, batch = torch.zeros(3, 1, 1), batch_of(description, torch.tensor([1.0, 5.0, 12.0]))
    batch["seed"] = 0 * batch["seed"]
    forecast, x = head.forecast(features, batch), (torch.arange(3500, dtype=torch.float64) + 0.5) / 1000
    expected = (forecast.survival(x) - (x < batch["target"][..., None]).float()).square().sum(-1) / 1000
    found = forecast.twcrps_below(batch["target"], torch.tensor([3.5]))[..., 0]
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    losses = head.case_loss(features, batch).detach() * head.scaling.scale
    np.testing.assert_allclose(losses, expected, rtol=0.15 if members else 1e-3)
    assert losses[0] > losses[1] == losses[2]
