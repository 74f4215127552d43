"""Lower events, windows, own levels, thresholds beyond the record and weights, from the settings to the outputs."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import station_tables
import synthetic
import torch
import xarray as xr
from cf_checker import assert_cf
from ensembles import ensemble_frame, whole
from scipy import stats

import exframe
from exframe import ExframeError, plugins
from exframe.datamodules import EnsembleTable, Stations
from exframe.model.forecast import event_probability
from exframe.workflows import score as scoring

TABLE = station_tables.table()
SMALL = {"class_path": "MLP", "init_args": {"hidden": [8]}}
KNMI = Path(os.environ.get("EXFRAME_TEST_DATA", "absent")) / "knmi/tidy_2016_2018.parquet"


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr(scoring, "write_report", lambda *args, **options: None)


def config(heads=("NormalHead",), baselines=(), table=TABLE, **data):
    data = {"observations": table, "target": "wind_speed", "leads": [1], "split": station_tables.SPLIT, **data}
    return {
        "data": {"class_path": "Stations", "init_args": data},
        "model": {"backbone": SMALL},
        "trainer": {"max_epochs": 1},
        "compare": {"heads": list(heads), "baselines": list(baselines)},
        "scoring": {"resamples": 0},
    }


class OwnForecast(exframe.Forecast):
    def __init__(self, mean):
        self.centre = mean

    def exceedance(self, threshold):
        return torch.sigmoid(self.centre.detach() - threshold)


class OwnHead(exframe.Head):
    """A user's head that knows nothing of `below`."""

    def build(self, features, description):
        super().build(features, description)
        self.layer = torch.nn.Linear(features, 1)

    def case_loss(self, features, batch):
        return (self.layer(features) - batch["target"]) ** 2

    def forecast(self, features, batch):
        return OwnForecast(self.layer(features)[..., None].expand(*batch["target"].shape, 1))


@pytest.fixture(scope="module")
def both_sides():
    """Rain in tenths, with the events `<= 0.5` and `> 0.5`, which many reports tie."""
    table = ensemble_frame().assign(rain=lambda rows: rows["rain"] + 0.1)
    sides = ({"below": True}, {"strict": True})
    return [EnsembleTable(table, "rain", "fc_*", thresholds={"values": [0.5, 2], **side}) for side in sides]


@pytest.mark.parametrize("kind", ["head", "baseline"])
def test_every_head_and_baseline_gives_a_lower_event_the_rest_of_the_probability(both_sides, kind):
    names = [name for name in plugins.registered(kind) if name != "persistence"] + [OwnHead] * (kind == "head")
    for name in names:
        chances = []
        for data in both_sides:
            if kind == "head":
                head = name() if name is OwnHead else plugins.resolve(kind, name)()
                model = exframe.Forecaster(plugins.create("backbone", SMALL), head).build(data.description).eval()
            else:
                (model := plugins.resolve(kind, name)()).fit(data)
            batch = whole(data.samples("test"))
            chances.append(event_probability(model(batch), batch["threshold"], data.description.events).double())
        np.testing.assert_allclose(sum(chances), 1, atol=2e-6, err_msg=str(name))
        assert chances[0].diff().min() >= 0 and 0 < chances[0].mean() < 1


