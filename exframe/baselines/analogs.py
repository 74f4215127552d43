"""Forecasts from similar past cases: the k-nearest-neighbour and kernel estimators of Pic et al. (2023)."""

import itertools
import logging
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri

from exframe.baselines.base import Baseline
from exframe.baselines.neighbours import Neighbours
from exframe.baselines.predictors import Cases, Kind, Predictors
from exframe.data.datamodule import Batch, DataModule
from exframe.data.rain import usual_space
from exframe.errors import ExframeError
from exframe.model import noise
from exframe.model.ensemble import EnsembleForecast
from exframe.model.spaces import SPACES, Space, choice

_TRAINING_CASES, _VALIDATION_CASES = 500_000, 2_000
# A site with fewer cases draws on those of all sites, of which there are at most so many.
_FEWEST_OWN, _MOST_SHARED = 20, 20_000
_MOST_NEIGHBOURS, _MOST_VALUES, _MOST_PAIRS = 2048, 2048, 2**22
log = logging.getLogger(__name__)


class _Past:
    """The training cases at one lead, searched by predictors that are multiplied by `factors`."""

    def __init__(self, cases: Cases, lead: int, factors: np.ndarray, local: bool, seed: int) -> None:
        known = cases.known()[:, lead]
        self.x, self.y, self.site = (
            values[known].numpy() for values in (cases.x[:, lead], cases.y[:, lead], cases.site)
        )
        self.factors, self.local, self.seed = factors, local, seed
        self._pools: dict[int, tuple[Neighbours, np.ndarray]] = {}

    def searches(
        self, x: np.ndarray, site: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Neighbours, np.ndarray]]:
        """For each pool of cases: which rows of `x` draw on it, their points, its search, and its targets."""
        enough = np.flatnonzero(np.bincount(self.site) >= _FEWEST_OWN)
        pool = np.where(self.local & np.isin(site, enough), site, -1)
        usable = np.isfinite(x).all(-1) & (len(self.y) > 0)
        for key in np.unique(pool[usable]):
            if key not in self._pools:
                own = np.flatnonzero(self.site == key) if key >= 0 else self._shared()
                self._pools[key] = Neighbours(self._points(self.x[own]), self.seed), self.y[own]
            rows = np.flatnonzero(usable & (pool == key))
            yield rows, self._points(x[rows]), *self._pools[key]

    def _shared(self) -> np.ndarray:
        one_site = not np.ptp(self.site)
        return np.random.default_rng(self.seed).permutation(len(self.y))[: None if one_site else _MOST_SHARED]

    def _points(self, x: np.ndarray) -> np.ndarray:
        return (x * self.factors)[:, self.factors > 0]


