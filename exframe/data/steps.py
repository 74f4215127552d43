"""The step in which each station reports, at each time. Networks mix instruments, and replace them over the years."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from exframe.events import STEP_SLACK, TOLERANCE

KEYS = ("resolution", "origin", "written")
# A step holds while all but a few of the last changes of value lie on it. By chance that happens once in 1e9 times.
_WINDOW, _STRAYS = 40, 2
_DIGITS = (1.0, 0.1, 0.01, 0.001)
_PLAIN = (*_DIGITS, 10.0, 5.0, 2.0, 0.5, 0.25, 0.2, 0.05, 0.02)
_KNOT, _MILE = 1852 / 3600, 0.44704
# Whole knots, mph, km/h and m/s in one another, tenths of m/s in km/h, hundredths of an inch in mm, and °F in °C.
_CONVERTED = (_KNOT, 3.6 * _KNOT, _KNOT / _MILE, _MILE, 3.6 * _MILE, 1 / 3.6, 3.6, 1 / _KNOT, 0.36, 0.254, 5 / 9)
# Whole °C in °F, and whole and tenths of °C in K.
_SHIFTED = ((1.8, 32 % 1.8, 0.0), (1.0, 0.15, 0.0), (0.1, 0.05, 0.0))
_USUAL = [
    *((step, 0.0, 0.0) for step in (*_PLAIN, *_CONVERTED)),
    *_SHIFTED,
    # Unless most written values are skipped, a coarser step cannot be told, and matters little.
    *((step, 0.0, written) for step in _CONVERTED for written in _DIGITS[:3] if step >= 1.7 * written),
]


@dataclass(frozen=True)
class Steps:
    """`choices` (choice, 3) holds `KEYS`, as a batch has them, and `index` (site, time) the choice after each report.

    It follows from the site's reports up to that time, so a forecast can know it. Only a record's first 40 changes
    of value look ahead, unless the step at its start is given.
    """

    choices: np.ndarray
    index: np.ndarray

    @classmethod
    def find(cls, values: Iterable[np.ndarray], step: float, origin: float, start: np.ndarray | None = None) -> Self:
        """From `values` (site, time), with NaN for missing ones.

        `step` and `origin` are the network's, and hold where nothing else fits. `start` (site, 3) has each site's
        choice before the first time, or NaN.
        """
        start = np.empty((0, 3)) if start is None else np.asarray(start, dtype=np.float64)
        given = [(step, origin, 0.0), *map(tuple, start[~np.isnan(start[:, 0])].tolist())]
        # A usual step that is the network's but for its last digits would only stand in its way.
        usual = [row for row in _USUAL if row[2] or not np.allclose(row[:2], (step, origin), 1e-4, 1e-4 * step)]
        choices = np.array(list(dict.fromkeys([*given, *usual])))
        index = []
        for site, series in enumerate(values):
            first = np.flatnonzero((choices == start[site]).all(1)).tolist() if len(start) else []
            index.append(_follow(np.asarray(series), choices, first[0] if first else None))
        return cls(choices, np.array(index, dtype=np.uint8))

    @property
    def uniform(self) -> bool:
        """Whether the network's step holds throughout."""
        return not self.index.any()

    @property
    def latest(self) -> np.ndarray:
        """Each site's choice after its last report, (site, 3)."""
        return self.choices[self.index[:, -1]]

    def at(self, site: np.ndarray, time: np.ndarray, leads: int) -> dict[str, np.ndarray]:
        """The batch's `KEYS` for indices of sites and of issue times, which broadcast, with a last axis for leads."""
        found = self.choices.astype(np.float32)[self.index[site, time]]
        return {key: np.repeat(found[..., [at]], leads, -1) for at, key in enumerate(KEYS)}

    def note(self, name: str) -> str:
        """A sentence on the commonest steps."""
        counts = sum(np.bincount(row, minlength=len(self.choices)) for row in self.index) + np.zeros(1)
        shares = (
            f"{self.choices[at, 0]:.4g} ({counts[at] / counts.sum():.0%} of the time)"
            for at in np.argsort(-counts)[: min(4, np.count_nonzero(counts))]
        )
        return f"The step of '{name}' is taken for each station and period: {', '.join(shares)}."


def _follow(series: np.ndarray, choices: np.ndarray, start: int | None) -> np.ndarray:
    """One site's choice at each time. Dry spells and a value that stays would fit any step, so only changes count."""
    rows = np.flatnonzero(np.isfinite(series))
    rows = rows[(series[rows] != 0) & (np.diff(series[rows], prepend=np.nan) != 0)]
    values = series[rows].astype(np.float64)
    chosen = np.zeros(len(rows), dtype=np.uint8)
    # The finest first, so that a coarser one that fits replaces it. Of equal steps, the exact one is better.
    for choice in sorted(_likely(values, choices), key=lambda at: (choices[at, 0], -choices[at, 2], -at)):
        strays = np.cumsum(~_on(values, *choices[choice]))
        strays[_WINDOW:] -= strays[:-_WINDOW].copy()
        chosen[strays <= _STRAYS] = choice
    early = values[: _WINDOW - 1]
    if start is None:
        start = int(chosen[_WINDOW - 1]) if len(rows) >= _WINDOW else 0
    chosen[: len(early)] = start
    if (refuted := np.cumsum(~_on(early, *choices[start])) > _STRAYS).any():
        chosen[: len(early)][refuted] = _digits(early, choices)[refuted]
    return np.append(np.uint8(start), chosen)[np.searchsorted(rows, np.arange(len(series)), side="right")]


def _likely(values: np.ndarray, choices: np.ndarray) -> list[int]:
    """The choices that fit some short stretch of the values. Stretches lie so close that no long period is missed."""
    if len(values) < _WINDOW:
        return []
    length = (_WINDOW - _STRAYS) // (_STRAYS + 1)
    ends = np.append(np.arange(length, len(values), 10 * _WINDOW), len(values))
    stretches = values[ends[:, None] - np.arange(1, length + 1)]
    fitting = np.any(np.all(_on(stretches, *choices.T[..., None, None]), 2), 1)
    return np.flatnonzero(fitting & (choices[:, 0] > 0)).tolist()


def _digits(values: np.ndarray, choices: np.ndarray) -> np.ndarray:
    """The choice for too few values to tell more: the last digit that has been used so far."""
    chosen = np.zeros(len(values), dtype=np.uint8)
    for step in reversed(_DIGITS):
        choice = np.flatnonzero(np.isclose(choices, (step, 0, 0), 1e-4, 1e-7).all(1))[0]
        chosen[np.logical_and.accumulate(_on(values, step, 0.0, 0.0))] = choice
    return chosen


def _on(
    values: np.ndarray, step: np.ndarray | float, origin: np.ndarray | float, written: np.ndarray | float
) -> np.ndarray:
    """Which values are `origin + k * step`, rounded to multiples of `written` if that is not 0."""

    def near(offsets: np.ndarray, size: np.ndarray | float, slack: np.ndarray | float) -> np.ndarray:
        miss = np.abs(offsets - np.round(offsets / np.where(size, size, 1)) * size)
        return (miss <= slack + STEP_SLACK * size + TOLERANCE * np.abs(values)) | (size == 0)

    return near(values - origin, step, written / 2) & near(values, written, 0)
