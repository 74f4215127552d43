"""Objects that a Python caller puts in a config, such as a callback or a trained backbone. No file can hold them."""

import copy
from contextlib import suppress
from typing import Any, Self


class Held:
    """Passes through the merging of configs untouched."""

    def __init__(self, value: Any) -> None:
        self.value, self.taken = value, False
        self.unused = value
        with suppress(Exception):
            self.unused = copy.deepcopy(value)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __str__(self) -> str:
        return f"a {type(self.value).__name__} given in Python"

    def take(self) -> Any:
        """The caller's own object the first time. Further runs get copies of it as it was given, without its state."""
        if not self.taken:
            self.taken = True
            return self.value
        return self.value if self.unused is self.value else copy.deepcopy(self.unused)


def split_held(section: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Held | list[Held]]]:
    """A section without its objects, and the objects by key."""
    rest: dict[str, Any] = {}
    held: dict[str, Held | list[Held]] = {}
    for key, value in section.items():
        if isinstance(value, Held):
            held[key] = value
        elif isinstance(value, list) and (found := [item for item in value if isinstance(item, Held)]):
            held[key] = found
            if others := [item for item in value if not isinstance(item, Held)]:
                rest[key] = others
        else:
            rest[key] = value
    return rest, held


def unheld(section: dict[str, Any]) -> dict[str, Any]:
    """A section with its objects as they were given."""
    return {key: value.unused if isinstance(value, Held) else value for key, value in section.items()}
