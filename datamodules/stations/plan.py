"""What `Stations` fits on the training part: enough to cut the same windows from any later record."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from exframe.data.description import Input, Sites

from .channels import Channel
from .network import OFFSETS, Context
from .timeline import HOUR, Timeline


@dataclass(frozen=True)
class Plan:
    """It is stored as `Description.state`.

    `history` and `leads` count steps of `grid`. `stations` are all that had a training value, at `positions`.
    The first `len(neighbours)` of them are the sites to forecast, and `neighbours` (site, neighbour) holds indices
    into `stations`, or -1. `ranges` and `units` are the variables', and `extras` the states of further inputs.
    """

    grid: Timeline
    history: int
    leads: list[int]
    channels: list[Channel]
    stations: list[str]
    positions: np.ndarray
    neighbours: np.ndarray
    context: Context
    ranges: dict[str, Any]
    units: dict[str, str]
    extras: dict[str, Any] = field(default_factory=dict)

    @property
    def sites(self) -> Sites:
        """The stations to forecast."""
        count = len(self.neighbours)
        return Sites(tuple(self.stations[:count]), self.positions[:count, 0], self.positions[:count, 1])

    @property
    def lead_hours(self) -> tuple[float, ...]:
        """The leads in hours."""
        return tuple(lead * self.grid.step / HOUR for lead in self.leads)

    @property
    def inputs(self) -> dict[str, Input]:
        """The inputs that come from the observations. Time runs from the oldest step to the issue time."""
        names = tuple(channel.name for channel in self.channels)
        window = (self.history, len(names))
        inputs = {
            "history": Input(("time", "channel"), window, names, missing=True),
            "context": Input(("channel",), (len(self.context.channels),), self.context.channels),
        }
        if count := self.neighbours.shape[1]:
            inputs["neighbours"] = Input(("neighbour", "time", "channel"), (count, *window), names, missing=True)
            inputs["offsets"] = Input(("neighbour", "channel"), (count, len(OFFSETS)), OFFSETS)
        return inputs

    def to_dict(self) -> dict[str, Any]:
        """Plain values and arrays."""
        return {**dataclasses.asdict(self), "grid": list(self.grid)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        parts = {
            "grid": Timeline(*stored["grid"]),
            "channels": [Channel(**fields) for fields in stored["channels"]],
            "context": Context(**stored["context"]),
        }
        return cls(**{**stored, **parts})


def positions_of(positions: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """The rows of `positions` at `neighbours`, with NaN for -1."""
    return np.where(neighbours[..., None] >= 0, positions[neighbours], np.nan)
