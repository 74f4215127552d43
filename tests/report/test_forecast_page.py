import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from exframe.report.forecast_maps import event_maps
from exframe.report.forecast_page import write_forecast_page
from exframe.report.outlook import Outlook, Recent, percent

MARKUP = "<img src=x onerror=alert(1)> $x^$ 雨"
ISSUED = np.datetime64("2020-02-09T12:00")


def outlook_of(sites, chance, dims=("station",), operator=">="):
    """Events of 10 and 20 m/s, the second half as likely, at 1 and 2 h; only the first has a cut-off, of 0.5."""
    chance = xr.DataArray(chance, dims=dims) * xr.DataArray([[0.9, 0.45], [1, 0.5]], dims=("lead", "event"))
    cutoff = xr.DataArray([[0.5, np.nan]] * 2, dims=("lead", "event"), attrs={"long_name": "cut-off"})
    variables = {
        "probability": chance,
        "cutoff": cutoff,
        "warning": (chance >= cutoff).where(cutoff.notnull()),
        "threshold": ("event", [10.0, 20.0]),
        "quantile": chance.isel(event=0) * 0 + xr.DataArray([6, 8, 10, 12, 14], dims="level"),
    }
    coords = {"time": ISSUED, "lead": [1.0, 2.0], "tail": ("event", [np.nan] * 2), **sites}
    forecasts = xr.Dataset(variables, coords, {"variable": "wind", "operator": operator, "source": "a model"})
    names = sites.get("station", [])
    recent = Recent(names, ISSUED + np.arange(-2, 1) * 60, np.tile([4, np.nan, 20], (len(names), 1)))
    return Outlook(forecasts, [f"{operator} 10", f"{operator} 20"], "m/s", recent)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    chance = np.r_[np.linspace(0, 0.8, 49), np.nan]
    names = [*(f"s{index}" for index in range(48)), MARKUP, "silent"]
    places = {"latitude": ("station", np.linspace(50, 54, 50)), "longitude": ("station", np.linspace(3, 8, 50))}
    path = tmp_path_factory.mktemp("page") / "forecast.html"
    write_forecast_page(path, outlook_of({"station": names, **places}, chance), [f"Trouble with {MARKUP}"])
    return path


def test_warnings_come_first_and_an_event_without_a_cutoff_is_never_called_clear(page):
    text = page.read_text(encoding="utf-8")
    assert text.index("Warning at 19 of 50 stations, Sun 9 Feb 13:00 to Sun 9 Feb 14:00") < text.index("<img")
    assert "≥ 20 m/s:</b> Judge by the probability: no cut-off was tuned. Highest: 40 %" in text
    assert "No forecast for silent." in text and "No warning" not in text and "<img src=x" not in text
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', text))


def test_chromium_shows_maps_and_fans_where_the_numbers_put_them(page, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not browser:
        pytest.skip("Chromium is not on the PATH")
    # The page allows no script, so an outer one frames it, as wide as a telephone, and looks inside.
    (tmp_path / "outer.html").write_text(
        f"""<iframe src="{page.as_uri()}" width="400" height="9000" onload="const page = this.contentDocument;
        const card = page.querySelector('article');
        const box = name => [...card.querySelectorAll(name)].map(x => x.getBBox());
        card.style.contentVisibility = 'visible';
        document.title = JSON.stringify({{
            maps: [...page.images].filter(image => image.naturalWidth > 300).length,
            spills: page.documentElement.scrollWidth > 400,
            cards: page.querySelectorAll('article').length,
            linked: [...page.links].every(link => page.getElementById(link.hash.slice(1))),
            first: card.id,
            cells: [...card.querySelectorAll('td.warned')].map(cell => cell.textContent),
            heights: ['.threshold', '.median', '.observed', '.band'].flatMap(box).map(b => [b.y, b.y + b.height]),
        }})"></iframe>"""
    )
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
        *("--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"),
        *("--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"),
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]
    shown = subprocess.run([browser, *flags, (tmp_path / "outer.html").as_uri()], capture_output=True, timeout=180)
    seen = json.loads(re.search("<title>(.*?)</title>", shown.stdout.decode())[1])
    heights = np.array(seen.pop("heights"))
    assert seen == {
        "maps": 2,
        "spills": False,
        "cards": 50,
        "linked": True,
        "first": "station-48",
        "cells": ["72", "80"],
    }
    values = 20 - 10 * (heights - heights[0, 0]) / (heights[1, 0] - heights[0, 0])
    np.testing.assert_allclose(values[2:], [[10, 10], [20, 4], [14, 6], [12, 8]], atol=0.03)


def test_a_grid_is_drawn_cell_by_cell_and_its_warnings_are_named_by_position(tmp_path):
    chance = np.zeros((3, 4))
    chance[2, 3] = 0.7
    grid = {"latitude": [-45.0, 0, 45], "longitude": [170.0, 180, -170, -160]}
    outlook = outlook_of(grid, chance, tuple(grid), "<=")
    mesh = next(item for item in event_maps(outlook, 0).axes[1].collections if hasattr(item, "get_coordinates"))
    assert mesh.get_array()[2, 3] == pytest.approx(70) and mesh.get_coordinates()[3, 4].tolist() == pytest.approx(
        [205, 67.5]
    )
    write_forecast_page(tmp_path / "f.html", outlook)
    text = (tmp_path / "f.html").read_text(encoding="utf-8")
    assert "≤ 10 m/s:</b> Warning at 1 of 12 cells" in text and "70 % at 45.0°N 160.0°W" in text


def test_a_chance_is_never_rounded_to_certainty():
    shown = pd.Series([0, 1e-5, 0.0234, 0.5, 0.996, 1]).map(percent)
    assert shown.tolist() == ["0", "<0.1", "2.3", "50", ">99", "100"]
