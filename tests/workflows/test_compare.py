import shutil
import sys
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
import synthetic
import torch
from sklearn.metrics import brier_score_loss

import exframe
from exframe import ExframeError
from exframe.model.checkpoint import Checkpoint
from exframe.workflows import score as scoring

CONFIG = [
    synthetic.config(epochs=5),
    {"compare": {"heads": ["BCEHead", "NormalHead"], "seeds": 2, "baselines": ["climatology", "persistence"]}},
]


@pytest.fixture(scope="module")
def comparison(tmp_path_factory):
    folder = tmp_path_factory.mktemp("comparison")
    return folder, exframe.compare(CONFIG, folder).scores


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr(scoring, "write_report", lambda *args, **options: None)


def brier(scores, model):
    rows = scores.query("model == @model and metric == 'brier' and threshold == 14 and lead == 1")
    return rows["value"].item()


def by_hand(*folders):
    """Each run's probabilities of reaching 14 at 1 h, and the outcomes."""
    batch = next(synthetic.Synthetic().samples("test").batches(10_000))
    known = batch["target"][:, 0, 0].isfinite()
    with torch.no_grad():
        chances = [Checkpoint.load(f).model(batch).exceedance(batch["threshold"])[known, 0, 0, 0] for f in folders]
    return np.array([chance.numpy() for chance in chances]), (batch["target"][known, 0, 0] >= 14).numpy()


def test_the_direct_head_gets_a_model_for_each_threshold_and_seeds_are_averaged(comparison):
    folder, scores = comparison
    assert list(scores["model"].unique()) == ["BCEHead", "NormalHead", "climatology", "persistence"]
    assert len(list(folder.glob("BCEHead/*/model.ckpt"))) == 4
    for name, pattern in (("BCEHead", "BCEHead/*-event-0"), ("NormalHead", "NormalHead/*")):
        chances, event = by_hand(*folder.glob(pattern))
        assert not np.allclose(*chances)
        assert brier(scores, name) == pytest.approx(np.mean([brier_score_loss(event, p) for p in chances]), rel=1e-5)
    assert brier(scores, "NormalHead") < brier(scores, "persistence") < brier(scores, "climatology")
    assert len(pd.read_csv(folder / "differences.csv"))
    assert "NormalHead" in (folder / "report.html").read_text()


def test_a_comparison_given_as_a_run_names_its_runs(comparison):
    with pytest.raises(ExframeError, match="one of the runs inside: .*NormalHead.seed-0"):
        exframe.test(comparison[0])


def test_the_default_comparison_has_the_strong_baselines_and_says_when_they_hold(tmp_path, no_report):
    result = exframe.compare([synthetic.config(epochs=1), {"scoring": {"resamples": 40}}], tmp_path)
    strong = ["emos", *["trees"] * bool(find_spec("lightgbm"))]
    assert result.models == ["NormalHead", "climatology", "persistence", *strong]
    assert "the baseline" in result.verdict.splitlines()[0]


def test_an_interrupted_comparison_trains_only_what_is_missing(comparison, tmp_path, no_report):
    folder = shutil.copytree(comparison[0], tmp_path / "copy")
    shutil.rmtree(folder / "NormalHead/seed-1")
    written = {path: path.stat().st_mtime_ns for path in folder.rglob("*.ckpt")}
    pd.testing.assert_frame_equal(exframe.compare(CONFIG, folder).scores, comparison[1])
    assert written == {path: path.stat().st_mtime_ns for path in written}
    with pytest.raises(ExframeError, match="made with data.init_args.days: 61, not 70"):
        exframe.compare(CONFIG, folder, overrides={"data.days": 70})


def test_seeds_can_be_scored_as_one_averaged_forecast(comparison, tmp_path, no_report):
    folder = shutil.copytree(comparison[0], tmp_path / "copy")
    scores = exframe.compare(CONFIG, folder, overrides={"compare.average_seeds": True}).scores
    chances, event = by_hand(*folder.glob("NormalHead/*"))
    assert brier(scores, "NormalHead") == pytest.approx(brier_score_loss(event, chances.mean(0)), rel=1e-5)


