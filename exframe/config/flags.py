"""Reading `--dotted.key VALUE` flags as overrides."""

from collections.abc import Collection, Sequence
from typing import Any

from exframe.config.yaml_files import parse
from exframe.errors import ExframeError


def split_flags(arguments: Sequence[str], own: Collection[str], command: str) -> tuple[list[str], dict[str, Any]]:
    """The words that belong to the command's `own` flags, and the other flags as overrides."""
    words: list[str] = []
    overrides: dict[str, Any] = {}
    pending = list(arguments)
    while pending:
        word = pending.pop(0)
        flag, equals, text = word.partition("=")
        if not flag.startswith("--") or flag in own:
            words.append(word)
            continue
        if not equals:
            bare = not pending or pending[0].startswith("--")
            if bare and flag not in ("--wandb", "--help-all") and not flag.endswith(".help"):
                raise ExframeError(f"{flag} is not a flag of {command}, or lacks its value. See --help.")
            text = "true" if bare else pending.pop(0)
        key = flag[2:]
        while key in overrides:
            key += " "  # A repeated flag keeps its place in the order; `merge` strips the key.
        overrides[key] = value_of(text, flag)
    return words, overrides


def value_of(text: str, flag: str) -> Any:
    """What a flag's text stands for."""
    # Globs and references would be YAML syntax, and a path may hold anything.
    return parse(text, flag) if text[:1] in "[{'\"" or not set(text) & set("*:#$&!%@`,|>?") else text
