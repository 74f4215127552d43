"""Checking settings against a class's constructor, for short messages before LightningCLI's long ones."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

from exframe import plugins
from exframe.errors import ExframeError, refuse_unknown


def parameters(cls: type) -> dict[str, inspect.Parameter]:
    """The constructor's parameters, with those that it hands on to its parents as `**kwargs`."""
    found: dict[str, inspect.Parameter] = {}
    for owner in cls.__mro__:
        if "__init__" not in vars(owner):
            continue
        own = list(inspect.signature(vars(owner)["__init__"]).parameters.values())[1:]
        found = {p.name: p for p in own if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)} | found
        if not any(p.kind is p.VAR_KEYWORD for p in own):
            break
    return found


def check_arguments(cls: type, given: Mapping[str, Any], place: str) -> dict[str, Any]:
    """The arguments, with whole floats such as a sweep's 8.0 made integers where no float will do.

    A single value becomes a list where only a list will do.
    """
    known = parameters(cls)
    refuse_unknown(given, known, place)
    annotations = {key: str(known[key].annotation) for key in given}
    return {key: _whole(_listed(value, annotations[key]), annotations[key]) for key, value in given.items()}


def check_plugin(kind: str, spec: Any, place: str) -> dict[str, Any]:
    """A name or a `class_path` with `init_args`, in the long form and with the class's full path."""
    if isinstance(spec, str):
        spec = {"class_path": spec}
    if not isinstance(spec, dict) or not isinstance(spec.get("class_path"), str):
        names = ", ".join(plugins.registered(kind))
        raise ExframeError(f"{place} names no {kind}. Set {place}.class_path to module.Class or one of: {names}.")
    refuse_unknown(spec, ("class_path", "init_args", "dict_kwargs"), place)
    cls = plugins.resolve(kind, spec["class_path"])
    if not isinstance(given := spec.get("init_args") or {}, dict):
        raise ExframeError(f"{place}.init_args is '{given}'. Give names and values.")
    arguments = check_arguments(cls, given | (spec.get("dict_kwargs") or {}), f"{place} ({cls.__name__})")
    for name, parameter in parameters(cls).items():
        if parameter.default is parameter.empty and arguments.get(name) is None:
            raise ExframeError(f"{cls.__name__} needs '{name}'. Set it in the config, or add --{place}.{name} VALUE.")
    return {"class_path": plugins.class_path(cls), "init_args": arguments}


def entry(item: Any, place: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """An item of `compare.heads` or `compare.baselines`, as the plug-in's specification and the item's other keys."""
    item = {"class_path": item} if isinstance(item, str) else item
    if not isinstance(item, dict) or not isinstance(item.get("class_path"), str):
        raise ExframeError(f"{place} holds '{item}'. Give a name, or class_path with init_args.")
    spec = {key: item[key] for key in ("class_path", "init_args") if key in item}
    return spec, {key: value for key, value in item.items() if key not in spec}


def _listed(value: Any, annotation: str) -> Any:
    only_lists = re.fullmatch(r"list\[(?:str|float|int)\](?: \| None)?", annotation)
    return [value] if only_lists and type(value) in (str, float, int) else value


def _whole(value: Any, annotation: str) -> Any:
    if "int" not in annotation or "float" in annotation:
        return value
    if isinstance(value, list):
        return [_whole(item, annotation) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value
