import numpy as np
import pandas as pd
import pytest
import torch
from ensembles import ensemble_frame, ensemble_table, whole
from synthetic import Synthetic

from exframe import ExframeError
from exframe.baselines.emos import EMOS
from exframe.baselines.raw_ensemble import RawEnsemble
from exframe.datamodules import EnsembleTable
from exframe.events import exceeds


def forecast(baseline, data, part="test"):
    baseline.fit(data)
    batch = whole(data.samples(part))
    return baseline(batch), batch


def test_the_published_scores_at_innsbruck(real_data, tmp_path):
    """Jordan, Krüger and Lerch (2019)."""
    frame = pd.read_csv(real_data / "rainibk/rainibk.csv")
    frame = frame[frame.filter(like="rainfc").std(axis=1) > 0]
    split = {"train_end": "2004-11-30", "val_end": "2004-12-31"}
    data = ensemble_table(tmp_path / "rain.csv", frame, members="rainfc.*", resolution=0, split=split)
    assert [len(data.samples(part)) for part in ("train", "test")] == [1775, 3153]
    published = {
        1.32103: RawEnsemble(),
        0.87515: EMOS("logistic", "sqrt", "nll", 0),
        0.87597: EMOS("normal", "sqrt", "nll", 0),
    }
    for expected, baseline in published.items():
        found, batch = forecast(baseline, data)
        assert found.crps(batch["target"], "sqrt").mean() == pytest.approx(expected, abs=5e-5)


def test_the_published_scores_of_the_raw_uwme(real_data, tmp_path):
    """Fraley, Raftery, Gneiting and Sloughter, Technical Report 516."""
    frame = pd.read_csv(real_data / "uwme/prcp.csv")
    frame["station"] = frame.groupby("dates").cumcount()
    frame.drop(columns="latitude").to_csv(tmp_path / "prcp.csv", index=False)
    data = EnsembleTable(
        str(tmp_path / "prcp.csv"),
        "observations",
        list(frame.columns[:9]),
        thresholds={"values": [0, 50, 100], "strict": True},
        split={"train_end": "2002-12-08", "val_end": "2002-12-10"},
    )
    found, batch = forecast(RawEnsemble(), data)
    assert found.crps(batch["target"]).nanmean() == pytest.approx(13.78853, abs=1e-4)
    errors = (
        found.exceedance(batch["threshold"]) - exceeds(batch["target"][..., None], batch["threshold"], True).float()
    )
    np.testing.assert_allclose(errors.square().nanmean((0, 1, 2)), [0.179320900, 0.092102740, 0.039034799], atol=1e-6)


@pytest.mark.parametrize("loss", ["nll", "crps"])
def test_recovers_a_known_law_with_station_biases(tmp_path, loss):
    rng = np.random.default_rng(0)
    frame = ensemble_frame(days=1500, stations=2, leads=(0,))
    members = 280 + 5 * rng.normal(size=(3000, 1)) + rng.uniform(0.3, 2, (3000, 1)) * rng.normal(size=(3000, 5))
    mu = 30 + 0.9 * members.mean(1) + np.where(frame["station"] == "s0", -1, 1)
    sigma = 1.2 * members.std(1, ddof=1) ** 0.7
    frame[[f"fc_{index}" for index in range(1, 6)]], frame["rain"] = members, rng.normal(mu, sigma)
    data = ensemble_table(tmp_path / "table.csv", frame, thresholds={"tail": [0.1]})
    emos = EMOS(transform="none", loss=loss, spread_offset=0)
    found, batch = forecast(emos, data)
    assert emos.settings["local"]
    centre, upper = found.quantile(torch.tensor([0.5, 0.841345])).reshape(-1, 2).T.numpy()
    np.testing.assert_allclose(centre, mu[-len(centre) :], atol=0.2)
    np.testing.assert_allclose(upper - centre, sigma[-len(centre) :], rtol=0.12)
    unseen = emos({**batch, "trained_as": torch.full_like(batch["site"], -1)}).mean()
    np.testing.assert_allclose((found.mean() - unseen).mean((0, 2)), [-1, 1], atol=0.15)


def test_absent_members_and_no_spread(tmp_path):
    frame = ensemble_frame()
    frame.loc[frame.index[-1], frame.filter(like="fc_").columns] = np.nan
    frame.loc[frame.index[-2], ["fc_2", "fc_3", "fc_4", "fc_5"]] = np.nan
    found, batch = forecast(EMOS(spread_offset=0), ensemble_table(tmp_path / "table.csv", frame))
    assert found.exceedance(batch["threshold"]).isfinite()[..., 0].equal(batch["issued"])


def test_station_data_is_served_by_a_regression():
    data = Synthetic(days=200)
    found, batch = forecast(EMOS(), data)
    # The noise has the deviations 1 and 2, and a normal law's expected CRPS is sigma / sqrt(pi).
    np.testing.assert_allclose(found.crps(batch["target"]).nanmean((0, 1)), np.array([1, 2]) / np.pi**0.5, rtol=0.1)
    with pytest.raises(ExframeError, match="needs an ensemble"):
        RawEnsemble().fit(data)


def test_a_bias_and_a_spread_that_follow_the_season_are_found(tmp_path):
    rng = np.random.default_rng(0)
    frame = ensemble_frame(days=1500, stations=1, leads=(0,))
    wave = np.sin(2 * np.pi * pd.to_datetime(frame["time"]).dt.day_of_year.to_numpy() / 365.25)
    members = 280 + 5 * rng.normal(size=(1500, 1)) + rng.normal(size=(1500, 5))
    mu, sigma = members.mean(1) + 2 * wave, np.exp(0.5 * wave)
    frame[[f"fc_{index}" for index in range(1, 6)]], frame["rain"] = members, rng.normal(mu, sigma)
    data = ensemble_table(tmp_path / "table.csv", frame, thresholds={"tail": [0.1]})
    found, _ = forecast(emos := EMOS("normal", "none"), data)
    assert emos.settings["season"] and not emos.settings["hour"]
    centre, upper = found.quantile(torch.tensor([0.5, 0.841345])).reshape(-1, 2).T.numpy()
    assert np.abs(centre - mu[-len(centre) :]).mean() < 0.15
    assert np.abs(np.log((upper - centre) / sigma[-len(centre) :])).mean() < 0.1
