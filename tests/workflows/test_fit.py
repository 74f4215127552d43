import errno
import linecache
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import synthetic
import torch
import yaml
from lightning import Callback

import exframe
from exframe import ExframeError
from exframe.files import write_text
from exframe.model.auto_head import auto_epochs, auto_head
from exframe.model.checkpoint import Checkpoint


def weights(folder, name="model.ckpt"):
    return torch.load(folder / name, weights_only=True)["state_dict"]


def assert_same_run(first, second):
    for name in ("model.ckpt", "last.ckpt"):
        torch.testing.assert_close(weights(first, name), weights(second, name), rtol=0, atol=0)
    assert (first / "log.csv").read_text() == (second / "log.csv").read_text()


class Interrupt(Callback):
    at = None

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == Interrupt.at:
            raise KeyboardInterrupt


@pytest.fixture
def importable(monkeypatch):
    monkeypatch.setattr(synthetic, "Interrupt", Interrupt, raising=False)
    monkeypatch.setattr(Interrupt, "__module__", "synthetic")


def test_the_run_folder_keeps_the_epoch_with_the_lowest_validation_loss(run):
    assert {path.name for path in run.iterdir()} == {"config.yaml", "model.ckpt", "last.ckpt", "log.csv"}
    log = pd.read_csv(run / "log.csv")
    best = Checkpoint.load(run)
    data = synthetic.Synthetic()
    batch = next(data.samples("val").batches(10_000))
    assert best.model.head.loss(*best.model.features(batch)).item() == pytest.approx(log["val_loss"].min(), rel=1e-5)
    assert log["val_loss"].iloc[-1] < log["val_loss"].iloc[0]


def test_the_saved_config_repeats_the_run(run, tmp_path):
    assert_same_run(run, exframe.fit(run / "config.yaml", tmp_path))


def test_loader_workers_change_nothing(run, tmp_path):
    assert_same_run(run, exframe.fit(run / "config.yaml", tmp_path, overrides={"data.num_workers": 2}))


def test_training_stops_once_patience_runs_out_and_stays_stopped(tmp_path):
    overrides = {"model.patience": 2, "model.learning_rate": 0.3, "model.averaging": 0}
    exframe.fit(synthetic.config(epochs=60), tmp_path, overrides=overrides)
    log = pd.read_csv(tmp_path / "log.csv")
    assert len(log) == log["val_loss"].idxmin() + 3 < 60
    exframe.fit(out=tmp_path, resume=True)
    assert len(pd.read_csv(tmp_path / "log.csv")) == len(log)


@pytest.mark.parametrize(("step", "workers"), [(3, 0), (8, 0), (18, 2)])
def test_an_interrupted_run_resumes_to_the_weights_of_an_unbroken_one(
    run, tmp_path, importable, monkeypatch, step, workers
):
    overrides = {"trainer.callbacks": [{"class_path": "synthetic.Interrupt"}], "data.num_workers": workers}
    monkeypatch.setattr(Interrupt, "at", step)
    with pytest.raises(SystemExit) as stop:
        exframe.fit(run / "config.yaml", tmp_path, overrides=overrides)
    assert stop.value.code == 130
    monkeypatch.setattr(Interrupt, "at", None)
    assert_same_run(run, exframe.fit(out=tmp_path, resume=True))


@pytest.mark.parametrize(
    "scheduler",
    [
        {"class_path": "StepLR", "init_args": {"step_size": 1, "gamma": 0.5}},
        {"class_path": "ReduceLROnPlateau", "init_args": {"monitor": "val_loss", "patience": 0, "threshold": 0.9}},
    ],
)
def test_more_epochs_go_on_with_the_configs_own_optimizer_and_schedule(tmp_path, scheduler):
    own = {"optimizer": {"class_path": "SGD", "init_args": {"lr": 0.1, "momentum": 0.5}}, "lr_scheduler": scheduler}
    whole = exframe.fit([synthetic.config(epochs=5), own], tmp_path / "whole")
    parts = exframe.fit([synthetic.config(epochs=2), own], tmp_path / "parts")
    assert_same_run(whole, exframe.fit(out=parts, resume=True, overrides={"trainer.max_epochs": 5}))
    assert torch.load(whole / "last.ckpt")["optimizer_states"][0]["param_groups"][0]["lr"] < 0.01


def test_an_existing_run_is_neither_overwritten_nor_resumed_as_another(run, tmp_path):
    copy = shutil.copytree(run, tmp_path / "copy")
    with pytest.raises(ExframeError, match="not empty.*--resume"):
        exframe.fit(run / "config.yaml", copy)
    with pytest.raises(ExframeError, match="model.learning_rate: 0.03, not 0.5"):
        exframe.fit(out=copy, resume=True, overrides={"model.learning_rate": 0.5})
    with pytest.raises(ExframeError, match="has trained 6 epochs"):
        exframe.fit(out=copy, resume=True, overrides={"trainer.max_epochs": 2})
    assert_same_run(run, copy)


def test_changed_training_data_is_noticed_on_resuming_but_rounding_is_not(run, tmp_path, monkeypatch):
    copy = shutil.copytree(run, tmp_path / "copy")
    table = synthetic.Synthetic.table
    monkeypatch.setattr(synthetic.Synthetic, "table", lambda self: (*table(self)[:3], table(self)[3] + 1e-12))
    assert_same_run(run, exframe.fit(out=copy, resume=True))
    monkeypatch.setattr(synthetic.Synthetic, "table", lambda self: (*table(self)[:3], table(self)[3] + 0.01))
    with pytest.raises(ExframeError, match="data has changed"):
        exframe.fit(out=copy, resume=True)


