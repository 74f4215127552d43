import numpy as np
import pandas as pd
import pytest

import exframe
from exframe.cli import main


@pytest.fixture
def config(tmp_path):
    time = pd.date_range("2020-01-01", periods=240, freq="h")
    rng = np.random.default_rng(0)
    table = pd.concat(
        pd.DataFrame({"station": name, "time": time, "wind": rng.integers(0, 20, 240) / 2}) for name in "AB"
    )
    table = table.reset_index(drop=True).drop(range(300, 310))
    table.loc[20, "wind"] = -999
    table.to_csv(tmp_path / "obs.csv", index=False)
    settings = {
        "observations": str(tmp_path / "obs.csv"),
        "target": "wind",
        "leads": [1, 3],
        "thresholds": {"values": [9], "tail": [0.2]},
        "split": {"train_end": "2020-01-06", "val_end": "2020-01-08"},
    }
    return {"data": {"class_path": "Stations", "init_args": settings}}


def test_counts_are_those_of_the_file(config):
    found = exframe.inspect(config)
    table = pd.read_csv(config["data"]["init_args"]["observations"], parse_dates=["time"]).query("wind >= 0")
    validation = table[table["time"].between("2020-01-07", "2020-01-08 23:00")]
    counts = found.events.set_index(["part", "event", "lead"]).loc[("val", ">= 9", 1.0)]
    assert counts.tolist() == [len(validation), (validation["wind"] >= 9).sum()]
    stations = found.stations.set_index("station")
    assert stations["gaps"].tolist() == [1, 1]
    assert stations["longest_gap"].tolist() == [pd.Timedelta(hours=1), pd.Timedelta(hours=10)]
    training = table.query("time < '2020-01-07' and station == 'A'")["wind"]
    assert stations.loc["A", "tail 0.2"] == np.quantile(training, 0.8, method="inverted_cdf")
    assert found.description.target.resolution == 0.5
    assert sum("-999" in note for note in found.notes) == 1
    assert any("The val part has only" in note for note in found.notes)


def test_an_empty_test_part_is_shown(config):
    found = exframe.inspect(config, overrides={"data.split": {"train_end": "2020-01-06", "val_end": "2020-02-01"}})
    assert "The test part has no usable case" in str(found)


def test_the_command_on_the_demo(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["inspect", "--config", "demo"]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    for fact in ("EWR", "JFK", "LGA", "2013-01-01", "Resolution 1.15078 mph", "tail 0.05", "1048.36 at EWR"):
        assert fact in shown
    assert not list(tmp_path.iterdir())
