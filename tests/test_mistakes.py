"""Likely mistakes: each ends with status 2 and a short message that holds the remedy, before any training."""

import re
import subprocess
import sys

import lightning
import pytest

from exframe.cli import COMMANDS, main

CONFIG = """\
data:
  class_path: Stations
  init_args:
    observations: obs.csv
    target: wind
    thresholds: {tail: [0.1]}
model: {backbone: MLP, head: WeibullHead}
"""
FIT = "fit --config c.yaml "
MISTAKES = {
    "fti --config c.yaml": "Did you mean 'fit'",
    "fit": "--config demo",
    "fit --config dmeo": "Did you mean 'demo'",
    "fit --config obs.csv": "not a config",
    "fit --config tabs.yaml": "line 2.*Indent with spaces",
    "fit --config twice.yaml": "line 8.*'model' is set twice",
    FIT + "--modle.head BCEHead": "Did you mean 'model'",
    FIT + "--trainer.max_epoch 3": "Did you mean 'max_epochs'",
    FIT + "--trainer.max_epochs many": "trainer.max_epochs cannot be many.*int",
    FIT + "--trainer.max_epochs": "lacks its value",
    FIT + "--trainer.devices 0": "trainer.devices",
    FIT + "--model.head MriceHead": "Did you mean 'MRiceHead'",
    FIT + "--model.head my_heads.Gumbel": "working folder",
    FIT + "--model.head exframe.backbones.MLP": "not a head",
    FIT + "--model.head.loss mse": "model.head.loss cannot be mse.*crps",
    FIT + "--model.backbone DeepSetGINE": "such as MLP",
    FIT + "--model.learning_rate -1": "above 0",
    FIT + "--model.learning_rate ${rate}": "'rate' not found",
    FIT + "--data.batch_size big": "data.batch_size cannot be big.*int",
    FIT + "--data.observation obs.csv": "Did you mean 'observations'",
    FIT + "--data.observations osb.csv": "no file matches 'osb.csv'",
    FIT + "--data.target wnd": "Did you mean 'wind'",
    FIT + "--data.inputs [wind,temprature]": "Did you mean 'temperature'",
    FIT + "--data.target temperature": "NormalHead",
    FIT + "--data.leads [0.25]": "leads",
    FIT + "--data.thresholds {values:[-5]}": "Every training case",
    FIT + "--data.thresholds.tail [5]": "between 0 and 1",
    FIT + "--data.thresholds.tails [0.1]": "Did you mean 'tail'",
    FIT + "--data.split {train_end:1999-01-01,val_end:1999-02-01}": "train part empty.*within 2011",
    FIT + "--data.split.days [80,10,10]": "add up to 1",
    FIT + "--out .": "not empty.*--resume",
    "compare --config c.yaml --data.split {train_end:2011-01-10,val_end:2030-01-01}": "test part.*Change split",
    "compare --config c.yaml --compare.heads [BCEHead,BCEHead]": "own name",
    "compare --config c.yaml --compare.baselines [climate]": "Did you mean 'climatology'",
    "compare --config c.yaml --compare.baselines [raw_ensemble]": "raw_ensemble.*compare.baselines",
    "compare --config c.yaml --scoring.quantiles [99]": "between 0 and 1",
    "test nowhere": "no checkpoint.*run folder",
    "predict c.yaml --input obs.csv --out f.csv": "damaged",
    "predict c.yaml --input obs.csv --out f.xlsx": r"\.nc or \.csv",
    "predict c.yaml --out f.csv": "--input",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mistakes")
    rows = (f"A,2011-01-{1 + n // 24:02d} {n % 24:02d}:00,{1 + n * 7 % 13},{n * 5 % 17 - 6}" for n in range(480))
    (folder / "obs.csv").write_text("\n".join(["station,time,wind,temperature", *rows]))
    (folder / "c.yaml").write_text(CONFIG)
    (folder / "tabs.yaml").write_text(CONFIG.replace("  ", "\t"))
    (folder / "twice.yaml").write_text(CONFIG + "model: {}\n")
    return folder


@pytest.mark.parametrize(("command", "remedy"), MISTAKES.items())
def test_a_mistake_gets_a_short_message_with_its_remedy(folder, monkeypatch, capsys, command, remedy):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(lightning.Trainer, "fit", None)
    assert main([re.sub(r"(\w):", r"\1: ", word) for word in command.split()]) == 2
    message = capsys.readouterr().err.rpartition("exframe: ")[2]
    assert re.search(remedy, message, re.DOTALL), message
    assert len(message.splitlines()) <= 2
    assert len(message) < 300
    assert not list(folder.glob("runs/*"))


def test_help_and_the_commands_that_need_no_network_import_no_torch():
    code = """
import contextlib, sys
from exframe.cli import COMMANDS, main
main(["--help"]), main(["--version"]), main(["list"])
for command in COMMANDS:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
import exframe, exframe.warn
exframe.verify, exframe.warn.tune, exframe.warn.issue
sys.exit("torch" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "MRiceHead" in done.stdout
    assert done.stdout.count("usage: exframe") == len(COMMANDS) + 1
