import numpy as np
import pandas as pd
import pytest

from exframe import ExframeError, Variable
from exframe.data.split import UNUSED, Split
from exframe.data.window import Window
from exframe.events import happens

HOURS = np.arange("2020-01-01", "2020-01-21", dtype="datetime64[h]")


@pytest.mark.parametrize("of", ["max", "min", "sum", "mean"])
def test_a_window_is_what_pandas_rolls_and_missing_over_a_gap(of):
    random = np.random.default_rng(0)
    series = pd.Series(random.integers(-30, 30, len(HOURS)), HOURS).mask(random.random(len(HOURS)) < 0.02)
    kept = series.drop(series.index[[100, 300, 301]])
    seconds = kept.index.to_numpy().astype("datetime64[s]").astype(np.int64)
    found = Window(6, of).over((kept.to_numpy() / 10).astype(np.float32)[None], seconds, 3600)[0]
    tenths = kept.rolling("6h", min_periods=6).agg(of).to_numpy()
    np.testing.assert_allclose(found, tenths / 10, rtol=2e-7)
    for threshold in (-5, 0, 3):
        np.testing.assert_array_equal(happens(found, threshold / 10, below=True), tenths <= threshold)


def test_a_window_that_touches_another_part_belongs_to_none():
    partition = Split({"days": [0.6, 0.2, 0.2]}).fit(HOURS)
    parts = pd.Series(partition.of(HOURS)).rolling(60)
    expected = np.where(parts.min() == parts.max(), parts.min(), UNUSED)
    np.testing.assert_array_equal(Window(60, "sum").parts(partition, HOURS, 3600)[60:], expected[60:])


def test_only_leads_that_end_a_whole_window_are_kept():
    window = Window(6, "max")
    assert window.leads([3, 6, 9, 12, 18]) == ([1, 2, 3], 3 * 3600)
    assert window.leads([3, 6, 9, 12, 18], [12])[0] == [3]
    with pytest.raises(ExframeError, match="none that ends at 18"):
        window.leads([3, 6, 9, 12, 18], [12, 18])
    with pytest.raises(ExframeError, match="4 h apart"):
        window.leads([4, 8, 12])


def test_overlapping_amounts_are_not_summed():
    rain = Variable.decide("rain", "mm")
    assert str(Window(24, "sum").variable(rain, 3600)).startswith("rain_sum_24h: rain, in mm, summed over 24 h")
    with pytest.raises(ExframeError, match="covers 6 h"):
        Window(24, "sum").variable(rain.over("sum", 6), 3600)
