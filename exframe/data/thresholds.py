"""The `thresholds` setting, and each site's thresholds once they are fitted."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from exframe.errors import ExframeError, refuse_unknown
from exframe.events import exceeds, operator


@dataclass(frozen=True)
class Events:
    """The K events to forecast. Each is named by a `fixed` value or by a `tail`, and has NaN for the other.

    `values` (sites, K) holds the thresholds in the data's units, NaN where a site had no training data.
    `base_rates` (sites, K) and `base_rate` (K,) are the events' frequencies in training, by site and overall.
    """

    fixed: np.ndarray
    tail: np.ndarray
    values: np.ndarray
    base_rates: np.ndarray
    base_rate: np.ndarray
    strict: bool = False
    wet_only: bool = False

    def __len__(self) -> int:
        return len(self.fixed)

    def label(self, index: int) -> str:
        """An event's name in messages: 'tail 0.005' or '>= 15'."""
        if np.isnan(self.tail[index]):
            return f"{operator(self.strict)} {self.fixed[index]:g}"
        return f"tail {self.tail[index]:g}"


class Thresholds:
    """`{tail: [...]}`, `{values: [...]}` or both, with `wet_only` and `strict`. The default is tails 0.05 and 0.01."""

    def __init__(self, setting: Mapping[str, Any] | None = None) -> None:
        given = {key: value for key, value in (setting or {}).items() if value is not None}
        refuse_unknown(given, ("tail", "values", "wet_only", "strict"), "thresholds")
        self.values = _numbers("values", given.get("values", []))
        self.tail = _numbers("tail", given.get("tail", [] if len(self.values) else [0.05, 0.01]))
        self.wet_only, self.strict = (_flag(key, given.get(key, False)) for key in ("wet_only", "strict"))
        if ((self.tail <= 0) | (self.tail >= 1)).any():
            raise ExframeError(
                f"thresholds.tail is {self.tail.tolist()}. A tail is a share between 0 and 1, such as 0.05; "
                "thresholds in the data's units go in thresholds.values."
            )
        if not len(self.values) + len(self.tail):
            raise ExframeError("thresholds is empty. Give tail or values, as in {tail: [0.05]}.")

    def fit(self, training: Iterable[np.ndarray]) -> Events:
        """Fit on each site's training values, one array for each site, with NaN for missing ones.

        A tail's threshold is the smallest observed value whose empirical CDF reaches `1 - tail`.
        """
        rows, hits, counts, largest = [], [], [], -np.inf
        for series in training:
            values = series[np.isfinite(series)]
            pool = values[values > 0] if self.wet_only else values
            tails = np.full(len(self.tail), np.nan)
            if len(pool):
                tails = np.quantile(pool, 1 - self.tail, method="inverted_cdf")
                largest = max(largest, pool.max())
            rows.append(np.concatenate([self.values, tails]))
            hits.append([np.count_nonzero(exceeds(values, threshold, self.strict)) for threshold in rows[-1]])
            counts.append(len(values) * np.isfinite(rows[-1]))
        with np.errstate(invalid="ignore"):
            events = Events(
                fixed=np.concatenate([self.values, np.full(len(self.tail), np.nan)]),
                tail=np.concatenate([np.full(len(self.values), np.nan), self.tail]),
                values=np.array(rows),
                base_rates=np.array(hits) / np.array(counts),
                base_rate=np.sum(hits, axis=0) / np.sum(counts, axis=0),
                strict=self.strict,
                wet_only=self.wet_only,
            )
        _refuse_certain(events, largest)
        return events


def _refuse_certain(events: Events, largest: float) -> None:
    for index, rate in enumerate(events.base_rate):
        if not rate > 0:
            raise ExframeError(
                f"The threshold {events.label(index)} is never reached in the training part, whose largest value is "
                f"{largest:g}. Lower it in thresholds, or check the target's units."
            )
        if rate == 1:
            raise ExframeError(
                f"Every training case reaches the threshold {events.label(index)}. Raise it in thresholds; "
                "for rain, set wet_only: true or strict: true."
            )


def _numbers(key: str, value: Any) -> np.ndarray:
    try:
        numbers = np.atleast_1d(np.asarray(value, dtype=np.float64))
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if numbers.ndim != 1 or not np.isfinite(numbers).all() or len(set(numbers)) < len(numbers):
        raise ExframeError(f"thresholds.{key} is {value}. Give a list of different numbers.")
    return numbers


def _flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ExframeError(f"thresholds.{key} is '{value}'. Write true or false.")
    return value
