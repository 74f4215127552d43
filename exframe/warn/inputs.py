"""The settings of `exframe warn` that say how to read, in the terms of the reader of fields."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from exframe.data.fields import Field, Options
from exframe.data.pairing import Sources
from exframe.data.pairing.sources import listed
from exframe.data.quality import CODES
from exframe.errors import ExframeError
from exframe.files import Source


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """docs/fields.md explains most of these.

    `cumulative` and `field_hours` are `accumulated` and `periods` for the forecast alone, whatever the observations
    are called. `learned` is what reading an archive of tables found out about how they are written.
    `archived` are the variables that a rule's settings name, which new files need not have.
    """

    cumulative: bool | None = None
    field_hours: float | None = None
    member_dimension: str | None = None
    missing_values: Sequence[float] | None = None
    valid_range: Sequence[float] | None = None
    level: float | str | None = None
    kinds: Mapping[str, str] | None = None
    accumulated: Sequence[str] | None = None
    periods: Mapping[str, float | list[float]] | None = None
    units: Mapping[str, str] | None = None
    columns: Mapping[str, str] | None = None
    reading: Mapping[str, Any] | None = None
    stations: Source | None = None
    learned: Mapping[str, Any] | None = None
    archived: Sequence[str] = ()

    def __post_init__(self) -> None:
        if isinstance(self.accumulated, str):
            object.__setattr__(self, "accumulated", [self.accumulated])

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From those of a function's arguments that are settings of reading."""
        return cls(**{item.name: arguments[item.name] for item in dataclasses.fields(cls) if item.name in arguments})

    def sources(
        self, files: Source, members: str, observed: str | None = None, observed_files: Source | None = None
    ) -> Sources:
        """The files, with what they hold."""
        options = Options(
            columns=self._columns(),
            level=self.level,
            kinds=self.kinds,
            accumulated=self.accumulated,
            periods=self.periods,
            units=self.units,
            missing_values=self._missing_values() or None,
            valid_range=None if self.valid_range is None else {"*": list(self.valid_range)},
            observed=observed,
            codes=CODES,
            flags=True,
        )
        apart = [] if observed_files is None else listed(observed_files, "--observed-files")
        table, paths = {"reading": self.reading, "learned": self.learned}, listed(files, "FILE")
        return Sources(paths, options, [members], apart, stations=self.stations, table=table, beside=self.archived)

    def forecast(self, sources: Sources, members: str) -> Field:
        """The variable `members`; several that match it are a member each."""
        forecast = sources.forecast([members], "--members", self.level)
        own: dict[str, Any] = {}
        if self.cumulative is not None:
            if forecast.options.is_total(forecast.names) is (not self.cumulative):
                raise ExframeError(f"cumulative and accumulated disagree about {forecast}. Give one of the two.")
            own["accumulated"] = ["*"] if self.cumulative else []
        if self.field_hours is not None:
            own["periods"] = {"*": checked_hours(self.field_hours, "field_hours")}
        return Field(forecast.parts, replace(forecast.options, **own)) if own else forecast

    def kept(self, sources: Sources) -> dict[str, Any]:
        """The settings as plain values, for a rule. It has `cumulative` of its own, and names no files."""
        plain = replace(self, cumulative=None, stations=None, member_dimension=None, columns=self._columns())
        plain = replace(plain, missing_values=self._missing_values(), learned=sources.learned())
        settings = json.loads(json.dumps(vars(plain), default=_plain))
        return {key: value for key, value in settings.items() if value not in (None, {}, [])}

    def over(self, kept: Mapping[str, Any]) -> Self:
        """With the settings that a rule `kept`, where these say nothing of the same matter."""
        given = replace(self, missing_values=self._missing_values() or None)
        overruled = {"field_hours": self.periods, "accumulated": self.cumulative}
        merged: dict[str, Any] = {
            key: value | dict(getattr(given, key) or {}) if isinstance(value, dict) else value
            for key, value in kept.items()
            if (isinstance(value, dict) or getattr(given, key) is None) and overruled.get(key) is None
        }
        names = [name for key in ("kinds", "accumulated", "periods", "units") for name in kept.get(key, ())]
        return replace(given, **merged, archived=names)

    def _columns(self) -> dict[str, str]:
        return {**(self.columns or {}), **({"member": self.member_dimension} if self.member_dimension else {})}

    def _missing_values(self) -> list[float]:
        return [] if self.missing_values is None else np.ravel(self.missing_values).astype(float).tolist()


def unsaid(field: Field) -> list[str]:
    """What was noticed in a field, less what the reader of tables has logged as it went."""
    said = {note for part in field.parts if part.screened for note in part.notes}
    return [remark for remark in field.remarks() if remark not in said]


def _plain(value: Any) -> Any:
    return dict(value) if isinstance(value, Mapping) else np.asarray(value).tolist()


def checked_hours(hours: float, setting: str) -> float:
    """A length of time, rounded to whole seconds."""
    if not 1 / 3600 <= hours < np.inf:
        raise ExframeError(f"{setting} is {hours:g}. Give a number of hours above 0.")
    return round(hours * 3600) / 3600
