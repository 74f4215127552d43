"""Real runs of two processes, with gloo on loopback."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import synthetic
import two_ranks
import wandb
from check_devices import examples
from offline_runs import offline_runs
from ranks import LOOPBACK, free_port, on_ranks

import exframe
from exframe.cli import main
from exframe.config.experiment import Experiment
from exframe.workflows import score as scoring

TESTS = Path(synthetic.__file__).parent


def run_together(folder, *commands):
    """Each command is its arguments to Python, and its own environment variables."""
    processes = []
    for number, (arguments, variables) in enumerate(commands):
        with (folder / f"output-{number}").open("w") as output:
            environment = os.environ | LOOPBACK | {"PYTHONPATH": str(TESTS)} | variables
            processes.append(
                subprocess.Popen(
                    [sys.executable, *arguments], cwd=folder, env=environment, stdout=output, stderr=output
                )
            )
    try:
        statuses = [process.wait(900) for process in processes]
    finally:
        for process in processes:
            process.terminate()
    printed = "\n".join(path.read_text() for path in sorted(folder.glob("output-*")))
    assert statuses == [0] * len(commands), printed[-5000:]
    return printed


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    """The folder in which two torchrun nodes have done all of two_ranks.py."""
    folder = tmp_path_factory.mktemp("nodes")
    (folder / "jobs.json").write_text(json.dumps(examples(folder)))
    torchrun = (
        f"-m torch.distributed.run --nnodes 2 --nproc-per-node 1 --master-addr 127.0.0.1 --master-port {free_port()}"
    )
    script = [two_ranks.__file__, str(folder)]
    run_together(folder, *(([*torchrun.split(), "--node-rank", node, *script], {}) for node in "01"))
    return folder


@pytest.mark.parametrize("name", ["station", "graph", "grid"])
def test_one_and_two_processes_give_the_same_scores_and_rows(nodes, name, monkeypatch):
    monkeypatch.setattr(scoring, "write_report", lambda *args, **options: None)
    config, inputs = json.loads((nodes / "jobs.json").read_text())[name]
    assert len(Experiment(config).datamodule().samples("test")) % 2
    two_ranks.score_and_forecast(nodes / name, inputs, nodes / name / "one")
    one, two = (nodes / name / count for count in ("one", "two"))
    # The ranks' sums are added in another order.
    pd.testing.assert_frame_equal(*(pd.read_csv(run / "scores.csv") for run in (one, two)), rtol=1e-9, atol=1e-12)
    assert (one / "forecast.csv").read_text() == (two / "forecast.csv").read_text()


def test_ranks_see_different_samples_and_noise_and_need_no_target(nodes):
    first, second = (pd.DataFrame(json.loads((nodes / f"seen-{rank}.json").read_text())) for rank in (0, 1))
    count = len(Experiment(two_ranks.same_global_batch(1)).datamodule().samples("train"))
    assert sorted(first["index"].sum() + second["index"].sum()) == [-1, *range(count)]
    assert not set(first["seeds"].sum()) & set(second["seeds"][:-1].sum())
    assert ((first["targets"] == 0) & (second["targets"] > 0)).any()


def test_two_ranks_train_like_one_with_the_same_global_batch(nodes):
    one = exframe.fit(two_ranks.same_global_batch(1), nodes / "one")
    pd.testing.assert_frame_equal(pd.read_csv(one / "log.csv"), pd.read_csv(nodes / "two/log.csv"), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_a_comparison_on_two_devices_is_one_table_and_one_wandb_group(tmp_path, monkeypatch, capfd):
    def work():
        assert main(["compare", "--config", config, "--trainer.devices", "2", "--wandb"]) == 0
        wandb.teardown()

    config = json.dumps(synthetic.config() | {"compare": {"heads": ["BCEHead", "NormalHead"], "baselines": []}})
    monkeypatch.chdir(tmp_path)
    wandb.teardown()
    assert on_ranks(work) == [0, 0]
    printed = "".join(capfd.readouterr())
    (folder,) = tmp_path.glob("runs/*")
    assert printed.count("Training NormalHead") == printed.count("Brier skill  ") == 1
    cases = pd.read_csv(folder / "scores.csv").query("metric == 'brier' and lead == 1")["cases"]
    assert set(cases) == {
        int(next(synthetic.Synthetic().samples("test").batches(1000))["target"][..., 0].isfinite().sum())
    }
    runs = offline_runs(tmp_path)
    names = ["BCEHead seed-0-event-0", "BCEHead seed-0-event-1", "NormalHead seed-0", "comparison"]
    assert sorted((run["name"], run["group"]) for run in runs) == [(name, folder.name) for name in names]
