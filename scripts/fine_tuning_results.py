"""Measure what fine-tuning gains at KNMI stations that have only two months of wind.

    python scripts/fine_tuning_results.py TABLE STATIONS [--out DIR]

TABLE is what make_knmi_table.py writes, and STATIONS the file of the stations' positions. Every third station counts
as new. The others train a model on 2017. The new ones have January and February 2018, and the rest of 2018 is the test.
"""

import argparse
import contextlib
import io
from pathlib import Path
from typing import Any

import pandas as pd

import exframe

EARLIER = {"train_start": "2017-01-01", "train_end": "2017-10-31", "val_end": "2017-12-31"}
TWO_MONTHS = {"train_start": "2018-01-01", "train_end": "2018-02-14", "val_end": "2018-02-28"}


def config(table: pd.DataFrame, stations: Path, split: dict[str, str]) -> dict[str, Any]:
    """Default settings, but for a fixed threshold, which is the same event whatever a model was trained on."""
    data = {"observations": table, "stations": stations, "target": "wind_speed", "thresholds": {"values": [11]}}
    return {"data": {"class_path": "Stations", "init_args": data | {"split": split}}, "scoring.quantiles": []}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", type=Path)
    parser.add_argument("stations", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/fine-tuning"))
    given = parser.parse_args()
    table = pd.read_parquet(given.table)
    is_new = table["station"].isin(sorted(table["station"].unique())[::3])
    earlier = exframe.fit(config(table[~is_new], given.stations, EARLIER), given.out / "earlier", resume=True)
    new = config(table[is_new & (table["time"].dt.year == 2018)], given.stations, TWO_MONTHS)
    ways: dict[str, dict[str, Any]] = {
        "alone": {},
        "unchanged": {"start_from": earlier, "model.learning_rate": 0, "trainer.max_epochs": 1},
        "fine-tuned": {"start_from": earlier},
    }
    scores = {}
    for name, settings in ways.items():
        run = exframe.fit([new, settings], given.out / name, resume=True)
        with contextlib.redirect_stdout(io.StringIO()):
            rows = exframe.test(run).scores.query("metric in ['crps', 'bss'] and lead in [1, 6]")
        scores[name] = rows.set_index(["metric", "lead"])["value"]
    print(pd.DataFrame(scores).T.round(3))


if __name__ == "__main__":
    main()
