import numpy as np
import pytest
from scipy import stats

from exframe import ExframeError
from exframe.data.thresholds import Thresholds
from exframe.events import exceeds

SITES = [np.arange(1.0, 101), np.r_[np.zeros(90), 1:11, np.nan], np.array([np.nan])]


def test_a_tail_is_each_sites_own_observed_quantile():
    events = Thresholds({"tail": [0.055], "values": [10]}).fit(SITES)
    np.testing.assert_array_equal(events.values, [[10, 95], [10, 5], [10, np.nan]])
    np.testing.assert_allclose(events.base_rate, [0.46, 0.06])


def test_wet_only_and_strict():
    events = Thresholds({"tail": [0.25], "wet_only": True, "strict": True}).fit(SITES[1:2])
    assert (events.values.item(), events.base_rate.item()) == (8, 0.02)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"values": [0]}, "Every training case.*wet_only"),
        ({"values": [100], "below": True}, "Every training case.*<= 100. Lower"),
        ({"columns": ["red"]}, "data.stations"),
        ({"return_periods": [5]}, "cannot give"),
    ],
)
def test_an_event_that_always_happens_or_cannot_be_served_is_refused(setting, message):
    with pytest.raises(ExframeError, match=message):
        Thresholds(setting).fit(SITES)


@pytest.mark.parametrize(("strict", "sign", "count"), [(False, "<=", 6), (True, "<", 5)])
def test_below_is_the_complement_of_the_exceedance_that_heads_see(strict, sign, count):
    events = Thresholds({"tail": [0.055], "values": [-3], "below": True, "strict": strict}).fit(SITES[:1])
    assert (events.values[0, 1], events.label(0)) == (6, f"{sign} -3")
    happened = events.happened(np.append(SITES[0], np.nan), 6)
    assert happened.sum() == count == 100 - exceeds(SITES[0], 6, events.strict).sum()
    assert events.base_rate[1] == 1 - count / 100
    assert events.unseen.tolist() == [True, False]


def test_a_threshold_beyond_the_record_is_kept_with_a_note(caplog):
    events = Thresholds({"values": [50, 500]}).fit(SITES)
    assert "no case of >= 500" in caplog.text
    events.require_seen("Direct")
    with pytest.raises(ExframeError, match="Direct learns from cases.*>= 500"):
        events.require_seen("Direct", slice(1, 2))


def test_each_site_has_its_own_levels():
    events = Thresholds({"values": [5], "columns": "red"}).fit(SITES, levels=[[91], [np.nan], [3]])
    assert [events.label(0), events.label(1)] == [">= 5", "red"]
    assert events.base_rate[1] == 0.1


@pytest.mark.parametrize(("shape", "below"), [(-0.2, False), (0.15, False), (0.0, True)])
def test_return_levels_are_those_of_the_law_that_made_the_record(shape, below):
    days, sign = np.arange("1990-01-01", "2020-01-01", dtype="datetime64[D]"), -1 if below else 1
    law, periods = stats.genpareto(shape, scale=2), np.array([0.1, 2, 50])
    series = sign * law.rvs((40, len(days)), random_state=0)
    events = Thresholds({"return_periods": periods, "below": below}).fit(series, [days] * 40)
    np.testing.assert_allclose(events.values.mean(0), sign * law.isf(1 / (365.25 * periods)), rtol=0.04)
    assert events.label(2) == "50-year level"


def test_a_storm_of_several_days_counts_once_and_a_summer_as_a_year():
    days = np.arange("1990-01-01", "2020-01-01", dtype="datetime64[D]")
    summers = days[np.isin(days.astype("datetime64[M]").astype(int) % 12, [5, 6, 7])]
    series = np.random.default_rng(0).exponential(size=(40, len(summers) // 2)).repeat(2, axis=1)
    events = Thresholds({"return_periods": [10]}).fit(series, [summers] * 40)
    assert events.values.mean() == pytest.approx(np.log(10 * 46), rel=0.03)
    with pytest.raises(ExframeError, match="3 years.*has 2.0"):
        Thresholds({"return_periods": [10]}).fit(series[:1, :184], [summers[:184]])
