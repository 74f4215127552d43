"""From records with observations to the labelled cases that are scored."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from exframe.data.units import convert, parse_unit, same_unit
from exframe.errors import ExframeError
from exframe.verification import distribution as law
from exframe.verification.records import Records, firsts, numbered

_BLOCK_VALUES = 500_000


def in_observed_units(records: Records, probability: bool) -> Records:
    """Members in the observations' units, or probabilities from 0 to 1, where the files state other units."""
    source, goal = records.units, "fraction" if probability else records.observed_units
    if not source or not goal or same_unit(source, goal):
        return records
    old, new = parse_unit(source), parse_unit(goal)
    if old and new and old.kind == new.kind:
        values = convert(records.values.astype(np.float64), f"{source} -> {goal}", source, records.source)[0]
        return replace(
            records, values=values, notes=[*records.notes, f"Converted the forecasts from {source} to {goal}."]
        )
    if old and new:
        wanted = "is no probability" if probability else f"does not convert to the observations' {goal}"
        raise ExframeError(f"{records.source}: the forecast is in {source}, which {wanted}. Check the names.")
    doubt = f"The forecasts are in '{source}' and the observations in '{goal}'. They are taken to be the same unit."
    return records if probability else replace(records, notes=[*records.notes, doubt])


def cases_of(records: Records, name: str, strict: bool) -> tuple[xr.Dataset, list[str]]:
    """The cases, with `probability` and `limit` if the records have `events` and else with `members`; and notes."""
    leads, lead = np.unique(records.lead, return_inverse=True)
    case, notes = numbered(records.site, records.time), []
    if np.bincount(cell := case * len(leads) + lead).max() > 1:
        case = numbered(case, pd.Series(cell).groupby(cell).cumcount().to_numpy())
        if records.time is not None:
            notes.append("Some rows have the same time and no station to tell them apart. Each is a case of its own.")
    first = firsts(case)

    def spread(values: np.ndarray) -> np.ndarray:
        full = np.full((len(first), len(leads), *values.shape[1:]), np.nan, dtype=values.dtype)
        full[case, lead] = values
        return full

    cases = xr.Dataset(
        {"observed": (("case", "lead"), spread(np.asarray(records.observed, dtype=np.float64)))},
        {
            "site_index": ("case", records.site[first]),
            "lead": leads,
            "station": ("site", records.sites["station"].to_numpy(dtype=str)),
            "latitude": ("site", records.sites["lat"].to_numpy()),
            "longitude": ("site", records.sites["lon"].to_numpy()),
        },
        {"strict": strict, "variable": name, "units": records.observed_units},
    )
    if records.time is not None:
        cases.coords["time"] = ("case", records.time[first])
    if records.events is None or records.limit is None:
        cases.attrs["units"] = records.observed_units or records.units
        return cases.assign(members=(("case", "lead", "member"), spread(records.values))), notes
    limits = spread(records.limit)
    limit = np.fmax.reduce(limits, axis=1)
    if (limits < limit[:, None]).any():
        raise ExframeError(f"{records.source}: a threshold changes with the lead. Score one lead at a time.")
    cases["probability"] = (("case", "lead", "event"), spread(records.values))
    cases["limit"] = (("case", "event"), limit)
    return cases.assign_coords({key: ("event", records.events[key].to_numpy()) for key in ("threshold", "tail")}), notes


def with_member_scores(
    cases: xr.Dataset, thresholds: Sequence[float], quantiles: Sequence[float], spaces: Sequence[str]
) -> xr.Dataset:
    """The cases with all that their `members` give: probabilities, mean, quantiles, CRPS in each space, and ranks."""
    members = cases["members"].to_numpy().reshape(-1, cases.sizes["member"])
    observed, limits = cases["observed"].to_numpy().ravel(), np.array(thresholds, dtype=np.float64)
    step, strict = max(1, _BLOCK_VALUES // members.shape[1]), cases.attrs["strict"]
    found: dict[str, np.ndarray] = {}
    for rows in (slice(start, start + step) for start in range(0, len(members), step)):
        x, y = np.sort(members[rows]).astype(np.float64), observed[rows]
        block = {
            "probability": np.stack([law.member_exceedance(x, limit, strict) for limit in limits], -1),
            "twcrps": np.stack([law.member_crps(np.maximum(x, limit), np.maximum(y, limit)) for limit in limits], -1),
            "quantile": law.member_quantiles(x, np.array(quantiles, dtype=np.float64)),
            "mean": law.member_mean(x),
            **{f"crps{space}": law.member_crps(*map(law.SPACES[space], (x, y))) for space in ("", *spaces)},
        }
        if members.shape[1] > 1:
            block["pit_low"], block["pit_high"] = law.member_pit(x, y)
        for name, values in block.items():
            if name not in found:
                found[name] = np.empty((len(members), *values.shape[1:]))
            found[name][rows] = values
    last = {"probability": ["event"], "twcrps": ["event"], "quantile": ["level"]}
    variables = {
        name: (("case", "lead", *last.get(name, [])), values.reshape(*cases["observed"].shape, *values.shape[1:]))
        for name, values in found.items()
    }
    variables["limit"] = (("case", "event"), np.broadcast_to(limits, (cases.sizes["case"], len(limits))))
    return cases.assign(variables).assign_coords(
        threshold=("event", limits), tail=("event", np.full(len(limits), np.nan)), level=list(quantiles)
    )
