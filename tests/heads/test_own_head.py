"""A user's head: the documented one from file to forecast, and other torch distributions."""

import math
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import synthetic
import torch
import yaml
from manual import examples
from own_heads import head_of
from reference_laws import plain
from scipy import stats
from torch import distributions
from torch.nn.functional import softplus

import exframe
from exframe import ExframeError, plugins
from exframe.testing import check_head
from exframe.testing.climates import batch_of, climate


@pytest.fixture
def my_heads(tmp_path, monkeypatch):
    (tmp_path / "my_heads.py").write_text(examples("writing-a-head.md", "python")[0])
    monkeypatch.chdir(tmp_path)


def test_the_examples_in_the_docs_run(my_heads):
    sys.path.append(str(Path.cwd()))
    for example in [examples("writing-a-head.md", "python")[1], *examples("heads.md", "python")]:
        exec(example, {})
    settings = yaml.safe_load(examples("heads.md", "yaml")[0])["model"]["head"]
    assert plugins.create("head", settings).weight_from == 5


@pytest.mark.parametrize("shift", [0.0, 270.0], ids=["m/s", "K"])
def test_the_documented_head_fits_compares_and_predicts(my_heads, tmp_path, shift):
    config = synthetic.config("my_heads.GumbelHead", epochs=6, shift=shift, thresholds={"values": [14 + shift]})
    run = exframe.fit(config, tmp_path / "run")
    found = exframe.predict(run, synthetic.write_inputs(tmp_path / "new.csv"), quantiles=[0.5])
    first = found.isel(time=0, lead=0).dropna("station", how="all", subset=["probability"])
    np.testing.assert_allclose(first["quantile"].values.ravel() - shift, [16, 10], atol=1.2)
    likely, unlikely = first["probability"].values.ravel()
    assert likely > 0.75 and unlikely < 0.05
    config["compare"] = {"heads": ["my_heads.GumbelHead"], "baselines": ["climatology"]}
    exframe.compare(config, tmp_path / "comparison")
    scores = pd.read_csv(tmp_path / "comparison" / "scores.csv").query("lead == 1 and metric == 'crps'")
    ours = scores["model"].str.contains("GumbelHead")
    # The best possible CRPS is 1 / sqrt(pi) = 0.56.
    assert scores["value"][ours].item() < min(0.8, scores["value"][~ours].item())


def gumbel(raw):
    return distributions.Gumbel(raw[..., 0], softplus(raw[..., 1]) + 1e-3)


def gamma(raw):
    return distributions.Gamma(softplus(raw[..., 0]) + 1e-3, softplus(raw[..., 1]) + 1e-3)


def lognormal(raw):
    return distributions.LogNormal(raw[..., 0], 2 * raw[..., 1].sigmoid() + 1e-3)


@pytest.mark.parametrize(
    ("make", "settings"), [(gumbel, {"loss": "crps"}), (gumbel, {"transform": "sqrt"}), (gamma, {}), (lognormal, {})]
)
def test_torch_distributions_pass_the_suite(make, settings):
    check_head(head_of(make, **settings))


@pytest.mark.parametrize(("make", "name"), [(gumbel, "rounded temperature"), (gamma, "rounded wind")])
def test_they_agree_with_scipy_in_the_data_units(make, name):
    description, head = climate(name), head_of(make)
    head.build(1, description)
    law, scaling = make(head.projection.bias.detach().double()), head.scaling
    if make is gumbel:
        reference = stats.gumbel_r(scaling.shift + scaling.scale * float(law.loc), scaling.scale * float(law.scale))
    else:
        reference = stats.gamma(float(law.concentration), scale=scaling.scale / float(law.rate))
    assert reference.median() == pytest.approx(np.median(description.target.quantiles), abs=0.2 * scaling.scale)
    y = torch.tensor(reference.isf([0.9999, 0.3, 1e-4])).round()
    features, batch, half = torch.zeros(3, 1, 1), batch_of(description, y), description.target.resolution / 2
    forecast, tails = head.forecast(features, batch), np.array([0.5, 1e-3, 1e-9])
    np.testing.assert_allclose(forecast.survival(torch.tensor(reference.isf(tails)))[0, 0, 0], tails, rtol=1e-5)
    np.testing.assert_allclose(forecast.quantile(torch.tensor(1 - tails))[0, 0, 0], reference.isf(tails), rtol=1e-6)
    expected = [plain(reference, reference.support()[0]).crps(value, tolerance=1e-7) for value in y.tolist()]
    np.testing.assert_allclose(forecast.crps(batch["target"]).flatten(), expected, rtol=1e-6)
    np.testing.assert_allclose(forecast.mean(), reference.mean(), rtol=1e-6)
    mass = reference.cdf(y + half) - reference.cdf(y - half)
    np.testing.assert_allclose(head.case_loss(features, batch).detach().flatten(), -np.log(mass), rtol=1e-6)


def test_a_heavy_tail_has_no_finite_mean_or_crps():
    cauchy = head_of(lambda raw: distributions.Cauchy(raw[..., 0], softplus(raw[..., 1])))
    for head in (cauchy, head_of(lognormal, transform="log")):
        head.build(1, climate("wind"))
        forecast = head.forecast(torch.zeros(1, 1, 1), {})
        assert forecast.mean() == forecast.crps(torch.ones(1, 1, 1)) == math.inf


@pytest.mark.parametrize(
    ("head", "message"),
    [
        (head_of(gumbel, 1), "more than its 1 outputs"),
        (head_of(gumbel, None), "outputs = 2"),
        (head_of(lambda raw: distributions.Normal(raw[..., :1], 1.0)), "one torch Distribution for each case"),
        (head_of(lambda raw: distributions.VonMises(raw[..., 0], 1.0)), "VonMises has no cdf"),
        (head_of(lambda raw: distributions.Poisson(raw[..., 0].exp())), "not made of whole steps of 1"),
        (head_of(lambda raw: distributions.Beta(*raw.exp().unbind(-1))), "not known to have two bounds"),
        (head_of(lambda raw: distributions.Cauchy(raw[..., 0], 1.0), loss="crps"), "no mean"),
        (head_of(gamma), "no chance to exactly 0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_law_that_cannot_serve_is_refused_before_training(head, message):
    with pytest.raises(ExframeError, match=message):
        head.build(1, climate("rain"))
