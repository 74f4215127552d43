import json
import re
import shlex
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from manual import examples
from scipy import ndimage
from simulators.gridded_rain import run, write
from sklearn.metrics import fbeta_score, precision_recall_curve

from exframe import warn
from exframe.cli import main
from exframe.errors import ExframeError

NAMES = {"members": "forecast", "observed": "analysis"}
AIM = {**NAMES, "threshold": 8, "radius": 12}


@pytest.fixture(scope="module")
def archive():
    return xr.concat([run(day, members=4, hours=2, size=20) for day in range(12)], "time")


def pairs(data, radius=12, observed_radius=12, threshold=8, **options):
    event = warn.disc_maximum(data.analysis, observed_radius) >= threshold
    chance = warn.probability(warn.disc_maximum(data.forecast, radius), threshold, **options)
    return chance.transpose(*event.dims).values.ravel(), event.values.ravel()


def best_f2(chance, event):
    precision, recall, cutoffs = precision_recall_curve(event, chance)
    f2 = (5 * precision * recall / (4 * precision + recall + 1e-300))[:-1]
    return cutoffs[f2.argmax()], f2.max()


def test_the_reference_figures_come_out_without_torch(real_data, tmp_path):
    source = real_data / "stage4" / "ensemble_and_analysis.nc"
    flags = ["--members", "forecast", "--observed", "analysis", "--user", "H"]
    commands = [["warn", "tune", str(source), *flags], ["warn", "issue", "rule.json", str(source)]]
    code = f"import sys, exframe.cli; sys.exit(sum(map(exframe.cli.main, {commands})) or 'torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    rule = json.loads((tmp_path / "rule.json").read_text())
    assert (rule["cases"], rule["events"], rule["score"], rule["held_out_value"]) == (15480, 1438, "f2", None)
    assert rule["value"] == pytest.approx(0.868588, abs=5e-7)
    assert rule["cutoff"] == pytest.approx(0.66, abs=0.005)
    assert "the score is in-sample" in done.stderr
    with xr.open_dataset(tmp_path / "map.nc") as maps, xr.open_dataset(source) as data:
        np.testing.assert_array_equal(maps.warning, maps.optimal_quantile >= 30)
        known = data.analysis.notnull().values
        event = warn.disc_maximum(data.analysis, 30).values >= 30
        assert fbeta_score(event[known], maps.warning.values[known] == 1, beta=2) == pytest.approx(rule["value"])


def test_the_rule_equals_a_search_over_all_pairs(archive):
    tuning = warn.tune(archive, **AIM, observed_radius=7)
    rule, (chance, event) = tuning.rule, pairs(archive, observed_radius=7)
    cutoff, value = best_f2(chance, event)
    assert (rule.cutoff, rule.value) == pytest.approx((cutoff, value), abs=1e-6)
    assert (rule.cases, rule.events, rule.fields) == (len(event), event.sum(), 24)
    warned = chance >= rule.cutoff
    assert rule.hit_rate == pytest.approx(warned[event].mean())
    assert rule.false_discovery_rate == pytest.approx(1 - event[warned].mean())
    assert rule.frequency_bias == pytest.approx(warned.sum() / event.sum())
    assert rule.false_alarms_per_miss == pytest.approx((warned & ~event).sum() / (event & ~warned).sum())
    for name in ("value", "held_out_value", "hit_rate", "false_discovery_rate", "frequency_bias"):
        assert rule.intervals[name][0] < getattr(rule, name) < rule.intervals[name][1]
    curve = tuning.curves.query("model == 'ensemble' and cutoff == 0.3")
    assert curve.f2.item() == pytest.approx(fbeta_score(event, chance >= 0.3, beta=2))


def test_the_held_out_score_never_sees_its_own_day(archive):
    days = [pairs(archive.isel(time=day)) for day in range(10)]
    warned = []
    for day, (chance, _) in enumerate(days):
        cutoff, _ = best_f2(*map(np.concatenate, zip(*days[:day], *days[day + 1 :], strict=True)))
        warned.append(chance >= np.floor(cutoff * 1e6) / 1e6)
    expected = fbeta_score(np.concatenate([event for _, event in days]), np.concatenate(warned), beta=2)
    rule = warn.tune(archive.isel(time=slice(10)), **AIM).rule
    assert rule.held_out_value == pytest.approx(expected)
    assert rule.held_out_value < rule.value


