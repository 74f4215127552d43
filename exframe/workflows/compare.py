"""Training several heads on one backbone, split and set of seeds, and scoring them beside baselines."""

import functools
import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from exframe import distributed, plugins
from exframe.baselines.base import Baseline
from exframe.config.experiment import Experiment
from exframe.config.layers import Config
from exframe.config.signatures import check_plugin, entry
from exframe.data.datamodule import Batch, DataModule
from exframe.errors import ExframeError, refuse_unknown
from exframe.model.checkpoint import SETTINGS
from exframe.model.forecast import Forecast
from exframe.verification.evaluation import Evaluation
from exframe.workflows import runs
from exframe.workflows.cases import Forecasting, pooled
from exframe.workflows.cutoffs import tune
from exframe.workflows.fit import train
from exframe.workflows.score import Contender, score
from exframe.workflows.tracker import Tracker

log = logging.getLogger(__name__)


@dataclass
class _Entrant:
    """A head to train: for each seed, one run, or one for each event."""

    name: str
    seeds: list[dict[str, Experiment]]


def compare(
    config: Config, out: str | os.PathLike[str] | None = None, *, overrides: Mapping[str, Any] | None = None
) -> Evaluation:
    """Train and score the config's `compare` section. Writes the scores and the report.

    The result has the DataFrames `scores` and `differences`, the `verdict` and the `notes`.
    Runs that `out` already holds are kept, so an interrupted comparison goes on and a new head costs only itself.

    Args:
        config: A file, a preset's name, a dict, or a list of these in which later ones override.
        out: The folder. By default one under `runs/` that depends on the config and the data.
        overrides: Values by dotted key, as in `{"compare.seeds": 3}`.
    """
    experiment = Experiment(config, overrides)
    device = distributed.launch(experiment.settings["trainer"])
    data = experiment.datamodule()
    for part in data.test_sets():
        data.samples(part)
    entrants, baselines = _entrants(experiment, data), _baselines(experiment, data)
    names = [entrant.name for entrant in entrants] + [name for name, _ in baselines]
    if repeated := [name for name in names if [_slug(other) for other in names].count(_slug(name)) > 1]:
        raise ExframeError(f"compare has two models called '{repeated[0]}'. Give each its own name, as in name: wide.")
    folder = Path(out or runs.default_folder(config, "compare", experiment.settings, data.description.to_dict()))
    distributed.on_first(lambda: _check_folder(folder, entrants))
    references = []
    for name, baseline in baselines:
        baseline.fit(data)
        references.append(Contender(name, [baseline], [tune(baseline, data, experiment.scoring, device)]))
    distributed.on_first(lambda: runs.write_config(folder, experiment.to_yaml()))
    contenders = [_train(entrant, experiment, data, folder, device) for entrant in entrants]
    with Tracker(experiment.tracking, experiment.settings, folder, "comparison", folder.name) as tracker:
        return score([*contenders, *references], data, experiment.scoring, folder, device, tracker, data.test_sets())


def _entrants(experiment: Experiment, data: DataModule) -> list[_Entrant]:
    """Every run's settings, each checked against the data before any is trained."""
    comparison, model = experiment.comparison, experiment.settings["model"]
    seeds = comparison.seeds
    seeds = seeds if isinstance(seeds, list) else list(range(experiment.seed, experiment.seed + seeds))
    entrants = []
    for item in comparison.heads or [model["head"]]:
        head, extras = entry(item, "compare.heads")
        refuse_unknown(extras, ("class_path", "init_args", "name", "backbone", *SETTINGS), "compare.heads")
        head = _inherit("head", head, model["head"], "compare.heads")
        backbone = _inherit("backbone", extras.get("backbone", model["backbone"]), model["backbone"], "compare.heads")
        own = {key: extras[key] for key in SETTINGS if key in extras} | {"backbone": backbone}
        built = _variant(experiment, own, head, seeds[0]).model(data.description).head
        specialists = built.specialists(len(data.description.events))
        parts = {f"-event-{index}": arguments for index, arguments in enumerate(specialists)} or {"": {}}
        heads = {suffix: {**head, "init_args": head["init_args"] | arguments} for suffix, arguments in parts.items()}
        plan = [{f"seed-{n}{end}": _variant(experiment, own, h, n) for end, h in heads.items()} for n in seeds]
        entrants.append(_Entrant(str(extras.get("name", type(built).__name__)), plan))
    return entrants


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


def _baselines(experiment: Experiment, data: DataModule) -> list[tuple[str, Baseline]]:
    items = experiment.comparison.baselines
    if items is None:
        batch = next(data.samples("train").batches(1))
        needs = {"climatology": "target", "persistence": "latest", "raw_ensemble": "raw_members"}
        items = [name for name, key in needs.items() if key in batch]
    found = []
    for item in items:
        spec, extras = entry(item, "compare.baselines")
        refuse_unknown(extras, ("class_path", "init_args", "name"), "compare.baselines")
        baseline = plugins.create("baseline", check_plugin("baseline", spec, "compare.baselines"))
        found.append((str(extras.get("name", spec["class_path"].rpartition(".")[2])), baseline))
    return found


def _check_folder(folder: Path, entrants: list[_Entrant]) -> None:
    if runs.occupied(folder):
        runs.stored_config(folder)
        if (folder / runs.LOG).exists():
            raise ExframeError(f"{folder} holds a single run. Choose another --out for the comparison.")
    for entrant in entrants:
        for label, run in (item for seed in entrant.seeds for item in seed.items()):
            if runs.occupied(place := folder / _slug(entrant.name) / label):
                runs.require_same(place, run.settings)


def _train(entrant: _Entrant, whole: Experiment, data: DataModule, folder: Path, device: torch.device) -> Contender:
    forecasters: list[Forecasting] = []
    tuned, folders = [], []
    for seed in entrant.seeds:
        trained = []
        for label, run in seed.items():
            name, place = f"{entrant.name} {label}", folder / _slug(entrant.name) / label
            if distributed.rank() == 0:
                log.info("Training %s", name)
            with Tracker(run.tracking, run.settings, place, name, folder.name) as tracker:
                trained.append(train(run, data, run.model(data.description), place, device, tracker))
            folders.append(place)
        models = [best.model for best in trained]
        forecasters.append(models[0] if len(models) == 1 else functools.partial(_ByEvent, models))
        tuned.append(trained[0].tuned if len(models) == 1 else None)
    if whole.comparison.average_seeds and len(forecasters) > 1:
        forecasters, tuned = [pooled(forecasters)], [None]
    ready = [tune(one, data, whole.scoring, device, known) for one, known in zip(forecasters, tuned, strict=True)]
    return Contender(entrant.name, forecasters, ready, folders)


class _ByEvent(Forecast):
    """Event k's probability comes from model k."""

    def __init__(self, models: Sequence[Forecasting], batch: Batch) -> None:
        self.forecasts = [model(batch) for model in models]

    def exceedance(self, threshold: torch.Tensor) -> torch.Tensor:
        return torch.stack([f.exceedance(threshold)[..., index] for index, f in enumerate(self.forecasts)], -1)


def _slug(name: str) -> str:
    return re.sub(r"[^\w+=-]", "_", name)
