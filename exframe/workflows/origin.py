"""What a run was made from, besides its settings: the data's values, a user's code and the weights it started with."""

import functools
import math
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch

from exframe import fingerprint
from exframe.config.experiment import Experiment
from exframe.data.datamodule import DataModule, Samples
from exframe.data.description import Description
from exframe.errors import ExframeError
from exframe.model.module import Forecaster
from exframe.model.stored import alike, thaw

# Of a larger training part, batches are taken at even intervals. The description sums up all of it.
_TRAINING_VALUES = 100_000_000
# A change counts from this share of a tensor's norm, which is far above the rounding in which machines differ.
_TOLERANCE = 2e-5
_MISSING = -7.7
_known: WeakKeyDictionary[Samples, torch.Tensor] = WeakKeyDictionary()


def origin_of(experiment: Experiment, data: DataModule, model: Forecaster) -> dict[str, Any]:
    """The fingerprint that `last.ckpt` keeps."""
    return {
        "code": {type(part).__name__: fingerprint.of_plugin(part) for part in (data, model.backbone, model.head)},
        "start": fingerprint.digest([list(part.state_dict().values()) for part in experiment.trained.values()]),
        "training": _checksums(data.samples("train"), data.batch_size, _TRAINING_VALUES),
        "validation": _checksums(data.samples("val"), data.batch_size, math.inf),
    }


def require_origin(folder: Path, last: dict[str, Any], now: dict[str, Any], description: Description) -> None:
    """Refuse to go on with, or to reuse, a run that was made from something else."""
    then, trained_on = last.get("origin") or now, Description.from_dict(thaw(last["description"]))
    changed = [f"The code of {name}" for name, mark in now["code"].items() if then["code"].get(name) != mark]
    changed += ["The model to start from"] * (then["start"] != now["start"])
    changed += ["The training data"] * (not alike(_summary(trained_on, description), _summary(description, trained_on)))
    changed += [f"The {part} data" for part in ("training", "validation") if not _close(then[part], now[part])]
    if changed:
        raise ExframeError(f"{changed[0]} has changed since {folder} was trained. Remove it, or choose another --out.")


def _summary(own: Description, other: Description) -> list[Any]:
    """What a description says of the training values. A later version may make other inputs from the same files."""
    ranges = own.state.get("ranges") if own.inputs == other.inputs else None
    return [own.target.count, own.target.quantiles, own.sites.names, own.events.values, ranges]


def _checksums(samples: Samples, size: int, most: float) -> torch.Tensor:
    """For the targets and each input of each batch, a sum with uneven signs and the norm: (batch, tensor, 2)."""
    if samples not in _known:
        names = ["target", *samples.description.inputs]
        values = len(samples) * sum(next(samples.batches(1))[name].numel() for name in names)
        rows = []
        for start in range(0, len(samples), size * max(1, math.ceil(values / most))):
            batch = samples[np.arange(start, min(start + size, len(samples)))]
            flat = (batch[name].flatten().float().nan_to_num(_MISSING, _MISSING, _MISSING) for name in names)
            rows.append([(float(x @ _signs(len(x))), float(x @ x) ** 0.5) for x in flat])
        _known[samples] = torch.tensor(rows, dtype=torch.float64)
    return _known[samples]


@functools.lru_cache(16)
def _signs(count: int) -> torch.Tensor:
    draws = np.random.default_rng(0).uniform(-1, 1, count)
    return torch.from_numpy(draws + np.sign(draws)).float() / 2


def _close(then: torch.Tensor, now: torch.Tensor) -> bool:
    return then.shape == now.shape and bool(((then - now)[..., 0].abs() <= _TOLERANCE * then[..., 1]).all())
