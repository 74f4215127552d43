"""Cut the table of docs/results/knmi.md from KNMI's hourly files: 30 stations, 2016 to 2018."""

import argparse
from pathlib import Path

import pandas as pd

from exframe.datamodules.knmi import read_knmi
from exframe.files import find

STATIONS = (
    *(215, 235, 240, 249, 251, 260, 267, 269, 270, 273, 275, 277, 278, 279, 280),
    *(283, 286, 290, 310, 319, 330, 344, 348, 350, 356, 370, 375, 377, 380, 391),
)
VARIABLES = ("wind_speed", "wind_direction", "temperature", "humidity", "precipitation")


def cut(folder: Path, first: int = 2016, last: int = 2018) -> pd.DataFrame:
    """The table of those years, from the files `uurgeg_<station>_2011-2020.zip` in `folder`, at any depth."""
    decades = (
        read_knmi(find(folder / f"**/uurgeg_{station}_2011-2020.zip", "folder"), VARIABLES) for station in STATIONS
    )
    parts = [rows[rows["time"].between(f"{first}-01-01", f"{last + 1}-01-01", inclusive="right")] for rows in decades]
    return pd.concat(parts, ignore_index=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of the zip files")
    parser.add_argument("out", type=Path, help="the Parquet file to write")
    arguments = parser.parse_args()
    cut(arguments.folder).to_parquet(arguments.out)
