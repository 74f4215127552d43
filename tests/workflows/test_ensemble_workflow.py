import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import scoringrules
from ensembles import ensemble_frame, ensemble_table, whole
from manual import examples

import exframe
from exframe.cli import main
from exframe.model.checkpoint import Checkpoint


def test_the_manuals_example_and_then_51_members_from_the_checkpoint_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = {language: examples("ensemble-data.md", language)[0] for language in ("yaml", "sh")}
    Path("rain.yaml").write_text(blocks["yaml"] + "trainer: {max_epochs: 8}\nscoring: {resamples: 0}\n")
    ensemble_frame(days=100, members=11).to_csv("forecasts.csv", index=False)
    new = ensemble_frame(days=30, stations=5, members=51, seed=1, start="2021-01-01").iloc[2:]
    new.drop(columns="rain").iloc[::-1, ::-1].to_csv("today.csv", index=False)
    compare, predict = (shlex.split(line)[1:] for line in blocks["sh"].splitlines())
    assert not main(compare)
    crps = pd.read_csv("comparison/scores.csv").query("metric == 'crps'").groupby("model")["value"].mean()
    assert crps["CensoredLogisticHead"] < 0.6 * crps["raw_ensemble"]

    Path("forecasts.csv").unlink()
    monkeypatch.setenv("EXFRAME_CACHE", str(tmp_path / "empty"))
    assert not main(predict)
    issued = pd.read_csv("warnings.csv", parse_dates=["time"]).query("threshold == 1").dropna(subset="probability")
    both = new.merge(issued, on=["time", "station", "lead"])
    assert len(issued) == len(both) == len(new)
    event, raw = both["rain"] >= 1, (both.filter(like="fc_") >= 1).mean(axis=1)
    assert np.mean((both["probability"] - event) ** 2) < 0.6 * np.mean((raw - event) ** 2)


def test_the_graph_wins_where_the_signal_is_at_the_neighbour(tmp_path):
    frame = ensemble_frame(days=200, stations=2, leads=(24,))
    frame["rain"] = frame["rain"].to_numpy().reshape(-1, 2)[:, ::-1].ravel()
    data = ensemble_table(tmp_path / "table.csv", frame, batch_size=16)
    observed = whole(data.samples("test"))["target"].numpy().ravel()
    climatology = scoringrules.crps_ensemble(observed, np.tile(observed, (len(observed), 1)), estimator="nrg").mean()
    crps = {}
    for radius in (0, 300):
        backbone = {"class_path": "DeepSetGINE", "init_args": {"radius": radius, "width": 16, "layers": 1}}
        config = {
            "data": {"class_path": "EnsembleTable", "init_args": data.init_args},
            "model": {"backbone": backbone, "head": "CensoredLogisticHead", "learning_rate": 0.02},
            "trainer": {"max_epochs": 15},
        }
        exframe.fit(config, tmp_path / str(radius))
        model = Checkpoint.load(tmp_path / str(radius)).model.eval()
        batch = whole(data.samples("test"))
        crps[radius] = model(batch).crps(batch["target"]).mean()
    assert crps[300] < 0.75 * climatology
    assert crps[0] > 0.95 * climatology
