import numpy as np
import pytest
import scoringrules
import torch
from ensembles import ensemble_table
from scipy import integrate, optimize, stats

from exframe import Forecast
from exframe.heads import MixedNormal
from exframe.model.ensemble import EnsembleForecast
from exframe.model.forecast import DistributionalForecast
from exframe.model.law_forecast import LawForecast
from exframe.model.location_scale import Normal
from exframe.model.pool import pool
from exframe.model.spaces import Scaling


@pytest.fixture(scope="module")
def description(tmp_path_factory):
    description = ensemble_table(tmp_path_factory.mktemp("pool") / "table.csv").description
    assert description.target.resolution == 0.1
    return description


def cases(values):
    return torch.tensor(values, dtype=torch.float64).reshape(-1, 1, 1, *np.shape(values)[1:])


def censored(description, space, mu, sigma):
    def make(raw):
        return MixedNormal(0.0, raw[..., 0], raw[..., 1], 0.0)

    return LawForecast(make, cases([[mu, sigma]]), Scaling(space), description)


@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize("apart", [0.2, 3.0])
def test_crps_of_a_normal_mixture(description, count, apart):
    rng = np.random.default_rng(0)
    mu, sigma = 280 + apart * rng.normal(size=(50, count)), rng.uniform(0.7, 1.4, (50, count))
    observed = 280 + 2 * rng.normal(size=50)
    raws = cases(np.stack([mu, sigma], -1)).unbind(-2)
    pooled = pool([LawForecast(lambda raw: Normal(*raw.unbind(-1)), raw, Scaling(), description) for raw in raws])
    expected = scoringrules.crps_mixnorm(observed, mu, sigma)
    np.testing.assert_allclose(pooled.crps(cases(observed)).flatten(), expected, rtol=1e-3)
    np.testing.assert_allclose(pooled.mean().flatten(), mu.mean(1))


@pytest.mark.parametrize("mus", [(0.3, 0.9, 0.5), (-1.0, -0.6, -2.0)])
@pytest.mark.parametrize("observed", [0.0, 2.5])
def test_a_mixture_with_dry_cases_against_quadrature(description, mus, observed):
    pooled = pool([censored(description, "sqrt", mu, 0.7) for mu in mus])

    def cdf(y):
        return stats.norm.cdf(np.sqrt(y), mus, 0.7).mean()

    def score(start, slope):
        def integrand(y):
            return (cdf(y) - (y >= observed)) ** 2 * slope(y)

        return integrate.quad(integrand, start, 60, points=[max(observed, start)], limit=200)[0]

    y, slopes = (
        cases([observed]),
        {"none": lambda y: 1, "sqrt": lambda y: 0.5 / y**0.5, "log": lambda y: 1 / (y + 0.01)},
    )
    for space, slope in slopes.items():
        assert pooled.crps(y, space).item() == pytest.approx(
            score(0, slope), rel=1e-3, abs=1e-5 if space == "none" else 1e-4
        )
    tails = pooled.twcrps(y, torch.tensor([0.5, 2.0])).flatten()
    np.testing.assert_allclose(tails, [score(start, slopes["none"]) for start in (0.5, 2.0)], rtol=2e-3, atol=1e-6)
    assert pooled.exceedance(torch.tensor([1.0])).item() == pytest.approx(1 - cdf(0.95))
    assert pooled.pit(y)[1].item() == pytest.approx(cdf(observed + 0.05))
    levels = [0.1, 0.5, 0.93, 0.999]
    expected = [0 if cdf(0) >= q else optimize.brentq(lambda y, q=q: cdf(y) - q, 0, 60) for q in levels]
    np.testing.assert_allclose(
        pooled.quantile(torch.tensor(levels, dtype=torch.float64)).flatten(), expected, rtol=1e-5
    )
    torch.manual_seed(0)
    assert (pooled.sample(20_000) <= 0.3).double().mean() == pytest.approx(cdf(0.3), abs=0.01)


def test_missing_observations_stay_missing(description):
    pooled = pool([censored(description, "sqrt", mu, 0.7) for mu in (0, 1)])
    assert pooled.crps(cases([np.nan])).isnan().all()
    assert pooled.twcrps(cases([1.0]), torch.tensor([np.nan, 1])).isnan().flatten().tolist() == [True, False]


def test_ensembles_count_equally_whatever_their_size(description):
    pooled = pool([EnsembleForecast(cases([members]), description) for members in ([1.0, np.nan], [0.0, 2, 3])])
    expected = scoringrules.crps_ensemble(1.5, np.array([1.0, 1, 1, 0, 2, 3]), estimator="nrg")
    assert pooled.crps(cases([1.5])).item() == pytest.approx(expected)
    assert pool([EnsembleForecast(cases([[1.0, 2]]), description)] * 2).weights is None


def test_a_direct_forecast_makes_the_pool_direct(description):
    class Half(Forecast):
        def exceedance(self, threshold):
            return torch.full((1, 1, 1, 1), 0.5)

    pooled = pool([Half(), EnsembleForecast(cases([[5.0]]).float(), description)])
    assert not isinstance(pooled, DistributionalForecast)
    assert pooled.exceedance(torch.tensor([1.0])).item() == 0.75
    assert pooled.mean() is None
