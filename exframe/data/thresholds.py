"""The `thresholds` setting, and each site's thresholds once they are fitted."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from exframe.data.return_levels import return_levels
from exframe.errors import ExframeError, refuse_unknown, some
from exframe.events import exceeds, happens, operator

log = logging.getLogger(__name__)


class UnseenEvents(ExframeError):
    """A model that learns from events has none to learn from."""


@dataclass(frozen=True)
class Events:
    """The K events to forecast. Each has a `fixed` value or a `tail`, or else NaN for both and one of `names`.

    `values` (sites, K) holds the thresholds in the data's units, NaN where a site has none.

    Heads and baselines forecast exceedance, whichever side is asked for: `strict` says whether that is `>` or `>=`,
    and `base_rates` (sites, K) and `base_rate` (K,) are its frequencies in training, by site and overall.
    With `below` the event is its complement, so `<=` is kept as `strict` and `below`. `rule` has the user's terms.
    """

    fixed: np.ndarray
    tail: np.ndarray
    values: np.ndarray
    base_rates: np.ndarray
    base_rate: np.ndarray
    strict: bool = False
    wet_only: bool = False
    below: bool = False
    names: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.fixed)

    @property
    def rule(self) -> dict[str, bool]:
        """`strict` and `below` as the user sets them, and as `happens` and `operator` take them."""
        return {"strict": self.strict != self.below, "below": self.below}

    @property
    def operator(self) -> str:
        """The event's comparison, such as '<='."""
        return operator(**self.rule)

    @property
    def unseen(self) -> np.ndarray:
        """Which events (K,) never happened in the training part."""
        return self.base_rate == int(self.below)

    def happened(self, values: Any, threshold: Any) -> Any:
        """Whether the event happened. False where either is NaN."""
        return happens(values, threshold, **self.rule)

    def name(self, index: int) -> str:
        """The name of an event that is neither fixed nor a tail: 'orange' or '10-year level'. Else empty."""
        return self.names[index] if self.names else ""

    def label(self, index: int) -> str:
        """An event's name in messages: 'tail 0.005', '>= 15' or 'orange'."""
        if np.isnan(self.tail[index]):
            return self.name(index) or f"{self.operator} {self.fixed[index]:g}"
        return f"tail {self.tail[index]:g}"

    def notes(self) -> list[str]:
        """A sentence on the events that lie beyond the training record, if there are any."""
        if not self.unseen.any():
            return []
        labels = some(map(self.label, np.flatnonzero(self.unseen).tolist()))
        return [
            f"The training part has no case of {labels}. A distribution "
            "forecasts it from the shape of its tail alone; direct heads and persistence, which learn from cases, are "
            "left out there. If that is a surprise, check the target's units."
        ]

    def require_seen(self, learner: str, chosen: slice = slice(None)) -> None:
        """Refuse a direct head none of whose `chosen` events happened in training."""
        if self.unseen[chosen].all():
            raise UnseenEvents(
                f"{learner} learns from cases of an event, and the training part has none of "
                f"{some(map(self.label, range(len(self))[chosen]))}. Use a distributional head, or other thresholds."
            )


