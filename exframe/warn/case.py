"""One past case as maps: what was observed, and the ensemble in several views (Bouttier and Marchal, section 7)."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from exframe.data.fields import Grid
from exframe.data.fields.part import HOUR, spell_time
from exframe.data.pairing import Pairing
from exframe.data.units import same_unit
from exframe.errors import ExframeError, some
from exframe.events import operator
from exframe.files import Source
from exframe.warn import dataset, kernel, new_run
from exframe.warn.inputs import Inputs
from exframe.warn.issue import rule_maps
from exframe.warn.neighbourhood import discs
from exframe.warn.past import Past, settled_hours
from exframe.warn.periods import read
from exframe.warn.rule import Rule

GivenRule = Rule | str | os.PathLike[str]


def case(
    sources: Source,
    *,
    rules: GivenRule | Sequence[GivenRule],
    observed: str,
    members: str | None = None,
    observed_files: Source | None = None,
    time: str | np.datetime64 | pd.Timestamp | None = None,
    leads: Sequence[float] | None = None,
    threshold: float | None = None,
    control: str | int | None = None,
    area: Sequence[float] | None = None,
    out: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> dict[str, xr.DataArray]:
    """The maps `observed`, `quantile_1` and so on for each of the `rules`, `control`, `median` and `probability`.

    The last two are of the raw members at each cell, and the probability is of `threshold`, by default the last
    rule's. The case is the one valid at `time`, or else the one with the most extreme observation in the `area`, at
    its shortest lead. Every argument is the flag of `exframe warn case` with the same name, and `settings` are those
    of reading, as `tune` does. A picture is drawn only if `out` names one.
    """
    chosen = _loaded(rules)
    rule = chosen[-1]
    name = new_run.variable_name(rule, sources, members)
    inputs = new_run.with_rule(Inputs(**settings), rule, name)
    if area is not None and (len(area) != 4 or not area[0] < area[1] or area[2] == area[3]):
        raise ExframeError(f"area is {some(area)}. Give its south, north, west and east.")
    with inputs.sources(sources, name, observed, observed_files) as files:
        files.protect(out)
        past = Past(files, new_run.as_tuned(files, inputs, rule, name), name)
        pairing = past.paired(rule.accumulation, leads, rule.statistic)
        pairing = replace(pairing, forecast=pairing.forecast.to(rule.units), observed=pairing.observed.to(rule.units))
        member, moment = past.control(control), _choose(pairing, time, area, rule.below)
        grid, values = read(pairing.forecast, moment)
        observed_grid, truth = read(pairing.observed, pairing.match[moment])
    past.remark()
    limit, unit = rule.threshold if threshold is None else threshold, pairing.observed.unit
    maps = {"observed": ("Observed", observed_grid, truth[0])}
    for number, own in enumerate(chosen, 1):
        reached = np.full(len(grid), np.nan)
        reached[grid.located] = rule_maps(own, values, discs(grid, own.radius, grid.located))["optimal_quantile"]
        title = f"Quantile {own.quantile_level:.3g}, {own.radius:g} km" + f", best {own.score}" * bool(own.score)
        maps[f"quantile_{number}"] = title, grid, reached
    label = past.forecast.members[member]
    maps["control"] = "Control" + f" (member {label})" * bool(label), grid, values[member]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN slice")
        maps["median"] = "Median of the members", grid, np.nanmedian(values, axis=0)
    share = kernel.exceedance(kernel.mirrored(values, rule.below), kernel.mirrored(limit, rule.below), 0, rule.strict)
    maps["probability"] = f"Probability of {operator(rule.strict, rule.below)} {limit:g} {unit}".strip(), grid, share
    heading = _heading(past.observed.name, pairing, moment)
    if out is not None:
        from exframe.warn.case_maps import draw

        draw(maps, heading, replace(rule, units=unit), area, out)
    return {
        key: dataset.on_grid(flat, sites)
        .rename(key)
        .assign_attrs(long_name=title, units="1" if key == "probability" else unit, comment=heading)
        for key, (title, sites, flat) in maps.items()
    }


def _loaded(rules: GivenRule | Sequence[GivenRule]) -> list[Rule]:
    given = [rules] if isinstance(rules, Rule | str | os.PathLike) else rules
    loaded = [rule if isinstance(rule, Rule) else Rule.load(rule) for rule in given]
    if not loaded:
        raise ExframeError("rules is empty. Give one or more that warn tune wrote.")
    for rule in loaded:
        alike = all(getattr(rule, key) == getattr(loaded[0], key) for key in ("accumulation", "statistic", "below"))
        if not alike or not same_unit(rule.units, loaded[0].units):
            raise ExframeError(
                f"One rule is for {loaded[0].event} and another for {rule.event}. The maps of a case need one period, "
                "one unit and one side of the threshold."
            )
    return loaded


def _choose(pairing: Pairing, time: Any, area: Sequence[float] | None, below: bool) -> int:
    """The forecast's moment."""
    moments = pairing.forecast.moments.assign(match=pairing.match).sort_values("lead", kind="stable")
    moments = moments[moments["match"] >= 0].drop_duplicates("match")
    if time is not None:
        try:
            wanted = pd.to_datetime(time, utc=True, format="ISO8601").timestamp()
        except (ValueError, TypeError):
            raise ExframeError(f"time is '{time}', which is not a time. Write it as 2023-06-20T18:00.") from None
        if not (moments["valid"] == wanted).any():
            nearest = moments["valid"].iloc[np.argsort((moments["valid"] - wanted).abs().to_numpy())[:4]]
            raise ExframeError(
                f"No forecast with an observation is valid at {spell_time(wanted)}. The nearest are at "
                f"{some(map(spell_time, sorted(nearest)), 4)}."
            )
        moments = moments[moments["valid"] == wanted]
    extremes = []
    for match in moments["match"]:
        grid, values = read(pairing.observed, match)
        extremes.append(np.fmax.reduce(kernel.mirrored(values[0, _inside(grid, area)], below), initial=-np.inf))
    if max(extremes) == -np.inf:
        raise ExframeError(f"{pairing.observed.field} has no value there and then. Check the area and the time.")
    return int(moments.index[np.argmax(extremes)])


def _inside(grid: Grid, area: Sequence[float] | None) -> np.ndarray:
    if area is None:
        return grid.located
    south, north, west, east = area
    across = (west <= grid.x) & (grid.x <= east)
    if grid.on_sphere:
        across = (grid.x - west) % 360 <= ((east - west) % 360 or 360)
    return np.flatnonzero((south <= grid.y) & (grid.y <= north) & across)


def _heading(name: str, pairing: Pairing, moment: int) -> str:
    times, hours = pairing.forecast.moments.iloc[moment], settled_hours(pairing)
    words = [name + f" over {hours or 0:g} h" * bool(hours)]
    words += [f"valid at {spell_time(times['valid']).replace('T', ' ')} UTC"] * bool(times["valid"] == times["valid"])
    words += [f"forecast {times['lead'] / HOUR:g} h ahead"] * bool(times["lead"] == times["lead"])
    return ", ".join(words)
