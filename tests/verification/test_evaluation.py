import numpy as np
import pandas as pd
import pytest
from forecast_cases import models
from rich.console import Console
from sklearn.metrics import r2_score

from exframe.errors import ExframeError
from exframe.verification.cutoffs import tune_cutoffs
from exframe.verification.evaluation import evaluate
from exframe.verification.rows import select


def value(frame, column="value", **wanted):
    return select(frame, **wanted)[column].item()


def test_the_tables_have_their_format(tmp_path):
    (tmp_path / "scores_by_station.csv").write_text("stale")
    evaluate(models({"good": 0, "bad": 0.5})).write(tmp_path)
    lines = (tmp_path / "scores.csv").read_text().splitlines()
    assert lines[0] == "model,threshold,tail,lead,metric,value,low,high,cases,events"
    assert {path.name for path in tmp_path.iterdir()} == {"scores.csv", "differences.csv", "pit.csv", "verdict.txt"}
    scores, differences = (pd.read_csv(tmp_path / name) for name in ("scores.csv", "differences.csv"))
    assert not scores.duplicated(["model", "threshold", "tail", "lead", "metric"]).any()
    assert select(scores, metric="crps")[["threshold", "tail", "events"]].isna().all(axis=None)
    assert not ((scores.low > scores.value) | (scores.high < scores.value)).any()
    for metric, sign in (("brier", -1), ("bss", 1)):
        at = {"metric": metric, "threshold": 1.0, "lead": 1.0}
        row = select(differences, **at).iloc[0]
        assert row.difference == pytest.approx(value(scores, model="good", **at) - value(scores, model="bad", **at))
        assert (row.better, np.sign([row.low, row.high, row.dm_statistic]).tolist()) == ("good", [sign] * 3)


def test_all_leads_together_have_scores_and_differences():
    forecasts = models({"a": 0, "b": 0.5}, thresholds=[1])
    result, event = evaluate(forecasts), (forecasts["a"].observed >= 1).values.ravel()
    skill = [r2_score(event, cases.probability.values.ravel()) for cases in forecasts.values()]
    np.testing.assert_allclose(select(result.overall, metric="bss").value, skill)
    assert value(result.overall_differences, "difference", metric="bss") == pytest.approx(skill[0] - skill[1])


def test_a_gap_in_one_model_drops_the_case_for_all_but_a_missing_event_does_not():
    forecasts = models({"full": 0, "gappy": 0.1, "specialist": 0.1})
    forecasts["gappy"].probability[:100, 0] = np.nan
    forecasts["specialist"].probability[:, :, 0] = np.nan
    result = evaluate(forecasts)
    brier = select(result.scores, metric="brier")
    assert brier.groupby("lead").cases.unique().map(list).to_dict() == {1: [1900], 6: [2000]}
    assert set(select(brier, threshold=1.0).model) == {"full", "gappy"}
    full = forecasts["full"].isel(case=slice(100, None), lead=0, event=0)
    expected = ((full.probability - (full.observed >= 1)) ** 2).mean().item()
    assert value(brier, model="full", lead=1.0, threshold=1.0) == pytest.approx(expected)
    assert "gappy lacks 100 of the forecasts, so those cases are dropped for every model." in result.notes
    assert "specialist gives no probability for >= 1 m/s." in result.notes


def test_models_on_other_cases_are_matched_by_label():
    cases = models({"m": 0.1})["m"]
    result = evaluate({"a": cases, "b": cases.isel(case=np.random.default_rng(0).permutation(2000)[:1500])})
    assert set(result.scores.cases) == {1500}
    assert not result.differences.difference.dropna().any()
    assert "no model is clearly best for any event" in result.verdict


def test_stored_cutoffs_are_used_and_others_are_called_in_sample():
    test, validation = (models({"m": 0.2}, seed=seed)["m"] for seed in (0, 1))
    cutoffs = tune_cutoffs(validation)
    honest, tuned = evaluate({"m": [test]}, {"m": [cutoffs]}), evaluate({"m": [test]})
    warned, event = test.probability[:, 1, 0] >= cutoffs["csi"][1, 0], test.observed[:, 1] >= 1
    at = {"metric": "csi", "lead": 6.0, "threshold": 1.0}
    assert value(honest.scores, **at) == pytest.approx(((warned & event).sum() / (warned | event).sum()).item())
    assert value(honest.scores, **at) < value(tuned.scores, **at)
    assert "in-sample" in " ".join(tuned.notes) and "in-sample" not in " ".join(honest.notes)
    cutoffs = {name: np.full((2, 2), np.nan) for name in cutoffs}
    assert select(evaluate({"m": [test]}, {"m": [cutoffs]}).scores, metric="csi").value.isna().all()


