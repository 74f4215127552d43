import itertools

import numpy as np
import pandas as pd
import pytest

import exframe
from exframe import ExframeError
from exframe.data.tables import read_table

DAYS = pd.date_range("2024-03-01", periods=6)
TRUTH = pd.DataFrame(itertools.product("AB", DAYS), columns=["station", "time"])
TRUTH["seen"] = np.random.default_rng(0).normal(8, 4, len(TRUTH)).round(1)
ROWS = pd.DataFrame(itertools.product("AB", DAYS[:4], [24, 48], range(3)), columns=["station", "start", "hours", "n"])
ROWS = ROWS.assign(end=ROWS["start"] + pd.to_timedelta(ROWS["hours"], "h"), span=pd.to_timedelta(ROWS["hours"], "h"))
ROWS = ROWS.assign(days=ROWS["hours"] // 24, minutes=ROWS["hours"] * 60)
ROWS = ROWS.merge(TRUTH.rename(columns={"time": "end", "seen": "t2m"}))


def table(folder, **names):
    ROWS[["station", *names, "t2m"]].rename(columns=names).to_csv(folder / "forecast.csv", index=False)
    return folder / "forecast.csv"


def verify(path, **options):
    scores = exframe.verify(
        [path, TRUTH], observed="seen", members="t2m", thresholds=[8], resamples=0, **options
    ).scores
    return scores.query("metric == 'crps' and lead > 0")[["lead", "value", "cases"]].to_numpy().tolist()


@pytest.mark.parametrize(
    "names",
    [
        {"start": "init_time", "end": "valid_time", "n": "member"},
        {"start": "Run Date", "end": "Valid Date", "n": "ens"},
        {"start": "forecast_reference_time", "end": "time", "n": "realization"},
        {"end": "time", "start": "issued", "hours": "lead", "n": "perturbation"},
        {"n": "number", "start": "time", "span": "step", "end": "valid_time"},
        {"start": "cycle", "hours": "fhr", "n": "member"},
        {"start": "run", "days": "lead_days", "n": "member"},
        {"start": "run", "minutes": "Lead (min)", "n": "member"},
    ],
    ids=lambda names: ",".join(names.values()),
)
def test_a_perfect_forecast_under_other_keys(tmp_path, names):
    assert verify(table(tmp_path, **names)) == [[24, 0, 8], [48, 0, 8]]


def test_beside_a_plain_time_the_lead_must_be_named_and_the_advice_works(tmp_path):
    path = table(tmp_path, start="time", days="lead_days", n="member")
    with pytest.raises(ExframeError, match=r"columns: \{lead: lead_days\}"):
        verify(path)
    assert verify(path, columns={"lead": "lead_days"}) == [[24, 0, 8], [48, 0, 8]]


def test_the_day_of_an_export_starts_no_run_and_a_counter_is_no_member():
    frame = read_table(TRUTH.assign(run_date=pd.Timestamp("2025-01-01"), number=range(12)), forecasts=True)
    assert not {"lead", "member"} & {*frame}
    np.testing.assert_array_equal(frame["time"], TRUTH["time"])


def test_the_hour_of_publication_does_not_replace_the_time_that_a_lead_counts_from():
    rows = ROWS.rename(columns={"start": "time", "hours": "lead", "n": "member"})[["station", "time", "lead", "member"]]
    frame = read_table(rows.assign(issued_at=rows["time"] + pd.Timedelta("5h"), t2m=1.0), forecasts=True)
    assert set(frame["time"]) == set(DAYS[:4])


def test_the_members_of_a_single_case(tmp_path):
    frame = read_table(pd.read_csv(table(tmp_path, start="run", end="valid", n="number"))[:3], forecasts=True)
    assert frame[["lead", "member"]].to_numpy().tolist() == [[24, 0], [24, 1], [24, 2]]
