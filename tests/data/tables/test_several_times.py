import numpy as np
import pandas as pd
import pytest

from exframe.data.tables import read_table
from exframe.errors import ExframeError

# Summer time begins on the second day in New York, and on the sixteenth in London.
UTC = pd.date_range("2023-03-11", periods=500, freq="h", tz="UTC")
LOCAL = UTC.tz_convert("America/New_York")
BEFORE, OFFSET = UTC - pd.Timedelta(hours=1), (LOCAL.tz_localize(None) - UTC.tz_localize(None)).total_seconds()
STAMP, DAY, CLOCK, ISO = "%Y-%m-%d %H:%M", "%Y-%m-%d", "%H:%M", "%Y-%m-%dT%H:%M:%S%z"
CALENDAR = {"year": LOCAL.year, "month": LOCAL.month, "day": LOCAL.day, "hour": LOCAL.hour}
BOTH = {"time": LOCAL.strftime(STAMP), "time_utc": UTC.strftime(STAMP)}
SPLIT = {
    "Date Local": LOCAL.strftime(DAY),
    "Time Local": LOCAL.strftime(CLOCK),
    "Date GMT": UTC.strftime(DAY),
    "Time GMT": UTC.strftime(CLOCK),
}


def write(path, columns, rows=slice(None)):
    frame = pd.DataFrame(columns).assign(wind=lambda table: np.arange(len(table)) / 10)[rows]
    frame.to_parquet(path) if path.suffix == ".parquet" else frame.to_csv(path, index=False)
    return path


def times(source, **options):
    return read_table(source, require=["time"], **options).sort_values("wind")["time"].tolist()


def naive(index):
    return index.tz_localize(None).tolist()


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    "columns",
    [
        BOTH,
        SPLIT,
        CALENDAR | {"time_hour": UTC},
        CALENDAR | {"obs_utc": UTC.strftime("%Y%m%d%H%M")},
        {"Time": LOCAL.strftime("%m/%d/%Y %I:%M %p"), "DateUTC": UTC.strftime(STAMP), "tz": "America/New_York"},
        {"time": UTC.tz_convert("Asia/Kathmandu").strftime("%d/%m/%Y %H:%M"), "Time (UTC)": UTC.strftime(STAMP)},
        {"time": UTC.tz_convert("Europe/London").strftime(STAMP), "utc": UTC.strftime(STAMP)},
        {"date": LOCAL.strftime(DAY), "time": LOCAL.strftime(CLOCK), "stamp": LOCAL.strftime(ISO)},
        {"datetime": LOCAL.strftime(STAMP), "datetimeEpoch": UTC.as_unit("s").asi8},
        {"time": LOCAL.strftime(STAMP), "ts": UTC.as_unit("ms").asi8},
        {"time": LOCAL.strftime(STAMP), "zulu": UTC.strftime(STAMP)},
        {"issue_time": LOCAL.strftime(STAMP), "issue_time_utc": UTC.strftime(STAMP)},
        BOTH | {"received": (UTC + pd.Timedelta(seconds=97)).strftime(ISO)},
    ],
    ids=lambda columns: ",".join(columns),
)
def test_utc_wins_over_the_same_time_by_a_local_clock(tmp_path, columns, suffix):
    assert times(write(tmp_path / f"a.{suffix}", columns)) == naive(UTC)


def test_a_count_of_local_time_does_not_overrule_the_headers_zone(tmp_path):
    local = UTC.tz_convert("Etc/GMT-1").tz_localize(None)
    columns = {"Time (UTC+1)": local.strftime(STAMP), "timestamp_s": local.as_unit("s").asi8}
    assert times(write(tmp_path / "a.csv", columns)) == naive(UTC)


