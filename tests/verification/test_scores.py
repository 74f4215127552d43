"""Every score against another library, on data with ties, gaps and a base rate of 0.1 %."""

import numpy as np
import pandas as pd
import pytest
import scoringrules
import xarray as xr
from forecast_cases import cases_of
from scores.categorical import BinaryContingencyManager
from sklearn import metrics
from sklearn.isotonic import IsotonicRegression

from exframe.verification import distribution
from exframe.verification.contingency import tuned_scores
from exframe.verification.evaluation import evaluate
from exframe.verification.members import with_member_scores
from exframe.verification.probability import brier, log_score

CUTOFF = 0.005


def exactly(value):
    return pytest.approx(float(value), rel=1e-9, abs=0)


def values_of(cases, cutoffs=None, **options):
    return evaluate({"m": cases}, cutoffs and {"m": [cutoffs]}, resamples=0, **options).scores.set_index("metric").value


@pytest.fixture(scope="module")
def rare():
    rng = np.random.default_rng(0)
    probability = np.exp(rng.normal(-8.7, 1.8, 100_000)).clip(1e-4, 0.9).round(4)
    observed = np.where(rng.random(len(probability)) < probability, rng.choice([10.0, 12.0], len(probability)), 9)
    probability[rng.random(len(probability)) < 0.03] = np.nan
    observed[rng.random(len(probability)) < 0.03] = np.nan
    assert np.nanmean(observed >= 10) == pytest.approx(0.001, rel=0.2)
    return probability, observed, np.arange(len(observed)) % 7


@pytest.mark.parametrize("weighted", [False, True])
def test_probability_and_yes_no_scores(rare, weighted):
    probability, observed, site = rare
    cases = cases_of(observed[:, None], probability[:, None, None], [10], site=site)
    area = np.linspace(0.2, 1, 7) if weighted else np.ones(7)
    cutoffs = dict.fromkeys(tuned_scores(betas=[0.5]), np.full((1, 1), CUTOFF))
    ours = values_of(cases.assign_coords(weight=("site", area)), cutoffs, betas=[0.5])

    known = ~np.isnan(probability + observed)
    p, event, w = probability[known], observed[known] >= 10, area[site[known]]
    rate, options, warned = np.average(event, weights=w), {"sample_weight": w}, p >= CUTOFF
    score = metrics.brier_score_loss(event, p, **options)
    recalibrated = metrics.brier_score_loss(event, IsotonicRegression().fit_transform(p, event, **options), **options)
    expense = {
        name: np.average(np.where(act, 0.01, event), weights=w) for name, act in (("ours", warned), ("best", event))
    }
    expected = {
        "brier": score,
        "bss": metrics.r2_score(event, p, **options),
        "log_score": metrics.log_loss(event, p, **options),
        "auc": metrics.roc_auc_score(event, p, **options),
        "reliability": score - recalibrated,
        "resolution": rate * (1 - rate) - recalibrated,
        "uncertainty": rate * (1 - rate),
        "calibration_ratio": np.average(p, weights=w) / rate,
        "pss": metrics.balanced_accuracy_score(event, warned, adjusted=True, **options),
        "hss": metrics.cohen_kappa_score(event, warned, **options),
        "csi": metrics.jaccard_score(event, warned, **options),
        "f2": metrics.fbeta_score(event, warned, beta=2, **options),
        "f0.5": metrics.fbeta_score(event, warned, beta=0.5, **options),
        "hit_rate": metrics.recall_score(event, warned, **options),
        "false_discovery_rate": 1 - metrics.precision_score(event, warned, **options),
        "economic_value_0.01": (rate - expense["ours"]) / (rate - expense["best"]),
    }
    if not weighted:
        table = BinaryContingencyManager(xr.DataArray(warned * 1.0), xr.DataArray(event * 1.0))
        expected["ets"], expected["frequency_bias"] = table.equitable_threat_score(), table.frequency_bias()
        expected["sedi"] = table.symmetric_extremal_dependence_index()
    assert ours[list(expected)].to_dict() == {name: exactly(value) for name, value in expected.items()}
    gappy = np.where(np.isnan(observed), np.nan, observed >= 10)
    assert brier(probability, gappy, area[site] if weighted else None) == exactly(score)
    assert log_score(probability, gappy, area[site] if weighted else None) == exactly(expected["log_score"])


