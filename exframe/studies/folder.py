"""A study's folder, which keeps each finished task so that an interrupted study goes on where it stopped."""

import json
import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from exframe.errors import ExframeError
from exframe.files import write_text

log = logging.getLogger(__name__)

FORMAT = 1
Task = Callable[[], list[dict[str, Any]]]


def complete(folder: Path, settings: Mapping[str, Any], tasks: Mapping[str, Task]) -> pd.DataFrame:
    """The rows of all tasks. Only those that the folder lacks are run."""
    _claim(folder, json.loads(json.dumps({"format_version": FORMAT, **settings})))
    rows = []
    for number, (name, task) in enumerate(tasks.items(), 1):
        path = folder / "tasks" / f"{name}.json"
        if not isinstance(found := _read(path), list):
            log.info("Task %d of %d: %s", number, len(tasks), name)
            found = task()
            write_text(path, json.dumps(found, indent=1, default=float))
        rows += found
    return pd.DataFrame(rows)


def _claim(folder: Path, settings: dict[str, Any]) -> None:
    path = folder / "study.json"
    if folder.is_file():
        raise ExframeError(f"{folder} is a file. Give --out a folder.")
    if not any(folder.glob("[!.]*")):
        write_text(path, json.dumps(settings, indent=2) + "\n")
    stored = _read(path)
    if not isinstance(stored, dict) or type(stored.get("format_version")) is not int:
        raise ExframeError(f"{folder} is not empty, and has no readable study.json. Choose another --out.")
    if stored["format_version"] > FORMAT:
        raise ExframeError(
            f"{path} has format {stored['format_version']}, and this exframe reads {FORMAT}. Upgrade it."
        )
    for key, value in settings.items():
        if stored.get(key) != value:
            raise ExframeError(f"{folder} was made with {key} {stored.get(key)}, not {value}. Choose another --out.")


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
