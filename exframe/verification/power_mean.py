"""The power mean of an ensemble's members (Collard et al. 2025, Eq. 1), and the tuning of its exponent.

Member x scores `s = Phi(z_q + (x - threshold) / scale)`, where `z_q` is the standard normal quantile of the event's
level q. For standardised anomalies the threshold is `z_q` and the scale 1, which leaves the paper's `Phi(x)`.
The power mean `mean(s ** p) ** (1 / p)` ranks cases. It is not a probability. For events below a threshold,
members and thresholds change sign first.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from exframe.errors import ExframeError
from exframe.verification.cases import labels, outcomes, side, site_indices, site_weights, times
from exframe.verification.distribution import member_mean
from exframe.verification.ranks import auc, tally
from exframe.verification.spool import Gather, alone

EXPONENTS = 2 ** np.linspace(0, 10, 41)
_TUNING_VALUES = 5_000_000
_BLOCK_VALUES = 500_000


def power_mean(members: np.ndarray, exponent: float) -> np.ndarray:
    """`mean(Phi(x) ** p) ** (1 / p)` over the last axis of standardised members, in logs. NaN members are absent."""
    return np.exp(_LogScores(np.asarray(members, dtype=np.float64)).power_mean(exponent))


def spread(members: np.ndarray) -> np.ndarray:
    """The members' standard deviation times `sqrt(1 + 1/M)`, over the last axis; NaN for fewer than two.

    If members and observation are alike, its root mean square equals the RMSE of the members' mean.
    """
    count, mean = np.isfinite(members).sum(axis=-1), member_mean(members)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(member_mean((members - mean[..., None]) ** 2) * (count + 1) / (count - 1))


@dataclass(frozen=True)
class PowerMean:
    """The tuned power mean of K events.

    `exponent` (K,) is NaN where the tuning cases had no event, or only events. `level` (K,) is each event's q.
    The rest records the tuning, at the lead `lead` on `cases` cases: `curves` (K, G) is the AUC at each exponent of
    `grid` (G,), and `mean_auc` (K,) that of the ensemble mean. `side` is -1 for events below their threshold.
    """

    exponent: np.ndarray
    level: np.ndarray
    scale: float
    lead: float
    cases: int
    grid: np.ndarray
    curves: np.ndarray
    mean_auc: np.ndarray
    side: int = 1

    def score(self, members: np.ndarray, limit: np.ndarray) -> np.ndarray:
        """The power mean (..., K) of `members` (..., M). The thresholds `limit` broadcast to (..., K)."""
        shape = (*members.shape[:-1], len(self.exponent))
        flat = members.reshape(-1, members.shape[-1])
        limits = np.broadcast_to(limit, shape).reshape(-1, shape[-1])
        result = np.full(limits.shape, np.nan)
        step = max(1, _BLOCK_VALUES // flat.shape[1])
        for start in range(0, len(flat), step):
            rows = slice(start, start + step)
            shared, scores = np.empty(0), None
            for event in np.flatnonzero(np.isfinite(self.exponent)):
                origin = _origin(self.side * limits[rows, event], self.level[event], self.scale)
                # The events of standardised anomalies all have the same member scores.
                if scores is None or not np.array_equal(origin, shared):
                    shared, scores = origin, _LogScores((self.side * flat[rows] - origin[:, None]) / self.scale)
                result[rows, event] = np.exp(scores.power_mean(self.exponent[event]))
        return result.reshape(shape)

    def add_to(self, cases: xr.Dataset) -> xr.Dataset:
        """`cases` with this tuning in `attrs`. Any absent `power_mean`, `mean` or `spread` is made from `members`."""
        if "members" in cases:
            members = cases["members"].transpose("case", "lead", "member").values
            limit = cases["limit"].transpose("case", "event").values[:, None]
            makers = {"power_mean": lambda values: self.score(values, limit), "mean": member_mean, "spread": spread}
            made = {name: make(members) for name, make in makers.items() if name not in cases}
            cases = cases.assign({name: (("case", "lead", "event")[: x.ndim], x) for name, x in made.items()})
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


def tuning_lead(leads: int) -> int:
    """As in the paper, one lead serves for all: the middle one, which is day 7 of 12."""
    return leads // 2


class TuningSample:
    """The cases to tune on: all that are added, or a random choice of them that holds 5 million member values.

    The lot of a case comes from its time and site, so the choice does not depend on the pieces or the processes.
    """

    def __init__(self) -> None:
        self._kept: list[xr.Dataset] = []
        self._seen, self._most, self._bar = 0, 0, np.iinfo(np.uint64).max

    def add(self, cases: xr.Dataset) -> None:
        """Offer cases with their `members`, at the tuning lead alone."""
        time, site = times(cases), site_indices(cases)
        when = self._seen + np.arange(len(site)) if time is None else time.astype("datetime64[s]").astype(np.int64)
        lot, self._seen = pd.util.hash_array(when * 1_000_003 + site), self._seen + len(site)
        rows = np.flatnonzero(lot <= self._bar)
        if self._kept and not len(rows):
            return
        kept = cases[["observed", "limit", "members"]].isel(case=rows).drop_vars(["time", "member"], errors="ignore")
        area = cases["weight"].values[site[rows]] if "weight" in cases.variables else np.ones(len(rows))
        self._kept.append(kept.assign(lot=("case", lot[rows]), area=("case", area)))
        self._most = self._most or max(1, _TUNING_VALUES // cases.sizes["member"])
        if sum(kept.sizes["case"] for kept in self._kept) > 1.5 * self._most:
            self._kept = [self._drawn(self._kept)]
            self._bar = self._kept[0]["lot"].values[-1]

    def tuned(self, gather: Gather = alone) -> PowerMean | None:
        """`tune_exponents` on the choice from all processes; None if nothing was added."""
        shares = gather(self._kept and [self._drawn(self._kept)])
        if not any(shares):
            return None
        cases = self._drawn([kept for share in shares for kept in share])
        sites = {"site_index": ("case", np.arange(cases.sizes["case"])), "weight": ("site", cases["area"].values)}
        return tune_exponents(cases.assign_coords(sites))

    def _drawn(self, pieces: list[xr.Dataset]) -> xr.Dataset:
        width = max(piece.sizes["member"] for piece in pieces)
        pieces = [piece.pad(member=(0, width - piece.sizes["member"])) for piece in pieces]
        cases = xr.concat(pieces, "case", data_vars="minimal", coords="minimal", compat="override", join="override")
        return cases.isel(case=np.argsort(cases["lot"].values, kind="stable")[: self._most])


def tune_exponents(cases: xr.Dataset) -> PowerMean:
    """For each event, the exponent from 1 to 1024 with the best AUC on `cases`, which hold `members`.

    The target counts as a standardised anomaly if its name ends in `anomaly` and its units are `1`. Otherwise the scale
    is the standard deviation of the observations, and an event without a tail takes its level from its frequency.
    """
    if "members" not in cases:
        raise ExframeError("The power mean needs an ensemble's members, and this forecast has none.")
    cases, sign = cases.isel(lead=[tuning_lead(cases.sizes["lead"])]).transpose("case", "lead", ...), side(cases)
    members, observed, limit = cases["members"].values[:, 0], cases["observed"].values[:, 0], cases["limit"].values
    areas = None if (weight := site_weights(cases)) is None else weight[site_indices(cases)]
    usable = np.isfinite(observed) & np.isfinite(members).any(axis=1)
    standardised = str(cases.attrs.get("variable")).endswith("anomaly") and cases.attrs.get("units") == "1"
    scale = 1.0 if standardised or not usable.any() else float(observed[usable].std()) or 1.0

    level = 1 - labels(cases, "tail", "event")
    exponent, mean_auc = np.full((2, len(level)), np.nan)
    curves = np.full((len(level), len(EXPONENTS)), np.nan)
    for index in range(len(level)):
        happened, known = outcomes(cases, observed, limit[:, index])
        rows = usable & known
        event, weight = happened[rows], None if areas is None else areas[rows]
        if event.all() or not event.any():
            continue
        if np.isnan(level[index]):
            frequency = np.average(event, weights=weight)
            level[index] = special.ndtr(sign * float(limit[rows, index][0])) if standardised else 1 - frequency
        values = (sign * members[rows] - _origin(sign * limit[rows, index], level[index], scale)[:, None]) / scale
        scores = _LogScores(values)
        curves[index] = [auc(tally(scores.power_mean(power), event, weight)) for power in EXPONENTS]
        exponent[index] = EXPONENTS[np.argmax(curves[index])]
        mean_auc[index] = auc(tally(member_mean(values), event, weight))
    lead = float(labels(cases, "lead", "lead")[0])
    return PowerMean(exponent, level, scale, lead, int(usable.sum()), EXPONENTS, curves, mean_auc, sign)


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
