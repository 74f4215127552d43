import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from sklearn.metrics import roc_auc_score

from exframe.report.page import Page
from exframe.report.power_mean import add_section
from exframe.sphere.cube import Cube
from exframe.verification.evaluation import evaluate
from exframe.verification.power_mean import EXPONENTS, PowerMean, TuningSample, power_mean, spread, tune_exponents

TAILS = np.array([0.3, 0.1, 0.02])


def ensemble(days=100, seed=0, members=10, leads=(24.0, 48.0)):
    """A calibrated ensemble whose spread varies, so that its mean alone is not the best guide to extremes."""
    rng, cube = np.random.default_rng(seed), Cube(2)
    shape = (days * len(cube), len(leads), 1)
    draws = rng.normal(rng.normal(0, 0.5, shape), rng.uniform(0.1, 1.4, shape), (*shape[:2], members + 1))
    limit = np.tile(stats.norm.isf(TAILS).astype(np.float32), (shape[0], 1))
    return xr.Dataset(
        {
            "observed": (("case", "lead"), draws[..., 0]),
            "members": (("case", "lead", "member"), draws[..., 1:]),
            "limit": (("case", "event"), limit),
            "probability": (("case", "lead", "event"), (draws[..., 1:, None] >= limit[0]).mean(2)),
        },
        {
            "time": ("case", np.arange(days).astype("datetime64[D]").repeat(len(cube))),
            "site_index": ("case", np.tile(np.arange(len(cube)), days)),
            "lead": list(leads),
            "threshold": ("event", np.full(3, np.nan)),
            "tail": ("event", TAILS),
            "weight": ("site", np.linspace(0.5, 1.5, len(cube))),
            **{name: ("site", x) for name, x in zip(("latitude", "longitude"), cube.coordinates(), strict=True)},
        },
        {"strict": False, "variable": "heat_anomaly", "units": "1"},
    )


def assess(cases, resamples=0):
    return evaluate({"model": cases}, resamples=resamples, block_days=1).power_mean


def reference_auc(cases, score, event, lead=1):
    happened = cases["observed"][:, lead] >= stats.norm.isf(TAILS[event])
    return roc_auc_score(happened, score, sample_weight=cases["weight"].values[cases["site_index"]])


@pytest.fixture(scope="module")
def tuned():
    return tune_exponents(ensemble())


@pytest.mark.parametrize("exponent", [1, 2.5, 18.3])
def test_the_formula_is_scipys_and_skips_absent_members(exponent):
    members = np.random.default_rng(0).normal(size=(50, 7))
    members[::3, :2] = np.nan
    expected = stats.pmean(stats.norm.cdf(members), exponent, axis=1, nan_policy="omit")
    np.testing.assert_allclose(power_mean(members, exponent), expected, rtol=1e-12)
    assert np.isnan(power_mean(np.full((1, 3), np.nan), exponent)).all()


def test_a_large_exponent_does_not_underflow():
    assert power_mean(np.array([-6.0, -5.0]), 1000) == pytest.approx(stats.norm.cdf(-5) * 0.5**0.001, rel=1e-12)


def test_tuning_finds_the_best_auc_at_the_middle_lead(tuned):
    cases = ensemble()
    members = cases["members"].values[:, 1]
    curve = [reference_auc(cases, stats.pmean(stats.norm.cdf(members), p, axis=1), 1) for p in EXPONENTS[:25]]
    np.testing.assert_allclose(tuned.curves[1, :25], curve, rtol=1e-9)
    assert tuned.exponent[1] == EXPONENTS[np.argmax(curve)]
    assert tuned.mean_auc[1] == pytest.approx(reference_auc(cases, members.mean(1), 1))
    assert tuned.lead == 48
    assert tuned.exponent[0] < tuned.exponent[2]


def test_anomalies_score_as_in_the_paper_after_storing(tuned):
    cases = ensemble(3)
    found = PowerMean.from_dict(json.loads(json.dumps(tuned.to_dict()))).add_to(cases)["power_mean"]
    expected = np.stack([power_mean(cases["members"].values, p) for p in tuned.exponent], axis=-1)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_other_data_does_not_depend_on_its_units():
    cases = ensemble(30).assign_attrs(variable="heat", units="degC").assign_coords(tail=("event", [np.nan] * 3))
    other = cases.assign({name: cases[name].astype(float) * 1.8 + 32 for name in ("observed", "members", "limit")})
    first, second = (tune_exponents(one).add_to(one)["power_mean"] for one in (cases, other))
    np.testing.assert_allclose(first, second, rtol=1e-6)


