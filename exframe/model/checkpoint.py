"""`model.ckpt`: everything a forecast needs."""

import os
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import lightning

from exframe.model.defaults import SETTINGS as SETTINGS
from exframe.model.faults import Weights
from exframe.model.module import Forecaster
from exframe.model.stored import BEST, freeze, read, thaw, write


@dataclass
class Checkpoint:
    """A trained model. `data` is its datamodule's `class_path` and `init_args`.

    `tuned` holds what was chosen on validation data after training, and `validation` the scores of the kept epoch.
    """

    model: Forecaster
    data: dict[str, Any]
    tuned: dict[str, Any] = field(default_factory=dict)
    validation: dict[str, float] = field(default_factory=dict)

    def save(self, path: Path, weights: Weights | None = None) -> None:
        """Write the file in one move, with the model's weights or with others."""
        weights = weights or {name: tensor.cpu() for name, tensor in self.model.state_dict().items()}
        own = {"data": self.data, "tuned": freeze(self.tuned), "validation": self.validation, "state_dict": weights}
        # With its version, Lightning takes the file as a `ckpt_path`.
        write({**self.model.contents(), **own, "pytorch-lightning_version": lightning.__version__}, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], allow: Collection[str] = ()) -> Self:
        """Load a checkpoint, ours or Lightning's, or a run folder's best. `allow` names classes that it may import."""
        path = Path(path) / BEST if Path(path).is_dir() else Path(path)
        stored = read(path)
        model = Forecaster.from_contents(stored, path, allow).eval()
        return cls(model, model.data_settings, thaw(stored["tuned"]), stored["validation"])
