import numpy as np
import pandas as pd
import pytest
import torch
from ensembles import ensemble_frame, ensemble_table
from scipy import stats

from exframe.datamodules import Stations
from exframe.model.law_forecast import LawForecast
from exframe.model.location_scale import Normal
from exframe.model.spaces import Scaling
from exframe.report.importance import add_importance
from exframe.report.page import Page
from exframe.workflows.importance import Importance, groups_of


def test_the_rise_is_that_of_theory_and_an_unused_input_has_none(tmp_path):
    rng = np.random.default_rng(0)
    frame = ensemble_frame(days=1500, stations=3, members=1)
    offset = frame["station"].map({"s0": -2, "s1": 0, "s2": 2})
    frame["fc_1"] = rng.normal(size=len(frame))
    frame["y"] = 2 * frame["fc_1"] + offset + rng.normal(size=len(frame))
    split = {"days": [0.3, 0.1, 0.6]}
    data = ensemble_table(tmp_path / "t.csv", frame, target="y", predictors=["t2m_*"], resolution=0, split=split)

    def truth(batch):
        mean = 2 * batch["ensemble"][:, :, 0, :2] + 2 * (batch["trained_as"][..., None] - 1)
        raw = torch.stack([mean, torch.ones_like(mean)], -1)
        return LawForecast(lambda raw: Normal(*raw.unbind(-1)), raw, Scaling(), data.description, batch)

    importance = Importance()
    importance.add("truth", [truth], data, "test", torch.device("cpu"))
    table = importance.table(200)
    crps = table[table["metric"] == "crps"].set_index("input")
    # With errors of variance v, a normal forecast of unit spread has the CRPS E|N(0, v + 1)| - 1 / sqrt(pi).
    expected = stats.halfnorm(scale=10**0.5).mean() * np.pi**0.5 - 2
    assert crps.index[:2].tolist() == ["members", "station"]
    assert crps.loc["members", "value"] == pytest.approx(expected, rel=0.08)
    assert crps.loc["members", "low"] < crps.loc["members", "value"] < crps.loc["members", "high"]
    assert (crps["value"].iloc[2:] == 0).all() and "t2m_*" in crps.index
    add_importance(page := Page("A report"), table)
    assert "Which inputs matter" in page.write(tmp_path / "report.html").read_text()


def test_a_variable_is_one_input_at_the_station_and_its_neighbours():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"time": pd.date_range("2020-01-01", periods=300, freq="h").repeat(2)})
    frame = frame.assign(station=["a", "b"] * 300, lat=[52, 53] * 300, lon=5.0, wind_speed=rng.uniform(0, 9, 600))
    groups = groups_of(Stations(frame.assign(wind_direction=rng.uniform(0, 360, 600)), "wind_speed").description)
    assert set(groups) == {"wind_speed", "wind_speed vector", "time of day", "sun", "station"}
    assert groups["wind_speed"] == {"history": (3, [2]), "neighbours": (4, [2])}
