"""What `Stations` fits on the training part: enough to cut the same windows from any later record."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from exframe.data.description import Input, Sites

from .channels import Channel, variables_of
from .network import OFFSETS, Context, choose_neighbours
from .timeline import HOUR, Timeline


@dataclass(frozen=True)
class Plan:
    """It is stored as `Description.state`.

    `history` and `leads` count steps of `grid`. `stations` are all that had a training value, at `positions`.
    The first `len(neighbours)` of them are the sites to forecast, and `neighbours` (site, neighbour) holds indices
    into `stations`, or -1. `ranges` and `units` are the variables', and `extras` the states of further inputs.
    `variables` has the fields of each `Variable`, `habits` what the reader learned of the files, and `steps`
    (site, 3) each site's last step in training, as `Steps` has it. Format 1 has none of these three.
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
    variables: dict[str, Any] = field(default_factory=dict)
    habits: dict[str, Any] = field(default_factory=dict)
    steps: np.ndarray | None = None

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

    @property
    def reported(self) -> list[str]:
        """The inputs that the files must hold: all but a window of the target."""
        return [name for name in variables_of(self.channels) if name != self.habits.get("window")]

    def with_sites(self, other: Self, added: np.ndarray) -> Self:
        """With the sites of `other` at the indices `added` after its own. They choose neighbours among all."""
        count, new = len(self.neighbours), [other.stations[site] for site in added]
        stations = list(dict.fromkeys([*self.stations[:count], *new, *self.stations[count:], *other.stations]))
        known = {
            name: place for plan in (other, self) for name, place in zip(plan.stations, plan.positions, strict=True)
        }
        positions = np.array([known[name] for name in stations])
        moved = np.array([*map(stations.index, self.stations), -1])
        sites = range(count, count + len(new))
        chosen = choose_neighbours(positions, sites, self.neighbours.shape[1], np.isin(stations, other.sites.names))
        steps = [
            np.full((len(plan.neighbours), 3), np.nan) if plan.steps is None else plan.steps for plan in (self, other)
        ]
        offsets = other.habits.get("offsets", {}) | self.habits.get("offsets", {})
        return dataclasses.replace(
            self,
            stations=stations,
            positions=positions,
            neighbours=np.concatenate([moved[self.neighbours], chosen]),
            habits=self.habits | {"offsets": offsets},
            steps=None if self.steps is None else np.concatenate([steps[0], steps[1][added]]),
        )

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
