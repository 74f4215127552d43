"""What a weather model's input is made of. It is found in the training files, and new files must match it."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from exframe.data.fields import Field
from exframe.data.fields.options import matching
from exframe.data.pairing.periods import method_of
from exframe.errors import ExframeError, some, suggest

from ..timeline import HOUR
from .cells import has_spacing, spacing
from .files import ModelFiles
from .settings import Settings

# By variable and level.
Fields = Mapping[tuple[str, float | None], Field]


@dataclass(frozen=True)
class Layout:
    """`levels` run from the ground up, and `spacing` is in degrees. `steps` and `tolerance` are in seconds.

    `decided` holds each `Variable`, and `accumulated` names the sums among them. A model of format 1 has no `decided`:
    its `accumulated` are totals of rain, and the others are taken as they are. `steady` variables have no steps, as the
    height of the ground has none, and hold for a whole run.
    """

    variables: list[str]
    levels: dict[str, list[float]]
    units: dict[str, str]
    accumulated: list[str]
    spacing: list[float]
    steps: list[int]
    tolerance: int
    decided: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    steady: list[str] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, files: ModelFiles, leads: Sequence[float]) -> Self:
        """The layout of these files."""
        settings = files.settings
        levels = _stackable({name: files.levels(name) for name in files.variables()}, settings)
        fields = {name: files.field(name, next(iter(own), None), len(own) < 2) for name, own in levels.items()}
        known = [*fields, *(name for field in fields.values() for name in field.names)]
        for key in ("accumulated", "kinds", "periods", "units"):
            for name in getattr(settings, key) or ():
                if not matching(name, known):
                    raise ExframeError(f"{settings.place}.{key}: there is no '{name}'. {suggest(name, fields)}")
        stepped = {name: field for name, field in fields.items() if _has_steps(field)}
        if not stepped:
            raise ExframeError(
                f"{next(iter(fields.values())).title} does not say when each forecast was made, so a sample could see "
                "the future. Give it two of the run's start, the step and the valid time."
            )
        accumulated = [name for name, field in stepped.items() if method_of(field) == "sum"]
        offered = [set(field.moments["lead"].dropna().astype(int)) for field in stepped.values()]
        # An amount says nothing at step 0.
        if not (steps := sorted(step for step in set.intersection(*offered) if step >= bool(accumulated))):
            raise ExframeError(f"{settings.place}: no forecast step has all of {some(stepped)}. Name fewer variables.")
        steps = steps[: np.searchsorted(steps, (settings.max_age + max(leads)) * HOUR) + 1]
        widest = int(np.diff(steps).max(initial=0))
        return cls(
            variables=list(fields),
            levels=levels,
            units={name: field.variable.unit for name, field in fields.items()},
            accumulated=accumulated,
            spacing=spacing(next(iter(fields.values())).grids[0]),
            steps=steps,
            tolerance=widest // 2 if settings.tolerance is None else round(settings.tolerance * HOUR),
            decided={name: dataclasses.asdict(field.variable) for name, field in fields.items()},
            steady=[name for name in fields if name not in stepped],
        )

    @property
    def depth(self) -> int:
        """The number of levels, which is 1 for surface fields."""
        return max(1, len(self.levels[self.variables[0]]))

    @property
    def rooted(self) -> list[int]:
        """The channels that the network gets as square roots: amounts, and rain in any form."""
        rain = [name for name, variable in self.decided.items() if variable["kind"] == "rain"]
        return [channel for channel, name in enumerate(self.variables) if name in (*self.accumulated, *rain)]

    def is_steady(self, name: str, field: Field) -> bool:
        """Whether one value serves all the steps of a run."""
        return name in self.steady if self.decided else bool(field.moments["lead"].isna().all())

    def fields(self, files: ModelFiles) -> Fields:
        """Each variable at each level, taken for what it was in training. Cells of another size are refused."""
        keys: list[tuple[str, float | None]] = [
            (name, level) for name in self.variables for level in list[Any](self.levels[name]) or [None]
        ]
        fields, lone = {}, self.depth == 1
        for name, level in keys:
            if self.decided:
                field = files.field(name, level, lone)
                field.as_trained(self.decided[name])
            elif name in self.accumulated:
                field = files.field(name, level, lone, accumulated=["*"], kinds={"*": "rain"})
            else:
                field = files.field(name, level, lone, accumulated=[])
            for grid in (grid for grid in field.grids if not has_spacing(grid, self.spacing)):
                title = next(part.title for part in field.parts if part.grid == grid)
                raise ExframeError(
                    f"{title} has cells of {spell_spacing(spacing(grid))}, but other files of {files.settings.place} "
                    f"have {spell_spacing(self.spacing)}. Give each model an entry of its own."
                )
            fields[name, level] = field
        return fields


def _has_steps(field: Field) -> bool:
    leads = field.moments["lead"][field.moments["issue"].notna()]
    return bool((leads > 0).any() or (len(leads) and method_of(field) == "sum"))


def spell_spacing(spacing: Sequence[float]) -> str:
    """A cell's size for messages."""
    return f"{spacing[0]:.3g} by {spacing[1]:.3g} degrees"


def _stackable(levels: dict[str, list[float]], settings: Settings) -> dict[str, list[float]]:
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
