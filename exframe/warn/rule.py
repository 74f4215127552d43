"""A warning rule, and the file `rule.json` that keeps it."""

import dataclasses
import json
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from exframe.errors import ExframeError
from exframe.events import operator
from exframe.files import write_text
from exframe.warn.neighbourhood import LARGEST_RADIUS

FORMAT = 1


@dataclass(frozen=True, kw_only=True)
class Rule:
    """Warn where the chance of reaching `threshold` within `radius` km is at least `cutoff`.

    The fields up to `members` say how to issue the warning. `accumulation` is in hours. Of the forecasts it was tuned
    on, `field_hours` is the step, `cumulative` says whether they were totals since their start, `variable` is the
    name and `members` the number of members.

    The rest say how it did on the archive, where `cases` pairs of forecast and observation came from `fields` fields.
    `value` is the score on the cases that the cut-off was tuned on, and `held_out_value` that on other cases.
    `intervals` holds 95 % intervals by name. What is not known is None.
    """

    threshold: float
    radius: float
    cutoff: float
    dressing: float
    strict: bool = False
    units: str = ""
    accumulation: float | None = None
    field_hours: float | None = None
    cumulative: bool | None = None
    variable: str | None = None
    members: int | None = None

    observed_radius: float | None = None
    score: str | None = None
    value: float | None = None
    held_out_value: float | None = None
    hit_rate: float | None = None
    false_discovery_rate: float | None = None
    frequency_bias: float | None = None
    false_alarms_per_miss: float | None = None
    intervals: dict[str, list[float]] = field(default_factory=dict)
    events: int | None = None
    cases: int | None = None
    fields: int | None = None
    period: list[str] | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name, (fits, wanted) in _CHECKS.items():
            if not fits(getattr(self, name)):
                raise ExframeError(f"{name} is {getattr(self, name)!r}, but must be {wanted}.")

    @property
    def event(self) -> str:
        """The event in words: '>= 30 mm in 6 h within 30 km'."""
        radius = self.radius if self.observed_radius is None else self.observed_radius
        words = [operator(self.strict), f"{self.threshold:g}", self.units]
        words += [f"in {self.accumulation:g} h" if self.accumulation else "", f"within {radius:g} km" if radius else ""]
        return " ".join(word for word in words if word)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rule as JSON."""
        stored = {"format_version": FORMAT, **dataclasses.asdict(self)}
        write_text(path, json.dumps(stored, indent=2, ensure_ascii=False, allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a rule that this or an earlier release wrote."""
        remedy = "Restore it, or make it again with exframe warn tune."
        try:
            stored = json.loads(Path(path).expanduser().read_bytes())
        except OSError as error:
            raise ExframeError(f"Cannot read the rule {path}: {error.strerror}. Name a file from warn tune.") from error
        except ValueError as error:
            raise ExframeError(f"{path} is damaged, or not a warning rule: it is not JSON. {remedy}") from error
        version = stored.pop("format_version", None) if isinstance(stored, dict) else None
        if type(version) is not int or version < 1:
            raise ExframeError(f"{path} is damaged, or not a warning rule: it has no format_version. {remedy}")
        if version > FORMAT:
            raise ExframeError(f"{path} has format {version}, and this exframe reads up to {FORMAT}. Upgrade exframe.")
        names = [item.name for item in dataclasses.fields(cls)]
        for key in [*_CHECKS, *stored]:
            if key not in stored or key not in names:
                fault = f"it lacks '{key}'" if key in names else f"it has the unknown key '{key}'"
                raise ExframeError(f"{path} is damaged: {fault}. {remedy}")
        try:
            return cls(**stored)
        except ExframeError as error:
            raise ExframeError(f"{path} is damaged: {error} {remedy}") from error


def _between(low: float, high: float) -> Callable[[Any], bool]:
    return lambda x: isinstance(x, int | float) and not isinstance(x, bool) and math.isfinite(x) and low <= x <= high


_CHECKS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "threshold": (_between(-math.inf, math.inf), "a number"),
    "radius": (_between(0, LARGEST_RADIUS), f"between 0 and {LARGEST_RADIUS:g} km"),
    "cutoff": (_between(0, 1), "between 0 and 1"),
    "dressing": (_between(0, 1), "between 0 and 1"),
    "strict": (lambda x: isinstance(x, bool), "true or false"),
    "units": (lambda x: isinstance(x, str), "text"),
    "accumulation": (lambda x: x is None or _between(1 / 3600, math.inf)(x), "a number of hours, or null"),
    "field_hours": (lambda x: x is None or _between(1 / 3600, math.inf)(x), "a number of hours, or null"),
    "cumulative": (lambda x: x is None or isinstance(x, bool), "true, false or null"),
    "variable": (lambda x: x is None or isinstance(x, str), "text or null"),
    "members": (lambda x: x is None or _between(1, math.inf)(x), "a count or null"),
    "observed_radius": (lambda x: x is None or _between(0, LARGEST_RADIUS)(x), "a radius in km, or null"),
}
