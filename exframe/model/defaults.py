"""The training settings of a config's `model` section: their defaults and their ranges."""

from typing import Any, get_args

from exframe.errors import ExframeError, suggest
from exframe.model.backbone import Backbone
from exframe.model.schedule import Shape

# A backbone's `training_defaults` come before these.
DEFAULTS: dict[str, Any] = {
    "learning_rate": 0.003,
    "weight_decay": 0.01,
    "patience": 10,
    "averaging": 0.2,
    "schedule": "one-cycle",
    "start": "linear",
}
SETTINGS = (*DEFAULTS, "freeze_backbone")
GRADIENT_CLIP = 1.0


def with_defaults(backbone: Backbone | type[Backbone], given: dict[str, Any]) -> dict[str, Any]:
    """Training settings, with the backbone's default for each that is `auto` or absent."""
    return DEFAULTS | backbone.training_defaults | {name: value for name, value in given.items() if value != "auto"}


def checked(settings: dict[str, Any]) -> dict[str, Any]:
    """The same settings, unless one is out of its range."""
    if min(settings["learning_rate"], settings["weight_decay"]) < 0:
        raise ExframeError("model.learning_rate and model.weight_decay must be 0 or above 0.")
    if not 0 <= settings["averaging"] <= 1 or (settings["patience"] is not None and settings["patience"] < 1):
        raise ExframeError("model.averaging must lie between 0 and 1, and model.patience be at least 1 or null.")
    for name, choices in (("schedule", get_args(Shape)), ("start", ("linear", "none"))):
        if settings[name] not in choices:
            raise ExframeError(f"There is no model.{name} '{settings[name]}'. {suggest(settings[name], choices)}")
    return settings
