"""The further laws of the guide: each passes the suite, learns a known law, and agrees with SciPy."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from manual import examples
from scipy import integrate, stats

from exframe.model.forecast import event_probability
from exframe.testing import check_head
from exframe.testing.climates import batch_of, describe

GUIDE = {}
exec("\n".join(examples("writing-a-head.md", "python")[2:]), GUIDE)
LEVELS = (np.arange(2000) + 0.5) / 2000


def share(x):
    return np.where(x < 0, 0, np.where(x >= 1, 1, 0.1 + 0.7 * stats.beta.cdf(x, 2, 3)))


def two_normals(x):
    return 0.7 * stats.norm.cdf(x, 275, 1) + 0.3 * stats.norm.cdf(x, 283, 2)


# name: (the true CDF, a grid over its range, its step)
TRUTHS = {
    "BetaHead": (share, np.linspace(0, 1, 20001), 0),
    "NegativeBinomialHead": (stats.nbinom(3, 0.4).cdf, np.arange(60.0), 1),
    "DryOrGammaHead": (
        lambda x: (0.6 + 0.4 * stats.gamma.cdf(x, 0.7, 0, 3)) * (x >= 0),
        np.linspace(0, 7, 20001) ** 2,
        0,
    ),
    "FixedShapeGEVHead": (lambda x: stats.genextreme.cdf(x, 0.1, 1, 3) * (x >= 0), np.linspace(0, 31, 20001), 0),
    "TwoNormalsHead": (two_normals, np.linspace(265, 295, 20001), 0),
}


@pytest.mark.parametrize("name", TRUTHS)
def test_it_passes_the_suite(name):
    check_head(GUIDE[name])


@pytest.mark.parametrize("name", TRUTHS)
def test_it_learns_its_law_with_the_point_masses(name):
    cdf, grid, step = TRUTHS[name]
    values = grid[np.searchsorted(cdf(grid), LEVELS)]
    description, head = describe(values, step, values=[values[1400]]), GUIDE[name]()
    description = replace(description, events=replace(description.events, below=True, strict=True))
    head.build(1, description)
    x = torch.tensor(values[[0, 300, 1000, 1400, 1900, -1]])
    forecast = head.forecast(torch.zeros(1, 1, 1), batch_of(description, x[:1]))
    np.testing.assert_allclose(event_probability(forecast, x, description.events).flatten(), cdf(x.numpy()), atol=0.01)
    y, end = values[1000], values[1900]

    def score(upto):
        inside = grid[grid <= upto]
        errors = (cdf(inside[:-1]) - (y <= inside[:-1])) ** 2
        return errors.sum() if step else integrate.trapezoid(errors, inside[:-1])

    observed = torch.full((1, 1, 1), y)
    assert float(forecast.crps(observed)) == pytest.approx(score(np.inf), rel=0.03)
    assert float(forecast.twcrps_below(observed, torch.tensor([end]))) == pytest.approx(score(end), rel=0.03)