def test_a_cost_loss_ratio_gives_the_least_expense(archive):
    rule = warn.tune(archive, **AIM, cost_loss=0.3, dressing=0).rule
    chance, event = pairs(archive, dressing=0)
    expense = {cutoff: np.where(chance >= cutoff, 0.3, event).mean() for cutoff in np.unique(chance)}
    assert (rule.score, rule.cutoff) == ("economic_value_0.3", min(expense, key=expense.get))


def test_each_sensitivity_row_is_a_tuning_of_its_own(archive, tmp_path):
    lists = {"thresholds": [3, 20], "radii": [0, 25], "forecast_radii": [20], "accumulations": {2: 15}}
    tuning = warn.tune(archive, **AIM, **lists, dressings=[0.5], by=["lead"], control=2, skill=0.85)
    summed = archive.sum("lead")
    for query, expected in {
        "varied == 'threshold' and threshold == 20": pairs(archive, threshold=20),
        "varied == 'threshold_and_radius' and threshold == 3 and radius == 25": pairs(archive, 25, 25, 3),
        "varied == 'forecast_radius'": pairs(archive, radius=20),
        "varied == 'accumulation'": pairs(summed, threshold=15),
        "varied == 'dressing'": pairs(archive, dressing=0.5),
        "lead == 2": pairs(archive.isel(lead=1)),
    }.items():
        row = tuning.sensitivity.query(f"model == 'ensemble' and {query}")
        assert row.value.item() == pytest.approx(best_f2(*expected)[1], abs=1e-4)
    control = tuning.sensitivity.query("model == 'control' and varied == 'rule'")
    assert control.value.item() == pytest.approx(best_f2(*pairs(archive.sel(member=2)))[1], abs=1e-4)
    met = tuning.sensitivity.query("model == 'ensemble' and threshold == 8 and varied in ['rule', 'radius']")
    finest = met[met.held_out_value >= 0.85].radius.min()
    assert 0 < finest <= 25
    assert any(line.startswith("At 8 mm, the finest") and f"is {finest:g} km" in line for line in tuning.limits)


def test_each_season_is_tuned_on_its_own_days(archive):
    seasons = {"2023-05-01:2023-05-04": slice(4), "2023-05-05:2023-06": slice(4, None)}
    table = warn.tune(archive.isel(member=0), **AIM, thresholds=[3], seasons=list(seasons)).sensitivity
    for season, days in seasons.items():
        row = table[(table.season == season) & (table.varied == "threshold")]
        chance, event = pairs(archive.isel(member=0, time=days), threshold=3)
        _, value = best_f2(np.floor(chance * 1e6), event)
        assert (row.cases.item(), row.value.item()) == (len(event), pytest.approx(value, abs=1e-6))


@pytest.mark.parametrize("below", [False, True])
def test_the_quantiles_are_those_of_the_points_that_are_scored(archive, below):
    data = (archive.isel(time=slice(3)) - 2).assign(analysis=lambda d: d.analysis.where(d.latitude < 43.6))
    table = warn.tune(data, **NAMES, threshold=1, radius=5, below=below, control=1, qq=True).quantiles
    scored = data.where(data.analysis.notnull())
    for name, values in {
        "observed": scored.analysis,
        "ensemble": scored.forecast,
        "control": scored.forecast[:, 1],
    }.items():
        np.testing.assert_allclose(table[name], np.nanquantile(values, table.level, method="inverted_cdf"), rtol=1e-4)
    assert (table.level.min() if below else 1 - table.level.max()) == pytest.approx(5 / data.analysis.count().item())


@pytest.mark.parametrize("strict", [False, True])
def test_frost_is_the_least_value_in_the_disc_and_over_the_period(archive, strict, tmp_path):
    celsius = (6 - archive.isel(time=slice(4)) / 2).round().rename(forecast="t2m", analysis="temperature")
    data = celsius.assign(
        t2m=(celsius.t2m + 273.15).astype("f4").assign_attrs(units="K"),
        temperature=celsius.temperature.assign_attrs(units="degC"),
    )
    aim = {"threshold": 0, "radius": 6, "dressing": 0, "accumulation": 2, "below": True, "strict": strict}
    rule = warn.tune(data, members="t2m", observed="temperature", **aim, out=tmp_path / "rule.json").rule
    # 6 km reach the four neighbours, and no farther.
    cross = ndimage.generate_binary_structure(2, 1)
    members, observed = (
        ndimage.minimum_filter(celsius[name].min("lead"), footprint=cross, axes=(-2, -1), mode="nearest")
        for name in ("t2m", "temperature")
    )
    frost = np.less if strict else np.less_equal
    chance, event = frost(members, 0).mean(axis=1), frost(observed, 0)
    assert (rule.cutoff, rule.value) == pytest.approx(best_f2(chance.ravel(), event.ravel()))
    assert rule.event == f"{'<' if strict else '<='} 0 degC at some time in 2 h within 6 km"
    maps = warn.issue(tmp_path / "rule.json", data)
    np.testing.assert_array_equal(maps.probability, chance)
    np.testing.assert_array_equal(maps.optimal_quantile, np.quantile(members, rule.cutoff, 1, method="inverted_cdf"))
    np.testing.assert_array_equal(maps.warning, frost(maps.optimal_quantile, 0))
    assert maps.operator == ("<" if strict else "<=")


