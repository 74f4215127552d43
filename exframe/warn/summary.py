"""A tuned rule in words, for the terminal and the report."""

from exframe.warn.rule import Rule


def summarise(rule: Rule) -> list[str]:
    """What to do, then how well that did."""

    def figure(name: str) -> str:
        value, interval = getattr(rule, name), rule.intervals.get(name)
        if value is None:
            return "undefined"
        return f"{value:.3f}" + (" ({:.3f} to {:.3f})".format(*interval) if interval else "")

    held_out = "" if rule.held_out_value is None else f", and {figure('held_out_value')} on cases not used for tuning"
    return [
        f"Warn of {rule.event} where the probability is at least {rule.cutoff:g}, "
        f"which is where the quantile at {1 - rule.cutoff:g} reaches the threshold.",
        f"{rule.score} is {figure('value')} in-sample{held_out}.",
        f"Hit rate {figure('hit_rate')}, false discovery rate {figure('false_discovery_rate')}.",
        f"Frequency bias {figure('frequency_bias')}, false alarms for each miss {figure('false_alarms_per_miss')}.",
        f"From {rule.events:,} events in {rule.cases:,} cases, of {rule.fields:,} field(s)."
        + (" Brackets are 95 % intervals." if rule.intervals else ""),
    ]
