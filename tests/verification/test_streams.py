"""Cases in pieces, on disk and on several processes give the scores of all of them at once."""

import pickle
import tempfile
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from forecast_cases import cases_of, models
from sklearn import metrics
from sklearn.isotonic import IsotonicRegression

from exframe.errors import ExframeError
from exframe.verification.blocks import evaluate_blocks
from exframe.verification.case_store import CasePiece
from exframe.verification.contingency import tuned_scores
from exframe.verification.cutoffs import best_cutoff, tune_cutoffs
from exframe.verification.evaluation import evaluate, evaluate_pieces
from exframe.verification.rows import select


def shrink(monkeypatch, chunk=500):
    """Make a few thousand cases take many chunks and ranges, and a real file."""
    for module in ("spool", "case_store", "samples"):
        monkeypatch.setattr(f"exframe.verification.{module}.CHUNK", chunk)
    monkeypatch.setattr("exframe.verification.spool._BYTES_IN_MEMORY", 1000)
    for name, value in {"_EVENTS_IN_A_RANGE": chunk // 4, "_STRIDE": chunk // 100, "_STEPS": 10}.items():
        monkeypatch.setattr(f"exframe.verification.rank_ranges.{name}", value)


def assert_same(ours, theirs):
    for name in ("scores", "differences", "pit", "seeds", "by_station"):
        if getattr(theirs, name) is not None:
            pd.testing.assert_frame_equal(getattr(ours, name), getattr(theirs, name), rtol=1e-9, atol=1e-12)
    assert (ours.verdict, ours.notes) == (theirs.verdict, theirs.notes)
    for lead, table in theirs.highlights.largest.items():
        pd.testing.assert_frame_equal(ours.highlights.largest[lead], table)
    for model, skill in theirs.highlights.site_skill.items():
        np.testing.assert_allclose(ours.highlights.site_skill[model], skill)


def on_ranks(count, work):
    """What `work(rank, gather)` returns in each of `count` threads."""
    board, barrier = [None] * count, threading.Barrier(count, timeout=120)

    def run(rank):
        def gather(value):
            board[rank] = value
            barrier.wait()
            values = list(board)
            barrier.wait()
            return values

        return work(rank, gather)

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(run, range(count)))


@pytest.mark.parametrize("weighted", [False, True])
def test_ranks_stay_exact_across_chunks_and_ranges(monkeypatch, weighted):
    shrink(monkeypatch)
    rng = np.random.default_rng(0)
    p = rng.beta(0.6, 2, 6000)
    p[::3], event, site = p[::3].round(1), rng.random(6000) < p, np.arange(6000) % 7
    area = np.linspace(0.2, 1, 7) if weighted else np.ones(7)
    cases = cases_of(event[:, None] * 1.0, p[:, None, None], [1], site=site).assign_coords(weight=("site", area))
    result, w = evaluate({"m": cases}, resamples=0), {"sample_weight": area[site]}
    ours, fitted = result.scores.set_index("metric").value, IsotonicRegression().fit_transform(p, event, **w)
    assert len(result.highlights.rankings[0, 0]["m"].counts.value) < 500
    assert ours["auc"] == pytest.approx(metrics.roc_auc_score(event, p, **w), rel=1e-12)
    assert ours["brier"] - ours["reliability"] == pytest.approx(metrics.brier_score_loss(event, fitted, **w), rel=1e-10)
    for name in tuned_scores():
        best = best_cutoff(p, event, name, area[site])
        assert (ours[f"{name}_cutoff"], ours[name]) == (best.cutoff, pytest.approx(best.value, rel=1e-10))
        assert tune_cutoffs(cases.isel(case=rows) for rows in np.split(np.arange(6000), 2))[name] == best.cutoff


