"""The power mean of an ensemble's members (Collard et al. 2025, Eq. 1), and the tuning of its exponent.

Member x scores `s = Phi(z_q + (x - threshold) / scale)`, where `z_q` is the standard normal quantile of the event's
level q. For standardised anomalies the threshold is `z_q` and the scale 1, which leaves the paper's `Phi(x)`.
The power mean `mean(s ** p) ** (1 / p)` ranks cases. It is not a probability.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import special

from exframe.errors import ExframeError
from exframe.events import exceeds

EXPONENTS = 2 ** np.linspace(0, 10, 41)
_TUNING_VALUES = 5_000_000
_BLOCK_VALUES = 500_000


def power_mean(members: np.ndarray, exponent: float) -> np.ndarray:
    """`mean(Phi(x) ** p) ** (1 / p)` over the last axis of standardised members, in logs. NaN members are absent."""
    return np.exp(_LogScores(np.asarray(members, dtype=np.float64)).power_mean(exponent))


@dataclass(frozen=True)
class PowerMean:
    """The tuned power mean of K events.

    `exponent` (K,) is NaN where the tuning cases had no event, or only events. `level` (K,) is each event's q.
    The rest records the tuning, at the lead `lead` on `cases` cases: `curves` (K, G) is the AUC at each exponent of
    `grid` (G,), and `mean_auc` (K,) that of the ensemble mean.
    """

    exponent: np.ndarray
    level: np.ndarray
    scale: float
    lead: float
    cases: int
    grid: np.ndarray
    curves: np.ndarray
    mean_auc: np.ndarray

    def score(self, members: np.ndarray, limit: np.ndarray) -> np.ndarray:
        """The power mean (..., K) of `members` (..., M). The thresholds `limit` broadcast to (..., K)."""
        shape = (*members.shape[:-1], len(self.exponent))
        flat = members.reshape(-1, members.shape[-1])
        limits = np.broadcast_to(limit, shape).reshape(-1, shape[-1])
        result = np.full(limits.shape, np.nan)
        step = max(1, _BLOCK_VALUES // flat.shape[1])
        for start in range(0, len(flat), step):
            rows = slice(start, start + step)
            shared, scores = None, None
            for event in np.flatnonzero(np.isfinite(self.exponent)):
                origin = _origin(limits[rows, event], self.level[event], self.scale)
                # The events of standardised anomalies all have the same member scores.
                if scores is None or not np.array_equal(origin, shared):
                    shared, scores = origin, _LogScores((flat[rows] - origin[:, None]) / self.scale)
                result[rows, event] = np.exp(scores.power_mean(self.exponent[event]))
        return result.reshape(shape)

    def add_to(self, cases: xr.Dataset) -> xr.Dataset:
        """`cases` with this tuning in `attrs`, and with `power_mean` made from `members` unless it is there."""
        if "power_mean" not in cases:
            members = cases["members"].transpose("case", "lead", "member").values
            limit = cases["limit"].transpose("case", "event").values[:, None]
            cases = cases.assign(power_mean=(("case", "lead", "event"), self.score(members, limit)))
        return cases.assign_attrs(power_mean=self.to_dict())

    def exponential_fit(self) -> tuple[float, float, float]:
        """The `a`, `b` and R² of `ln p = a + b q` by least squares; NaN with under three tuned levels."""
        tuned = np.isfinite(self.exponent)
        level, logarithm = self.level[tuned], np.log(self.exponent[tuned])
        if len(np.unique(level)) < 3:
            return np.nan, np.nan, np.nan
        slope, intercept = np.polyfit(level, logarithm, 1)
        explained = np.corrcoef(level, logarithm)[0, 1] ** 2 if np.ptp(logarithm) else np.nan
        return float(intercept), float(slope), float(explained)

    def to_dict(self) -> dict[str, Any]:
        """Numbers and lists, as a checkpoint holds them."""
        return {key: np.asarray(value).tolist() for key, value in dataclasses.asdict(self).items()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        fields: dict[str, Any] = {key: np.array(value) if np.ndim(value) else value for key, value in stored.items()}
        return cls(**fields)


def tuning_sample(cases: int, members: int) -> np.ndarray:
    """The positions, ascending, of the cases to tune on: all, or a seeded draw that holds 5 million member values."""
    most = max(1, _TUNING_VALUES // members)
    if cases <= most:
        return np.arange(cases)
    return np.sort(np.random.default_rng(0).choice(cases, most, replace=False))


def tune_exponents(cases: xr.Dataset) -> PowerMean:
    """For each event, the exponent from 1 to 1024 with the best AUC on `cases`, which hold `members`.

    As in the paper, one lead serves for all: the middle one, which is day 7 of 12. The target counts as a
    standardised anomaly if its name ends in `anomaly` and its units are `1`. Otherwise the scale is the standard
    deviation of the observations, and an event without a tail takes its level from its frequency.
    """
    if "members" not in cases:
        raise ExframeError("The power mean needs an ensemble's members, and this forecast has none.")
    cases = cases.isel(lead=cases.sizes["lead"] // 2, case=tuning_sample(cases.sizes["case"], cases.sizes["member"]))
    members, observed = cases["members"].transpose("case", "member").values, cases["observed"].values
    limit = cases["limit"].transpose("case", "event").values
    weight = cases["weight"].values[cases["site_index"].values] if "weight" in cases else np.ones(len(observed))
    usable = np.isfinite(observed) & np.isfinite(members).any(axis=1)
    standardised = str(cases.attrs.get("variable")).endswith("anomaly") and cases.attrs.get("units") == "1"
    scale = 1.0 if standardised or not usable.any() else float(observed[usable].std()) or 1.0

    level = 1 - cases["tail"].values.astype(np.float64)
    exponent, mean_auc = np.full((2, len(level)), np.nan)
    curves = np.full((len(level), len(EXPONENTS)), np.nan)
    for index in range(len(level)):
        rows = usable & np.isfinite(limit[:, index])
        event, weights = exceeds(observed[rows], limit[rows, index], cases.attrs.get("strict", False)), weight[rows]
        if event.all() or not event.any():
            continue
        if np.isnan(level[index]):
            frequency = np.average(event, weights=weights)
            level[index] = special.ndtr(float(limit[rows, index][0])) if standardised else 1 - frequency
        values = (members[rows] - _origin(limit[rows, index], level[index], scale)[:, None]) / scale
        scores = _LogScores(values)
        curves[index] = [auc(scores.power_mean(candidate), event, weights) for candidate in EXPONENTS]
        exponent[index] = EXPONENTS[np.argmax(curves[index])]
        mean_auc[index] = auc(np.nanmean(values, axis=1), event, weights)
    return PowerMean(exponent, level, scale, float(cases["lead"]), int(usable.sum()), EXPONENTS, curves, mean_auc)


def placements(score: np.ndarray, others: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The weighted share of `others` that lie below each score, ties counting half."""
    order = np.argsort(others)
    ordered, below = others[order], np.concatenate([[0], np.cumsum(weight[order], dtype=np.float64)])
    sides = below[np.searchsorted(ordered, score, "left")] + below[np.searchsorted(ordered, score, "right")]
    return sides / (2 * below[-1])


