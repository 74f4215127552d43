"""Compare the cube-sphere ensemble with climatology and persistence on three years of real weekly temperatures.

SOURCE holds 2m_temperature_YEAR_5.625deg.nc for 1980 to 1982, with 53 fields each, and constants_5.625deg.nc.
Their time axes all say 2000, so copies with the year of the file's name are made first.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import exframe


def config(source: Path, folder: Path) -> dict[str, Any]:
    """Write the dated copies into `folder`, and return the comparison's config."""
    folder.mkdir(parents=True, exist_ok=True)
    files = [source / "constants_5.625deg.nc"]
    for year in (1980, 1981, 1982):
        files.append(folder / f"t2m-{year}.nc")
        if not files[-1].exists():
            data = xr.load_dataset(source / f"2m_temperature_{year}_5.625deg.nc").drop_encoding()
            shift = np.datetime64(f"{year}-01-01") - np.datetime64("2000-01-01")
            data.assign_coords(time=data["time"] + shift).to_netcdf(files[-1])
    data_settings = {
        "root": list(map(str, files)),
        "face_size": 8,
        "time_step": 168,
        "history": 2,
        "leads": [168, 336],
        "harmonics": 2,
        "thresholds": {"tail": [0.2, 0.1]},
        "split": {"train_end": "1981-08-31", "val_end": "1981-12-31"},
        "batch_size": 4,
    }
    return {
        "seed_everything": 0,
        "data": {"class_path": "ERA5", "init_args": data_settings},
        "model": {
            "backbone": {"class_path": "CubeSphereUNet", "init_args": {"widths": [16], "noise_channels": 4}},
            "head": {"class_path": "EnsembleHead", "init_args": {"members": 4}},
            "learning_rate": 0.003,
            "patience": 3,
        },
        "trainer": {"max_epochs": 20},
        "compare": {"baselines": ["climatology", "persistence"]},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    exframe.compare(config(arguments.source, arguments.out / "data"), arguments.out / "comparison")


if __name__ == "__main__":
    main()
