"""The parametric heads: the suite under each setting, their start, and what they refuse."""

import logging

import numpy as np
import pytest
import scoringrules
import torch
from scipy import stats
from torch._subclasses.fake_tensor import FakeTensorMode

from exframe import DistributionHead, ExframeError, heads, plugins
from exframe.testing import check_head
from exframe.testing.climates import batch_of, climate, describe

OURS = [name for name in plugins.registered("head") if name in heads.__all__]
VARIANTS = [
    ("BCEHead", {"event": 1}),
    ("MRiceHead", {"loss": "crps"}),
    ("MRiceHead", {"loss": "twcrps", "transform": "sqrt"}),
    ("WeibullHead", {"loss": "crps", "transform": "log"}),
    ("MixedWeibullHead", {"loss": "twcrps"}),
    ("MixedLogNormalHead", {"loss": "crps", "transform": "sqrt"}),
    ("MixedInverseGaussianHead", {"loss": "crps"}),
    ("NormalHead", {"loss": "nll", "sigma": 3.0}),
    ("NormalHead", {"transform": "log"}),
    ("NormalHead", {"loss": "twcrps", "weight_from": 1.0}),
    ("MixedNormalHead", {"loss": "nll", "transform": "sqrt"}),
    ("CensoredLogisticHead", {"loss": "twcrps", "transform": "none"}),
    ("NormalGPDHead", {"preset": "paper", "learn_u": True}),
    ("NormalGPDHead", {"learn_xi": True, "transform": "none", "xi": -0.2}),
    ("NormalGPDHead", {"loss": "nll", "learn_xi": True, "learn_u": True}),
    ("GammaHead", {"loss": "crps"}),
    ("QuantileHead", {"loss": "nll", "transform": "sqrt", "degree": 12}),
    ("EnsembleHead", {"loss": "twcrps", "transform": "sqrt"}),
]


def built(name, description, **settings):
    torch.manual_seed(0)
    head = getattr(heads, name)(**settings)
    head.build(8, description)
    return head.eval()


@pytest.mark.parametrize(("name", "settings"), [(name, {}) for name in OURS] + VARIANTS, ids=str)
def test_every_head_passes_the_suite(name, settings):
    check_head(getattr(heads, name)(**settings))


@pytest.mark.parametrize("name", OURS)
def test_a_head_starts_near_climatology(name):
    rainy = name.startswith(("Mixed", "Censored", "NormalGPD"))
    description = climate("rounded rain" if rainy else "temperature" if name == "NormalHead" else "rounded wind")
    batch = batch_of(description, torch.zeros(200))
    found = built(name, description).forecast(torch.randn(200, 1, 8), batch).exceedance(batch["threshold"])
    np.testing.assert_allclose(found.mean((0, 1, 2)), description.events.base_rate, rtol=0.1, atol=0.02)


@pytest.mark.parametrize("name", OURS)
def test_the_units_of_the_data_do_not_matter(name):
    values = np.round(6 * np.random.default_rng(0).weibull(2, 2000))
    settings = {"transform": "none"} if name == "MixedNormalHead" else {}
    found = []
    for unit in (1.0, 1e-5):
        description = describe(values * unit, unit)
        batch = batch_of(description, torch.zeros(3))
        forecast = built(name, description, **settings).forecast(3 * torch.ones(3, 1, 8), batch)
        found.append(forecast.exceedance(batch["threshold"]))
    torch.testing.assert_close(*found, rtol=0.02, atol=0)


@pytest.mark.parametrize("name", OURS)
def test_fake_tensors_train_and_forecast(name):
    description = climate("rounded wind")
    head, batch = built(name, description), batch_of(description, torch.ones(3))
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        features, batch = mode.from_tensor(torch.ones(3, 1, 8)), {key: mode.from_tensor(v) for key, v in batch.items()}
        assert head.loss(features, batch).shape == ()
        assert head.forecast(features, batch).exceedance(batch["threshold"]).shape == (3, 1, 1, 2)


LEVELS = (np.arange(2000) + 0.5) / 2000
WET = np.clip((LEVELS - 0.6) / 0.4, 0, 1)


