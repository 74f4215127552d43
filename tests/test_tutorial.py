"""The tutorial and its notebook, as printed, but trained briefly and with a single baseline."""

import runpy
import shlex
import sys
import types
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from manual import DOCS
from tutorial import steps

import exframe
from exframe.cli import main

BRIEF = {"trainer.max_epochs": 1, "compare.baselines": ["climatology"], "scoring.resamples": 50}


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_page_ends_with_a_warning_and_a_head_of_ones_own(capsys):
    for command in steps(Path.cwd()):
        program, *arguments = shlex.split(command)
        if program == "python":
            runpy.run_path(*arguments)
        else:
            brief = [f"--{key}={value}" for key, value in BRIEF.items()] * (arguments[0] == "compare")
            assert main(arguments + brief) == 0, capsys.readouterr().err
    now = "time == '2013-11-24T14:00:00' and station == 'JFK' and lead == 1"
    forecast, storm = pd.read_csv("forecast.csv").query(now), pd.read_csv("storm.csv").query(now)
    assert forecast["warning"].tolist() == [1, 1]
    assert forecast["probability"].min() > storm["probability"].item() > 0
    assert "JFK" in Path("forecast.html").read_text(encoding="utf-8")
    skill = pd.read_csv("comparison/scores.csv").query("metric == 'bss' and lead == 1 and threshold == 20")
    assert set(skill.query("value > 0.25")["model"]) == {"BCEHead", "MRiceHead", "GumbelHead"}
    for name in ("skill-lead", "reliability"):
        assert Path(f"comparison/figures/{name}.png").exists()


def test_the_notebook(monkeypatch):
    notebook = nbformat.read(DOCS / "tutorial.ipynb", 4)
    nbformat.validate(notebook)
    compare = exframe.compare
    monkeypatch.setattr(exframe, "compare", lambda *args, overrides: compare(*args, overrides=overrides | BRIEF))
    monkeypatch.setitem(sys.modules, "__main__", kernel := types.ModuleType("__main__"))
    for cell in notebook.cells:
        if cell.cell_type == "code":
            exec(cell.source, vars(kernel))
    assert kernel.forecast["warning"].isel(time=-1).sel(station="JFK", lead=1).values.tolist() == [1, 1]
    assert kernel.crps.loc[1, "GumbelHead"] < 0.8 * kernel.crps.loc[1, "climatology"]