def auc(score: np.ndarray, event: np.ndarray, weight: np.ndarray) -> float:
    """The exact weighted AUC of any score; NaN without both events and non-events."""
    if event.all() or not event.any():
        return np.nan
    return float(np.average(placements(score[event], score[~event], weight[~event]), weights=weight[event]))


class _LogScores:
    """The members' `ln Phi(x)`, relative to each case's largest so that no power of them all underflows."""

    def __init__(self, values: np.ndarray) -> None:
        logs = special.log_ndtr(values)
        present = ~np.isnan(logs)
        self.count = np.maximum(present.sum(axis=-1), 1)
        self.top = np.fmax.reduce(logs, axis=-1)
        self.relative = np.where(present, logs - self.top[..., None], -np.inf)

    def power_mean(self, exponent: float) -> np.ndarray:
        """The logarithm of the power mean."""
        # The floor keeps exp off its slow path for results that are too small to count.
        total = np.exp(np.maximum(exponent * self.relative, -700)).sum(axis=-1)
        return self.top + np.log(total / self.count) / exponent


def _origin(limit: np.ndarray, level: float, scale: float) -> np.ndarray:
    """The value that scores one half. It is exactly 0 for anomalies, whose thresholds were rounded to float32."""
    origin = limit.astype(np.float64) - scale * special.ndtri(level)
    return np.where(abs(origin) < 1e-6 * scale, 0.0, origin)
