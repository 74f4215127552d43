"""A variable's levels: which there are, and reading several in one pass."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from exframe.data.fields.catalogue import Catalogue, _fitting
from exframe.data.fields.cf import ArrayPart
from exframe.data.fields.part import Entry, Holder, Part
from exframe.errors import ExframeError


def entries_of(catalogue: Catalogue, pattern: str, among: Sequence[Holder] | None = None) -> list[Entry]:
    """All that `NAME` or `NAME:DETAIL` stands for, at any level."""
    holders = catalogue.holders if among is None else among
    found = [entry for item in holders for name in catalogue.matching(pattern, item) for entry in item.entries(name)]
    detail = pattern.partition(":")[2]
    return _fitting(found, detail) if detail and not any(pattern in item.names for item in holders) else found


def as_members(levels: Mapping[str, Sequence[Part]]) -> list[Part]:
    """Parts by the label of their level, as parts whose members are the levels.

    Levels along one dimension become one part, because they share their chunks on the disk or the server.
    """
    joined: dict[object, list[tuple[str, Part]]] = {}
    for label, parts in levels.items():
        for part in parts:
            if len(part.members) > 1:
                raise ExframeError(f"'{part.names[0]}' in {part.title} has {len(part.members)} members. Select one.")
            along = isinstance(part, ArrayPart) and part.at
            joined.setdefault((part.title, part.names) if along else (label, id(part)), []).append((label, part))
    found = []
    for items in joined.values():
        part = replace(items[0][1], members=tuple(label for label, _ in items), named=True)
        if isinstance(part, ArrayPart) and len(items) > 1:
            (dim,) = part.at
            part.across, part.at = dim, {dim: [vars(one)["at"][dim] for _, one in items]}  # type: ignore[dict-item]
        found.append(part)
    return found
