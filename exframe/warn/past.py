"""Past forecasts with their observations, each on its own grid."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from exframe.data.fields import Field
from exframe.data.fields.part import HOUR
from exframe.data.pairing import Pairing, Sources, doubts_on_units, meet, pair
from exframe.errors import ExframeError, suggest
from exframe.warn import periods
from exframe.warn.inputs import checked_hours, unsaid

log = logging.getLogger(__name__)


class Past:
    """`decisions` says how the two were read and brought together, and `outside` which sites cannot be served."""

    def __init__(self, sources: Sources, forecast: Field, members: str) -> None:
        self.forecast, self.observed = forecast, sources.observation(forecast, [members], "--observed")
        sources.refuse_unused()
        here, there, notes = meet(forecast, self.observed)
        self._places, self.decisions = (here, there), list[str]()
        self._described = [*here.describe(forecast), *there.describe(self.observed)]
        self.outside = [note for note in notes if note not in self._described]

    def control(self, label: str | int | None) -> int:
        """Which member stands for a deterministic forecast: the first, unless another is named."""
        members = self.forecast.members
        if label is not None and str(label) not in members:
            raise ExframeError(f"There is no member '{label}' to serve as the control. {suggest(label, members)}")
        return 0 if label is None else members.index(str(label))

    def statistic(self, below: bool) -> str:
        """How values make a longer period where no file says so. A sum of winds or temperatures means nothing."""
        kinds = {self.forecast.variable.kind, self.observed.variable.kind}
        return ("min" if below else "max") if kinds & {"speed", "temperature"} else "sum"

    def paired(self, hours: float | None, leads: Sequence[float] | None, statistic: str) -> Pairing:
        """Over periods of so many hours, or else over the observations' own."""
        if hours is not None:
            hours = checked_hours(hours, "accumulation")
        elif self.forecast.variable.period == self.observed.variable.period == "total":
            hours = periods.hours_of(self.forecast)
        ends = periods.ends(self.forecast, hours, leads)
        pairing = pair(self.forecast, self.observed, self._places, hours=hours, ends=ends, statistic=statistic)
        self._say([*pairing.notes, *doubts_on_units(pairing), *self._described])
        return replace(pairing, forecast=periods.whole(pairing.forecast), observed=periods.whole(pairing.observed))

    def remark(self) -> None:
        """Add what was noticed in the values, once they have been read."""
        self._say([*unsaid(self.forecast), *unsaid(self.observed)])
        self.decisions = list(dict.fromkeys([*self.decisions, *self.forecast.remarks(), *self.observed.remarks()]))

    def _say(self, notes: list[str]) -> None:
        for note in dict.fromkeys(notes):
            if note not in self.decisions:
                self.decisions.append(note)
                log.info(note)


def settled_hours(pairing: Pairing) -> float | None:
    """The period that was made or that the forecast states, or None if its values are taken as they come."""
    ours, theirs = pairing.forecast, pairing.observed
    known = ours.field.stated or ours.changes_period or theirs.changes_period
    return float(ours.terms.length / HOUR) if known and ours.terms.length else None
