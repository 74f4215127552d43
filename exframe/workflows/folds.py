"""Cross-validation: a comparison in each fold, one verdict on them all, and the refit for operation."""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from exframe import distributed
from exframe.config.experiment import Experiment
from exframe.data.datamodule import DataModule
from exframe.data.split import ALL
from exframe.errors import ExframeError, suggest
from exframe.model.stored import BEST, alike
from exframe.verification.evaluation import Evaluation
from exframe.workflows import runs
from exframe.workflows.entrants import Entrant, Lineup, claim, slug, train_run
from exframe.workflows.score import Contender, score_folds
from exframe.workflows.tracker import Tracker

log = logging.getLogger(__name__)

_SAME_WEATHER = "on days whose weather they did see at other stations; train_end and val_end would keep those apart too"


class CrossValidation:
    """The folds of an experiment whose backbone and head are decided. Each is an experiment with its `split.fold`."""

    def __init__(self, experiment: Experiment, device: torch.device) -> None:
        self.experiment, self.device = experiment, device
        self.setting: dict[str, Any] = experiment.settings["data"]["init_args"]["split"]
        self.folds = [self._with(fold=number + 1) for number in range(self.setting["folds"])]
        self.datas = [fold.datamodule() for fold in self.folds]
        self.split = self.datas[0].split
        if alike(*(vars(data.description.partition) for data in self.datas[:2])):
            raise ExframeError(f"{type(self.datas[0]).__name__} makes its own split, and has no folds. Remove them.")
        self.lineup = Lineup.of(experiment, self.datas)

    @classmethod
    def of_model(cls, experiment: Experiment, device: torch.device) -> Self:
        """The folds of the config's `model` alone, without its `compare` section."""
        model = {**experiment.given.get("model", {}), "head": experiment.settings["model"]["head"]}
        return cls(Experiment({**experiment.given, "model": model, "compare": {"baselines": []}}), device)

    def run(self, folder: Path, refit: bool | str = False, out: Path | None = None) -> Evaluation:
        """Train what `folder` lacks, and write the pooled scores there or to `out`."""
        experiment, candidates = self.experiment, self._candidates(refit)
        distributed.on_first(lambda: self._check(folder))
        with runs.locked(folder):
            if not out:
                distributed.on_first(lambda: runs.write_config(folder, experiment.to_yaml()))
            with Tracker(experiment.tracking, experiment.settings, out or folder, "folds", folder.name) as tracker:
                trained, notes = self._trained(folder), [self._note()]
                evaluation = score_folds(trained, experiment.scoring, out or folder, self.device, tracker, notes)
            if candidates:
                self._refit(max(candidates, key=lambda entrant: _merit(evaluation, entrant.name)), evaluation, folder)
        return evaluation

    def require_finished(self, folder: Path) -> None:
        """Refuse a folder in which there is still something to train."""
        for number in range(1, len(self.folds) + 1):
            if not self.lineup.finished(folder / f"fold-{number}"):
                raise ExframeError(
                    f"Fold {number} of {folder} is not finished. "
                    f"Go on with: exframe compare --config {folder / runs.CONFIG} --out {folder}"
                )

    def _with(self, **changes: Any) -> Experiment:
        return Experiment(self.experiment.given, {"data.split": self.setting | changes})

    def _check(self, folder: Path) -> None:
        claim(folder)
        for number, fold in enumerate(self.folds, 1):
            self.lineup.check(fold, folder / f"fold-{number}")

    def _trained(self, folder: Path) -> Iterator[tuple[DataModule, list[Contender]]]:
        """Each fold's data is let go once it is scored."""
        levels = self._levels() if self.split.by == "station" else {}
        for number, fold in enumerate(self.folds, 1):
            data, name = self.datas.pop(0), f"fold-{number}"
            data.samples("test")
            contenders = self.lineup.contenders(fold, data, folder / name, self.device, name)
            tested = data.samples("test")
            for site, station in enumerate(tested.sites.names):
                if station in levels and station in data.description.partition.held_out:
                    tested.thresholds[site] = torch.from_numpy(levels[station])
            yield data, contenders

    def _levels(self) -> dict[str, np.ndarray]:
        """Every station's thresholds. A held-out station's own record sets its events, and reaches no training."""
        undivided = dict.fromkeys(("folds", "by")) if "train_end" in self.split.dates else {"fold": ALL}
        description = self._with(**undivided).datamodule().description
        return dict(zip(description.sites.names, description.events.values, strict=True))

    def _note(self) -> str:
        if self.split.by == "station":
            days = "on the days after validation" if "train_end" in self.split.dates else _SAME_WEATHER
            return f"The scores pool {self.split.folds} folds. Each tests stations that its models never saw, {days}."
        rest = "earlier days only" if self.split.rolling else "the other days"
        return (
            f"The scores pool {self.split.folds} folds. Each tests a block of days, with models, thresholds and "
            f"cut-offs from {rest}."
        )

    def _candidates(self, refit: bool | str) -> list[Entrant]:
        """The heads that `refit` may stand for. One model must serve all events, so that one checkpoint predicts."""
        entrants = {entrant.name: entrant for entrant in self.lineup.entrants if refit}
        if isinstance(refit, str) and refit not in entrants:
            raise ExframeError(f"--refit names '{refit}', which is not among the heads. {suggest(refit, entrants)}")
        named = [entrants[refit]] if isinstance(refit, str) else list(entrants.values())
        if named and all(len(entrant.parts) > 1 for entrant in named):
            raise ExframeError(
                f"{named[0].name} has a model for each event, and a refit is one model. Give it shared: true."
            )
        return [entrant for entrant in named if len(entrant.parts) == 1]

    def _refit(self, entrant: Entrant, evaluation: Evaluation, folder: Path) -> None:
        whole, place = self._with(fold=ALL), folder / f"refit-{slug(entrant.name)}"
        run = entrant.run(whole, self.lineup.seeds[0], next(iter(entrant.parts)), place)
        best = train_run(run, whole.datamodule(), place, self.device, f"{entrant.name} on all days", folder.name)
        best.tuned["cutoffs"] |= evaluation.cutoffs[entrant.name][0]
        distributed.on_first(lambda: best.save(place / BEST))
        distributed.on_first(
            lambda: log.info("Kept %s, with the folds' cut-offs. Next: exframe predict %s", place / BEST, place)
        )


def rescore(folder: Path, out: Path, overrides: Mapping[str, Any] | None) -> Evaluation:
    """Score the finished folds in `folder` again, without training."""
    runs.stored_config(folder)
    experiment = Experiment(folder / runs.CONFIG, overrides)
    crossed = CrossValidation(experiment, experiment.launch())
    distributed.on_first(lambda: crossed.require_finished(folder))
    return crossed.run(folder, out=out)


def check_refit(refit: bool | str, data: DataModule) -> None:
    """Refuse a refit without folds."""
    if refit and not data.split.crossed:
        raise ExframeError("--refit takes its cut-offs from folds. Set data.split to {folds: 5}, or drop the flag.")


def _merit(evaluation: Evaluation, name: str) -> tuple[int, float]:
    """How many events and leads a model is scored for, and its mean Brier skill there."""
    scores = evaluation.scores
    pooled = scores["station"].isna() if "station" in scores else True
    skill = scores["value"][(scores["model"] == name) & (scores["metric"] == "bss") & pooled].dropna()
    return len(skill), skill.mean() if len(skill) else 0.0
