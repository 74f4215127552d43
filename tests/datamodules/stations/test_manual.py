import shlex
from pathlib import Path

import pandas as pd
from manual import examples
from station_tables import table

from exframe.cli import main


def test_the_example_runs(tmp_path, monkeypatch):
    blocks = {language: examples("station-data.md", language)[0] for language in ("csv", "yaml", "sh")}
    monkeypatch.chdir(tmp_path)
    frame = table(3, steps=480)
    columns = blocks["csv"].splitlines()[0].split(",")
    frame[columns].to_csv("observations.csv", index=False)
    frame[columns].groupby("station").tail(7).to_csv("latest.csv", index=False)
    frame.groupby("station")[["lat", "lon", "altitude"]].first().to_csv("stations.csv")
    Path("config.yaml").write_text(blocks["yaml"] + "trainer: {max_epochs: 1}\nscoring: {resamples: 0}\n")
    for line in blocks["sh"].splitlines():
        assert not main(shlex.split(line)[1:])
    forecast = pd.read_csv("forecast.csv")
    assert len(forecast) == 3 * 3 * 2
    assert forecast.probability.between(0, 1).all()
