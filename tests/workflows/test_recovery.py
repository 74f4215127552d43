"""Real signals, sent to forked copies of this process."""

import multiprocessing
import random
import signal
import subprocess
import time
from pathlib import Path

import pytest
import synthetic
import torch
from lightning import Callback

import exframe

CONFIG = [synthetic.config("EnsembleHead", epochs=12), {"model.patience": None}]
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork")


def attempt(folder, fatal_write=None, kind=signal.SIGKILL):
    writes, write_bytes = iter(range(10_000)), Path.write_bytes

    def dying(path, content):
        if next(writes) == fatal_write:
            write_bytes(path, content[: len(content) // 2])
            signal.raise_signal(kind)
        return write_bytes(path, content)

    Path.write_bytes = dying
    exframe.fit(CONFIG, folder, resume=True)


def start(*arguments):
    process = multiprocessing.get_context("fork").Process(target=attempt, args=arguments)
    process.start()
    return process


def wait_for_an_epoch(folder, process):
    def stamp():
        return (folder / "last.ckpt").stat().st_mtime_ns if (folder / "last.ckpt").exists() else 0

    before = stamp()
    while stamp() == before and process.is_alive():
        time.sleep(0.002)


def test_a_run_killed_again_and_again_ends_with_the_weights_of_an_unbroken_one(tmp_path):
    whole, broken, draw = exframe.fit(CONFIG, tmp_path / "whole"), tmp_path / "broken", random.Random(0)
    for fatal_write in (0, 1, 2, 1):
        process = start(broken, fatal_write)
        process.join()
        assert process.exitcode == -signal.SIGKILL
    for kind, status in ((signal.SIGTERM, 143), (signal.SIGINT, 130)):
        process = start(broken, 1, kind)
        process.join()
        assert process.exitcode == status
    for _ in range(4):
        wait_for_an_epoch(broken, process := start(broken))
        time.sleep(draw.uniform(0, 0.05))
        process.kill()
        process.join()
    exframe.fit(CONFIG, broken, resume=True)
    for name in ("model.ckpt", "last.ckpt"):
        first, second = (torch.load(folder / name) for folder in (whole, broken))
        torch.testing.assert_close(first["state_dict"], second["state_dict"], rtol=0, atol=0)
        torch.testing.assert_close(
            first["tuned"].get("cutoffs", {}), second["tuned"].get("cutoffs", {}), equal_nan=True
        )
    assert (whole / "log.csv").read_text() == (broken / "log.csv").read_text()
    assert sorted(path.name for path in broken.iterdir()) == sorted(path.name for path in whole.iterdir())


class Preempt(Callback):
    def __init__(self, hook, step):
        def send(trainer, *_):
            if trainer.global_step == step and not trainer.ckpt_path:
                # From outside and to the loader's workers too, as a scheduler does.
                ours = (*multiprocessing.active_children(), multiprocessing.current_process())
                subprocess.run(["sh", "-c", f"kill {' '.join(str(process.pid) for process in ours)}"], check=True)

        setattr(self, hook, send)


PLATEAU = {"class_path": "ReduceLROnPlateau", "init_args": {"monitor": "val_loss", "patience": 0, "threshold": 0.9}}


@pytest.mark.parametrize(
    ("hook", "step", "saved", "settings"),
    [
        ("on_train_start", 0, 1, {}),
        ("on_train_batch_end", 10, 10, {"model.schedule": "one-cycle", "data.num_workers": 1}),
        ("on_train_batch_end", 9, 9, {"lr_scheduler": PLATEAU}),
        ("on_train_batch_end", 7, 7, {"trainer.val_check_interval": 3, "trainer.accumulate_grad_batches": 2}),
        ("on_validation_start", 7, 7, {"trainer.max_steps": 18, "model.schedule": "cosine"}),
        ("on_validation_start", 10, 10, {"trainer.val_check_interval": 3}),
    ],
)
def test_sigterm_saves_the_step_from_which_the_run_goes_on_as_if_unbroken(tmp_path, hook, step, saved, settings):
    config = [synthetic.config(epochs=3), settings]
    with pytest.raises(SystemExit) as stop:
        exframe.fit(config, tmp_path / "broken", overrides={"trainer.callbacks": [Preempt(hook, step)]})
    assert stop.value.code == 143
    assert torch.load(tmp_path / "broken/last.ckpt")["global_step"] in (saved, saved + ("accumulate" in str(settings)))
    folders = exframe.fit(config, tmp_path / "whole"), exframe.fit(config, tmp_path / "broken", resume=True)
    for name in ("model.ckpt", "last.ckpt"):
        torch.testing.assert_close(*(torch.load(folder / name)["state_dict"] for folder in folders), rtol=0, atol=0)
    assert len({(folder / "log.csv").read_text() for folder in folders}) == 1
