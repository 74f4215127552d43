"""Whether something prepared or trained earlier may be reused: digests of sources, settings and code."""

import ast
import functools
import hashlib
import inspect
import json
import os
import sys
import sysconfig
import textwrap
from collections.abc import Iterable, Iterator
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from exframe.errors import ExframeError

_ENDS = 4096
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def digest(value: Any) -> str:
    """Of nested plain values and arrays."""
    # Through JSON twice, so that keys of mixed types can be sorted.
    text = json.dumps(value, default=lambda item: hashlib.sha256(np.asarray(item).tobytes()).hexdigest())
    return hashlib.sha256(json.dumps(json.loads(text), sort_keys=True).encode()).hexdigest()


def place(source: str | os.PathLike[str]) -> str:
    """An address, or a path that does not depend on the working folder."""
    return str(source) if "://" in str(source) else str(Path(source).expanduser().resolve())


def of_sources(sources: Iterable[str | os.PathLike[str]]) -> str:
    """Of files and folders: sizes, times of change, and both ends of each file, since copying can keep the first two.

    An address is taken never to change.
    """
    marks: list[object] = []
    for path in (Path(name) for name in map(place, sources) if "://" not in name):
        try:
            if path.is_dir():
                inside = sorted(item for item in path.rglob("*") if item.is_file())
                marks += [[str(item), (stat := item.stat()).st_size, stat.st_mtime_ns] for item in inside]
                continue
            stat = path.stat()
            with path.open("rb") as file:
                start = file.read(_ENDS)
                file.seek(max(0, stat.st_size - _ENDS))
                marks.append([stat.st_size, stat.st_mtime_ns, hashlib.sha256(start + file.read()).hexdigest()])
        except OSError as error:
            raise ExframeError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from error
    return digest(marks)


@functools.cache
def of_package(name: str) -> str:
    """Of all the code in one of our packages."""
    files = sorted(file for folder in import_module(name).__path__ for file in Path(folder).rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def of_plugin(plugin: object) -> str:
    """Of a user's class or function, and of whatever it names in the user's own code. Empty for ours.

    Comments, docstrings, layout and the file's other classes do not count.
    """
    waiting = [plugin if isinstance(plugin, type | FunctionType) else type(plugin)]
    homes = {item.__module__.partition(".")[0] for item in getattr(waiting[0], "__mro__", waiting)[:1]} - {"exframe"}
    seen: list[object] = []
    marks: set[str] = set()
    while waiting:
        item = waiting.pop()
        if any(item is other for other in seen) or not _is_users(item, homes):
            continue
        seen.append(item)
        functions = list(_functions(item))
        marks.add(_syntax(item) or repr([(item.__name__, _instructions(one.__code__)) for one in functions]))
        waiting += getattr(item, "__bases__", ())
        for name, value in (pair for function in functions for pair in _named_by(function, homes)):
            if isinstance(value, type | FunctionType):
                waiting.append(value)
            elif _is_constant(value):
                marks.add(f"{name}={value!r}")
    return digest(sorted(marks)) if marks else ""


def _is_users(item: Any, homes: set[str]) -> bool:
    """Whether it lies in the plug-in's own package, or in a file that is not installed."""
    name = item.__name__ if isinstance(item, ModuleType) else str(item.__module__)
    top, file = name.partition(".")[0], getattr(sys.modules.get(name), "__file__", None) or ""
    loose = file and not file.startswith(_LIBRARIES) and "site-packages" not in file
    return top in homes or (top != "exframe" and bool(loose))


def _functions(item: Any) -> Iterator[FunctionType]:
    for member in vars(item).values() if isinstance(item, type) else [item]:
        for attribute in ("fget", "func", "__func__"):
            member = getattr(member, attribute, member)
        if callable(member) and isinstance(member := inspect.unwrap(member), FunctionType):
            yield member


def _named_by(function: FunctionType, homes: set[str]) -> Iterator[tuple[str, Any]]:
    """The globals that a function uses, and what it takes from the user's modules."""
    names = {name for code in _nested(function.__code__) for name in code.co_names}
    for name in names & function.__globals__.keys():
        yield name, (value := function.__globals__[name])
        if isinstance(value, ModuleType) and _is_users(value, homes):
            yield from ((inner, vars(value)[inner]) for inner in names & vars(value).keys())


def _nested(code: CodeType) -> list[CodeType]:
    return [code, *(inner for item in code.co_consts if isinstance(item, CodeType) for inner in _nested(item))]


def _instructions(code: CodeType) -> list[object]:
    """For code without a source file, as typed at a prompt."""
    return [(one.co_code, one.co_names, list(filter(_is_constant, one.co_consts))) for one in _nested(code)]


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return value is None or isinstance(value, bool | int | float | str)


def _syntax(item: Any) -> str:
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(item)))
    except (OSError, TypeError, SyntaxError):
        return ""
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:] or [ast.Pass()]
    return ast.unparse(tree)
