"""How skill changes with the threshold, the radii, the dressing, the accumulation and the time (sections 3.3 to 6)."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from exframe.data.fields.part import HOUR
from exframe.errors import ExframeError, suggest
from exframe.warn.assessment import Assessor
from exframe.warn.counts import Setting
from exframe.warn.kernel import choose_dressing
from exframe.warn.neighbourhood import checked_radius

GROUPINGS = ("lead", "month")


@dataclass(frozen=True)
class Variations:
    """The values to try beside the rule's own. `accumulations` maps hours to a threshold, or None for the rule's."""

    thresholds: Sequence[float]
    radii: Sequence[float]
    forecast_radii: Sequence[float]
    accumulations: Mapping[float, float | None]
    dressings: Sequence[float]
    by: Sequence[str]
    seasons: Sequence[str]

    def __post_init__(self) -> None:
        for radius in (*self.radii, *self.forecast_radii):
            checked_radius(radius)
        for dressing in self.dressings:
            choose_dressing(dressing, 1, "")
        for season in self.seasons:
            _span(season)
        for name in self.by:
            if name not in GROUPINGS:
                raise ExframeError(f"Cases cannot be grouped by '{name}'. {suggest(name, GROUPINGS)}")

    def check(self, moments: pd.DataFrame) -> None:
        """Refuse groups that these forecasts cannot form, before the archive is read."""
        for name in self.by:
            _groups(moments, name)
        for season in self.seasons:
            if _within(moments, season).empty:
                days = _days(moments)
                raise ExframeError(
                    f"The season {season} has no forecast with an observation. They run from {days.min()} to "
                    f"{days.max()}."
                )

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
        for dressing in sorted(set(self.dressings)):
            yield "dressing", rule._replace(dressing=float(dressing))
        for hours, own in sorted(self.accumulations.items()):
            yield "accumulation", rule._replace(accumulation=hours, threshold=rule.threshold if own is None else own)


def tabulate(
    assessor: Assessor,
    settings: Sequence[tuple[str, Setting]],
    moments: Mapping[float | None, pd.DataFrame],
    variations: Variations,
) -> pd.DataFrame:
    """A row for each setting, and for each lead and month of the rule's own. The first is the rule.

    The rows of the whole archive, whose `season` is empty, are followed by those of each season.
    """
    rows, done = [], {}
    for season, (varied, setting) in product(dict.fromkeys([None, *variations.seasons]), settings):
        counted = _within(moments[setting.accumulation], season)
        groups: list[tuple[str, object, np.ndarray]] = [(varied, None, counted.index.to_numpy())]
        if varied == "rule":
            names = [name for name in dict.fromkeys(variations.by) if not (season and name == "month")]
            groups += [(name, *group) for name in names for group in _groups(counted, name).items()]
        for name, key, chosen in groups if len(counted) else ():
            if (case := (setting, season, key)) not in done:
                done[case] = assessor.assess(setting, chosen.tolist(), counted["valid"].loc[chosen].to_numpy())
            labels = {"varied": name, "model": "control" if setting.control else "ensemble"}
            place = {"lead": key if name == "lead" else np.nan, "month": key if name == "month" else None}
            rows.append({**labels, **setting._asdict(), **place, "score": assessor.score, **done[case]})
            rows[-1]["season"] = season
    return pd.DataFrame(rows).drop(columns="control")


def limits(table: pd.DataFrame, skill: float, units: str, below: bool) -> list[str]:
    """Sentences on the finest scale and the highest intensity at which the ensemble's score reaches `skill`."""
    varied = table.varied.isin(["rule", "radius", "threshold", "threshold_and_radius"])
    rows = table[(table.model == "ensemble") & varied & table.season.isna()]
    held_out = rows.held_out_value.notna().any()
    rows = rows.assign(skill=rows.held_out_value if held_out else rows.value)
    aim = f"{'held-out' if held_out else 'in-sample'} {rows.score.iloc[0]} of {skill:g}"
    words = {"threshold": lambda x: f"{x:g} {units}".strip(), "observed_radius": lambda x: f"{x:g} km"}
    sentences = []
    for fixed, free, extreme, best in (
        ("threshold", "observed_radius", "finest scale", "idxmin"),
        (
            "observed_radius",
            "threshold",
            *(("lowest threshold", "idxmin") if below else ("highest intensity", "idxmax")),
        ),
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


def _groups(moments: pd.DataFrame, name: str) -> dict[object, np.ndarray]:
    """The forecasts by their lead in hours, or by the month of their day."""
    if name == "month":
        keys = _days(moments).astype("datetime64[M]").astype(str)
    elif moments["lead"].isna().any():
        raise ExframeError("The forecasts have no lead, so they cannot be grouped by lead.")
    else:
        keys = moments["lead"].to_numpy() / HOUR
    return {key: moments.index.to_numpy()[keys == key] for key in np.unique(keys).tolist()}


def _days(moments: pd.DataFrame) -> np.ndarray:
    """The day on which each forecast was issued, or else on which it is valid."""
    if (time := moments["issue"].fillna(moments["valid"])).isna().any():
        raise ExframeError("The forecasts have no time, so they cannot be grouped by month or season.")
    return time.to_numpy().astype("datetime64[s]").astype("datetime64[D]")


def _span(season: str) -> tuple[np.datetime64, np.datetime64]:
    """The first day, and the one after the last."""
    ends = str(season).split(":")
    try:
        if len(ends) <= 2 and all(re.fullmatch(r"\d{4}(-\d\d){0,2}", end) for end in ends):
            first, last = np.datetime64(ends[0]), np.datetime64(ends[-1])
            return first.astype("datetime64[D]"), (last + 1).astype("datetime64[D]")
    except ValueError:
        pass
    raise ExframeError(f"The season '{season}' is not FIRST:LAST, such as 2022-09:2022-11 or 2023-05-10:2023-07-31.")


def _within(moments: pd.DataFrame, season: str | None) -> pd.DataFrame:
    if season is None:
        return moments
    (first, end), days = _span(season), _days(moments)
    return moments[(days >= first) & (days < end)]
