"""Applying a rule to new forecasts (Bouttier and Marchal 2024, section 7)."""

import logging
import os
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
import xarray as xr

from exframe.data.arrays import find_coordinate, write_netcdf
from exframe.errors import ExframeError
from exframe.events import operator
from exframe.warn import kernel
from exframe.warn.forecasts import Forecasts, Period
from exframe.warn.grid import Grid, steady
from exframe.warn.neighbourhood import discs
from exframe.warn.rule import Rule
from exframe.warn.sources import Field, Source, Sources

log = logging.getLogger(__name__)

_TIMES = {
    "time": ("issue", "datetime64[s]", "forecast_reference_time"),
    "lead": ("lead", "timedelta64[s]", "forecast_period"),
    "valid_time": ("valid", "datetime64[s]", "time"),
}


def issue(
    rule: Rule | str | os.PathLike[str],
    sources: Source | Sequence[Source],
    *,
    members: str | None = None,
    leads: Sequence[float] | None = None,
    cumulative: bool | None = None,
    field_hours: float | None = None,
    member_dimension: str | None = None,
    missing_values: Sequence[float] = (),
    out: str | os.PathLike[str] | None = None,
    picture: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """The `probability`, the `warning` (1, 0, or NaN without a forecast) and the `optimal_quantile` of each cell.

    The warning is 1 where the probability reaches the rule's cut-off, which is where the optimal quantile reaches its
    threshold. `members` and `cumulative` default to what the rule was tuned on. The other arguments are the flags
    of `exframe warn issue`. Files are written only if `out` or `picture` names one.
    """
    if not isinstance(rule, Rule):
        if out is not None and Path(out).resolve() == Path(rule).resolve():
            raise ExframeError(f"{out} is the rule. Choose another name for the output, such as map.nc.")
        rule = Rule.load(rule)
    name = members or (str(sources.name or "forecast") if isinstance(sources, xr.DataArray) else rule.variable)
    if not name:
        raise ExframeError("The rule does not name the forecast's variable. Give it with --members.")
    with closing(Sources(sources, member_dimension, missing_values)) as files:
        files.protect(out, picture)
        totals = rule.cumulative if cumulative is None else cumulative
        forecasts = Forecasts(files, range(len(files.items)), name, cumulative=totals, field_hours=field_hours)
        # Not an error here: on one run, rain that sets in everywhere looks the same, and the warning must go out.
        if doubt := forecasts.doubt_totals():
            log.warning(doubt)
        periods, lacking = forecasts.periods(rule.accumulation, leads)
        if lacking:
            log.warning(f"{lacking:,} period(s) lack a forecast field and get no warning.")
        if rule.members and len(forecasts.members) != rule.members:
            log.warning(
                f"The rule was tuned on {rule.members} member(s) and this forecast has {len(forecasts.members)}, "
                "so its cut-off and scores may not hold."
            )
        step = (forecasts.step or 0) / 3600
        if rule.accumulation is None and rule.field_hours and step and step != rule.field_hours:
            log.warning(
                f"The rule was tuned on fields {rule.field_hours:g} h apart, and these are {step:g} h apart. "
                "If they are amounts over those times, it does not hold: tune with --accumulation."
            )
        grid, values = _apply(rule, forecasts, periods)
        maps = _label(rule, grid, values, files.dataset(forecasts.first.source), forecasts)
    maps = _arrange(maps, [period.last for period in periods])
    if out is not None:
        write_netcdf(maps, out)
    if picture is not None:
        from exframe.warn.maps import draw

        draw(maps, grid, rule, picture)
    return maps


def _apply(rule: Rule, forecasts: Forecasts, periods: list[Period]) -> tuple[Grid, dict[str, np.ndarray]]:
    """The three maps, each (periods, cells)."""
    maps: dict[str, np.ndarray] = {}
    absent = 0
    for index, period in enumerate(periods):
        found, members = forecasts.read(period, rule.units)
        if not index:
            grid, around = found, discs(found, rule.radius, found.located)
            kinds = {"probability": np.float64, "warning": np.float32, "optimal_quantile": np.float32}
            maps = {name: np.full((len(periods), len(grid)), np.nan, kind) for name, kind in kinds.items()}
        elif found != grid:
            raise ExframeError(f"{forecasts.sources.title(period.last.source)} has another grid. Issue it on its own.")
        absent += bool(np.isnan(members).all(axis=1).any())
        maxima = around(members)
        probability = kernel.exceedance(maxima, rule.threshold, rule.dressing, rule.strict)
        warned, reached = probability >= rule.cutoff, kernel.quantile(maxima, rule.cutoff, rule.dressing)
        reached = kernel.on_the_same_side(reached, warned, rule.threshold, rule.strict)
        maps["probability"][index, grid.located] = probability
        maps["warning"][index, grid.located] = np.where(np.isnan(probability), np.nan, warned)
        maps["optimal_quantile"][index, grid.located] = reached
    if np.isnan(maps["probability"]).all():
        raise ExframeError(f"Every value of '{forecasts.first.name}' is missing. Check the file and missing_values.")
    if absent:
        log.warning(f"In {absent:,} period(s) a member is missing everywhere. The others are used, if there are any.")
    return grid, maps


def _label(
    rule: Rule, grid: Grid, values: dict[str, np.ndarray], source: xr.Dataset, forecasts: Forecasts
) -> xr.Dataset:
    """The maps by `case`, with the source's positions and projection, and the rule in their attributes."""
    units = rule.units or forecasts.units
    attrs: dict[str, dict[str, object]] = {
        "probability": {"long_name": f"probability of {rule.event}", "units": "1"},
        "warning": {
            "long_name": f"warning of {rule.event}",
            "flag_values": np.array([0, 1], dtype=np.float32),
            "flag_meanings": "no_warning warning",
        },
        "optimal_quantile": {
            "long_name": f"quantile at level {1 - rule.cutoff:.6g} of the maximum within {rule.radius:g} km",
            "quantile_level": 1 - rule.cutoff,
            **({"units": units} if units else {}),
        },
    }
    coords = {
        str(name): coordinate.variable.compute()
        for name, coordinate in steady(source[forecasts.first.name]).coords.items()
        if coordinate.dims and set(coordinate.dims) <= set(grid.dims)
    }
    maps = xr.Dataset(
        {name: (("case", *grid.dims), array.reshape(-1, *grid.shape), attrs[name]) for name, array in values.items()},
        coords,
    ).copy()
    for role, degrees in (("latitude", "degrees_north"), ("longitude", "degrees_east")):
        if (found := find_coordinate(maps, role)) in maps.coords:
            maps[found].attrs.update(standard_name=role, units=degrees)
    if (projection := forecasts.attrs.get("grid_mapping")) in source.variables:
        for name in values:
            maps[name].attrs["grid_mapping"] = projection
        maps[projection] = ((), np.int32(0), source[projection].attrs)
    for coordinate in maps.coords.values():
        coordinate.attrs.pop("bounds", None)
    stated = {key: getattr(rule, key) for key in ("threshold", "radius", "cutoff", "dressing", "accumulation", "score")}
    return maps.drop_encoding().assign_attrs(
        title=f"Warning of {rule.event}",
        source="exframe warn issue",
        operator=operator(rule.strict),
        **{key: value for key, value in stated.items() if value is not None},
    )


def _arrange(maps: xr.Dataset, fields: list[Field]) -> xr.Dataset:
    """Replace `case` by issue time and lead, or by whichever time the forecasts have. One value is a scalar."""
    known = {
        name: np.array([getattr(field, key) for field in fields], dtype=kind).astype(kind.replace("[s]", "[ns]"))
        for name, (key, kind, _) in _TIMES.items()
        if all(getattr(field, key) is not None for field in fields)
    }
    maps = maps.assign_coords({name: ("case", values) for name, values in known.items()})
    keys = ["time", "lead"] if "time" in known and "lead" in known else list(known)[:1]
    if keys and len(set(zip(*(known[key] for key in keys), strict=True))) == len(fields):
        if len(keys) == 2:
            maps = maps.drop_vars("valid_time").set_index(case=keys).unstack("case").sortby(keys)
            maps = maps.assign_coords(valid_time=maps["time"] + maps["lead"])
        else:
            maps = maps.swap_dims(case=keys[0]).sortby(keys)
    else:
        keys = ["case"]
    for name in known:
        maps[name].attrs = {"standard_name": _TIMES[name][2]}
    return maps.transpose(*keys, ...).squeeze([key for key in keys if maps.sizes[key] == 1])
