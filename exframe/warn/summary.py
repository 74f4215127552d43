"""What tuning found, and the same in words for the terminal and the report."""

from dataclasses import dataclass

import pandas as pd

from exframe.warn.rule import Rule


@dataclass(frozen=True)
class Tuning:
    """The rule, and the evidence around it.

    `sensitivity` has a row for each setting and model, `curves` the scores by cut-off at the rule's setting, and
    `limits` the sentences on the finest scale and highest intensity that reach the skill asked for. With `qq`,
    `quantiles` has those of the observations, the ensemble and the control, by level.
    """

    rule: Rule
    sensitivity: pd.DataFrame
    curves: pd.DataFrame
    limits: list[str]
    quantiles: pd.DataFrame | None = None


def summarise(rule: Rule) -> list[str]:
    """What to do, then how well that did."""

    def figure(name: str) -> str:
        value, interval = getattr(rule, name), rule.intervals.get(name)
        if value is None:
            return "undefined"
        return f"{value:.3f}" + (" ({:.3f} to {:.3f})".format(*interval) if interval else "")

    passes = "falls to" if rule.below else "reaches"
    held_out = "" if rule.held_out_value is None else f", and {figure('held_out_value')} on cases not used for tuning"
    return [
        f"Warn of {rule.event} where the probability is at least {rule.cutoff:g}, "
        f"which is where the quantile at {rule.quantile_level:g} {passes} the threshold.",
        f"{rule.score} is {figure('value')} in-sample{held_out}.",
        f"Hit rate {figure('hit_rate')}, false discovery rate {figure('false_discovery_rate')}.",
        f"Frequency bias {figure('frequency_bias')}, false alarms for each miss {figure('false_alarms_per_miss')}.",
        f"From {rule.events:,} events in {rule.cases:,} cases, of {rule.fields:,} field(s)."
        + (" Brackets are 95 % intervals." if rule.intervals else ""),
    ]
