"""Dividing whole days (UTC) into training, validation and test parts."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from exframe.errors import ExframeError, refuse_unknown

Part = Literal["train", "val", "test"]
PARTS: tuple[Part, ...] = ("train", "val", "test")
UNUSED = -1

_DATES = ("train_start", "train_end", "val_end", "test_start", "test_end")
_IN_ORDER = (0.7, 0.15, 0.15)
_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Partition:
    """The part of every day: run `i` starts on day `starts[i]` (days since 1970) and belongs to `parts[i]`."""

    starts: np.ndarray
    parts: np.ndarray

    def of(self, times: np.ndarray) -> np.ndarray:
        """The index in `PARTS` of each time's day, or `UNUSED`."""
        return self.parts[np.searchsorted(self.starts, _days(times), side="right") - 1]


class Split:
    """The `split` setting.

    - Nothing: the first 70 % of the days train, the next 15 % validate and the rest test.
    - `train_end` and `val_end`, inclusive. `train_start`, `test_start` and `test_end` leave days out.
      `val_fraction` validates on that share of the training days, drawn at random, and makes `val_end` optional.
    - `days: [train, val, test]`: shares of whole days, drawn at random with `seed`.
    """

    def __init__(self, setting: Mapping[str, Any] | None = None) -> None:
        given = {key: value for key, value in (setting or {}).items() if value is not None}
        refuse_unknown(given, (*_DATES, "val_fraction", "days", "seed"), "split")
        self.dates = {key: _date(key, given[key]) for key in _DATES if key in given}
        self.shares: Any = given.get("days")
        self.val_fraction = given.get("val_fraction", 0)
        self.seed = given.get("seed", 0)
        if not isinstance(self.val_fraction, int | float) or not 0 <= self.val_fraction < 1:
            raise ExframeError(f"split.val_fraction is {self.val_fraction}. Give a share between 0 and 1.")
        if self.shares is not None:
            self._check_shares()
        elif self.dates or self.val_fraction:
            self._check_dates()

    def fit(self, times: np.ndarray) -> Partition:
        """Divide the days on which `times` fall. Only the dates matter, never the values observed."""
        days = np.unique(_days(times))
        if len(days) < len(PARTS):
            raise ExframeError(f"The data covers {len(days)} day(s). A split needs at least one for each part.")
        partition = self._by_date(days) if self.dates else self._by_share(days)
        found = partition.of(days.astype("datetime64[D]"))
        for code, part in enumerate(PARTS[:2]):
            if not (found == code).any():
                first, last = days[[0, -1]].astype("datetime64[D]")
                raise ExframeError(f"split leaves the {part} part empty. Choose dates within {first} to {last}.")
        return partition

    def _check_shares(self) -> None:
        if self.dates or self.val_fraction:
            raise ExframeError("split has both days and dates. Keep one of the two.")
        shares = self.shares
        numbers = isinstance(shares, list | tuple) and all(isinstance(x, int | float) and x >= 0 for x in shares)
        if not numbers or len(shares) != len(PARTS) or abs(sum(shares) - 1) > 1e-6:
            raise ExframeError(f"split.days is {shares}. Give three shares that add up to 1, as in [0.85, 0.1, 0.05].")

    def _check_dates(self) -> None:
        if "train_end" not in self.dates or not ("val_end" in self.dates or self.val_fraction):
            raise ExframeError("split by date needs train_end, and val_end or val_fraction.")
        keys = list(self.dates)
        for index, key in enumerate(keys[1:]):
            earlier = keys[index]
            if self.dates[key] < self.dates[earlier] + (key == "test_start"):
                raise ExframeError(f"split.{key} must come after split.{earlier}. Put the dates in order.")

    def _by_date(self, days: np.ndarray) -> Partition:
        dates = self.dates
        val_end = dates.get("val_end", dates["train_end"])
        starts = [
            -_NEVER,
            dates.get("train_start", -_NEVER),
            dates["train_end"] + 1,
            val_end + 1,
            dates.get("test_start", val_end + 1),
            dates.get("test_end", _NEVER - 1) + 1,
        ]
        partition = Partition(np.array(starts), np.array([UNUSED, 0, 1, UNUSED, 2, UNUSED], dtype=np.int8))
        if not self.val_fraction:
            return partition
        training = days[partition.of(days.astype("datetime64[D]")) == 0]
        count = max(1, round(self.val_fraction * len(training)))
        chosen = np.random.default_rng(self.seed).permutation(training)[:count]
        edges = np.unique(np.concatenate([partition.starts, chosen, chosen + 1]))
        parts = partition.of(edges.astype("datetime64[D]"))
        parts[np.isin(edges, chosen)] = 1
        return Partition(edges, parts)

    def _by_share(self, days: np.ndarray) -> Partition:
        held_out = [max(1, round(share * len(days))) if share else 0 for share in (self.shares or _IN_ORDER)[1:]]
        parts = np.repeat(np.arange(3, dtype=np.int8), [max(0, len(days) - sum(held_out)), *held_out])[: len(days)]
        if self.shares:
            parts = np.random.default_rng(self.seed).permutation(parts)
        # A day that the data did not have was never trained on, so it can serve as a test day later.
        starts = np.unique(np.concatenate([[-_NEVER], days, days + 1]))
        runs = np.full(len(starts), 2, dtype=np.int8)
        runs[np.searchsorted(starts, days)] = parts
        changes = np.concatenate([[True], runs[1:] != runs[:-1]])
        return Partition(starts[changes], runs[changes])


def _days(times: np.ndarray) -> np.ndarray:
    return np.asarray(times).astype("datetime64[D]").astype(np.int64)


def _date(key: str, value: object) -> int:
    try:
        if re.fullmatch(r"\d{4}-\d\d-\d\d([ T]00:00:00)?", str(value)):
            return int(np.datetime64(str(value)[:10], "D").astype(np.int64))
    except ValueError:
        pass
    raise ExframeError(f"split.{key} is '{value}', which is not a day. Write it as YYYY-MM-DD.")
