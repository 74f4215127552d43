"""From the Trainer's settings, and from what a cluster has started, to this process's device and its peers."""

import atexit
import copy
import logging
import os
import time
import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch
import torch.distributed as dist
from lightning import Trainer
from lightning.fabric.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from exframe import launcher
from exframe.errors import ExframeError

_STARTED_BY_TRAINER = ("spawn", "fork", "notebook")
# SLURM gives a batch script and the shell of `salloc` step numbers from here up, if any.
_NO_STEP = 0xFFFFFFF0
_joined: dict[str, Any] = {}


def options(trainer: Mapping[str, Any]) -> dict[str, Any]:
    """The Trainer's `accelerator`, `devices`, `num_nodes` and `plugins`, given what `torchrun` or `srun` started."""
    accelerator, devices = trainer.get("accelerator", "auto"), trainer.get("devices", "auto")
    nodes, plugins = trainer.get("num_nodes", 1), list[object]()
    if accelerator == "auto":
        # Never Apple's MPS unasked.
        accelerator = "cuda" if torch.cuda.is_available() else "cpu"
    if TorchElasticEnvironment.detect():
        if devices == "auto":
            devices = int(os.environ["LOCAL_WORLD_SIZE"])
            nodes = int(os.environ["WORLD_SIZE"]) // devices
    elif (tasks := _slurm_tasks()) > 1:
        plugins = [SLURMEnvironment()]
        if devices == "auto":
            nodes = int(os.environ.get("SLURM_NNODES", 1))
            devices = tasks // nodes
    elif "SLURM_NTASKS" in os.environ and (os.environ["SLURM_NTASKS"], nodes, _count(devices)) != ("1", 1, 1):
        if nodes > 1 and "NODE_RANK" not in os.environ:
            raise ExframeError(
                f"trainer.num_nodes is {nodes}, but SLURM started one task. Put srun before the command."
            )
        # Lightning would take the allocation's tasks for started, and wait for them.
        plugins = [LightningEnvironment()]
    found = {"accelerator": accelerator, "devices": devices, "num_nodes": nodes}
    return (_joined if _joined and devices == "auto" else found) | {"plugins": plugins}


def is_one_of_several() -> bool:
    """Whether this process has peers already."""
    return dist.is_initialized() or TorchElasticEnvironment.detect() or _slurm_tasks() > 1


def refuse(device: str, precision: object) -> None:
    """Refuse a kind of device, or a precision, that would fail late or give other numbers."""
    if device == "mps":
        raise ExframeError("Apple's MPS has no float64, which the tails need. Set trainer.accelerator to cpu.")
    if precision in ("16-true", "bf16-true"):
        raise ExframeError(
            f"trainer.precision {precision} would round the targets and thresholds, and so change the events. "
            f"Use {str(precision).replace('true', 'mixed')}."
        )


def launch(trainer: Mapping[str, Any]) -> torch.device:
    """Start or join the processes that the Trainer settings ask for, and return this one's device.

    It happens before anything is read or written, so that the ranks can agree on folders and on errors.
    """
    quieten_lightning()
    refuse(str(trainer.get("accelerator")), trainer.get("precision"))
    left_to_trainer = any(word in str(trainer.get("strategy")).lower() for word in _STARTED_BY_TRAINER)
    try:
        chosen = options(trainer)
        bare: dict[str, Any] = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        made = Trainer(**chosen, **bare, strategy=_strategy(trainer.get("strategy")))
        if (cluster := getattr(made.strategy, "cluster_environment", None)) and made.num_devices * made.num_nodes > 1:
            cluster.validate_settings(made.num_devices, made.num_nodes)
    except ExframeError:
        raise
    except (RuntimeError, ValueError, TypeError, MisconfigurationException) as error:
        reason = " ".join(str(error).split())
        raise ExframeError(f"trainer.accelerator and trainer.devices do not fit this machine: {reason}") from error
    strategy = made.strategy
    refuse(strategy.root_device.type, None)
    scripted = strategy.launcher and not strategy.launcher.is_interactive_compatible and not left_to_trainer
    if scripted and made.num_devices * made.num_nodes > 1 and not dist.is_initialized():
        _join(made, own=isinstance(cluster, LightningEnvironment))
        _joined.update({key: chosen[key] for key in ("accelerator", "devices", "num_nodes")})
    return strategy.root_device


def quieten_lightning() -> None:
    """Drop Lightning's greetings, and its advice on what is deliberate here."""
    for name in ("lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for text in (
        "does not have many workers",
        "LeafSpec",
        "sync_dist=True",
        "smaller than the logging",
        "`srun` command",
    ):
        warnings.filterwarnings("ignore", f".*{text}")


def _slurm_tasks() -> int:
    """How many tasks `srun` started. An allocation has most of its variables without it."""
    step = os.environ.get("SLURM_STEP_ID", os.environ.get("SLURM_STEPID", ""))
    return int(os.environ.get("SLURM_NTASKS", 1)) if step.isdigit() and int(step) < _NO_STEP else 0


def _count(devices: Any) -> Any:
    return max(1, torch.cuda.device_count()) if devices == "auto" else devices


def _strategy(given: Any) -> Any:
    """A strategy that makes the process group as the given one would."""
    if not isinstance(given, Mapping):
        return "auto" if isinstance(given, str | None) else copy.deepcopy(given)
    arguments = given.get("init_args") or {}
    timeout = {"timeout": pd.Timedelta(arguments["timeout"]).to_pytimedelta()} if arguments.get("timeout") else {}
    return DDPStrategy(process_group_backend=arguments.get("process_group_backend"), **timeout)


def _join(trainer: Trainer, own: bool) -> None:
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(threads := max(1, torch.get_num_threads() // trainer.num_devices))
        os.environ["OMP_NUM_THREADS"] = str(threads)
    if own:
        launcher.start(trainer.num_devices)
    try:
        trainer.strategy.setup_environment()
    except dist.DistError as error:
        raise ExframeError(
            f"The {trainer.num_devices * trainer.num_nodes} processes did not all meet: {str(error).splitlines()[0]} "
            "Check that each was started, and can reach MASTER_ADDR."
        ) from error
    # A gloo thread needs the GIL to free its last tensor, and aborts the process if Python is ending by then.
    # The pause lets it finish; destroying the group does not, as long as anything refers to it.
    atexit.register(time.sleep, 0.2)
