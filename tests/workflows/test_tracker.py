import json
import shutil
import socket
from types import SimpleNamespace
from unittest.mock import Mock

import pandas as pd
import pytest
import synthetic
import wandb
from offline_runs import offline_runs
from wandb import wandb_agent

import exframe
from exframe.cli import main
from exframe.config.search_space import read_parameters
from exframe.config.sections import Tracking
from exframe.config.yaml_files import presets, read_config
from exframe.model.checkpoint import Checkpoint
from exframe.workflows.tracker import Tracker


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    wandb.teardown()


def test_an_offline_run_holds_the_config_curves_scores_figures_and_model(tmp_path):
    assert main(["fit", "--config", json.dumps(synthetic.config(epochs=3)), "--out", "run", "--wandb"]) == 0
    (run,) = offline_runs(tmp_path)
    assert run["config"]["model"]["head"]["class_path"] == "NormalHead"
    curve = [row["val_loss"] for row in run["history"] if "train_loss" in row]
    assert curve == pytest.approx(pd.read_csv("run/log.csv")["val_loss"].tolist())
    assert [row["val_bss"] for row in run["history"] if "val_bss" in row][-1] == Checkpoint.load("run").validation[
        "val_bss"
    ]
    (table,) = (json.loads(path.read_text()) for path in run["files"].rglob("scores*.table.json"))
    logged = pd.DataFrame(table["data"], columns=table["columns"]).query("metric == 'bss'")["value"]
    assert logged.tolist() == pytest.approx(
        pd.read_csv("run/validation/scores.csv").query("metric == 'bss'")["value"].tolist()
    )
    assert len(list(run["files"].rglob("*.png"))) == len(list((tmp_path / "run/validation/figures").glob("*.png"))) > 3
    (model,) = (artifact for artifact in run["artifacts"] if artifact.type == "model")
    assert [entry.path for entry in model.manifest.contents] == ["model.ckpt"]


@pytest.mark.parametrize("stage", ["init", "log", "log_artifact", "finish"])
def test_a_failure_of_wandb_costs_nothing(run, monkeypatch, caplog, stage):
    def fail(*args, **options):
        raise ConnectionError("no route")

    calls = dict.fromkeys(["log", "log_artifact", "finish"], lambda *args, **options: None) | {stage: fail}
    monkeypatch.setattr(wandb, "init", fail if stage == "init" else lambda **options: SimpleNamespace(id="x", **calls))
    monkeypatch.setattr("exframe.workflows.score.write_report", lambda *args, **options: None)
    folder = exframe.fit(run / "config.yaml", "run", overrides={"wandb": True})
    assert (folder / "log.csv").read_text() == (run / "log.csv").read_text()
    assert "W&B failed (no route)" in caplog.text


@pytest.mark.parametrize("login", [Mock(return_value=False), Mock(side_effect=wandb.errors.UsageError("no key"))])
def test_without_a_login_the_run_is_offline(tmp_path, monkeypatch, login):
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setattr(wandb, "login", login)
    monkeypatch.setattr(wandb, "init", init := Mock())
    with Tracker(Tracking(enabled=True), {}, tmp_path, "run"):
        assert init.call_args.kwargs["mode"] == "offline"


def test_a_run_whose_server_does_not_answer_is_logged_offline(tmp_path, monkeypatch, caplog):
    with socket.create_server(("127.0.0.1", 0)) as server:
        closed = f"http://127.0.0.1:{server.getsockname()[1]}"
    wandb.teardown()
    own = {"WANDB_CONFIG_DIR": str(tmp_path), "NETRC": str(tmp_path / "netrc"), "no_proxy": "127.0.0.1"}
    for name, value in {"WANDB_MODE": "online", "WANDB_BASE_URL": closed, "WANDB_API_KEY": "0" * 40, **own}.items():
        monkeypatch.setenv(name, value)
    with Tracker(Tracking(enabled=True), {}, tmp_path, "run") as tracker:
        tracker.log_metrics({"val_loss": 1.5}, 3)
    assert "does not answer" in caplog.text
    assert offline_runs(tmp_path)[0]["history"][0]["val_loss"] == 1.5


@pytest.mark.parametrize("name", presets("sweeps"))
def test_the_commands_that_wandbs_agent_builds_from_our_sweeps_run_in_one_folder(name, tmp_path, monkeypatch):
    spec, commands = read_config(presets("sweeps")[name]), []
    with monkeypatch.context() as patch:
        patch.setattr(
            wandb_agent, "AgentProcess", lambda command, **options: commands.append(command) or SimpleNamespace()
        )
        patch.setattr("os.environ", {})
        agent = SimpleNamespace(
            _sweep_command=spec["command"], _run_processes={}, _in_jupyter=False, _function=None, _forward_signals=False
        )
        parameters = read_parameters(spec["parameters"])
        drawn = [
            {p.name: p.value(-trial if p.kind == "categorical" else 0.3 + trial / 2) for p in parameters}
            for trial in (0, 1)
        ]
        for trial, values in enumerate(drawn):
            arguments = {key: {"value": value} for key, value in values.items()}
            wandb_agent.Agent._command_run(agent, {"args": arguments, "run_id": f"trial{trial}", "program": None})
    shutil.rmtree(tmp_path / "wandb")
    short = [
        "--wandb=false",
        "--trainer.max_epochs=1",
        "--trainer.limit_train_batches=2",
        "--trainer.limit_val_batches=1",
    ]
    for (program, *command), values in zip(commands, drawn, strict=True):
        before = set(tmp_path.glob("runs/*"))
        assert program == "exframe"
        assert main([*command, *short, "--data.leads=[1]", "--data.split={days: [0.5, 0.02, 0.48]}"]) == 0
        (folder,) = set(tmp_path.glob("runs/*")) - before
        for key, value in values.items():
            found = read_config(folder / "config.yaml")
            for part in key.split("."):
                found = found[part] if part in found else found["init_args"][part]
            assert (found["class_path"] if isinstance(found, dict) else found) == value
