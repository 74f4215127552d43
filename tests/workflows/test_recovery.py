"""Real signals, sent to forked copies of this process."""

import multiprocessing
import os
import random
import signal
import time
from pathlib import Path

import pytest
import synthetic
import torch

import exframe

CONFIG = [synthetic.config("EnsembleHead", epochs=12), {"model.patience": None}]
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork")


def attempt(folder, fatal_write=None):
    writes, write_bytes = iter(range(10_000)), Path.write_bytes

    def dying(path, content):
        if next(writes) == fatal_write:
            write_bytes(path, content[: len(content) // 2])
            os.kill(os.getpid(), signal.SIGKILL)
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
        wait_for_an_epoch(broken, process := start(broken))
        os.kill(process.pid, kind)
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
