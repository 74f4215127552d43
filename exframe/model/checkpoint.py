"""`model.ckpt`: everything a forecast needs, as tensors and plain values."""

import io
import os
import sys
import zipfile
from collections.abc import Collection
from dataclasses import dataclass, field
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from exframe import plugins
from exframe.data.description import Description
from exframe.errors import ExframeError
from exframe.files import replacing
from exframe.model.module import Forecaster
from exframe.settings import plain

FORMAT = 1
BEST, LAST = "model.ckpt", "last.ckpt"
SETTINGS = ("learning_rate", "weight_decay", "patience", "averaging")


@dataclass
class Checkpoint:
    """A trained model. `data` is its datamodule's `class_path` and `init_args`.

    `tuned` holds what was chosen on validation data after training, and `validation` the scores of the kept epoch.
    """

    model: Forecaster
    data: dict[str, Any]
    tuned: dict[str, Any] = field(default_factory=dict)
    validation: dict[str, float] = field(default_factory=dict)

    def contents(self) -> dict[str, Any]:
        """What the file holds, besides the weights."""
        model = self.model
        return {
            "format": FORMAT,
            "exframe": version("exframe"),
            "data": self.data,
            "backbone": plugins.specification("backbone", model.backbone),
            "head": plugins.specification("head", model.head),
            "settings": {name: getattr(model, name) for name in SETTINGS},
            "seed": model.seed,
            "description": freeze(model.description.to_dict()),
            "tuned": freeze(self.tuned),
            "validation": self.validation,
        }

    def save(self, path: Path) -> None:
        """Write the file in one move."""
        weights = {name: tensor.cpu() for name, tensor in self.model.state_dict().items()}
        write({**self.contents(), "state_dict": weights}, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], allow: Collection[str] = ()) -> Self:
        """Load a checkpoint, or a run folder's best one. `allow` names classes or modules that it may import."""
        path = Path(path) / BEST if Path(path).is_dir() else Path(path)
        stored = read(path)
        try:
            for kind, key in (("datamodule", "data"), ("backbone", "backbone"), ("head", "head")):
                _check_import(kind, stored[key]["class_path"], path, allow)
            parts = {kind: plugins.create(kind, stored[kind]) for kind in ("backbone", "head")}
            model = Forecaster(**parts, **stored["settings"])
            with torch.random.fork_rng(devices=[]):
                model.build(Description.from_dict(_thaw(stored["description"])), stored["seed"])
            model.load_state_dict(stored["state_dict"])
            return cls(model.eval(), stored["data"], _thaw(stored["tuned"]), stored["validation"])
        except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
            reason = " ".join(f"{type(error).__name__}: {error}".split())[:200]
            raise ExframeError(
                f"{path} does not fit the classes it names ({reason}). Restore them as they were, or train again."
            ) from error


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
        raise ExframeError(f"There is no checkpoint {path}. Give a run folder that exframe fit wrote, or its {BEST}.")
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


def _thaw(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.numpy()
    if isinstance(value, dict):
        return {key: _thaw(item) for key, item in value.items()}
    return type(value)(map(_thaw, value)) if isinstance(value, list | tuple) else value


def _check_import(kind: str, name: str, path: Path, allow: Collection[str]) -> None:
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
