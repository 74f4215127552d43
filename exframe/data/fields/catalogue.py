"""What some files hold, and picking a variable and a level from them."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from exframe.data.fields.cf import ArrayHolder
from exframe.data.fields.field import Field
from exframe.data.fields.grib import GribHolder, Library
from exframe.data.fields.grib_grid import placed
from exframe.data.fields.grid import Grid
from exframe.data.fields.handles import Handles, Unreadable, format_of
from exframe.data.fields.options import Options, matching
from exframe.data.fields.part import Entry, Holder, Part
from exframe.data.fields.wind import speed_parts, speeds
from exframe.data.units import parse_unit
from exframe.errors import ExframeError, some, suggest

Origin = str | os.PathLike[str] | xr.Dataset | xr.DataArray

_GROUND = r"orog(raphy)?|model_orography|surface_altitude|hsurf|hgt|h|z|surface_geopotential|geopotential_at_surface"
_GRAVITY = 9.80665
# What a name stands for when a file has several kinds of message under it.
_PLAIN = {"instant", "accum", "avg", "max", "min"}


class Catalogue(AbstractContextManager["Catalogue"]):
    """NetCDF, Zarr and GRIB files, addresses and xarray objects, of which only a few are open at once.

    Naming the variables that are `wanted` spares opening each file again. With `skip_damaged`, the errors of files
    that cannot be read are kept in `damaged` instead of raised.
    """

    def __init__(
        self,
        sources: Iterable[Origin],
        options: Options | None = None,
        wanted: Sequence[str] = (),
        *,
        skip_damaged: bool = False,
    ) -> None:
        self.options = options or Options()
        self.holders: list[Holder] = []
        self.damaged: list[str] = []
        self._handles, self._library = Handles(self.options.columns, self.options.mend), Library()
        self._meshes: dict[Grid, Grid] = {}
        for source in sources:
            try:
                self.add(source, wanted)
            except Unreadable as error:
                if not skip_damaged:
                    raise
                self.damaged.append(str(error))

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the files. Reading a field opens them again."""
        self._handles.close()

    def add(self, source: Origin, wanted: Sequence[str] = (), probability: bool = False) -> Holder:
        """Take one more source."""
        if isinstance(source, xr.DataArray):
            source = source.to_dataset(name=source.name or "forecast")
        holder: Holder
        if isinstance(source, xr.Dataset):
            holder = ArrayHolder(source, f"dataset {len(self.holders) + 1}", self._handles, self.options)
        elif format_of(source) == "GRIB":
            holder = GribHolder(os.path.expanduser(source), self._library, self.options)  # noqa: PTH111
        else:
            holder = ArrayHolder(str(source), str(source), self._handles, self.options)
        self.holders.append(holder)
        for name in (name for pattern in wanted for name in self.matching(pattern, holder)):
            with suppress(ExframeError):
                holder.entries(name, probability)
        return holder

    def names(self, among: Sequence[Holder] | None = None) -> list[str]:
        """The variables, each once."""
        return list(dict.fromkeys(name for holder in among or self.holders for name in holder.names))

    def matching(self, pattern: str, holder: Holder) -> list[str]:
        """The variables of one source that `NAME`, `NAME:DETAIL` or a glob stands for."""
        known = [alias for aliases in holder.names.values() for alias in aliases]
        found = matching(pattern, known) or matching(pattern.partition(":")[0], known)
        owners = [name for name, aliases in holder.names.items() if set(aliases) & set(found)]
        if len(owners) < 2 or len(set(found)) > 1:
            return owners
        if found[0] not in owners:
            raise ExframeError(f"'{found[0]}' stands for {some(owners, 12)} in {holder.title}. Name one of those.")
        return found[:1]

    def components(self, pattern: str, among: Sequence[Holder] | None = None) -> tuple[str, ...]:
        """The two components that make this wind speed, or nothing if it is none or a file has it as it is."""
        among = self.holders if among is None else among
        if not among or any(self.matching(pattern, holder) for holder in among):
            return ()
        pairs = speeds(self.names(among)).get(pattern.partition(":")[0].lower(), [])
        # A level that is asked for is that of the wind aloft, unless it is a height in the name.
        level = str(pattern.partition(":")[2] or self.options.level or "")
        fitting = [pair for pair in pairs if re.findall(r"\d+", pair[0]) == re.findall(r"\d+", level)]
        aloft = [pair for pair in pairs if not re.search(r"\d", pair[0])]
        return next(iter((fitting or aloft or pairs) if level else pairs), ())

    def entries(self, name: str, among: Sequence[Holder] | None = None, probability: bool = False) -> list[Entry]:
        """All that the sources hold under one variable's name."""
        holders = self.holders if among is None else among
        return [entry for holder in holders if name in holder.names for entry in holder.entries(name, probability)]

    def field(self, pattern: str, level: float | str | None = None, *, observed: bool = False) -> Field:
        """One variable from all the sources. Several that match a glob are its members."""
        parts = self.parts([pattern], level=level)
        return Field(parts, self.options, observed=observed, by_valid_time=observed)

    def parts(
        self,
        patterns: Sequence[str],
        among: Sequence[Holder] | None = None,
        *,
        level: float | str | None = None,
        probability: bool = False,
        leave: Callable[[Holder, str], bool] = lambda holder, name: False,
    ) -> list[Part]:
        """What makes a field of these variables, but for those to `leave`.

        A variable must be on `level` if it is on any. `Options.level` only chooses among several.
        """
        among = self.holders if among is None else among
        found: dict[str, list[Part]] = {}
        for pattern in patterns:
            detail = pattern.partition(":")[2]
            if pair := self.components(pattern, among):
                u, v = (Field(self.parts([f"{name}:{detail}"], among, level=level), self.options) for name in pair)
                found[pattern] = speed_parts(pattern.partition(":")[0], u, v)
                continue
            holders: dict[str, list[Holder]] = {}
            for holder in among:
                for name in (name for name in self.matching(pattern, holder) if not leave(holder, name)):
                    holders.setdefault(name, []).append(holder)
            if not holders:
                titles = some((holder.title for holder in among), 2)
                raise ExframeError(f"{titles} has no variable '{pattern}'. {suggest(pattern, self.names(among))}")
            for name in sorted(holders, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)):
                entries = self.entries(name, holders[name], probability)
                chosen = self._choose(name, entries, detail * (":" not in name), level, probability, holders[name])
                found.setdefault(name.lower(), []).extend(
                    self._placed(part) for item in chosen for part in item.parts()
                )
        if len(found) == 1:
            return next(iter(found.values()))
        return [
            part
            if part.chances
            else replace(part, members=tuple(f"{name} {m}".strip() for m in part.members), named=True)
            for name, parts in found.items()
            for part in parts
        ]

    def ground(self) -> tuple[Field, float] | None:
        """The height of the model's ground, if a file has it, and the factor that gives metres."""
        for holder in self.holders:
            for name in (name for name in holder.names if re.fullmatch(_GROUND, name, re.I)):
                with suppress(ExframeError):
                    for entry in holder.entries(name):
                        (part, *_), unit = entry.parts(), parse_unit(entry.parts()[0].unit)
                        potential = re.fullmatch(r"m2(s-2|/s2)", re.sub(r"[\s*^]", "", part.unit))
                        metres = part.unit == "gpm" or (unit and unit.kind == "length") or (not part.unit and name[1:])
                        if (
                            not entry.level
                            and entry.kind.lower() in ("", "surface", "height0")
                            and (potential or metres)
                        ):
                            factor = 1 / _GRAVITY if potential else unit.scale if unit else 1.0
                            return Field([self._placed(part)], Options()), factor
        return None

    def _choose(
        self, name: str, entries: list[Entry], detail: str, level: Any, probability: bool, holders: list[Holder]
    ) -> list[Entry]:
        place = f"'{name}' in {some((holder.title for holder in holders), 2)}"
        entries = [entry for entry in entries if ("probability" in entry.tags) == probability] or entries
        if detail:
            entries = _fitting(entries, detail) or _refuse(place, detail, entries)
        several = len({entry.place for entry in entries}) > 1
        if (asked := self.options.level if level is None and several else level) is not None and not detail:
            fitting = _fitting(entries, str(asked))
            entries = fitting or (
                _refuse(place, asked, entries) if any(e.level for e in entries) or several else entries
            )
        # A file need not name its level, nor the kind of it in the same way as another.
        if len({entry.level for entry in entries if entry.level}) > 1 or len({e.kind for e in entries if e.tags}) > 1:
            dim = next((entry.kind for entry in entries if entry.doubtful), "")
            roles = " or ".join(self.options.say("columns", dim, role) for role in ("member", "lead"))
            members = f" If {dim} holds the members or the leads, add {roles}." * bool(dim)
            raise ExframeError(
                f"{place} is on several levels: {some(dict.fromkeys(entry.place for entry in entries), 12)}. "
                f"Choose one, as in {self.options.say('level', entries[0].place)}.{members}"
            )
        if len({entry.place for entry in entries if entry.doubtful}) > 1:
            _refuse(place, None, entries)
        for plain in (lambda tags: tags <= _PLAIN, lambda tags: "instant" not in tags):
            entries = [entry for entry in entries if plain(set(entry.tags))] or entries
        if len(kinds := {entry.tags for entry in entries if entry.tags}) > 1:
            odd = sorted(set().union(*kinds) - set.intersection(*map(set, kinds)))
            raise ExframeError(f"{place} stands for several fields: {some(odd, 12)}. Name one, as in {name}:{odd[0]}.")
        if not probability and any("probability" in tag for entry in entries for tag in entry.tags):
            raise ExframeError(f"{place} holds probabilities, not values. exframe verify takes them as --probability.")
        if any("probability_of_a_range" in entry.tags for entry in entries):
            raise ExframeError(f"{place} is the chance of a range of values. Give that of above or below a threshold.")
        return entries

    def _placed(self, part: Part) -> Part:
        """GRIB on an unstructured grid has no positions. They come as fields of their own."""
        if not part.grid.mesh or len(part.grid.located):
            return part
        if part.grid in self._meshes:
            return replace(part, grid=self._meshes[part.grid])
        positions = []
        for pattern in (r"[ctn]?lat|0\.191\.1", r"[cte]?lon|0\.191\.2"):
            entries = [entry for name in self.names() if re.fullmatch(pattern, name) for entry in self.entries(name)]
            fitting = [item for entry in entries for item in entry.parts() if item.grid == part.grid]
            if not fitting:
                raise ExframeError(
                    f"'{part.names[0]}' in {part.title} has no positions. If its grid is unstructured, add the "
                    "files with the cells' latitude and longitude (clat and clon)."
                )
            positions.append(fitting[0].read(np.zeros(1, dtype=np.intp), None).values[0, 0])
        self._meshes[part.grid] = placed(*positions)
        return self._placed(part)


def _fitting(entries: list[Entry], asked: str) -> list[Entry]:
    """Those with this number, kind of level or tag, or with all of several that colons join."""
    for word in asked.lower().split(":"):
        number = re.fullmatch(r"(-?[\d.]+) ?(hpa|mb|m)?", word)
        level = float(number[1]) if number and number[1].count(".") < 2 else np.nan
        entries = [
            entry
            for entry in entries
            if word in (entry.kind.lower(), *map(str.lower, entry.tags)) or np.isclose(entry.level or 0, level)
        ]
    return entries


def _refuse(place: str, asked: object, entries: list[Entry]) -> list[Entry]:
    known = some(dict.fromkeys(":".join(filter(None, (entry.place, *entry.tags))) for entry in entries), 15)
    if asked is None:
        raise ExframeError(f"{place} varies along a dimension with {known}. Name one after a colon, as in NAME:VALUE.")
    raise ExframeError(f"{place} has no level '{asked}'. " + (f"Choose from: {known}." if known else "It has none."))
