import numpy as np
import pytest

from exframe import ExframeError
from exframe.data.thresholds import Thresholds

SITES = [np.arange(1.0, 101), np.r_[np.zeros(90), 1:11, np.nan], np.array([np.nan])]


def test_a_tail_is_each_sites_own_observed_quantile():
    events = Thresholds({"tail": [0.055], "values": [10]}).fit(SITES)
    np.testing.assert_array_equal(events.values, [[10, 95], [10, 5], [10, np.nan]])
    np.testing.assert_allclose(events.base_rate, [0.46, 0.06])


def test_wet_only_and_strict():
    events = Thresholds({"tail": [0.25], "wet_only": True, "strict": True}).fit(SITES[1:2])
    assert (events.values.item(), events.base_rate.item()) == (8, 0.02)


@pytest.mark.parametrize(("setting", "message"), [({"values": [500]}, "never reached"), ({"values": [0]}, "wet_only")])
def test_an_event_that_never_or_always_happens_is_refused(setting, message):
    with pytest.raises(ExframeError, match=message):
        Thresholds(setting).fit(SITES)
