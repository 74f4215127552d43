"""The labelled dataset of one model's forecasts and what was observed, and how several are put on the same cases.

Dimensions are case, lead, event and site, and optionally level and member. NaN means missing.

    coordinates  time(case), the issue time; site_index(case); lead(lead) in hours; threshold(event) and tail(event),
                 of which one is NaN, or both for an event with a name(event); station(site), latitude(site),
                 longitude(site); optionally weight(site)
    required     observed(case, lead); limit(case, event), the threshold's value; probability(case, lead, event)
    optional     mean, spread, crps, crps_<space>, pit_low and pit_high (case, lead); quantile(case, lead, level);
                 twcrps and power_mean (case, lead, event); members(case, lead, member)
    attributes   strict, variable, units; optionally below; wet_only; members, for their number; baseline, for a model
                 that the networks should beat; left_out, with the reason by the index of each event that the model is
                 not scored on; and valid_days, if the cases were chosen by the day of their observation

Data without times, leads, stations or positions leaves those coordinates out, or fills them with NaN.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from exframe.errors import ExframeError
from exframe.events import happens, operator

if TYPE_CHECKING:
    import xarray as xr

Forecasts = dict[str, list["xr.Dataset"]]
Runs = Mapping[str, "xr.Dataset | Sequence[xr.Dataset]"]
_ORDER = ("case", "lead", "event", "level", "member", "site")


def rule(cases: "xr.Dataset") -> dict[str, bool]:
    """`strict` and `below`, as `exframe.events` takes them."""
    return {key: bool(cases.attrs.get(key, False)) for key in ("strict", "below")}


def side(cases: "xr.Dataset") -> int:
    """1 if the events are high values, and -1 if they are low ones."""
    return -1 if rule(cases)["below"] else 1


def outcomes(cases: "xr.Dataset", observed: np.ndarray, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether the event happened by the rule of `cases`, and whether that is known."""
    return happens(observed, limit, **rule(cases)), np.isfinite(observed) & ~np.isnan(limit)


def labels(cases: "xr.Dataset", name: str, dim: str) -> np.ndarray:
    """A numeric coordinate, or NaN for each position if there is none."""
    if name not in cases.variables:
        return np.full(cases.sizes.get(dim, 1), np.nan)
    return cases.variables[name].values.astype(np.float64)


def site_indices(cases: "xr.Dataset") -> np.ndarray:
    """Each case's site."""
    if "site_index" not in cases.variables:
        return np.zeros(cases.sizes["case"], dtype=np.intp)
    return cases.variables["site_index"].values.astype(np.intp, copy=False)


def stations(cases: "xr.Dataset") -> np.ndarray:
    """Each site's name."""
    if "station" not in cases.variables:
        return np.arange(cases.sizes.get("site") or site_indices(cases).max(initial=0) + 1).astype(str)
    return cases.variables["station"].values.astype(str, copy=False)


def times(cases: "xr.Dataset") -> np.ndarray | None:
    """Each case's issue time, or None unless every case has one."""
    time = cases.variables["time"].values if "time" in cases.variables else None
    return time if time is not None and time.dtype.kind == "M" and not np.isnat(time).any() else None


def site_weights(cases: "xr.Dataset") -> np.ndarray | None:
    """Each site's area weight, or None if all count alike."""
    if "weight" not in cases.variables:
        return None
    weight = labels(cases, "weight", "site")
    if not (np.isfinite(weight) & (weight >= 0)).all() or not weight.any():
        raise ExframeError("Some area weights are missing or negative, or all are 0. Give each site a weight.")
    return None if (weight == weight[0]).all() else weight


def event_keys(cases: "xr.Dataset") -> list[dict[str, Any]]:
    """What tells each event's rows in a table: `threshold` and `tail`, and `event` if any of them has a name."""
    columns: dict[str, Any] = {name: labels(cases, name, "event") for name in ("threshold", "tail")}
    if "name" in cases.variables and any(names := cases.variables["name"].values.tolist()):
        columns["event"] = [name or None for name in names]
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def event_names(cases: "xr.Dataset") -> list[str]:
    """The events as people read them: 'tail 0.005', '>= 15 m/s' or 'orange'."""
    sign, units = operator(**rule(cases)), cases.attrs.get("units") or ""
    tail = "lower tail" if side(cases) < 0 else "tail"
    return [
        key.get("event")
        or (f"{sign} {key['threshold']:g} {units}".strip() if np.isnan(key["tail"]) else f"{tail} {key['tail']:g}")
        for key in event_keys(cases)
    ]


