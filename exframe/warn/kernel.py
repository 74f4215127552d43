"""From members to a probability and to the optimal quantile (Bouttier and Marchal 2024, sections 2.3 and 7).

Each member `m` becomes a triangular law around it with the standard deviation `dressing * |m|`, so with the
half-width `dressing * sqrt(6) * |m|`. A dry member stays dry. The kernel is symmetric, so an event below a threshold is
worked out as one above it, with all values `mirrored`.
"""

import math
from typing import Any

import numpy as np
import xarray as xr

from exframe.data.fields.data_array import member_dimension
from exframe.data.units import parse_unit
from exframe.errors import ExframeError
from exframe.events import boundary, exceeds, operator

_CELLS = 4096


def probability(
    members: xr.DataArray, threshold: float, *, dressing: float | None = None, strict: bool = False, below: bool = False
) -> xr.DataArray:
    """The chance of reaching the threshold, or of falling to it if `below`, from the members that are present.

    `dressing` is 0.2 by default, or 0.4 for a single member. With 0, this is the share of members. It is NaN
    where no member is present.
    """
    values, template = _by_member(members)
    spread = choose_dressing(dressing, len(values), str(members.attrs.get("units", "")))
    attrs = {"units": "1", "threshold": threshold, "operator": operator(strict, below), "dressing": spread}
    chance = exceedance(mirrored(values, below), mirrored(threshold, below), spread, strict).reshape(template.shape)
    return xr.DataArray(chance, template.coords, template.dims, "probability", attrs)


def optimal_quantile(
    members: xr.DataArray, cutoff: float, *, dressing: float | None = None, below: bool = False
) -> xr.DataArray:
    """The quantile at the level `1 - cutoff`: the largest value reached with a chance of at least `cutoff`.

    With `below` it is the quantile at `cutoff`: the least value fallen to with that chance.
    """
    if not 0 <= cutoff <= 1:
        raise ExframeError(f"The cut-off is {cutoff}. Give a probability between 0 and 1.")
    values, template = _by_member(members)
    units = str(members.attrs.get("units", ""))
    spread = choose_dressing(dressing, len(values), units)
    attrs = {"units": units, "quantile_level": cutoff if below else 1 - cutoff, "dressing": spread}
    reached = mirrored(quantile(mirrored(values, below), cutoff, spread), below).reshape(template.shape)
    return xr.DataArray(reached, template.coords, template.dims, "optimal_quantile", attrs)


def mirrored(values: Any, below: bool) -> Any:
    """The negatives if `below`, so that the least value becomes the largest. 0 keeps its sign."""
    return 0.0 - values if below else values


def choose_dressing(dressing: float | None, members: int, units: str) -> float:
    """The dressing that was asked for, or else the paper's."""
    if dressing is None:
        if (unit := parse_unit(units)) and unit.kind in ("temperature", "pressure"):
            raise ExframeError(f"Dressing by a share of each value makes no sense in {units}. Set dressing to 0.")
        return 0.2 if members > 1 else 0.4
    if not 0 <= dressing <= 1:
        raise ExframeError(f"dressing is {dressing:g}. Give a share of the member's value, such as 0.2 for 20 %.")
    return float(dressing)


def exceedance(values: np.ndarray, threshold: float, dressing: float, strict: bool = False) -> np.ndarray:
    """The probabilities (cells,), in double precision, for the members `values` (members, cells)."""
    present = len(values) - np.isnan(values).sum(axis=0)
    total = np.zeros(values.shape[1])
    width = dressing * math.sqrt(6)
    # In most cells no member comes near the threshold. A kernel wider than its member escapes this test.
    top = np.fmax.reduce(values, axis=0).astype(np.float64)
    near = np.flatnonzero(exceeds(top + width * np.abs(top), threshold) | (width > 1))
    for start in range(0, len(near), _CELLS):
        cells = near[start : start + _CELLS]
        members = values[:, cells].astype(np.float64)
        half = width * np.abs(members)
        total[cells] = np.where(half > 0, _survival(members, half, threshold), exceeds(members, threshold, strict)).sum(
            0
        )
    return np.divide(total, present, out=np.full_like(total, np.nan), where=present > 0)


def quantile(values: np.ndarray, cutoff: float, dressing: float) -> np.ndarray:
    """The largest value (cells,) that the members (members, cells) reach with a chance of at least `cutoff`."""
    reached = np.empty(values.shape[1])
    for start in range(0, len(reached), _CELLS):
        reached[start : start + _CELLS] = _bisect(
            values[:, start : start + _CELLS].astype(np.float64), cutoff, dressing
        )
    return reached


def on_the_same_side(reached: np.ndarray, warned: np.ndarray, threshold: float, strict: bool) -> np.ndarray:
    """Quantiles in single precision, rounded so that comparing them with the threshold gives the warning.

    The two agree in exact arithmetic. This settles the cells whose quantile is the threshold but for rounding.
    """
    up, down = np.float32(np.inf), np.float32(-np.inf)
    edge = np.float32(boundary(threshold, strict))
    lowest_yes = np.nextafter(edge, up) if strict else np.float32(threshold)
    if lowest_yes < np.float64(threshold):
        lowest_yes = np.nextafter(lowest_yes, up)
    highest_no = np.float32(threshold) if strict else np.nextafter(edge, down)
    if highest_no > np.float64(threshold):
        highest_no = np.nextafter(highest_no, down)
    reached = reached.astype(np.float32)
    return np.where(warned, np.maximum(reached, lowest_yes), np.minimum(reached, highest_no))


def _survival(members: np.ndarray, half: np.ndarray, value: float | np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        z = (value - members) / half
    tail = 0.5 * np.maximum(1 - np.abs(z), 0) ** 2
    return np.where(z > 0, tail, 1 - tail)


def _bisect(members: np.ndarray, cutoff: float, dressing: float) -> np.ndarray:
    present = len(members) - np.isnan(members).sum(axis=0)
    if not cutoff:
        return np.where(present > 0, np.inf, np.nan)
    half = dressing * math.sqrt(6) * np.abs(members)
    # If k members are needed to reach the cut-off, the answer lies between the k-th largest lower and upper ends.
    short = np.arange(1, len(members))[:, None] / np.maximum(present, 1) < cutoff
    low, high = (
        -np.sort(-ends, axis=0)[short.sum(axis=0), np.arange(len(present))] for ends in (members - half, members + half)
    )
    wide = np.flatnonzero(high > low)
    members, half, present, start, step = members[:, wide], half[:, wide], present[wide], low[wide], (high - low)[wide]
    for _ in range(28):
        step = step / 2
        chance = np.where(half > 0, _survival(members, half, start + step), members >= start + step).sum(axis=0)
        start = start + step * (chance / present >= cutoff)
    low[wide] = start
    return low


def _by_member(members: xr.DataArray) -> tuple[np.ndarray, xr.DataArray]:
    """The values (members, cells), and one member's field. Without a dimension of members, there is one."""
    if (dim := member_dimension(members)) is None:
        return np.asarray(members.values, dtype=np.float64).reshape(1, -1), members
    values = members.transpose(dim, ...).values
    return values.reshape(len(values), -1), members.isel({dim: 0}, drop=True)
