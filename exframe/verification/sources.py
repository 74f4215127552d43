"""Which of the files given to `verify` hold forecasts and which observations, and reading them as records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from exframe.data import quality, tables
from exframe.data.arrays import find_coordinate, is_array_file
from exframe.data.tables.names import KEYS, POSITION, TIME_PARTS, matching
from exframe.data.units import same_unit
from exframe.errors import ExframeError, some, suggest
from exframe.events import operator
from exframe.verification.flattening import OBSERVED, flatten, opened
from exframe.verification.records import Records, firsts, numbered, records_of

_LABELS = {*KEYS, *POSITION, *TIME_PARTS, "latitude", "longitude", "operator"}


@dataclass
class Sources:
    """Reads `files`. The observations are `observed`, in `observed_files` if those are given."""

    files: Sequence[Path]
    observed: str
    observed_files: Sequence[Path] = ()
    strict: bool = False
    columns: Mapping[str, str] = field(default_factory=dict)
    reading: Mapping[str, Any] | None = None
    missing_values: Sequence[float] | None = None
    valid_range: Sequence[float] | None = None

    def __post_init__(self) -> None:
        self._names = {path: self._names_in(path) for path in [*self.files, *self.observed_files]}
        self._used: set[Path] = set()

    def read(self, patterns: Sequence[str], probability: bool) -> tuple[Records, Records | None]:
        """One model's forecasts, and the observations unless they came in the same rows."""
        holders = [path for path in self.files if any(self._forecasts(path, pattern) for pattern in patterns)]
        for pattern in patterns:
            if not any(self._forecasts(path, pattern) for path in holders):
                self._refuse("--probability" if probability else "--members", pattern, self.files)
        together = not self.observed_files and all(self._holds_observed(path, patterns) for path in holders)
        frame, source = self._frame(holders, patterns, together), some((path.name for path in holders), 3)
        if "operator" in frame and (stated := {*frame["operator"].unique()} & {">", ">="} - {operator(self.strict)}):
            remedy = "Leave out --strict" if self.strict else "Add --strict"
            raise ExframeError(f"{source} forecasts the event 'value {stated.pop()} threshold'. {remedy}.")
        forecasts = records_of(frame, source, probability)
        if not probability:
            forecasts.values = self._screened(forecasts, forecasts.values, patterns[0], forecasts.units)
        if forecasts.observed is not None:
            forecasts.observed = self._screened(
                forecasts, forecasts.observed, self.observed, forecasts.observed_units, True
            )
            return forecasts, None
        places = self.observed_files or (
            holders if together else [path for path in self.files if self._holds_observed(path, patterns)]
        )
        if lacking := [path for path in places if not self._observed_name(path)] or ([] if places else self.files):
            self._refuse("--observed", self.observed, lacking)
        observations = records_of(self._frame(places, None, False), some((path.name for path in places), 3))
        if observations.values.shape[1] > 1:
            raise ExframeError(f"--observed {self.observed} has several members in {observations.source}. Choose one.")
        observations.values = self._screened(observations, observations.values, self.observed, observations.units, True)
        return forecasts, observations

    def refuse_unused(self) -> None:
        """A file that gave nothing is more likely a mistake than a spare."""
        for path in self.files:
            if path not in self._used:
                reason = "has neither the forecasts nor the observations. Leave it out"
                if self._observed_name(path):
                    reason = (
                        f"has {self.observed}, but so have the forecasts' files. To use it, give it as --observed-files"
                    )
                raise ExframeError(f"{path} {reason}.")

    def _names_in(self, path: Path) -> list[str]:
        """The file's variables or columns, with `member` among them if it has members."""
        if not is_array_file(path):
            return tables.column_names(path, columns=self.columns, reading=self.reading)
        with opened(path, self.columns) as data:
            member = find_coordinate(data, "member")
            return [*map(str, data.data_vars), *["member"] * (member is not None)]

    def _observed_name(self, path: Path) -> str | None:
        found = matching(self.observed, self._names[path])
        if len(found) > 1:
            raise ExframeError(f"--observed {self.observed} matches {some(found)} in {path}. Name one.")
        return found[0] if found else None

    def _forecasts(self, path: Path, pattern: str) -> list[str]:
        """What the pattern stands for in a file. It never takes in the labels, nor the observations."""
        found = [name for name in matching(pattern, self._names[path]) if name not in _LABELS]
        others = [name for name in found if name != self._observed_name(path)]
        return others or (found if self.observed_files or "member" in self._names[path] else [])

    def _holds_observed(self, path: Path, patterns: Sequence[str]) -> bool:
        name = self._observed_name(path)
        return name is not None and not any(name in self._forecasts(path, pattern) for pattern in patterns)

    def _refuse(self, flag: str, pattern: str, paths: Sequence[Path]) -> None:
        known = [name for path in paths for name in self._names[path]]
        files = some((path.name for path in paths), 3)
        if any(matching(pattern, [self._observed_name(path) or ""]) for path in paths):
            raise ExframeError(
                f"{flag} {pattern} names both forecasts and observations in {files}. "
                "Give the observations' files as --observed-files."
            )
        raise ExframeError(f"{flag}: there is no '{pattern}' in {files}. {suggest(pattern, known)}")

    def _frame(self, paths: Sequence[Path], patterns: Sequence[str] | None, together: bool) -> pd.DataFrame:
        """The rows of the forecasts that `patterns` name, or without patterns of the observations."""
        self._used |= set(paths)

        def names(path: Path) -> list[str]:
            if patterns is None:
                return [str(self._observed_name(path))]
            return list(dict.fromkeys(name for pattern in patterns for name in self._forecasts(path, pattern)))

        frames, plain = [], [path for path in paths if not is_array_file(path)]
        for path in (path for path in paths if path not in plain):
            with opened(path, self.columns) as data:
                frames.append(flatten(data, names(path), str(path), self._observed_name(path) if together else None))
        if plain:
            values = list(dict.fromkeys(name for path in plain for name in names(path)))
            observed = {str(self._observed_name(plain[0])): OBSERVED} if together else {}
            options: dict[str, Any] = {"columns": self.columns, "reading": self.reading, "keep": ["operator"]}
            table = tables.read_table(plain, "FILE", require=[*values, *observed], **options)
            units = {observed.get(name, name): unit for name, unit in table.attrs["units"].items()}
            frames.append(table.rename(columns=observed))
            frames[-1].attrs = {"values": values, "units": units, "notes": table.attrs["notes"]}
        return frames[0] if len(frames) == 1 else _joined(frames, paths)

    def _screened(
        self, records: Records, values: np.ndarray, name: str, units: str, series: bool = False
    ) -> np.ndarray:
        """The values with codes for "missing" made NaN. Anything masked or suspicious goes into the notes.

        A station's `series` of observations is also screened for spikes, as it is for training.
        """
        name, order = tables.normal_name(name), np.s_[:]
        columns: dict[str, Any] = {}
        if series and records.label == "station" and (valid := records.valid) is not None:
            order = np.lexsort((valid, records.site))  # type: ignore[assignment]
            columns = {"station": records.sites["station"].to_numpy()[records.site[order]], "time": valid[order]}
        frame = pd.DataFrame(columns | {name: values.ravel()[order]}, copy=False)
        frame.attrs = {"units": {name: units}}
        limits = None if self.valid_range is None else {name: list(self.valid_range)}
        codes = None if self.missing_values is None else list(self.missing_values)
        screened, notes = quality.screen(frame, [name], missing_values=codes, valid_range=limits)
        records.notes += notes
        result = np.empty(values.size, values.dtype)
        result[order] = screened[name].to_numpy()
        return result.reshape(values.shape)