def align(forecasts: Runs) -> tuple[Forecasts, dict[str, int]]:
    """Every model's runs on the same cases in the same order, and how many cases each model lost."""
    models = {
        str(name): [run.transpose(*_ORDER, ..., missing_dims="ignore") for run in _as_list(runs)]
        for name, runs in forecasts.items()
    }
    if not models or not all(models.values()):
        raise ExframeError("There is nothing to score. Give at least one forecast for each model.")
    first_name, (first, *_) = next(iter(models.items()))
    sizes = {name: runs[0].sizes["case"] for name, runs in models.items()}
    if not all(same_cases(first, run) for runs in models.values() for run in runs):
        models = _intersect(models)
        first = models[first_name][0]
    for name, runs in models.items():
        for run in runs:
            _refuse_improbable(name, run)
            refuse_mismatch(name, run, first_name, first, "limit", "observed")
    return models, {name: size - first.sizes["case"] for name, size in sizes.items()}


def refuse_mismatch(name: str, run: "xr.Dataset", first_name: str, first: "xr.Dataset", *more: str) -> None:
    """Refuse other leads, events or quantile levels than the first's, or other values of `more` variables."""
    if run is first:
        return
    differing = [key for key, value in rule(run).items() if value != rule(first)[key]]
    for key in ("lead", "threshold", "tail", "name", "level", *more):
        if key in run.variables and key in first.variables:
            ours, theirs = run.variables[key].values, first.variables[key].values
            numbers = ours.dtype.kind == "f" and ours.shape == theirs.shape
            same = np.array_equal(ours, theirs, equal_nan=numbers)
            if not (same or (numbers and np.allclose(ours, theirs, 1e-6, 0, equal_nan=True))):
                differing.append(key)
    if differing:
        raise ExframeError(
            f"{name} and {first_name} differ in `{differing[0]}`. Compare models on the same data, leads and events."
        )


def _refuse_improbable(name: str, run: "xr.Dataset") -> None:
    probability = run.variables["probability"].values
    if (probability < 0).any() or (probability > 1).any():
        raise ExframeError(
            f"The probabilities of {name} run from {np.nanmin(probability):g} to {np.nanmax(probability):g}. "
            "They must lie between 0 and 1. If they are percentages, give their unit as %."
        )


def _as_list(runs: "xr.Dataset | Sequence[xr.Dataset]") -> list["xr.Dataset"]:
    return list(runs) if isinstance(runs, Sequence) else [runs]


def same_cases(one: "xr.Dataset", other: "xr.Dataset") -> bool:
    """Whether two datasets have the same times and sites, in the same order."""
    return one is other or all(
        np.array_equal(label(one), label(other))  # type: ignore[arg-type]
        for label in (times, site_indices, stations)
    )


def _intersect(models: Forecasts) -> Forecasts:
    import pandas as pd

    sites = pd.Index(np.concatenate([stations(run) for runs in models.values() for run in runs])).unique()

    def index(name: str, run: "xr.Dataset") -> pd.Index:
        if (time := times(run)) is not None:
            site = sites.get_indexer(stations(run))[site_indices(run)]
            keys = pd.Index(time.astype("datetime64[s]").astype(np.int64) * len(sites) + site)
            if keys.is_unique:
                return keys
        raise ExframeError(
            f"The models cover different cases, and those of {name} cannot be matched. "
            "Give every case its own time and station."
        )

    keys = {name: [index(name, run) for run in runs] for name, runs in models.items()}
    shared = reduce(lambda kept, more: kept[kept.isin(more)], (key for group in keys.values() for key in group))
    return {
        name: [run.isel(case=key.get_indexer(shared)) for run, key in zip(runs, keys[name], strict=True)]
        for name, runs in models.items()
    }