def test_one_direct_model_can_serve_all_thresholds_on_its_own_backbone(tmp_path, no_report):
    backbone = {"class_path": "MLP", "init_args": {"hidden": [3]}}
    head = {"class_path": "BCEHead", "init_args": {"shared": True}, "name": "one/all", "backbone": backbone}
    scores = exframe.compare([synthetic.config(), {"compare": {"heads": [head], "baselines": []}}], tmp_path).scores
    assert set(scores["model"]) == {"one/all"}
    (path,) = tmp_path.rglob("model.ckpt")
    assert Checkpoint.load(path).model.backbone.init_args.items() >= {"hidden": [3], "dropout": 0.1}.items()


def test_a_head_can_have_its_own_training_settings(tmp_path, no_report):
    heads = [{"class_path": "BCEHead", "learning_rate": 0.02, "patience": None}, "NormalHead"]
    settings = {"model": {"learning_rate": 0.005, "patience": 2}, "compare": {"heads": heads, "baselines": []}}
    exframe.compare([synthetic.config(), settings], tmp_path)
    models = [Checkpoint.load(path).model for path in tmp_path.rglob("model.ckpt")]
    found = {(type(model.head).__name__, model.learning_rate, model.patience) for model in models}
    assert found == {("BCEHead", 0.02, None), ("NormalHead", 0.005, 2)}


def test_testing_a_run_uses_its_stored_thresholds_and_cutoffs(comparison, tmp_path, no_report, monkeypatch):
    run = comparison[0] / "NormalHead/seed-0"
    (chance,), event = by_hand(run)
    monkeypatch.setattr(synthetic.Synthetic, "describe", None)
    scores = exframe.test(run, tmp_path).scores
    warned = chance >= Checkpoint.load(run).tuned["cutoffs"]["csi"][0, 0]
    found = scores.query("metric == 'csi' and threshold == 14 and lead == 1")["value"].item()
    assert found == pytest.approx((warned & event).sum() / (warned | event).sum())
    assert (
        (tmp_path / "scores.csv").read_text().startswith("model,threshold,tail,lead,metric,value,low,high,cases,events")
    )


def test_the_scores_logged_in_training_are_those_of_verification(comparison, tmp_path, no_report, monkeypatch):
    monkeypatch.setattr(synthetic.Synthetic, "test_sets", lambda self: ("val",))
    run = comparison[0] / "NormalHead/seed-0"
    rows = exframe.test(run, tmp_path).scores.query("metric == 'brier'")
    logged = Checkpoint.load(run).validation["val_brier"]
    assert logged == pytest.approx(np.average(rows["value"], weights=rows["cases"].astype(float)), rel=1e-5)


def test_an_edited_head_is_never_scored_with_its_old_weights(tmp_path, no_report, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    config = [synthetic.config(epochs=1), {"compare": {"heads": ["edited.Wide"], "baselines": []}}]

    def write(floor):
        sys.modules.pop("edited", None)
        (tmp_path / "edited.py").write_text(
            "import torch, exframe\n"
            "class Wide(exframe.DistributionHead):\n"
            "    outputs = 2\n"
            "    def law(self, raw):\n"
            f"        return torch.distributions.Normal(raw[..., 0], raw[..., 1].exp() + {floor})\n"
        )

    write(0.1)
    exframe.compare(config, overrides={"scoring.resamples": 0})
    (first,) = tmp_path.glob("runs/*")
    write(0.25)
    with pytest.raises(ExframeError, match="The code of Wide has changed"):
        exframe.compare(config, first)
    exframe.compare(config, overrides={"scoring.resamples": 0})
    assert len(list(tmp_path.glob("runs/*/Wide/seed-0/model.ckpt"))) == 2
