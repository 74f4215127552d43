"""What format 1 wrote, from simulated data. These files never change: every later version must pass with them."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml

import exframe


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "format-1", tmp_path / "copy"))


@pytest.mark.parametrize(
    ("model", "inputs"), [("stations", "latest.csv"), ("graph.ckpt", "members.csv"), ("grid.ckpt", "fields.nc")]
)
def test_a_checkpoint_gives_the_forecasts_that_it_gave(model, inputs):
    exframe.predict(model, inputs, "now.csv", quantiles=[0.9])
    then = pd.read_csv(f"{Path(model).stem}-forecast.csv")
    pd.testing.assert_frame_equal(pd.read_csv("now.csv")[list(then)], then, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("run", ["stations", "scheduled"])
def test_a_run_folder_trains_on_as_the_version_that_wrote_it_did(run):
    then = pd.read_csv(f"{run}-log.csv")
    exframe.fit(out=run, resume=True, overrides={"trainer.max_epochs": len(then)})
    pd.testing.assert_frame_equal(pd.read_csv(f"{run}/log.csv")[list(then)], then, rtol=1e-4, atol=1e-5)


def test_a_run_folder_is_a_start_for_fine_tuning():
    exframe.fit(out="tuned", start_from="stations", overrides={"model.learning_rate": 0, "trainer.max_epochs": 1})
    losses = [pd.read_csv(f"{run}/log.csv")["val_loss"].item() for run in ("tuned", "stations")]
    assert losses[0] == pytest.approx(losses[1], rel=1e-5)


def test_a_run_folder_keeps_the_training_that_it_started_with():
    with pytest.raises(exframe.ExframeError, match="rescale: 0, not auto"):
        exframe.fit(out="stations", resume=True, overrides={"data.rescale": "auto"})
    data = {"observations": "observations.csv", "target": "wind_speed", "leads": [1, 2], "batch_size": 32}
    written = {"data": {"class_path": "Stations", "init_args": data}, "trainer.max_epochs": 2}
    exframe.fit(written, "stations", resume=True)
    settings = yaml.safe_load(Path("stations/config.yaml").read_text())
    assert settings["data"]["init_args"]["rescale"] == 0
    assert settings["model"].items() >= {"schedule": "constant", "start": "none", "learning_rate": 0.003}.items()


def test_a_comparison_of_daily_data_keeps_its_week_of_history_and_its_scores():
    scores = exframe.compare("daily.yaml", "daily").scores.set_index(["model", "metric"])["value"]
    then = pd.read_csv("daily-scores.csv").set_index(["model", "metric"])["value"]
    pd.testing.assert_series_equal(scores[then.index], then, rtol=1e-4)
    assert scores["emos", "crps"] < scores["NormalHead", "crps"]
