"""Remembering the arguments a plug-in was made with, so that a checkpoint can make it again."""

import datetime
import functools
import inspect
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from exframe.errors import ExframeError
from exframe.files import kept_copy
from exframe.frames import is_frame


class Configurable:
    """Records the constructor's arguments, defaults included, in `init_args`.

    `former_defaults` holds, for an argument that was added with a default that changes training, the value that gives
    the training of before. A run folder without that argument goes on with this value.
    """

    init_args: dict[str, Any] = {}
    former_defaults: dict[str, Any] = {}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if (init := cls.__dict__.get("__init__")) is None:
            return
        signature = inspect.signature(init)

        @functools.wraps(init)
        def recording(self: Configurable, *args: Any, **keywords: Any) -> None:
            init(self, *args, **keywords)
            # The outermost constructor returns last, so its arguments are the ones kept.
            bound = signature.bind(self, *args, **keywords)
            bound.apply_defaults()
            recorded: dict[str, Any] = {}
            for name, value in list(bound.arguments.items())[1:]:
                kind = signature.parameters[name].kind
                if kind is inspect.Parameter.VAR_KEYWORD:
                    recorded.update(value)
                elif kind is not inspect.Parameter.VAR_POSITIONAL:
                    recorded[name] = value
            self.init_args = recorded

        cls.__init__ = recording  # type: ignore[assignment, method-assign]


def plain(value: Any, name: str = "a setting") -> Any:
    """A setting as the strings, numbers, lists and dicts that YAML and `weights_only` loading can hold.

    A DataFrame or Dataset becomes the path of a copy in the cache.
    """
    if is_frame(value):
        return str(kept_copy(value))
    if isinstance(value, np.generic | np.ndarray):
        return plain(value.tolist(), name)
    if value is None or type(value) in (str, bool, int, float):
        return value
    if isinstance(value, os.PathLike | datetime.date):
        return str(value)
    if isinstance(value, Mapping):
        return {plain(key, name): plain(item, str(key)) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item, name) for item in value]
    raise ExframeError(f"{name} is a {type(value).__name__}, which cannot be saved. Use numbers, text, lists or dicts.")
