"""A weather model's files, as a field for each variable and level."""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import suppress

from exframe.data.drafts import Meter
from exframe.data.fields import Catalogue, Field
from exframe.data.fields.levels import entries_of
from exframe.data.fields.part import Entry, Holder
from exframe.errors import ExframeError, some, suggest

from .cells import has_spacing
from .settings import Settings


class ModelFiles:
    """`catalogue.damaged` tells of the files that cannot be read. `chosen` may narrow the others for each variable."""

    def __init__(self, paths: Sequence[str], settings: Settings, variables: Sequence[str] | None) -> None:
        self.paths, self.settings = list(paths), settings
        self.catalogue = Catalogue(self._counted(), settings.options, variables or ["*"], skip_damaged=True)
        self.chosen: dict[str, list[Holder]] = {}

    def variables(self) -> list[str]:
        """The variables that are asked for, or else all on a grid."""
        known = [alias for holder in self.catalogue.holders for names in holder.names.values() for alias in names]
        for name in self.settings.variables or ():
            if not any(
                self.catalogue.matching(own, holder) for own in self._own(name) for holder in self.catalogue.holders
            ):
                raise ExframeError(f"{self.settings.place}.variables: there is no '{name}'. {suggest(name, known)}")
        found = self.settings.variables or sorted({name for item in self.catalogue.holders for name in on_a_grid(item)})
        if not found:
            raise ExframeError(
                f"{self.settings.place}.files hold no variable on a grid with latitude and longitude. Check "
                f"{self.paths[0]}, or name one in variables to learn why."
            )
        return found

    def levels(self, name: str) -> list[float]:
        """A variable's levels from the ground up. A lone height, such as 2 m, belongs to its name and is none."""
        entries, chosen = self._entries(name), self.settings.levels
        downward = any(entry.downward for entry in entries)
        found = sorted({entry.level or 0.0 for entry in entries if entry.level is not None or entry.tags})
        if len(found) < 2 and not downward:
            return []
        if absent := [level for level in chosen or () if level not in found]:
            raise ExframeError(
                f"{self.settings.place}.levels: '{name}' has no level {absent[0]:g}. "
                f"Choose from: {some((f'{level:g}' for level in found), 15)}."
            )
        kept = [entry for entry in entries if not chosen or (entry.level or 0.0) in chosen]
        if len(kinds := dict.fromkeys(entry.kind for entry in kept if entry.tags)) > 1:
            raise ExframeError(
                f"'{name}' of {self.settings.name} stands on several kinds of level: {some(kinds, 12)}. Choose one in "
                f"{self.settings.place}, as in level: {next(iter(kinds))}, or name it {name}:{next(iter(kinds))}."
            )
        downward = any(entry.downward for entry in kept)
        return sorted((level for level in found if not chosen or level in chosen), reverse=downward)

    def field(self, name: str, level: float | None, lone: bool, **changes: object) -> Field:
        """One variable at one level, with `changes` to the settings. A file need not name a `lone` level."""
        others = [entry for entry in self._entries(name) if entry.level != level]
        unnamed = lone and others and not any(entry.place for entry in others)
        pattern = self._pattern(name) + ("" if level is None or unnamed else f":{level:g}")
        options = dataclasses.replace(self.settings.options, **changes)  # type: ignore[arg-type]
        field = Field(self.catalogue.parts([pattern], self.chosen.get(name)), options)
        if odd := next((part for part in field.parts if not part.grid.mesh or not part.grid.on_sphere), None):
            raise ExframeError(
                f"'{name}' in {odd.title} lies on no grid with latitude and longitude. Add those, or a grid_mapping."
            )
        return field

    def holders(self, name: str, levels: Sequence[float], spacing: list[float]) -> list[Holder]:
        """The files that have this variable in cells of this size, and not a namesake on other levels."""
        found = []
        for holder, own in ((holder, own) for own in self._own(name) for holder in self.catalogue.holders):
            entries = entries_of(self.catalogue, own, [holder])
            there = {entry.level or 0.0 for entry in entries}
            fitting = there & set(levels) or (there == {0} and len(levels) == 1) or (len(there) == 1 and not levels)
            # An unstructured grid may have its positions in another file.
            if fitting and (not len((grid := entries[0].parts()[0].grid).located) or has_spacing(grid, spacing)):
                found.append(holder)
        return found

    def _counted(self) -> Iterator[str]:
        with Meter(f"Reading {self.settings.name} files", len(self.paths)) as meter:
            for done, path in enumerate(self.paths):
                meter.show(done)
                yield path

    def _pattern(self, name: str) -> str:
        """The name, with the setting `level` if that chooses among several."""
        level = self.settings.level
        if level is None or ":" in name:
            return name
        several = len({entry.place for entry in entries_of(self.catalogue, self._made_of(name, level)[0])}) > 1
        return f"{name}:{level}" if several else name

    def _made_of(self, name: str, level: object = None) -> tuple[str, ...]:
        """The variable, or the components of a wind speed that no file has."""
        plain, colon, detail = name.partition(":")
        level = detail or level or (f"{self.settings.levels[0]:g}" if self.settings.levels else "")
        components = self.catalogue.components(f"{plain}:{level}")
        return tuple(component + colon + detail for component in components) or (name,)

    def _own(self, name: str) -> tuple[str, ...]:
        return self._made_of(self._pattern(name))

    def _entries(self, name: str) -> list[Entry]:
        return entries_of(self.catalogue, self._own(name)[0], self.chosen.get(name))


def on_a_grid(holder: Holder) -> Iterator[str]:
    """The variables of a file that cover an area. Those that cannot be read as fields, such as times, do not."""
    for name in () if holder.is_table else holder.names:
        with suppress(ExframeError):
            if holder.entries(name)[0].parts()[0].grid.mesh:
                yield name
