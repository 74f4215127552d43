"""The examples of docs/scores.md and docs/verifying.md run, and the first page names every score."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
from manual import DOCS, examples

from exframe.cli import main


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, days = np.random.default_rng(0), pd.date_range("2004-11-01", periods=150, name="time")
    amounts = rng.gamma(0.8, 12, (150, 1)) * rng.gamma(4, 0.25, (150, 4))
    table = pd.DataFrame(amounts, days, ["rain", "rainfc.1", "rainfc.2", "rainfc.3"])
    table.to_csv("rain.csv")
    table[["rain"]].to_csv("stations.csv")
    pd.DataFrame({f"p{mm}": (amounts[:, 1:] >= mm).mean(1) for mm in (10, 30)}, days).to_xarray().to_netcdf(
        "forecasts.nc"
    )
    text = "".join((DOCS / name).read_text(encoding="utf-8") for name in ("verifying.md", "scores.md"))
    for command in examples("verifying.md", "sh"):
        assert main(shlex.split(command.replace("\\\n", ""))[1:]) == 0
    for code in examples("verifying.md", "python") + examples("scores.md", "python"):
        exec(code, {})
    assert "Power mean" in Path("report.html").read_text(encoding="utf-8")
    for name in ("scores.csv", "scores_differences.csv", "scores_pit.csv"):
        assert f"`{', '.join(pd.read_csv(name).columns)}`" in text
    for metric in pd.read_csv("scores.csv").metric.unique():
        assert re.search(f"`{re.sub(r'_[0-9.]+$', '_<.>', metric.removesuffix('_cutoff'))}`", text), metric
