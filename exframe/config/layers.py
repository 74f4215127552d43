"""Stacking configs and overrides into one dict, and resolving `${...}` after all of them."""

import copy
import functools
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from exframe import plugins
from exframe.config.held import Held
from exframe.config.run_config import format_of, upgraded
from exframe.config.signatures import parameters
from exframe.config.yaml_files import MAX_BYTES, check_size, package_folder, read_config
from exframe.errors import ExframeError
from exframe.frames import is_frame
from exframe.settings import Configurable, plain

Layer = str | os.PathLike[str] | Mapping[str, Any]
Config = Layer | Sequence[Layer]

_CLASSES = (*plugins.PLACES, "optimizer", "lr_scheduler", "trainer.logger", "trainer.strategy", "trainer.profiler")
_SECTIONS = ("model", "trainer", "compare", "scoring", "wandb")
_CLASS_KEYS = ("class_path", "init_args", "dict_kwargs")
# Where two settings say the same thing, one in a later layer overrules the other in an earlier one.
_OVERRULES = {
    "model.learning_rate": "optimizer.init_args.lr",
    "model.weight_decay": "optimizer.init_args.weight_decay",
    "optimizer.init_args.lr": "model.learning_rate",
    "optimizer.init_args.weight_decay": "model.weight_decay",
    "lr_scheduler.init_args.max_lr": "model.learning_rate",
    "lr_scheduler.class_path": "model.schedule",
}
_REFERENCE = re.compile(r"\$\{([^${}:]+)\}")

OmegaConf.register_resolver("package", lambda name: str(package_folder() / name), replace=True)


def layers(config: Config) -> list[Layer]:
    """One config or several, as a list."""
    return [config] if isinstance(config, str | os.PathLike | Mapping) else list(config)


