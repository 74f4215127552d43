"""The verdict in plain words. Models are ranked by a proper score over all leads together, so no lead is picked."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from exframe.verification.bootstrap import Days
from exframe.verification.case_store import CaseStore
from exframe.verification.cases import event_keys, event_names
from exframe.verification.notes import counted, listed
from exframe.verification.rows import ScoreRows, scale_of, select, too_few
from exframe.verification.samples import Sample


class Finding(NamedTuple):
    """The best model for an event, if one can be named, whether that is sure, and the sentences that say so."""

    event: str
    leader: str | None
    sure: bool
    text: str


def number(value: float, digits: int = 3) -> str:
    """A score for reading: fixed decimals, or two significant digits where those would hide it."""
    if np.isnan(value):
        return ""
    return f"{value:.2g}" if 0 < abs(value) < 10 ** (1 - digits) / 2 or abs(value) >= 1e6 else f"{value:.{digits}f}"


def with_interval(value: float, low: float, high: float) -> str:
    """'0.512 (0.480 to 0.541)', with more decimals for a narrow interval."""
    if np.isnan(low):
        return number(value)
    digits = int(np.clip(1 - np.floor(np.log10(high - low)), 3, 9)) if high - low > 1e-9 else 3
    return f"{value:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def verdict(store: CaseStore, overall: ScoreRows, by_lead: pd.DataFrame, samples: Sequence[Sample]) -> str:
    """A headline, a line for each event, and one for the whole distribution. `by_lead` holds the differences."""
    tables, cases = _Tables(overall.scores(), overall.differences(), overall.seeds(), by_lead), store.layout
    findings, lines, judged = [], [], {}
    for event, (name, key) in enumerate(zip(event_names(cases), event_keys(cases), strict=True)):
        leads = [sample for sample in samples if sample.kind == "probability" and sample.event == event]
        findings.append(finding := _event(name, key, leads, tables, store.days))
        absent = [f" {model} is left out: {why[event]}." for model, why in store.left_out.items() if event in why]
        lines.append(f"{name}{finding.text}{''.join(absent)}")
        if finding.leader:
            judged[name] = {"metric": "bss", **key}
    headline = _headline(findings, list(tables.scores["model"].unique()), cases.sizes["lead"])
    if judged and tables.scores["low"].isna().all():
        headline = "The scores have no intervals, so how much of them is chance cannot be told."
    spaces = {"crps": cases.attrs.get("units"), "crps_sqrt": "square roots", "crps_log": "ln(y + 0.01)"}
    for metric, space in spaces.items():
        if len(select(tables.scores, metric=metric)):
            where = f", in {space}" if space and space != "1" else ""
            lines.append(f"Whole distribution{where}: {_ranking(tables, {'metric': metric}, 'CRPS')[2]}")
            judged.setdefault("the whole distribution", {"metric": metric})
    baselines = [model for model, runs in store.runs.items() if runs[0].attrs.get("baseline")]
    return "\n".join([" ".join([headline, *_against_baselines(tables, judged, baselines)]), *lines])


class _Tables(NamedTuple):
    scores: pd.DataFrame
    differences: pd.DataFrame
    seeds: pd.DataFrame
    by_lead: pd.DataFrame


def _event(name: str, key: dict[str, float], leads: list[Sample], tables: _Tables, days: Days) -> Finding:
    scores = select(tables.scores, metric="bss", **key)
    if scores.empty:
        return Finding(name, None, False, ": no case can be scored.")
    richest = max(leads, key=lambda sample: (not too_few(sample), sample.events))
    size = counted(richest.events or 0, "event")
    if richest.events and days.dated and days.span == 1:
        size += f" on {counted(richest.event_days, 'day')}"
    if scores["value"].isna().all():
        reason = "every case is an event" if richest.events else "it never happened"
        return Finding(name, None, False, f": {reason}, so there are too few events to tell.")
    if too_few(richest) and (days.size > 1 or len(scores) > 1):
        values = listed(f"{number(row.value)} for {row.model}" for row in scores.itertuples())
        return Finding(name, None, False, f" ({size}): too few events to tell. The Brier skill is {values}.")
    leader, sure, text = _ranking(tables, {"metric": "bss", **key}, "Brier skill")
    best = select(scores, model=leader).iloc[0]
    if not best["low"] > 0 and not np.isnan(best["low"]):
        text += f" That is {'worse than' if best['high'] < 0 else 'not clearly better than'} forecasting the base rate."
        sure = sure and len(scores) > 1
    return Finding(name, leader, sure, f" ({size}): {text}")


def _ranking(tables: _Tables, key: dict[str, Any], score: str) -> tuple[str, bool, str]:
    """The leader by one score, whether it clearly beats all others, and the sentences."""
    direction = scale_of(key["metric"]).direction
    ranked = select(tables.scores, **key).sort_values("value", ascending=direction < 0, kind="stable")
    best, *others = ranked.itertuples()
    value = with_interval(best.value, best.low, best.high)
    if not others:
        return best.model, not np.isnan(best.low), f"{best.model} has a {score} of {value}."
    pairs = select(tables.differences, **key)
    beaten, close, unknown = list[str](), list[str](), list[str]()
    for other in others:
        pair = _between(pairs, best.model, other.model).iloc[0]
        sign = direction * (1 if pair["model_a"] == best.model else -1)
        margin = with_interval(sign * pair["difference"] + 0, *sorted(sign * pair[end] + 0 for end in ("low", "high")))
        if np.isinf(other.value):
            beaten.append(f"{other.model}, whose score is infinite")
        elif pair["better"] == best.model:
            beaten.append(f"{other.model} by {margin}")
        else:
            (unknown if np.isnan(pair["low"]) else close).append(f"{other.model}, {margin},")
    text = f"{best.model} has the best {score}, {value}."
    if beaten:
        text += f" It beats {listed(beaten)}."
    if close:
        text += f" Its margin over {' and over '.join(close)} could be chance."
    if unknown:
        text += f" Its margin over {' and over '.join(unknown)} has no interval."
    text += _caveats(tables, key, best.model, [other.model for other in others], direction)
    return best.model, not close and not unknown, text


def _against_baselines(tables: _Tables, judged: dict[str, dict[str, Any]], baselines: list[str]) -> Iterator[str]:
    """A sentence for each baseline that the best network loses to, or does not clearly beat."""
    found: dict[tuple[str, str, bool], list[str]] = {}
    for what, key in judged.items():
        ranked = select(tables.scores, **key).sort_values("value", ascending=scale_of(key["metric"]).direction < 0)
        is_baseline = ranked["model"].isin(baselines)
        if is_baseline.all() or not is_baseline.any():
            continue
        network, pairs = next(ranked[~is_baseline].itertuples()), select(tables.differences, **key)
        for rival in ranked[is_baseline].itertuples():
            pair = _between(pairs, network.model, rival.model).iloc[0]
            # Without an interval, as for an infinite score, the values alone decide.
            ahead = ranked["model"][ranked["model"].isin([network.model, rival.model])].iloc[0]
            winner = pair["better"] if np.isfinite(pair["low"]) else ahead
            if winner != network.model:
                found.setdefault((network.model, rival.model, winner == rival.model), []).append(what)
                break
    previous = None
    for (name, baseline, beaten), where in found.items():
        subject, previous = "It" if name == previous else f"The best network, {name},", name
        how = "loses to" if beaten else "does not clearly beat"
        yield f"{subject} {how} the baseline {baseline} for {listed(where)}."


def _caveats(tables: _Tables, key: dict[str, Any], leader: str, others: list[str], direction: int) -> str:
    text, by_lead = "", select(tables.by_lead, **key)
    runs = [select(table, **key) for table in (tables.seeds, tables.scores)]

    def seeds(model: str) -> list[float]:
        return [direction * value for table in runs for value in select(table, model=model)["value"]]

    for other in others:
        if len(leads := select(_between(by_lead, leader, other), better=other)["lead"]):
            text += f" But {other} is better at {listed(f'{lead:g}' for lead in leads)} h."
        if min(seeds(leader)) < max(seeds(other)):
            text += f" The best seed of {other} beats the worst of {leader}."
    return text


def _between(pairs: pd.DataFrame, one: str, other: str) -> pd.DataFrame:
    return pairs[pairs["model_a"].isin([one, other]) & pairs["model_b"].isin([one, other])]


def _headline(findings: list[Finding], models: list[str], leads: int) -> str:
    judged = [finding for finding in findings if finding.leader]
    if not judged:
        return "There are too few events to tell " + ("which model is better." if len(models) > 1 else "the skill.")

    def events(chosen: list[Finding], each: str = "every") -> str:
        return f"{each} event" if len(chosen) == len(findings) > 1 else listed(finding.event for finding in chosen)

    sure, unsure = ([finding for finding in judged if finding.sure == wanted] for wanted in (True, False))
    if len(models) == 1:
        parts = [f"{models[0]} beats the base rate for {events(sure)}"] if sure else []
        if unsure:
            parts.append(
                f"{'it' if sure else models[0]} is not shown to beat the base rate for {events(unsure, 'any')}"
            )
    else:
        parts = [
            f"{model} is clearly best for {events([finding for finding in sure if finding.leader == model])}"
            for model in dict.fromkeys(finding.leader for finding in sure)
        ]
        if unsure:
            parts.append(f"{'no' if sure or leads > 1 else 'No'} model is clearly best for {events(unsure, 'any')}")
    if few := [finding for finding in findings if not finding.leader]:
        parts.append(f"there are too few events to tell for {events(few)}")
    return (f"Over all {leads} leads together, " if leads > 1 else "") + "; ".join(parts) + "."
