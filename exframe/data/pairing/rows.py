"""The rows of a table as a field, with the same axes as one from a grid."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from exframe.data import quality
from exframe.data.fields import Grid, Options
from exframe.data.fields.part import HOUR, Chances, Event, Part, Times, Values, commonest
from exframe.errors import ExframeError, some
from exframe.events import TOLERANCE

_MOST_EVENTS = 100


@dataclass(eq=False, kw_only=True)
class RowPart(Part):
    """`values` (row, k) in the order of the moments, which begin at `starts`. Each row has a site and a `column`."""

    values: np.ndarray
    starts: np.ndarray
    site: np.ndarray
    column: np.ndarray

    def read(self, rows: np.ndarray, cells: np.ndarray | None) -> Values:
        counts = self.starts[rows + 1] - self.starts[rows]
        moment = np.repeat(np.arange(len(rows)), counts)
        at = self.starts[rows][moment] + np.arange(len(moment)) - np.repeat(np.cumsum(counts) - counts, counts)
        width = self.values.shape[1]
        values = np.full((len(rows), len(self.members) // width, width, len(self.grid)), np.nan, self.values.dtype)
        values[moment, self.column[at], :, self.site[at]] = self.values[at]
        values = values.reshape(len(rows), len(self.members), len(self.grid))
        return Values(values if cells is None else values[..., cells], np.zeros(len(rows)))

    def usual_step(self) -> tuple[float, np.ndarray]:
        return self._steps

    @functools.cached_property
    def _steps(self) -> tuple[float, np.ndarray]:
        known = ~np.isnan(self.values).all(axis=1)
        time, site = np.repeat(self.times.valid, np.diff(self.starts))[known], self.site[known]
        order = np.lexsort((time, site))
        gaps, site = np.diff(time[order]), site[order]
        counted = (np.diff(site) == 0) & (gaps > 0)
        gaps, site = gaps[counted], site[1:][counted]
        # Each station has one vote, or a few hourly ones would outvote many daily ones.
        own = pd.Series(gaps).groupby(site).agg(lambda series: commonest(series.to_numpy()))
        step = commonest(own.to_numpy())
        every, usual = (np.bincount(site[chosen], minlength=len(self.grid)) for chosen in (np.s_[:], gaps == step))
        return step, np.flatnonzero((every >= 10) & (usual < 0.05 * every))


class Rows:
    """A table from `read_table`, by moment and site.

    Rows that differ in `member`, or for probabilities in `threshold`, `tail` and `event`, are one case. Others that
    nothing tells apart are each a site of their own. `positions` is a table of stations that replaces the rows' own.
    """

    def __init__(self, frame: pd.DataFrame, title: str, options: Options, positions: pd.DataFrame | None) -> None:
        self.attrs, self.title, self.options = frame.attrs, title, options
        self.notes = list(frame.attrs.get("notes", []))
        if "lead" not in frame and {"time", "valid_time"} <= {*frame} and (frame["time"] != frame["valid_time"]).any():
            frame = frame.assign(lead=(frame["valid_time"] - frame["time"]) / pd.Timedelta(hours=1))
        if "lead" in frame and 0 < (unknown := frame["lead"].isna()).sum() < len(frame):
            self.notes.append(f"Dropped {unknown.sum():,} row(s) of {title} without a lead.")
            frame = frame[~unknown]
        self.frame = frame = frame.reset_index(drop=True)
        frame.attrs = {}
        time = np.full(len(frame), np.nan)
        if "time" in frame:
            time = frame["time"].to_numpy().astype("datetime64[s]").astype(np.int64).astype(np.float64)
        lead = np.round(frame["lead"].to_numpy(np.float64) * HOUR) if "lead" in frame else np.full(len(frame), np.nan)
        self.moment = _numbered(time, lead)
        time, lead = time[_firsts(self.moment)], lead[_firsts(self.moment)]
        issue, nothing = np.where(np.isnan(lead), np.nan, time), np.full(len(time), np.nan)
        self.times = Times(issue, lead, time + np.nan_to_num(lead), nothing, np.zeros(len(time)))
        self.named = "threshold" in frame and "event" in frame and frame["event"].dtype.kind not in "fiub"
        keys = [key for key in ("threshold", "tail", *["event"] * self.named) if key in frame]
        self.event = _numbered(np.zeros(len(frame)), *(frame[key] for key in keys))
        self.member, self.members = np.zeros(len(frame), np.intp), None
        if "member" in frame:
            self.member, labels = pd.factorize(frame["member"], sort=True, use_na_sentinel=False)
            self.members = tuple(map(str, labels))
        self.site, self.grid = self._sites(positions)

    def forecast(self, columns: Sequence[str]) -> RowPart:
        """Members: these columns, for each `member` if the table has a row for each."""
        rows = self._once(self.member)
        values, unit = self._screened(columns, self.frame.iloc[rows])
        labels = [f"{column} {member}".strip() for member in self.members or [""] for column in columns]
        members = self.members if self.members and len(columns) == 1 else labels if len(labels) > 1 else [""]
        return self._part(columns, rows, values, unit, self.member[rows], tuple(members))

    def observed(self, column: str) -> RowPart:
        """One value for each case. The rows of its members or thresholds must agree."""
        case = _numbered(self.moment, self.site)
        given = self._numbers(column)
        values, known = np.full(case.max() + 1, np.nan), ~np.isnan(given)
        values[case[known]] = given[known]
        if (differs := np.abs(values[case] - given) > 4 * TOLERANCE * np.abs(given)).any():
            row = self.frame.iloc[int(differs.argmax())]
            raise ExframeError(
                f"'{column}' in {self.title} differs between the members or thresholds of one case, "
                f"{some(row[key] for key in ('station', 'time') if key in row)}, so it is no observation. Name another."
            )
        rows = _firsts(case)
        valid = self.times.valid[self.moment[rows]]
        order = np.lexsort((valid, self.site[rows]))
        rows, series = rows[order], {column: values[order]}
        if "time" in self.frame:
            series = {"time": valid[order].astype("datetime64[s]"), **series}
        if "station" in self.frame:
            series = {"station": self.frame["station"].to_numpy()[rows], **series}
        return self._part([column], rows, *self._screened([column], pd.DataFrame(series)), np.zeros_like(rows), ("",))

    def probability(self, columns: Sequence[str]) -> RowPart:
        """A column for each threshold, or one column with a row for each."""
        frame, rows = self.frame, np.arange(len(self.frame))
        values, unit = np.column_stack([self._numbers(name) for name in columns]), self._unit(columns)
        if self.members:
            raise ExframeError(f"{self.title} has a row for each member, so it holds no probabilities. Use --members.")
        if "threshold" not in frame and "tail" not in frame:
            return self._part(columns, rows, values, unit, np.zeros_like(rows), tuple(columns))
        if len(columns) > 1:
            raise ExframeError(
                f"{self.title} has a threshold for each row, so give one probability, not {some(columns)}."
            )
        if any(name in frame and frame[name].dtype.kind not in "fiu" for name in ("threshold", "tail")):
            raise ExframeError(f"{self.title}: threshold or tail holds text. Give plain numbers.")
        limit, tail = frame.reindex(columns=["threshold", "tail"]).to_numpy(np.float64).T
        name = frame["event"].astype(object).fillna("").to_numpy() if self.named else np.full(len(frame), "")
        own = np.isfinite(tail) | (name != "")
        if np.isnan(limit).all() or (np.isnan(limit) & ~own).any():
            raise ExframeError(f"{self.title}: some probabilities have no threshold. Fill that column in every row.")
        if (event := _numbered(np.where(own, np.nan, limit), tail, name)).max() >= _MOST_EVENTS:
            raise ExframeError(
                f"{self.title} has {event.max() + 1} different thresholds. If they are each site's own, "
                "name their event in a column `event` or `tail`."
            )
        self._refuse_repeats(_numbered(self.moment, self.site, event), "threshold")
        if len(operators := set(frame["operator"].dropna()) if "operator" in frame else set()) > 1:
            raise ExframeError(f"{self.title} has the operators {some(sorted(operators))}. Score them apart.")
        events = tuple(Event.of(limit[row], tail[row], str(name[row])) for row in _firsts(event))
        chances = Chances(events, self._unit(["threshold"]), next(iter(operators), ""))
        limits = self._part(["threshold"], rows, limit[:, None], chances.unit, event, chances.labels())
        part = self._part(columns, rows, values, unit, event, chances.labels())
        return replace(part, chances=replace(chances, limits=limits if chances.by_site else None))

    def _sites(self, positions: pd.DataFrame | None) -> tuple[np.ndarray, Grid]:
        frame = self.frame
        facts = pd.DataFrame(
            {key: frame[key] if key in frame and frame[key].dtype.kind in "fi" else np.nan for key in _POSITION},
            frame.index,
        )
        site = (
            pd.factorize(frame["station"], sort=True)[0]
            if "station" in frame
            else _numbered(facts["lat"], facts["lon"])
        )
        if "station" not in frame and self._one_site(positions):
            site = np.zeros_like(site)
        facts = facts.groupby(site).first()
        names = frame["station"].groupby(site).first().to_numpy() if "station" in frame else None
        if positions is not None and (names is not None or len(facts) == 1):
            facts = positions.set_index("station").reindex(names) if names is not None else positions
        cell = _numbered(self.moment, site, self.member, self.event)
        own = np.arange(len(facts))
        if len(frame) > cell.max() + 1:
            if self.members or self.event.any():
                self._refuse_repeats(cell, "member" if self.members else "threshold")
            if "time" in frame:
                self.notes.append(
                    "Some rows have the same time and no station to tell them apart. Each is a case of its own."
                )
            apart = _numbered(site, pd.Series(cell).groupby(cell).cumcount().to_numpy())
            site, own = apart, site[_firsts(apart)]
        columns = (facts[key].to_numpy(np.float64)[own] for key in _POSITION)
        return site, Grid.of_stations(None if names is None else names[own], *columns)

    def _one_site(self, positions: pd.DataFrame | None) -> bool:
        """Whether rows without a station are one series, though its position may be written in several ways."""
        return positions is not None and _numbered(self.moment, self.member, self.event).max() + 1 == len(self.frame)

    def _refuse_repeats(self, cell: np.ndarray, what: str) -> None:
        if len(cell) > cell.max() + 1:
            raise ExframeError(
                f"{self.title} has several rows for one station, time, lead and {what}. "
                f"Name the column that tells them apart, as in {self.options.say('columns', 'NAME', 'station')}."
            )

    def _once(self, member: np.ndarray) -> np.ndarray:
        """A table of probabilities repeats its other values for each event."""
        return _firsts(_numbered(self.moment, self.site, member)) if self.event.any() else np.arange(len(self.frame))

    def _unit(self, columns: Sequence[str]) -> str:
        return self.attrs.get("units", {}).get(columns[0], "")

    def _numbers(self, column: str) -> np.ndarray:
        if (values := self.frame[column]).dtype.kind not in "fiub":
            raise ExframeError(
                f"{self.title}: {column} holds text such as '{next(iter(values.dropna()), '')}', not numbers. "
                "Choose another name, or list the words that mean missing in reading.missing_text."
            )
        return values.to_numpy(np.float64, na_value=np.nan)

    def _screened(self, columns: Sequence[str], frame: pd.DataFrame) -> tuple[np.ndarray, str]:
        frame = frame[[key for key in dict.fromkeys(("station", "time", "lead", *columns)) if key in frame]]
        frame.attrs = {**self.attrs, "notes": []}
        settings = {key: getattr(self.options, key) for key in ("missing_values", "valid_range", "units")}
        frame, notes = quality.screen(frame, columns, **settings, strict=False)
        self.notes += notes
        if len(units := {frame.attrs["units"].get(name, "") for name in columns} - {""}) > 1:
            raise ExframeError(f"The columns {some(columns)} of {self.title} are in {some(units)}. Give them one unit.")
        return frame[list(columns)].to_numpy(), next(iter(units), "")

    def _part(
        self,
        columns: Sequence[str],
        rows: np.ndarray,
        values: np.ndarray,
        unit: str,
        column: np.ndarray,
        members: tuple[str, ...],
    ) -> RowPart:
        order = np.argsort(self.moment[rows], kind="stable")
        return RowPart(
            title=self.title,
            names=tuple(columns),
            grid=self.grid,
            times=self.times,
            unit=unit,
            description=self.attrs.get("descriptions", {}).get(columns[0], ""),
            members=members,
            named=True,
            notes=self.notes,
            screened=True,
            values=values[order],
            starts=np.searchsorted(self.moment[rows][order], np.arange(len(self.times.valid) + 1)),
            site=self.site[rows][order],
            column=column[order],
        )


_POSITION = ("lat", "lon", "altitude")


def _numbered(*keys: np.ndarray | pd.Series) -> np.ndarray:
    """A number for each distinct combination of keys, counting up in the order in which they first appear."""
    number = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        codes, distinct = pd.factorize(key, use_na_sentinel=False)
        if len(distinct) > 1:
            number = pd.factorize(number * len(distinct) + codes)[0] if number.any() else codes
    return number


def _firsts(number: np.ndarray) -> np.ndarray:
    """The first row of each number that `_numbered` gave."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(number), prepend=-1))
