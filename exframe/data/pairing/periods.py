"""Making amounts, means and extremes over a period from those that a field has."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from exframe.data.fields import Field
from exframe.data.fields.part import commonest

# Chooses among moments the ones at which a period is wanted to end.
Ends = Callable[[pd.DataFrame], np.ndarray | pd.Series]
_Edges = dict[float, dict[float, tuple[int, int]]]


@dataclass(frozen=True)
class Terms:
    """For each of `moments`, the `rows` (moment, k) of the field that make it, and their `weights`.

    `length` is the period in seconds, or None if values are taken as they are. Shorter lists of terms are filled up
    with their first row, at weight 0. `lacking` holds the ends that could not be made.
    """

    moments: pd.DataFrame
    rows: np.ndarray
    weights: np.ndarray
    length: float | None
    lacking: pd.DataFrame

    def take(self, chosen: np.ndarray) -> "Terms":
        """Some of the moments."""
        moments = self.moments.iloc[chosen].reset_index(drop=True)
        return replace(self, moments=moments, rows=self.rows[chosen], weights=self.weights[chosen])


def method_of(field: Field) -> str:
    """How values combine: `sum`, `mean`, `max` or `min`; `instant` if they do not; empty if nothing tells."""
    return {"total": "sum", "rate": "mean"}.get(field.variable.period, field.variable.period)


def usual_length(field: Field) -> float:
    """The shortest period that most of a field's times allow, or NaN."""
    ends = field.moments.drop_duplicates(["run", "clock"])
    if not field.stated or field.probability or method_of(field) not in ("sum", "mean"):
        return commonest(ends["span"].to_numpy())
    steps = ends.groupby("run")["clock"].diff().to_numpy()
    # A step shortens a period only if the value before began at the same time.
    shared = (ends["clock"] - ends["span"]).groupby(ends["run"]).diff().to_numpy() == 0
    return commonest(np.where(shared, steps, ends["span"]))


def terms(field: Field, length: float | None, method: str, ends: Ends | None = None) -> Terms:
    """Each period of this length that the field allows. Probabilities cannot be combined."""
    moments = field.moments
    wanted = moments[moments["span"] != 0].drop_duplicates(["run", "clock"])
    wanted = wanted[np.asarray(ends(wanted))] if ends else wanted
    if length is None:
        rows = wanted.index.to_numpy()[:, None]
        return Terms(wanted.reset_index(drop=True), rows, np.ones(rows.shape), None, wanted.iloc[:0])
    if not field.observed:
        # No period of a forecast starts before its run.
        wanted = wanted[~(wanted["lead"] < length) | (~field.stated & (wanted["span"].fillna(length) == length))]
    spans = moments["span"].fillna(length)
    whole = moments[spans == length].reset_index().drop_duplicates(["run", "clock"])
    exact = wanted.merge(whole[["run", "clock", "index"]], how="left")["index"].to_numpy()
    paths: list[list[tuple[int, int]] | None] = [None if row != row else [(int(row), 1)] for row in exact.tolist()]
    if not field.probability and method != "instant":
        rows_of, clocks, widths = moments.groupby("run").indices, moments["clock"].tolist(), spans.tolist()
        built, edges = None, _Edges()
        for at in np.flatnonzero(np.isnan(exact)).tolist():
            row = wanted.index[at]
            if (run := moments["run"].iat[row]) != built:
                built, edges = run, _edges(rows_of[run], clocks, widths, method in ("sum", "mean"))
            paths[at] = _path(edges, clocks[row], clocks[row] - length)
    found = [path for path in paths if path]
    width = max(map(len, found), default=1)
    filled = np.array([path + [(path[0][0], 0)] * (width - len(path)) for path in found], dtype=np.intp)
    rows, signs = filled.reshape(len(found), width, 2).transpose(2, 0, 1)
    made = np.array([bool(path) for path in paths], dtype=bool)
    weights = signs * (spans.to_numpy()[rows] / length if method == "mean" else 1.0)
    return Terms(wanted[made].reset_index(drop=True), rows, weights, length, wanted[~made])


def _edges(rows: np.ndarray, clocks: list[float], spans: list[float], subtract: bool) -> _Edges:
    """A value leads from its period's end back to the start. Where values can be subtracted, it also leads forth."""
    edges: _Edges = defaultdict(dict)
    for row in rows.tolist():
        end, start = clocks[row], clocks[row] - spans[row]
        edges[end][start] = (row, 1)
        edges.setdefault(start, {})
        if subtract:
            edges[start][end] = (row, -1)
    return edges


def _path(edges: _Edges, end: float, start: float) -> list[tuple[int, int]] | None:
    """The fewest values that lead from `end` back to `start`, with their signs."""
    paths: dict[float, list[tuple[int, int]]] = {end: []}
    waiting = [end] if start in edges else []
    for time in waiting:
        ways = edges.get(time, {})
        if start in ways:
            return [*paths[time], ways[start]]
        for other, term in ways.items():
            # A way may pass the start only to come back by a subtraction, as from the start of a total.
            if other not in paths and other < end and (time > start or other > start):
                paths[other] = [*paths[time], term]
                waiting.append(other)
    return None
