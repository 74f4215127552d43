"""Finding out why a loss is not finite."""

from collections.abc import Sequence
from typing import Any, NoReturn

import torch

from exframe import distributed
from exframe.data.datamodule import Batch
from exframe.data.description import Description
from exframe.errors import ExframeError, some
from exframe.model.assembly import Assembly
from exframe.model.head import case_weight

Weights = dict[str, Any]

# Inputs are scaled to about unit size, and so are the losses of a model that has not diverged.
_WILD_INPUT, _SANE_LOSS = 1e6, 100.0
_DIVERGED = (
    "Training diverged: the inputs are sound, and earlier weights give a finite loss. Lower model.learning_rate."
)


def refuse_loss(
    name: str, loss: float, step: int, model: Assembly, batches: Sequence[Batch], sound: Weights
) -> NoReturn:
    """Raise on every rank, with the cause that any of them finds in its `batches`. `sound` are earlier weights."""
    causes = [_bad_input(batch, model.description) for batch in batches]
    if all(weight.isfinite().all() for weight in model.parameters()):
        causes += [_fault(model, batch, trusted=False) for batch in batches]
    if sound:
        model.load_state_dict(sound)
    if sound or not step:
        causes += [_fault(model, batch, trusted=True) for batch in batches]
    cause = next(filter(None, distributed.gather(next(filter(None, causes), ""))), _DIVERGED)
    raise ExframeError(
        f"The {name} of {type(model.head).__name__} is {loss:g} at step {step}, in epoch {model.current_epoch + 1}. "
        f"{cause}{' The best weights so far are kept.' if sound and step else ''}"
    )


def _bad_input(batch: Batch, description: Description) -> str:
    for name, spec in description.inputs.items():
        values = batch[name]
        bad = values.abs() > _WILD_INPUT
        if not spec.missing and "member" not in spec.dims:
            bad |= values.isnan()
        if bad.any():
            channel = ""
            if spec.channels and "channel" in spec.dims:
                channel = f" ({spec.channels[int(bad.nonzero()[0, 2 + spec.dims.index('channel')])]})"
            return (
                f"The input '{name}'{channel} holds {float(values[bad][0]):g} after scaling. "
                "Mend the data; a datamodule marks an input with gaps as Input(missing=True)."
            )
    return ""


def _fault(model: Assembly, batch: Batch, trusted: bool) -> str:
    """What goes wrong on a batch. Weights that are not `trusted` may have diverged, and can show only a bad target."""
    head = model.head
    with model.evaluating(), torch.inference_mode(False), torch.enable_grad():
        features, batch = model.features(batch)
        if not features.isfinite().all():
            return trusted * f"{type(model.backbone).__name__} makes features that are not finite from sound inputs."
        present = case_weight(batch) > 0
        if not present.any():
            return ""
        losses = head.case_loss(
            features, {**batch, "target": batch["target"].where(present, batch["target"][present][0])}
        )
        bad, good = present & ~losses.isfinite(), present & losses.isfinite()
        if bad.any() and good.any() and (trusted or losses[good].abs().mean() < _SANE_LOSS):
            values = some((f"{value:g}" for value in batch["target"][bad].unique().tolist()), 3)
            return (
                f"The target '{model.description.target.name}' is {values}, outside the support of the head's law. "
                "Use a head whose law reaches such values, or remove false reports with data.valid_range."
            )
        if not trusted:
            return ""
        if bad.any():
            return "The head gives no finite loss for any target. Try it with exframe.testing.check_head."
        weights = [weight for weight in model.parameters() if weight.requires_grad]
        gradients = torch.autograd.grad(head.loss(features, batch), weights, allow_unused=True)
        if not all(gradient is None or gradient.isfinite().all() for gradient in gradients):
            return "A finite loss has a gradient that is not. Try the plug-ins with exframe.testing's checks."
    return ""
