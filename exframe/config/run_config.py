"""The `config.yaml` of a run folder: its format version, and what an older one means today."""

import copy
import functools
from pathlib import Path
from typing import Any

from exframe import plugins
from exframe.config.signatures import parameters
from exframe.errors import ExframeError

FORMAT = 2
HEADER = "# exframe run, format "


def format_of(path: Path) -> int | None:
    """The version in the file's first line. A config that no run wrote has none."""
    if not path.is_file():
        return None
    with path.open(encoding="utf-8", errors="replace") as file:
        line = file.readline(100).strip()
    if not line.startswith(HEADER) or not (version := line.removeprefix(HEADER)).isdigit():
        return None
    if int(version) > FORMAT:
        raise ExframeError(f"{path.parent} has format {version}, and this version reads {FORMAT}. Upgrade exframe.")
    return int(version)


def upgraded(settings: dict[str, Any]) -> dict[str, Any]:
    """A run's settings, with what its classes did before they had an argument for it."""
    from exframe.model.module import Forecaster

    settings = copy.deepcopy(settings)
    model = settings.setdefault("model", {})
    if settings.get("optimizer") and "schedule" not in model:
        # Format 1 recorded these two beside an optimizer that ignored them.
        model.pop("learning_rate", None)
        model.pop("weight_decay", None)
    settings["model"] = Forecaster.former_defaults | model
    for place, kind in plugins.PLACES.items():
        spec = functools.reduce(lambda section, key: section.get(key) or {}, place.split("."), settings)
        if isinstance(spec, dict) and spec.get("class_path", "auto") != "auto":
            cls = plugins.resolve(kind, spec["class_path"])
            former = {key: value for key, value in cls.former_defaults.items() if key in parameters(cls)}
            spec["init_args"] = former | (spec.get("init_args") or {})
    return settings
