"""Where the values of one variable and level come from, for each step that is stored."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from exframe.data.fields import Field
from exframe.data.pairing import Extract
from exframe.data.pairing.periods import method_of

from ..timeline import HOUR
from .cells import Stencils
from .layout import Layout

_VALUES_AT_ONCE = 16_000_000
_KEYS = ["issue", "lead"]


@dataclass(frozen=True)
class Feed:
    """The `moments` of an extract that fill the store's ascending `fields`, and the `hours` to divide each by."""

    extract: Extract
    fields: np.ndarray
    moments: np.ndarray
    hours: np.ndarray

    def read(self, first: int, last: int, changes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Those of the fields from `first` to before `last` that it has, and the members' mean (field, cell)."""
        extract = replace(self.extract, changes=changes)
        start, stop = np.searchsorted(self.fields, [first, last])
        count = max(1, _VALUES_AT_ONCE // (extract.width * len(extract.field.members)))
        for chosen in (slice(at, min(at + count, stop)) for at in range(start, stop, count)):
            moments, rows = np.unique(self.moments[chosen], return_inverse=True)
            values = extract.read(moments)
            with np.errstate(invalid="ignore"):
                mean = values[:, 0] if values.shape[1] == 1 else np.nansum(values, 1) / np.isfinite(values).sum(1)
            yield self.fields[chosen], mean[rows] / self.hours[chosen, None]


def feeds(name: str, field: Field, wanted: pd.DataFrame, layout: Layout, stencils: Stencils) -> list[Feed]:
    """`wanted` has the `issue` and `lead` of each of the store's fields, and the `length` back to the step before.

    A sum, mean, maximum or minimum is taken over that length or, if the files cannot make it, over its own period.
    """
    unit, wanted = layout.units[name], wanted.rename_axis("field").reset_index()
    if layout.is_steady(name, field):
        extract = Extract.of(field, places=stencils, by_step=False).to(unit)
        moments = at_start(extract.moments, wanted["issue"].to_numpy())
        return [Feed(extract, wanted["field"].to_numpy(), moments, np.ones(len(wanted)))]
    joined = name in layout.accumulated or (layout.decided and method_of(field) not in ("", "instant"))
    lengths = np.unique(wanted["length"][wanted["length"] > 0]).tolist() if joined else []
    found = []
    for length in (*lengths, None):
        asked = wanted if length is None else wanted[wanted["length"] == length]
        ends = pd.MultiIndex.from_frame(asked[_KEYS])
        extract = Extract.of(
            field,
            length,
            places=stencils,
            ends=lambda moments, ends=ends: pd.MultiIndex.from_frame(moments[_KEYS]).isin(ends),  # type: ignore[misc]
            by_step=False,
        )
        rows = asked.merge(extract.moments[[*_KEYS, "span"]].reset_index(), on=_KEYS)
        if len(rows):
            seconds = rows["span"].to_numpy() if length is None else np.full(len(rows), length)
            hours = seconds / HOUR if name in layout.accumulated else np.ones(len(rows))
            found.append(Feed(extract.to(unit), rows["field"].to_numpy(), rows["index"].to_numpy(), hours))
        if (wanted := wanted[~wanted["field"].isin(rows["field"])]).empty:
            break
    return found


def at_start(moments: pd.DataFrame, starts: np.ndarray) -> np.ndarray:
    """For a field without steps, the moment that serves each run, or -1: that of its start, or one for all time."""
    valid = moments["valid"]
    if valid.nunique() <= 1:
        return np.where(starts < valid.min(), -1, 0)
    return pd.Series(moments.index, valid).groupby(level=0).first().reindex(starts, fill_value=-1).to_numpy()
