import json
from pathlib import Path

import numpy as np
import pytest
import synthetic
import yaml
from scipy import stats

import exframe
from exframe import ExframeError
from exframe.config.layers import merge
from exframe.config.search_space import Parameter, grid, read_parameters
from exframe.model.checkpoint import Checkpoint
from exframe.workflows import sweep as sweeping


def sweep_file(folder, **spec):
    command = ["exframe", "fit", "--config", json.dumps(synthetic.config()), "--wandb", "${args}"]
    (folder / "sweep.yaml").write_text(yaml.safe_dump({"method": "grid", "command": command, **spec}))
    return folder / "sweep.yaml"


def test_a_grid_survives_a_failed_trial_resumes_and_ranks_heads_by_one_score(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(synthetic.__file__).parent))
    file = sweep_file(
        tmp_path, parameters={"model": {"parameters": {"head": {"values": ["BCEHead", "Nope", "NormalHead"]}}}}
    )
    exframe.sweep(file, tmp_path / "out", count=1)
    first = (tmp_path / "out/trial-001/config.yaml").stat().st_mtime_ns
    table = exframe.sweep(file, tmp_path / "out")
    assert (tmp_path / "out/trial-001/config.yaml").stat().st_mtime_ns == first
    scores = [Checkpoint.load(tmp_path / f"out/trial-00{number}").validation["val_bss"] for number in (1, 3)]
    assert table["val_bss"][:2].tolist() == sorted(scores, reverse=True)
    assert "no head 'Nope'" in table["error"][2]
    best = yaml.safe_load((tmp_path / "out/best.yaml").read_text())
    assert (best["model"]["head"]["class_path"], best["wandb"]["enabled"]) == (table["model.head"][0], False)


def test_bayesian_search_closes_in_and_a_resumed_one_repeats_it(tmp_path, monkeypatch):
    def trial(base, values, folder):
        folder.mkdir()
        (folder / "config.yaml").write_text("\n")
        return {"val_log_score": abs(np.log10(values["model.learning_rate"]) + 3)}

    monkeypatch.setattr(sweeping, "_run", trial)
    rates = {"model.learning_rate": {"distribution": "log_uniform_values", "min": 1e-7, "max": 1}}
    late = {}
    for method in ("random", "bayes"):
        file = sweep_file(tmp_path, method=method, metric={"name": "val_log_score"}, parameters=rates, run_cap=30)
        table = exframe.sweep(file, tmp_path / method)
        late[method] = table.query("trial > 15")["val_log_score"].median()
    assert late["bayes"] < late["random"] / 2
    exframe.sweep(file, tmp_path / "parts", count=8)
    assert exframe.sweep(file, tmp_path / "parts").equals(table)
    with pytest.raises(ExframeError, match="other than this sweep"):
        exframe.sweep(file, tmp_path / "random")


@pytest.mark.parametrize("metric", [{"name": "val_loss"}, {"name": "val_bss", "goal": "minimize"}])
def test_a_metric_that_would_pick_the_wrong_head_is_refused(tmp_path, metric):
    with pytest.raises(ExframeError, match="metric"):
        exframe.sweep(sweep_file(tmp_path, metric=metric, parameters={"model.head": {"value": "BCEHead"}}))


@pytest.mark.parametrize(
    ("spec", "law"),
    [
        ({"min": 1.0, "max": 3}, stats.uniform(1, 2)),
        ({"min": 1, "max": 7}, stats.randint(1, 8)),
        ({"distribution": "log_uniform", "min": -2, "max": 1}, stats.loguniform(np.exp(-2), np.e)),
        ({"distribution": "log_uniform_values", "min": 0.01, "max": 5}, stats.loguniform(0.01, 5)),
        ({"distribution": "log_normal", "mu": 1, "sigma": 2}, stats.lognorm(2, scale=np.e)),
        ({"distribution": "beta", "a": 2, "b": 5}, stats.beta(2, 5)),
        ({"values": [0, 1], "probabilities": [0.7, 0.3]}, stats.bernoulli(0.3)),
    ],
)
def test_wandbs_distributions(spec, law):
    levels = [0.01, 0.4, 0.8, 0.99]
    np.testing.assert_allclose([Parameter("x", spec).value(level) for level in levels], law.ppf(levels))


def test_a_grid_takes_whole_number_ranges():
    assert list(grid(read_parameters({"a": {"min": 1, "max": 2}, "b": {"value": None}}))) == [
        {"a": 1, "b": None},
        {"a": 2, "b": None},
    ]


def test_a_quantised_grid_stops_short_of_its_upper_end_as_in_wandb():
    assert Parameter("x", {"distribution": "q_uniform", "min": 16, "max": 64, "q": 16}).choices() == [16, 32, 48]


@pytest.fixture
def rates(monkeypatch):
    """The learning rates with which trials were run. A trial scores its rate."""
    seen = []

    def trial(base, values, folder):
        folder.mkdir()
        (folder / "config.yaml").write_text("\n")
        seen.append(merge([base, values])["model"]["learning_rate"])
        return {"val_bss": seen[-1]}

    monkeypatch.setattr(sweeping, "_run", trial)
    return seen


RATES = {"model.learning_rate": {"values": [0.1, 0.2, 0.3]}}


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["--model.learning_rate", 0.5, "${args}"], [0.1, 0.2, 0.3]),
        (["${args}", "--model.learning_rate=${envvar:RATE}"], [0.7] * 3),
        (["--config", "${args_json}", "--wandb"], [0.1, 0.2, 0.3]),
        (["--model.learning_rate", 0.5, "--config", "${args_json_file}"], [0.5] * 3),
    ],
)
def test_a_command_means_what_it_means_to_wandbs_agent(tmp_path, monkeypatch, rates, words, expected):
    monkeypatch.setenv("RATE", "0.7")
    monkeypatch.setenv("BASE", "demo")
    command = ["${env}", "${interpreter}", "-m", "exframe", "fit", "--config", "${envvar:BASE}", *words]
    exframe.sweep(sweep_file(tmp_path, command=command, parameters=RATES, controller={"type": "local"}), tmp_path / "a")
    assert rates == expected


def test_a_sweep_ends_at_its_target(tmp_path, rates):
    metric = {"name": "val_bss", "goal": "maximize", "target": 0.15}
    exframe.sweep(sweep_file(tmp_path, metric=metric, parameters=RATES), tmp_path / "out")
    assert rates == [0.1, 0.2]


def test_wandbs_default_goal_is_refused_where_it_would_steer_the_search_wrongly(tmp_path):
    with pytest.raises(ExframeError, match="W&B takes minimize.*goal: maximize"):
        exframe.sweep(sweep_file(tmp_path, method="bayes", metric={"name": "val_bss"}, parameters=RATES))
