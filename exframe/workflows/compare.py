"""Training several heads on one backbone, split and set of seeds, and scoring them beside baselines."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from exframe import distributed
from exframe.config.experiment import Experiment
from exframe.config.layers import Config
from exframe.verification.evaluation import Evaluation
from exframe.workflows import runs
from exframe.workflows.entrants import Lineup, claim
from exframe.workflows.folds import CrossValidation, check_refit
from exframe.workflows.score import score
from exframe.workflows.tracker import Tracker


def compare(
    config: Config,
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    refit: bool | str = False,
) -> Evaluation:
    """Train and score the config's `compare` section. Writes the scores and the report.

    The result has the DataFrames `scores` and `differences`, the `verdict` and the `notes`.
    Runs that `out` already holds are kept, so an interrupted comparison goes on and a new head costs only itself.

    Args:
        config: A file, a preset's name, a dict, or a list of these in which later ones override.
        out: The folder. By default one under `runs/` that depends on the config and the data.
        overrides: Values by dotted key, as in `{"compare.seeds": 3}`.
        refit: After folds, train the head of this name, or the best, on all days, with the cut-offs from the folds.
    """
    experiment = Experiment(config, overrides)
    if out:
        experiment = runs.as_begun(experiment, Path(out))
    device = experiment.launch()
    data = experiment.datamodule()
    check_refit(refit, data)
    for part in data.test_sets():
        data.samples(part)
    crossed = CrossValidation(experiment, device) if data.split.crossed else None
    lineup = crossed.lineup if crossed else Lineup.of(experiment, [data])
    contents = experiment.settings, data.description.to_dict(), lineup.code
    folder = Path(out or runs.default_folder(config, "compare", *contents))
    if crossed:
        return crossed.run(folder, refit)
    distributed.on_first(lambda: claim(folder))
    distributed.on_first(lambda: lineup.check(experiment, folder))
    # Before the folder is made, so that a mistake in a baseline leaves none.
    lineup.references(experiment, data, device)
    with runs.locked(folder):
        distributed.on_first(lambda: runs.write_config(folder, experiment.to_yaml()))
        contenders = lineup.contenders(experiment, data, folder, device)
        with Tracker(experiment.tracking, experiment.settings, folder, "comparison", folder.name) as tracker:
            return score(contenders, data, experiment.scoring, folder, device, tracker, data.test_sets())