class _Similar(Baseline):
    """Chooses, for each lead, the reach of the search, whether it stays at the site, and the predictors' weights."""

    _reach_name: str

    def __init__(self, reach: float | None, predictors: Kind, local: bool | None, space: Space, seed: int) -> None:
        choice("space", space, SPACES)
        if reach is not None and not reach > 0:
            raise ExframeError(f"{self._reach_name} is {reach}. Give a value above 0, or leave it to be chosen.")
        self.reach, self.kind, self.local, self.space, self.seed = reach, predictors, local, space, seed

    @abstractmethod
    def _reaches(self, past: _Past) -> list[float]:
        """The values of k or of the bandwidth to try, rising."""

    @abstractmethod
    def _law(
        self, past: _Past, reach: Any, x: np.ndarray, site: np.ndarray, draws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values and their weights, both (case, M), where M is the same for all cases."""

    def fit(self, data: DataModule) -> None:
        self.description = data.description
        self.predictors = Predictors(data, self.kind, usual_space(self.description.target))
        train, val = self.predictors.cases("train", _TRAINING_CASES), self.predictors.cases("val", 10**5)
        self._learn_values(train.y[train.known()].numpy())
        self.chosen = [self._choose(train, val, lead) for lead in range(len(self.description.leads))]
        chosen = ", ".join(f"{reach:.4g}{' (own site)' * past.local}" for past, reach in self.chosen)
        log.info("%s on the %s: %s %s", type(self).__name__.lower(), self.predictors.kind, self._reach_name, chosen)

    def forecast(self, batch: Batch) -> EnsembleForecast:
        x, site = self.predictors(batch).flatten(0, 1).numpy(), batch["trained_as"].flatten().cpu().numpy()
        draws = noise.uniform(noise.reseed(batch["seed"].cpu(), self.seed), batch["site"].shape[1:]).flatten().numpy()
        laws = [self._law(*chosen, x[:, lead], site, draws) for lead, chosen in enumerate(self.chosen)]
        joined = np.zeros((2, len(x), len(laws), max(values.shape[1] for values, _ in laws)), dtype=np.float32)
        joined[0] = np.nan
        for lead, (values, weights) in enumerate(laws):
            joined[0, :, lead, : values.shape[1]], joined[1, :, lead, : values.shape[1]] = values, weights
        members, shares = torch.from_numpy(joined).unflatten(1, batch["site"].shape).to(batch["target"].device)
        return EnsembleForecast(members, self.description, shares, batch=batch)

    def _learn_values(self, targets: np.ndarray) -> None:
        """See all the training targets before any search."""

    def _choose(self, train: Cases, val: Cases, lead: int) -> tuple[_Past, float]:
        several = len(self.description.sites) > 1
        places = [self.local] if self.local is not None else [False, True][: 1 + several]
        options = itertools.product(self._factors(train, lead), places)
        pasts = [_Past(train, lead, factors, local, self.seed) for factors, local in options]
        if self.reach is not None and len(pasts) == 1:
            return pasts[0], self.reach
        random = np.random.default_rng(self.seed)
        rows = random.permutation(np.flatnonzero(val.known()[:, lead]))[:_VALIDATION_CASES]
        if not len(rows) or not len(pasts[0].y):
            raise ExframeError(
                f"The lead {self.description.leads[lead]:g} h has no training or no validation case, so "
                f"{self._reach_name} cannot be chosen. Change split or leads."
            )
        query = val.x[rows, lead].numpy(), val.site[rows].numpy(), random.random(len(rows))
        tried = []
        for past in pasts:
            path = []
            for reach in self._reaches(past) if self.reach is None else [self.reach]:
                values, weights = (torch.tensor(part) for part in self._law(past, reach, *query))
                crps = EnsembleForecast(values, self.description, weights).crps(val.y[rows, lead], self.space)
                tried.append((float(crps.nanmean()), past, reach))
                path.append((float(crps.nanmean()), float(weights.sum())))
                # Wide searches are slow, so stop once more cases only do harm. While a widening kernel still takes
                # empty neighbourhoods from the climatology, the score may rise too, but the number of cases falls.
                if len(path) > 3 and (np.diff(path[-4:], axis=0) > 0).all():
                    break
        return min(tried, key=lambda found: found[0])[1:]

    def _factors(self, train: Cases, lead: int) -> list[np.ndarray]:
        """Inputs stay as they are. Otherwise the first predictor gets unit spread, and the second a part of that."""
        x = train.x[train.known()[:, lead], lead].numpy()
        if self.predictors.kind == "inputs" or not len(x):
            return [np.ones(x.shape[1])]
        unit = 1 / (x[:, 0].std() or 1.0)
        return [np.array([unit])] if x.shape[1] == 1 else [unit * np.array([1, second]) for second in (0, 0.5)]


class Analogs(_Similar):
    """The observations of the k training cases with the most similar predictors (Pic et al. 2023, Eq. 9).

    Args:
        k: The number of analogs. By default it is chosen for each lead on validation CRPS.
        predictors: What is compared: the `ensemble`'s mean and spread, a `regression` on all inputs with the latest
            observation, or the `inputs` as they are. With auto, the first that suits the data.
        local: Search only the site's own past, or that of all sites. By default, whichever validates better.
        space: The space of the validation CRPS: none, sqrt or log.
        seed: For the choice among equally similar cases.
    """

    _reach_name = "k"

    def __init__(
        self,
        k: int | None = None,
        predictors: Kind = "auto",
        local: bool | None = None,
        space: Space = "none",
        seed: int = 0,
    ) -> None:
        super().__init__(k, predictors, local, space, seed)

    def _reaches(self, past: _Past) -> list[float]:
        most = min(_MOST_NEIGHBOURS, np.bincount(past.site).max() if past.local else len(past.y))
        return np.unique(np.minimum(2 ** np.arange(1, 11.5, 0.5), most).round().astype(int)).tolist()

    def _law(
        self, past: _Past, reach: Any, x: np.ndarray, site: np.ndarray, draws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        values = np.full((len(x), max(1, min(reach, len(past.y)))), np.nan, dtype=np.float32)
        for rows, points, neighbours, targets in past.searches(x, site):
            found = neighbours.nearest(points, reach, draws[rows])
            values[rows, : found.shape[1]] = targets[found]
        return values, np.ones_like(values)


class Kernel(_Similar):
    """The observations of all training cases within a bandwidth (Pic et al. 2023, Eq. 10, uniform kernel).

    With no case in reach, the forecast is the climatology. More than 2048 distinct training values are merged into
    that many classes, which are finest in the tails.

    Args:
        bandwidth: In standard deviations of the first predictor or, for `inputs`, in their own scale. By default it
            is chosen for each lead on validation CRPS.
        predictors: What is compared: the `ensemble`'s mean and spread, a `regression` on all inputs with the latest
            observation, or the `inputs` as they are. With auto, the first that suits the data.
        local: Search only the site's own past, or that of all sites. By default, whichever validates better.
        space: The space of the validation CRPS: none, sqrt or log.
        seed: For the draw of cases from a large archive.
    """

    _reach_name = "bandwidth"

    def __init__(
        self,
        bandwidth: float | None = None,
        predictors: Kind = "auto",
        local: bool | None = None,
        space: Space = "none",
        seed: int = 0,
    ) -> None:
        super().__init__(bandwidth, predictors, local, space, seed)

    def _learn_values(self, targets: np.ndarray) -> None:
        distinct, counts = np.unique(targets, return_counts=True)
        starts = np.arange(len(distinct))
        if len(distinct) > _MOST_VALUES:
            scores = ndtri((counts.cumsum() - counts / 2) / counts.sum())
            classes = np.floor((scores - scores[0]) / np.ptp(scores) * (_MOST_VALUES - 1))
            starts = np.unique(classes, return_index=True)[1]
        middles = (starts + np.append(starts[1:], len(distinct)) - 1) // 2
        self._values = distinct[middles].astype(np.float32)
        self._edges: np.ndarray = distinct[starts[1:]]

    def _reaches(self, past: _Past) -> list[float]:
        extent = float(np.linalg.norm((past.x * past.factors).std(axis=0))) or 1.0
        # In more dimensions, narrow kernels are all empty and score alike.
        least = max(1 / 32, len(past.y) ** (-1 / np.count_nonzero(past.factors)))
        return [extent * share for share in 2 ** np.arange(-5, 2.5, 0.5) if share >= least]

    def _law(
        self, past: _Past, reach: Any, x: np.ndarray, site: np.ndarray, draws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        size = len(self._values)
        counts = np.zeros((len(x), size), dtype=np.float32)
        for rows, points, neighbours, targets in past.searches(x, site):
            classes, step = np.searchsorted(self._edges, targets, side="right"), max(1, _MOST_PAIRS // len(targets))
            for start in range(0, len(rows), step):
                block = rows[start : start + step]
                query, found = neighbours.within(points[start : start + step], reach)
                counts[block] = np.bincount(query * size + classes[found], minlength=len(block) * size).reshape(
                    -1, size
                )
            counts[rows[~counts[rows].any(axis=1)]] = np.bincount(classes, minlength=size)
        return np.broadcast_to(self._values, counts.shape), counts
