"""What a datamodule learned from its training part. Backbones and heads size themselves from it."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from exframe.data.split import Partition
from exframe.data.thresholds import Events
from exframe.data.variable import Variable
from exframe.errors import ExframeError

_LEVELS = (np.arange(1000) + 0.5) / 1000
_UNDECIDED = Variable("")


@dataclass(frozen=True)
class Input:
    """One input tensor, of shape (batch, site, *shape), scaled to about unit size.

    `dims` names the axes of `shape`. An axis called `member` may have any length in a batch.
    `channels` names the entries of the axis called `channel`. With `missing`, NaN marks absent values.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    channels: tuple[str, ...] = ()
    missing: bool = False

    def size(self, dim: str) -> int:
        """The length of one axis."""
        return self.shape[self.dims.index(dim)]


@dataclass(frozen=True)
class Target:
    """The variable to forecast, summarised over the training part, in its own units.

    Reports are `origin + k * resolution`; a resolution of 0 means that they are not rounded.
    `quantiles` are 1000 observed values, evenly spaced in probability, that stand in for the training sample.
    `wet_quantiles` are the same for the values above 0, and empty if there are none.
    `variable` says what it is. If it is not given, it is decided from the name, the units and the quantiles.
    """

    name: str
    units: str
    resolution: float
    origin: float
    count: int
    zeros: int
    negatives: int
    minimum: float
    maximum: float
    quantiles: np.ndarray
    wet_quantiles: np.ndarray
    variable: Variable = _UNDECIDED

    def __post_init__(self) -> None:
        variable = Variable.from_dict(self.variable) if isinstance(self.variable, dict) else self.variable
        if not variable.name:
            values = np.concatenate([self.quantiles, [self.minimum, self.maximum]])
            variable = Variable.decide(self.name, self.units, values=values)
        object.__setattr__(self, "variable", variable)

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        name: str,
        units: str = "",
        resolution: float = 0.0,
        origin: float = 0.0,
        variable: Variable | None = None,
    ) -> Self:
        """Summarise training values of any shape, with NaN for missing ones."""
        values = np.sort(values[np.isfinite(values)])
        if not len(values):
            raise ExframeError(f"The training part has no value of '{name}'. Check target and split.")
        wet = values[np.searchsorted(values, 0, side="right") :]
        negatives = int(np.searchsorted(values, 0))
        return cls(
            name=name,
            units=units,
            resolution=float(resolution),
            origin=float(origin),
            count=len(values),
            zeros=len(values) - len(wet) - negatives,
            negatives=negatives,
            minimum=float(values[0]),
            maximum=float(values[-1]),
            quantiles=_evenly(values),
            wet_quantiles=_evenly(wet),
            variable=variable.seen(values) if variable else _UNDECIDED,
        )


@dataclass(frozen=True)
class Sites:
    """Stations or grid cells. Positions are in degrees, NaN if unknown. `weight` is a cell's relative area."""

    names: tuple[str, ...]
    latitude: np.ndarray
    longitude: np.ndarray
    weight: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class Description:
    """Everything fitted on the training part. It is stored whole in the checkpoint.

    `leads` are in hours; data without leads has the single lead NaN. `layout` holds facts for backbones, such as
    a grid's face size, and `state` the datamodule's own, such as its scaling. Both take numbers, text, lists,
    dicts and numeric arrays only.
    """

    inputs: dict[str, Input]
    target: Target
    leads: tuple[float, ...]
    sites: Sites
    events: Events
    partition: Partition
    layout: dict[str, Any] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Nested dicts of plain values and arrays."""
        return dataclasses.asdict(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        parts = {"target": Target, "sites": Sites, "events": Events, "partition": Partition}
        inputs = {name: Input(**fields) for name, fields in stored["inputs"].items()}
        return cls(**{**stored, "inputs": inputs, **{key: kind(**stored[key]) for key, kind in parts.items()}})


def _evenly(ordered: np.ndarray) -> np.ndarray:
    return ordered[(_LEVELS * len(ordered)).astype(int)].astype(np.float64) if len(ordered) else np.empty(0)
