"""A warning rule, and the file `rule.json` that keeps it."""

import dataclasses
import json
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from exframe.data.variable import KINDS, Variable
from exframe.errors import ExframeError
from exframe.events import operator
from exframe.files import write_text
from exframe.warn.neighbourhood import LARGEST_RADIUS

FORMAT = 2
# Format 1 lacks these keys, and means their defaults.
_SINCE_2 = ("below", "statistic", "forecast", "reading")
_STATISTICS = {"sum": "in", "mean": "on average over", "max": "at some time in", "min": "at some time in"}
_READING: dict[str, Any] = {"level": str | int | float, "missing_values": list, "valid_range": list}
_READING |= {"field_hours": int | float, "accumulated": list}
_READING |= dict.fromkeys(("kinds", "units", "periods", "columns", "reading", "learned"), dict)


@dataclass(frozen=True, kw_only=True)
class Rule:
    """Warn where the chance of reaching `threshold`, or of falling to it if `below`, within `radius` km is at least
    `cutoff`.

    The fields up to `reading` say how to issue the warning. The event is about the `statistic` of `accumulation`
    hours. Of the forecasts it was tuned on, `field_hours` is the step, `cumulative` says whether they were declared
    totals since their start, `variable` is the name and `members` the number of members. `forecast` is what they were
    found to be, and `reading` holds the settings that they were read with.

    The rest say how it did on the archive, where `cases` pairs of forecast and observation came from `fields` fields.
    `value` is the score on the cases that the cut-off was tuned on, and `held_out_value` that on other cases.
    `intervals` holds 95 % intervals by name. What is not known is None.
    """

    threshold: float
    radius: float
    cutoff: float
    dressing: float
    strict: bool = False
    below: bool = False
    units: str = ""
    accumulation: float | None = None
    statistic: str = "sum"
    field_hours: float | None = None
    cumulative: bool | None = None
    variable: str | None = None
    members: int | None = None
    forecast: dict[str, Any] | None = None
    reading: dict[str, Any] = field(default_factory=dict)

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
        words = [operator(self.strict, self.below), f"{self.threshold:g}", self.units]
        if self.accumulation:
            throughout = self.statistic == ("max" if self.below else "min")
            words.append(f"{'throughout' if throughout else _STATISTICS[self.statistic]} {self.accumulation:g} h")
        return " ".join(filter(None, [*words, f"within {radius:g} km" if radius else ""]))

    @property
    def quantile_level(self) -> float:
        """The level of the optimal quantile, which passes the threshold exactly where there is a warning."""
        return self.cutoff if self.below else 1 - self.cutoff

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
        for key in [*(key for key in _CHECKS if version > 1 or key not in _SINCE_2), *stored]:
            if key not in stored or key not in names:
                fault = f"it lacks '{key}'" if key in names else f"it has the unknown key '{key}'"
                raise ExframeError(f"{path} is damaged: {fault}. {remedy}")
        try:
            return cls(**stored)
        except ExframeError as error:
            raise ExframeError(f"{path} is damaged: {error} {remedy}") from error


def _between(low: float, high: float) -> Callable[[Any], bool]:
    return lambda x: isinstance(x, int | float) and not isinstance(x, bool) and math.isfinite(x) and low <= x <= high


def _is_variable(stored: Any) -> bool:
    try:
        variable = Variable.from_dict(stored)
    except (TypeError, KeyError):
        return False
    hours = variable.hours is None or _between(1 / 3600, math.inf)(variable.hours)
    whole = stored.keys() == dataclasses.asdict(variable).keys()
    return whole and hours and variable.kind in KINDS and isinstance(variable.unit, str)


def _is_reading(stored: Any) -> bool:
    return isinstance(stored, dict) and all(isinstance(value, _READING.get(key, ())) for key, value in stored.items())


_CHECKS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "threshold": (_between(-math.inf, math.inf), "a number"),
    "radius": (_between(0, LARGEST_RADIUS), f"between 0 and {LARGEST_RADIUS:g} km"),
    "cutoff": (_between(0, 1), "between 0 and 1"),
    "dressing": (_between(0, 1), "between 0 and 1"),
    "strict": (lambda x: isinstance(x, bool), "true or false"),
    "below": (lambda x: isinstance(x, bool), "true or false"),
    "statistic": (lambda x: isinstance(x, str) and x in _STATISTICS, "sum, mean, max or min"),
    "forecast": (lambda x: x is None or _is_variable(x), "a variable as warn tune describes it, or null"),
    "reading": (_is_reading, "settings as warn tune keeps them"),
    "units": (lambda x: isinstance(x, str), "text"),
    "accumulation": (lambda x: x is None or _between(1 / 3600, math.inf)(x), "a number of hours, or null"),
    "field_hours": (lambda x: x is None or _between(1 / 3600, math.inf)(x), "a number of hours, or null"),
    "cumulative": (lambda x: x is None or isinstance(x, bool), "true, false or null"),
    "variable": (lambda x: x is None or isinstance(x, str), "text or null"),
    "members": (lambda x: x is None or _between(1, math.inf)(x), "a count or null"),
    "observed_radius": (lambda x: x is None or _between(0, LARGEST_RADIUS)(x), "a radius in km, or null"),
}
