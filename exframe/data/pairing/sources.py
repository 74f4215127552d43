"""Which of some files, tables and fields alike, hold a forecast and which its observations."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from exframe.data import tables
from exframe.data.fields import Catalogue, Field, Grid, Options, is_array_file
from exframe.data.fields.catalogue import Origin
from exframe.data.fields.options import matching
from exframe.data.fields.part import Holder, Part
from exframe.data.pairing.places import Places
from exframe.data.pairing.rows import Rows
from exframe.data.tables import names as column
from exframe.errors import ExframeError, some, suggest
from exframe.files import Source, find

_LABELS = {*column.KEYS, *column.POSITION, *column.TIME_PARTS, "latitude", "longitude", "operator"}
# What cfgrib, wgrib2 and ECMWF's open data keep beside GRIB files.
_INDEXES = (".idx", ".index")
# Series at stations with up to so many values are screened as a table is.
_SCREENED_VALUES = 5_000_000


def listed(source: Any, setting: str) -> list[Origin]:
    """The files, addresses and xarray objects that a source names. A folder of fields stands for those in it."""
    found: dict[object, Origin] = {}
    for item in source if isinstance(source, list | tuple) else [source]:
        if isinstance(item, xr.Dataset | xr.DataArray) or (isinstance(item, str) and "://" in item):
            found[item if isinstance(item, str) else id(item)] = item
        else:
            paths = (inner for path in find(item, setting) for inner in _inside(path) or [path])
            found |= {path.resolve(): path for path in paths if path.suffix not in _INDEXES}
    if not found:
        raise ExframeError(f"{setting} is empty. Give a file, a glob or a list of files.")
    return list(found.values())


def _inside(path: Path) -> list[Path]:
    if is_array_file(path):
        return [path]
    children = sorted(path.iterdir()) if path.is_dir() else []
    return [inner for child in children if not child.name.startswith(".") for inner in _inside(child)]


@dataclass(eq=False)
class _Table:
    title: str
    names: list[str]


class Sources(AbstractContextManager["Sources"]):
    """Forecasts in `files`, and the variable `options.observed` in them or, if there are any, in `observed_files`.

    `wanted` are all the forecasts' names or globs that will be asked for, and `beside` further columns, so that a file
    is read once. `table` holds the keywords of `read_table`. `stations` is a table of positions.
    """

    def __init__(
        self,
        files: Sequence[Origin],
        options: Options,
        wanted: Sequence[str],
        observed_files: Sequence[Origin] = (),
        *,
        probability: bool = False,
        stations: Source | None = None,
        table: Mapping[str, Any] | None = None,
        beside: Sequence[str] = (),
    ) -> None:
        self.options, self.wanted, self.probability = options, [*wanted, *beside], probability
        self.stations, self.table = stations, dict(table or {})
        # The values of a table with a column for each station or hour take the first of these names.
        self._kept = [*filter(None, [options.observed]), *self.wanted, "operator", *["event"] * probability]
        self.catalogue = Catalogue((), options)
        self._keyed = self.table.pop("forecasts", True)
        self.files = [self._open(item, self._keyed) for item in files]
        self.observed_files = [self._open(item, False) for item in observed_files]
        self._used: set[int] = set()
        self._rows: dict[tuple[str, ...], Rows] = {}

    def __exit__(self, *_: object) -> None:
        self.catalogue.close()

    def has(self, pattern: str) -> bool:
        """Whether any file has a forecast of this name."""
        return bool(self._holding(pattern))

    def observes(self, patterns: Sequence[str]) -> bool:
        """Whether any file has the observations, apart from the forecasts of these names."""
        return any(self._observed(holder, "", patterns) for holder in self.files)

    def forecast(self, patterns: Sequence[str], setting: str, level: float | str | None = None) -> Field:
        """The members, or the probabilities, that these names or globs stand for. `setting` is for the errors."""
        holding = {
            pattern: self._holding(pattern) or self._refuse(setting, pattern, self.files) for pattern in patterns
        }
        holders = [holder for holder in self.files if any(holder in found for found in holding.values())]
        self._used |= set(map(id, holders))
        parts: list[Part] = []
        if arrays := [holder for holder in holders if isinstance(holder, Holder)]:
            held = [pattern for pattern in patterns if any(holder in arrays for holder in holding[pattern])]

            def leave(holder: Holder, name: str) -> bool:
                return not any(name in self._forecasts(holder, pattern) for pattern in held)

            found_parts = self.catalogue.parts(held, arrays, level=level, probability=self.probability, leave=leave)
            parts += map(self._with_positions, found_parts)
        if plain := [holder for holder in holders if isinstance(holder, _Table)]:
            found = ([name for holder in plain for name in self._forecasts(holder, pattern)] for pattern in patterns)
            # By number, so that the members of two variables pair up in whatever order the file has its columns.
            names = list(dict.fromkeys(name for names in found for name in sorted(names, key=_by_number)))
            rows = self._read(plain, names, None)
            parts.append(rows.probability(names) if self.probability else rows.forecast(names))
        return Field(parts, self.options, probability=self.probability)

    def observation(self, forecast: Field, patterns: Sequence[str], setting: str, name: str | None = None) -> Field:
        """The observations, or the variable `name`: beside this forecast of `patterns` if all its files have them."""
        name = name or self.options.observed or ""
        own = [holder for holder in self.files if any(holder in self._holding(pattern) for pattern in patterns)]
        holders = [item for item in self.observed_files if name == self.options.observed or self._matching(item, name)]
        together = not holders and all(self._observed(holder, name, patterns) for holder in own)
        holders = holders or (
            own if together else [item for item in self.files if self._observed(item, name, patterns)]
        )
        if lacking := [item for item in holders if not self._observed(item, name, ())] or (
            [] if holders else self.files
        ):
            self._refuse(setting, name, lacking)
        self._used |= set(map(id, holders))
        parts: list[Part] = []
        if arrays := [holder for holder in holders if isinstance(holder, Holder)]:
            found_parts = self.catalogue.parts([name], arrays)
            parts += map(self._with_positions, found_parts) if forecast.grid.mesh or together else found_parts
        if plain := [holder for holder in holders if isinstance(holder, _Table)]:
            found = self._observed(plain[0], name, ())
            parts.append(self._read(plain, [found], None if together else forecast.grid).observed(found))
        field = Field(parts, self.options, observed=True)
        by_run = field.moments[["issue", "clock"]].dropna().merge(forecast.moments[["issue", "clock"]])
        tied = together or field.variable.period == "total" or (len(by_run) and field.moments["run"].duplicated().any())
        if not tied and field.moments["issue"].notna().any():
            field = Field(parts, self.options, observed=True, by_valid_time=True)
        return field if plain or tied else self._screened(field)

    def sites(self) -> Grid | None:
        """All the stations of the table of positions."""
        if self.stations is None:
            return None
        listing = tables.read_table(self.stations, "stations", require=("station", "lat", "lon"), **self._of_stations())
        table = self._positions(listing, None)
        return Grid.of_stations(*(table[key].to_numpy() for key in ("station", "lat", "lon", "altitude")))

    def learned(self) -> dict[str, Any]:
        """What reading the forecasts' tables found out about how they are written."""
        return next((dict(rows.attrs.get("learned", {})) for rows in self._rows.values()), {})

    def refuse_unused(self) -> None:
        """A file that gave nothing is more likely a mistake than a spare. So is a setting that names no variable."""
        for holder in self.files:
            # A run may be split over files by variable or by step.
            if id(holder) not in self._used and (isinstance(holder, _Table) or self._observed(holder, "", ())):
                reason = "has neither the forecasts nor the observations. Leave it out"
                if name := self._observed(holder, "", ()):
                    remedy = "--observed-files" if self.options.flags else "observations"
                    reason = f"has {name}, but so have the forecasts' files. To use it, give it as {remedy}"
                raise ExframeError(f"{holder.title} {reason}.")
        known = [*self.wanted, *(name for holder in (*self.files, *self.observed_files) for name in _names(holder))]
        for setting in ("kinds", "accumulated", "periods", "units", "missing_values", "valid_range"):
            given = getattr(self.options, setting)
            for pattern in given if isinstance(given, Mapping) or (given and setting == "accumulated") else ():
                if not matching(str(pattern), known):
                    raise ExframeError(f"{setting} names '{pattern}', which is no variable. {suggest(pattern, known)}")

    def protect(self, *outputs: str | os.PathLike[str] | None) -> None:
        """Refuse to write over a source."""
        inputs = {Path(holder.title).resolve() for holder in (*self.files, *self.observed_files)}
        for path in outputs:
            if path is not None and Path(path).resolve() in inputs:
                raise ExframeError(f"{path} is one of the input files. Choose another name for the output.")

    def _open(self, source: Origin, forecasts: bool) -> Holder | _Table:
        if not isinstance(source, str | os.PathLike) or is_array_file(source):
            holder = self.catalogue.add(source, [*self.wanted, self.options.observed or ""], self.probability)
            if not holder.is_table:
                return holder
            self.catalogue.holders.remove(holder)
            source = find(source, "FILE")[0]
        options = {"columns": self.options.columns, "reading": self.table.get("reading")}
        return _Table(str(source), tables.column_names(Path(source), keep=self._kept, forecasts=forecasts, **options))

    def _matching(self, holder: Holder | _Table, pattern: str) -> list[str]:
        if isinstance(holder, _Table):
            return column.matching(pattern, holder.names)
        return self.catalogue.matching(pattern, holder)

    def _holding(self, pattern: str) -> list[Holder | _Table]:
        if found := [holder for holder in self.files if self._forecasts(holder, pattern)]:
            return found
        arrays = [holder for holder in self.files if isinstance(holder, Holder)]
        components = self.catalogue.components(pattern, arrays)
        return [holder for holder in arrays if any(name in holder.names for name in components)]

    def _forecasts(self, holder: Holder | _Table, pattern: str) -> list[str]:
        """What the pattern stands for in a file. It never takes in the labels, nor the observations."""
        found = [name for name in self._matching(holder, pattern) if name.lower() not in _LABELS]
        observed = self._matching(holder, self.options.observed) if self.options.observed else []
        if others := [name for name in found if name not in observed]:
            return others
        return found if found and (self.observed_files or self._has_members(holder, found[0])) else []

    def _has_members(self, holder: Holder | _Table, name: str) -> bool:
        if isinstance(holder, _Table):
            return "member" in holder.names
        return any(part.named or len(part.members) > 1 for entry in holder.entries(name) for part in entry.parts())

    def _observed(self, holder: Holder | _Table, name: str, patterns: Sequence[str]) -> str:
        """The observations' name in a file, unless that is a forecast's."""
        name = name or self.options.observed or ""
        if len(found := self._matching(holder, name) if name else []) > 1:
            raise ExframeError(f"'{name}' matches {some(found)} in {holder.title}. Name the one that was observed.")
        if not found and isinstance(holder, Holder) and not self._forecasts_any(holder, self.wanted):
            return name if self.catalogue.components(name, [holder]) else ""
        return found[0] if found and found[0] not in self._forecasts_any(holder, patterns) else ""

    def _forecasts_any(self, holder: Holder | _Table, patterns: Sequence[str]) -> list[str]:
        return [name for pattern in patterns for name in self._forecasts(holder, pattern)]

    def _refuse(self, setting: str, pattern: str, holders: Sequence[Holder | _Table]) -> Any:
        files = some((Path(holder.title).name for holder in holders), 3)
        if any(self._matching(holder, pattern) for holder in holders):
            remedy = "--observed-files" if self.options.flags else "observations"
            raise ExframeError(
                f"{setting}: '{pattern}' names no forecast in {files}, or both forecasts and observations. "
                f"If they have one name, give the observations' files as {remedy}."
            )
        what = "column" if isinstance(holders[0], _Table) else "variable"
        hint = suggest(pattern, dict.fromkeys(name for holder in holders for name in _names(holder)))
        raise ExframeError(f"{setting}: there is no '{pattern}' in {files}: it has no {what} '{pattern}'. {hint}")

    def _read(self, holders: list[_Table], names: list[str], observing: Grid | None) -> Rows:
        """The rows of forecasts, or of observations alone for forecasts on the grid `observing`."""
        forecasts = observing is None
        key = tuple(holder.title for holder in holders)
        if key not in self._rows:
            own = dict(self.options.columns)
            columns = own if forecasts else {k: v for k, v in own.items() if k not in ("lead", "member")}
            options = {**self.table, "learned": self.table.get("learned") if forecasts else None}
            if observing is not None and observing.names is not None:
                options["stations"] = observing.names.tolist()
            frame = tables.read_table(
                list(key),
                "FILE" if self.options.flags else "table" if forecasts else "observations",
                columns=columns,
                require=names,
                keep=self._kept,
                forecasts=forecasts and self._keyed,
                **{name: value for name, value in options.items() if value},
            )
            listing = self.stations if observing is None or observing.mesh else None
            positions = None if self.options.flags and listing is None else self._positions(frame, listing)
            self._rows[key] = Rows(frame, some(key, 3) if len(key) > 1 else key[0], self.options, positions)
            self._rows[key].notes += positions.attrs.get("notes", []) if positions is not None else []
        rows = self._rows[key]
        rows.frame.attrs = rows.attrs
        tables.match(names, rows.frame, "FILE")
        rows.frame.attrs = {}
        return rows

    def _of_stations(self) -> dict[str, Any]:
        renames = {
            ours: theirs for ours, theirs in self.options.columns.items() if ours in ("station", *column.POSITION)
        }
        return {"columns": renames, "keep": (), "unique": False}

    def _positions(self, frame: pd.DataFrame, listing: Source | None) -> pd.DataFrame:
        return tables.read_sites(listing, frame, columns=self.options.columns, reading=self.table.get("reading"))

    def _with_positions(self, part: Part) -> Part:
        """Stations take their positions from the table of them, if there is one."""
        if self.stations is None or (grid := part.grid).names is None:
            return part
        table = (
            self._positions(pd.DataFrame({"station": grid.names}), self.stations).set_index("station").loc[grid.names]
        )
        y, x, altitude = (table[key].to_numpy() for key in column.POSITION)
        return replace(part, grid=replace(grid, y=y, x=x, altitude=altitude))

    def _screened(self, field: Field) -> Field:
        """Observations at stations get the checks that need a whole series, such as the one for spikes."""
        grid, moments = field.grid, field.moments
        plain = grid.names is not None and len(grid.located) and moments["valid"].is_unique and len(field.members) == 1
        if not plain or field.stated or moments["valid"].isna().any() or len(grid) * len(moments) > _SCREENED_VALUES:
            return field
        values = field.read(np.arange(len(moments)), Places(grid).cells).values[:, 0]
        moment, site = np.nonzero(~np.isnan(values))
        frame = pd.DataFrame({"station": np.array(grid.labels())[site], "lat": grid.y[site], "lon": grid.x[site]})
        frame["altitude"] = np.nan if grid.altitude is None else grid.altitude[site]
        frame["time"] = moments["valid"].to_numpy()[moment].astype("datetime64[s]")
        frame[name := tables.normal_name(field.name)] = values[moment, site]
        frame.attrs = {"units": {name: field.variable.unit}, "notes": field.remarks()}
        if frame.empty:
            return field
        options = replace(self.options, units=None, missing_values=None)
        part = Rows(frame, field.parts[0].title, options, None).observed(name)
        stated = {key: getattr(field.parts[0], key) for key in ("names", "description", "period", "evidence")}
        return Field([replace(part, **stated)], self.options, observed=True)


def _names(holder: Holder | _Table) -> list[str]:
    return holder.names if isinstance(holder, _Table) else [alias for names in holder.names.values() for alias in names]


def _by_number(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)