class Thresholds:
    """Any of `values`, `tail`, `columns` and `return_periods`, with `wet_only`, `strict` and `below`.

    The default is tails 0.05 and 0.01.
    """

    def __init__(self, setting: Mapping[str, Any] | None = None) -> None:
        given = {key: value for key, value in (setting or {}).items() if value is not None}
        kinds, flags = ("values", "tail", "columns", "return_periods"), ("wet_only", "strict", "below")
        refuse_unknown(given, (*kinds, *flags), "thresholds")
        self.values, self.return_periods = (_numbers(key, given.get(key, [])) for key in ("values", "return_periods"))
        self.columns = _names(given.get("columns", []))
        others = len(self.values) + len(self.columns) + len(self.return_periods)
        self.tail = _numbers("tail", given.get("tail", [] if others else [0.05, 0.01]))
        self.wet_only, self.strict, self.below = (_flag(key, given.get(key, False)) for key in flags)
        if ((self.tail <= 0) | (self.tail >= 1)).any():
            raise ExframeError(
                f"thresholds.tail is {self.tail.tolist()}. A tail is a share between 0 and 1, such as 0.05; "
                "thresholds in the data's units go in thresholds.values."
            )
        if (self.return_periods <= 0).any():
            raise ExframeError(f"thresholds.return_periods is {self.return_periods.tolist()}. Give years above 0.")
        if not others + len(self.tail):
            raise ExframeError("thresholds is empty. Give tail or values, as in {tail: [0.05]}.")
        if self.below and self.wet_only:
            raise ExframeError("thresholds has both below and wet_only, but dry cases lie below any level. Keep one.")

    def fit(
        self,
        training: Iterable[np.ndarray],
        times: Iterable[np.ndarray] | None = None,
        levels: np.ndarray | None = None,
    ) -> Events:
        """Fit on each site's training values, one array for each site, with NaN for missing ones.

        Return periods need the values' `times`, an array for each site too, and `columns` their `levels`
        (site, column). A tail's threshold is the smallest observed value whose empirical CDF reaches `1 - tail`,
        or `tail` with `below`.
        """
        series = list(training)
        named = [self._own_levels(len(series), levels), self._return_levels(series, times)]
        values = np.hstack([np.array([[*self.values, *self._tails(own)] for own in series]), *named])
        strict = self.strict != self.below
        pairs = list(zip(series, values, strict=True))
        hits = np.array([[np.count_nonzero(exceeds(own, level, strict)) for level in row] for own, row in pairs])
        counts = np.array([np.isfinite(own).sum() * np.isfinite(row) for own, row in pairs])
        fixed, tail = np.full((2, values.shape[1]), np.nan)
        unnamed = len(self.values) + len(self.tail)
        fixed[: len(self.values)], tail[len(self.values) : unnamed] = self.values, self.tail
        names = (*self.columns, *(f"{years:g}-year level" for years in self.return_periods))
        with np.errstate(invalid="ignore"):
            rates = hits / counts, hits.sum(0) / counts.sum(0)
        names = names and ("",) * unnamed + names
        events = Events(fixed, tail, values, *rates, strict, self.wet_only, self.below, names)
        _check(events)
        return events

    def _tails(self, values: np.ndarray) -> np.ndarray:
        pool = values[np.isfinite(values)]
        pool = pool[pool > 0] if self.wet_only else pool
        if not len(pool):
            return np.full(len(self.tail), np.nan)
        return np.quantile(pool, self.tail if self.below else 1 - self.tail, method="inverted_cdf")

    def _own_levels(self, sites: int, levels: np.ndarray | None) -> np.ndarray:
        if not self.columns:
            return np.empty((sites, 0))
        if levels is None:
            raise ExframeError(
                f"thresholds.columns takes {some(self.columns)} from a table of stations, and this data has none. "
                "Give it as data.stations, or use thresholds.values."
            )
        return np.asarray(levels, dtype=np.float64)

    def _return_levels(self, series: list[np.ndarray], times: Iterable[np.ndarray] | None) -> np.ndarray:
        if not len(self.return_periods):
            return np.empty((len(series), 0))
        if times is None:
            raise ExframeError("This datamodule cannot give thresholds.return_periods. Use tail or values.")
        sign = -1 if self.below else 1
        return sign * return_levels([sign * values for values in series], times, self.return_periods)


def _check(events: Events) -> None:
    for index, rate in enumerate(events.base_rate):
        if np.isnan(rate):
            raise ExframeError(f"No site has both training values and a threshold for {events.label(index)}.")
        if rate == int(not events.below):
            remedy = "Raise it in thresholds; for rain, set wet_only: true or strict: true."
            raise ExframeError(
                f"Every training case reaches the threshold {events.label(index)}. "
                + ("Lower it in thresholds, or check the target's units." if events.below else remedy)
            )
        if always := np.count_nonzero(events.base_rates[:, index] == int(not events.below)):
            log.warning(
                "At %d site(s), every training case reaches the threshold %s. For rain, try wet_only or strict.",
                always,
                events.label(index),
            )
    for note in events.notes():
        log.warning(note)


def _numbers(key: str, value: Any) -> np.ndarray:
    try:
        numbers = np.atleast_1d(np.asarray(value, dtype=np.float64))
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if numbers.ndim != 1 or not np.isfinite(numbers).all() or len(set(numbers)) < len(numbers):
        raise ExframeError(f"thresholds.{key} is {value}. Give a list of different numbers.")
    return numbers


def _names(value: Any) -> tuple[str, ...]:
    names = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(name and isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ExframeError(f"thresholds.columns is {value}. Name columns of the stations table, as in [yellow, red].")
    return names


def _flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ExframeError(f"thresholds.{key} is '{value}'. Write true or false.")
    return value