def test_memory_does_not_grow_with_the_archive(tmp_path):
    peaks = []
    for days in (10, 40):
        data = xr.concat([run(day, members=2, hours=1, size=150) for day in range(days)], "time")
        data.to_netcdf(tmp_path / f"{days}.nc")
        tracemalloc.start()
        warn.tune(tmp_path / f"{days}.nc", **AIM)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Keeping the added pairs, at five bytes each, would take twice this.
    assert peaks[1] - peaks[0] < 30 * 150**2 * 2.5


def test_the_examples_in_the_docs_run(tmp_path, monkeypatch):
    page = "".join(examples("warnings.md", "sh"))
    monkeypatch.chdir(tmp_path)
    write(Path("archive"), days=3, members=3, size=16)
    commands = re.findall(r"^exframe (warn .*)", page.replace("\\\n", ""), re.MULTILINE)
    # The simulated archive is cut to three days.
    commands = [re.sub(r"--seasons \S+ \S+", "--seasons 2023-05-01 2023-05-02:2023-05", line) for line in commands]
    assert [main(shlex.split(command)) for command in commands] == [0] * 6
    drawn = {path.stem for path in Path("figures").iterdir()}
    varied = {"dressing", "forecast_radius", "radius", "threshold", "lead", "month", "accumulation"}
    assert drawn == {"quantiles", "cutoff", *varied}
    assert Path("seasons-figures", "threshold_by_season.png").exists()
    assert set(pd.read_csv("report-sensitivity.csv").model) == {"ensemble", "control"}
    assert "Limits of skill" in Path("report.html").read_text(encoding="utf-8")
    assert all(Path(name).read_bytes().startswith(b"\x89PNG") for name in ("map.png", "case.png"))
    names = {}
    exec(examples("warnings.md", "python")[0], names)
    assert names["maps"].warning.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"members": "forcast"}, "Did you mean 'forecast'"),
        ({"observed": "truth"}, "no variable 'truth'"),
        ({"members": "analysis"}, "--observed-files"),
        ({"members": "analysis", "observed": "forecast"}, "has 4 members"),
        ({"threshold": 900}, "No case reaches the threshold 900"),
        ({"threshold": 0}, "Every case reaches"),
        ({"radius": None}, "Give --threshold and --radius"),
        ({"radii": [30_000]}, "in km"),
        ({"score": "hit_rate"}, "cannot be tuned"),
        ({"score": "f2", "cost_loss": 0.1}, "one of the two"),
        ({"dressing": 20}, "0.2 for 20 %"),
        ({"accumulation": 1.5}, "Choose a multiple"),
        ({"accumulation": 6}, "has all the fields for 6 h"),
        ({"leads": [3]}, "Choose from 1, 2"),
        ({"cumulative": True}, "falls with the lead"),
        ({"by": ["leads"]}, "Did you mean 'lead'"),
        ({"control": "x"}, "no member 'x'"),
        ({"skill": 0.5}, "--radii"),
        ({"dressings": [30]}, "0.2 for 20 %"),
        ({"seasons": ["spring"]}, "is not FIRST:LAST"),
        ({"seasons": ["2022-09:2022-11"]}, "They run from 2023-05-01 to 2023-05-02"),
        ({"user": "H", "below": True}, "for heavy rain"),
        ({"kinds": {"forcast": "rain"}}, "kinds names 'forcast'"),
        ({"cumulative": False, "accumulated": ["forecast"]}, "disagree"),
    ],
)
def test_mistakes(archive, change, message):
    with pytest.raises(ExframeError, match=message):
        warn.tune(archive.isel(time=slice(2)), **{**AIM, **change})
