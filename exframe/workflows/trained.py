"""Opening a trained model with its datamodule, for `test` and `predict`."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning import Trainer

from exframe import hardware, plugins
from exframe.config.held import unheld
from exframe.config.layers import merge
from exframe.config.run_config import upgraded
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
    if "init_args" not in checkpoint.data:
        reason = checkpoint.data.get("unsaved", "It was trained on bare loaders.")
        raise ExframeError(f"The checkpoint does not say how to read data. {reason} Use it with Trainer.predict.")
    stored = {"data": upgraded({"data": checkpoint.data})["data"], **(sections or {})}
    settings = merge(stored, overrides)
    if "model" in settings:
        raise ExframeError("model settings are fixed in the checkpoint. Remove the flag, or train again with it.")
    refuse_unknown(settings, [*stored, "trainer"], "This command")
    trainer = settings.get("trainer", {})
    refuse_unknown(trainer, parameters(Trainer), "trainer")
    for key in trainer.keys() - {*_HARDWARE, "enable_progress_bar"}:
        raise ExframeError(f"trainer.{key} only matters in training. Remove it; {', '.join(_HARDWARE)} apply here.")
    data: DataModule = plugins.create("datamodule", check_plugin("datamodule", settings["data"], "data"))
    given, trained = settings["data"].get("init_args", {}), stored["data"]["init_args"]
    for key in data.fitted_settings:
        if given.get(key) != trained.get(key):
            raise ExframeError(f"data.{key} is fixed in the checkpoint. Remove the flag, or train again with it.")
    data.description = checkpoint.model.description
    # Further devices would start the caller's program again, so they must be asked for.
    alone = {} if hardware.is_one_of_several() else {"devices": 1}
    return data, hardware.launch(alone | unheld(trainer)), settings
