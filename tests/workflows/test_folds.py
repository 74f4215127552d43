import shutil

import numpy as np
import pandas as pd
import pytest
import station_tables
import torch
import xarray as xr
from ensembles import ensemble_frame
from manual import examples
from sklearn.metrics import brier_score_loss, precision_recall_curve

import exframe
from exframe import ExframeError
from exframe.cli import main
from exframe.model.checkpoint import Checkpoint
from exframe.workflows import score as scoring
from exframe.workflows import sweep

TABLE = station_tables.table(steps=480)
SMALL = {"class_path": "MLP", "init_args": {"hidden": [8]}}


@pytest.fixture(autouse=True, scope="module")
def no_report():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scoring, "write_report", lambda *args, **options: None)
        yield


def config(table=TABLE, split=None, baselines=(), **data):
    data = {"target": "wind_speed", "thresholds": {"values": [8]}, "split": {"folds": 3, **(split or {})}, **data}
    if "members" in data:
        data = {"class_path": "EnsembleTable", "init_args": {"table": table, **data}}
    else:
        data = {"class_path": "Stations", "init_args": {"observations": table, "leads": [1, 3], **data}}
    return {
        "data": data,
        "model": {"backbone": SMALL, "head": "NormalHead"},
        "trainer": {"max_epochs": 1},
        "compare": {"baselines": list(baselines)},
        "scoring": {"resamples": 0},
    }


def row(scores, metric, model="NormalHead"):
    return scores.query("model == @model and metric == @metric and lead == 1").iloc[0]


def weights(run):
    return torch.cat([values.flatten().double() for values in Checkpoint.load(run).model.state_dict().values()])


@pytest.fixture(scope="module")
def crossed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("folds")
    return folder, exframe.compare(config(baselines=["persistence"]), folder, refit=True).scores


@pytest.fixture(scope="module")
def out_of_fold(crossed):
    """Each fold's forecasts at 1 h for its own block of days, from `predict`, beside what was observed."""
    blocks, pieces = np.array_split(TABLE["time"].dt.floor("D").unique().to_numpy(), 3), []
    early = TABLE.assign(time=TABLE["time"] - pd.Timedelta(hours=6), wind_speed=np.nan)[["station", "time"]]
    padded = pd.concat([early[early["time"] < TABLE["time"].min()], TABLE])
    for number, days in enumerate(blocks, 1):
        forecasts = exframe.predict(crossed[0] / f"fold-{number}/NormalHead/seed-0", padded).sel(lead=1)
        rows = forecasts["probability"].to_dataframe().reset_index().assign(time=lambda rows: rows["valid_time"])
        pieces.append(rows[rows["time"].dt.floor("D").isin(days)][["time", "station", "probability"]])
    return pd.concat(pieces).merge(TABLE).dropna(subset="probability")


def test_every_day_is_scored_once_by_the_fold_that_left_it_out(crossed, out_of_fold):
    brier, event = row(crossed[1], "brier"), out_of_fold["wind_speed"] >= 8
    assert (brier["cases"], brier["events"]) == (4 * 479, event.sum())
    assert brier["value"] == pytest.approx(brier_score_loss(event, out_of_fold["probability"]), rel=1e-5)
    assert row(crossed[1], "brier", "persistence")["cases"] == 4 * 479


def test_the_refit_has_all_days_and_the_best_cutoff_of_the_folds(crossed, out_of_fold):
    precision, recall, cutoffs = precision_recall_curve(out_of_fold["wind_speed"] >= 8, out_of_fold["probability"])
    best = cutoffs[np.argmax(5 * precision * recall / np.maximum(4 * precision + recall, 1e-9))]
    assert exframe.predict(crossed[0], TABLE)["cutoff"][0, 0] == pytest.approx(best, rel=1e-3)
    partition = Checkpoint.load(crossed[0] / "refit-NormalHead").model.description.partition
    assert set(partition.of(TABLE["time"].to_numpy())) == {0, 1}


def test_finished_folds_are_kept_and_test_scores_them_again(crossed, tmp_path):
    folder = shutil.copytree(crossed[0], tmp_path / "copy")
    shutil.rmtree(folder / "fold-3")
    with pytest.raises(ExframeError, match="not finished"):
        exframe.test(folder)
    written = {path: path.stat().st_mtime_ns for path in folder.rglob("*.ckpt")}
    pd.testing.assert_frame_equal(exframe.compare(config(baselines=["persistence"]), folder).scores, crossed[1])
    pd.testing.assert_frame_equal(exframe.test(folder, tmp_path / "again").scores, crossed[1])
    assert written == {path: path.stat().st_mtime_ns for path in written}


ENSEMBLE = ensemble_frame(days=40, leads=(24, 48, 72))
RAIN = {"target": "rain", "members": "fc_*", "thresholds": {"tail": [0.2]}}
VALID = ENSEMBLE["time"] + pd.to_timedelta(ENSEMBLE["lead"], "h")


