import numpy as np
import pytest

from exframe.data.resolution import resolve
from exframe.errors import ExframeError
from exframe.events import edge, exceeds


def draws(count, seed=0):
    rng = np.random.default_rng(seed)
    wind, rain = 9 * rng.weibull(2, count), rng.lognormal(1, 1.3, count) * (rng.random(count) < 0.2)
    return {
        "knots in mph": (wind.round() * 1.15078, 1.15078, 0),
        "knots in m/s": (np.float32(wind.round() * 1852 / 3600), 1852 / 3600, 0),
        "m/s": (wind.round(), 1, 0),
        "degrees": (rng.integers(0, 37, count) * 10, 10, 0),
        "float32 rain": (np.float32(rain.round(1)), 0.1, 0),
        "tipping bucket": (np.float32((rain / 0.254).round() * 0.254), 0.254, 0),
        "kelvin": (np.float32(rng.normal(10, 7, count).round(1) + 273.15), 0.1, 0.05),
        "fahrenheit in celsius": ((rng.normal(50, 15, count).round() - 32) / 1.8, 5 / 9, 0),
        "noisy": ((10 * rain).round() * (1 + rng.normal(0, 1e-7, count)) + rng.normal(0, 1e-6, count), 1, 0),
        "continuous": (wind, 0, 0),
        "continuous rain": (np.float32(rain), 0, 0),
        "continuous kelvin": (np.float32(rng.normal(280, 2, count)), 0, 0),
        "constant": (np.ones(count), 0, 0),
    }


@pytest.mark.parametrize("count", [200, 5000, 250_000])
def test_auto(count, caplog):
    for name, (values, step, origin) in draws(count).items():
        assert resolve("auto", values) == pytest.approx((step, origin), rel=2e-6), name
    assert not caplog.text


@pytest.mark.parametrize("strict", [False, True])
def test_the_edge_of_every_report_lies_half_a_step_from_it(strict):
    for values, step, _ in draws(3000, seed=1).values():
        if step:
            reports = np.unique(values).astype(float)
            edges = edge(reports, strict, *resolve("auto", values))
            np.testing.assert_allclose(edges, reports + (step / 2 if strict else -step / 2), atol=step / 100)
            assert exceeds(reports, edges).all() != strict


def test_a_few_odd_values_and_gaps_do_not_hide_the_step():
    values = np.concatenate([draws(5000)["knots in mph"][0], [1048.36058, 3.3, 7.77, np.nan, 1e9]])
    assert resolve("auto", values) == (1.15078, 0)


def test_values_that_were_rounded_twice_are_pointed_out(caplog):
    assert resolve("auto", draws(5000)["knots in m/s"][0].astype(float).round(1)) == (0.1, 0)
    assert "about every 0.5" in caplog.text


def test_a_given_step(caplog):
    values = draws(1000)["kelvin"][0]
    assert resolve(0.1, values) == (0.1, 0.05)
    assert resolve(0, values) == (0, 0)
    assert not caplog.text
    resolve(1, values)
    assert "resolution is 1, but only" in caplog.text
    for wrong in (-1, "fine", True):
        with pytest.raises(ExframeError, match="Give auto"):
            resolve(wrong, values)
