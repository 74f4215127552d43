import numpy as np
import pytest
from benchmarks.intervals import coverage
from forecast_cases import cases_of, models, persistent
from scipy import stats
from sklearn.metrics import roc_auc_score

from exframe.verification.bootstrap import Bootstrap, Days, block_length
from exframe.verification.case_store import CasePiece, CaseStore
from exframe.verification.evaluation import evaluate
from exframe.verification.probability import Grouping, outcome_sums, resampled_auc
from exframe.verification.rank_ranges import rank
from exframe.verification.rows import select
from exframe.verification.spool import alone


def test_the_interval_of_a_difference_covers_the_truth():
    assert min(coverage(150, days=365, memory=0.8, tail=0.05).values()) >= 0.9


def test_the_interval_is_no_wider_than_it_must_be():
    rng, widths = np.random.default_rng(0), []
    for _ in range(20):
        daily = persistent(rng, 1000, 0.6)
        bootstrap = Bootstrap(1000, block_length([daily - daily.mean()], 1000), 500, 0)
        widths.append(np.ptp(bootstrap.intervals(bootstrap.totals({"x": daily})["x"][None] / 1000, [True])))
    assert np.mean(widths) == pytest.approx(2 * 1.96 * np.sqrt(1.6 / 0.4 / 1000), rel=0.12)


def test_copies_of_a_station_add_no_certainty():
    one = models({"m": 0.1}, sites=1)["m"]
    many = one.isel(case=np.tile(np.arange(one.sizes["case"]), 10))
    ends = [evaluate({"m": cases}).scores[["value", "low", "high"]] for cases in (one, many)]
    np.testing.assert_allclose(*ends, atol=1e-9)


def test_diebold_mariano_with_one_day_blocks_is_the_paired_t_test():
    forecasts = models({"a": 0.2, "b": 0.25})
    row = select(evaluate(forecasts, block_days=1).differences, metric="crps", lead=6.0).iloc[0]
    test = stats.ttest_rel(*(cases.crps.values[:, 1].reshape(100, -1).mean(1) for cases in forecasts.values()))
    assert (row.dm_statistic, row.p_value) == pytest.approx((test.statistic, test.pvalue), rel=1e-9)


def test_diebold_mariano_keeps_its_size_on_autocorrelated_losses():
    rng, rejected = np.random.default_rng(0), []
    for _ in range(400):
        daily = persistent(rng, 365, 0.7)
        bootstrap = Bootstrap(365, block_length([daily - daily.mean()], 365), 1, 0)
        rejected.append(bootstrap.diebold_mariano(daily, np.ones(365))[1] < 0.05)
    assert 0.02 < np.mean(rejected) < 0.1


def test_the_resampled_auc_is_close_to_recomputing_it():
    rng = np.random.default_rng(0)
    day = np.repeat(np.arange(200), 30)
    forecast = rng.normal(size=len(day)).round(1)
    event = forecast + rng.normal(size=200)[day] > 2
    groups, counts = Grouping(day, 200), np.vstack([np.ones(200), rng.multinomial(200, np.full(200, 1 / 200), 20)])
    sums = rank([{"x": forecast, "event": event, "day": day}], "x", 200, alone)[0] | outcome_sums(event, groups)
    exact = np.array([roc_auc_score(event, forecast, sample_weight=row[day]) for row in counts])
    assert abs(resampled_auc({key: counts @ daily for key, daily in sums.items()}) - exact).max() < 0.2 * exact.std()


def test_days_are_whole_and_long_records_are_pooled():
    time = np.array(["2020-03-01T23:59", "2020-01-01T00:00", "2020-03-01T00:00", "2020-03-02T00:00"], "M8[ns]")
    cases = cases_of(np.ones((4, 1)), np.zeros((4, 1, 1)), [1], time=time)
    store = CaseStore([CasePiece({"m": cases})], alone)
    assert store.day_of(0, 0, slice(None)).tolist() == [1, 0, 1, 2]
    assert Days.pooled(10_000, False) == (3334, 3, False)


@pytest.mark.parametrize("single_moment", [False, True])
def test_too_short_a_period_has_no_interval(single_moment):
    cases = models({"m": 0.1}, days=3, sites=50)["m"]
    if single_moment:
        cases = cases_of(cases.observed.values, cases.probability.values, [1, 2.5], site=np.arange(600), leads=[1, 6])
    result = evaluate({"m": cases})
    assert result.scores[["low", "high"]].isna().all(axis=None)
    assert "There are no intervals" in " ".join(result.notes)
    assert "beats" not in result.verdict
