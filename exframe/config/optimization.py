"""A config's own `optimizer` and `lr_scheduler`, and how they agree with the `model` section."""

from dataclasses import dataclass
from typing import Any

from lightning.pytorch.cli import LightningCLI, instantiate_class
from torch.optim.lr_scheduler import CyclicLR, OneCycleLR

from exframe import plugins
from exframe.errors import ExframeError
from exframe.model.module import Forecaster

# These overwrite the optimizer's rate with one of their own, and are made to step by batch.
_OWN_RATE = {OneCycleLR: "max_lr", CyclicLR: "base_lr"}


def reconcile(settings: dict[str, Any], given: dict[str, Any]) -> None:
    """Make the resolved `settings` say one thing about each of the rate, the decay and the schedule.

    A value that the user has `given` in one place goes to the others. Two that differ are refused.
    """
    optimizer, scheduler, model = settings["optimizer"], settings["lr_scheduler"], settings["model"]
    asked = {key: value for key, value in given.get("model", {}).items() if value != "auto"}
    if scheduler and asked.get("schedule", "constant") != "constant":
        raise ExframeError("model.schedule and lr_scheduler are both set. Remove one of them.")
    if optimizer or scheduler:
        model["schedule"] = asked.get("schedule", "constant")
    own_rate = scheduler and _own_rate(scheduler)
    places = {"learning_rate": ("lr_scheduler", own_rate) if own_rate else ("optimizer", "lr")}
    for name, (section, key) in (places | {"weight_decay": ("optimizer", "weight_decay")}).items():
        if not settings[section]:
            continue
        arguments, spec = settings[section].setdefault("init_args", {}), given[section]
        explicit = isinstance(spec, dict) and key in (spec.get("init_args") or {})
        if key not in arguments and asked.get(name):
            raise ExframeError(f"{optimizer['class_path']} has no {key}, so model.{name} would do nothing. Remove it.")
        if name in asked and explicit and arguments[key] != asked[name]:
            raise ExframeError(
                f"model.{name} is {asked[name]}, but {section}.{key} is {arguments[key]}. Remove one of them."
            )
        if name in asked and key in arguments:
            arguments[key] = asked[name]
        if isinstance(value := arguments.get(key, 0), int | float):
            model[name] = value


@dataclass
class Optimization:
    """Stands in for `Forecaster.configure_optimizers`. `interval` is `step` or `epoch`; by default, the class's."""

    optimizer: dict[str, Any] | None
    scheduler: dict[str, Any] | None

    def __call__(self, model: Forecaster) -> Any:
        weights = [weight for weight in model.parameters() if weight.requires_grad]
        optimizer = instantiate_class(weights, self.optimizer) if self.optimizer else model.default_optimizer()
        if not self.scheduler:
            return model.scheduled(optimizer)
        arguments = dict(self.scheduler.get("init_args", {}))
        interval = arguments.pop("interval", "step" if _own_rate(self.scheduler) else "epoch")
        if interval not in ("step", "epoch"):
            raise ExframeError(f"lr_scheduler.interval is {interval}. Write step or epoch.")
        if "total_steps" in arguments and not (arguments["total_steps"] or arguments.get("epochs")):
            arguments["total_steps"] = int(model.trainer.estimated_stepping_batches)
        scheduler = instantiate_class(optimizer, {**self.scheduler, "init_args": arguments})
        found = LightningCLI.configure_optimizers(None, optimizer, scheduler)  # type: ignore[arg-type]
        own = found["lr_scheduler"] if isinstance(found, dict) else {"scheduler": scheduler}
        return {"optimizer": optimizer, "lr_scheduler": own | {"interval": interval}}


def _own_rate(scheduler: dict[str, Any]) -> str | None:
    cls = plugins.import_name(scheduler["class_path"])
    return next((key for kind, key in _OWN_RATE.items() if issubclass(cls, kind)), None)
