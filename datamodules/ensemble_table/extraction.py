"""From fields, gridded or not, to arrays by issue time, station, member and lead, a block of times at a time."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from exframe.data.drafts import Draft
from exframe.data.fields.part import HOUR
from exframe.data.pairing import Extract, Pairing
from exframe.data.window import Window
from exframe.errors import ExframeError, some

MEMBERS = "members"
# Decoded values in a task: a second or so of work.
_TASK_VALUES = 20_000_000


@dataclass(frozen=True)
class _Placed:
    """An extract's `moments` with their place in time and lead, by time. `columns` places its members."""

    extract: Extract
    moments: np.ndarray
    time: np.ndarray
    lead: np.ndarray
    columns: np.ndarray
    members: int

    def during(self, first: int, last: int) -> slice:
        return slice(*np.searchsorted(self.time, [first, last]))


class Extraction:
    """`extracts` starts with `MEMBERS`, which has the issue times. `leads` are those to read, in hours.

    `pairings` give what is laid out like the observations. With a `window`, the leads `asked` are made from those read.
    """

    def __init__(
        self,
        extracts: dict[str, Extract],
        pairings: dict[str, Pairing],
        leads: Sequence[float],
        window: Window | None = None,
        asked: Sequence[float] | None = None,
    ) -> None:
        members = extracts[MEMBERS]
        assert members.places is not None
        self.sites, self.pairings, self.window = members.places.sites, pairings, window
        self.read_leads = np.array(leads, dtype=np.float64)
        self.kept, self.step = window.leads(list(leads), asked) if window else (list(range(len(leads))), 0)
        issued = members.moments["issue"].fillna(members.moments["valid"])
        if issued.isna().any():
            remedy = members.field.options.say("columns", "NAME", "time")
            raise ExframeError(f"{members.field} has no times. Name them with {remedy}.")
        self.seconds = np.unique(issued)
        self._placed = {name: self._place(name, extract, members) for name, extract in extracts.items()}

    @property
    def names(self) -> list[str]:
        """The variables, in the order of the fields."""
        return list(self._placed)

    @property
    def leads(self) -> list[float]:
        """The leads of the result."""
        return self.read_leads[self.kept].tolist()

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The arrays that `block` gives for all the times: `field_0` and so on, and the pairings'."""
        count, sites, leads = len(self.seconds), len(self.sites), len(self.kept)
        fields = {f"field_{at}": (count, sites, item.members, leads) for at, item in enumerate(self._placed.values())}
        return fields | dict.fromkeys(self.pairings, (count, sites, leads))

    def tasks(self) -> list[tuple[int, int]]:
        """Stretches of the times."""
        widths = (
            item.members * max(item.extract.width, len(item.extract.field.grid)) for item in self._placed.values()
        )
        size = max(1, _TASK_VALUES // (sum(widths) * len(self.read_leads)))
        return [(first, min(first + size, len(self.seconds))) for first in range(0, len(self.seconds), size)]

    def block(self, first: int, last: int) -> dict[str, np.ndarray]:
        """The arrays of some successive times."""
        arrays, shape = {}, (last - first, len(self.sites))
        for index, item in enumerate(self._placed.values()):
            values, at = (
                np.full((*shape, item.members, len(self.read_leads)), np.nan, np.float32),
                item.during(first, last),
            )
            if at.stop > at.start:
                distinct, rows = np.unique(item.moments[at], return_inverse=True)
                cells = (item.time[at, None] - first, slice(None), item.columns, item.lead[at, None])
                values[cells] = item.extract.read(distinct)[rows]
            arrays[f"field_{index}"] = self._at_leads(values, joined=not index)
        item = self._placed[MEMBERS]
        for name, pairing in self.pairings.items():
            values, at = np.full((*shape, len(self.read_leads)), np.nan), item.during(first, last)
            values[item.time[at] - first, :, item.lead[at]] = pairing.observations(item.moments[at])
            arrays[name] = self._at_leads(values, joined=name == "observed")
        return arrays

    def store(self, draft: Draft, task: tuple[int, int]) -> dict[str, float]:
        """Write one task's arrays, and return their `tally`."""
        arrays = self.block(*task)
        for name, values in arrays.items():
            draft.write(name, task[0], values)
        return self.tally(arrays, *task)

    def tally(self, arrays: dict[str, np.ndarray], first: int, last: int) -> dict[str, float]:
        """Counts and sums that add up over the blocks, for `remarks`."""
        members = arrays["field_0"]
        count = np.isfinite(members).sum(axis=2)
        issued, observed = count > 0, arrays.get("observed", np.full(count.shape, np.nan))
        known = np.isfinite(observed)
        means, values = np.nansum(members, axis=2)[issued & known] / count[issued & known], observed[issued & known]
        sums = {"issued": issued, "short": issued & (count < members.shape[2]), "known": known, "both": issued & known}
        sums |= {"mean": means, "value": values, "mean size": np.abs(means), "value size": np.abs(values)}
        for index, (name, item) in enumerate(self._placed.items()):
            sums[f"lack {name}"] = issued & np.isnan(arrays[f"field_{index}"]).all(axis=2)
            rows = item.extract.terms.rows[item.moments[item.during(first, last)]]
            sums[f"masked {name}"] = item.extract.field.masked[np.unique(rows)]
        bare = {f"bare {site}": 1.0 for site in np.flatnonzero(~issued.any(axis=(0, 2)))}
        return {key: float(values.sum()) for key, values in sums.items()} | bare | {"blocks": 1.0}

    def remarks(self, tallies: Iterable[dict[str, float]], target: str) -> list[str]:
        """Sentences on gaps, and on members that cannot be in the target's unit."""
        total: Counter[str] = Counter()
        for tally in tallies:
            total.update(tally)
        issued, both = total["issued"], total["both"]
        if not issued:
            raise ExframeError(f"The members ({self._placed[MEMBERS].extract.field}) have no values. Check the files.")
        counts = {"forecasts lack some members, and use those they have": total["short"]}
        counts |= {
            f"forecasts lack {name}; its training mean stands in": total[f"lack {name}"] for name in self._placed
        }
        counts["forecasts have no observation, and are inputs only"] = (issued - both) * bool(total["known"])
        notes = [f"{count:,.0f} of {issued:,.0f} {what}." for what, count in counts.items() if count]
        notes += [
            f"{name}: masked {count:,.0f} value(s) that are codes for missing or out of range."
            for name in self._placed
            if (count := total[f"masked {name}"])
        ]
        if unforecast := total["known"] - both:
            notes.append(f"Dropped {unforecast:,.0f} case(s) with an observation but no member.")
        bare = [site for site in range(len(self.sites)) if total[f"bare {site}"] == total["blocks"]]
        if bare and self._placed[MEMBERS].extract.field.grid.mesh:
            notes.append(
                f"The cells of the station(s) {some(self.sites.labels(np.array(bare)), 30)} are always missing, as "
                "under a mask of land or sea. interpolation: bilinear takes those of the four nearest that have values."
            )
        sizes = total["mean size"], total["value size"]
        if both >= 30 and max(sizes) > 3 * min(sizes):
            notes.append(
                f"The members average {total['mean'] / both:.4g}, but {target} averages {total['value'] / both:.4g}. "
                "If their units differ, convert one with the units setting; else raw_ensemble means nothing."
            )
        return notes

    def _at_leads(self, values: np.ndarray, joined: bool) -> np.ndarray:
        if self.window is None:
            return values
        seconds = np.round(self.read_leads * HOUR).astype(np.int64)
        return (self.window.over(values, seconds, self.step) if joined else values)[..., self.kept]

    def _place(self, name: str, extract: Extract, members: Extract) -> _Placed:
        """A predictor without leads, such as an index that is known beforehand, is taken at the valid time."""
        keys = ["issue", "valid"] if extract.moments["lead"].notna().any() else ["valid"]
        own = extract.moments[keys].rename_axis("moment").reset_index()
        if own.duplicated(keys).any():
            raise ExframeError(
                f"{extract.field} has several forecasts for one time and lead. Give each its issue time."
            )
        rows = members.moments.merge(own, on=keys)
        hours = rows["lead"] / HOUR if np.isfinite(self.read_leads).all() else rows["lead"] * np.nan
        lead = pd.Index(self.read_leads.round(4)).get_indexer(hours.round(4)) if len(self.read_leads) > 1 else 0
        rows = rows.assign(time=np.searchsorted(self.seconds, rows["issue"].fillna(rows["valid"])), at=lead)
        if (rows := rows[rows["at"] >= 0].sort_values("time", kind="stable")).empty:
            raise ExframeError(f"predictors: {extract.field} has none of the members' times and leads. Leave it out.")
        labels, known = extract.field.members, members.field.members
        columns = np.arange(len(labels))
        if len(labels) > 1 and set(labels) <= set(known):
            columns = np.array([known.index(label) for label in labels])
        elif len(labels) not in (1, len(known)):
            raise ExframeError(
                f"predictors: '{name}' names {len(labels)} columns or members, but there are {len(known)} members. "
                "Give each variable its own entry, with one value or with one for each member."
            )
        places = (rows[key].to_numpy() for key in ("moment", "time", "at"))
        return _Placed(extract, next(places), next(places), next(places), columns, len(known) if len(labels) > 1 else 1)
