"""Noticing observations whose times mean something else than the end of their period, such as its start."""

import numpy as np

from exframe.data.fields.part import HOUR
from exframe.data.pairing.extract import Extract
from exframe.data.pairing.pairs import Pairing, matched

# The most that is compared.
_MOMENTS, _SITES, _VALUES = 400, 300, 12_000
# It takes so many cases and times, and so much less unexplained variance, for another reading to be named.
_CASES, _TIMES, _SHARE = 100, 12, 0.8


class Timing:
    """Compares the first forecasts with their observations, and with those one period earlier and later."""

    def __init__(self, pairing: Pairing) -> None:
        self.pairing, self._rows = pairing, list[np.ndarray]()
        self._times: set[float] = set()
        self._step = pairing.observed.length or 0.0
        field = pairing.observed.field
        # Bounds, and a forecast's own rows, leave no doubt.
        if field.moments["issue"].notna().any() or any(np.isfinite(part.times.span).any() for part in field.parts):
            self._step = 0.0
        self._room = _MOMENTS if self._step and field.moments["valid"].notna().all() else 0

    def add(self, moments: np.ndarray, sites: np.ndarray, values: np.ndarray) -> None:
        """`values` (moment, member, site) are the forecasts of these moments at these sites."""
        if not self._room:
            return
        moments, chosen = moments[: self._room], np.s_[:: 1 + len(sites) // _SITES]
        values, pairing = values[: self._room, :, chosen], self.pairing.take(sites[chosen])
        self._room -= len(moments)
        with np.errstate(invalid="ignore"):
            columns = [np.nansum(values, axis=1) / np.isfinite(values).sum(axis=1)]
        ours, theirs = pairing.forecast.take(moments), pairing.observed
        for shift in (0, -self._step, self._step):
            moved = ours.take(np.arange(len(moments)))
            moved.moments[["valid", "clock"]] += shift
            near = Extract.of(
                theirs.field,
                theirs.terms.length,
                method=theirs.method,
                places=theirs.places,
                ends=lambda found, wanted=moved.moments["valid"]: found["valid"].isin(wanted),  # type: ignore[misc]
            )
            columns.append(Pairing(moved, near, matched(moved, near), []).observations(np.arange(len(moments))))
        known = np.isfinite(columns).all(axis=0)
        self._rows.append(np.array(columns)[:, known])
        self._times |= set(ours.moments["valid"][np.any(known, axis=1)])
        if sum(rows.shape[1] for rows in self._rows) >= _VALUES and len(self._times) >= _TIMES:
            self._room = 0

    def notes(self) -> list[str]:
        """A sentence if the forecasts fit the observations of another period far better."""
        if len(self._times) < _TIMES or (rows := np.hstack(self._rows)).shape[1] < _CASES or not np.ptp(rows, 1).all():
            return []
        own, *others = np.corrcoef(rows)[0, 1:].clip(0)
        if 1 - max(others) ** 2 >= _SHARE * (1 - own**2):
            return []
        field, later = self.pairing.observed.field, bool(np.argmax(others))
        hours, end = field.options.period(field.names)
        hours = hours or field.variable.hours or self._step / HOUR
        end += self._step / HOUR * (-1 if later else 1)
        setting = field.options.say("periods", f"[{end - hours:g},{end:g}]", field.name)
        return [
            f"The forecasts fit the values of {field.name} that are stamped {self._step / HOUR:g} h "
            f"{'later' if later else 'earlier'} far better (a correlation of {max(others):.2f} against {own:.2f}), so "
            f"the times may be wrong. If those are the periods that the forecasts are for, give {setting}."
        ]
