"""Run the default model and its rivals on the seven tasks of docs/results/arena.md, and write that page's tables.

A task that OUT already holds is not run again, and one that was interrupted goes on from its last checkpoint.
"""

import argparse
import json
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd
import torch
from lightning import Trainer

import exframe
from exframe import plugins
from exframe.files import write_text

NETWORK = "default"
RIVALS = ("trees", "emos", "climatology", "persistence", "raw_ensemble")
# The last day of training and of validation, and the event. All later days are the test.
TASKS: dict[str, tuple[str, str, dict[str, list[float]]]] = {
    "spring": ("2016-03-31", "2016-04-30", {"tail": [0.1]}),
    "heat": ("2017-09-30", "2017-12-31", {"values": [30]}),
    "australia": ("2015-12-31", "2018-12-31", {"tail": [0.01]}),
    "gusts": ("2012-12-31", "2014-12-31", {"values": [18.05]}),
    "magdeburg": ("2009-12-31", "2010-12-31", {"values": [28]}),
    "africa": ("2011-01-31", "2011-02-28", {"values": [20]}),
    "power": ("2012-10-31", "2012-12-31", {"values": [0.9]}),
}
_ENSEMBLES: dict[str, tuple[str, dict[str, Any]]] = {
    "gusts": ("germany_gusts", {"target": "gust", "members": ["rea6_gust"], "predictors": ["rea6_wind"]}),
    "magdeburg": ("magdeburg_sylt_t2m", {"target": "t2m", "members": "fc_*", "leads": [24, 48]}),
    "africa": ("eafrica_rain", {"target": "rain", "members": "ec_*", "leads": [24, 72, 120]}),
    "power": ("gefcom2014_wind", {"target": "power", "members": ["ws100"], "predictors": ["u100", "v100", "ws10"]}),
}
# A task with more leads is scored over all of them together.
_MOST_LEADS = 3


def data_of(task: str, source: Path, out: Path) -> dict[str, Any]:
    """The `data` section of a task. The two that are cut from the KNMI table are written to `out`."""
    train_end, val_end, thresholds = TASKS[task]
    common = {"split": {"train_end": train_end, "val_end": val_end}, "thresholds": thresholds}
    if task in _ENSEMBLES:
        name, own = _ENSEMBLES[task]
        table = source / "arena" / f"{name}.parquet"
        return {"class_path": "EnsembleTable", "init_args": {"table": str(table), **own, **common}}
    own = {"observations": str(source / "arena/australia_daily.parquet"), "target": "tmax", "leads": [24]}
    if task != "australia":
        if not (table := out / f"{task}.parquet").exists():
            rows = pd.read_parquet(source / "knmi/tidy_2016_2018.parquet")
            stations = sorted(rows["station"].unique())
            spring = rows["station"].isin(stations[:5]) & (rows["time"] < "2016-06-01")
            rows[spring if task == "spring" else rows["station"].isin(stations[::3])].to_parquet(table)
        positions = str(source / "knmi/stations.csv")
        own = {"observations": str(table), "stations": positions, "target": "temperature", "leads": [1, 6]}
    return {"class_path": "Stations", "init_args": own | common}


def run(task: str, source: Path, out: Path) -> pd.DataFrame:
    """A task's scores, with each model's CPU seconds of training."""
    if not (result := out / f"{task}.csv").exists():
        config = {"data": data_of(task, source, out), "compare": {"heads": [{"class_path": "auto", "name": NETWORK}]}}
        with _clocked(out / f"{task}-seconds.json") as seconds:
            found = exframe.compare(config, out / task)
        scores = found.scores if found.scores["lead"].nunique() <= _MOST_LEADS else _over_leads(found)
        write_text(result, scores.assign(task=task, seconds=scores["model"].map(seconds)).to_csv(index=False))
    return pd.read_csv(result)


def tables(scores: pd.DataFrame) -> str:
    """The CRPS, the event's scores and the times, in Markdown."""
    scores = scores.assign(lead=scores["lead"].map(lambda hours: f"{hours:g}").replace("nan", "all"))
    models = [model for model in (NETWORK, *RIVALS) if model in set(scores["model"])]
    own, crps = scores[scores["model"] == NETWORK], scores[scores["metric"] == "crps"]
    crps = crps.assign(cell=[_cell(row, "#.4g", row.model == NETWORK) for row in crps.itertuples()])
    skill = scores[scores["metric"] == "bss"]
    skill = skill.assign(cell=[_cell(row, ".3f", row.model == NETWORK) for row in skill.itertuples()])
    ratio = own[own["metric"] == "calibration_ratio"].set_index(["task", "lead"])
    events = _by_model(skill, ["task", "lead"], models).assign(
        events=ratio["events"].map("{:,.0f}".format),
        calibration_ratio=pd.Series([_cell(row, ".2f", True) for row in ratio.itertuples()], ratio.index),
    )
    times = _by_model(scores.assign(cell=scores["seconds"].map("{:.0f}".format)), ["task"], models)
    parts = {"CRPS": _by_model(crps, ["task", "lead"], models), "Brier skill": events, "CPU seconds": times}
    return "\n".join(f"## {title}\n\n{_markdown(table)}\n" for title, table in parts.items())


def _over_leads(found: Any) -> pd.DataFrame:
    """The scores of all leads together."""
    return found.overall.assign(lead=float("nan"))


@contextmanager
def _clocked(path: Path) -> Iterator[dict[str, float]]:
    """The CPU seconds in each model's `fit`. The network's add up over attempts, since it resumes."""
    seconds = {NETWORK: json.loads(path.read_text()) if path.exists() else 0.0}

    def clocked(name: str, fit: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            begun = time.process_time()
            try:
                return fit(*arguments, **keywords)
            finally:
                seconds[name] = seconds.get(name, 0.0) + time.process_time() - begun
                write_text(path, json.dumps(seconds[NETWORK]))

        return call

    with ExitStack() as stack:
        for name, cls in {NETWORK: Trainer, **{name: plugins.resolve("baseline", name) for name in RIVALS}}.items():
            stack.enter_context(mock.patch.object(cls, "fit", clocked(name, cls.fit)))
        yield seconds


def _cell(row: Any, style: str, interval: bool) -> str:
    known = interval and pd.notna(row.low)
    return "" if pd.isna(row.value) else f"{row.value:{style}}" + known * f" ({row.low:{style}} to {row.high:{style}})"


def _by_model(rows: pd.DataFrame, index: list[str], models: list[str]) -> pd.DataFrame:
    table = rows.pivot_table("cell", index, "model", "first", sort=False)
    return table[[model for model in models if model in table]]


def _markdown(table: pd.DataFrame) -> str:
    table = table.fillna("").reset_index()
    lines = [list(table), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="the folder that holds knmi/ and arena/")
    parser.add_argument("out", type=Path)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    # Waiting threads would count as CPU time.
    torch.set_num_threads(1)
    text = tables(pd.concat([run(task, arguments.source, arguments.out) for task in arguments.tasks]))
    write_text(arguments.out / "arena.md", text)
    print(text)


if __name__ == "__main__":
    main()