def test_runs_without_a_folder_each_get_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = (exframe.fit(synthetic.config(epochs=1)) for _ in range(2))
    assert second.name == f"{first.name}-2"
    assert exframe.fit(synthetic.config(epochs=2), resume=True) == second
    assert len(pd.read_csv(second / "log.csv")) == 2


def test_a_folder_takes_one_run_at_a_time(tmp_path):
    class Intruder(Callback):
        def on_train_epoch_end(self, *_):
            with pytest.raises(ExframeError, match="Another run is writing"):
                exframe.fit(synthetic.config(epochs=1), tmp_path, resume=True)
            self.refused = True

    exframe.fit(synthetic.config(epochs=1), tmp_path, overrides={"trainer.callbacks": [intruder := Intruder()]})
    assert intruder.refused
    assert "# trainer.callbacks also had a Intruder given in Python" in (tmp_path / "config.yaml").read_text()


@pytest.mark.parametrize("column", [2, 3], ids=["input", "target"])
def test_one_changed_validation_value_is_noticed(run, tmp_path, monkeypatch, column):
    columns = synthetic.Synthetic().table()
    row = np.flatnonzero(synthetic.Synthetic().description.partition.of(columns[0]) == 1)[5]
    columns[column][row, 0] += 0.01
    monkeypatch.setattr(synthetic.Synthetic, "table", lambda self: columns)
    with pytest.raises(ExframeError, match="validation data has changed"):
        exframe.fit(out=shutil.copytree(run, tmp_path / "copy"), resume=True)


def test_an_edited_head_is_noticed_but_a_new_comment_is_not(tmp_path, monkeypatch):
    def fit_with(body):
        sys.modules.pop("edited", None)
        Path("edited.py").write_text(f"from exframe.heads import NormalHead\nclass Own(NormalHead):\n    {body}\n")
        linecache.clearcache()
        exframe.fit(synthetic.config("edited.Own", epochs=1), "run", resume=True)

    monkeypatch.chdir(tmp_path)
    fit_with("width = 1")
    fit_with("width = 1  # narrow")
    with pytest.raises(ExframeError, match="code of Own has changed"):
        fit_with("width = 200")


def test_a_network_that_validates_worse_than_its_start_is_not_kept(tmp_path):
    exframe.fit(synthetic.config(), tmp_path, overrides={"model.start": "linear", "model.learning_rate": 3.0})
    kept = Checkpoint.load(tmp_path)
    assert kept.validation["epoch"] == 0
    assert kept.validation["val_loss"] < pd.read_csv(tmp_path / "log.csv")["val_loss"].min()
    batch = next(synthetic.Synthetic().samples("test").batches(1000))
    truth = 11 + batch["x"] @ torch.tensor([2.0, 1, 1])
    assert (kept.model(batch).mean()[..., 0] - truth).abs().mean() < 0.2


def test_a_config_needs_only_data_and_the_run_records_the_rest(tmp_path):
    exframe.fit({"data": synthetic.config()["data"], "trainer.limit_train_batches": 1}, tmp_path)
    settings = yaml.safe_load((tmp_path / "config.yaml").read_text())
    data = synthetic.Synthetic()
    assert settings["model"]["head"]["class_path"] == auto_head(data.description.target)["class_path"]
    assert settings["model"]["backbone"]["class_path"] == "MLP"
    assert settings["trainer"]["max_epochs"] == auto_epochs(-(-len(data.samples("train")) // 64))


def test_text_files_are_utf8_with_plain_line_ends_on_windows_too(tmp_path, monkeypatch):
    monkeypatch.setattr("os.linesep", "\r\n")
    exframe.fit(synthetic.config(epochs=1), tmp_path)
    assert (tmp_path / "log.csv").read_bytes().count(b"\n") == 2
    assert b"\r" not in (tmp_path / "log.csv").read_bytes()
    write_text(tmp_path / "name.txt", "Łeba")
    assert (tmp_path / "name.txt").read_bytes() == b"\xc5\x81eba"


def test_a_full_disk_is_named_and_leaves_the_earlier_checkpoints_whole(run, tmp_path, monkeypatch):
    copy = shutil.copytree(run, tmp_path / "copy")

    def fill(path, content):
        with path.open("wb") as file:
            file.write(content[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    with pytest.raises(ExframeError, match=r"\.ckpt: No space left"):
        exframe.fit(out=copy, resume=True, overrides={"trainer.max_epochs": 8})
    for name in ("model.ckpt", "last.ckpt"):
        assert (copy / name).read_bytes() == (run / name).read_bytes()
    assert not list(copy.glob(".*"))


@pytest.mark.parametrize(
    "options",
    [
        {"limit_val_batches": 0},
        {"fast_dev_run": True},
        {"val_check_interval": 0.5, "num_sanity_val_steps": 1},
        {"accumulate_grad_batches": 2, "precision": "bf16-mixed"},
        {
            "max_steps": 4,
            "enable_progress_bar": True,
            "logger": {"class_path": "CSVLogger", "init_args": {"save_dir": "."}},
        },
    ],
)
def test_trainer_options_give_a_trained_and_tuned_model(tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    best = Checkpoint.load(exframe.fit([synthetic.config(), {"trainer": options}], "run"))
    trained = best.model.backbone.layers[0].weight.clone()
    assert not torch.equal(trained, best.model.build(best.model.description).backbone.layers[0].weight)
    assert best.tuned["cutoffs"]["f2"].shape == (2, 2)