def test_an_event_that_never_happens_has_no_exponent():
    cases = ensemble(10)
    cases["limit"][:, 2] = 50
    tuned = tune_exponents(cases)
    assert np.isnan(tuned.exponent).tolist() == [False, False, True]
    assert tuned.add_to(cases)["power_mean"][..., 2].isnull().all()
    assert assess(tuned.add_to(cases)).pick("model", "gain", 2).empty


def test_the_exponential_fit(tuned):
    line = stats.linregress(1 - TAILS, np.log(tuned.exponent))
    assert tuned.exponential_fit() == pytest.approx((line.intercept, line.slope, line.rvalue**2))


def test_the_tuning_sample_is_bounded_spread_out_and_the_same_in_any_pieces(monkeypatch):
    monkeypatch.setattr("exframe.verification.power_mean._TUNING_VALUES", 4000)
    monkeypatch.setattr("exframe.verification.power_mean.tune_exponents", lambda cases: cases["observed"].values)
    cases, drawn = ensemble(leads=(24.0,)), []
    cases["observed"][:, 0] = np.arange(2400)
    for pieces in (1, 9):
        sample = TuningSample()
        for rows in np.array_split(np.arange(2400), pieces):
            sample.add(cases.isel(case=rows))
        drawn.append(sample.tuned())
    np.testing.assert_array_equal(*drawn)
    assert len(np.unique(drawn[0])) == 400
    assert np.median(drawn[0]) == pytest.approx(1200, rel=0.15)


def test_gain_rmse_and_spread(tuned):
    cases = tuned.add_to(ensemble(seed=1))
    gain = assess(cases, 200)
    plain, power = (
        reference_auc(cases, x, 2) for x in (cases["members"][:, 1].mean("member"), cases["power_mean"][:, 1, 2])
    )
    row = gain.gains("model").iloc[2]
    assert row["value"] == pytest.approx(100 * (power - plain) / plain)
    assert 0 < row["low"] < row["value"] < row["high"]
    error = (cases["members"].mean("member") - cases["observed"]) ** 2
    rmse = np.sqrt(np.average(error, axis=0, weights=cases["weight"].values[cases["site_index"]]))
    np.testing.assert_allclose(gain.pick("model", "rmse")["value"], rmse)
    np.testing.assert_allclose(gain.pick("model", "spread")["value"], rmse, rtol=0.04)
    np.testing.assert_allclose(spread(np.array([[1, 3, np.nan], [1, np.nan, np.nan]])), [3**0.5, np.nan])
    assert assess(ensemble(3)) is None


def test_the_gains_interval_covers_the_truth(tuned):
    def gains(days, seed):
        cases = tuned.add_to(ensemble(days, seed, leads=(48.0,)))
        return assess(cases, 200 * (days < 100)).gains("model").iloc[1]

    truth, trials = gains(2000, 0)["value"], [gains(40, seed) for seed in range(1, 41)]
    assert sum(row["low"] < truth < row["high"] for row in trials) >= 35
    width = np.mean([row["high"] - row["low"] for row in trials])
    assert width == pytest.approx(2 * 1.96 * np.std([row["value"] for row in trials]), rel=0.3)


def test_the_report_has_the_papers_figures_and_a_map(tuned, tmp_path):
    cases = tuned.add_to(ensemble(20, seed=1))
    evaluation, page = evaluate({"model": cases}, resamples=0), Page("heat")
    add_section(page, evaluation.power_mean, evaluation.scores)
    assert "tuned on the scored cases" in page.write(tmp_path / "report.html").read_text()
    drawn = {path.stem.removeprefix("power-mean-") for path in (tmp_path / "figures").iterdir()}
    assert drawn == {"tuning", "surface", "exponent", "gain", "lead", "rmse", "map"}
    evaluation.write(tmp_path)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "power_mean_exponents.csv")["exponent"], tuned.exponent)
