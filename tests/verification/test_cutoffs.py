import numpy as np
import pytest
from sklearn.isotonic import IsotonicRegression
from sklearn.metrics import roc_auc_score

from exframe.errors import ExframeError
from exframe.verification.contingency import tuned_scores, yes_no_score
from exframe.verification.cutoffs import best_cutoff, best_cutoffs
from exframe.verification.ranks import Counts, auc, recalibrated, tally

NAMES = tuned_scores(betas=[0.5, 1], cost_loss=[0.02, 0.3, 0.9])


def draw(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 200)
    probability = (rng.random(size) ** rng.integers(1, 5)).round(rng.integers(1, 4))
    truth = [probability, 1 - probability, 0.3, probability > 0.4][seed % 4]
    weight = rng.random(size) if seed % 3 == 0 else None
    return probability.astype("f4" if seed % 5 == 0 else "f8"), rng.random(size) < truth, weight


def table(probability, event, weight, cutoff):
    warned, weight = probability >= np.float64(cutoff), np.ones(len(event)) if weight is None else weight
    return [weight[cell].sum() for cell in (warned & event, warned & ~event, ~warned & event, ~warned & ~event)]


def test_the_search_equals_trying_every_probability():
    for seed in range(120):
        probability, event, weight = draw(seed)
        if not event.any():
            continue
        tables = np.array([table(probability, event, weight, cutoff) for cutoff in [*np.unique(probability), np.inf]])
        for name, best in best_cutoffs(tally(probability, event, weight), NAMES).items():
            score = yes_no_score(name)
            np.testing.assert_allclose(best.value, np.fmax.reduce(score(*tables.T)), atol=1e-12, err_msg=name)
            if not np.isnan(best.value):
                assert score(*table(probability, event, weight, best.cutoff)) == pytest.approx(best.value, abs=1e-12)


def test_auc_and_the_isotonic_fit_equal_scikit_learn():
    for seed in range(40):
        probability, event, weight = draw(seed)
        if event.all() or not event.any():
            continue
        counts = tally(probability, event, weight)
        assert auc(counts) == pytest.approx(roc_auc_score(event, probability, sample_weight=weight), abs=1e-12)
        start, events, others = recalibrated(counts)
        fitted = (events / (events + others))[np.searchsorted(start, probability, side="right") - 1]
        expected = IsotonicRegression().fit_transform(probability.astype("f8"), event, sample_weight=weight)
        np.testing.assert_allclose(fitted, expected, atol=1e-12)


@pytest.mark.parametrize("weighted", [False, True])
def test_many_events_neighbouring_floats_and_infinite_ranks(weighted):
    rng = np.random.default_rng(0)
    rank = (1 + rng.integers(0, 60_000, 100_000) * np.finfo("f4").eps).astype("f4")
    event, weight = rng.random(len(rank)) < 0.5, rng.random(len(rank)) if weighted else None
    rank[:20], rank[20:40] = np.inf, -np.inf
    expected = roc_auc_score(event, rank.clip(0, 9), sample_weight=weight)
    assert auc(tally(rank, event, weight)) == pytest.approx(expected, abs=1e-12)


def test_ready_made_counts_give_the_same_cutoff():
    probability, event, _ = draw(4)
    value, bins = np.unique(probability, return_inverse=True)
    counts = Counts(value, np.bincount(bins, event), np.bincount(bins, ~event))
    assert best_cutoffs(counts, NAMES) == best_cutoffs(tally(probability, event), NAMES)


def test_without_events_or_pairs_there_is_no_cutoff():
    for probability, event in [([0.1, 0.9], [0, 0]), ([np.nan, 0.2], [1, np.nan]), ([], [])]:
        assert np.isnan(list(best_cutoffs(tally(probability, event), NAMES).values())).all()
        assert np.isnan(auc(tally(probability, event)))


def test_never_warn_if_no_warning_pays():
    assert best_cutoff([0.5] * 10, [1] + [0] * 9, "economic_value_0.5") == (np.inf, 0)


@pytest.mark.parametrize("name", ["f0", "economic_value_1", "accuracy", "hit_rate"])
def test_scores_that_cannot_be_tuned_are_refused(name):
    with pytest.raises(ExframeError, match=name):
        best_cutoff([0.1, 0.9], [0, 1], name)
