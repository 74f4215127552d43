import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from forecast_cases import models
from sklearn.metrics import r2_score

from exframe.report import diagrams, places, skill, write_report
from exframe.report.view import View
from exframe.verification.evaluation import evaluate
from exframe.verification.rows import select

MARKUP = "<img src=x onerror=alert(1)> $x^$ 雨"
FIGURES = [
    *("skill-rarity", "skill-difference", "skill-lead", "reliability", "roc", "performance", "pit", "map"),
    *("importance", "training"),
]


@pytest.fixture(scope="module")
def forecasts():
    forecasts = models({"_first": 0.5, "best": 0, MARKUP: 0.8}, thresholds=[2, 1, 9])
    forecasts[MARKUP] = forecasts[MARKUP].assign(probability=forecasts[MARKUP].probability.round())
    names = [f"{MARKUP}{index}" for index in range(5)]
    return {name: cases.assign_coords(station=("site", names)) for name, cases in forecasts.items()}


@pytest.fixture(scope="module")
def view(forecasts):
    evaluation = evaluate(forecasts)
    rows = [(model, f"{MARKUP}{k}", "brier", k / 100) for model in ("best", MARKUP) for k in range(20)]
    table = pd.DataFrame(rows, columns=["model", "input", "metric", "value"])
    evaluation.importance = table.assign(low=table.value - 0.01, high=table.value + 0.02)
    return View(evaluation)


@pytest.fixture(scope="module")
def report(view, tmp_path_factory):
    log = pd.DataFrame({"epoch": [0, 0, 1, 1], "train_loss": [2, None, 1, None], "val_loss": [None, 3, None, 2]})
    path = tmp_path_factory.mktemp("report") / "report.html"
    return write_report(path, view.evaluation, title=MARKUP, curves={MARKUP: log}, notes=[f"Dropped {MARKUP}"])


def test_the_page_is_whole_by_itself_and_names_stay_text(report):
    page = report.read_text(encoding="utf-8")
    assert re.findall(r'<figure id="(.*?)"', page) == FIGURES
    assert sorted(path.stem for path in (report.parent / "figures").iterdir()) == sorted(FIGURES)
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', page))
    assert page.index("best is clearly best") < page.index("<h2")
    assert "could not be drawn" not in page
    assert "<img src=x" not in page and "Dropped &lt;img src=x" in page


def test_chromium_loads_every_figure(report, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not browser:
        pytest.skip("Chromium is not on the PATH")
    # The page allows no script, so an outer one frames it and looks inside.
    (tmp_path / "outer.html").write_text(
        f"""<iframe src="{report.as_uri()}" width="900" onload="const page = this.contentDocument;
        const drawn = [...page.images].filter(image => image.naturalWidth > 300).length;
        const spills = page.documentElement.scrollWidth > 900;
        document.title = [page.images.length, drawn, spills, page.querySelector('h1').children.length]"></iframe>"""
    )
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
        *("--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"),
        *("--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"),
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]
    shown = subprocess.run([browser, *flags, (tmp_path / "outer.html").as_uri()], capture_output=True, timeout=180)
    assert f"<title>{len(FIGURES)},{len(FIGURES)},false,0</title>" in shown.stdout.decode()


def test_skill_is_drawn_from_the_commonest_event_to_the_rarest(view):
    scores = select(view.evaluation.scores, metric="bss", lead=1.0).set_index(["model", "threshold"]).value
    drawn = skill.against_rarity(view).axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(drawn, scores["best"][[1.0, 2.0]])
    gaps = skill.against_best(view).axes[0]
    np.testing.assert_allclose(gaps.lines[0].get_ydata(), (scores["_first"] - scores["best"])[[1.0, 2.0]])
    pairs = select(view.evaluation.differences, metric="bss", lead=6.0, threshold=1.0, model_a="best").iloc[0]
    bar = skill.against_best(view).axes[1].collections[2].get_segments()[0]
    np.testing.assert_allclose(bar[:, 1], [-pairs.high, -pairs.low])


def test_the_reliability_of_a_yes_no_forecast_is_its_two_frequencies(view, forecasts):
    cases = forecasts[MARKUP]
    warned, event = cases.probability.values[:, 0, 1] == 1, cases.observed.values[:, 0] >= 1
    curve = diagrams.curves_of(view)[0, 1][2]
    np.testing.assert_allclose(
        [curve.probability, curve.frequency], [[0, 1], [event[~warned].mean(), event[warned].mean()]]
    )


def test_the_map_has_each_stations_own_skill(view, forecasts):
    cases = forecasts["best"].isel(case=slice(2, None, 5))
    expected = r2_score((cases.observed >= 1).values.ravel(), cases.probability.values[..., 1].ravel())
    assert view.evaluation.highlights.site_skill["best"][2] == pytest.approx(expected)


def test_the_largest_events_are_on_different_days_with_what_was_said(view, forecasts):
    table, cases = places.largest_events(view, 1), forecasts["best"]
    largest = cases.isel(case=int(cases.observed[:, 1].argmax("case")), lead=1, event=0)
    valid, site, observed, threshold, _, said, _ = table.iloc[0]
    assert pd.Timestamp(valid) == largest.time + np.timedelta64(6, "h")
    assert (site, threshold) == (f"{MARKUP}{largest.site_index.item()}", "2")
    assert float(observed) == pytest.approx(largest.observed.item(), abs=1e-3)
    assert float(said.split()[0]) == pytest.approx(100 * largest.probability.item(), abs=0.5)
    assert table.iloc[:, 0].str[:10].nunique() == 10


@pytest.mark.parametrize(
    ("threshold", "figures"), [(1, ["skill-rarity", "reliability", "roc", "performance"]), (9, []), (-9, [])]
)
def test_bare_probabilities_get_the_figures_they_allow(tmp_path, threshold, figures):
    cases = models({"m": 0}, days=10, leads=[np.nan], thresholds=[threshold])["m"]
    cases = cases[["observed", "limit", "probability"]].drop_vars(["time", "site_index"])
    page = write_report(tmp_path / "other.html", evaluate({"m": cases}), title="t").read_text(encoding="utf-8")
    assert re.findall(r'<figure id="(.*?)"', page) == figures
    assert "could not be drawn" not in page
    assert len(list(tmp_path.glob("other-figures/*.png"))) == len(figures)


def test_a_figure_that_fails_costs_nothing_else(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(skill, "against_rarity", lambda view: [][0])
    monkeypatch.setattr(diagrams, "curves_of", lambda view: 1 / 0)
    evaluation = evaluate(models({"m": 0}, days=10, sites=1, leads=[1.0], thresholds=[1]))
    page = write_report(tmp_path / "report.html", evaluation, title="t").read_text(encoding="utf-8")
    assert re.findall(r'<figure id="(.*?)"', page) == ["pit"] and "The main scores" in page
    assert all("The skill-rarity figure could not be drawn (IndexError" in text for text in (page, caplog.text))
