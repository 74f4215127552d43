"""The head, the backbone and the number of epochs of a config that names none."""

import math
from typing import Any

from exframe.data.description import Description, Target


def auto_head(target: Target) -> dict[str, Any]:
    """The `class_path` and `init_args` of the head that suits the target's `Variable`."""
    variable = target.variable
    if variable.kind == "rain" and not target.negatives:
        return {"class_path": "CensoredLogisticHead", "init_args": {}}
    if variable.kind == "speed" and not target.negatives and (target.resolution or not target.zeros):
        return {"class_path": "MRiceHead", "init_args": {}}
    return {"class_path": "NormalHead" if variable.kind == "temperature" else "QuantileHead", "init_args": {}}


def auto_backbone(description: Description) -> str:
    """The name of the backbone that was made for the data's inputs."""
    if {"history", "context"} <= description.inputs.keys():
        return "StationHybrid"
    if "ensemble" in description.inputs:
        return "DeepSetGINE"
    return "CubeSphereUNet" if "face_size" in description.layout else "MLP"


def auto_epochs(steps: int) -> int:
    """The epochs for a training part of `steps` batches. Four times the data gets twice the steps."""
    return min(max(round(200 / math.sqrt(steps)), 3), 40)
