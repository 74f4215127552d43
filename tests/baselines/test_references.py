import numpy as np
import pytest
import scoringrules
import synthetic
import torch
from scipy import stats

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