@pytest.mark.parametrize(
    "columns",
    [
        {"PeriodStart": BEFORE.strftime(STAMP), "PeriodEnd": UTC.strftime(STAMP)},
        {"validFrom": BEFORE.strftime(STAMP), "validTo": UTC.strftime(STAMP)},
        {
            "startDate": BEFORE.strftime(DAY),
            "startTime": BEFORE.strftime(CLOCK),
            "endDate": UTC.strftime(DAY),
            "endTime": UTC.strftime(CLOCK),
        },
        {"time": LOCAL.strftime(STAMP), "utc_offset": OFFSET / 3600},
        {"time": LOCAL.strftime(STAMP), "utc_offset_seconds": OFFSET},
        {"time": LOCAL.strftime(STAMP), "gmt_offset": LOCAL.strftime("%z")},
        {"time_utc": UTC.strftime(STAMP), "utc_offset": OFFSET / 3600},
        {"time": UTC.strftime(STAMP), "local_time": LOCAL.strftime(STAMP), "utc_offset": OFFSET},
        {"local_time": LOCAL.strftime(STAMP), "utc_offset": OFFSET},
        {"created_time": UTC.as_unit("s").asi8 + 99, "dt": UTC.as_unit("s").asi8},
    ],
    ids=lambda columns: ",".join(columns),
)
def test_the_columns_that_belong_together_tell_the_time(tmp_path, columns):
    assert times(write(tmp_path / "a.csv", columns)) == naive(UTC)


def test_an_offset_that_may_be_minutes_is_refused(tmp_path):
    with pytest.raises(ExframeError, match="'-300' in column utc_offset is no offset"):
        times(write(tmp_path / "a.csv", {"time": BOTH["time"], "utc_offset": (OFFSET // 60).astype(int)}))


def test_a_few_counts_from_1970_are_known_by_their_name(tmp_path):
    assert times(write(tmp_path / "a.csv", {"unixtime": UTC[:2].as_unit("s").asi8})) == naive(UTC[:2])


def test_stations_may_be_in_different_zones(tmp_path):
    utc = UTC[:40].repeat(2)
    local = utc + pd.to_timedelta([-8, 9.5] * 40, "h")
    columns = {"station": ["a", "b"] * 40, "time": local.strftime(STAMP), "time_utc": utc.strftime(STAMP)}
    assert times(write(tmp_path / "a.csv", columns)) == naive(utc)


@pytest.mark.parametrize(
    ("name", "minutes"),
    [("gust_time_utc", [-15, -45, 0, -30]), ("received", [2]), ("period_start_utc", [-60]), ("run_utc", [-360])],
)
def test_another_moment_is_not_the_time(tmp_path, name, minutes):
    other = UTC + pd.to_timedelta(np.resize(minutes, len(UTC)), "min")
    assert times(write(tmp_path / "a.csv", {"time": UTC.strftime(STAMP), name: other.strftime(ISO)})) == naive(UTC)


def test_a_date_keeps_its_day(tmp_path):
    days = pd.date_range("2023-01-01", periods=30, tz="Asia/Tokyo")
    columns = {"date": days.strftime(DAY), "time_epoch": days.as_unit("s").asi8}
    assert times(write(tmp_path / "a.csv", columns)) == naive(days)


def test_settings_decide(tmp_path):
    path = write(tmp_path / "a.csv", BOTH)
    assert times(path, reading={"timezone": "America/New_York"}) == naive(UTC)
    assert times(path, reading={"timezone": "UTC"}) == times(path, columns={"time": "time"}) == naive(LOCAL)
    for zone in ("UTC", "America/New_York"):
        for columns in (SPLIT, {"stamp_local": BOTH["time"], "stamp_utc": BOTH["time_utc"]}):
            assert times(write(path, columns), reading={"timezone": zone}) == naive(UTC)


@pytest.mark.parametrize("columns", [BOTH, {"time": BOTH["time"], "epoch": UTC.as_unit("s").asi8}])
def test_new_files_are_read_as_the_training_files_were(tmp_path, columns):
    learned = read_table(write(tmp_path / "a.csv", columns)).attrs["learned"]
    new = write(tmp_path / "new.csv", columns, slice(1))
    assert times(new, learned=learned) == naive(UTC[:1])
    assert times(new, learned={"time": {"stamp": "time"}}) == naive(LOCAL[:1])
    write(new, {"time": BOTH["time"]}, slice(1))
    with pytest.raises(ExframeError, match=r"new\.csv tells the time by time, which other files show to be local"):
        times(new, learned=learned)
    assert times(write(new, {"time": LOCAL.strftime(ISO)}), learned=learned) == naive(UTC)


def test_a_file_without_the_utc_column_is_not_mixed_in(tmp_path):
    write(tmp_path / "a.csv", BOTH, slice(100))
    write(tmp_path / "b.csv", BOTH | {"time_utc": ""}, slice(100, None))
    with pytest.raises(ExframeError, match=r"b\.csv tells the time by time"):
        times(tmp_path)
    assert times(tmp_path, reading={"timezone": "America/New_York"}) == naive(UTC)