@pytest.mark.parametrize(
    ("table", "by", "data"),
    [
        (TABLE, "day", {"window": {"hours": 6, "of": "max"}, "thresholds": {"tail": [0.1]}}),
        (TABLE, "station", {"thresholds": {"tail": [0.1]}}),
        (ENSEMBLE, "day", {"window": {"hours": 48, "of": "sum"}, **RAIN}),
        (ENSEMBLE, "station", RAIN),
    ],
)
def test_a_folds_model_does_not_change_with_its_test_values(tmp_path, table, by, data):
    def trained(name, rows):
        return exframe.fit(config(rows, {"fold": 2, "by": by}, **data), tmp_path / name)

    first = trained("first", table)
    partition = Checkpoint.load(first).model.description.partition
    tested = table["station"].isin(partition.held_out)
    if by == "day":
        tested = partition.of((VALID if table is ENSEMBLE else table["time"]).to_numpy()) == 2
    observed = ["rain"] if table is ENSEMBLE else ["wind_speed", "temperature", "rain"]
    changed = table.assign(**{name: table[name].mask(tested, (2 * table[name] + 1).round(1)) for name in observed})
    assert 0.2 < tested.mean() < 0.4
    assert torch.equal(weights(first), weights(trained("second", changed)))


@pytest.mark.parametrize("ensemble", [False, True])
def test_by_station_scores_each_station_once_against_its_own_threshold(tmp_path, ensemble):
    table, data = (ENSEMBLE, RAIN) if ensemble else (TABLE, {"thresholds": {"tail": [0.2]}})
    split = {"folds": 2, "by": "station", "train_end": "2020-01-12", "val_end": "2020-01-15"}
    result = exframe.compare(config(table, split, ["climatology"], **data), tmp_path)
    values = table.assign(time=VALID).query("lead == 24") if ensemble else table
    values = values.set_index(["time", "station"])[data.get("target", "wind_speed")].unstack()
    limits = np.quantile(values[:"2020-01-12"], 0.8, axis=0, method="inverted_cdf")
    brier = result.scores.query("model == 'NormalHead' and metric == 'brier'").iloc[0]
    tested = values["2020-01-16":]
    assert (brier["cases"], brier["events"]) == (tested.size, (tested >= limits).sum().sum())
    assert "never saw" in result.notes[0]


def test_fit_with_rolling_folds_scores_the_later_blocks_and_refits(tmp_path):
    path = tmp_path / "config.yaml"
    settings = config(str(station_tables.save(TABLE, tmp_path)), {"folds": 3, "rolling": True})
    path.write_text(pd.Series(settings).to_json())
    assert main(["fit", "--config", str(path), "--out", str(tmp_path / "run"), "--refit"]) == 0
    assert row(pd.read_csv(tmp_path / "run/scores.csv"), "brier")["cases"] == 4 * 15 * 24
    assert (tmp_path / "run/refit-NormalHead/model.ckpt").exists()


@pytest.mark.parametrize(
    ("overrides", "refit", "message"),
    [
        ({"data.split": None}, True, "from folds"),
        ({}, "Normal", "Did you mean 'NormalHead'"),
        ({"model.head": "BCEHead", "data.thresholds": {"values": [7, 8]}}, True, "shared: true"),
    ],
)
def test_a_refit_that_cannot_be_made_is_refused_before_training(tmp_path, overrides, refit, message):
    with pytest.raises(ExframeError, match=message):
        exframe.compare(config(), tmp_path, overrides=overrides, refit=refit)
    assert not list(tmp_path.iterdir())


def test_the_manuals_example_ends_with_a_page_of_warnings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("observations.csv", index=False)
    TABLE.groupby("station").tail(12).to_csv("latest.csv", index=False)
    quick = "model: {backbone: MLP}\ntrainer: {max_epochs: 1}\nscoring: {resamples: 0}\n"
    (tmp_path / "folds.yaml").write_text(examples("events.md", "yaml")[0] + quick)
    for line in examples("events.md", "sh")[0].splitlines():
        assert main(line.split()[1:]) == 0
    assert xr.load_dataset("forecast.nc")["warning"].count() == 4
    assert "Forecast of wind_speed_max_6h" in (tmp_path / "forecast.html").read_text(encoding="utf-8")


def test_a_sweep_ranks_a_trial_by_the_mean_of_its_folds(crossed, tmp_path, monkeypatch):
    folder = shutil.copytree(crossed[0], tmp_path / "trial", ignore=shutil.ignore_patterns("refit-*"))
    monkeypatch.setattr(sweep.subprocess, "call", lambda *args, **options: 0)
    losses = [Checkpoint.load(folder / f"fold-{k}/NormalHead/seed-0").validation["val_brier"] for k in (1, 2, 3)]
    assert sweep._run({}, {}, folder)["val_brier"] == pytest.approx(np.mean(losses))
