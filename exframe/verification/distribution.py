"""Scores of a whole forecast distribution, case by case. Members are on the last axis, with NaN for absent ones."""

from collections.abc import Callable

import numpy as np

from exframe.events import exceeds, happens
from exframe.verification.contingency import ratio
from exframe.verification.ensemble_crps import crps_slopes

# The spaces in which amounts can be scored, by the suffix of the score's name.
SPACES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "": lambda values: values,
    "_sqrt": lambda values: np.sqrt(np.maximum(values, 0)),
    "_log": lambda values: np.log(np.maximum(values, 0) + 0.01),
}


def member_count(members: np.ndarray) -> np.ndarray:
    """How many members are present."""
    return members.shape[-1] - np.isnan(members).sum(axis=-1)


def member_mean(members: np.ndarray) -> np.ndarray:
    """The mean of the members that are present."""
    return ratio(np.nansum(members, axis=-1, dtype=np.float64), member_count(members))


def member_exceedance(
    members: np.ndarray, threshold: float | np.ndarray, strict: bool, below: bool = False
) -> np.ndarray:
    """The share of the present members that reach the threshold, from above if `below`."""
    return ratio(happens(members, threshold, strict, below).sum(axis=-1), member_count(members))


def member_crps(ordered: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The CRPS of sorted members as issued. One member gives the absolute error."""
    count, errors = member_count(ordered), ordered - observed[..., None]
    np.copyto(errors, 0, where=np.isnan(ordered))
    weight = ratio(np.ones(count.shape), count)[..., None]
    return np.vecdot(errors, crps_slopes(errors, (np.arange(ordered.shape[-1]) + 0.5) * weight, weight))


def member_quantiles(ordered: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each level, the smallest of the sorted members at which their empirical CDF reaches it."""
    rank = np.ceil(member_count(ordered)[..., None] * levels - 1e-9).astype(np.intp)
    return np.take_along_axis(ordered, np.maximum(rank - 1, 0), axis=-1)


def member_pit(members: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The part of 0 to 1 that the observation's rank stands for. It spans every rank that a tie allows."""
    count = member_count(members)
    places = np.where((count > 0) & ~np.isnan(observed), count + 1, np.nan)
    below, not_above = (count - exceeds(members, observed[..., None], strict).sum(axis=-1) for strict in (False, True))
    return below / places, (not_above + 1) / places


def quantile_loss(quantile: np.ndarray, observed: np.ndarray, level: float) -> np.ndarray:
    """The pinball loss `(1[y < q] - level) (q - y)`."""
    return ((observed < quantile) - level) * (quantile - observed)


def pit_histogram(low: np.ndarray, high: np.ndarray, bins: int, weight: np.ndarray | None = None) -> np.ndarray:
    """Each bin's share, with every case spread evenly from `low` to `high` (Czado, Gneiting and Held 2009)."""
    low, high = (np.clip(end.astype(np.float64), 0, 1) * bins for end in (low, high))
    weight = np.ones(len(low)) if weight is None else weight
    first = np.minimum(low.astype(np.intp), bins - 1)
    last = np.maximum(np.ceil(high).astype(np.intp) - 1, first)
    wide = last > first
    mass = np.bincount(first[~wide], weight[~wide], bins).astype(np.float64)
    low, high, first, last = low[wide], high[wide], first[wide], last[wide]
    density = weight[wide] / (high - low)
    mass += np.bincount(first, density * (first + 1 - low), bins) + np.bincount(last, density * (high - last), bins)
    density[last == first + 1] = 0
    mass += np.cumsum(np.bincount(first + 1, density, bins) - np.bincount(last, density, bins))
    return ratio(mass, weight.sum())
