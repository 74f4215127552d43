"""Opening a trained model with its datamodule, for `test` and `predict`."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning import Trainer

from exframe import distributed, plugins
from exframe.config.layers import merge
from exframe.config.signatures import check_plugin, parameters
from exframe.data.datamodule import DataModule
from exframe.errors import ExframeError, refuse_unknown
from exframe.model.checkpoint import Checkpoint

_HARDWARE = ("accelerator", "devices", "num_nodes", "strategy")


def reopen(
    checkpoint: Checkpoint, overrides: Mapping[str, Any] | None, sections: Mapping[str, Any] | None = None
) -> tuple[DataModule, torch.device, dict[str, Any]]:
    """The model's datamodule with the checkpoint's description, this rank's device, and the merged settings.

    `sections` are further parts of the config that may be overridden. A flag that could have no effect is refused.
    """
    stored = {"data": checkpoint.data, **(sections or {})}
    settings = merge(stored, overrides)
    if "model" in settings:
        raise ExframeError("model settings are fixed in the checkpoint. Remove the flag, or train again with it.")
    refuse_unknown(settings, [*stored, "trainer"], "This command")
    trainer = settings.get("trainer", {})
    refuse_unknown(trainer, parameters(Trainer), "trainer")
    for key in trainer.keys() - {*_HARDWARE, "enable_progress_bar"}:
        raise ExframeError(f"trainer.{key} only matters in training. Remove it; {', '.join(_HARDWARE)} apply here.")
    data: DataModule = plugins.create("datamodule", check_plugin("datamodule", settings["data"], "data"))
    given, trained = settings["data"].get("init_args", {}), checkpoint.data["init_args"]
    for key in data.fitted_settings:
        if given.get(key) != trained.get(key):
            raise ExframeError(f"data.{key} is fixed in the checkpoint. Remove the flag, or train again with it.")
    data.description = checkpoint.model.description
    return data, distributed.launch(trainer), settings
