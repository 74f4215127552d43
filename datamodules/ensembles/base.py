"""The datamodule of an ensemble archive. A sample is one issue time at all stations."""

import logging
from abc import abstractmethod
from typing import Any

import numpy as np
import torch

from exframe.data import quality
from exframe.data.datamodule import Batch, DataModule, Samples
from exframe.data.description import Description, Input, Target
from exframe.data.rain import usual_space
from exframe.data.resolution import is_auto, resolve
from exframe.data.split import PARTS, UNUSED, Partition
from exframe.data.steps import Steps
from exframe.data.units import same_unit
from exframe.data.variable import Variable
from exframe.data.window import Window
from exframe.errors import ExframeError
from exframe.model.spaces import SPACES, choice

from .archive import Archive
from .features import Features, blocks
from .recent import CHANNELS, RecentErrors, withhold

_RANGE_ROWS = 200
log = logging.getLogger(__name__)


class EnsembleSamples(Samples):
    """Some `rows` of an archive, with the targets that are `wanted`: of the leads (rows, L), at the `served` sites.

    Besides the usual keys, a batch has `position` (B, S, 2), the stations' latitudes and longitudes.
    `steps` has the step in which each station reports, at each of the archive's issue times.
    """

    def __init__(
        self,
        description: Description,
        archive: Archive,
        rows: np.ndarray,
        wanted: np.ndarray,
        served: np.ndarray,
        steps: Steps | None,
    ) -> None:
        super().__init__(description, archive.time[rows], archive.sites)
        self.archive, self.rows, self.wanted, self.served = archive, rows, wanted, served
        self.steps = None if steps is None or steps.uniform else steps
        self.features = Features(**description.state["features"])
        self.errors: np.ndarray | None = None

    def look_back(self, part: str | None = None) -> None:
        """Add the recent errors, if the model takes them. A `part` sees no observation that belongs to a later one."""
        if not (stored := self.description.state.get("recent")):
            return

        def usable(valid: np.ndarray) -> np.ndarray:
            if part not in ("train", "val"):
                return np.ones((len(valid), 1), dtype=bool)
            earlier = np.isin(self.description.partition.of(valid), range(PARTS.index(part) + 1))
            return earlier[:, None] & self.served

        self.errors = RecentErrors(**stored).at(self.archive, self.rows, self.trained_as, usable)
        if part == "train":
            withhold(self.errors)
        elif part is None and self.errors[-1, :, -1].all():
            log.warning(
                "The input has no recent observations, so the forecast is less sharp than those that were scored. "
                "Add the last 30 days' rows with '%s', or train with data.recent_errors: false.",
                self.description.target.name,
            )

    def cut(self, index: np.ndarray) -> Batch:
        rows, sites = self.rows[index], self.archive.sites
        arrays = self.features.cut(self.archive, rows, self.trained_as)
        if self.errors is not None:
            arrays["context"] = np.concatenate(
                [arrays.get("context", self.errors[index, :, :0]), self.errors[index]], 2
            )
        arrays["raw_members"] = self.archive.members[rows].swapaxes(2, 3)
        arrays["target"] = self.archive.targets(rows, self.wanted[index, None] & self.served[:, None])
        if self.archive.loss_weight is not None:
            arrays["loss_weight"] = self.archive.loss_weight[rows]
        if self.steps:
            arrays |= self.steps.at(np.arange(len(sites)), rows[:, None], len(self.archive.leads))
        arrays["position"] = np.tile(np.column_stack([sites.latitude, sites.longitude]), (len(rows), 1, 1))
        batch = {name: torch.from_numpy(np.ascontiguousarray(values, np.float32)) for name, values in arrays.items()}
        batch["issued"] = batch["raw_members"].isfinite().any(-1)
        return {**batch, "site": torch.arange(len(sites)).repeat(len(rows), 1)}


