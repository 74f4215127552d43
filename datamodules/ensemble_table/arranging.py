"""From the rows of a table to arrays by time, station, member and lead."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from exframe.data import tables
from exframe.data.tables.names import matching
from exframe.errors import ExframeError, some

MEMBERS = "members"


def variable_columns(
    frame: pd.DataFrame, members: Sequence[str], predictors: Sequence[str], target: str, apart: bool
) -> dict[str, list[str]]:
    """The columns of each variable, starting with `MEMBERS`. A glob never takes the `target` among others.

    If the observations are `apart`, in files of their own, a forecast may have the target's name.
    """
    groups = {MEMBERS: _columns(frame, members, MEMBERS, target, apart)}
    groups |= {tables.normal_name(name): _columns(frame, [name], "predictors", target, apart) for name in predictors}
    count = len(groups[MEMBERS])
    for name, columns in groups.items():
        if "member" in frame and len(columns) > 1:
            raise ExframeError(f"The data has a row for each member, so {name} must be one of {some(columns)}.")
        if name != MEMBERS and (both := [column for column in columns if column in groups[MEMBERS]]):
            raise ExframeError(f"Both members and predictors name {some(both)}. Narrow one of them.")
        if len(columns) not in (1, count):
            raise ExframeError(
                f"predictors: '{name}' names {len(columns)} columns ({some(columns, 3)}), but there are {count} "
                "members. Give each variable its own entry, with one column or with one for each member."
            )
    return groups


def _columns(frame: pd.DataFrame, patterns: Sequence[str], setting: str, target: str, apart: bool) -> list[str]:
    columns = []
    for pattern in patterns:
        found = tables.match(pattern, frame, setting)
        observed = None if apart and len(found) == 1 else target
        if found != [tables.normal_name(pattern)]:
            numbers = tables.variables(frame)
            found = [name for name in found if name in numbers or frame[name].dtype.kind == "O"]
            found = [name for name in found if name not in (observed, "station", "member")]
        if not found or observed in found:
            raise ExframeError(f"{setting}: '{pattern}' names no forecast, only the target or a key. Name forecasts.")
        # By number, so that the members of two variables pair up in whatever order the file has its columns.
        columns += sorted(found, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(12), name))
    return list(dict.fromkeys(columns))


def present(frame: pd.DataFrame, patterns: Sequence[str]) -> list[str]:
    """The patterns that name a column."""
    return [pattern for pattern in patterns if matching(pattern, [*frame.columns, *frame.attrs.get("unreadable", ())])]


class Grid:
    """The place of each row of a table that has `station`, `time` and `lead`, and perhaps `member`."""

    def __init__(self, frame: pd.DataFrame, stations: Sequence[str], leads: Sequence[float]) -> None:
        self.frame = frame
        times, self.time = pd.factorize(frame["time"].to_numpy(), sort=True)
        self.stations, self.leads = pd.Index(stations), pd.Index(leads, dtype=np.float64)
        self.shape = (len(self.time), len(self.stations), len(self.leads))
        self.place = (times, self.stations.get_indexer(frame["station"]), self.leads.get_indexer(frame["lead"]))

    def field(self, columns: Sequence[str]) -> np.ndarray:
        """One variable as (time, station, member, lead)."""
        values = self.frame[list(columns)].to_numpy(np.float32)
        time, station, lead = self.place
        if "member" in self.frame:
            member, labels = pd.factorize(self.frame["member"], sort=True, use_na_sentinel=False)
            field = self._empty(len(labels))
            field[time, station, member, lead] = values[:, 0]
        else:
            field = self._empty(len(columns))
            field[time, station, :, lead] = values
        return field

    def observed(self, column: str) -> np.ndarray:
        """The observations (time, station, lead) beside the forecasts. The rows of a case's members must agree."""
        values = self.frame[column].to_numpy(np.float64)
        known = np.isfinite(values)
        observed = np.full(self.shape, np.nan)
        observed[tuple(index[known] for index in self.place)] = values[known]
        if (differs := known & (observed[self.place] != values)).any():
            row = self.frame.iloc[int(differs.argmax())]
            raise ExframeError(
                f"'{column}' differs between the members at {row['station']} on {row['time']}, so it is no "
                "observation. Set target to the observed variable, or give observations."
            )
        return observed

    def looked_up(self, observations: pd.DataFrame, column: str) -> np.ndarray:
        """The observations (time, station, lead) from a table of their own, by station and valid time."""
        seconds = np.round(np.nan_to_num(self.leads.to_numpy()) * 3600).astype("timedelta64[s]")
        valid = (self.time[:, None] + seconds).ravel()
        series = observations.pivot(index="time", columns="station", values=column)
        values = series.reindex(index=valid, columns=self.stations).to_numpy(np.float64)
        return values.reshape(self.shape[0], self.shape[2], self.shape[1]).swapaxes(1, 2)

    def _empty(self, members: int) -> np.ndarray:
        return np.full((*self.shape[:2], members, self.shape[2]), np.nan, dtype=np.float32)


def remarks(fields: dict[str, np.ndarray], observed: np.ndarray, target: str) -> list[str]:
    """Sentences on gaps, and on members that cannot be in the target's unit."""
    count = np.isfinite(fields[MEMBERS]).sum(axis=2)
    issued, known = count > 0, np.isfinite(observed)
    notes = []
    if short := np.count_nonzero(issued & (count < fields[MEMBERS].shape[2])):
        notes.append(f"{short:,} of {issued.sum():,} forecasts lack some members, and use those they have.")
    for name, values in list(fields.items())[1:]:
        if gaps := np.count_nonzero(issued & np.isnan(values).all(axis=2)):
            notes.append(f"{gaps:,} of {issued.sum():,} forecasts lack {name}; its training mean stands in.")
    if not known.any():
        return notes
    if unverified := np.count_nonzero(issued & ~known):
        notes.append(f"{unverified:,} of {issued.sum():,} forecasts have no observation, and are inputs only.")
    if unforecast := np.count_nonzero(known & ~issued):
        notes.append(f"Dropped {unforecast:,} case(s) with an observation but no member.")
    if (both := issued & known).sum() >= 30:
        means, values = np.nansum(fields[MEMBERS], axis=2)[both] / count[both], observed[both]
        sizes = np.abs(means).mean(), np.abs(values).mean()
        if max(sizes) > 3 * min(sizes):
            notes.append(
                f"The members average {means.mean():.4g}, but {target} averages {values.mean():.4g}. If their units "
                "differ, convert one with the units setting; else the raw ensemble's scores mean nothing."
            )
    return notes
