"""Write the East African rain ensemble as a weather service would have it: daily GRIB files of totals, and gauges.

Each gauge's forecasts go to its nearest cell of a regular grid, whose other cells are missing. The folder also gets
rain.yaml, for `exframe compare --config rain.yaml`. The source is eafrica_rain.parquet: ECMWF's ensemble at 50 gauges.
"""

import argparse
from pathlib import Path

import eccodes
import numpy as np
import pandas as pd

CELL, LEADS, MISSING = 0.2, (24, 48, 72), 9999.0
CONFIG = """data:
  class_path: EnsembleTable
  init_args:
    table: runs/*.grib2
    observations: gauges.csv
    members: tp
    target: rain
    thresholds: {values: [20]}
    split: {train_end: 2011-01-31, val_end: 2011-02-28}
"""


def write(source: Path, folder: Path) -> None:
    table = pd.read_parquet(source)
    (folder / "runs").mkdir(parents=True, exist_ok=True)
    (folder / "rain.yaml").write_text(CONFIG, encoding="utf-8")
    gauges = table.assign(time=table["time"] + pd.to_timedelta(table["lead"], "h"))
    gauges[["time", "station", "lat", "lon", "rain"]].drop_duplicates().to_csv(folder / "gauges.csv", index=False)

    places = table.groupby("station")[["lat", "lon"]].first()
    # Positions have two decimals, so with this shift none lies halfway between two cells.
    north, west = np.ceil(places["lat"].max()) - 0.005, np.floor(places["lon"].min()) - 0.005
    rows, columns = (np.round(away / CELL).astype(int) for away in (north - places["lat"], places["lon"] - west))
    shape = rows.max() + 2, columns.max() + 2
    if (cells := rows * shape[1] + columns).duplicated().any():
        raise SystemExit("Two gauges share a cell.")
    keys = {"Nj": shape[0], "Ni": shape[1], "iDirectionIncrementInDegrees": CELL, "jDirectionIncrementInDegrees": CELL}
    keys |= {
        "latitudeOfFirstGridPointInDegrees": north,
        "latitudeOfLastGridPointInDegrees": north - CELL * (shape[0] - 1),
    }
    keys |= {
        "longitudeOfFirstGridPointInDegrees": west,
        "longitudeOfLastGridPointInDegrees": west + CELL * (shape[1] - 1),
    }
    keys |= {"productDefinitionTemplateNumber": 11, "paramId": 228228, "bitmapPresent": 1, "bitsPerValue": 24}
    message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    eccodes.codes_set_key_vals(message, {key: np.asarray(value).item() for key, value in keys.items()})

    for time, run in table[table["lead"].isin(LEADS)].groupby("time"):
        amounts = run.set_index(["lead", "station"]).filter(regex=r"^ec_\d+$")
        amounts = amounts.reindex(pd.MultiIndex.from_product([LEADS, places.index])).to_numpy(np.float64)
        amounts = amounts.reshape(len(LEADS), len(places), -1)
        totals = np.where(np.isnan(amounts), MISSING, np.nancumsum(amounts, axis=0))
        with (folder / "runs" / f"{time:%Y%m%d%H}.grib2").open("wb") as file:
            for lead, members in zip(LEADS, totals, strict=True):
                when = {"dataDate": int(f"{time:%Y%m%d}"), "dataTime": time.hour * 100, "stepRange": f"0-{lead}"}
                eccodes.codes_set_key_vals(message, when)
                for number, values in enumerate(members.T):
                    field = np.full(shape[0] * shape[1], MISSING)
                    field[cells] = values
                    eccodes.codes_set(message, "number", number)
                    eccodes.codes_set_values(message, field)
                    eccodes.codes_write(message, file)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("folder", type=Path)
    write(**vars(parser.parse_args()))
