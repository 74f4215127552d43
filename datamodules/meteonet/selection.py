"""Which issue times and stations Baggio and Muzy (2026, sections 3.1 and 3.3.3) make samples of."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from exframe.data.description import Input
from exframe.errors import ExframeError

from ..stations.extras import Extra, Lookup, Query
from ..stations.planner import Planner
from ..stations.record import Record
from ..stations.timeline import HOUR, lead_steps

_DAY = 24 * HOUR
_ARCHIVE_DAYS = 1096


class WithinTheDay(Extra):
    """Adds no input, but keeps a sample's targets on the day of its issue time: up to 17:00 for six leads."""

    def claims(self, path: Path) -> bool:
        return False

    def describe(self, query: Query) -> tuple[dict[str, Input], dict[str, Any]]:
        return {}, {}

    def open(self, query: Query, state: dict[str, Any], files: list[Path] | None = None) -> Lookup:
        return _Early(query)


class _Early(Lookup):
    reason = "the last lead would fall on the next day"

    def __init__(self, query: Query) -> None:
        seconds = query.time.astype("datetime64[s]").astype(np.int64)
        self.early, self.sites = _ends_in_time(seconds, max(query.leads)), len(query.sites)

    def cut(self, time: np.ndarray, site: np.ndarray) -> dict[str, torch.Tensor]:
        return {}

    def usable(self) -> np.ndarray:
        return np.broadcast_to(self.early[:, None], (len(self.early), self.sites))


@dataclass(frozen=True)
class PaperPlanner(Planner):
    """Forecasts the stations that have every target of `minimum_samples` issue times in three years.

    Only the training days are looked at, and the count is scaled to their number.
    """

    minimum_samples: int

    def sites(self, record: Record, training: np.ndarray) -> np.ndarray:
        leads = lead_steps(self.leads, HOUR)
        issues = record.seconds[training]
        days = len(np.unique(issues // _DAY))
        issues = issues[_ends_in_time(issues, max(leads))]
        observed = np.pad(np.isfinite(record.column(self.target)), ((0, 0), (0, 1)))
        counts = np.all([observed[:, record.rows(issues + lead * HOUR)] for lead in leads], axis=0).sum(1)
        needed = max(1, self.minimum_samples * days / _ARCHIVE_DAYS)
        if counts.max() < needed:
            raise ExframeError(
                f"No station has {needed:.0f} samples of '{self.target}' in the {days} training day(s); the most is "
                f"{counts.max()}. Lower data.minimum_samples, or check the station files."
            )
        return counts >= needed


def _ends_in_time(seconds: np.ndarray, lead: float) -> np.ndarray:
    return seconds % _DAY + lead * HOUR < _DAY
