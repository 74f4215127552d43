"""Putting rows in order, and merging or refusing those with the same keys."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from exframe.data.tables.cells import is_clock, is_date
from exframe.data.tables.forecast_keys import likely_role
from exframe.errors import ExframeError, some

# With so many conflicts, and in so many of the cases, no row is there by mistake.
_MANY = 10
_MOST_CASES = 0.3


class ConflictError(ExframeError):
    """Rows have the same keys and different values."""


def in_order(frame: pd.DataFrame, keys: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows sorted by their keys, otherwise as they came; and a number that rows with the same keys share.

    Named events keep the order in which they first appear.
    """
    rank, first, rest_sorted = np.zeros(len(frame), dtype=np.int64), np.empty(0), False
    for key in reversed(keys):
        rest_sorted, first = _ascends(rank), _codes(frame[key])
        if (int(rank.max()) + 1) * (int(first.max()) + 1) > 1 << 62:
            rank, first = (pd.factorize(numbers, sort=True)[0] for numbers in (rank, first))
        rank += first.astype(np.int64, copy=False) * (rank.max() + 1)
    if _ascends(rank):
        return frame, rank
    # Rows that come hour by hour need sorting by their stations' small numbers alone, which is several times faster.
    order = np.argsort(first if rest_sorted else rank, kind="stable")
    return frame.take(order), rank[order]


def _ascends(numbers: np.ndarray) -> bool:
    return bool((numbers[1:] >= numbers[:-1]).all())


def _codes(column: pd.Series) -> np.ndarray:
    """Whole numbers from 0 on, in the order of a key's values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy()
    if column.dtype.kind == "M":
        seconds = column.to_numpy().view(np.int64) // 10**9
        return seconds - seconds.min()
    return pd.factorize(column, sort=column.name != "event", use_na_sentinel=False)[0]


def merge_duplicates(
    frame: pd.DataFrame, rank: np.ndarray, keys: list[str], choice: str | None, place: Callable[[int], str]
) -> tuple[pd.DataFrame, list[str]]:
    """Make one row of sorted rows with the same keys. Each fills the others' gaps; numbers that differ conflict.

    `choice` is `reading.duplicates`, and `place` tells where the row with a given index came from.
    """
    first = np.concatenate([[True], rank[1:] != rank[:-1]])
    if first.all():
        return frame, []
    shared = ~(first & np.append(first[1:], True))
    groups = frame[shared].groupby(rank[shared], sort=False)
    numbers = [name for name in frame.columns if name not in keys and frame[name].dtype.kind == "f"]
    low, high = groups[numbers].min(), groups[numbers].max()
    # The same value may have been stored once in single and once in double precision.
    conflicts = high - low > 2.5e-7 * high.abs()
    count = int(conflicts.any(axis=1).sum())
    if count and not choice:
        clashing = conflicts.index[conflicts.any(axis=1)]
        rows, extra = np.flatnonzero(np.isin(rank, clashing[:1000])), int(np.isin(rank, clashing).sum()) - count
        advice = _advice(frame.iloc[rows].drop(columns=keys), rank[rows], keys, extra, int(first.sum()))
        raise _conflict(frame[rank == clashing[0]], conflicts.loc[clashing[0]].idxmax(), keys, count, place, advice)
    merged = groups.last() if choice == "last" else groups.first()
    if choice == "drop":
        merged[numbers] = merged[numbers].mask(conflicts)
    result = frame[first].copy()
    for name in frame.columns.difference(keys):
        result.loc[shared[first], name] = merged[name].to_numpy()
    note = f"Merged {np.count_nonzero(~first):,} row(s) into others with the same {' and '.join(keys)}"
    return result, [note + (f"; {count:,} conflicted (reading.duplicates: {choice})." if count else ".")]


def _conflict(
    rows: pd.DataFrame, name: str, keys: list[str], count: int, place: Callable[[int], str], advice: str
) -> ConflictError:
    values = rows[name].dropna().drop_duplicates()
    case = ", ".join(f"{key} {rows[key].iloc[0]}" for key in keys)
    return ConflictError(
        f"{place(values.index[0])} and {place(values.index[1])} are both for {case}, but {name} is "
        f"{values.iloc[0]:g} in one and {values.iloc[1]:g} in the other; {count:,} such conflict(s) in all. {advice}"
    )


def _advice(rows: pd.DataFrame, case: np.ndarray, keys: list[str], count: int, cases: int) -> str:
    """What to do about `count` rows too many in so many `cases`. `rows` are some in conflict, without their keys."""
    if name := _missed_key(rows, case):
        values = [f"{value:g}" if isinstance(value, float) else str(value) for value in rows[name].value_counts().index]
        if all(map(is_date, values)):
            remedy = f"If it is the time, set columns: {{time: {name}}}"
        elif all(map(is_clock, values)):
            remedy = f"If it is the time of day, set columns: {{time_of_day: {name}}}"
        else:
            role = "station" if "station" not in keys else "variable" if rows[name].dtype.kind != "f" else "hour"
            role = likely_role(name) or role
            remedy = f"Keep one with where: {{{name}: [{values[0]}]}}"
            remedy += f" or, if it is the {role}, set columns: {{{role}: {name}}}"
            remedy += ", and the time must then be that of the run's start" * (role == "lead")
        return f"The column {name} tells them apart ({some(values, 3)}). {remedy}."
    if count >= max(_MANY, _MOST_CASES * cases):
        return (
            "With so many, a key is missing. Name it with columns: {station: NAME} or {time_of_day: NAME}, take the "
            "station from the files' names with reading.station_pattern, or keep one kind of row with where."
        )
    other = (
        "reading.timezone if these are local times"
        if "station" in keys
        else "columns: {station: NAME} if there are stations"
    )
    return f"Set {other}. If they are duplicates, set reading.duplicates to first, last or drop."


def _missed_key(rows: pd.DataFrame, case: np.ndarray) -> str | None:
    """A column that tells the rows of each case apart, with the same few values in case after case."""
    cases, largest = len(np.unique(case)), np.unique(case, return_counts=True)[1].max()
    found = []
    for name, column in rows.items():
        numeric = column.dtype.kind == "f"
        apart = 1 - pd.DataFrame({"case": case, "value": column.to_numpy()}).duplicated().mean()
        if column.hasnans or apart < 0.95 or (numeric and (cases < 3 or (column % 1).any())):
            continue
        dated = not numeric and is_date(str(column.iloc[0]))
        if dated or column.nunique() <= (largest if numeric else max(2 * largest, cases / 2)):
            found.append((numeric, str(name)))
    return min(found, key=lambda item: item[0], default=(False, None))[1]
