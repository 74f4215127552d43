"""Run the comparisons of docs/results/knmi.md, and print its tables. Finished tasks and folds are kept."""

import argparse
import logging
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from make_knmi_table import cut

import exframe
from exframe.config.layers import merge
from exframe.datamodules import Stations
from exframe.datamodules.stations.windows import Windows

UNITS = {"wind_speed": "m/s", "temperature": "degC", "precipitation": "mm"}
DECADE, TABLE = (2011, 2020), (2016, 2018)
BY_DATE = {"train_end": "2017-09-30", "val_end": "2017-12-31", "test_end": "2018-12-31"}
DIRECT = {"class_path": "BCEHead", "init_args": {"shared": True}}
WIND = {"target": "wind_speed", "thresholds": {"tail": [0.05, 0.005]}}
RAIN = {"target": "precipitation", "thresholds": {"tail": [0.05], "wet_only": True}}
RIVALS = ["climatology", "persistence", "emos", "trees"]
# The network and the training of Baggio and Muzy (2026), for as many epochs as ours.
PAPER = {
    "class_path": "MRiceHead",
    "name": "paper's network",
    "backbone": {"class_path": "StationHybrid", "init_args": {"preset": "paper", "hidden": 64, "layers": 2}},
    **{"learning_rate": 0.001, "weight_decay": 0.0, "schedule": "constant", "averaging": 0.0, "start": "none"},
}


def of_table(compare: Any = None, epochs: int | None = 3, **data: Any) -> tuple[tuple[int, int], dict[str, Any]]:
    """A task on the three years of make_knmi_table.py, which tests on the last."""
    return TABLE, {
        "data": {"class_path": "Stations", "init_args": {"split": BY_DATE, **data}},
        "trainer": {"max_epochs": epochs},
        "compare": compare or {"baselines": RIVALS[:3]},
    }


def of_decade(compare: dict[str, Any], **data: Any) -> tuple[tuple[int, int], dict[str, Any]]:
    """A task on all ten years, in folds."""
    return DECADE, {
        "data": {
            "class_path": "knmi_results.FifthHours",
            "init_args": {"split": {"folds": 3}, "leads": [1, 6], **data},
        },
        "trainer": {"max_epochs": 2},
        "compare": compare,
    }


TASKS = {
    "network": of_table({"heads": ["auto", PAPER], "baselines": RIVALS[1:]}, None, **WIND),
    "rain-laws": of_table(
        merge("rain-laws")["compare"], target="precipitation", thresholds={"tail": [0.5, 0.2, 0.05], "wet_only": True}
    ),
    "frost": of_table(target="temperature", leads=[6, 24], thresholds={"values": [0], "below": True}),
    "maximum": of_table(target="wind_speed", window={"hours": 6, "of": "max"}, thresholds={"values": [15]}),
    "sum": of_table(target="precipitation", window={"hours": 24, "of": "sum"}, thresholds={"values": [10, 20]}),
    "wind": of_decade({"heads": ["auto", DIRECT]}, **WIND),
    "wind-unscaled": of_decade({"baselines": []}, rescale=0, **WIND),
    "rain": of_decade({"heads": ["auto", DIRECT]}, **RAIN),
}


class FifthHours(Stations):
    """Trains on all issue times, and validates and tests on every fifth, which goes round the clock in five days."""

    def select(self, part: str) -> Windows:
        windows = super().select(part)
        if part != "train":
            kept = windows.time.astype("datetime64[h]").astype(np.int64) % 5 == 0
            windows.time, windows.issue, windows.site = windows.time[kept], windows.issue[kept], windows.site[kept]
        return windows


def run(name: str, source: Path, out: Path) -> None:
    """Compare the models of a task in `out / name`."""
    years, config = TASKS[name]
    table, target = out / "{}-{}.parquet".format(*years), config["data"]["init_args"]["target"]
    if not table.exists():
        cut(source, *years).to_parquet(table)
    files = {"data.observations": str(table), "data.stations": str(source / "stations.csv")}
    start = time.process_time()
    exframe.compare(config, out / name, overrides=files | {"data.units": {target: UNITS[target]}})
    print(f"{name} took {time.process_time() - start:.0f} CPU-seconds.")


def markdown(rows: pd.DataFrame, index: list[str], digits: int) -> str:
    """A table of values and their intervals, with a column for each lead."""
    event = ("tail " + rows["tail"].map("{:g}".format)).where(
        rows["tail"].notna(), rows["threshold"].map("{:g}".format)
    )
    text = [f"{r.value:.{digits}f} ({r.low:.{digits}f} to {r.high:.{digits}f})" for r in rows.itertuples()]
    cells = rows.assign(event=event.replace("nan", ""), text=text)
    table = cells.pivot_table("text", ["event", *index], "lead", aggfunc="first", sort=False)
    header = [*table.index.names, *(f"{lead:g} h" for lead in table.columns)]
    lines = [header, ["---"] * len(header), *([*labels, *row] for labels, row in table.iterrows())]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def show(folder: Path) -> None:
    """Print a finished task's tables and its verdict."""
    scores = pd.read_csv(folder / "scores.csv")
    for metric, digits in (("bss", 3), ("calibration_ratio", 2), ("crps", 3)):
        print(f"\n{folder.name}: {metric}\n\n{markdown(scores[scores['metric'] == metric], ['model'], digits)}")
    if (folder / "differences.csv").exists():
        rows = pd.read_csv(folder / "differences.csv").rename(columns={"difference": "value", "model_b": "over"})
        rows = rows[(rows["metric"] == "bss") & (rows["model_a"] == scores["model"][0])]
        print(f"\n{folder.name}: the first model's lead in bss\n\n{markdown(rows, ['over'], 3)}")
    print(f"\n{(folder / 'verdict.txt').read_text(encoding='utf-8')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="the folder of stations.csv and, at any depth, KNMI's zip files")
    parser.add_argument("out", type=Path, help="the folder for tables and runs")
    parser.add_argument("--tasks", nargs="+", default=list(TASKS), choices=TASKS)
    arguments = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("exframe").setLevel(logging.INFO)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.tasks:
        if not (arguments.out / name / "verdict.txt").exists():
            run(name, arguments.source, arguments.out)
        show(arguments.out / name)


if __name__ == "__main__":
    main()