def merge(config: Config, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Later layers win. Sections and `init_args` merge key by key; a setting's own value is replaced whole."""
    merged: dict[str, Any] = {}
    for layer in [*layers(config), overrides or {}]:
        settings = layer if isinstance(layer, Mapping) else _read(os.fspath(layer))
        check_size(settings, "The config")
        leaves = [leaf for key, value in settings.items() for leaf in _leaves(str(key).strip(), value)]
        for key in (_OVERRULES[key] for key, _ in leaves if key in _OVERRULES):
            *parents, last = key.split(".")
            _children(functools.reduce(lambda node, name: _children(node).get(name, {}), parents, merged)).pop(
                last, None
            )
        # A class first, then its arguments, in whatever order a sweep lists them.
        for key, value in sorted(leaves, key=lambda leaf: not leaf[0].endswith("class_path")):
            _assign(merged, key, copy.deepcopy(value))
    return merged


def interpolate(config: dict[str, Any]) -> dict[str, Any]:
    """Resolve every `${...}`."""
    _check_growth(config)
    try:
        tree = OmegaConf.create(config, flags={"allow_objects": True})
        resolved: Any = OmegaConf.to_container(tree, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        reason = str(error).splitlines()[0]
        raise ExframeError(f"{error.full_key}: {reason}. Set it in the config, or with a flag.") from error
    return resolved


def _read(source: str) -> dict[str, Any]:
    settings = read_config(source)
    return upgraded(settings) if "{" not in source and format_of(Path(source)) else settings


def _describe(value: Any, hold: bool = False) -> Any:
    """Python callers may give a plug-in's class or an instance in the place of its name, and the Trainer any object."""
    if isinstance(value, type):
        return plugins.class_path(value)
    if isinstance(value, Configurable):
        return {"class_path": plugins.class_path(type(value)), "init_args": plain(value.init_args)}
    if isinstance(value, Mapping) and not is_frame(value):
        return {plain(key): _describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_describe(item, hold) for item in value]
    try:
        return value if isinstance(value, Held) else plain(value)
    except ExframeError:
        if hold:
            return Held(value)
        raise


def _leaves(key: str, value: Any) -> list[tuple[str, Any]]:
    owner, _, last = key.rpartition(".")
    if key == "model" and isinstance(value, Configurable):
        value = {name: getattr(value, name) for name in value.init_args if hasattr(value, name)}
    if key in ("model.backbone", "model.head") and isinstance(value, Configurable) and _is_built(value):
        return [*_leaves(key, _describe(value)), (f"start_from.{last}", Held(value))]
    if not (key in _SECTIONS and isinstance(value, Mapping)):
        value = _describe(value, hold=owner == "trainer")
    if key == "wandb" and not isinstance(value, Mapping):
        return [("wandb.enabled", value or False)]
    if isinstance(value, Mapping) and (key in (*_SECTIONS, *_CLASSES) or (owner in _CLASSES and last == "init_args")):
        return [leaf for name, item in value.items() for leaf in _leaves(f"{key}.{name}", item)]
    if value is None and (key in _SECTIONS or last == "init_args"):
        return []
    if isinstance(value, str) and key in _CLASSES[:5] and "${" not in value:
        return [(f"{key}.class_path", value)]
    for place in _CLASSES:
        rest = key.removeprefix(f"{place}.")
        if rest != key and rest.split(".")[0] not in _CLASS_KEYS:
            return [(f"{place}.init_args.{rest}", value)]
    return [(key, value)]


def _is_built(part: Configurable) -> bool:
    from exframe.model.transfer import is_built

    return is_built(part)


def _assign(config: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    node = config
    for depth, name in enumerate(parents, 1):
        if isinstance(items := node.get(name), list) and items and name == "callbacks":
            # As in LightningCLI, an argument goes to the callback named last.
            items[-1] = items[-1] if isinstance(items[-1], dict) else {"class_path": items[-1]}
            items[-1].setdefault("init_args", {})[last] = value
            return
        if not isinstance(node.get(name), dict):
            named = isinstance(node.get(name), str) and ".".join(parents[:depth]) in _CLASSES
            node[name] = {"class_path": node[name]} if named else {}
        node = node[name]
    if last == "class_path" and node.get(last, value) != value:
        _change_class(node, plugins.PLACES.get(".".join(parents)), value)
    if last.endswith("+"):
        last = last[:-1]
        node[last] = _as_list(node.get(last)) + _as_list(value)
    else:
        node[last] = value


def _change_class(node: dict[str, Any], kind: str | None, name: str) -> None:
    """Arguments that the new class does not take belonged to the old one."""
    accepted = parameters(plugins.resolve(kind, name)) if kind and name != "auto" else {}
    node["init_args"] = {key: value for key, value in node.get("init_args", {}).items() if key in accepted}


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _check_growth(config: dict[str, Any]) -> None:
    """References to references multiply, so measure the result before making it."""
    sizes: dict[tuple[Any, ...], int] = {}

    def measure(path: tuple[Any, ...]) -> int:
        if path not in sizes:
            sizes[path] = 0  # OmegaConf reports a cycle.
            value: Any = config
            for name in path:
                value = _children(value).get(name)
            if isinstance(value, dict | list):
                sizes[path] = 1 + sum(measure((*path, name)) for name in _children(value))
            else:
                targets = [_absolute(path, reference) for reference in _REFERENCE.findall(str(value))]
                sizes[path] = len(str(value)) + sum(map(measure, targets))
        return sizes[path]

    try:
        within = measure(()) <= MAX_BYTES
    except RecursionError:
        within = False
    if not within:
        raise ExframeError(f"The config's ${{...}} references pass the limit of {MAX_BYTES:,} bytes. Simplify them.")


def _children(value: Any) -> dict[Any, Any]:
    return value if isinstance(value, dict) else dict(enumerate(value)) if isinstance(value, list) else {}


def _absolute(origin: tuple[Any, ...], reference: str) -> tuple[Any, ...]:
    up = len(reference) - len(reference.lstrip("."))
    names = [int(name) if name.isdigit() else name for name in re.findall(r"[^.\[\]\s]+", reference)]
    return (*origin[:-up], *names)
