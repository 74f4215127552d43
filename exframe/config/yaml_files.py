"""Reading configs and flag values as YAML, within stated limits."""

import re
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

from exframe.data.text import decode
from exframe.errors import ExframeError, suggest

MAX_BYTES = 1_000_000
MAX_DEPTH = 32
MAX_VALUES = 100_000


def package_folder() -> Path:
    """Where the presets and the demo data are."""
    return Path(str(files("exframe.configs")))


def presets(folder: str = "") -> dict[str, Path]:
    """The presets by name; those in the folder `sweeps` are sweep files."""
    return {path.stem: path for path in sorted((package_folder() / folder).glob("*.yaml"))}


def read_config(source: str | Path, known: dict[str, Path] | None = None) -> dict[str, Any]:
    """The settings in a file, a preset, or JSON text such as W&B's `${args_json}`."""
    known = presets() if known is None else known
    if str(source).lstrip().startswith("{"):
        return _mapping(parse(str(source), "--config"), "--config")
    path = Path(source).expanduser()
    if not path.is_file():
        if str(source) not in known:
            raise ExframeError(f"There is no file or preset '{source}'. {suggest(source, known)}")
        path = known[str(source)]
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise ExframeError(f"{path} is larger than {MAX_BYTES:,} bytes, the limit for a config. Is it a data file?")
    # A config copied from a web page or a mail has no-break spaces.
    return _mapping(parse(decode(content, str(path)).replace("\u00a0", " "), str(path)), str(path))


def parse(text: str, place: str) -> Any:
    """YAML in which `1e-3` is a number, and dates, `06260` and `12:30` stay text."""
    try:
        _check_nesting(text, place)
        value = yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or " ".join(str(error).split())
        where = f"{place}, line {mark.line + 1}" if mark else place
        raise ExframeError(
            f"{where}: {problem}. Indent with spaces, and put text with ':', '*' or a backslash in single quotes."
        ) from error
    check_size(value, place)
    return value


def check_size(value: Any, place: str) -> None:
    """Refuse a value that is too deep or too large, as a few lines of aliases can be."""
    pending, count = [(value, 0)], 0
    while pending:
        item, depth = pending.pop()
        count += 1
        if count > MAX_VALUES or depth > MAX_DEPTH:
            raise _too_large(place)
        if isinstance(item, dict | list):
            pending += [(child, depth + 1) for child in (item.values() if isinstance(item, dict) else item)]


def _too_large(place: str) -> ExframeError:
    return ExframeError(f"{place} passes the limit of {MAX_VALUES:,} values or {MAX_DEPTH} levels. Simplify it.")


def _check_nesting(text: str, place: str) -> None:
    depth = 0
    for event in yaml.parse(text, _Loader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise _too_large(place)


def _mapping(value: Any, place: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ExframeError(f"{place} is not a config. It should hold keys and values, such as data: and model:.")
    return value


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = {
        first: [(tag, pattern) for tag, pattern in resolvers if tag.rpartition(":")[2] in ("null", "merge")]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        if not hasattr(node, "checked"):
            seen = set()
            for key, _ in node.value:
                if isinstance(key, yaml.ScalarNode) and key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"'{key.value}' is set twice", problem_mark=key.start_mark)
                seen.add(str(key.value))
            node.checked = True  # type: ignore[attr-defined]
        super().flatten_mapping(node)
        if len(node.value) > MAX_VALUES:
            raise _too_large("The config")


for _tag, _pattern in {
    "null": r"None",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9_]*)",
    "float": r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+|\.inf)|\.nan",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^({_pattern})$"), None)
