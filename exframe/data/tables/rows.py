"""Putting rows in order, and merging or refusing those with the same keys."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from exframe.errors import ExframeError


def in_order(frame: pd.DataFrame, keys: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows sorted by their keys, otherwise as they came; and a number that rows with the same keys share."""
    rank = np.zeros(len(frame), dtype=np.int64)
    for key in keys:
        codes, values = pd.factorize(frame[key], sort=True, use_na_sentinel=False)
        if int(rank.max()) * len(values) > 1 << 62:
            rank = pd.factorize(rank, sort=True)[0]
        rank = rank * len(values) + codes
    if (rank[1:] >= rank[:-1]).all():
        return frame, rank
    order = np.argsort(rank, kind="stable")
    return frame.take(order), rank[order]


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
        group = conflicts.any(axis=1).idxmax()
        raise _conflict(frame[rank == group], conflicts.loc[group].idxmax(), keys, count, place)
    merged = groups.last() if choice == "last" else groups.first()
    if choice == "drop":
        merged[numbers] = merged[numbers].mask(conflicts)
    result = frame[first].copy()
    for name in frame.columns.difference(keys):
        result.loc[shared[first], name] = merged[name].to_numpy()
    note = f"Merged {np.count_nonzero(~first):,} row(s) into others with the same {' and '.join(keys)}"
    return result, [note + (f"; {count:,} conflicted (reading.duplicates: {choice})." if count else ".")]


def _conflict(rows: pd.DataFrame, name: str, keys: list[str], count: int, place: Callable[[int], str]) -> ExframeError:
    values = rows[name].dropna().drop_duplicates()
    case = ", ".join(f"{key} {rows[key].iloc[0]}" for key in keys)
    hint = (
        "reading.timezone if these are local times"
        if "station" in keys
        else "columns: {station: NAME} if there are stations"
    )
    return ExframeError(
        f"{place(values.index[0])} and {place(values.index[1])} are duplicates ({case}), but {name} is "
        f"{values.iloc[0]:g} in one and {values.iloc[1]:g} in the other; {count:,} such conflict(s) in all. "
        f"Set reading.duplicates to first, last or drop, or set {hint}."
    )
