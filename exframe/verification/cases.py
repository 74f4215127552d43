"""The labelled dataset of one model's forecasts and what was observed, and how several are put on the same cases.

Dimensions are case, lead, event and site, and optionally level and member. NaN means missing.

    coordinates  time(case), the issue time; site_index(case); lead(lead) in hours; threshold(event) and tail(event),
                 of which one is NaN; station(site), latitude(site), longitude(site); optionally weight(site)
    required     observed(case, lead); limit(case, event), the threshold's value; probability(case, lead, event)
    optional     mean, crps, crps_<space>, pit_low and pit_high (case, lead); quantile(case, lead, level);
                 twcrps and power_mean (case, lead, event); members(case, lead, member)
    attributes   strict, variable, units; optionally wet_only, and members for their number

Data without times, leads, stations or positions leaves those coordinates out, or fills them with NaN.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from exframe.errors import ExframeError
from exframe.events import exceeds, operator

if TYPE_CHECKING:
    import xarray as xr

Forecasts = dict[str, list["xr.Dataset"]]
_ORDER = ("case", "lead", "event", "level", "member", "site")


def column(cases: "xr.Dataset", name: str, lead: int, event: int | None = None) -> np.ndarray:
    """One variable's value for each case, at a lead and, if it has that dimension, an event."""
    variable = cases.variables[name]
    at = {"lead": lead, "event": event}
    return variable.values[tuple(at.get(str(dim), slice(None)) for dim in variable.dims)]


def outcomes(cases: "xr.Dataset", lead: int, event: int) -> tuple[np.ndarray, np.ndarray]:
    """For each case, whether the event happened, and whether that is known."""
    observed, limit = (column(cases, name, lead, event) for name in ("observed", "limit"))
    return exceeds(observed, limit, is_strict(cases)), np.isfinite(observed) & ~np.isnan(limit)


def is_strict(cases: "xr.Dataset") -> bool:
    """Whether the event is `>` rather than `>=`."""
    return bool(cases.attrs.get("strict", False))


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
        return np.arange(cases.sizes.get("site", 1)).astype(str)
    return cases.variables["station"].values.astype(str)


def times(cases: "xr.Dataset") -> np.ndarray | None:
    """Each case's issue time, or None unless every case has one."""
    time = cases.variables["time"].values if "time" in cases.variables else None
    return time if time is not None and time.dtype.kind == "M" and not np.isnat(time).any() else None


def weights(cases: "xr.Dataset") -> np.ndarray | None:
    """Each case's area weight, or None if all count alike."""
    if "weight" not in cases.variables:
        return None
    weight = labels(cases, "weight", "site")
    if not (np.isfinite(weight) & (weight >= 0)).all() or not weight.any():
        raise ExframeError("Some area weights are missing or negative, or all are 0. Give each site a weight.")
    return None if (weight == weight[0]).all() else weight[site_indices(cases)]


def event_names(cases: "xr.Dataset") -> list[str]:
    """The events as people read them: 'tail 0.005' or '>= 15 m/s'."""
    sign, units = operator(is_strict(cases)), cases.attrs.get("units") or ""
    return [
        f"{sign} {value:g} {units}".strip() if np.isnan(tail) else f"tail {tail:g}"
        for value, tail in zip(labels(cases, "threshold", "event"), labels(cases, "tail", "event"), strict=True)
    ]


def align(forecasts: Mapping[str, "xr.Dataset | Sequence[xr.Dataset]"]) -> tuple[Forecasts, list[str]]:
    """Every model's runs on the same cases in the same order, and a note for each model that lost some."""
    models = {
        str(name): [run.transpose(*_ORDER, ..., missing_dims="ignore") for run in _as_list(runs)]
        for name, runs in forecasts.items()
    }
    if not models or not all(models.values()):
        raise ExframeError("There is nothing to score. Give at least one forecast for each model.")
    first_name, (first, *_) = next(iter(models.items()))
    notes: list[str] = []
    runs = [(name, run) for name, group in models.items() for run in group]
    if not all(_same_labels(first, run) for _, run in runs):
        models, notes = _intersect(models)
        first = models[first_name][0]
    if not first.sizes["case"]:
        raise ExframeError("There is no case to score. Check the period, and that the models share times and stations.")
    for name, group in models.items():
        for run in group:
            _refuse_mismatch(name, run, first_name, first)
    return models, notes


def _as_list(runs: "xr.Dataset | Sequence[xr.Dataset]") -> list["xr.Dataset"]:
    return list(runs) if isinstance(runs, Sequence) else [runs]


def _same_labels(one: "xr.Dataset", other: "xr.Dataset") -> bool:
    return one is other or all(
        np.array_equal(label(one), label(other))  # type: ignore[arg-type]
        for label in (times, site_indices, stations)
    )


def _intersect(models: Forecasts) -> tuple[Forecasts, list[str]]:
    import pandas as pd

    def index(name: str, run: "xr.Dataset") -> pd.MultiIndex:
        if (time := times(run)) is not None:
            keys = pd.MultiIndex.from_arrays([time.astype("datetime64[s]"), stations(run)[site_indices(run)]])
            if keys.is_unique:
                return keys
        raise ExframeError(
            f"The models cover different cases, and those of {name} cannot be matched. "
            "Give every case its own time and station."
        )

    keys = {name: [index(name, run) for run in runs] for name, runs in models.items()}
    shared = reduce(lambda kept, more: kept[kept.isin(more)], (key for group in keys.values() for key in group))
    notes = [
        f"{len(group[0]) - len(shared):,} cases of {name} are left out, because another model lacks them."
        for name, group in keys.items()
        if len(group[0]) > len(shared)
    ]
    return {
        name: [run.isel(case=key.get_indexer(shared)) for run, key in zip(runs, keys[name], strict=True)]
        for name, runs in models.items()
    }, notes


def _refuse_mismatch(name: str, run: "xr.Dataset", first_name: str, first: "xr.Dataset") -> None:
    probability = run["probability"].to_numpy()
    if (probability < 0).any() or (probability > 1).any():
        raise ExframeError(
            f"The probabilities of {name} run from {np.nanmin(probability):g} to {np.nanmax(probability):g}. "
            "They must lie between 0 and 1."
        )
    if is_strict(run) != is_strict(first):
        raise ExframeError(f"{name} and {first_name} differ in `strict`. Compare models on the same events.")
    for key in ("lead", "threshold", "tail", "limit", "observed", "level"):
        if run is not first and key in run.variables and key in first.variables:
            ours, theirs = run.variables[key].values, first.variables[key].values
            same = ours.shape == theirs.shape and (
                np.array_equal(ours, theirs, equal_nan=True) or np.allclose(ours, theirs, 1e-6, 0, equal_nan=True)
            )
            if not same:
                raise ExframeError(
                    f"{name} and {first_name} differ in `{key}`. Compare models on the same data, leads and events."
                )