def _joined(frames: list[pd.DataFrame], paths: Sequence[Path]) -> pd.DataFrame:
    """The rows of several files, which must have the same labels and units and no case twice."""
    files = some((path.name for path in paths), 3)
    keys = {frozenset({"station", "time", "lead", "member", "threshold", OBSERVED} & {*frame}) for frame in frames}
    if len(keys) > 1:
        odd = frozenset.union(*keys) - frozenset.intersection(*keys)
        raise ExframeError(f"Only some of {files} have {some(sorted(odd))}. Give files of one layout.")
    units: dict[str, str] = {}
    for name, unit in ((name, unit) for frame in frames for name, unit in frame.attrs["units"].items() if unit):
        if not same_unit(units.setdefault(name, unit), unit):
            raise ExframeError(f"{files} differ in their units: {units[name]} and {unit}. Convert some.")
    values = list(dict.fromkeys(name for frame in frames for name in frame.attrs["values"]))
    notes = [note for frame in frames for note in frame.attrs.get("notes", [])]
    joined = pd.concat(frames, ignore_index=True)
    labels = [name for name in (*KEYS, "lat", "lon") if name in joined]
    if "time" in joined and len(firsts(numbered(*(joined[name].array for name in labels)))) < len(joined):
        raise ExframeError(f"{files} hold the same times and places more than once. Give each case in one file.")
    joined.attrs = {"values": values, "units": units, "notes": notes}
    return joined
