import numpy as np
import pytest
from manual import examples
from scipy import integrate, stats

from exframe.studies import toy_theory as theory

RATES = [0.3, 0.05, 0.01, 0.001]
N = 2**15


def over_signal(function, p, rho2):
    """The mean of function(true probability, z), in the paper's own variables."""
    s, sigma, q = np.sqrt(2 / (1 + rho2)), np.sqrt(2 * rho2 / (1 + rho2)), theory.threshold(p)

    def integrand(mu):
        return stats.norm.pdf(mu, scale=s) * function(stats.norm.cdf((mu - q) / sigma), (mu - q) / sigma)

    return integrate.quad(integrand, -7 * s, 8 * s, points=[q + sigma * stats.norm.ppf(p)], epsabs=0, epsrel=1e-7)[0]


@pytest.mark.parametrize(
    ("rho2", "bss", "pss"),
    [
        (1, [0.3179, 0.2040, 0.1206, 0.0533], [0.5149, 0.6332, 0.7339, 0.8354]),
        (10, [0.0530, 0.0229, 0.0083, 0.0016], [0.2021, 0.2625, 0.3221, 0.3968]),
    ],
)
def test_the_best_attainable_scores(rho2, bss, pss):
    np.testing.assert_allclose(theory.brier_skill(RATES, rho2), bss, atol=5.1e-5)
    np.testing.assert_allclose(theory.best_pss(RATES, rho2), pss, atol=5.1e-5)


@pytest.mark.parametrize(("p", "rho2"), [(0.2, 1), (0.002, 10)])
def test_the_curves_equal_their_integrals(p, rho2):
    def pss(spread):
        return over_signal(lambda t, _: (t - p) * stats.norm.cdf((t - p) / spread(t)), p, rho2) / (p * (1 - p))

    expected = {
        theory.distributional_error: 50 / N * over_signal(lambda _, z: stats.norm.pdf(z) ** 2, p, rho2),
        theory.direct_error: 50 / (p * N) * over_signal(lambda t, _: (t * (1 - t)) ** 2, p, rho2),
        theory.direct_pss: pss(lambda t: t * np.sqrt(50 / (p * N))),
        theory.distributional_pss: pss(lambda t: t * np.sqrt(-2 * np.log(t) * 50 / N)),
    }
    for curve, value in expected.items():
        assert curve(p, rho2, N, 50) == pytest.approx(value, rel=1e-4)
    assert theory.brier_skill(p, rho2, 1e-4) == pytest.approx(theory.brier_skill(p, rho2) - 1e-4 / (p * (1 - p)))


def test_the_log_scores_equal_a_simulation():
    rng, p, v = np.random.default_rng(0), 0.05, 20
    z, noise = rng.normal(size=400_000) - theory.threshold(p), rng.normal(size=400_000)
    truth, best = stats.norm.cdf(z), theory.best_log_score(p, 1)
    assert best == pytest.approx(stats.entropy([truth, 1 - truth]).mean(), rel=0.01)
    odds = truth / (1 - truth) * np.exp(noise * np.sqrt(v / (p * N)))
    for curve, forecast in (
        (theory.direct_log_score, odds / (1 + odds)),
        (theory.distributional_log_score, stats.norm.cdf(z + noise * np.sqrt(v / N))),
    ):
        divergence = stats.entropy([truth, 1 - truth], [forecast, 1 - forecast]).mean()
        assert curve(p, 1, N, v) - best == pytest.approx(divergence, rel=0.02)


def test_the_example_in_the_docs():
    names = {}
    exec(examples("results/studies.md", "python")[0], names)
    assert names["direct"] < names["best"] == pytest.approx(0.8354, abs=1e-4)
    assert names["crps"] == pytest.approx(0.8571, abs=1e-4)
