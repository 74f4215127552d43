"""The error for a user's mistake, and the pieces its messages share."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class ExframeError(ValueError):
    """A mistake that the user can mend. Its message names the file, column or key, and the remedy."""


def suggest(name: object, known: Iterable[object]) -> str:
    """One sentence that offers the closest known name, or lists them."""
    names = {str(item).lower(): str(item) for item in known}
    if close := difflib.get_close_matches(str(name).lower(), names, n=1):
        return f"Did you mean '{names[close[0]]}'?"
    return f"Choose from: {some(names.values(), 15)}." if names else "There is none to choose from."


def some(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def refuse_unknown(keys: Iterable[object], known: Iterable[str], place: str) -> None:
    """Raise for the first key that `place` does not have."""
    names = list(known)
    for key in keys:
        if key not in names:
            raise ExframeError(f"{place} has no setting '{key}'. {suggest(key, names)}")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ExframeError(f"{purpose} needs {module}: in the checkout, run pip install '.[{extra}]'.") from error
