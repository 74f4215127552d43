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
