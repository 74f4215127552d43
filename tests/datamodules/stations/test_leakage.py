import numpy as np
import pytest
import torch
from station_tables import SPLIT, save, stations, table, whole

import exframe
from exframe.data.split import PARTS
from exframe.model.checkpoint import Checkpoint
from exframe.workflows.runs import digest

SPLITS = [SPLIT, {"days": [0.6, 0.2, 0.2]}]
VARIABLES = ["wind_speed", "wind_direction", "temperature", "rain"]


def spoil(frame, partition, first_part):
    """Other values, other gaps and a new station, from one part on."""
    rng = np.random.default_rng(1)
    later = partition.of(frame.time.to_numpy()) >= first_part
    changed = frame.copy()
    values = rng.uniform(0, 30, (later.sum(), len(VARIABLES)))
    changed.loc[later, VARIABLES] = np.where(rng.random(values.shape) < 0.3, np.nan, values)
    changed.loc[later & (frame.station == "s1"), "station"] = "new"
    return changed


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("first_part", [1, 2])
def test_later_values_reach_no_earlier_sample_and_nothing_fitted(tmp_path, split, first_part):
    frame = table()
    data = stations(frame, tmp_path, split=split)
    other = stations(spoil(frame, data.description.partition, first_part), tmp_path, split=split)
    assert digest(other.description.to_dict()) == digest(data.description.to_dict())
    for part in PARTS[:first_part]:
        torch.testing.assert_close(
            whole(other.samples(part)), whole(data.samples(part)), rtol=0, atol=0, equal_nan=True
        )
    assert whole(other.samples("test"))["target"].nanmean() > whole(data.samples("test"))["target"].nanmean() + 5


def test_test_values_change_neither_weights_nor_cutoffs(tmp_path):
    frame, split = table(3), SPLITS[1]
    partition = stations(frame, tmp_path, split=split).description.partition
    fitted = []
    for index, observations in enumerate([frame, spoil(frame, partition, 2)]):
        data = {"observations": str(save(observations, tmp_path)), "target": "wind_speed", "split": split}
        config = {
            "data": {"class_path": "Stations", "init_args": data},
            "model": {"backbone": "StationHybrid", "head": "MRiceHead"},
            "trainer": {"max_epochs": 2},
        }
        fitted.append(Checkpoint.load(exframe.fit(config, tmp_path / f"run-{index}")))
    torch.testing.assert_close(*(best.model.state_dict() for best in fitted), rtol=0, atol=0)
    np.testing.assert_equal(*(best.tuned for best in fitted))


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize(("step", "steps"), [("1h", 720), ("1D", 300)])
def test_each_target_belongs_to_the_part_of_its_day(tmp_path, split, step, steps):
    frame = table(2, steps, step)
    data = stations(frame, tmp_path, split=split)
    leads = np.array(data.description.leads, dtype="int64").astype("timedelta64[h]")
    for code, part in enumerate(PARTS):
        samples = data.samples(part)
        scored = (samples.time[:, None] + leads)[whole(samples)["target"][:, 0].isfinite().numpy()]
        assert (data.description.partition.of(scored) == code).all()
    # The test part is last, so nothing is hidden from it, and each of its values is scored at every lead.
    days = frame.time[(data.description.partition.of(frame.time.to_numpy()) == 2)]
    assert len(scored) == sum((days - lead >= frame.time[0]).sum() for lead in leads)


@pytest.mark.parametrize(("thresholds", "scored"), [({"values": [9]}, True), ({"tail": [0.1]}, False)])
def test_a_station_that_starts_in_the_test_part_is_scored_on_fixed_thresholds(tmp_path, thresholds, scored):
    frame = table()
    data = stations(frame[(frame.station != "s1") | (frame.time >= "2020-01-27")], tmp_path, thresholds=thresholds)
    assert ("s1" in data.samples("test").sites.names) == scored
    assert any("Not trained for" in note and "s1" in note for note in data.notes())
