"""Running a study into a folder."""

import dataclasses
import importlib
import logging
import os
from pathlib import Path
from typing import Any

import pandas as pd

from exframe.errors import ExframeError, suggest
from exframe.files import write_text

log = logging.getLogger(__name__)

STUDIES = ("toy", "minimax")


def study(
    name: str,
    out: str | os.PathLike[str] | None = None,
    *,
    quick: bool = False,
    replicates: int | None = None,
    choice: str | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Reproduce a theory paper on simulated data. Writes `results.csv` and `report.html`, and returns the former.

    Args:
        name: `toy` (Baggio and Muzy 2026) or `minimax` (Pic et al. 2023).
        out: The folder, by default under `runs/`. What it already holds is not computed again.
        quick: Fewer training sets, and fewer base rates or sizes.
        replicates: The number of training sets, at least 2.
        choice: For `minimax`, choose k and the bandwidth only by `validation` or by the `corollary`. By default, both.
        seed: Of all the simulated data.
    """
    if name not in STUDIES:
        raise ExframeError(f"There is no study '{name}'. {suggest(name, STUDIES)}")
    if (replicates is not None and replicates < 2) or seed < 0:
        raise ExframeError("A study needs at least 2 replicates, and a seed of at least 0.")
    if choice is not None and (name != "minimax" or choice not in ("validation", "corollary")):
        raise ExframeError("choice is for the minimax study, and is either validation or corollary.")
    given: dict[str, Any] = {"replicates": replicates, "choices": choice and (choice,), "seed": seed}
    changes = {key: value for key, value in given.items() if value}
    labels = [name, quick and "quick", replicates and f"{replicates}-sets", choice, seed and f"seed-{seed}"]
    folder = Path(out or Path("runs", "-".join(["study", *(str(label) for label in labels if label)])))

    experiment, report = (importlib.import_module(f"exframe.studies.{name}{end}") for end in ("", "_report"))
    plan = dataclasses.replace(experiment.QUICK if quick else experiment.FULL, **changes)
    # The baselines say what they chose at each of their hundreds of fits.
    baselines = logging.getLogger("exframe.baselines")
    level = baselines.level
    baselines.setLevel(logging.WARNING)
    try:
        table = experiment.run(plan, folder)
    finally:
        baselines.setLevel(level)
    write_text(folder / "results.csv", table.to_csv(index=False))
    report.write_report(folder / "report.html", table, plan)
    log.info("\n".join([*report.findings(table), f"Wrote {folder / 'results.csv'} and {folder / 'report.html'}"]))
    return table