def test_lower_events_are_trained_scored_and_issued_with_the_edge_of_the_rounding(tmp_path):
    table = TABLE.assign(wind_speed=TABLE["wind_speed"].round())
    settings = config(["NormalHead", "BCEHead"], ["persistence"], table, thresholds={"values": [4, -20], "below": True})
    scores = exframe.compare(settings, tmp_path).scores.query("threshold == 4")
    tested = table.query("time >= '2020-01-26'")["wind_speed"]
    assert set(scores.query("metric == 'brier'")["events"]) == {(tested <= 4).sum()} != {(tested < 4).sum()}
    assert (scores.query("metric == 'auc'")["value"] > 0.6).all()
    assert "&lt;= 4" in (tmp_path / "report.html").read_text()

    levels = [0.5, stats.norm.cdf(1)]
    issued = exframe.predict(tmp_path / "NormalHead/seed-0", table[-9:], tmp_path / "f.csv", quantiles=levels)
    case = issued.isel(time=-1, station=0, lead=0)
    median, above = case["quantile"].values.astype(float)
    np.testing.assert_allclose(case["probability"][0], stats.norm.cdf(4.5, median, above - median), rtol=1e-3)
    assert set(pd.read_csv(tmp_path / "f.csv")["operator"]) == {"<="}
    other = exframe.predict(tmp_path / "NormalHead/seed-0", table[-9:], thresholds=[-1])["probability"][-1].item()
    assert other == pytest.approx(stats.norm.cdf(-0.5, median, above - median), rel=1e-2, abs=0) and other < 1e-9
    direct = tmp_path / "BCEHead/seed-0-event-0"
    xr.testing.assert_equal(
        exframe.predict(direct, table[-9:], thresholds=[4])["probability"],
        exframe.predict(direct, table[-9:])["probability"].isel(event=[0]),
    )


def test_beyond_the_record_a_distribution_falls_and_is_scored_and_a_direct_head_is_left_out(tmp_path, no_report):
    stormy = TABLE.assign(wind_speed=TABLE["wind_speed"].mask(TABLE["time"] == TABLE["time"].max(), 17.0))
    settings = config(["NormalHead", "BCEHead"], ["climatology"], stormy, thresholds={"values": [8, 16, 18]})
    result = exframe.compare(settings, tmp_path)
    brier = result.scores.query("metric == 'brier'").dropna(subset="value").set_index(["model", "threshold"])
    assert brier.loc["NormalHead"]["events"][[16, 18]].tolist() == [4, 0]
    assert brier.loc["NormalHead", 16]["value"] == pytest.approx(4 / 480, rel=0.01)
    assert list(brier.loc["BCEHead"].index) == [8] and len(list(tmp_path.glob("BCEHead/*"))) == 1
    assert any("BCEHead" in note and "no case" in note for note in result.notes)
    chances = exframe.predict(tmp_path / "NormalHead/seed-0", TABLE)["probability"]
    falls = chances.diff("event").where(chances.isel(event=slice(1, None)) > 1e-37, -1)
    assert (falls < 0).all() and chances.min() > 0 and (chances.median(["time", "station"]) > 1e-37).all()
    with pytest.raises(ExframeError, match="BCEHead learns from cases"):
        exframe.compare(config(["BCEHead"], thresholds={"values": [16]}), tmp_path / "direct")


def test_each_stations_own_levels_reach_the_scores_and_the_forecasts_by_name(tmp_path, no_report):
    sites = TABLE.groupby("station", as_index=False)[["lat", "lon"]].first()
    sites = sites.assign(yellow=[7, 8, 9, 7], red=[9, 10, np.nan, 9])[::-1]
    window = {"hours": 3, "of": "max"}
    settings = config(stations=sites, thresholds={"columns": ["yellow", "red"]}, window=window, leads=[3])
    scores = exframe.compare(settings, tmp_path).scores.query("metric == 'brier'").set_index("event")
    highest = TABLE.pivot(index="time", columns="station", values="wind_speed")["2020-01-26":].rolling(3).max()
    for name, levels in sites.set_index("station")[["yellow", "red"]].items():
        assert scores["events"][name] == (highest >= levels.sort_index()).sum().sum()
        assert scores["cases"][name] == 118 * levels.count()

    run, latest = tmp_path / "NormalHead/seed-0", TABLE.query("time >= '2020-01-30' and station != 's3'")
    exframe.predict(run, latest, tmp_path / "f.nc", report=tmp_path / "f.html")
    exframe.predict(run, latest, tmp_path / "f.csv")
    assert_cf(tmp_path / "f.nc")
    written = xr.load_dataset(tmp_path / "f.nc")
    assert written["lead_bounds"].values.tolist() == [[0, 3]] and written["mean"].cell_methods == "lead: maximum"
    assert set(pd.read_csv(tmp_path / "f.csv").query("station == 's1' and event == 'red'")["threshold"]) == {10}
    page = (tmp_path / "f.html").read_text(encoding="utf-8")
    assert "red: 10<" in page and page.count('class="observed" d="M') == 3
    assert "No forecast for s3, which the input lacks." in page


