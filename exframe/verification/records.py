"""Other people's forecasts or observations as records: one for each site, time and lead, with their values."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from exframe.errors import ExframeError, some
from exframe.events import TOLERANCE
from exframe.verification.flattening import OBSERVED


@dataclass
class Records:
    """`values` (record, K) holds members, or the probabilities of `events`, or the one observation.

    `site` indexes `sites`, which has `station`, `lat` and `lon`. Sites are known by `label`: "station", "position",
    or "" for a single nameless one. `lead` is in hours, NaN if there is none. `limit` (record, K) has the thresholds
    of a file that states its own `events`, as rows of `threshold` and `tail`.
    """

    source: str
    site: np.ndarray
    sites: pd.DataFrame
    label: str
    time: np.ndarray | None
    lead: np.ndarray
    values: np.ndarray
    units: str = ""
    observed: np.ndarray | None = None
    observed_units: str = ""
    events: pd.DataFrame | None = None
    limit: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def valid(self) -> np.ndarray | None:
        """The time that each record is about."""
        return None if self.time is None else self.time + np.round(np.nan_to_num(self.lead) * 3600).astype("m8[s]")

    def take(self, rows: np.ndarray) -> Self:
        """Some of the records."""
        arrays = {name: getattr(self, name) for name in ("site", "time", "lead", "values", "observed", "limit")}
        return replace(self, **{name: array[rows] for name, array in arrays.items() if array is not None})


def numbered(*keys: np.ndarray | None) -> np.ndarray:
    """A number for each distinct combination of keys, counting up in the order in which they first appear."""
    given = [key for key in keys if key is not None]
    number = np.zeros(len(given[0]), dtype=np.int64)
    for key in given:
        codes, distinct = pd.factorize(key, use_na_sentinel=False)
        if len(distinct) > 1:
            number = pd.factorize(number * len(distinct) + codes)[0] if number.any() else codes
    return number


def firsts(number: np.ndarray) -> np.ndarray:
    """The first row of each number that `numbered` gave."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(number), prepend=-1))


def records_of(frame: pd.DataFrame, source: str, probability: bool = False) -> Records:
    """The records of a table with `attrs` `values`, `units` and `notes`.

    Rows that differ only in `member`, or for probabilities in `threshold` and `tail`, become one record.
    """
    names, units = frame.attrs["values"], frame.attrs["units"]
    for name in (*names, *[OBSERVED] * (OBSERVED in frame)):
        if frame[name].dtype.kind not in "fiub":
            raise ExframeError(
                f"{source}: {name} holds text such as '{next(iter(frame[name].dropna()), '')}', not numbers. "
                "Choose another name, or list the words that mean missing after --reading.missing_text."
            )
    if "time" in frame and frame["time"].isna().any():
        raise ExframeError(f"{source}: some times are missing. Give every value its time.")
    precision = np.float32 if all(frame[name].dtype == np.float32 for name in names) else np.float64
    records = Records(
        source,
        *_sites(frame),
        time=frame["time"].to_numpy().astype("datetime64[s]") if "time" in frame else None,
        lead=frame["lead"].to_numpy(np.float64) if "lead" in frame else np.full(len(frame), np.nan),
        values=np.array(frame[names].to_numpy(precision), order="C"),
        units=units.get(names[0], ""),
        observed=frame[OBSERVED].to_numpy(np.float64, copy=True) if OBSERVED in frame else None,
        observed_units=units.get(OBSERVED, ""),
        notes=list(frame.attrs.get("notes", [])),
    )
    if "threshold" in frame or "tail" in frame:
        if not probability:
            # A table of probabilities repeats its other values for each event.
            member = frame["member"].to_numpy() if "member" in frame else None
            event = numbered(*(frame[name].to_numpy() for name in ("threshold", "tail") if name in frame))
            repeat = numbered(records.site, records.time, records.lead, member)
            once = np.flatnonzero(event == event[firsts(repeat)][repeat])
            records, frame = records.take(once), frame.iloc[once]
        elif len(names) > 1:
            raise ExframeError(f"{source} has a threshold for each row, so give one probability, not {some(names)}.")
        else:
            return _by_event(records, frame)
    if "member" in frame:
        return _widened(records, numbered(frame["member"].to_numpy()), "member")[0]
    return records