def test_scores_are_means_over_seeds():
    runs = models({"lucky": 0, "unlucky": 0.5, "steady": 0.2})
    result = evaluate({"seeded": [runs["lucky"], runs["unlucky"]], "steady": runs["steady"]})
    apart = evaluate(runs).scores
    for metric in ("bss", "auc", "csi"):
        at = {"metric": metric, "lead": 1.0, "threshold": 1.0}
        each = [value(apart, model=name, **at) for name in ("lucky", "unlucky")]
        assert value(result.scores, model="seeded", **at) == pytest.approx(np.mean(each))
        assert select(result.seeds, **at).value.tolist() == pytest.approx(each)
    assert "The best seed of seeded beats the worst of steady." in result.verdict


def test_a_station_is_scored_like_its_cases_alone():
    cases = models({"m": 0.1})["m"]
    cases.observed[::7] = np.nan
    by_station = evaluate({"m": cases}, by_station=True, block_days=4).by_station
    alone = evaluate({"m": cases.isel(case=cases.site_index == 3)}, {"m": [tune_cutoffs(cases)]}, block_days=4)
    pd.testing.assert_frame_equal(select(by_station, station="003").iloc[:, 1:].reset_index(drop=True), alone.scores)


def test_the_verdict_names_the_winner_the_doubt_and_too_few_events():
    forecasts = models({"bad": 0.6, "good": 0}, thresholds=[1, 3.5, 9])
    result = evaluate(forecasts)
    headline, common, rare, never, whole = result.verdict.splitlines()
    assert (
        headline == "Over all 2 leads together, good is clearly best for >= 1 m/s; "
        "there are too few events to tell for >= 3.5 m/s and >= 9 m/s."
    )
    assert "It beats bad by 0." in common and "too few events" in rare and "never happened" in never
    assert "good has the best CRPS" in whole
    assert set(select(result.differences, threshold=3.5, metric="brier").better) == {"too few events"}


def test_the_verdict_names_a_lead_at_which_the_loser_wins():
    forecasts = models({"a": 0, "b": 0.5, "worse": 1.5}, thresholds=[1])
    a, b, worse = (cases.probability.values.copy() for cases in forecasts.values())
    forecasts["a"].probability[:, 1], forecasts["b"].probability[:] = b[:, 1], np.stack([worse[:, 0], a[:, 1]], 1)
    assert "But b is better at 6 h." in evaluate(forecasts).verdict


@pytest.mark.parametrize(
    ("error", "sentence"),
    [
        (0, ""),
        (
            0.3,
            " The best network, net, does not clearly beat the baseline trees for >= 1 m/s and the whole distribution.",
        ),
        (0.6, " The best network, net, loses to the baseline trees for >= 1 m/s and the whole distribution."),
    ],
)
def test_the_verdict_says_when_no_network_beats_a_baseline(error, sentence):
    forecasts = models({"net": error, "trees": 0.3, "weak": 1.5, "worse net": 0.9}, thresholds=[1])
    for name in ("trees", "weak"):
        forecasts[name].attrs["baseline"] = True
    assert evaluate(forecasts).verdict.splitlines()[0].partition("m/s.")[2] == sentence


def test_a_model_is_left_out_of_an_event_with_the_reason():
    forecasts = models({"law": 0, "direct": 0.1})
    forecasts["direct"].attrs["left_out"] = {1: "it never saw one"}
    forecasts["direct"].probability[:50, :, 1] = np.nan
    result = evaluate(forecasts)
    assert set(select(result.scores, threshold=2.5).model) == {"law"} and set(result.scores.cases) == {2000}
    assert [note for note in result.notes if "direct" in note] == [
        "direct is left out of >= 2.5 m/s: it never saw one."
    ]
    assert result.verdict.splitlines()[2].endswith("direct is left out: it never saw one.")


