"""Running a W&B sweep file without an account. Optuna proposes the trials, and each is an `exframe fit` of its own."""

import json
import logging
import math
import os
import signal
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import optuna
import pandas as pd

from exframe.config.layers import Config
from exframe.config.search_space import Parameter, grid, read_parameters
from exframe.config.sweep_file import Goal, read_command
from exframe.config.yaml_files import presets, read_config
from exframe.errors import ExframeError
from exframe.files import write_text
from exframe.fingerprint import digest
from exframe.model.scorecard import SCORES
from exframe.model.stored import BEST, read
from exframe.workflows import runs

log = logging.getLogger(__name__)

FORMAT = 1
_RANDOM_START = 5


def sweep(
    file: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    count: int | None = None,
    config: Config = (),
    overrides: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Run a sweep. Writes `trials.csv` and `best.yaml`, and returns the trials, best first.

    Args:
        file: A sweep file in W&B's format, or the name of a shipped one.
        out: The folder. Trials that it already holds are kept.
        count: The number of trials in all. By default the file's `run_cap`, the whole grid, or 20.
        config: The config to start from, instead of the one in the file's `command`.
        overrides: Values by dotted key, for every trial.
    """
    spec = read_config(os.fspath(file), presets("sweeps"))
    goal = Goal.of(spec)
    metric, sign = goal.metric, goal.sign
    parameters = read_parameters(spec.get("parameters"))
    base, after = read_command(spec, config, overrides)
    count = spec.get("run_cap", None if spec["method"] == "grid" else 20) if count is None else count
    if count is not None and (not isinstance(count, int) or count < 1):
        raise ExframeError(f"--count or run_cap is {count}. Give a whole number above 0.")
    identity = digest([spec["method"], metric, spec["parameters"], base])
    folder = Path(out or runs.default_folder(file, "sweep", identity))
    trials = _earlier_trials(folder, identity)
    tried = [trial["values"] for trial in trials]
    untried = (values for values in grid(parameters) if values not in tried) if spec["method"] == "grid" else None
    while (number := len(trials)) < (count or math.inf) and not any(map(goal.reached, trials)):
        draws = {} if untried else _propose(spec["method"], parameters, trials, metric, sign)
        values = next(untried, {}) if untried else {p.name: p.value(draws[p.name]) for p in parameters}
        if not values:
            break
        log.info("Trial %d: %s", number + 1, ", ".join(f"{key}={value}" for key, value in values.items()))
        _record(folder, identity, trials)
        outcome = _run(base, values | after, folder / f"trial-{number + 1:03d}")
        trials.append({"values": values, "draws": draws, **outcome})
        _record(folder, identity, trials)
    return _rank(trials, folder, metric, sign)


def _earlier_trials(folder: Path, identity: str) -> list[dict[str, Any]]:
    if not runs.occupied(folder):
        return []
    try:
        stored = json.loads((folder / "sweep.json").read_text(encoding="utf-8"))
        if stored["format"] > FORMAT:
            raise ExframeError(f"{folder} is from a newer version. Upgrade exframe.")
        if stored["identity"] == identity:
            return stored["trials"]
    except (OSError, json.JSONDecodeError, KeyError, TypeError):
        pass
    raise ExframeError(f"{folder} holds something other than this sweep. Choose another --out.")


def _record(folder: Path, identity: str, trials: list[dict[str, Any]]) -> None:
    write_text(folder / "sweep.json", json.dumps({"format": FORMAT, "identity": identity, "trials": trials}, indent=1))


def _propose(
    method: str, parameters: list[Parameter], trials: list[dict[str, Any]], metric: str, sign: int
) -> dict[str, Any]:
    """The next draws. They depend only on the trials so far, so a resumed sweep repeats an unbroken one."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    seed, space = len(trials), {parameter.name: parameter.space() for parameter in parameters}
    bayes = optuna.samplers.TPESampler(seed=seed, n_startup_trials=_RANDOM_START)
    study = optuna.create_study(
        direction="maximize", sampler=bayes if method == "bayes" else optuna.samplers.RandomSampler(seed)
    )
    for trial in trials:
        # A failure counts as the worst result, so that the search moves away from it.
        value = sign * trial.get(metric, math.nan)
        value = -math.inf if math.isnan(value) else value
        study.add_trial(optuna.trial.create_trial(params=trial["draws"], distributions=space, value=value))
    return study.ask(space).params


def _run(base: dict[str, Any], values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A process of its own, so that not even running out of memory ends the sweep."""
    command = [sys.executable, "-m", "exframe", "fit", "--out", str(folder), "--resume"]
    command += ["--config", json.dumps(base), "--config", json.dumps(values)]
    environment = {"WANDB_RUN_GROUP": folder.parent.name, "PYTHONIOENCODING": "utf-8", **os.environ}
    with folder.with_suffix(".log").open("a+", encoding="utf-8", errors="replace") as output:
        status = subprocess.call(command, stdout=output, stderr=subprocess.STDOUT, env=environment)
        output.seek(0)
        last = (output.read().strip().splitlines() or [""])[-1]
    if status in (130, 143, -signal.SIGTERM):
        raise KeyboardInterrupt
    if status:
        reason = last.removeprefix("exframe: ") if status > 0 else f"Killed by signal {-status}."
        log.warning("  failed: %s", reason)
        return {"error": reason}
    # With folds, a trial has a model in each, and their mean score counts.
    validation = pd.DataFrame([read(path)["validation"] for path in folder.rglob(BEST)]).mean()
    return {name: float(validation[name]) for name in SCORES if name in validation}


def _rank(trials: list[dict[str, Any]], folder: Path, metric: str, sign: int) -> pd.DataFrame:
    rows = [
        {"trial": number, **{name: trial.get(name, math.nan) for name in SCORES}, **trial["values"]}
        | {"error": trial.get("error", "")}
        for number, trial in enumerate(trials, 1)
    ]
    table = pd.DataFrame(rows).sort_values(metric, ascending=sign < 0, kind="stable", ignore_index=True)
    write_text(folder / "trials.csv", table.to_csv(index=False))
    if table[metric].isna().all():
        reason = table["error"][0] or f"{metric} needs events in the validation part."
        raise ExframeError(f"No trial gave a {metric}; see {folder / 'trials.csv'}. The first: {reason}")
    best = folder / f"trial-{table['trial'][0]:03d}"
    write_text(folder / "best.yaml", (best / runs.CONFIG).read_text(encoding="utf-8").partition("\n")[2])
    print(table.assign(error=table["error"].str[:40]).to_string(index=False, float_format="{:.4g}".format, na_rep=""))
    print(f"Best by {metric}: {best}. Its config is {folder / 'best.yaml'}.")
    return table
