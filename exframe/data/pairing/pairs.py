"""A forecast with its observations."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from exframe.data.fields import Field, Grid
from exframe.data.pairing.extract import Extract
from exframe.data.pairing.places import Places
from exframe.data.variable import Variable
from exframe.errors import ExframeError

_SAMPLED_MOMENTS, _SAMPLED_VALUES = 40, 200


@dataclass(frozen=True)
class Pairing:
    """`match` has, for each of the forecast's moments, the observed one or -1. `notes` say what was decided.

    Sites that are `unfit` report over another period than the rest, and count as not observed.
    """

    forecast: Extract
    observed: Extract
    match: np.ndarray
    notes: list[str]
    unfit: np.ndarray | None = None

    @property
    def sites(self) -> Grid:
        """Where both are, if they have been brought to one place."""
        assert self.forecast.places is not None
        return self.forecast.places.sites

    @property
    def variable(self) -> Variable:
        """What is forecast: the observed variable, with what only the forecast tells of it."""
        own, other = self.observed.variable, self.forecast.variable
        if not own.period and other.period not in ("", "instant"):
            own = own.over(other.period, other.hours, "its forecast")
        return own

    def observations(self, moments: np.ndarray) -> np.ndarray:
        """The observations (moment, site) of these moments of the forecast, at its places."""
        values = np.full((len(moments), len(self.sites)), np.nan)
        if (known := self.match[moments] >= 0).any():
            needed, at = np.unique(self.match[moments][known], return_inverse=True)
            values[known] = self.observed.read(needed)[at, 0]
        if self.unfit is not None:
            values[:, self.unfit] = np.nan
        return values

    def with_observed(self, field: Field) -> "Pairing":
        """With another variable that is given like the observations, as it stands at the end of each period."""
        other = Extract.of(field, places=Places(self.sites), by_step=False)
        return Pairing(self.forecast, other, matched(self.forecast, other), [])

    def take(self, sites: np.ndarray) -> "Pairing":
        """At some of the sites."""
        ours, theirs = (
            replace(side, places=side.places and side.places.take(sites)) for side in (self.forecast, self.observed)
        )
        return replace(self, forecast=ours, observed=theirs, unfit=None if self.unfit is None else self.unfit[sites])

    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """The forecasts' means, and the observations, of the first times at which anything was observed."""
        found: list[list[np.ndarray]] = [[np.empty(0)], [np.empty(0)]]
        moments = np.flatnonzero(self.match >= 0)
        for moment in moments[: 10 * _SAMPLED_MOMENTS]:
            observed = self.observed.read(self.match[[moment]]).ravel()
            if np.nan_to_num(observed).any() or (moment == moments[-1] and len(found[0]) == 1):
                forecast = self.forecast.read(np.array([moment]))[0]
                with np.errstate(invalid="ignore"):
                    forecast = np.nansum(forecast, axis=0) / np.isfinite(forecast).sum(axis=0)
                for values, kept in zip((forecast, observed), found, strict=True):
                    kept.append(values[np.isfinite(values + (forecast + observed if self.observed.places else 0))])
            if len(found[0]) > _SAMPLED_MOMENTS or sum(map(np.count_nonzero, found[1])) >= _SAMPLED_VALUES:
                break
        return np.concatenate(found[0]), np.concatenate(found[1])


def matched(ours: Extract, theirs: Extract) -> np.ndarray:
    """For each of our moments, theirs of the same run and lead, or else one of the same valid time."""
    left, right = (
        side.moments.assign(file=[side.field.part_of(row).title for row in side.terms.rows[:, 0]])
        if side.moments["valid"].isna().any()
        else side.moments.assign(file="")
        for side in (ours, theirs)
    )
    if right.empty:
        return np.full(len(left), -1)
    dated = [bool(side["valid"].notna().all()) for side in (left, right)]
    if not all(dated) and not set(left["file"]) & set(right["file"]):
        if any(side["valid"].nunique() > 1 or side["file"].nunique() > 1 for side in (left, right)):
            undated = (ours, theirs)[dated[0]].field
            remedy = undated.options.say("columns", "NAME", "time")
            raise ExframeError(f"{undated.title} has no times to join by. Name their column with {remedy}.")
        left, right = (side.assign(file="", clock=0.0) for side in (left, right))
    match = pd.Series(np.nan, left.index)
    attempts = [["file", "issue", "clock", "case"], ["file", "clock", "case"], ["file", "clock"]]
    for keys in attempts[: 3 if right["case"].nunique() == 1 else 2]:
        match = match.fillna(left[keys].merge(right[keys].drop_duplicates().reset_index(), how="left")["index"])
    return match.fillna(-1).to_numpy(np.intp)