def test_member_scores_count_the_members_present():
    rng = np.random.default_rng(1)
    members, observed = (np.maximum(rng.normal(1, 3, shape), 0).round() for shape in ((300, 7), 300))
    members[rng.random(members.shape) < 0.3] = np.nan
    members[0], members[1, 1:], members[1, 0], observed[2] = np.nan, np.nan, 4, np.nan
    cases = cases_of(observed[:, None], np.zeros((300, 1, 1)), [3]).assign(
        members=(("case", "lead", "member"), members[:, None])
    )
    ours = values_of(with_member_scores(cases, [3], [0.9], ["_sqrt", "_log"]))
    rows = [
        (y, x[~np.isnan(x)])
        for y, x in zip(observed, members, strict=True)
        if not np.isnan([y, np.fmax.reduce(x)]).any()
    ]

    def crps(y, x):
        return scoringrules.crps_ensemble(y, x, estimator="nrg")

    def high(x):
        return np.quantile(x, 0.9, method="inverted_cdf")

    losses = {
        "crps": crps,
        "crps_sqrt": lambda y, x: crps(np.sqrt(y), np.sqrt(x)),
        "crps_log": lambda y, x: crps(np.log(y + 0.01), np.log(x + 0.01)),
        "twcrps": lambda y, x: scoringrules.twcrps_ensemble(y, x, a=3.0, estimator="nrg"),
        "quantile_score_0.9": lambda y, x: scoringrules.quantile_score(y, high(x), 0.9),
        "quantile_score_0.9_sqrt": lambda y, x: scoringrules.quantile_score(np.sqrt(y), high(np.sqrt(x)), 0.9),
        "brier": lambda y, x: (np.mean(x >= 3) - (y >= 3)) ** 2,
    }
    for name, loss in losses.items():
        assert ours[name] == exactly(np.mean([loss(y, x) for y, x in rows])), name
    assert ours["rmse"] == exactly(
        metrics.root_mean_squared_error(*zip(*((y, x.mean()) for y, x in rows), strict=True))
    )


def test_the_rank_histogram_equals_scores():
    from scores.probability import rank_histogram

    rng = np.random.default_rng(2)
    members, observed = (np.maximum(rng.normal(0, 2, shape), 0).round() for shape in ((500, 5), 500))
    expected = rank_histogram(xr.DataArray(members, dims=["case", "m"]), xr.DataArray(observed, dims="case"), "m")
    np.testing.assert_allclose(
        distribution.pit_histogram(*distribution.member_pit(members, observed), 6), expected, 1e-9
    )


def test_the_pit_histogram_spreads_each_case_over_its_interval():
    low, high = np.array([0, 0.3, 1, 0.1, 0.25 - 1e-16]), np.array([1, 0.3, 1, 0.6, 0.25 + 1e-16])
    expected = np.array([0.25] * 4) + [0, 2, 0, 0] + [0, 0, 0, 1] + [0.3, 0.5, 0.2, 0]  # noqa: RUF005
    np.testing.assert_allclose(distribution.pit_histogram(low, high, 4, np.array([1, 2, 1, 1, 0.0])), expected / 5)


@pytest.mark.parametrize(("threshold", "reason"), [(99, "No event happened"), (-1, "Every case is an event")])
def test_an_undefined_score_is_empty_with_its_reason(tmp_path, threshold, reason):
    result = evaluate({"m": cases_of(np.ones((50, 1)), np.full((50, 1, 1), 0.2), [threshold])})
    result.write(tmp_path)
    text = pd.read_csv(tmp_path / "scores.csv", dtype=str, keep_default_na=False).set_index("metric")
    undefined = ["bss", "auc", "pss", "sedi", "economic_value_0.1"]
    undefined += ["csi", "f2", "hss", "ets", "hit_rate", "calibration_ratio"] if threshold > 0 else []
    assert (text.loc[undefined, ["value", "low", "high"]] == "").all(axis=None)
    assert float(text.loc["brier", "value"]) == exactly(0.04 if threshold > 0 else 0.64)
    assert reason in " ".join(result.notes)


def test_the_event_rule_holds_across_precisions_and_for_strict():
    observed = np.array([[0.1], [0.2], [0.0]], dtype=np.float32)
    for strict, rate in ((False, 2 / 3), (True, 1 / 3)):
        assert values_of(cases_of(observed, np.full((3, 1, 1), 0.5), [0.1], strict=strict))["base_rate"] == exactly(
            rate
        )
