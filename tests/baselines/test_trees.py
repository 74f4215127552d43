import sys

import numpy as np
import pytest
import torch
from ensembles import ensemble_frame, ensemble_table, whole
from synthetic import Synthetic

from exframe import ExframeError
from exframe.baselines import defaults
from exframe.baselines.trees import Trees


def test_a_bent_law_that_depends_on_the_next_lead_is_recovered(tmp_path):
    pytest.importorskip("lightgbm")
    rng = np.random.default_rng(0)
    frame = ensemble_frame(days=1000, stations=3, leads=(24, 48)).sort_values(["time", "station", "lead"])
    signal = rng.normal(size=(3000, 2))
    mu, sigma = 280 + 3 * np.abs(signal[:, ::-1]).ravel(), np.where(signal.ravel() > 0, 2, 0.7)
    frame[[f"fc_{index}" for index in range(1, 6)]] = 280 + signal.reshape(-1, 1) + 0.01 * rng.normal(size=(6000, 5))
    frame["rain"] = rng.normal(mu, sigma)
    data = ensemble_table(
        tmp_path / "table.csv", frame, kinds={"rain": "other"}, thresholds={"values": [283, 300, 310]}
    )
    trees, batch = Trees(), whole(data.samples("test"))
    trees.fit(data)
    # A normal law's expected CRPS is sigma / sqrt(pi).
    assert trees(batch).crps(batch["target"]).nanmean() == pytest.approx(1.35 / np.pi**0.5, rel=0.1)
    chance = trees(batch).exceedance(batch["threshold"])[batch["issued"]]
    assert (chance.diff() < 0).all() and (chance > 0).all()


def test_little_data_and_unseen_stations_are_served():
    pytest.importorskip("lightgbm")
    trees, data = Trees(), Synthetic()
    trees.fit(data)
    batch = whole(data.samples("test"))
    crps = trees({**batch, "trained_as": torch.full_like(batch["site"], -1)}).crps(batch["target"]).nanmean()
    assert crps == pytest.approx(1.5 / np.pi**0.5, rel=0.2)


def test_without_lightgbm_they_are_left_out_or_refused_with_a_hint(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    assert defaults.default_baselines(Synthetic()) == ["climatology", "persistence", "emos"]
    with pytest.raises(ExframeError, match=r"exframe\[trees\]"):
        Trees()
