"""What the user says about fields, where their files are silent or wrong."""

import fnmatch
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from exframe.data.variable import check_kinds, words
from exframe.errors import ExframeError

# The hours that end at a value's time, or the hours after its time at which the period starts and ends.
Period = float | list[float]


@dataclass(frozen=True)
class Options:
    """Settings by variable take a name or a glob. docs/fields.md explains each.

    `observed` names the observations, whose dimensions help to tell what a forecast's beside them are.
    `codes` are numbers that mean "missing" unless a `valid_range` is given. With `flags`, a remedy names a flag
    instead of a key of the config, and `spellings` replaces the wording of some, as in `{"level": "--level {value}"}`.
    `mend` takes each NetCDF or Zarr dataset as it is opened, and returns it without a published dataset's quirk.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    level: float | str | None = None
    kinds: Mapping[str, str] | None = None
    accumulated: Sequence[str] | None = None
    periods: Mapping[str, Period] | None = None
    units: Mapping[str, str] | None = None
    missing_values: Sequence[float] | Mapping[str, Sequence[float]] | None = None
    valid_range: Mapping[str, Sequence[float | None]] | None = None
    observed: str | None = None
    codes: Sequence[float] = ()
    flags: bool = False
    spellings: Mapping[str, str] = field(default_factory=dict)
    mend: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        check_kinds(self.kinds)
        if isinstance(self.accumulated, str):
            object.__setattr__(self, "accumulated", [self.accumulated])
        if self.periods is not None and not isinstance(self.periods, Mapping):
            raise ExframeError(f"periods is {self.periods!r}. Give hours by variable, as in {{rain: 6}}.")
        for name, period in (self.periods or {}).items():
            if not 1 / 3600 <= _hours_and_end(period)[0] < math.inf:
                raise ExframeError(
                    f"The period of {name} is {period!r}. Give a number of hours above 0, or the hours after each "
                    "time at which the period starts and ends, as in [0, 24]."
                )

    def of(self, setting: str, names: Sequence[str]) -> Any:
        """What a setting says of a variable with these names, or None. A name wins over a glob."""
        given = getattr(self, setting)
        if not isinstance(given, Mapping):
            return given
        for pattern in sorted(given, key=lambda pattern: "*" in str(pattern)):
            if matching(str(pattern), names):
                return given[pattern]
        return None

    def period(self, names: Sequence[str]) -> tuple[float | None, float]:
        """What `periods` says: the hours that each value covers, or None, and how long after its time they end."""
        period = self.of("periods", names)
        return (None, 0.0) if period is None else _hours_and_end(period)

    def is_total(self, names: Sequence[str]) -> bool | None:
        """What `accumulated` says. An empty list says that nothing is a total."""
        if self.accumulated is None:
            return None
        listed = any(matching(pattern, names) for pattern in self.accumulated)
        return listed if listed or not self.accumulated else None

    def say(self, key: str, value: object, name: str = "") -> str:
        """How the user would set `key`, for the variable or column `name` if it is given by name."""
        if key in self.spellings:
            return self.spellings[key].format(value=value, name=name)
        if key == "accumulated":
            return f"--accumulated {value or 'without a name'}" if self.flags else f"accumulated: [{value}]"
        if self.flags:
            return f"--{key}.{name} {value}" if name else f"--{key} {value}"
        return f"{key}: {{{name}: {value}}}" if name else f"{key}: {value}"


def _hours_and_end(period: object) -> tuple[float, float]:
    match period:
        case int() | float():
            return period, 0.0
        case [int() | float() as start, int() | float() as end]:
            return end - start, end
    return math.nan, math.nan


def matching(pattern: str, names: Sequence[str]) -> list[str]:
    """The names that a name stands for, in any case, or else a glob."""
    if pattern in names:
        return [pattern]
    same = [name for name in names if words(name) == words(pattern) and not set(pattern) & set("*?[")]
    return same or [name for name in names if fnmatch.fnmatchcase(name.lower(), pattern.lower())]
