"""The heads and baselines of a comparison: checked against the data, then trained and tuned."""

import functools
import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from exframe import distributed, fingerprint, plugins
from exframe.baselines.base import Baseline
from exframe.baselines.defaults import default_baselines
from exframe.config.experiment import Experiment
from exframe.config.signatures import check_plugin, entry
from exframe.data.datamodule import Batch, DataModule
from exframe.data.description import Description
from exframe.data.thresholds import UnseenEvents
from exframe.errors import ExframeError, refuse_unknown
from exframe.model.checkpoint import SETTINGS, Checkpoint
from exframe.model.forecast import DistributionalForecast, Forecast
from exframe.model.stored import BEST, read
from exframe.workflows import runs
from exframe.workflows.cases import Forecasting, pooled
from exframe.workflows.cutoffs import tune
from exframe.workflows.score import Contender
from exframe.workflows.tracker import Tracker
from exframe.workflows.train import train

log = logging.getLogger(__name__)


@dataclass
class Entrant:
    """A head to train. `model` holds its own settings, and `parts` the head of each run that a seed takes.

    There is one part, under the key None, or one for each event, under its index.
    """

    name: str
    model: dict[str, Any]
    parts: dict[int | None, dict[str, Any]]

    def run(self, whole: Experiment, seed: int, event: int | None, folder: Path) -> Experiment:
        """The settings of one of its runs, to be trained in `folder`."""
        return runs.as_begun(_variant(whole, self.model, self.parts[event], seed), folder)

    def place(self, folder: Path, seed: int, event: int | None) -> Path:
        """That run's place in the comparison's folder."""
        return folder / slug(self.name) / (f"seed-{seed}" + ("" if event is None else f"-event-{event}"))


@dataclass
class Lineup:
    """Who takes part. `unseen` marks the events that a training part lacks, and `code` is a user's plug-ins' digest."""

    entrants: list[Entrant]
    baselines: dict[str, dict[str, Any]]
    seeds: list[int]
    unseen: np.ndarray
    code: list[str]
    _fitted: tuple[Description, list[Contender]] | None = None

    @classmethod
    def of(cls, experiment: Experiment, datas: Sequence[DataModule]) -> Self:
        """Every head is built once before any is trained. `datas` are the folds, or the one split."""
        seeds = experiment.comparison.seeds
        seeds = seeds if isinstance(seeds, list) else list(range(experiment.seed, experiment.seed + seeds))
        unseen = np.any([data.description.events.unseen for data in datas], axis=0)
        lineup = cls([], {}, seeds, unseen, [fingerprint.of_plugin(datas[0])])
        heads = experiment.comparison.heads or [experiment.settings["model"]["head"]]
        for number, item in enumerate(heads, 1):
            try:
                lineup._enter(item, experiment, datas)
            except UnseenEvents as error:
                if number == len(heads) and not lineup.entrants:
                    raise
                log.warning("Left out: %s", error)
        baselines = _baselines(experiment, datas[0])
        names = [entrant.name for entrant in lineup.entrants] + [name for name, _ in baselines]
        if repeated := [name for name in names if [slug(other) for other in names].count(slug(name)) > 1]:
            raise ExframeError(
                f"compare has two models called '{repeated[0]}'. Give each its own name, as in name: wide."
            )
        lineup.baselines = dict(baselines)
        return lineup

    def check(self, experiment: Experiment, folder: Path) -> None:
        """Refuse a folder that holds runs with other settings."""
        for entrant, seed, event in self._runs():
            if runs.occupied(place := entrant.place(folder, seed, event)):
                runs.require_same(place, entrant.run(experiment, seed, event, place).settings)

    def finished(self, folder: Path) -> bool:
        """Whether every run is in the folder, trained and tuned."""
        return all(_finished(entrant.place(folder, seed, event)) for entrant, seed, event in self._runs())

    def contenders(
        self, experiment: Experiment, data: DataModule, folder: Path, device: torch.device, title: str = ""
    ) -> list[Contender]:
        """The heads, trained in `folder` unless they are there already, and the baselines. `title` names a fold."""
        # A baseline that cannot serve the data should not wait for the training.
        self.references(experiment, data, device)
        return [*self._trained(experiment, data, folder, device, title), *self.references(experiment, data, device)]

    def references(self, experiment: Experiment, data: DataModule, device: torch.device) -> list[Contender]:
        """The baselines, fitted and tuned. They are fitted anew if a run of an earlier version brings other inputs."""
        if self._fitted and self._fitted[0] is data.description:
            return self._fitted[1]
        found = []
        for name, spec in self.baselines.items():
            baseline: Baseline = plugins.create("baseline", spec)
            baseline.fit(data)
            tuned = tune(baseline, data, experiment.scoring, device)
            found.append(
                Contender(name, [baseline], [tuned], baseline=True, left_out=self._left_out(baseline, data, device))
            )
        self._fitted = data.description, found
        return found

    def _trained(
        self, experiment: Experiment, data: DataModule, folder: Path, device: torch.device, title: str
    ) -> list[Contender]:
        found = []
        for entrant in self.entrants:
            forecasters: list[Forecasting] = []
            tuned, places = [], []
            for seed in self.seeds:
                best = {}
                for event in entrant.parts:
                    places.append(place := entrant.place(folder, seed, event))
                    name = f"{entrant.name} {place.name} {title}".strip()
                    group = (folder.parent if title else folder).name
                    best[event] = train_run(
                        entrant.run(experiment, seed, event, place), data, place, device, name, group
                    )
                models = {event: checkpoint.model for event, checkpoint in best.items()}
                forecasters.append(models[None] if None in models else functools.partial(_ByEvent, models))
                tuned.append(best[None].tuned if None in best else None)
            if experiment.comparison.average_seeds and len(forecasters) > 1:
                forecasters, tuned = [pooled(forecasters)], [None]
            ready = [
                tune(one, data, experiment.scoring, device, known)
                for one, known in zip(forecasters, tuned, strict=True)
            ]
            left_out = self._left_out(forecasters[0], data, device)
            found.append(Contender(entrant.name, forecasters, ready, places, left_out=left_out))
        return found

    def _runs(self) -> list[tuple[Entrant, int, int | None]]:
        return [(entrant, seed, event) for entrant in self.entrants for seed in self.seeds for event in entrant.parts]

    def _enter(self, item: Any, experiment: Experiment, datas: Sequence[DataModule]) -> None:
        model = experiment.settings["model"]
        head, extras = entry(item, "compare.heads")
        refuse_unknown(extras, ("class_path", "init_args", "name", "backbone", *SETTINGS), "compare.heads")
        head = _inherit("head", head, model["head"], "compare.heads")
        backbone = _inherit("backbone", extras.get("backbone", model["backbone"]), model["backbone"], "compare.heads")
        own = {key: extras[key] for key in SETTINGS if key in extras} | {"backbone": backbone}
        # With the fold that has seen least, since a head must serve them all.
        sparsest = max(datas, key=lambda data: data.description.events.unseen.sum())
        built = _variant(experiment, own, head, self.seeds[0]).model(sparsest.description)
        name, specialists = str(extras.get("name", type(built.head).__name__)), built.head.specialists(len(self.unseen))
        parts: dict[int | None, dict[str, Any]] = {
            event: {**head, "init_args": head["init_args"] | arguments}
            for event, arguments in enumerate(specialists)
            if not self.unseen[event]
        }
        if specialists and not parts:
            raise UnseenEvents(
                f"{name} learns from cases of an event, and for each event a training part has none. "
                "Use a distributional head, or other thresholds."
            )
        self.code += [fingerprint.of_plugin(built.backbone), fingerprint.of_plugin(built.head)]
        self.entrants.append(Entrant(name, own, parts or {None: head}))

    def _left_out(self, forecasting: Forecasting, data: DataModule, device: torch.device) -> dict[int, str]:
        if not self.unseen.any():
            return {}
        with torch.no_grad():
            forecast = forecasting(
                {key: value.to(device) for key, value in next(data.samples("val").batches(1)).items()}
            )
        events = () if isinstance(forecast, DistributionalForecast) else np.flatnonzero(self.unseen)
        return {int(event): "the training part has no case of it to learn from" for event in events}