def test_an_ensembles_window_is_taken_member_by_member():
    table = ensemble_frame(leads=(24, 48, 72))
    data = EnsembleTable(table, "rain", "fc_*", window={"hours": 48, "of": "max"}, thresholds={"values": [2]})
    samples, columns = data.samples("train"), ["rain", *(f"fc_{member}" for member in range(1, 6))]
    batch = whole(samples)
    expected = table.query("time == @samples.time[3] and station == 's2'")[columns].rolling(2).max()[1:]
    assert data.description.leads == (48, 72)
    found = torch.cat([batch["target"][3, 2, :, None], batch["raw_members"][3, 2]], 1)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.skipif(not KNMI.exists(), reason="EXFRAME_TEST_DATA is not set")
@pytest.mark.parametrize(
    ("target", "window", "thresholds"),
    [
        ("temperature", None, {"values": [0], "below": True}),
        ("wind_speed", {"hours": 6, "of": "max"}, {"values": [15]}),
        ("precipitation", {"hours": 24, "of": "sum"}, {"values": [20]}),
    ],
)
def test_knmis_events_are_those_that_pandas_counts(target, window, thresholds):
    split = {"train_end": "2017-09-30", "val_end": "2017-12-31", "test_end": "2018-12-31"}
    data = Stations(
        str(KNMI),
        target,
        inputs=[target],
        leads=[24],
        window=window,
        thresholds=thresholds,
        split=split,
        neighbours=0,
        history=1,
    )
    batch = whole(data.samples("test"))
    happened = data.description.events.happened(batch["target"][..., None], batch["threshold"])
    tenths = (10 * pd.read_parquet(KNMI).pivot(index="time", columns="station", values=target)).round().loc["2018"]
    values = tenths.rolling(window["hours"]).agg(window["of"]) if window else tenths
    expected = values <= 0 if target == "temperature" else values >= 10 * thresholds["values"][0]
    assert (batch["target"].isfinite().sum(), happened.sum()) == (values.count().sum(), expected.sum().sum())


def test_weights_decide_which_of_two_regimes_is_learned(tmp_path):
    late = TABLE["time"] >= "2020-01-11"
    noise = np.random.default_rng(0).normal(size=len(TABLE))
    table = TABLE.assign(temperature=(noise + 6 * late).round(1), trust=np.where(late, 0.0, 3.0))
    latest = table.query("time >= '2020-01-30'")

    def mean(name, weights):
        data = {"target": "temperature", "inputs": ["rain"], "split": {"days": [0.7, 0.2, 0.1]}, "weights": weights}
        run = exframe.fit(
            config(table=table, neighbours=0, **data), tmp_path / name, overrides={"trainer.max_epochs": 3}
        )
        return exframe.predict(run, latest[["station", "time", "rain"]])["mean"].mean().item()

    assert mean("column", {"column": "trust"}) == pytest.approx(0, abs=0.7)
    assert mean("recent", {"half_life": 3}) == pytest.approx(6, abs=0.7)


def test_recency_halves_a_weight_and_a_column_must_be_served():
    samples = synthetic.Synthetic(weights={"half_life": 10}).samples("train")
    weight = whole(samples)["loss_weight"][:, 0, 0]
    assert weight.mean() == pytest.approx(1) and weight[90] / weight[0] == pytest.approx(2)
    with pytest.raises(ExframeError, match="cannot give weights.column"):
        synthetic.Synthetic(weights={"column": "w"}).samples("train")
    with pytest.raises(ExframeError, match="'w' is empty or negative"):
        Stations(TABLE.assign(w=-1.0), "wind_speed", weights={"column": "w"}).samples("train")