class EnsembleDataModule(DataModule):
    """Splits, scales and serves an `Archive`. A case belongs to the part of the day that it is valid on."""

    fitted_settings = (
        *DataModule.fitted_settings,
        *("transform", "station_bias", "predictors", "lead", "variables", "interpolation", "radius", "level"),
        "recent_errors",
    )
    # Whether `resolution: auto` follows each station through time, instead of taking one step for all.
    steps_by_station = False
    # Whether the errors before each issue time are inputs. With None they are, except for rain's, which do not last.
    recent_errors: bool | None = False

    def __init__(
        self,
        target: str,
        transform: str,
        station_bias: bool,
        resolution: float | str,
        thresholds: dict[str, Any] | None,
        split: dict[str, Any] | None,
        batch_size: int | None,
        num_workers: int,
        window: dict[str, Any] | None = None,
        weights: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(thresholds, split, 1 if batch_size is None else batch_size, num_workers, weights)
        choice("transform", transform, ("auto", *SPACES))
        self.target, self.transform, self.station_bias, self.resolution = target, transform, station_bias, resolution
        self.window = Window.parse(window)
        self._batch_size = batch_size

    @abstractmethod
    def archive(self, part: str) -> Archive:
        """The archive that holds this part."""

    def target_units(self) -> str:
        """The units of the target, or empty if they are not known."""
        return ""

    def target_variable(self) -> Variable:
        """What the observations are."""
        return Variable.decide(self.target, self.target_units())

    def own_levels(self) -> np.ndarray | None:
        """Each station's values (station, column) of `thresholds.columns`, if it has any."""
        return None

    @property
    def batch_size(self) -> int:
        """The setting, or else what suits the size of the training part."""
        return self._batch_size or self.description.state["batch_size"]

    @batch_size.setter
    def batch_size(self, size: int) -> None:
        self._batch_size = size

    def describe(self) -> Description:
        archive = self.archive("train")
        partition = self.split.fit(archive.valid_time(), archive.sites.names)
        rows, _, targets = self._cases(archive, partition, "train")
        values = targets[np.isfinite(targets)]
        if not len(values):
            raise ExframeError(f"No training case has both members and a value of '{self.target}'. Check split.")
        variable, resolution = self._variable(archive), self.resolution
        resolution = self.window.resolution(resolution, archive.step) if self.window else resolution
        target = Target.of(values, variable.name, variable.unit, *resolve(resolution, values), variable=variable)
        transform = usual_space(target) if self.transform == "auto" else self.transform
        if transform != "none" and target.negatives:
            raise ExframeError(f"data.transform is {transform}, but '{self.target}' has negative values. Use none.")
        features = Features.fit(archive, rows, targets, transform, self.station_bias)
        by_station = self.steps_by_station and is_auto(resolution)
        inputs = features.inputs(archive.members.shape[2], archive.leads)
        wanted = target.variable.kind != "rain" if self.recent_errors is None else self.recent_errors
        recent = RecentErrors.fit(archive, rows, targets, transform) if wanted else None
        if self.recent_errors and not recent:
            raise ExframeError("data.recent_errors needs leads above 0, and 90 issue times to train on. Remove it.")
        if recent:
            channels = (*features.context, *CHANNELS)
            inputs["context"] = Input(("channel",), (len(channels),), channels)
        some_rows = rows[:: -(-len(rows) // _RANGE_ROWS)]
        return Description(
            inputs=inputs,
            target=target,
            leads=archive.leads,
            sites=archive.sites,
            events=self.thresholds.fit(*_by_station(archive, rows, targets), levels=self.own_levels()),
            partition=partition,
            state={
                "features": features.to_dict(),
                **({"recent": recent.to_dict()} if recent else {}),
                "ranges": quality.ranges({name: field[some_rows] for name, field in archive.fields.items()}),
                "steps": _steps(archive, target, partition, "train").latest if by_station else None,
                # About a thousand cases at most, and some thirty steps in an epoch however short the archive is.
                "batch_size": max(1, min(len(rows) // 32, 1024 // len(archive.sites), 256)),
            },
        )

    def select(self, part: str) -> Samples:
        archive = self.archive(part)
        self._check(archive)
        trained, found = self.description.target.variable, self._variable(archive)
        if (trained.unit and found.unit and not same_unit(trained.unit, found.unit)) or (
            trained.hours and found.hours and trained.hours != found.hours
        ):
            raise ExframeError(f"The model was trained on {trained} But the data has {found} See units and periods.")
        part, partition = part if part in PARTS else "test", self.description.partition
        rows, wanted, _ = self._cases(archive, partition, part)
        served, steps = partition.serves(part, archive.sites.names), None
        if self.description.state.get("steps") is not None:
            steps = _steps(archive, self.description.target, partition, part)
        samples = EnsembleSamples(self.description, archive, rows, wanted, served, steps)
        samples.look_back(part)
        return samples

    def add_sites(self, earlier: Description, own: Description, added: np.ndarray) -> dict[str, Any]:
        old, new = earlier.state["features"], own.state["features"]
        bias = new["bias"][added] * new["scale"][0] / old["scale"][0] * (old["transform"] == new["transform"])
        state = earlier.state | {"features": old | {"bias": np.concatenate([old["bias"], bias])}}
        if state.get("steps") is not None:
            steps = np.full((len(own.sites), 3), np.nan) if own.state["steps"] is None else own.state["steps"]
            state["steps"] = np.concatenate([state["steps"], steps[added]])
        return state

    def unobserved(self, archive: Archive) -> Samples:
        """All of a new archive, to be forecast."""
        self._check(archive)
        quality.warn_outside(archive.fields, self.description.state["ranges"])
        rows = np.arange(len(archive.time))
        wanted, served = np.ones((len(rows), len(archive.leads)), dtype=bool), np.ones(len(archive.sites), dtype=bool)
        description, steps = self.description, None
        if (latest := description.state.get("steps")) is not None:
            last = dict(zip(description.sites.names, latest, strict=True))
            start = np.array([last.get(name, [np.nan] * 3) for name in archive.sites.names])
            target = description.target
            steps = Steps.find(np.full((len(start), len(rows)), np.nan), target.resolution, target.origin, start)
        samples = EnsembleSamples(description, archive, rows, wanted, served, steps)
        samples.look_back()
        return samples

    def _variable(self, archive: Archive) -> Variable:
        return self.window.variable(self.target_variable(), archive.step) if self.window else self.target_variable()

    def _check(self, archive: Archive) -> None:
        """A checkpoint may meet other data than it was trained on."""
        variables, leads = self.description.state["features"]["variables"], self.description.leads
        if set(variables) - set(archive.fields) or not np.array_equal(archive.leads, leads, equal_nan=True):
            raise ExframeError(
                f"The model was trained on {variables} at leads {list(leads)}, but the data has "
                f"{list(archive.fields)} at {list(archive.leads)}. Restore those settings, or train again."
            )

    def _cases(self, archive: Archive, partition: Partition, part: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows with a target in this part, which of their leads are in it, and their targets."""
        days, valid, served = partition.seen_by(part), archive.valid_time(), partition.serves(part, archive.sites.names)
        wanted = (self.window.parts(days, valid, archive.step) if self.window else days.of(valid)) == PARTS.index(part)
        rows = np.flatnonzero(wanted.any(axis=1))
        targets = np.empty((len(rows), *archive.observed.shape[1:]))
        for block in blocks(archive.members, len(rows)):
            targets[block] = archive.targets(rows[block], wanted[rows[block], None] & served[:, None])
        usable = np.isfinite(targets).any(axis=(1, 2))
        return rows[usable], wanted[rows[usable]], targets[usable]


def _steps(archive: Archive, target: Target, partition: Partition, part: str) -> Steps:
    """Each station's step at each issue time, from the reports up to then that this part or an earlier one has."""
    parts = partition.of(archive.valid_time())
    times, values = archive.series((parts != UNUSED) & (parts <= PARTS.index(part)))
    steps = Steps.find(values, target.resolution, target.origin)
    latest = (np.searchsorted(times, archive.time, side="right") - 1).clip(0)
    return Steps(steps.choices, steps.index[:, latest])


def _by_station(archive: Archive, rows: np.ndarray, targets: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each station's observations and their times, once each however many leads forecast them."""
    valid = archive.valid_time()[rows].ravel()
    series, times = [], []
    for values in targets.swapaxes(0, 1).reshape(len(archive.sites), -1):
        known = np.isfinite(values)
        distinct, first = np.unique(valid[known], return_index=True)
        series.append(values[known][first])
        times.append(distinct)
    return series, times