def test_events_that_have_only_a_name_keep_their_rows_apart():
    forecasts = models({"a": 0, "b": 0.3}, thresholds=[0, 1, 1.5])
    names = {"threshold": ("event", [0, np.nan, np.nan]), "name": ("event", ["", "yellow", "red"])}
    plain, named = evaluate(forecasts), evaluate({name: x.assign_coords(names) for name, x in forecasts.items()})
    assert list(named.scores) == [*plain.scores, "event"] and list(named.differences)[-1] == "event"
    assert select(named.scores, event="red").value.equals(select(plain.scores, threshold=1.5).value)
    assert named.verdict == plain.verdict.replace(">= 1 m/s", "yellow").replace(">= 1.5 m/s", "red")


def test_a_day_drawn_at_random_counts_once():
    cases = models({"m": 0}, days=60, hours=24, sites=1, leads=[1.0, 6.0], thresholds=[-9])["m"]
    valid = (cases.time + cases.lead.astype("m8[h]")).dt.dayofyear
    cases = cases.assign(observed=cases.observed.where(valid % 8 == 0)).dropna("case", how="all", subset=["observed"])
    assert "the cases cover 7 days" in " ".join(evaluate({"m": cases.assign_attrs(valid_days=True)}).notes)


def test_infinite_scores_stay_infinite_and_are_explained():
    forecasts = models({"heavy": 0, "light": 0.1})
    forecasts["heavy"].crps[5, 0] = np.inf
    forecasts["heavy"].probability[int(forecasts["heavy"].observed[:, 0].argmax("case")), 0, 0] = 0
    result = evaluate(forecasts)
    for at in ({"metric": "crps"}, {"metric": "log_score", "threshold": 1.0}):
        row = select(result.scores, model="heavy", lead=1.0, **at).iloc[0]
        assert np.isinf(row.value) and np.isnan(row.low)
    assert np.isfinite(value(result.scores, "low", model="heavy", lead=1.0, metric="brier", threshold=1.0))
    assert "It beats heavy, whose score is infinite." in result.verdict
    assert "heavy gave no chance to the outcome 1 time" in " ".join(result.notes)


def test_files_have_the_same_bytes_on_windows(tmp_path, monkeypatch):
    result = evaluate(models({"雨": 0}, days=5))
    monkeypatch.setattr("os.linesep", "\r\n")
    result.write(tmp_path)
    written = (tmp_path / "scores.csv").read_bytes()
    assert b"\r" not in written and "\n雨,".encode() in written


def test_names_stay_text_in_files_and_in_the_terminal(tmp_path):
    cases = models({"m": 0.1}, sites=4)["m"].assign_coords(station=("site", ["007", "=1+1", "-12", 'a,"b']))
    result = evaluate({"[red]x": cases}, by_station=True, resamples=0)
    result.write(tmp_path)
    written = pd.read_csv(tmp_path / "scores_by_station.csv", dtype=str).station.unique()
    assert list(written) == ["007", "'=1+1", "-12", 'a,"b']
    with (console := Console(width=100)).capture() as shown:
        console.print(result.table())
    assert "[red]x" in shown.get()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda cases: cases.assign(observed=cases.observed + 1), {}, "differ in `observed`"),
        (lambda cases: cases.assign_attrs(strict=True), {}, "differ in `strict`"),
        (lambda cases: cases.isel(lead=[0]), {}, "differ in `lead`"),
        (lambda cases: cases.assign(probability=100 * cases.probability), {}, "between 0 and 1"),
        (lambda cases: cases.assign_coords(time=cases.time + np.timedelta64(999, "D")), {}, "no case"),
        (lambda cases: cases, {"resamples": 5}, "at least 40"),
        (lambda cases: cases, {"cost_loss": [2]}, "between 0 and 1"),
        (lambda cases: cases, {"cutoffs": {"a": [{"csi": np.zeros(3)}]}}, "do not fit"),
    ],
)
def test_what_cannot_be_compared_is_refused(change, options, message):
    cases = models({"m": 0.1}, days=5)["m"]
    with pytest.raises(ExframeError, match=message):
        evaluate({"a": cases, "b": change(cases)}, **options)
