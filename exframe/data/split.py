"""Dividing whole days (UTC), and stations, into training, validation and test parts, once or in folds."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from exframe.errors import ExframeError, refuse_unknown

Part = Literal["train", "val", "test"]
PARTS: tuple[Part, ...] = ("train", "val", "test")
UNUSED = -1

_DATES = ("train_start", "train_end", "val_end", "test_start", "test_end")
_FOLDS = ("folds", "fold", "rolling", "by")
# The fold that tests on nothing.
ALL = "all"
# Within a fold, this share of the days that are not tested validates, in spells of about this many days.
_VALIDATING, _SPELL = 0.15, 14
_IN_ORDER = (0.7, 0.15, 0.15)
_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Partition:
    """The part of every day: run `i` starts on day `starts[i]` (days since 1970) and belongs to `parts[i]`.

    If stations are `held_out`, the test part has those alone, and the other parts have the rest. With `every_day`
    they are tested on all days in use.
    """

    starts: np.ndarray
    parts: np.ndarray
    held_out: tuple[str, ...] = ()
    every_day: bool = False

    def of(self, times: np.ndarray) -> np.ndarray:
        """The index in `PARTS` of each time's day, or `UNUSED`."""
        return self.parts[np.searchsorted(self.starts, _days(times), side="right") - 1]

    def serves(self, part: str, stations: Sequence[str]) -> np.ndarray:
        """Which of the stations have cases in a part."""
        held_out = set(self.held_out)
        return np.array([not held_out or (name in held_out) == (part == "test") for name in stations], dtype=bool)

    def seen_by(self, part: str) -> Self:
        """The days' parts at the stations that a part has."""
        if part != "test" or not self.every_day:
            return self
        return replace(self, parts=np.where(self.parts == UNUSED, UNUSED, 2).astype(np.int8))


class Split:
    """The `split` setting.

    - Nothing: the first 70 % of the days train, the next 15 % validate and the rest test.
    - `train_end` and `val_end`, inclusive. `train_start`, `test_start` and `test_end` leave days out.
      `val_fraction` validates on that share of the training days, drawn at random, and makes `val_end` optional.
    - `days: [train, val, test]`: shares of whole days, drawn at random with `seed`.
    - `folds`: blocks of days, each tested once; with `rolling`, after training on earlier days only. `by: station`
      holds out groups of stations instead. `fold` picks one, counted from 1, or `all` to test on nothing.
    """

    def __init__(self, setting: Mapping[str, Any] | None = None) -> None:
        given = {key: value for key, value in (setting or {}).items() if value is not None}
        refuse_unknown(given, (*_DATES, "val_fraction", "days", "seed", *_FOLDS), "split")
        self.dates = {key: _date(key, given[key]) for key in _DATES if key in given}
        self.shares: Any = given.get("days")
        self.val_fraction = given.get("val_fraction", 0)
        self.seed = given.get("seed", 0)
        if not isinstance(self.val_fraction, int | float) or not 0 <= self.val_fraction < 1:
            raise ExframeError(f"split.val_fraction is {self.val_fraction}. Give a share between 0 and 1.")
        self.folds: int = given.get("folds", 0)
        self.fold: int | str | None = given.get("fold")
        self.rolling, self.by = given.get("rolling", False), given.get("by", "day")
        if given.keys() & _FOLDS:
            self._check_folds()
        elif self.shares is not None:
            self._check_shares()
        elif self.dates or self.val_fraction:
            self._check_dates()

    @property
    def crossed(self) -> bool:
        """Whether the setting stands for all its folds, rather than for one partition."""
        return bool(self.folds) and self.fold is None

    def fit(self, times: np.ndarray, stations: Sequence[str] | None = None) -> Partition:
        """Divide the days on which `times` fall, and the `stations` that could be forecast.

        Only dates and names matter, never the values observed. Folds without a `fold` give the last one.
        """
        days = np.unique(_days(times))
        if len(days) < len(PARTS):
            raise ExframeError(f"The data covers {len(days)} day(s). A split needs at least one for each part.")
        if self.folds:
            partition = self._by_fold(days, stations)
        else:
            partition = self._by_date(days) if self.dates else self._by_share(days)
        found = partition.of(days.astype("datetime64[D]"))
        for code, part in enumerate(PARTS[:2]):
            if not (found == code).any():
                first, last = days[[0, -1]].astype("datetime64[D]")
                raise ExframeError(f"split leaves the {part} part empty. Choose dates within {first} to {last}.")
        return partition

    def _check_folds(self) -> None:
        if type(self.folds) is not int or self.folds < 2:
            raise ExframeError(f"split.folds is {self.folds or 'missing'}. Give 2 or more, as in {{folds: 5}}.")
        if self.fold not in (None, ALL, *range(1, self.folds + 1)):
            raise ExframeError(f"split.fold is {self.fold}. Give a number from 1 to {self.folds}, or {ALL}.")
        if self.by not in ("day", "station") or not isinstance(self.rolling, bool):
            raise ExframeError("split.by must be day or station, and split.rolling true or false.")
        if self.by == "station" and self.rolling:
            raise ExframeError(
                "split cannot roll by station. For later days at unseen stations, add train_end, val_end."
            )
        dated = self.dates.keys() - {"train_start", "test_end"}
        if self.shares is not None or (dated and self.by == "day"):
            raise ExframeError(f"split has both folds and {min(dated, default='days')}. Keep one of the two.")
        if dated:
            self._check_dates()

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
        return _of_days(days, parts)

    def _by_fold(self, days: np.ndarray, stations: Sequence[str] | None) -> Partition:
        fold = self.folds if self.fold is None else self.fold
        held_out = self._held_out(stations, int(fold)) if self.by == "station" and fold != ALL else ()
        if held_out and "train_end" in self.dates:
            return replace(self._by_date(days), held_out=held_out)
        used = (days >= self.dates.get("train_start", -_NEVER)) & (days <= self.dates.get("test_end", _NEVER))
        parts = np.where(used, 0, UNUSED).astype(np.int8)
        if self.by == "day" and fold != ALL:
            blocks = np.array_split(np.flatnonzero(used), self.folds + self.rolling)
            if not len(blocks[-1]):
                raise ExframeError(f"split.folds is {self.folds}, but the data has {used.sum()} day(s). Give fewer.")
            tested = blocks[int(fold) - 1 + self.rolling]
            parts[tested] = 2
            if self.rolling:
                parts[tested[-1] + 1 :] = UNUSED
        training = np.flatnonzero(parts == 0)
        parts[training[_spells(len(training), self.val_fraction or _VALIDATING)]] = 1
        return replace(_of_days(days, parts), held_out=held_out, every_day=bool(held_out))

    def _held_out(self, stations: Sequence[str] | None, fold: int) -> tuple[str, ...]:
        if stations is None:
            raise ExframeError("This datamodule cannot hold out stations. Remove by from split.")
        if len(stations) < self.folds:
            raise ExframeError(
                f"split has {self.folds} folds by station, but the data has {len(stations)}. Give fewer."
            )
        order = np.random.default_rng(self.seed).permutation(sorted(stations))
        return tuple(sorted(order[fold - 1 :: self.folds].tolist()))


def _spells(days: int, share: float) -> np.ndarray:
    """A share of `days` positions, in evenly spread spells, so that all seasons validate and the last days train."""
    count = min(days, max(1, round(share * days)))
    spells = max(1, count // _SPELL)
    chosen = np.arange(count)
    return chosen + ((chosen * spells // max(count, 1) + 0.5) * (days - count) / spells).astype(int)


def _of_days(days: np.ndarray, parts: np.ndarray) -> Partition:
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
