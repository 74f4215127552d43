"""A trained model as one traced function, from scaled inputs to probabilities."""

from collections.abc import Callable

import torch
from torch import nn

from exframe.data.datamodule import Batch
from exframe.errors import ExframeError
from exframe.model.forecast import event_probability
from exframe.model.module import Forecaster

TOLERANCE = 1e-5
# A forecast reads these if a batch has them.
_OPTIONAL = ("resolution", "origin", "written")
# A graph is made from the stations' positions on the host, so those of the example become part of the program.
_FIXED = ("position",)


class Probabilities(nn.Module):
    """Takes the tensors that `names` lists, and gives each event's probability, (batch, site, lead, event)."""

    def __init__(self, model: Forecaster, example: Batch) -> None:
        super().__init__()
        self.model = model.eval()
        self.fixed = {name: example[name][:1].clone() for name in _FIXED if name in example}
        self.names = [*model.description.inputs, "threshold", *(name for name in _OPTIONAL if name in example)]
        while (lacking := self._lacking(example)) is not None:
            self.names.append(lacking)

    def forward(self, *tensors: torch.Tensor) -> torch.Tensor:
        batch = dict(zip(self.names, tensors, strict=True))
        batch |= {name: values.expand(tensors[0].shape[0], *values.shape[1:]) for name, values in self.fixed.items()}
        forecast = self.model(batch)
        return event_probability(forecast, batch["threshold"], self.model.description.events).float()

    def arguments(self, batch: Batch) -> tuple[torch.Tensor, ...]:
        """A batch as the arguments of a call."""
        return tuple(batch[name].contiguous() for name in self.names)

    def traced(self, example: Batch) -> torch.export.ExportedProgram:
        """The program for the example's shapes. It takes any number of samples, unless the example has just one."""
        count = {0: torch.export.Dim.DYNAMIC} if len(example["threshold"]) > 1 else None
        with torch.no_grad():
            return torch.export.export(self, self.arguments(example), dynamic_shapes=((count,) * len(self.names),))

    def require_same(self, run: Callable[..., torch.Tensor], batch: Batch, what: str) -> None:
        """Refuse an exported function whose probabilities for a batch are not the model's."""
        with torch.no_grad():
            ours, theirs = self(*self.arguments(batch)), run(*self.arguments(batch))
        if ours.shape != theirs.shape or not torch.allclose(ours, theirs, 0, TOLERANCE, equal_nan=True):
            raise ExframeError(f"{what} gives other probabilities than the model, by more than {TOLERANCE:g}.")

    def _lacking(self, example: Batch) -> str | None:
        try:
            with torch.no_grad():
                self(*self.arguments(example))
        except KeyError as error:
            if error.args[0] not in example or error.args[0] in self.names:
                raise
            return error.args[0]
        return None
