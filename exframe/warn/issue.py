"""Applying a rule to new forecasts (Bouttier and Marchal 2024, section 7)."""

import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from exframe.data.fields import Grid
from exframe.data.pairing import Extract
from exframe.errors import ExframeError
from exframe.files import Source
from exframe.warn import dataset, kernel, new_run
from exframe.warn.inputs import Inputs, unsaid
from exframe.warn.neighbourhood import Discs, discs
from exframe.warn.periods import read
from exframe.warn.rule import Rule

log = logging.getLogger(__name__)

_TYPES = {"probability": np.float64, "warning": np.float32, "optimal_quantile": np.float32}


def issue(
    rule: Rule | str | os.PathLike[str],
    sources: Source,
    *,
    members: str | None = None,
    leads: Sequence[float] | None = None,
    cumulative: bool | None = None,
    field_hours: float | None = None,
    member_dimension: str | None = None,
    missing_values: Sequence[float] = (),
    out: str | os.PathLike[str] | None = None,
    picture: str | os.PathLike[str] | None = None,
    level: float | str | None = None,
    kinds: Mapping[str, str] | None = None,
    accumulated: Sequence[str] | None = None,
    periods: Mapping[str, float | list[float]] | None = None,
    units: Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
    reading: Mapping[str, Any] | None = None,
    valid_range: Sequence[float] | None = None,
    stations: Source | None = None,
) -> xr.Dataset:
    """The `probability`, the `warning` (1, 0, or NaN without a forecast) and the `optimal_quantile` of each cell.

    The warning is 1 where the probability reaches the rule's cut-off, which is where the optimal quantile reaches its
    threshold. `sources` are files, globs, Datasets or DataFrames. The other arguments are the flags of
    `exframe warn issue`; `members` and those of reading default to what the rule was tuned with. Files are written
    only if `out` or `picture` names one.
    """
    inputs = Inputs.among(locals())
    if not isinstance(rule, Rule):
        if out is not None and Path(out).resolve() == Path(rule).resolve():
            raise ExframeError(f"{out} is the rule. Choose another name for the output, such as map.nc.")
        rule = Rule.load(rule)
    name = new_run.variable_name(rule, sources, members)
    inputs = new_run.with_rule(inputs, rule, name)
    with inputs.sources(sources, name) as files:
        files.protect(out, picture)
        forecast = new_run.over_periods(new_run.as_tuned(files, inputs, rule, name), rule, name, leads)
        files.refuse_unused()
        new_run.point_out_changes(forecast, rule)
        grid, values = _apply(rule, forecast)
    for remark in unsaid(forecast.field):
        log.info(remark)
    maps = dataset.labelled(values, rule, grid, forecast)
    if out is not None:
        dataset.write(maps, out)
    if picture is not None:
        from exframe.warn.maps import draw

        draw(maps, grid, rule, picture)
    return maps


def rule_maps(rule: Rule, members: np.ndarray, around: Discs) -> dict[str, np.ndarray]:
    """The three maps at the centres of the discs, from one period's values (member, cell)."""
    maxima, threshold = around(kernel.mirrored(members, rule.below)), kernel.mirrored(rule.threshold, rule.below)
    probability = kernel.exceedance(maxima, threshold, rule.dressing, rule.strict)
    warned, reached = probability >= rule.cutoff, kernel.quantile(maxima, rule.cutoff, rule.dressing)
    reached = kernel.mirrored(kernel.on_the_same_side(reached, warned, threshold, rule.strict), rule.below)
    warning = np.where(np.isnan(probability), np.nan, warned)
    return {"probability": probability, "warning": warning, "optimal_quantile": reached}


def _apply(rule: Rule, forecast: Extract) -> tuple[Grid, dict[str, np.ndarray]]:
    """The three maps, each (periods, cells)."""
    count, absent = len(forecast.moments), 0
    for moment in range(count):
        found, members = read(forecast, moment)
        if not moment:
            grid, around = found, discs(found, rule.radius, found.located)
            maps = {name: np.full((count, len(grid)), np.nan, kind) for name, kind in _TYPES.items()}
        elif found != grid:
            title = forecast.field.part_of(forecast.terms.rows[moment, 0]).title
            raise ExframeError(f"{title} has another grid. Issue it on its own.")
        absent += bool(np.isnan(members).all(axis=1).any())
        for name, values in rule_maps(rule, members, around).items():
            maps[name][moment, grid.located] = values
    if np.isnan(maps["probability"]).all():
        raise ExframeError(f"Every value of {forecast.field} is missing. Check the file and missing_values.")
    if absent:
        log.warning(f"In {absent:,} period(s) a member is missing everywhere. The others are used, if there are any.")
    return grid, maps
