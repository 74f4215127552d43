"""Our datamodules pass the suite, and each check fails a datamodule that is broken in its way."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import station_tables
import torch
from ensembles import ensemble_table
from manual import examples
from synthetic import Rows, Synthetic, write_inputs

from exframe.datamodules import GPDToy, HarmonicToy
from exframe.testing import check_datamodule


def changed(**changes):
    class ChangedRows(Rows):
        def cut(self, index):
            batch = super().cut(index)
            return batch | {name: change(batch) for name, change in changes.items()}

    class Changed(Synthetic):
        def select(self, part):
            rows = super().select(part)
            rows.__class__ = ChangedRows
            return rows

    return Changed()


class LongLeads(Synthetic):
    def describe(self):
        return replace(super().describe(), leads=(8.0, 16.0))


class FittedOnSelf(Synthetic):
    def describe(self):
        self.centre = 1.0
        return super().describe()

    def select(self, part):
        rows = super().select(part)
        rows.tensors["x"] -= self.centre
        return rows


class PooledThresholds(Synthetic):
    def describe(self):
        return replace(super().describe(), events=self.thresholds.fit([np.arange(20.0)]))


class WrongRead(Synthetic):
    def read(self, files):
        rows = super().read(files)
        rows.tensors["x"] = rows.tensors["x"][..., :2]
        return rows


def test_our_datamodules_pass(tmp_path):
    stations = station_tables.stations(station_tables.table(), tmp_path, split={"days": [0.6, 0.2, 0.2]})
    check_datamodule(stations, stations.init_args["observations"])
    check_datamodule(ensemble_table(tmp_path / "table.csv"), [tmp_path / "table.csv"])
    for data in (Synthetic(), HarmonicToy(), GPDToy()):
        check_datamodule(data)


def test_the_example_in_the_docs_passes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    *modules, script = examples("extending.md", "python")
    for code in modules:
        (tmp_path / code.split()[1]).write_text(code)
    random, time = np.random.default_rng(0), pd.date_range("2000-01-01", periods=300)
    rows = {"time": time, "pressure": random.normal(1010, 10, 300), "gust_tomorrow": 10 * random.weibull(3, 300)}
    pd.DataFrame(rows).to_csv("gusts.csv")
    exec(script, {})


@pytest.mark.parametrize(
    ("data", "failure"),
    [
        (changed(target=lambda batch: batch["target"].transpose(1, 2)), r"'target' from ChangedRows.cut has the shape"),
        (changed(x=lambda batch: batch["x"].double()), "not float32"),
        (changed(x=lambda batch: batch["x"].sqrt()), "has NaN"),
        (changed(x=lambda batch: batch["x"] + 1000), "values of about 1e"),
        (changed(target=lambda batch: (batch["target"] - 11) / 3), "Both must be in the data's units"),
        (changed(x=lambda batch: torch.cat([batch["x"][..., :1], batch["target"] / 9], -1)), r"column \[1\] of 'x'"),
        (changed(x=lambda batch: batch["x"] - batch["x"].mean(0)), "in a batch of one"),
        (LongLeads(), "the train and val parts both have the target"),
        (FittedOnSelf(), "no attribute 'centre'.*description's state"),
        (PooledThresholds(), "one array for each site"),
        (WrongRead(), r"'x' from Rows.cut has the shape \(1, 1, 2\)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_datamodule_fails(data, failure, tmp_path):
    with pytest.raises(AssertionError, match=failure):
        check_datamodule(data, write_inputs(tmp_path / "new.csv"))
