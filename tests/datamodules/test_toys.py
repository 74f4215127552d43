import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

import exframe
from exframe.datamodules import GPDToy, HarmonicToy
from exframe.errors import ExframeError


@pytest.mark.parametrize("rho2", [1, 10])
def test_the_harmonic_toy_has_the_stated_variances_and_probabilities(rho2):
    toy = HarmonicToy(rho2=rho2)
    x, y = toy.draw(100_000, np.random.default_rng(0))
    signal = toy.signal(x)
    assert (y.var(), (y - signal).var() / signal.var()) == pytest.approx((2, rho2), rel=0.02)
    assert signal.mean() == pytest.approx(0, abs=0.01)
    chance = toy.probability(x, 1.0)
    assert (y >= 1)[chance > 0.3].mean() == pytest.approx(chance[chance > 0.3].mean(), abs=0.01)


@pytest.mark.parametrize("kind", [HarmonicToy, GPDToy])
def test_replicates_share_only_the_test_cases_and_every_case_has_its_own_time(kind):
    first, second = (kind(train_cases=500, test_cases=100, replicate=index) for index in range(2))
    for code, part in enumerate(("train", "val", "test")):
        assert torch.equal(first.samples(part).y, second.samples(part).y) == (part == "test")
        assert (first.description.partition.of(first.samples(part).time) == code).all()
    for values in (lambda samples: samples.time, lambda samples: samples.y.numpy()):
        joined = np.concatenate([values(first.samples(part)) for part in ("train", "val", "test")])
        assert len(np.unique(joined)) == len(joined)
    assert np.isnan(first.description.leads).tolist() == [True]


def test_a_tenth_of_the_papers_training_cases_validates():
    assert HarmonicToy().sizes == {"train": 29491, "val": 3277, "test": 16384}


@pytest.mark.parametrize(("dimension", "smoothness"), [(1, 1), (4, 1), (2, 0.5)])
def test_the_pareto_toy_follows_its_law_and_lies_in_its_class(dimension, smoothness):
    toy = GPDToy(dimension, smoothness)
    x, y = toy.draw(5000, np.random.default_rng(0))
    shape, scale = toy.parameters(x)
    assert stats.kstest(stats.genpareto.cdf(y, shape, scale=scale), "uniform").pvalue > 0.01
    points = np.vstack([np.zeros(dimension), np.full(dimension, 1e-6), x[:20], np.ones(dimension)])
    shape, scale = toy.parameters(points)

    def integrands(z):
        above = stats.genpareto.sf(z, shape, scale=scale)
        return np.concatenate([(np.diff(above) / steps) ** 2, above * (1 - above)])

    steps = np.linalg.norm(np.diff(points, axis=0), axis=1) ** smoothness
    change, dispersion = np.split(integrate.quad_vec(integrands, 0, np.inf, epsrel=1e-6)[0], [len(steps)])
    # Both constants are reached: C at the origin, and M at the far corner.
    assert toy.constants() == pytest.approx((np.sqrt(change.max()), dispersion.max()), rel=0.005)


@pytest.mark.parametrize(
    "make", [lambda: HarmonicToy(rho2=0), lambda: GPDToy(smoothness=2), lambda: GPDToy(train_cases=2)]
)
def test_senseless_settings(make):
    with pytest.raises(ExframeError, match="Toy"):
        make()


def test_the_preset_learns_and_forecasts_from_a_table(tmp_path):
    sizes = {f"data.init_args.{part}_cases": 4096 for part in ("train", "val", "test")}
    exframe.fit("toy", tmp_path / "run", overrides={**sizes, "data.init_args.batch_size": 256, "trainer.max_epochs": 5})
    x = np.random.default_rng(0).normal(size=(50, 12))
    table = pd.DataFrame(x, columns=[f"x{n}" for n in range(1, 13)]).assign(time=pd.date_range("2030", periods=50))
    table.to_csv(tmp_path / "new.csv", index=False)
    exframe.predict(tmp_path / "run", [tmp_path / "new.csv"], out=tmp_path / "out.csv", thresholds=[1.0])
    forecasts = pd.read_csv(tmp_path / "out.csv").query("threshold == 1")
    assert np.corrcoef(forecasts.probability, HarmonicToy().probability(x, 1.0))[0, 1] > 0.8
