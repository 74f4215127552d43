"""The examples of the README and the pages on configuration, scaling and extending, and the manual's links."""

import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulate
import synthetic
from manual import DOCS, examples
from station_tables import table

import exframe
from exframe.cli import main
from exframe.config.experiment import Experiment
from exframe.config.layers import merge
from exframe.config.yaml_files import parse, presets
from exframe.workflows import score as scoring
from exframe.workflows import sweep as sweeping

PAGES = [DOCS.parent / "README.md", *DOCS.rglob("*.md")]


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readmes_example_ends_with_warnings(monkeypatch):
    monkeypatch.setattr(scoring, "write_report", lambda *args, **options: None)
    frame = table(3, steps=1440).assign(wind_speed=lambda rows: 2 * rows["wind_speed"])
    frame.to_csv("obs.csv", index=False)
    frame.groupby("station").tail(7).to_csv("latest.csv", index=False)
    Path("wind.yaml").write_text(examples("../README.md", "yaml")[0] + "trainer: {max_epochs: 1}\n")
    for line in examples("../README.md", "sh")[1].splitlines():
        assert main(shlex.split(line, comments=True)[1:]) == 0
    assert pd.read_csv("warnings.csv")["warning"].isin([0, 1]).sum() == 3 * 6 * 2


def test_the_documented_defaults_are_the_defaults():
    shown = parse(examples("configuration.md", "yaml")[0], "the page")
    assert Experiment(shown).settings == Experiment({"data": shown["data"]}).settings


def test_the_python_example_trains_and_scores_the_demo(capsys):
    exec(examples("configuration.md", "python")[0], names := {})
    assert names["scores"].query("metric == 'bss' and tail == 0.05 and lead == 1")["value"].item() > 0.3


def test_the_example_of_a_comparison_runs(monkeypatch):
    monkeypatch.setattr(scoring, "write_report", lambda *args, **options: None)
    shown = parse(examples("configuration.md", "yaml")[1], "the page")
    scores = exframe.compare([synthetic.config(epochs=1), shown, {"compare.seeds": 1}], "out").scores
    assert list(scores["model"].unique()) == ["MRiceHead", "BCEHead", "small", "climatology", "persistence"]


def test_the_examples_of_tracking_and_of_a_sweep_give_valid_configs(monkeypatch):
    def trial(base, values, folder):
        folder.mkdir()
        experiment = Experiment([base, values])
        (folder / "config.yaml").write_text(experiment.to_yaml())
        return {"val_bss": experiment.settings["model"]["learning_rate"]}

    tracking, sweep = examples("scaling.md", "yaml")
    assert Experiment(["demo", parse(tracking, "the page")]).tracking.enabled
    monkeypatch.setattr(sweeping, "_run", trial)
    Path("sweep.yaml").write_text(sweep)
    assert exframe.sweep("sweep.yaml", count=3)["val_bss"].between(0.0001, 0.01).sum() == 3


def test_the_documented_backbone_and_datamodule_fit_and_predict():
    for code in examples("extending.md", "python"):
        Path(code.split()[1]).write_text(code)
    rng = np.random.default_rng(0)
    pressure = rng.normal(1010, 10, 3000)
    gust = np.exp((1010 - pressure) / 30) * 10 * rng.weibull(6, 3000)
    time = pd.date_range("2000-01-01", periods=3000)
    pd.DataFrame({"time": time, "pressure": pressure, "gust_tomorrow": gust}).to_csv("gusts.csv")
    for line in examples("extending.md", "bash")[0].splitlines():
        assert main(shlex.split(line)[1:]) == 0
    chance = pd.read_csv("forecast.csv").query("tail == 0.05")["probability"].to_numpy()
    assert chance[pressure < 990].mean() > 10 * chance[pressure > 1010].mean()


def test_the_script_that_simulates_an_archive_runs(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["simulate.py", "gridded_rain", "archive"])
    simulate.main()
    assert Path("archive/rain-2023-05-03.nc").exists()


@pytest.mark.parametrize("name", presets())
def test_every_preset_is_a_valid_config(name):
    config = name if "data" in merge(name) and "class_path" in merge(name)["data"] else ["demo", name]
    experiment = Experiment(config)
    assert Experiment(parse(experiment.to_yaml(), name)).settings == experiment.settings


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", title).lower().replace(" ", "-") for title in titles]
