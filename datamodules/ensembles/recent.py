"""How wrong the ensemble has lately been at each station, as inputs. Errors persist from hours to weeks."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .archive import Archive
from .features import blocks, transformed

CHANNELS = ("recent error: latest", "recent error: 4 days", "recent error: 30 days", "recent error: unknown")
_DAY = 86_400
_SPANS = (4 * _DAY, 30 * _DAY)
_KNOTS = 8
# A mean of errors is shrunk as if it also held errors of 0 for this share of its span.
_SHRINKAGE = 0.15
# A station's usual error counts half after so many cases.
_CASES = 20
# In standard deviations, so that one false report does not spoil a month of forecasts.
_LIMIT = 4.0
# The share of training samples that get none, so that the model also serves without past observations.
_WITHHELD = 0.12
_FEWEST_TIMES = 90


@dataclass(frozen=True)
class RecentErrors:
    """An error is the observation less what the members' mean usually stands for, after `transform`, over `scale`.

    That is a `line` and the `bends` at `knots`, so the members may be another variable, plus `usual` (training
    station, lead). `spans` are the seconds before the issue time that each mean covers, and `counts` its usual errors.
    """

    transform: str
    line: np.ndarray
    knots: np.ndarray
    bends: np.ndarray
    usual: np.ndarray
    scale: float
    spans: list[int]
    counts: list[float]

    @classmethod
    def fit(cls, archive: Archive, rows: np.ndarray, targets: np.ndarray, transform: str) -> Self | None:
        """Fit on the training `rows`. None if they are few, or a target may not lie after its issue time."""
        if not np.min(archive.leads) > 0 or len(rows) < _FEWEST_TIMES:
            return None
        issued, valid = _seconds(archive.time[rows]), np.unique(_seconds(archive.valid_time()[rows]))
        before = np.searchsorted(valid, issued, side="right")
        if not before.any() or (age := int(np.median((issued - valid[before - 1])[before > 0]))) >= _SPANS[0]:
            return None
        spans = [age + 1, *_SPANS]
        counts = [float(np.median(before - np.searchsorted(valid, issued - span, side="right"))) for span in spans]

        means, observed = _means(archive, rows, transform), transformed(targets, transform)
        known = np.isfinite(means + observed)
        x, y = means[known], observed[known]
        line = np.linalg.lstsq(np.column_stack([x, np.ones(len(x))]), y, rcond=None)[0]
        group = np.unique(np.searchsorted(np.quantile(x, np.arange(1, _KNOTS) / _KNOTS), x), return_inverse=True)[1]
        knots, bends = (np.bincount(group, values) / np.bincount(group) for values in (x, y - np.polyval(line, x)))
        errors = observed - np.polyval(line, means) - np.interp(means, knots, bends)
        usual = np.nansum(errors, 0) / (known.sum(0) + _CASES)
        return cls(transform, line, knots, bends, usual, float(np.nanstd(errors - usual)) or 1.0, spans, counts)

    def to_dict(self) -> dict[str, Any]:
        """The keywords that make it again."""
        return dataclasses.asdict(self)

    def at(
        self, archive: Archive, rows: np.ndarray, trained_as: np.ndarray, usable: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The `CHANNELS` (rows, station, channel), from the observations up to each issue time.

        `usable` says, for valid times (time,), which observations (time, station) may be used.
        """
        issued, all_valid = _seconds(archive.time[rows]), _seconds(archive.valid_time())
        found = np.zeros((len(rows), len(archive.sites), len(CHANNELS)), dtype=np.float32)
        if not len(rows):
            return found
        past = np.flatnonzero(((all_valid > issued.min() - max(self.spans)) & (all_valid <= issued.max())).any(1))
        valid, errors = self._errors(archive, past, trained_as)
        known = np.isfinite(errors) & usable(valid.astype("datetime64[s]"))
        sums, counts = (np.pad(values.cumsum(0), ((1, 0), (0, 0))) for values in (np.where(known, errors, 0), known))
        last = np.searchsorted(valid, issued, side="right")
        for channel, (span, usual) in enumerate(zip(self.spans, self.counts, strict=True)):
            first = np.searchsorted(valid, issued - span, side="right")
            count = counts[last] - counts[first]
            found[..., channel] = (sums[last] - sums[first]) / np.maximum(count + _SHRINKAGE * usual, 1)
            if span == _SPANS[0]:
                found[..., -1] = count == 0
        return found

    def _errors(self, archive: Archive, rows: np.ndarray, trained_as: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The valid times of some rows, and at each the error (time, station) of the shortest lead that has one."""
        means = _means(archive, rows, self.transform)
        expected = np.polyval(self.line, means) + np.interp(means, self.knots, self.bends)
        seen = (trained_as >= 0) & (trained_as < len(self.usual))
        expected += np.where(seen[:, None], self.usual[np.where(seen, trained_as, 0)], 0)
        by_lead = ((transformed(archive.observed[rows], self.transform) - expected) / self.scale).clip(-_LIMIT, _LIMIT)
        valid, place = np.unique(_seconds(archive.valid_time()[rows]), return_inverse=True)
        place, errors = place.reshape(len(rows), len(archive.leads)), np.full((len(valid), len(archive.sites)), np.nan)
        for lead in np.argsort(archive.leads)[::-1]:
            own = by_lead[..., lead]
            errors[place[:, lead]] = np.where(np.isnan(own), errors[place[:, lead]], own)
        return valid, errors


def withhold(channels: np.ndarray) -> None:
    """Make a seeded share of the samples look as if no past observation were known."""
    channels[np.random.default_rng(0).random(len(channels)) < _WITHHELD] = [0] * (len(CHANNELS) - 1) + [1]


def _seconds(time: np.ndarray) -> np.ndarray:
    return time.astype("datetime64[s]").astype(np.int64)


def _means(archive: Archive, rows: np.ndarray, transform: str) -> np.ndarray:
    """The mean of the members that are present, (rows, station, lead), or NaN."""
    means = np.empty((len(rows), *archive.observed.shape[1:]))
    for block in blocks(archive.members, len(rows)):
        members = transformed(archive.members[rows[block]], transform)
        count = np.isfinite(members).sum(axis=2)
        means[block] = np.nansum(members, axis=2) / np.where(count, count, np.nan)
    return means
