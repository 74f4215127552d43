"""Writing a trained model as a program that runs without exframe."""

import io
import json
import logging
import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from exframe.data.datamodule import Batch, Samples
from exframe.errors import ExframeError
from exframe.files import Source, find, replacing
from exframe.model.checkpoint import Checkpoint
from exframe.model.onnx_program import runner, to_onnx
from exframe.model.program import Probabilities
from exframe.workflows.trained import reopen

log = logging.getLogger(__name__)

FORMAT = 1


def export(
    run: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    input: Source | None = None,
    overrides: Mapping[str, Any] | None = None,
    allow: Collection[str] = (),
) -> Path:
    """Write the function from scaled inputs to probabilities, after checking it against the model.

    Args:
        run: A run folder or a checkpoint.
        out: A `.pt2` file for `torch.export.load`, or an `.onnx` file.
        input: Files as for `predict`, whose sites and members the program takes. By default the validation part.
        overrides: Values by dotted key, under `data`.
        allow: Installed but unregistered classes that the checkpoint may import.
    """
    out = Path(out)
    if out.suffix not in (".pt2", ".onnx"):
        raise ExframeError(f"--out is {out}. Give a file that ends in .pt2 or .onnx.")
    best = Checkpoint.load(run, allow)
    data, _, _ = reopen(best, overrides)
    samples = data.samples("val") if input is None else data.read(find(input, "--input"))
    function = Probabilities(best.model, _spread(samples, 2))
    what = f"{type(best.model.head).__name__} on {type(best.model.backbone).__name__}"
    program, single = _trace(function, samples, what)
    # The check has other samples than the trace, and another number of them.
    trial = samples[np.array([len(samples) - 1])] if single else _spread(samples, max(3, data.batch_size))
    facts = {"exframe": json.dumps(_facts(best, samples, function.names) | {"batch": 1 if single else None})}
    if out.suffix == ".onnx":
        content = to_onnx(program, function.names, facts, what)
        function.require_same(runner(content, function.names, what), trial, f"In ONNX Runtime, {what}")
    else:
        torch.export.save(program, buffer := io.BytesIO(), extra_files=facts)
        content = buffer.getvalue()
        function.require_same(torch.export.load(io.BytesIO(content)).module(), trial, f"Once traced, {what}")
    with replacing(out) as temporary:
        temporary.write_bytes(content)
    log.info("Wrote %s, which takes %s%s.", out, ", ".join(function.names), " of one issue time" * single)
    return out


def _trace(function: Probabilities, samples: Samples, what: str) -> tuple[torch.export.ExportedProgram, bool]:
    """The program, and whether it takes a single sample, as it must if the model plans its work by their number."""
    with suppress(Exception):
        return function.traced(_spread(samples, 2)), False
    try:
        return function.traced(_spread(samples, 1)), True
    except Exception as error:
        reason = str(error).strip().partition("\n")[0][:150]
        raise ExframeError(f"{what} cannot be traced ({reason}). No step of it may depend on a value.") from error


def _spread(samples: Samples, count: int) -> Batch:
    return samples[np.linspace(0, len(samples) - 1, count).astype(int)]


def _facts(best: Checkpoint, samples: Samples, names: list[str]) -> dict[str, Any]:
    """What the axes of the program's arguments and result stand for. JSON has null for NaN."""
    description = best.model.description

    def listed(values: Any) -> Any:
        return np.where(np.isnan(values), np.array(None), values).tolist()

    return {
        "format": FORMAT,
        "arguments": names,
        "target": description.target.name,
        "units": description.target.units,
        "leads": listed(description.leads),
        "events": [description.events.label(index) for index in range(len(description.events))],
        "operator": description.events.operator,
        "sites": list(samples.sites.names),
        "thresholds": listed(samples.thresholds.numpy()),
        "cutoffs": {score: listed(values) for score, values in best.tuned.get("cutoffs", {}).items()},
    }
