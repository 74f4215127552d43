import datetime

import numpy as np
import pytest

from exframe import ExframeError
from exframe.data.split import Split

HOURS = np.arange("2020-01-01", "2020-04-10", dtype="datetime64[h]")


def by_day(setting):
    parts = Split(setting).fit(HOURS).of(HOURS).reshape(-1, 24)
    assert (parts == parts[:, :1]).all()
    return parts[:, 0].tolist()


def test_dates_are_whole_days_and_inclusive():
    setting = {"train_start": "2020-01-03", "train_end": datetime.date(2020, 1, 10), "val_end": "2020-01-12"}
    ends = {"test_start": "2020-01-14", "test_end": "2020-01-15"}
    assert by_day(setting | ends) == [-1] * 2 + [0] * 8 + [1] * 2 + [-1] + [2] * 2 + [-1] * 85


def test_the_default_is_in_order_of_time():
    assert by_day(None) == [0] * 70 + [1] * 15 + [2] * 15


def test_random_days_have_their_shares_and_depend_on_the_seed():
    parts = by_day({"days": [0.85, 0.1, 0.05]})
    assert np.bincount(parts).tolist() == [85, 10, 5]
    assert sorted(parts) != parts != by_day({"days": [0.85, 0.1, 0.05], "seed": 1})


def test_validation_days_can_be_drawn_from_the_training_period():
    parts = by_day({"train_end": "2020-02-19", "val_fraction": 0.2})
    assert np.bincount(parts[:50]).tolist() == [40, 10]
    assert set(parts[50:]) == {2}


@pytest.mark.parametrize(
    "setting",
    [
        {"days": [0.5, 0.5, 0.5]},
        {"train_end": "2020-02-01"},
        {"train_end": "01/02/2020", "val_end": "2020-03-01"},
        {"train_end": "2020-03-01", "val_end": "2020-02-01"},
        {"train_end": "2019-01-01", "val_end": "2020-02-01"},
    ],
)
def test_an_impossible_split_is_refused(setting):
    with pytest.raises(ExframeError, match="split"):
        by_day(setting)


YEARS = np.arange("2011-01-01", "2015-01-01", dtype="datetime64[D]")


def folds_of(**setting):
    return [Split({"folds": 4, "fold": fold, **setting}).fit(YEARS, list("abcdefghij")) for fold in range(1, 5)]


def test_folds_test_every_day_once_and_validate_in_every_season():
    parts = np.array([partition.of(YEARS) for partition in folds_of()])
    assert ((parts == 2).sum(0) == 1).all()
    for row in parts:
        assert np.ptp(np.flatnonzero(row == 2)) + 1 == (row == 2).sum()
        assert (row == 1).sum() == round(0.15 * (row != 2).sum())
        assert len(np.unique(YEARS[row == 1].astype("datetime64[M]").astype(int) % 12 // 3)) == 4


def test_rolling_folds_train_on_the_past_only():
    parts = np.array([partition.of(YEARS) for partition in folds_of(rolling=True)])
    assert (parts == 2).sum(0).tolist() == [0] * 293 + [1] * 1168
    assert all(YEARS[(row == 0) | (row == 1)].max() < YEARS[row == 2].min() for row in parts)


def test_folds_by_station_test_every_station_once_on_all_days_or_on_later_ones():
    names, dates = list("abcdefghij"), {"train_end": "2012-12-31", "val_end": "2013-12-31"}
    for partitions, days in ((folds_of(by="station"), 1461), (folds_of(by="station", **dates), 365)):
        assert sum(partition.serves("test", names) for partition in partitions).tolist() == [1] * 10
        for partition in partitions:
            assert (partition.serves("train", names) != partition.serves("test", names)).all()
            assert (partition.seen_by("test").of(YEARS) == 2).sum() == days


def test_the_refit_uses_all_days_and_stations():
    partition = Split({"folds": 4, "fold": "all", "by": "station"}).fit(YEARS)
    assert set(partition.of(YEARS)) == {0, 1} and partition.of(YEARS[-1:]) == 0 and not partition.held_out


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"rolling": True}, "folds is missing"),
        ({"folds": 3, "fold": 4}, "from 1 to 3"),
        ({"folds": 3, "train_end": "2012-01-01"}, "both folds and train_end"),
        ({"folds": 3, "by": "station"}, "cannot hold out stations"),
        ({"folds": 3000}, "1461 day"),
    ],
)
def test_folds_that_cannot_be_made_are_refused(setting, message):
    with pytest.raises(ExframeError, match=message):
        Split(setting).fit(YEARS)
