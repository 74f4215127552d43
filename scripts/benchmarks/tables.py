"""Reading a station table, with its layout found and every row checked, against pandas told what to expect."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import race
from exframe.data.tables import read_table


def run() -> Iterator[tuple[str, str, str]]:
    rng = np.random.default_rng(0)
    keys = [[f"{index:05d}" for index in range(20)], pd.date_range("2020", periods=20_000, freq="h")]
    table = pd.MultiIndex.from_product(keys, names=["station", "time"]).to_frame(index=False)
    table[list("abcdef")] = rng.normal(10, 5, (len(table), 6)).round(1)
    with tempfile.TemporaryDirectory() as folder:
        for what, form in (("commas", {}), ("semicolons and decimal commas", {"sep": ";", "decimal": ","})):
            path = Path(folder) / "table.csv"
            table.to_csv(path, index=False, **form)
            ours, peer = race(
                lambda path=path: read_table(path),
                lambda path=path, form=form: pd.read_csv(path, dtype={"station": str}, parse_dates=["time"], **form),
                rounds=3,
            )
            yield f"Reading {len(table):,} rows with {what}: time against pandas.read_csv", f"{ours / peer:.2f}", "none"
