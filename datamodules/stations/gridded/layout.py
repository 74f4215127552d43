"""What a weather model's input is made of. It is found in the training files, and new files must match it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from exframe.errors import ExframeError, some, suggest

from ..timeline import HOUR
from .settings import Settings

Summary = dict[str, Any]

_SAME_UNITS = {"m/s": "ms-1", "kgm-2": "mm", "kg/m2": "mm", "kelvin": "k", "percent": "%", "pa/s": "pas-1"}


@dataclass(frozen=True)
class Layout:
    """`levels` run from the ground up, and `spacing` is in degrees. `steps` and `tolerance` are in seconds."""

    variables: list[str]
    levels: dict[str, list[float]]
    units: dict[str, str]
    accumulated: list[str]
    spacing: list[float]
    steps: list[int]
    tolerance: int

    @classmethod
    def of(cls, summaries: Sequence[Summary], settings: Settings, leads: Sequence[float]) -> Self:
        """The layout of these files."""
        known = sorted({name for summary in summaries for name in summary["variables"]})
        variables = settings.variables or known
        if not variables:
            raise ExframeError(f"{settings.place}.files hold no gridded variable. Check {summaries[0]['path']}.")
        for key, names, among in (("variables", variables, known), ("accumulated", settings.accumulated, variables)):
            for name in names or []:
                if name not in among:
                    raise ExframeError(f"{settings.place}.{key}: there is no '{name}'. {suggest(name, among)}")
        summaries = [narrowed(summary, variables) for summary in summaries]
        holders = {name: [summary for summary in summaries if name in summary["variables"]] for name in variables}
        facts = {name: [summary["variables"][name] for summary in holders[name]] for name in variables}
        accumulated = settings.accumulated
        if accumulated is None:
            accumulated = [name for name in variables if any(fact["accumulated"] for fact in facts[name])]
        steps = _common_steps(holders, (settings.max_age + max(leads)) * HOUR, bool(accumulated), settings.place)
        widest = int(np.diff(steps).max(initial=0))
        return cls(
            variables=variables,
            levels=_levels(facts, settings),
            units={name: next((fact["units"] for fact in facts[name] if fact["units"]), "") for name in variables},
            accumulated=accumulated,
            spacing=holders[variables[0]][0]["spacing"],
            steps=steps,
            tolerance=widest // 2 if settings.tolerance is None else round(settings.tolerance * HOUR),
        )

    @property
    def depth(self) -> int:
        """The number of levels, which is 1 for surface fields."""
        return max(1, len(self.levels[self.variables[0]]))

    def has_spacing(self, summary: Summary) -> bool:
        """Whether a file's cells are as large as the model's. On a projection their size varies a little."""
        return bool(np.allclose(summary["spacing"], self.spacing, rtol=0.08, atol=0))

    def check(self, summary: Summary, place: str) -> None:
        """Refuse a file whose values would mean something else."""
        if summary["variables"] and not self.has_spacing(summary):
            raise ExframeError(
                f"{summary['path']} has cells of {spell_spacing(summary['spacing'])}, but other files of {place} have "
                f"{spell_spacing(self.spacing)}. Give each model an entry of its own."
            )
        for name, facts in summary["variables"].items():
            units = _plain_units(facts["units"]), _plain_units(self.units[name])
            if all(units) and units[0] != units[1]:
                raise ExframeError(
                    f"'{name}' is in {facts['units']} in {summary['path']}, but {place} has it in {self.units[name]}. "
                    "Convert it, or correct its units attribute."
                )


def narrowed(summary: Summary, variables: Sequence[str]) -> Summary:
    """A file's summary with these variables alone."""
    kept = {name: facts for name, facts in summary["variables"].items() if name in variables}
    for facts in kept.values():
        if "problem" in facts:
            raise ExframeError(facts["problem"])
    return {**summary, "variables": kept}


def spell_spacing(spacing: Sequence[float]) -> str:
    """A cell's size for messages."""
    return f"{spacing[0]:.3g} by {spacing[1]:.3g} degrees"


def _common_steps(holders: dict[str, list[Summary]], longest: float, accumulates: bool, place: str) -> list[int]:
    offered = [{step for item in items for _, steps in item["runs"] for step in steps} for items in holders.values()]
    # An amount since the start of the run says nothing at step 0.
    steps = sorted(step for step in set.intersection(*offered) if step >= accumulates)
    if not steps:
        raise ExframeError(f"{place}: no forecast step has all of {some(holders)}. Name fewer variables.")
    return steps[: np.searchsorted(steps, longest) + 1]


def _levels(facts: dict[str, list[dict[str, Any]]], settings: Settings) -> dict[str, list[float]]:
    levels = {}
    for name, found in facts.items():
        own = sorted({level for fact in found for level in fact["levels"]}, reverse=any(fact["down"] for fact in found))
        if own and settings.levels:
            if absent := [level for level in settings.levels if level not in own]:
                raise ExframeError(
                    f"{settings.place}.levels: '{name}' has no level {absent[0]:g}. "
                    f"Choose from: {some((f'{level:g}' for level in own), 15)}."
                )
            own = [level for level in own if level in settings.levels]
        levels[name] = own
    if settings.levels and not any(levels.values()):
        raise ExframeError(f"{settings.place}.levels is set, but none of {some(levels)} has levels. Remove it.")
    depths = {max(1, len(own)): name for name, own in levels.items()}
    if len(depths) > 1:
        counts = " and ".join(f"'{name}' has {depth}" for depth, name in depths.items())
        raise ExframeError(
            f"The variables of {settings.place} differ in their number of levels: {counts}. "
            "Make two entries with the same files, and name the variables of each."
        )
    return levels


def _plain_units(units: str) -> str:
    units = re.sub(r"[\s*^.]", "", units.lower())
    return "" if units == "unknown" else _SAME_UNITS.get(units, units)
