"""The presets that name a paper, and the figures and tables that come from a flag."""

import numpy as np
import pandas as pd
import pytest
import torch
from ensembles import ensemble_frame, ensemble_table
from scipy import stats
from station_tables import table

import exframe
from exframe import ExframeError, plugins
from exframe.backbones import StationHybrid
from exframe.cli import main
from exframe.config.experiment import Experiment
from exframe.config.layers import merge
from exframe.datamodules import Stations
from exframe.model.defaults import DEFAULTS
from exframe.model.law_forecast import LawForecast
from exframe.model.location_scale import Normal
from exframe.model.spaces import Scaling
from exframe.workflows import score as scoring
from exframe.workflows.cases import collect
from exframe.workflows.showcase import Picker

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("name", "rate"),
    [("meteonet-wind", 1e-3), ("meteonet-rain", 1e-3), ("euppbench", 1e-4), ("era5-heat", 1e-3), ("toy", 5e-3)],
)
def test_a_papers_preset_trains_by_plain_adam_and_leaves_nothing_to_the_defaults(name, rate):
    assert DEFAULTS.keys() <= merge(name)["model"].keys()
    settings = Experiment(name).settings
    plain = {"learning_rate": rate, "weight_decay": 0, "averaging": 0, "schedule": "constant", "start": "none"}
    assert plain.items() <= settings["model"].items() and settings["trainer"]["gradient_clip_val"] == 0
    backbone = plugins.create("backbone", settings["model"]["backbone"])
    assert all(getattr(backbone, key) == value for key, value in backbone.former_defaults.items())


def test_the_papers_station_network_has_no_identity_no_noise_and_no_direct_path():
    data, backbone = Stations(table(3), "wind_speed"), StationHybrid(preset="paper")
    assert backbone.build(data.description) == backbone.hidden
    batch = next(data.samples("train").batches(8))
    assert torch.equal(backbone.train()(batch), backbone(batch | {"trained_as": batch["trained_as"].flip(0)}))
    assert not torch.equal(backbone(batch), backbone(batch | {"neighbours": batch["neighbours"].flip(2)}))
    with pytest.raises(ExframeError, match="preset 'paper' sets sectors to 0"):
        StationHybrid(sectors=4, preset="paper")


@pytest.mark.parametrize(("below", "day"), [(False, None), (True, None), (False, "2020-02-25")])
def test_the_case_is_the_most_extreme_and_has_its_own_law(tmp_path, below, day):
    frame = ensemble_frame().assign(y=lambda rows: rows["t2m_1"] - 280)
    data = ensemble_table(
        tmp_path / "t.csv", frame, target="y", resolution=0, thresholds={"values": [1], "below": below}
    )

    def model(batch):
        mean = batch["raw_members"][..., 0]
        raw = torch.stack([mean, torch.full_like(mean, 2)], -1)
        return LawForecast(lambda raw: Normal(*raw.unbind(-1)), raw, Scaling(), data.description, batch)

    samples, picker = data.samples("test"), Picker(day and np.datetime64(day))
    picker.see(collect(model, data, samples, CPU))
    picker.forecast({"model": model}, samples, CPU)
    rows = frame.assign(valid=frame["time"] + pd.to_timedelta(frame["lead"], "h"))
    rows = rows[rows["valid"] == day] if day else rows[data.description.partition.of(rows["valid"].to_numpy()) == 2]
    row, case = rows.loc[rows["y"].idxmin() if below else rows["y"].idxmax()], picker.showcase
    laws, truth = case.laws[0], stats.norm(row["fc_1"], 2)
    assert (case.valid, case.hours, case.names[laws.site]) == (row["valid"], row["lead"], row["station"])
    assert case.probability["model"][laws.site] == pytest.approx(truth.cdf(1) if below else truth.sf(1), rel=1e-4)
    np.testing.assert_allclose(laws.survival["model"], truth.sf(laws.edges), atol=1e-5)


def config(**data):
    data = {"table": ensemble_frame(), "target": "rain", "members": "fc_*", "thresholds": {"values": [1]}, **data}
    return {
        "data": {"class_path": "EnsembleTable", "init_args": data},
        "trainer": {"max_epochs": 1},
        "compare": {"baselines": ["raw_ensemble"]},
        "scoring": {"resamples": 0},
    }


def test_the_report_draws_the_case_and_a_day_without_one_is_named(tmp_path, monkeypatch):
    exframe.compare(config(), tmp_path, overrides={"scoring.case": True})
    assert "could not be drawn" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert {"case-maps.png", "case-laws.png"} <= {path.name for path in (tmp_path / "figures").iterdir()}
    monkeypatch.setattr(scoring, "write_report", lambda *args, **options: None)
    assert (
        "valid on 1999-01-01" in exframe.compare(config(), tmp_path, overrides={"scoring.case": "1999-01-01"}).notes[-1]
    )
    with pytest.raises(ExframeError, match="scoring.case is 'wettest'"):
        Experiment(config(), {"scoring.case": "wettest"})


def test_one_command_gives_a_table_over_the_leads(tmp_path, monkeypatch):
    monkeypatch.setattr(scoring, "write_report", lambda *args, **options: None)
    (tmp_path / "c.yaml").write_text(Experiment(config()).to_yaml())
    command = ["compare", "--config", str(tmp_path / "c.yaml"), "--out", str(tmp_path / "out"), "--each", "data.leads"]
    assert main([*command, "24", "48"]) == 0
    found = pd.read_csv(tmp_path / "out/table.csv").set_index(["data.leads", "model", "metric"])["value"]
    for lead in (24, 48):
        own = pd.read_csv(tmp_path / f"out/leads={lead}/scores.csv").set_index(["model", "metric"])
        assert (own["lead"] == lead).all() and len(found[lead]) == 2 * 3
        np.testing.assert_allclose(found[lead], own["value"][found[lead].index], rtol=1e-6)
    assert main(command) == 2