def with_thresholds(records: Records, thresholds: Sequence[float]) -> Records:
    """Probabilities with `events` and `limit`: the file's own that were asked for, or one threshold for each column."""
    asked = pd.DataFrame({"threshold": np.array(thresholds, dtype=float), "tail": np.nan})
    if records.events is None or records.limit is None:
        if len(thresholds) != records.values.shape[1]:
            raise ExframeError(
                f"{records.source} gives {records.values.shape[1]} probabilities for each case, but --thresholds has "
                f"{len(thresholds)} values. Give one probability for each threshold, in the same order."
            )
        return replace(records, events=asked, limit=np.broadcast_to(asked["threshold"], records.values.shape))
    if not thresholds:
        return records
    stated = records.events["threshold"].to_numpy()
    found = np.isclose(asked[["threshold"]].to_numpy(), stated, rtol=4 * TOLERANCE, atol=0)
    if not found.any(axis=1).all():
        known = [f"tail {tail:g}" if np.isnan(value) else f"{value:g}" for value, tail in records.events.to_numpy()]
        raise ExframeError(
            f"{records.source} has no probability for {thresholds[int(found.any(axis=1).argmin())]:g}, only for "
            f"{some(known, 10)}. Choose among those, or leave out --thresholds to score them all."
        )
    values = records.values[:, found.argmax(axis=1)]
    return replace(records, events=asked, values=values, limit=np.broadcast_to(asked["threshold"], values.shape))


def _sites(frame: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame, str]:
    placed = all(name in frame and frame[name].dtype.kind in "fi" for name in ("lat", "lon"))
    lat, lon = (frame[name].to_numpy(np.float64) if placed else np.full(len(frame), np.nan) for name in ("lat", "lon"))
    if "station" in frame:
        site, names = pd.factorize(frame["station"])
        positions = pd.DataFrame({"lat": lat, "lon": lon}).groupby(site).first()
        return site, positions.assign(station=list(map(str, names))), "station"
    site = numbered(lat, lon)
    sites = pd.DataFrame({"lat": lat[firsts(site)], "lon": lon[firsts(site)]})
    names = [
        f"{abs(y):.4f}{'NS'[y < 0]} {abs(x):.4f}{'EW'[x < 0]}" if placed else ""
        for y, x in zip(sites["lat"].tolist(), ((sites["lon"] + 180) % 360 - 180).tolist(), strict=True)
    ]
    return site, sites.assign(station=names), "position" if placed else ""


def _by_event(records: Records, frame: pd.DataFrame) -> Records:
    if any(name in frame and frame[name].dtype.kind not in "fiu" for name in ("threshold", "tail")):
        raise ExframeError(f"{records.source}: threshold or tail holds text. Give plain numbers.")
    limit, tail = frame.reindex(columns=["threshold", "tail"]).to_numpy(np.float64).T
    fixed = np.where(np.isnan(tail), limit, np.nan)
    if np.isnan(limit).all() or np.isnan(np.fmax(fixed, tail)).any():
        raise ExframeError(f"{records.source}: some probabilities have no threshold. Fill that column in every row.")
    event = numbered(fixed, tail)
    if event.max() >= 100:
        raise ExframeError(
            f"{records.source} has {event.max() + 1} different thresholds. If they are each site's own, "
            "name their event in a column `tail`."
        )
    wide, row = _widened(records, event, "threshold")
    wide.limit = np.full(wide.values.shape, np.nan)
    wide.limit[row, event] = limit
    # Seven digits name a single-precision 0.1 as 0.1.
    labels = {"threshold": fixed[firsts(event)], "tail": tail[firsts(event)]}
    wide.events = pd.DataFrame(labels).map(lambda value: float(f"{value:.7g}"))
    return wide


def _widened(records: Records, column: np.ndarray, what: str) -> tuple[Records, np.ndarray]:
    """One record for each site, time and lead, with each row's values in its `column`; and each row's record."""
    row = numbered(records.site, records.time, records.lead)
    count, width = int(row.max()) + 1, int(column.max()) + 1
    if np.bincount(row * width + column).max() > 1:
        raise ExframeError(
            f"{records.source} has several rows for one station, time, lead and {what}. "
            "Name the column that tells them apart, as in --columns.station NAME."
        )
    wide = records.take(firsts(row))
    values = np.full((count, width, records.values.shape[1]), np.nan, dtype=records.values.dtype)
    values[row, column] = records.values
    wide.values = values.reshape(count, -1)
    if records.observed is not None:
        wide.observed = agreed(records.observed, row)
        if wide.observed is None:
            raise ExframeError(f"{records.source}: the observation changes with the {what}. Give each case one.")
    return wide, row


def agreed(values: np.ndarray, number: np.ndarray) -> np.ndarray | None:
    """The one value of each number's rows, NaN aside, or None if some rows disagree."""
    given, result = ~np.isnan(values), np.full(number.max() + 1, np.nan)
    result[number[given]] = values[given]
    return result if np.allclose(result[number[given]], values[given], rtol=4 * TOLERANCE, atol=0) else None