@pytest.mark.parametrize(
    ("name", "settings", "values", "expected"),
    [
        ("WeibullHead", {}, stats.weibull_min.ppf(LEVELS, 2.2, scale=7), {"scale": 7, "shape": 2.2}),
        ("MixedWeibullHead", {}, stats.weibull_min.ppf(WET, 0.8, scale=2), {"p_wet": 0.4, "scale": 2, "shape": 0.8}),
        ("MixedLogNormalHead", {}, stats.lognorm.ppf(WET, 1.1), {"p_wet": 0.4, "sigma": 1.1}),
        ("MixedInverseGaussianHead", {}, stats.invgauss.ppf(WET, 2, scale=1.5), {"p_wet": 0.4, "mu": 3}),
        ("CensoredLogisticHead", {}, stats.logistic.ppf(LEVELS, 1, 0.8).clip(0) ** 2, {"mu": 1, "scale": 0.8}),
        ("GammaHead", {}, stats.gamma.ppf(WET, 0.7, scale=3), {"p_wet": 0.4, "shape": 0.7, "scale": 3}),
        ("GEVHead", {}, stats.genextreme.ppf(LEVELS, 0.2, 20, 3), {"sigma": 3, "xi": -0.2}),
        (
            "MRiceHead",
            {},
            heads.MRice(8.0, 1.5, 0.2).icdf(torch.tensor(LEVELS)),
            {"nu": 8, "sigma": 1.5, "lambda2": 0.2},
        ),
        (
            "NormalGPDHead",
            {"transform": "none", "learn_xi": True, "loss": "nll"},
            heads.NormalGPD(0.5, 5.0, 1.5, 5 + 1.5 * 1.2816, 2.0, 0.3, 0.0).icdf(torch.tensor(LEVELS)),
            {"p": 0.5, "mu": 5, "sigma": 1.5, "u": 6.92, "sigma_u": 2},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_parameters_of_a_known_law_are_recovered(name, settings, values, expected):
    description = describe(np.asarray(values))
    head = built(name, description, **settings)
    features, batch = torch.zeros(2000, 1, 8), batch_of(description, torch.as_tensor(values).float())
    with torch.no_grad():
        head.projection.bias.add_(0.5)
    optimiser = torch.optim.LBFGS([head.projection.bias], max_iter=40, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        loss = head.loss(features, batch)
        loss.backward()
        return loss

    optimiser.step(closure)
    law = head.law(head.projection.bias.detach())
    for parameter, value in expected.items():
        pure = parameter in ("p", "p_wet", "shape", "lambda2", "xi") or name == "MixedLogNormalHead"
        assert float(getattr(law, parameter)) * (1 if pure else head.scaling.scale) == pytest.approx(value, rel=0.04)


def test_a_known_sigma_is_kept_in_the_data_units():
    description = climate("temperature")
    forecast = built("NormalHead", description, sigma=0.7).forecast(torch.ones(1, 1, 8), {})
    assert float(forecast.quantile(torch.tensor([0.5, stats.norm.cdf(1)])).diff()) == pytest.approx(0.7, rel=1e-3)


def test_normal_gpd_is_sane_in_mm_by_default_and_warns_in_the_form_of_the_paper(caplog):
    description = climate("rain")
    with caplog.at_level(logging.WARNING):
        safe = built("NormalGPDHead", description)
        assert not caplog.text
        paper = built("NormalGPDHead", description, preset="paper")
    assert "no mean or CRPS in the data's units" in caplog.text
    features = torch.zeros(1, 1, 8)
    forecast = safe.forecast(features, {})
    assert float(forecast.quantile(torch.tensor([0.999]))) == pytest.approx(description.target.quantiles[-1], rel=0.5)
    assert float(forecast.mean()) == pytest.approx(description.target.quantiles.mean(), rel=0.1)
    assert paper.forecast(features, {}).mean().isinf()
    law = paper.law(torch.zeros(4, dtype=torch.float64))
    assert float(law.xi) == 0.5
    assert float(paper.scaling.inverse(law.u)) == pytest.approx(np.quantile(description.target.wet_quantiles, 0.9))


def test_the_plain_normal_baseline_is_trained_on_the_crps_of_the_uncut_law():
    description = climate("rain")
    head, y = built("NormalHead", description, transform="log", censored=False), torch.tensor([0.0, 3.0])
    law, scaling = head.law(head.projection.bias.detach()), head.scaling
    mu, sigma = np.log(0.01) + scaling.shift + scaling.scale * float(law.mu), scaling.scale * float(law.sigma)
    losses = head.case_loss(torch.zeros(2, 1, 8), batch_of(description, y)).detach().flatten() * scaling.scale
    np.testing.assert_allclose(losses, scoringrules.crps_normal(np.log(y.numpy() + 0.01), mu, sigma), rtol=1e-4)


def test_a_learned_u_stays_above_the_floor():
    law = built("NormalGPDHead", climate("rain"), learn_u=True).law(torch.full((5,), -100.0))
    assert law.u > law.floor


def test_twcrps_ignores_what_lies_below_its_start():
    description = climate("temperature")
    batch = batch_of(description, torch.tensor([250.0, 280.0, 300.0]))
    for settings, start in [({}, batch["threshold"][..., :1]), ({"weight_from": 285.0}, torch.tensor([285.0]))]:
        head = built("NormalHead", description, loss="twcrps", **settings)
        losses = head.case_loss(torch.zeros(3, 1, 8), batch).detach() * head.scaling.scale
        expected = head.forecast(torch.zeros(3, 1, 8), batch).twcrps(batch["target"], start)[..., 0]
        torch.testing.assert_close(losses, expected, rtol=1e-3, atol=0)
        assert losses[0] == losses[1] < losses[2]


@pytest.mark.parametrize("name", [name for name in OURS if issubclass(getattr(heads, name), DistributionHead)])
def test_negative_values_are_refused_with_their_count_and_a_head_that_fits(name):
    description = describe(np.arange(-7.0, 93.0))
    with pytest.raises(ExframeError, match="7 of the 100 training values of 'y' are negative.*Use NormalHead"):
        built(name, description, **({"transform": "log"} if name in ("NormalHead", "GEVHead", "QuantileHead") else {}))


@pytest.mark.parametrize("name", ["MRiceHead", "WeibullHead"])
def test_exact_zeros_are_refused_unless_they_are_rounded(name):
    values = np.arange(-2.0, 98.0).clip(0)
    with pytest.raises(ExframeError, match="3 of the 100 .* are 0.*resolution.*MixedWeibullHead"):
        built(name, describe(values))
    description = describe(values, 1.0)
    assert built(name, description).loss(torch.zeros(1, 1, 8), batch_of(description, torch.zeros(1))) < 15


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("MRiceHead", {"loss": "crsp"}, "Did you mean 'crps'"),
        ("MRiceHead", {"transform": "ln"}, "no transform 'ln'"),
        ("MRiceHead", {"weight_from": 3.0}, "set loss to twcrps"),
        ("NormalHead", {"sigma": 0.0}, "positive"),
        ("NormalGPDHead", {"xi": 1.0}, "below 1"),
        ("NormalGPDHead", {"xi": -0.1, "loss": "nll"}, "loss: crps"),
        ("NormalGPDHead", {"xi": 0.4, "learn_xi": True}, "from -0.5 to 0.25"),
        ("NormalGPDHead", {"u_quantile": 90}, "such as 0.9"),
        ("QuantileHead", {"degree": 0}, "from 1 to 20"),
        ("QuantileHead", {"upper": 5.0}, "bounds 0.0 and 5.0, but the training values of 'y' run from 0 to"),
        ("EnsembleHead", {"loss": "nll"}, "crps, twcrps"),
        ("EnsembleHead", {"members": 1}, "2 or more"),
        ("BCEHead", {"event": 2}, "from 0 to 1"),
    ],
)
def test_bad_settings_are_named(name, settings, message):
    with pytest.raises(ExframeError, match=message):
        built(name, climate("rain"), **settings)