def test_pieces_on_three_processes_give_the_scores_of_the_whole(monkeypatch):
    runs = models({"a": 0, "b": 0.3, "c": 0.2}, sites=3, days=60, hours=8, thresholds=[1])
    # In some pieces this model has nothing, which must still cost the others those cases.
    runs["a"].probability[:400, 0] = np.nan
    runs["a"].observed[::13] = np.nan

    def part(rows):
        return {"a": runs["a"].isel(case=rows), "seeded": [runs[name].isel(case=rows) for name in "bc"]}

    whole = evaluate(part(slice(None)), by_station=True, resamples=40)
    shrink(monkeypatch, 300)
    shares = [[slice(0, 333), slice(700, 1001)], [slice(333, 700), slice(1001, None)], [slice(0, 0)]]

    def score(rank, gather):
        pieces = (CasePiece(part(rows)) for rows in shares[rank])
        return evaluate_pieces(pieces, gather=gather, by_station=True, resamples=40)

    for result in on_ranks(3, score):
        assert_same(result, whole)
    with pytest.raises(ExframeError, match="several processes"):
        _ = result.forecasts


def test_the_result_gives_its_cases_back_and_can_be_pickled(monkeypatch):
    shrink(monkeypatch)
    runs = models({"a": 0, "b": 0.3}, thresholds=[1, 1.5, 2])
    pieces = (CasePiece({name: x.isel(case=rows) for name, x in runs.items()}) for rows in np.split(np.arange(2000), 2))
    result = evaluate_pieces(pieces, resamples=0)
    for one in (pickle.loads(pickle.dumps(result)), result):
        xr.testing.assert_identical(one.cases, runs["a"])
        xr.testing.assert_identical(one.forecasts["b"][0], runs["b"])


def test_folds_keep_their_own_cutoffs_thresholds_and_sites():
    cases = models({"m": 0.1}, leads=[1.0], thresholds=[1])["m"]
    first, second = (cases.isel(case=chosen).copy(deep=True) for chosen in (cases.site_index < 2, cases.site_index > 1))
    second = (
        second.isel(site=[4, 3, 2]).assign_coords(site_index=4 - second.site_index).assign(limit=second.limit + 0.5)
    )
    cutoffs = [{"m": [dict.fromkeys(tuned_scores(), np.full((1, 1), value))]} for value in (0.2, 0.6)]
    result = evaluate_pieces(map(CasePiece, ({"m": first}, {"m": second}), cutoffs), by_station=True)
    p = np.concatenate([fold.probability[:, 0, 0] for fold in (first, second)])
    event = np.concatenate([first.observed[:, 0] >= 1, second.observed[:, 0] >= 1.5])
    warned = p >= np.repeat([0.2, 0.6], [800, 1200])
    ours = result.scores.set_index("metric").value
    assert ours["csi"] == pytest.approx(metrics.jaccard_score(event, warned))
    assert ours["auc"] == pytest.approx(metrics.roc_auc_score(event, p))
    assert result.cutoffs["m"][0]["csi"] == best_cutoff(p, event, "csi").cutoff
    at_site = cases.observed[3::5, 0] >= 1.5
    assert select(result.by_station, station="003", metric="base_rate").value.item() == pytest.approx(at_site.mean())


def test_a_fold_without_a_cutoff_leaves_the_warnings_of_the_others():
    cases = models({"m": 0.1}, leads=[1.0], thresholds=[1, 1.5])["m"]
    folds = [cases.isel(case=rows) for rows in np.split(np.arange(2000), 2)]
    cutoffs = [{"m": [dict.fromkeys(tuned_scores(), np.array([[value, np.nan]]))]} for value in (np.nan, 0.3)]
    result = evaluate_pieces(map(CasePiece, ({"m": fold} for fold in folds), cutoffs), resamples=40)
    ours, never = (select(result.scores, threshold=limit).set_index("metric").value for limit in (1, 1.5))
    expected = metrics.jaccard_score(folds[1].observed[:, 0] >= 1, folds[1].probability[:, 0, 0] >= 0.3)
    assert (ours["csi"], ours["csi_cutoff"]) == pytest.approx((expected, 0.3))
    assert never[[*tuned_scores(), "hit_rate", "csi_cutoff"]].isna().all()
    assert any(note.startswith("Some folds have no cut-off for >= 1 m/s, since") for note in result.notes)


