import copy

import numpy as np
import pandas as pd
import pytest
import scoringrules
import torch
from scipy import stats
from sklearn.metrics import balanced_accuracy_score, brier_score_loss, log_loss

import exframe
from exframe.cli import main
from exframe.datamodules import GPDToy, HarmonicToy
from exframe.errors import ExframeError
from exframe.heads import BCEHead, NormalHead
from exframe.model.ensemble import EnsembleForecast
from exframe.studies import minimax, toy
from exframe.studies.replicates import Network, Recipe, train, whole


def train_alone(network, data, recipe):
    optimizer = torch.optim.Adam(network.parameters(), recipe.learning_rate)
    samples, losses, states = data.samples("train"), [], []
    while not losses or len(losses) - 1 - np.argmin(losses) < recipe.patience:
        order = np.random.default_rng(len(losses) + 1).permutation(len(samples))
        for start in range(0, len(order), recipe.batch_size):
            optimizer.zero_grad()
            network(samples[order[start : start + recipe.batch_size]]).backward()
            optimizer.step()
        losses.append(network(whole(data, "val")).item())
        states.append(copy.deepcopy(network.state_dict()))
    return np.argmin(losses) + 1, states[np.argmin(losses)]


@pytest.mark.parametrize("head", [BCEHead, NormalHead])
def test_stacked_copies_train_as_they_would_alone(head):
    data = [HarmonicToy(train_cases=300, val_cases=100, thresholds={"values": [1]}, replicate=n) for n in range(3)]
    networks, recipe = [Network(head(), data[0].description, seed) for seed in range(3)], Recipe(128, 3e-3, 3)
    expected = [train_alone(copy.deepcopy(network), one, recipe) for network, one in zip(networks, data, strict=True)]
    train(networks, data, recipe)
    assert len({network.epochs for network in networks}) > 1
    for network, (epochs, state) in zip(networks, expected, strict=True):
        assert network.epochs == epochs
        torch.testing.assert_close(network.state_dict(), state, atol=1e-4, rtol=1e-3)


def test_toy_scores_equal_scikit_learn_and_the_error_splits():
    rng = np.random.default_rng(0)
    truth = rng.uniform(0.2, 0.6, 50_000)
    event, forecasts = rng.random(50_000) < truth, truth + 0.05 + rng.uniform(-0.1, 0.1, (2, 50_000))
    row = toy.judge(forecasts, truth, event, 0.4)
    assert (row["variance"], row["squared_bias"]) == pytest.approx((0.2**2 / 12, 0.05**2), rel=0.03)
    for name, score in {
        "bss": lambda f: 1 - brier_score_loss(event, f) / event.var(),
        "log_score": lambda f: log_loss(event, f),
        "pss": lambda f: balanced_accuracy_score(event, f >= 0.4, adjusted=True),
    }.items():
        assert row[f"{name}_observed"] == pytest.approx(np.mean([score(forecast) for forecast in forecasts]))
        assert row[name] == pytest.approx(row[f"{name}_observed"], abs=0.01)


def test_the_expected_crps_of_members_equals_a_mean_over_quantiles():
    members, weights = torch.tensor([0.2, torch.nan, 3.0, 1.0]), torch.tensor([1.0, 5.0, 2.0, 1.0])
    forecast = EnsembleForecast(members.view(1, 1, 1, 4), GPDToy().description, weights.view(1, 1, 1, 4))
    observed = stats.genpareto.ppf((np.arange(100_000) + 0.5) / 100_000, 0.1, scale=1.5)
    expected = scoringrules.crps_ensemble(observed, np.tile([0.2, 3, 3, 1], (100_000, 1)), estimator="nrg").mean()
    assert minimax.expected_crps(forecast, np.array([0.1]), np.array([1.5])) == pytest.approx(expected, rel=1e-4)


def test_the_toy_study_ranks_the_methods_and_resumes(tmp_path, monkeypatch):
    plan = toy.ToyDesign((1.0,), (0.003, 0.3), 2, 4096, 4096, Recipe(1024, 1e-2, 3))
    monkeypatch.setattr(toy, "QUICK", plan)
    assert main(["study", "toy", "--quick", "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "results.csv")
    pss = table.set_index(["p", "model"]).pss
    assert pss[0.003, "truth"] > pss[0.003, "distributional"] > pss[0.003, "direct"] + 0.05
    assert pss[0.3, "distributional"] == pytest.approx(pss[0.3, "direct"], abs=0.04)
    assert table.pss_ratio.min() == pytest.approx(pss[0.003, "direct"] / pss[0.003, "distributional"])
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == {"toy-error", "toy-scores"}

    (tmp_path / "tasks" / "direct-rho2-1-p-0.3.json").write_text("[{")
    trained = []
    monkeypatch.setattr(toy, "train", lambda *arguments: trained.append(train(*arguments)))
    pd.testing.assert_frame_equal(toy.run(plan, tmp_path), table)
    assert len(trained) == 1
    with pytest.raises(ExframeError, match="made with seed 0, not 1"):
        exframe.study("toy", tmp_path, quick=True, seed=1)


def test_the_minimax_study_stays_under_the_bounds(tmp_path, monkeypatch):
    monkeypatch.setattr(minimax, "QUICK", minimax.MinimaxDesign((2,), (32, 512), replicates=2, test_cases=64))
    table = exframe.study("minimax", tmp_path, quick=True)
    bounded = table[table.model != "network"]
    assert len(bounded) == 8
    assert (table.excess_risk > 0).all() and (bounded.excess_risk < bounded.bound).all()
    network = table[table.model == "network"]
    assert network.slope.iloc[0] == pytest.approx(np.polyfit(np.log(network.n), np.log(network.excess_risk), 1)[0])
    assert (table.slope < 0).all()
    assert "8 of 8 excess risks lie under their bounds" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["minmax"], "Did you mean 'minimax'"),
        (["toy", "--replicates", "1"], "at least 2"),
        (["toy", "--choice", "corollary"], "for the minimax study"),
        (["toy"], "is not empty"),
    ],
)
def test_mistakes(arguments, message, tmp_path, capsys):
    (tmp_path / "mine.txt").touch()
    assert main(["study", *arguments, "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err
