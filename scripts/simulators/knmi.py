"""Simulated weather in the layout of KNMI's hourly files."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

_LEGEND = "SIMULATED DATA, in the layout of KNMI's files\n\nFH = hourly mean wind speed (in 0.1 m/s)\n\n"


def write(folder: Path, days: int = 120, stations: int = 4, seed: int = 0) -> None:
    """Write a zip file for each station, and `stations.csv`. The weather moves one station east each hour."""
    rng, hours = np.random.default_rng(seed), 24 * days
    weather = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=(4, hours + stations)))
    start = pd.date_range("2011-01-01", periods=hours, freq="h")
    folder.mkdir(parents=True, exist_ok=True)
    numbers = 901 + np.arange(stations)
    for index, number in enumerate(numbers):
        east, north, warmth, damp = weather[:, stations - index :][:, :hours] + rng.normal(0, 0.1, (4, hours))
        speed = np.round(3 * np.hypot(east + 1, north))
        rain = np.where(damp > 0.5, 10 * np.expm1(damp - 0.5), 0)
        columns = {
            "STN": number,
            "YYYYMMDD": start.strftime("%Y%m%d").astype(int),
            "HH": start.hour + 1,
            "DD": np.where(speed > 0, 10 * (np.round(np.rad2deg(np.arctan2(-east - 1, -north)) / 10 - 1) % 36 + 1), 0),
            "FH": 10 * speed,
            "FX": 10 * np.round(1.5 * speed + rng.random(hours)),
            "T": 50 + 40 * warmth,
            "TD": 20 + 40 * warmth + 8 * damp,
            "RH": np.where((rain > 0) & (rain < 0.5), -1, rain),
            "P": 10130 - 80 * damp,
            "U": np.minimum(75 + 8 * damp, 100),
        }
        header = "# STN," + ",".join(f"{name:>5}" for name in list(columns)[1:])
        line = ",".join(["%5d"] * len(columns))
        rows = [line % tuple(row) for row in pd.DataFrame(columns).round().astype(int).to_numpy().tolist()]
        text = f"{_LEGEND}{header}\n\n" + "\n".join(rows) + "\n"
        with zipfile.ZipFile(folder / f"uurgeg_{number}_2011-2020.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(f"uurgeg_{number}_2011-2020.txt", text.replace("\n", "\r\n"))
    sites = {"station": numbers, "lat": 52.0, "lon": np.linspace(4, 7, stations), "altitude": 0.0}
    pd.DataFrame(sites).to_csv(folder / "stations.csv", index=False)
