"""One entry of the `forecasts` setting."""

import dataclasses
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from exframe.data.fields import Options
from exframe.errors import ExframeError, refuse_unknown
from exframe.settings import plain


@dataclass(frozen=True)
class Settings:
    """How one weather model is read. Times are in hours; docs/weather-models.md explains each key."""

    name: str
    files: list[str]
    variables: list[str] | None = None
    levels: list[float] | None = None
    accumulated: list[str] | None = None
    patch: int = 5
    delay: float = 4.0
    max_age: float = 48.0
    tolerance: float | None = None
    whole_runs: bool = False
    level: float | str | None = None
    kinds: dict[str, str] | None = None
    periods: dict[str, float] | None = None
    units: dict[str, str] | None = None
    columns: dict[str, str] | None = None

    @classmethod
    def parse(cls, name: str, setting: Mapping[str, Any] | str | list[str]) -> Self:
        """Check an entry, which may also be its files alone."""
        place = f"data.forecasts.{name}"
        if not re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII):
            raise ExframeError(f"{place}: name a weather model with letters, digits and _, as in icon_d2.")
        entry = plain(setting, place)
        entry = entry if isinstance(entry, Mapping) else {"files": entry}
        refuse_unknown(entry, [item.name for item in dataclasses.fields(cls)][1:], place)
        given: dict[str, Any] = {key: value for key, value in entry.items() if value is not None}
        if "files" not in given:
            raise ExframeError(f"{place} needs files: a NetCDF, Zarr or GRIB path, a glob or a list.")
        for key in ("files", "variables", "accumulated", "levels"):
            if key in given:
                given[key] = _listed(f"{place}.{key}", given[key], key == "levels", key == "accumulated")
        for key in ("delay", "max_age", "tolerance"):
            if key in given:
                if not _is_number(given[key]) or given[key] < 0:
                    raise ExframeError(f"{place}.{key} is '{given[key]}'. Give a number of hours, 0 or more.")
                given[key] = float(given[key])
        for key in ("kinds", "periods", "units", "columns"):
            if not isinstance(given.get(key, {}), Mapping):
                raise ExframeError(f"{place}.{key} is '{given[key]}'. Give it by name, as in {{NAME: VALUE}}.")
        settings = cls(name, **given)
        if type(settings.patch) is not int or settings.patch < 1 or not settings.patch % 2:
            raise ExframeError(f"{place}.patch is '{settings.patch}'. Give an odd number of cells, such as 5.")
        if not isinstance(settings.whole_runs, bool):
            raise ExframeError(f"{place}.whole_runs is '{settings.whole_runs}'. Write true or false.")
        if settings.max_age < settings.delay:
            raise ExframeError(f"{place}.max_age is less than its delay, so no run could be used. Raise max_age.")
        return settings

    @property
    def options(self) -> Options:
        """What the reader of fields is told."""
        return Options(self.columns or {}, self.level, self.kinds, self.accumulated, self.periods, self.units)

    @property
    def place(self) -> str:
        """The entry's key, for messages."""
        return f"data.forecasts.{self.name}"


def _listed(place: str, value: Any, numbers: bool, may_be_empty: bool) -> list[Any]:
    items = list(value) if isinstance(value, list | tuple) else [value]
    fitting = all(_is_number(item) if numbers else isinstance(item, str) for item in items)
    if not fitting or not (items or may_be_empty) or len(set(items)) < len(items):
        raise ExframeError(f"{place} is {value}. Give a list of different {'numbers' if numbers else 'names'}.")
    return [float(item) if numbers else str(item) for item in items]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
