"""Checkpoint files: tensors and plain values, with a format version."""

import io
import sys
import zipfile
from collections.abc import Collection
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch

from exframe.errors import ExframeError, some
from exframe.files import replacing
from exframe.settings import plain

FORMAT = 2
BEST, LAST = "model.ckpt", "last.ckpt"


def write(contents: dict[str, Any], path: Path) -> None:
    """Save through a temporary file."""
    # Through memory, because torch reports a full disk as an obscure RuntimeError.
    buffer = io.BytesIO()
    torch.save(contents, buffer)
    with replacing(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def read(path: Path) -> dict[str, Any]:
    """The contents of a checkpoint of a known format. Nothing is unpickled but tensors and plain values."""
    if not path.is_file():
        # A comparison keeps its runs two folders down.
        runs = sorted(str(found.parent) for found in path.parent.glob(f"*/*/{BEST}"))
        remedy = f"Give one of the runs inside: {some(runs, 6)}" if runs else "Give a run folder that exframe fit wrote"
        raise ExframeError(f"There is no checkpoint {path}. {remedy}, or its {BEST}.")
    try:
        # torch does not look at the checksums, and a flipped bit would be a silently wrong weight.
        with zipfile.ZipFile(path) as archive:
            packed = any(entry.compress_type != zipfile.ZIP_STORED for entry in archive.infolist())
            if packed or archive.testzip():
                raise zipfile.BadZipFile
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise ExframeError(
            f"{path} is damaged, or holds objects other than tensors and plain values. Copy it again from its run."
        ) from error
    if not isinstance(stored, dict) or not isinstance(stored.get("format"), int):
        raise ExframeError(f"{path} is not an exframe checkpoint. Give the {BEST} of a run folder.")
    if stored["format"] > FORMAT:
        raise ExframeError(f"{path} has format {stored['format']}, and this version reads {FORMAT}. Upgrade exframe.")
    return stored


def freeze(value: Any) -> Any:
    """Nested values with tensors in the place of arrays."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return torch.from_numpy(np.array(value, dtype=value.dtype.newbyteorder("="), order="C"))
    if isinstance(value, dict):
        return {plain(key): freeze(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(freeze, value))
    return plain(value, "A value in the data's description")


def thaw(value: Any) -> Any:
    """The inverse of `freeze`."""
    if isinstance(value, torch.Tensor):
        return value.numpy()
    if isinstance(value, dict):
        return {key: thaw(item) for key, item in value.items()}
    return type(value)(map(thaw, value)) if isinstance(value, list | tuple) else value


def alike(first: Any, second: Any) -> bool:
    """Whether nested values and arrays are equal, but for the rounding in which two machines can differ."""
    if isinstance(first, dict):
        return (
            isinstance(second, dict)
            and first.keys() == second.keys()
            and all(alike(first[k], second[k]) for k in first)
        )
    if isinstance(first, list | tuple):
        return isinstance(second, list | tuple) and len(first) == len(second) and all(map(alike, first, second))
    first, second = np.asarray(first), np.asarray(second)
    if first.dtype.kind == second.dtype.kind == "f" and first.shape == second.shape:
        return np.allclose(first, second, rtol=1e-5, atol=1e-7, equal_nan=True)
    return np.array_equal(first, second)


def check_import(kind: str, name: str, path: Path, allow: Collection[str]) -> None:
    """Importing runs code, so a checkpoint gets only what is registered, loaded, allowed or the user's own."""
    module = name.rpartition(".")[0]
    if not module or module in sys.modules or name in allow or module in allow or _in_working_folder(module):
        return
    raise ExframeError(
        f"{path} needs the {kind} {name}, which is neither registered nor in the working folder. "
        f"Put its module there, or, if it is installed and you trust it, add --allow {name}."
    )


def _in_working_folder(module: str) -> bool:
    top = module.partition(".")[0]
    if not all(part.isidentifier() for part in module.split(".")):
        return False
    file = Path.cwd().joinpath(*module.split("."))
    if not (file.with_suffix(".py").is_file() or (file / "__init__.py").is_file()):
        return False
    # An installed module of the same name would be imported instead.
    spec = find_spec(top)
    return spec is None or spec.origin is None or Path.cwd() in Path(spec.origin).parents[:2]
