"""How skill changes with the threshold, the radii, the accumulation, the lead and the month (sections 4 to 6)."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from exframe.errors import ExframeError, suggest
from exframe.warn.assessment import Assessor
from exframe.warn.counts import Setting
from exframe.warn.neighbourhood import checked_radius
from exframe.warn.sources import Field, describe_time

GROUPINGS = ("lead", "month")


@dataclass(frozen=True)
class Variations:
    """The values to try beside the rule's own. `accumulations` maps hours to a threshold, or None for the rule's."""

    thresholds: Sequence[float]
    radii: Sequence[float]
    forecast_radii: Sequence[float]
    accumulations: Mapping[float, float | None]
    by: Sequence[str]

    def __post_init__(self) -> None:
        for radius in (*self.radii, *self.forecast_radii):
            checked_radius(radius)
        for name in self.by:
            if name not in GROUPINGS:
                raise ExframeError(f"Cases cannot be grouped by '{name}'. {suggest(name, GROUPINGS)}")

    def settings(self, rule: Setting) -> Iterator[tuple[str, Setting]]:
        """Each setting to count, after the name of what it varies."""
        yield "rule", rule
        for radius in sorted(set(self.forecast_radii)):
            yield "forecast_radius", rule._replace(radius=radius)
        scales = [rule._replace(radius=radius, observed_radius=radius) for radius in sorted(set(self.radii))]
        yield from (("radius", setting) for setting in scales)
        for threshold in sorted(set(self.thresholds)):
            yield "threshold", rule._replace(threshold=threshold)
            yield from (("threshold_and_radius", setting._replace(threshold=threshold)) for setting in scales)
        for hours, own in sorted(self.accumulations.items()):
            yield "accumulation", rule._replace(accumulation=hours, threshold=rule.threshold if own is None else own)


def tabulate(
    assessor: Assessor,
    settings: Sequence[tuple[str, Setting]],
    fields: Mapping[float | None, list[Field]],
    by: Sequence[str],
) -> pd.DataFrame:
    """A row for each setting, and for each lead and month of the rule's own. The first is the rule."""
    rows, done = [], {}
    for varied, setting in settings:
        counted = fields[setting.accumulation]
        groups: list[tuple[str, object, list[int]]] = [(varied, None, list(range(len(counted))))]
        if varied == "rule":
            groups += [(name, *group) for name in dict.fromkeys(by) for group in sorted(_groups(counted, name).items())]
        for name, key, chosen in groups:
            if (setting, key) not in done:
                done[setting, key] = assessor.assess(setting, chosen, [counted[index].valid for index in chosen])
            labels = {"varied": name, "model": "control" if setting.control else "ensemble"}
            place = {"lead": key if name == "lead" else np.nan, "month": key if name == "month" else None}
            rows.append({**labels, **setting._asdict(), **place, "score": assessor.score, **done[setting, key]})
    return pd.DataFrame(rows).drop(columns="control")


def limits(table: pd.DataFrame, skill: float, units: str) -> list[str]:
    """Sentences on the finest scale and the highest intensity at which the ensemble's score reaches `skill`."""
    rows = table[
        (table.model == "ensemble") & table.varied.isin(["rule", "radius", "threshold", "threshold_and_radius"])
    ]
    held_out = rows.held_out_value.notna().any()
    rows = rows.assign(skill=rows.held_out_value if held_out else rows.value)
    aim = f"{'held-out' if held_out else 'in-sample'} {rows.score.iloc[0]} of {skill:g}"
    words = {"threshold": lambda x: f"{x:g} {units}".strip(), "observed_radius": lambda x: f"{x:g} km"}
    sentences = []
    for fixed, free, extreme, best in (
        ("threshold", "observed_radius", "finest scale", "idxmin"),
        ("observed_radius", "threshold", "highest intensity", "idxmax"),
    ):
        for value, tried in rows.groupby(fixed):
            if tried[free].nunique() < 2:
                continue
            start, met = f"At {words[fixed](value)},", tried[tried.skill >= skill]
            if met.empty:
                sentences.append(f"{start} no {extreme.split()[1]} that was tried reaches the {aim}.")
            else:
                row = met.loc[getattr(met[free], best)()]
                sentences.append(
                    f"{start} the {extreme} tried that reaches the {aim} is {words[free](row[free])} "
                    f"({row.skill:.3f}, from {row.events:,} events)."
                )
    return sentences


def _groups(fields: list[Field], name: str) -> dict[object, list[int]]:
    groups = defaultdict(list)
    for index, field in enumerate(fields):
        groups[group_of(field, name)].append(index)
    return groups


def group_of(field: Field, name: str) -> object:
    """A forecast's lead in hours, or the month in which it was issued, or else in which it is valid."""
    time = field.valid if field.issue is None else field.issue
    if name == "lead" and field.lead is not None:
        return field.lead / 3600
    if name == "month" and time is not None:
        return describe_time(time)[:7]
    raise ExframeError(
        f"'{field.name}' has no {'lead' if name == 'lead' else 'time'}, so it cannot be grouped by {name}."
    )