def ensemble(seed, days=40, sites=6):
    rng, truth = np.random.default_rng(seed), np.random.default_rng(0).normal(size=(2, days * sites, 2))
    time = np.repeat(np.arange(days), sites).astype("M8[D]").astype("M8[s]")
    site, members = np.arange(days * sites) % sites, truth[0][..., None] + rng.normal(size=(days * sites, 2, 5))
    cases = cases_of(truth.sum(0), np.zeros((len(site), 2, 1)), [0], time=time, site=site, leads=[24.0, 48.0])
    return cases.drop_dims("event").assign(members=(("case", "lead", "member"), members))


def blocks(cases, size):
    """Blocks that cut through issue times, each with a table of its own sites alone."""
    for start in range(0, cases.sizes["case"], size):
        block = cases.isel(case=slice(start, start + size))
        used, index = np.unique(block.site_index, return_inverse=True)
        yield block.isel(site=used).assign_coords(site_index=("case", index))


@pytest.mark.parametrize("tune_end", [None, np.datetime64("1970-01-15")])
def test_models_in_blocks_of_their_own_are_matched(tune_end):
    one, other = ensemble(1), ensemble(2).isel(case=np.flatnonzero(np.arange(230) % 7))
    options = {"thresholds": [1], "quantiles": [0.9], "tune_end": tune_end, "resamples": 40}
    whole = evaluate_blocks({"one": [one], "other": [other]}, **options)
    result = evaluate_blocks({"one": list(blocks(one, 50)), "other": list(blocks(other, 23))}, **options)
    pd.testing.assert_frame_equal(result.scores, whole.scores, rtol=1e-9)
    pd.testing.assert_frame_equal(result.power_mean.scores, whole.power_mean.scores, rtol=1e-9)
    assert result.notes == whole.notes
    scored = other.time >= (tune_end + np.timedelta64(1, "D") if tune_end else other.time[0])
    assert set(result.scores.cases) == {int(scored.sum())}


def test_events_below_score_like_their_mirror_image():
    cases = ensemble(1)
    cases = cases.assign(observed=cases.observed.round(), members=cases.members.round())
    mirrored = cases.assign(observed=-cases.observed, members=-cases.members).assign_attrs(below=True)
    for strict in (False, True):
        above, below = (
            evaluate_blocks({"m": [x.assign_attrs(strict=strict)]}, thresholds=[limit], resamples=40)
            for x, limit in ((cases, 1), (mirrored, -1))
        )
        happened = mirrored.observed < -1 if strict else mirrored.observed <= -1
        np.testing.assert_allclose(select(below.scores, metric="base_rate").value, happened.mean("case"))
        for ours, theirs in ((below, above), (below.power_mean, above.power_mean)):
            pd.testing.assert_frame_equal(*(x.scores.drop(columns="threshold") for x in (ours, theirs)), rtol=1e-9)
        assert f"\n{'<' if strict else '<='} -1 m/s" in below.verdict
        assert below.highlights.largest[0]["observed"][0] == mirrored.observed[:, 0].min()


def test_memory_does_not_grow_with_the_cases(monkeypatch):
    shrink(monkeypatch, 20_000)

    def pieces(count):
        rng = np.random.default_rng(0)
        for day in range(count):
            p, time = rng.random((10_000, 1, 1)), np.full(10_000, np.datetime64(day, "D"))
            yield CasePiece({"m": cases_of((rng.random((10_000, 1)) < p[..., 0]) * 1.0, p, [1], time=time)})

    def peak(count):
        tracemalloc.start()
        evaluate_pieces(pieces(count), resamples=0)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    small = peak(4)
    assert peak(40) < 1.5 * small


def test_a_folder_without_room_is_named(monkeypatch, tmp_path):
    shrink(monkeypatch)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(ExframeError, match="gone.*Set TMPDIR"):
        evaluate(models({"m": 0}))
