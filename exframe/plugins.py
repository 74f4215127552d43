"""Finding heads, backbones, datamodules and baselines by short name, class path or entry point."""

import functools
import importlib
import sys
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from exframe.errors import ExframeError, suggest
from exframe.settings import Configurable, plain

BASES = {
    "head": "exframe.model.head.Head",
    "backbone": "exframe.model.backbone.Backbone",
    "datamodule": "exframe.data.datamodule.DataModule",
    "baseline": "exframe.baselines.base.Baseline",
}

# Where a config names each kind.
PLACES = {"data": "datamodule", "model.backbone": "backbone", "model.head": "head"}


@functools.cache
def registered(kind: str) -> dict[str, EntryPoint]:
    """The entry points of one kind, ours and other packages' alike, by short name."""
    return {point.name: point for point in entry_points(group=f"exframe.{kind}s")}


def resolve(kind: str, name: str) -> Any:
    """The class that a short name or `module.Class` stands for. A module may lie in the working folder."""
    if name in registered(kind):
        found = registered(kind)[name].load()
    elif "." in name:
        found = import_name(name)
    else:
        hint = suggest(name, registered(kind))
        raise ExframeError(f"There is no {kind} '{name}'. {hint} For your own, write module.Class.")
    base = import_name(BASES[kind])
    if not (isinstance(found, type) and issubclass(found, base)):
        raise ExframeError(f"'{name}' is not a {kind}. Make it a subclass of {base.__name__}.")
    return found


def class_path(cls: type) -> str:
    """`module.Class`."""
    return f"{cls.__module__}.{cls.__qualname__}"


def name_of(kind: str, cls: type) -> str:
    """The short name of a registered class, which outlives moves between files, or else its class path."""
    for name, point in registered(kind).items():
        if point.attr == cls.__name__ and point.load() is cls:
            return name
    return class_path(cls)


def specification(kind: str, plugin: Configurable) -> dict[str, Any]:
    """What `create` needs to make the plug-in again."""
    return {"class_path": name_of(kind, type(plugin)), "init_args": plain(plugin.init_args)}


def record(kind: str, plugin: Configurable) -> dict[str, Any]:
    """The `specification`, or if its arguments cannot be saved, the class with the reason, which `create` raises."""
    try:
        return specification(kind, plugin)
    except ExframeError as error:
        return {"class_path": name_of(kind, type(plugin)), "unsaved": str(error)}


def revive(kind: str, spec: dict[str, Any]) -> Any:
    """`create` for a stored specification. An argument that it lacks did not exist then, and has its former value."""
    former = resolve(kind, spec["class_path"]).former_defaults
    return create(kind, {**spec, "init_args": former | spec.get("init_args", {})})


def create(kind: str, spec: str | dict[str, Any]) -> Any:
    """An instance from a name, or from `class_path` with `init_args`."""
    if isinstance(spec, str):
        return resolve(kind, spec)()
    if "unsaved" in spec:
        raise ExframeError(f"The {kind} {spec['class_path']} cannot be made again: {spec['unsaved']}")
    return resolve(kind, spec["class_path"])(**(spec.get("init_args") or {}))


def import_name(path: str) -> Any:
    """What `module.name` stands for."""
    module_name, _, attribute = path.rpartition(".")
    if str(Path.cwd()) not in sys.path:
        # Last, so that a stray file never hides an installed package.
        sys.path.append(str(Path.cwd()))
    try:
        module = importlib.import_module(module_name)
    except (ImportError, SyntaxError, TypeError, ValueError) as error:
        raise ExframeError(
            f"Cannot import '{path}': {error}. The module must be installed or lie in the working folder."
        ) from error
    if not hasattr(module, attribute):
        classes = [name for name in dir(module) if name[0].isupper()]
        raise ExframeError(f"Module '{module_name}' has no class '{attribute}'. {suggest(attribute, classes)}")
    return getattr(module, attribute)
