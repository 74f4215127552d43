"""Two ranks under signals, SLURM's variables and a plain Trainer."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import lightning
import pandas as pd
import pytest
import synthetic
import torch
from ranks import LOOPBACK, on_ranks

import exframe
from exframe import ExframeError, distributed, hardware
from exframe.backbones import MLP
from exframe.heads import NormalHead

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork")
CONFIG = [synthetic.config(epochs=3, batch_size=32), {"trainer.devices": 2, "model.schedule": "one-cycle"}]
JOB = {"SLURM_JOB_ID": "1", "SLURM_JOB_NAME": "exframe", "SLURM_NODELIST": "127.0.0.1", "SLURM_NODEID": "0"}
JOB |= {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2", "SLURM_NNODES": "1", "SLURM_PROCID": "0"}


class Signal(lightning.Callback):
    def __init__(self, rank, hook, step):
        def send(trainer, *_):
            if trainer.global_rank in rank and trainer.global_step >= step:
                os.kill(os.getpid(), signal.SIGTERM)

        setattr(self, hook, send)


class Partly(MLP):
    """Has a layer that only the first rank uses, and a constant buffer."""

    def build(self, description):
        self.spare = torch.nn.Linear(1, 1)
        self.register_buffer("constant", torch.ones(1))
        return super().build(description)

    def forward(self, batch):
        return super().forward(batch) + (self.spare(self.constant) if self.training and not distributed.rank() else 0)


def test_sigterm_to_any_rank_at_any_moment_stops_all_ready_to_go_on_as_if_unbroken(tmp_path):
    def fit(name, *callbacks):
        own = {"trainer.callbacks": list(callbacks)}
        return on_ranks(lambda: exframe.fit(CONFIG, tmp_path / name, overrides=own, resume=True))

    moments = [([1], "on_fit_start", 0), ([0], "on_after_backward", 3), ([1], "on_validation_batch_end", 7)]
    moments += [([0, 1], "on_train_start", 0), ([1], "on_before_optimizer_step", 16), ([0], "on_train_epoch_end", 21)]
    saved = []
    for moment in moments:
        assert fit("broken", Signal(*moment)) == [143, 143]
        saved.append(torch.load(tmp_path / "broken/last.ckpt")["global_step"])
    assert saved == [1, 4, 7, 8, 17, 21]
    assert fit("broken") == fit("whole") == [0, 0]
    for name in ("model.ckpt", "last.ckpt"):
        both = (torch.load(tmp_path / run / name)["state_dict"] for run in ("whole", "broken"))
        torch.testing.assert_close(*both, rtol=0, atol=0)
    assert (tmp_path / "whole/log.csv").read_text() == (tmp_path / "broken/log.csv").read_text()


def test_one_process_goes_on_from_the_sample_at_which_two_were_stopped(tmp_path):
    stop = {"trainer.callbacks": [Signal([0], "on_train_batch_end", 3)]}
    assert on_ranks(lambda: exframe.fit(CONFIG, tmp_path, overrides=stop)) == [143, 143]
    exframe.fit(CONFIG, tmp_path, overrides={"trainer.devices": 1}, resume=True)
    batches = -(-len(synthetic.Synthetic().samples("train")) // 32)
    assert pd.read_csv(tmp_path / "log.csv")["step"][0] == 3 + batches - 2 * 3


def test_a_plain_trainer_shares_samples_once_and_needs_no_search_for_unused_weights(tmp_path):
    class Witness(lightning.Callback):
        def on_train_batch_start(self, trainer, model, batch, index):
            assert not (trainer.model.find_unused_parameters or trainer.model.broadcast_buffers)
            seen.extend(batch["index"].tolist())

    def work():
        model = exframe.Forecaster(Partly([4]), NormalHead(), start="none")
        options = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False, "max_epochs": 1}
        lightning.Trainer(accelerator="cpu", devices=2, callbacks=[Witness()], **options).fit(
            model, synthetic.Synthetic()
        )
        torch.save((seen, model.state_dict()), tmp_path / f"{distributed.rank()}.pt")

    seen = []
    assert on_ranks(work) == [0, 0]
    (first, weights), (second, same) = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert sorted(first + second) == list(range(len(synthetic.Synthetic().samples("train"))))
    torch.testing.assert_close(weights, same, rtol=0, atol=0)


def test_two_slurm_tasks_share_one_run(tmp_path, monkeypatch):
    def task(rank):
        return JOB | {"SLURM_STEP_ID": "0", "SLURM_PROCID": str(rank), "SLURM_LOCALID": str(rank)}

    monkeypatch.chdir(tmp_path)
    assert on_ranks(lambda: exframe.fit(synthetic.config(epochs=1)), task) == [0, 0]
    (folder,) = tmp_path.glob("runs/*")
    assert pd.read_csv(folder / "log.csv")["step"].item() == -(-len(synthetic.Synthetic().samples("train")) // (2 * 64))


def test_a_rank_that_never_comes_is_awaited_for_the_strategys_timeout(tmp_path):
    def work():
        strategy = {"class_path": "DDPStrategy", "init_args": {"timeout": "0:00:01"}}
        with pytest.raises(ExframeError, match="did not all meet"):
            exframe.fit(CONFIG, tmp_path, overrides={"trainer.strategy": strategy})

    assert on_ranks(work, count=1) == [0]


def test_without_srun_the_command_starts_its_own_ranks_and_ends_with_them(tmp_path):
    flags = [
        "--config",
        json.dumps(synthetic.config(epochs=10_000)),
        "--trainer.devices",
        "2",
        "--model.patience",
        "null",
    ]
    environment = os.environ | LOOPBACK | JOB | {"PYTHONPATH": str(Path(synthetic.__file__).parent)}
    command = [sys.executable, "-m", "exframe", "fit", "--out", str(tmp_path), *flags]
    with subprocess.Popen(command, env=environment, start_new_session=True) as first:
        try:
            deadline = time.monotonic() + 300
            while not (tmp_path / "last.ckpt").exists() and first.poll() is None and time.monotonic() < deadline:
                time.sleep(0.05)
            first.terminate()
            assert first.wait(120) == 143
        finally:
            first.kill()
    with pytest.raises(ProcessLookupError):
        os.killpg(first.pid, 0)
    assert len(torch.load(tmp_path / "last.ckpt")["random"]) == 2


def test_forecasts_take_one_device_unless_more_are_asked_for(run, tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(hardware, "launch", lambda trainer: asked.append(trainer["devices"]) or torch.device("cpu"))
    for overrides in ({}, {"trainer.devices": 2}):
        exframe.predict(run, synthetic.write_inputs(tmp_path / "in.csv"), overrides=overrides)
    assert asked == [1, 2]


def test_mps_is_refused_before_anything_is_read(tmp_path):
    with pytest.raises(ExframeError, match="MPS has no float64"):
        exframe.fit("demo", tmp_path, overrides={"trainer.accelerator": "mps", "data.observations": "absent.csv"})
