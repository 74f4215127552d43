import numpy as np
import pytest
import torch
from ensembles import ensemble_frame, ensemble_table, whole
from sklearn.neighbors import KNeighborsRegressor, RadiusNeighborsRegressor
from synthetic import Synthetic

from exframe import ExframeError
from exframe.baselines import analogs
from exframe.baselines.analogs import Analogs, Kernel
from exframe.baselines.neighbours import Neighbours
from exframe.baselines.raw_ensemble import RawEnsemble
from exframe.datamodules import GPDToy


def test_weights_agree_with_scikit_learn():
    rng = np.random.default_rng(0)
    x, y, queries = rng.random((300, 2)), rng.normal(size=300), rng.random((40, 2))
    neighbours = Neighbours(x)
    expected = KNeighborsRegressor(7).fit(x, y).predict(queries)
    np.testing.assert_allclose(neighbours.nearest_weights(queries, 7) @ y, expected)
    expected = RadiusNeighborsRegressor(0.2).fit(x, y).predict(queries)
    np.testing.assert_allclose(neighbours.kernel_weights(queries, 0.2) @ y, expected)
    assert (neighbours.kernel_weights(np.array([[9.0, 9]]), 0.2) @ y)[0] == pytest.approx(y.mean())


def test_ties_are_broken_at_random_and_repeatably():
    x, queries = np.repeat([0.0, 1.0], 100)[:, None], np.zeros((2000, 1))
    found = Neighbours(x, seed=1).nearest(queries, 10)
    assert set(found.ravel()) == set(range(100))
    assert found.mean() == pytest.approx(49.5, abs=3)
    assert (found == Neighbours(x, seed=1).nearest(queries, 10)).all()
    assert Neighbours(x).kernel_weights(queries[:1], 0.5).nnz == 100


@pytest.mark.parametrize(
    ("baseline", "peer"),
    [
        (Analogs(9, "inputs", local=False), KNeighborsRegressor(9)),
        (Kernel(1.5, "inputs", local=False), RadiusNeighborsRegressor(1.5)),
    ],
)
def test_the_forecast_is_the_neighbours_observations(baseline, peer):
    data = Synthetic()
    baseline.fit(data)
    train, test = whole(data.samples("train")), whole(data.samples("test"))
    forecast = baseline(test)
    for lead in range(2):
        known = train["target"][:, 0, lead].isfinite()
        x, y = train["x"][known, 0].numpy(), train["target"][known, 0, lead].numpy()
        np.testing.assert_allclose(forecast.mean()[:, 0, lead], peer.fit(x, y).predict(test["x"][:, 0]), rtol=1e-5)
        chance = forecast.exceedance(torch.tensor([12.0]))[:, 0, lead, 0]
        np.testing.assert_allclose(chance, peer.fit(x, 1.0 * (y >= 12)).predict(test["x"][:, 0]), atol=1e-6)


def test_an_empty_kernel_gives_the_climatology_in_classes(monkeypatch):
    monkeypatch.setattr(analogs, "_MOST_VALUES", 256)
    data, kernel = Synthetic(), Kernel(1e-9, "inputs", local=False)
    kernel.fit(data)
    forecast, past = kernel(data.samples("test")[np.arange(1)]), whole(data.samples("train"))["target"][:, 0, 1].numpy()
    assert forecast.members.shape[-1] <= 256
    found = forecast.quantile(torch.tensor([0.1, 0.5, 1]))[0, 0, 1]
    np.testing.assert_allclose(found, np.nanquantile(past, [0.1, 0.5, 1], method="inverted_cdf"), atol=0.1)


@pytest.mark.parametrize("kind", [Analogs, Kernel])
def test_the_reach_is_chosen_on_validation_data(kind):
    data = Synthetic(days=200)
    batch = whole(data.samples("test"))

    def crps(reach):
        baseline = kind(reach, "regression")
        baseline.fit(data)
        return baseline(batch).crps(batch["target"]).nanmean()

    best_possible = 1.5 / np.pi**0.5
    assert crps(None) < 1.15 * best_possible
    assert min(map(crps, (1, 1000) if kind is Analogs else (0.001, 3))) > 1.3 * best_possible


@pytest.mark.parametrize("kind", [Analogs, Kernel])
def test_on_an_ensemble_with_an_absent_and_an_unseen_station(kind, tmp_path):
    frame = ensemble_frame(days=150)
    data = ensemble_table(tmp_path / "table.csv", frame.iloc[:-2])
    baseline, raw, batch = kind(local=True), RawEnsemble(), whole(data.samples("test"))
    baseline.fit(data)
    raw.fit(data)
    batch["trained_as"][:, 0] = -1
    assert baseline(batch).exceedance(batch["threshold"]).isfinite()[..., 0].equal(batch["issued"])
    assert baseline(batch).crps(batch["target"]).nanmean() < 0.6 * raw(batch).crps(batch["target"]).nanmean()


@pytest.mark.parametrize("replicate", range(3))
def test_the_search_goes_past_kernels_that_are_mostly_empty(replicate):
    data = GPDToy(dimension=2, train_cases=512, replicate=replicate)
    kernel = Kernel(predictors="inputs")
    kernel.fit(data)
    sizes = kernel(data.samples("val")[np.arange(100)]).weights.sum(-1)
    assert sizes.quantile(0.25) > 10
    assert sizes.median() < 512


def test_bad_settings():
    with pytest.raises(ExframeError, match="k is 0"):
        Analogs(0)
    with pytest.raises(ExframeError, match="no ensemble"):
        Kernel(predictors="ensemble").fit(Synthetic())
