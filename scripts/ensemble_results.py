"""Run one of the comparisons of docs/results/ensembles.md, and print its scores."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd
from simulators import euppbench

import exframe

HEAD = "CensoredLogisticHead"
GRAPH = {"class_path": HEAD, "name": "DeepSetGINE"}
MLP = {"class_path": HEAD, "name": "MLP", "backbone": "MLP"}
NO_EDGES = {
    "class_path": HEAD,
    "name": "no edges",
    "backbone": {"class_path": "DeepSetGINE", "init_args": {"radius": 0}},
}
BASELINES = ["raw_ensemble", "emos", "trees", "analogs", "kernel"]


def rainibk(source: Path, out: Path) -> dict[str, Any]:
    """The cases of Jordan, Krüger and Lerch (2019). Their training period is divided, to have a validation part."""
    frame = pd.read_csv(source)
    frame[frame.filter(like="rainfc").std(axis=1) > 0].to_csv(out / "rainibk.csv", index=False)
    data = {"table": str(out / "rainibk.csv"), "target": "rain", "members": "rainfc.*"}
    data["split"] = {"train_end": "2003-11-30", "val_end": "2004-11-30", "test_start": "2005-01-01"}
    return _config("EnsembleTable", data, [10, 30], [GRAPH, MLP], 3, "sqrt")


def uwme(source: Path, out: Path) -> dict[str, Any]:
    """Train on 34 dates, validate on 8 and test on the last 15."""
    data = {"table": str(source), "target": "observations", "members": list(pd.read_csv(source, nrows=0).columns[:9])}
    data["split"] = {"train_end": "2003-01-07", "val_end": "2003-01-15"}
    return _config("EnsembleTable", data, [1, 25, 50], [GRAPH, NO_EDGES, MLP, "BCEHead"], 3, "none")


def simulated(source: Path, out: Path) -> dict[str, Any]:
    """The simulated EUPPBench store, which is written to `source` if it is not there."""
    if not source.exists():
        euppbench.write(source)
    return _config("EUPPBench", {"root": str(source)}, [0.1, 5], [GRAPH, NO_EDGES], 1, "log", ["raw_ensemble", "emos"])


def _config(
    datamodule: str,
    data: dict[str, Any],
    thresholds: list[float],
    heads: list[Any],
    seeds: int,
    space: str,
    baselines: list[str] = BASELINES,
) -> dict[str, Any]:
    return {
        "data": {"class_path": datamodule, "init_args": {**data, "thresholds": {"values": thresholds}}},
        "model": {"backbone": "DeepSetGINE", "head": HEAD},
        "compare": {"heads": heads, "baselines": baselines, "seeds": seeds},
        "scoring": {"spaces": [space]},
    }


def main() -> None:
    comparisons = {comparison.__name__: comparison for comparison in (rainibk, uwme, simulated)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=comparisons)
    parser.add_argument("source", type=Path, help="rainibk.csv, located.csv, or a folder for the simulated store")
    parser.add_argument("out", type=Path)
    parser.add_argument("--average", action="store_true", help="score the average of the seeds' forecasts")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    config = comparisons[arguments.name](arguments.source, arguments.out)
    scores = exframe.compare(
        config, arguments.out / "comparison", overrides={"compare.average_seeds": arguments.average}
    ).scores
    shown = scores[scores["metric"].str.fullmatch("brier|crps.*")]
    print(shown.pivot(index="model", columns=["metric", "threshold"], values="value").round(4).to_string())


if __name__ == "__main__":
    main()
