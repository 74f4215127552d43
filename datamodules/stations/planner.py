"""Making a `Plan` from the training part of a record, and from nothing else in it."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from exframe.data import quality
from exframe.errors import ExframeError

from .channels import fit_channels, variables_of
from .network import Context, choose_neighbours
from .plan import Plan, positions_of
from .record import Record
from .timeline import HOUR, history_steps, lead_steps, spell

_PAIRS = 100_000
# More values of a variable than this change no scale, and would only take memory.
_MOST_VALUES = 5_000_000


class Pairs(NamedTuple):
    """The variables by name at some times, and the target at each lead after them, all (site, time)."""

    now: dict[str, np.ndarray]
    later: list[np.ndarray]


@dataclass(frozen=True)
class Planner:
    """The settings of `Stations` that shape the plan."""

    target: str
    leads: Sequence[float] | None
    history: int | None
    neighbours: int
    directions: Mapping[str, str | None] | None
    minimum_cases: int
    sun: bool

    def __post_init__(self) -> None:
        if self.neighbours < 0:
            raise ExframeError(f"data.neighbours is {self.neighbours}. Give 0 or more.")
        for name, count in (("history", self.history), ("minimum_cases", self.minimum_cases)):
            if count is not None and count < 1:
                raise ExframeError(f"data.{name} is {count}. Give 1 or more.")

    def fit(self, record: Record, inputs: Sequence[str], training: np.ndarray) -> tuple[Plan, np.ndarray]:
        """The plan, and the sites' training targets (site, time). `training` marks the record's training times."""
        leads = lead_steps(self.leads, record.grid.step)
        history = history_steps(self.history, record.grid.step)
        for name, steps in (("leads", leads[-1]), ("history", history)):
            if steps >= len(record.seconds):
                raise ExframeError(
                    f"data.{name} spans {steps} steps of {spell(record.grid.step)}, longer than the "
                    f"{len(record.seconds)} that were observed. Shorten it, or give more observations."
                )
        target = record.column(self.target)[:, training]
        is_site = self.sites(record, training)
        columns, ranges, informs = _training_values(record, inputs, training)
        order = np.concatenate([np.flatnonzero(is_site), np.flatnonzero(informs & ~is_site)])
        sites, positions = np.arange(is_site.sum()), record.positions[order]
        count = min(self.neighbours, len(order) - 1)
        series = target[order] if np.isnan(positions[sites, :2]).any() else None
        neighbours = choose_neighbours(positions, sites.tolist(), count, is_site[order], series)
        variables = {name: record.variable(name) for name in (*columns, self.target)}
        channels = fit_channels(columns, self.directions, variables)
        variables = {name: variable.seen(columns.get(name, target)) for name, variable in variables.items()}
        for name in {channel.variable for channel in channels if channel.kind == "east"}:
            if variables[name].kind != "direction":
                variables[name] = dataclasses.replace(variables[name], kind="direction").because("its use as one")
        stations = [record.stations[station] for station in order]
        offsets = {name: offset for name, offset in record.habits.get("offsets", {}).items() if name in stations}
        hours = record.grid.step / HOUR
        sun = [hours * step for step in sorted({(1 - history) // 2, 0, *leads})] if self.sun and hours < 24 else []
        plan = Plan(
            grid=record.grid,
            history=history,
            leads=leads,
            channels=channels,
            stations=stations,
            positions=positions,
            neighbours=neighbours,
            context=Context.fit(positions[sites], positions_of(positions, neighbours), record.seconds[training], sun),
            ranges=ranges,
            units={name: units for name, units in record.units.items() if name in (*columns, self.target)},
            variables={name: dataclasses.asdict(variable) for name, variable in variables.items()},
            habits=record.habits | {"offsets": offsets},
        )
        return plan, target if is_site.all() else target[is_site]

    def pairs(self, record: Record, plan: Plan, training: np.ndarray) -> Pairs:
        """A sample of the training times, at every site."""
        rows = np.flatnonzero(training)
        count = max(1, _PAIRS // len(plan.neighbours))
        rows = np.sort(np.random.default_rng(0).permutation(rows)[:count])
        sites = np.array([record.stations.index(name) for name in plan.sites.names])[:, None]
        now = {name: record.column(name)[sites, rows] for name in (*variables_of(plan.channels), self.target)}
        targets = []
        for lead in plan.leads:
            later = record.rows(record.seconds[rows] + lead * plan.grid.step)
            known = np.append(training, False)[later]
            targets.append(np.where(known, record.column(self.target)[sites, later * known], np.nan))
        return Pairs(now, targets)

    def relevance(self, pairs: Pairs, plan: Plan) -> list[float]:
        """For each channel, the largest share of a later training target's variance that it explains linearly.

        It is 1 for the channels that are made from the target.
        """
        return [
            1.0 if self.target in (channel.variable, channel.speed) else _explained(channel.of(pairs.now), pairs.later)
            for channel in plan.channels
        ]

    def sites(self, record: Record, training: np.ndarray) -> np.ndarray:
        """Which of the record's stations are forecast."""
        counts = np.isfinite(record.column(self.target)[:, training]).sum(1)
        if not counts.any():
            raise ExframeError(f"The training part has no value of '{self.target}'. Check data.target and split.")
        if counts.max() < self.minimum_cases:
            raise ExframeError(
                f"No station has {self.minimum_cases} training values of '{self.target}'; the most is {counts.max()}. "
                "Lower data.minimum_cases."
            )
        return counts >= self.minimum_cases


def _training_values(
    record: Record, inputs: Sequence[str], training: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, list[float]], np.ndarray]:
    """The inputs that have training values, by (station, time); their ranges; and which stations have any."""
    rows = np.flatnonzero(training)
    some_rows = np.sort(np.random.default_rng(0).permutation(len(rows))[: max(1, _MOST_VALUES // len(record.stations))])
    columns, ranges, informs = {}, {}, np.zeros(len(record.stations), dtype=bool)
    for name in inputs:
        values = record.column(name)[:, rows]
        informs |= np.isfinite(values).any(1)
        if np.isfinite(sample := values[:, some_rows]).any():
            columns[name], ranges[name] = sample, quality.ranges({name: values})[name]
    if not columns:
        raise ExframeError("No variable of data.inputs has a value in the training part. Check inputs and split.")
    return columns, ranges, informs


def _explained(values: np.ndarray, targets: Sequence[np.ndarray]) -> float:
    shares = [0.0]
    for target in targets:
        both = np.isfinite(values) & np.isfinite(target)
        if both.any() and np.ptp(values[both]) and np.ptp(target[both]):
            shares.append(float(np.corrcoef(values[both], target[both])[0, 1] ** 2))
    return max(shares)
