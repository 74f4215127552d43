"""Confirm on your own machine that one GPU, several and mixed precision agree with the CPU.

    python scripts/check_devices.py [--out DIR]

It trains a small station, graph and grid model on simulated data with each kind of hardware. Each hardware must reach
about the CPU's validation loss, and must give the CPU's scores and forecasts with the CPU's checkpoint.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from simulators import era5, knmi

# Dropout draws other numbers on each device, so trained models differ a little. One checkpoint only by rounding.
TRAINING, FORECASTING = 0.03, 1e-3


def examples(folder: Path) -> dict[str, tuple[dict[str, Any], str]]:
    """For each model its config, and the files to forecast from. Each has an odd number of test samples."""
    knmi.write(folder / "knmi", days=10, stations=3)
    _ensemble(days=61).to_csv(folder / "ensemble.csv", index=False)
    days = np.arange("2009-01-01", "2010-02-20", dtype="datetime64[D]")
    world = era5.fields(days, np.random.default_rng(0)).coarsen(latitude=4, longitude=4).mean(keep_attrs=True)
    world.to_netcdf(folder / "era5.nc")
    world.isel(time=slice(-6, None)).to_netcdf(folder / "latest.nc")
    station = {"root": str(folder / "knmi"), "target": "wind_speed", "leads": [1, 2, 3], "batch_size": 50}
    graph = {"table": str(folder / "ensemble.csv"), "target": "rain", "members": "fc_*", "batch_size": 4}
    grid = {"root": str(folder / "era5.nc"), "face_size": 4, "leads": [24], "harmonics": 1, "batch_size": 4}
    grid |= {"split": {"train_end": "2009-12-31", "val_end": "2010-01-20", "test_end": "2010-02-17"}}
    small = {"class_path": "CubeSphereUNet", "init_args": {"widths": [4, 4], "noise_channels": 2}}
    members = {"class_path": "EnsembleHead", "init_args": {"members": 2, "forecast_members": 5}}
    parts: dict[str, tuple[str, dict[str, Any], Any, Any, str]] = {
        "station": ("KNMI", station, "StationHybrid", "MRiceHead", "knmi/*.zip"),
        "graph": ("EnsembleTable", graph, "DeepSetGINE", "CensoredLogisticHead", "ensemble.csv"),
        "grid": ("ERA5", grid, small, members, "latest.nc"),
    }
    return {
        name: (
            {
                "data": {"class_path": data, "init_args": {"thresholds": {"tail": [0.2]}, **arguments}},
                "model": {"backbone": backbone, "head": head},
                "trainer": {"max_epochs": 2},
                "scoring": {"resamples": 40},
            },
            str(folder / inputs),
        )
        for name, (data, arguments, backbone, head, inputs) in parts.items()
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, help="keep the runs here")
    parser.add_argument("--accelerator", default="cuda", help="cpu tries the script itself, with two processes")
    parser.add_argument("--work", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.work:
        _work(Path(given.work[0]), given.work[1], json.loads(given.work[2]))
        return 0
    with tempfile.TemporaryDirectory() as scratch:
        folder = (given.out or Path(scratch)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        setups, jobs = _setups(given.accelerator), examples(folder)
        (folder / "examples.json").write_text(json.dumps(jobs), encoding="utf-8")
        rows = []
        for name, trainer in setups.items():
            print(f"Running on {name}", flush=True)
            with (folder / f"{name}.log").open("w", encoding="utf-8") as log:
                command = [sys.executable, __file__, "--work", str(folder), name, json.dumps(trainer)]
                failed = subprocess.call(command, stdout=log, stderr=log)
            if failed:
                sys.exit((folder / f"{name}.log").read_text(encoding="utf-8", errors="replace")[-3000:])
            rows += [_differences(folder, name, model) for model in jobs if name != "cpu"]
    table = pd.DataFrame(rows)
    table["agrees"] = (table["training"] <= TRAINING) & (table[["scores", "forecasts"]] <= FORECASTING).all(axis=1)
    print(table.to_string(index=False, float_format="{:.1e}".format))
    return int(not table["agrees"].all())


def _ensemble(days: int) -> pd.DataFrame:
    """Rain at four stations in a row, with five members for tomorrow."""
    rng = np.random.default_rng(0)
    day, station = (axis.ravel() for axis in np.meshgrid(range(days), range(4), indexing="ij"))
    weather = rng.normal(0.5, 1, len(day))
    values = np.maximum(weather + 0.4 * rng.normal(size=(6, len(day))), 0) ** 2
    places = {"station": [f"s{index}" for index in station], "lead": 24, "lat": 52.0, "lon": 4.0 + station}
    members = {f"fc_{number}": values[number] for number in range(1, 6)}
    return pd.DataFrame({"time": np.datetime64("2020-01-01") + day, **places, "rain": values[0].round(1), **members})


def _setups(accelerator: str) -> dict[str, dict[str, Any]]:
    import torch

    count = torch.cuda.device_count() if accelerator == "cuda" else 2
    if not count:
        sys.exit("PyTorch sees no GPU. To try the script itself, add --accelerator cpu.")
    one = {"accelerator": accelerator, "devices": 1}
    setups: dict[str, dict[str, Any]] = {"cpu": {"accelerator": "cpu", "devices": 1}}
    if accelerator == "cuda":
        setups |= {
            "one": one,
            "deterministic": one | {"deterministic": True},
            "16-mixed": one | {"precision": "16-mixed"},
        }
    if accelerator != "cuda" or torch.cuda.is_bf16_supported():
        setups["bf16-mixed"] = one | {"precision": "bf16-mixed"}
    return setups | ({"two": one | {"devices": 2}} if count > 1 else {})


def _work(folder: Path, name: str, trainer: dict[str, Any]) -> None:
    """Train on one kind of hardware, and score and forecast on it with the model that the CPU trained."""
    import exframe

    place = {f"trainer.{key}": trainer[key] for key in ("accelerator", "devices")}
    for model, (config, inputs) in json.loads((folder / "examples.json").read_text(encoding="utf-8")).items():
        size = config["data"]["init_args"]["batch_size"] // trainer["devices"]
        if config["model"]["backbone"] == "DeepSetGINE":
            # On so few days, other draws of its dropout move the loss by as much as a fault would.
            config["model"]["backbone"] = {"class_path": "DeepSetGINE", "init_args": {"dropout": 0}}
        run = exframe.fit([config, {"trainer": trainer, "data.batch_size": size}], folder / name / model, resume=True)
        exframe.test(folder / "cpu" / model, run, overrides=place)
        exframe.predict(folder / "cpu" / model, inputs, run / "forecast.csv", overrides=place)


def _differences(folder: Path, name: str, model: str) -> dict[str, Any]:
    """From the CPU: of the last validation loss and of the Brier scores and CRPS as shares, and of any probability."""

    def both(file: str, column: str, rows: str = "index >= 0") -> list[np.ndarray]:
        return [pd.read_csv(folder / one / model / file).query(rows)[column].to_numpy() for one in (name, "cpu")]

    losses, chances = both("log.csv", "val_loss"), both("forecast.csv", "probability")
    scores = both("scores.csv", "value", "metric in ['brier', 'crps']")
    return {
        "hardware": name,
        "model": model,
        "training": abs(losses[0][-1] / losses[1][-1] - 1),
        "scores": np.abs(scores[0] / scores[1] - 1).max(),
        "forecasts": np.abs(np.nan_to_num(chances[0], nan=-1) - np.nan_to_num(chances[1], nan=-1)).max(),
    }


if __name__ == "__main__":
    sys.exit(main())