def train_run(
    run: Experiment, data: DataModule, place: Path, device: torch.device, name: str, group: str
) -> Checkpoint:
    """Train one run of a comparison, or find it trained."""
    if distributed.rank() == 0:
        log.info("%s %s", "Keeping" if _finished(place) else "Training", name)
    with Tracker(run.tracking, run.settings, place, name, group) as tracker:
        return train(run, data, run.model(data.description), place, device, tracker)


def claim(folder: Path) -> None:
    """Refuse a folder that holds anything but a comparison."""
    if runs.occupied(folder):
        runs.stored_config(folder)
        if (folder / runs.LOG).exists():
            raise ExframeError(f"{folder} holds a single run. Choose another --out for the comparison.")


def slug(name: str) -> str:
    """A name as that of a folder."""
    return re.sub(r"[^\w+=-]", "_", name)


def _finished(place: Path) -> bool:
    """Cut-offs are the last thing that a run writes."""
    return (place / BEST).exists() and bool(read(place / BEST)["tuned"])


def _inherit(kind: str, spec: Any, configured: dict[str, Any], place: str) -> dict[str, Any]:
    """A class that the `model` section names too starts from the arguments that it has there."""
    spec = entry(spec, place)[0] if isinstance(spec, str) else spec
    if isinstance(spec, dict) and isinstance(spec.get("class_path"), str):
        same = plugins.resolve(kind, spec["class_path"]) is plugins.resolve(kind, configured["class_path"])
        spec = {**spec, "init_args": (configured.get("init_args", {}) if same else {}) | (spec.get("init_args") or {})}
    return check_plugin(kind, spec, place)


def _variant(experiment: Experiment, own: dict[str, Any], head: dict[str, Any], seed: int) -> Experiment:
    model = {**experiment.given.get("model", {}), **own, "head": head}
    return Experiment({**experiment.given, "model": model, "seed_everything": seed, "compare": {}})


def _baselines(experiment: Experiment, data: DataModule) -> list[tuple[str, dict[str, Any]]]:
    items, found = experiment.comparison.baselines, []
    for item in default_baselines(data) if items is None else items:
        spec, extras = entry(item, "compare.baselines")
        refuse_unknown(extras, ("class_path", "init_args", "name"), "compare.baselines")
        name = str(extras.get("name", spec["class_path"].rpartition(".")[2]))
        found.append((name, check_plugin("baseline", spec, "compare.baselines")))
    return found


class _ByEvent(Forecast):
    """Event k's probability comes from model k, if there is one."""

    def __init__(self, models: Mapping[Any, Forecasting], batch: Batch) -> None:
        self.forecasts = {event: model(batch) for event, model in models.items()}

    def exceedance(self, threshold: torch.Tensor) -> torch.Tensor:
        known = {event: forecast.exceedance(threshold)[..., event] for event, forecast in self.forecasts.items()}
        unknown = torch.full_like(next(iter(known.values())), torch.nan)
        return torch.stack([known.get(event, unknown) for event in range(threshold.shape[-1])], -1)
