import numpy as np
import pytest
import scoringrules
import synthetic
import torch
from ensembles import whole
from scipy import stats
from seasons import seasonal_stations

from exframe.baselines.climatology import Climatology
from exframe.baselines.persistence import Persistence


@pytest.fixture(scope="module")
def data():
    return synthetic.Synthetic(days=3000, thresholds={"values": [12, 12.01, 15]}, batch_size=4096)


def forecast(baseline, data):
    baseline.fit(data)
    batch = next(data.samples("test").batches(3000))
    return baseline(batch), batch


def test_climatology_gives_each_sites_training_frequency_and_distribution(data):
    found, batch = forecast(Climatology(), data)
    time, site, _, target = data.table()
    for index in range(3):
        seen = target[(site == index) & (data.description.partition.of(time) == 0)]
        seen = seen[np.isfinite(seen)]
        assert found.exceedance(batch["threshold"])[index, 0, 0, 2] == pytest.approx(np.mean(seen >= 15))
        crps = found.crps(torch.full_like(batch["target"], 13.0))[index, 0, 0]
        assert crps == pytest.approx(scoringrules.crps_ensemble(13.0, seen), rel=0.005)


def test_persistence_learns_the_chance_given_the_latest_value(data):
    found, batch = forecast(Persistence(), data)
    chance = found.exceedance(batch["threshold"])
    truth = np.mean([stats.norm.sf(12, batch["latest"][:, 0] + site, 2**0.5) for site in range(3)], 0)
    assert np.abs(chance[:, 0, 0, 0].numpy() - truth).mean() < 0.02
    assert (chance.diff() <= 0).all()
    assert 0 < chance.min() < chance.max() < 1


def test_plain_persistence_says_yes_or_no(data):
    found, batch = forecast(Persistence(calibrate=False), data)
    assert torch.equal(found.exceedance(batch["threshold"])[:, :, 1, 2] == 1, batch["latest"] >= 15)


def test_climatology_finds_the_season_and_the_hour(tmp_path):
    data, truth = seasonal_stations(tmp_path)
    batch = whole(data.samples("test"))
    found = {}
    for name, baseline in {"auto": Climatology(), "flat": Climatology(season=False, hour=False)}.items():
        baseline.fit(data)
        found[name] = baseline(batch)
    chance = stats.norm.sf(15, truth(batch))
    errors = {
        name: np.abs(f.exceedance(batch["threshold"])[..., 0].numpy() - chance).mean() for name, f in found.items()
    }
    assert errors["auto"] < 0.06 < 0.2 < errors["flat"]
    assert np.abs(found["auto"].mean().numpy() - truth(batch)).mean() < 0.4
    unseen = baseline({**batch, "trained_as": batch["trained_as"] * 0 - 1}).exceedance(batch["threshold"])
    assert unseen[0, 0, 0, 0] == pytest.approx(data.description.events.base_rate[0])


@pytest.mark.parametrize("baseline", [Climatology, Persistence])
def test_events_that_never_happened_are_not_impossible(baseline):
    found, batch = forecast(baseline(), synthetic.Synthetic(thresholds={"values": [12, 100]}))
    chance = found.exceedance(batch["threshold"])
    assert 0 < chance.min() <= chance[..., 1].max() < 0.02
    assert chance.max() < 1
