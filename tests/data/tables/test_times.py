import numpy as np
import pandas as pd
import pytest
from table_text import read, times

from exframe.errors import ExframeError


@pytest.mark.parametrize(
    ("text", "reading"),
    [
        *((text, {}) for text in ("2021-03-14T15:00:00.000Z", "2021-3-14 15:00", "2021031415", "202103141500")),
        *((text, {}) for text in ("20210314T150000", "20210314 15:00", "14.03.2021 15:00", "14/03/21 15:00")),
        *(
            (text, {})
            for text in ("3/14/2021 3:00 PM", "14 March 2021 15h00", "Mar 14, 2021 3:00 pm", "14-Mar-21 15:00")
        ),
        *((text, {}) for text in ("Sun, 14 Mar 2021 15:00:00 GMT", "2021-03-14 20:30+05:30", "2021-03-14 11:00 -0400")),
        ("2021-03-14 16:00 CET", {}),
        ("2021-03-14T14:00:00.0/2021-03-14T15:00:00.0", {}),
        ("2021-03-14 14:59:59.9996", {}),
        ("2021-03-14 10:00 CDT", {"timezone": "America/Chicago"}),
        ("2021-03-14 17:00+02", {"timezone": "Asia/Tokyo"}),
        ("2021-03-14 16:00", {"timezone": "UTC+1"}),
        ("1615734000", {"time_format": "unix", "timezone": "Asia/Tokyo"}),
        ("44269,625", {"time_format": "excel"}),
        ("2021-073 15", {"time_format": "%Y-%j %H"}),
        ("2021-03-14 15:00", {"time_format": "%Y-%j %H"}),
    ],
)
def test_spellings(tmp_path, text, reading):
    assert times(read(tmp_path, f"time;x\n{text};1\n", **reading)) == ["2021-03-14 15:00"]


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("YYYYMMDD,HH", ["20201231,1", "20201231,24"], ["2020-12-31 01:00", "2021-01-01 00:00"]),
        ("date,time", ["2020-12-31,30", "2020-12-31,2400"], ["2020-12-31 00:30", "2021-01-01 00:00"]),
        ("date,time", ["2020-12-31,12:30 AM", "2020-12-31,12:30 PM"], ["2020-12-31 00:30", "2020-12-31 12:30"]),
        ("time,hour", ["2020-12-31 00:00:00,5.0", "2020-12-31 00:00:00,6.0"], ["2020-12-31 05:00", "2020-12-31 06:00"]),
        ("time,hour", ["2020-12-31T00:00Z,19"], ["2020-12-31 00:00"]),
        ("time,hour", ["2020-12-31 05:00,5"], ["2020-12-31 05:00"]),
        ("year,month,day,hour,minute", ["2020,Feb,29,3,10"], ["2020-02-29 03:10"]),
        ("valid_time,lead", ["2020-01-02 06:00,30h"], ["2020-01-01 00:00"]),
        ("", ["2020-01-02 06:00"], ["2020-01-02 06:00"]),
    ],
)
def test_time_from_several_columns(tmp_path, header, rows, expected):
    assert times(read(tmp_path, "\n".join([f"{header},x", *(f"{row},1" for row in rows)]))) == expected


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["01/01/2020", "01/02/2020"], r"obs.csv, line 3: '01/02/2020' .* reading.day_first"),
        (["13/01/2020", "01/14/2020"], "line 3.*month first, but other rows have the day first"),
        (["20-01-13"], "line 2.*reading.day_first"),
        (["2020-01-01", "2021-02-29"], "line 3: '2021-02-29'"),
        (["2020-01-01 25:00"], "not a time of day"),
        (["2020-01-01", ""], "line 3: an empty cell"),
        (["44269.625"], "reading.time_format"),
        (["1615734000"], "reading.time_format"),
        (["2020-01-01 10:00Z", "2020-01-01 11:00"], "line 3.*reading.timezone"),
        (["2020-01-01 10:00 IST"], "reading.timezone"),
    ],
)
def test_doubtful_times_are_refused_with_place_and_remedy(tmp_path, rows, message):
    with pytest.raises(ExframeError, match=message):
        read(tmp_path, "time,x\n" + "".join(f"{row},1\n" for row in rows))


def test_naming_the_date_as_time_keeps_the_hours(tmp_path):
    assert times(read(tmp_path, "Tag,Time,x\n2020-01-01,06:00,1\n", columns={"time": "Tag"})) == ["2020-01-01 06:00"]


def test_day_first_settles_it(tmp_path):
    text = "time,x\n01/02/2020,1\n"
    assert times(read(tmp_path, text, day_first=True)) == ["2020-02-01 00:00"]
    assert times(read(tmp_path, text, day_first=False)) == ["2020-01-02 00:00"]


@pytest.mark.parametrize("zone", ["Europe/Amsterdam", "America/New_York", "Australia/Sydney", "Europe/Dublin"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_year_of_local_times_becomes_utc(tmp_path, zone, order):
    utc = pd.date_range("2021-03-01", "2021-11-30", freq="h")
    local = utc.tz_localize("UTC").tz_convert(zone).strftime("%Y-%m-%d %H:%M")
    rows = [f"{station},{time},{index}" for index, time in enumerate(local) for station in "AB"][::order]
    found = read(tmp_path, "\n".join(["station,time,x", *rows]), timezone=zone)
    np.testing.assert_array_equal(found["time"], np.tile(utc, 2))
    np.testing.assert_array_equal(found["x"], np.tile(np.arange(len(utc)), 2))


def test_clock_changes_are_never_guessed(tmp_path):
    autumn = "station,time,x\nA,2021-10-31 01:00,1\nA,2021-10-31 02:00,2\n"
    found = read(tmp_path, autumn, timezone="Europe/Paris")
    assert times(found) == ["2021-10-30 23:00"]
    assert "line 3: dropped 1 row" in found.attrs["notes"][0]
    with pytest.raises(ExframeError, match="line 3 and .*line 4 are both for.*reading.timezone"):
        read(tmp_path, autumn + "A,2021-10-31 02:00,3\n")
    with pytest.raises(ExframeError, match="line 2.*skips in spring"):
        read(tmp_path, "time,x\n2021-03-28 02:00,1\n", timezone="Europe/Paris")


def test_dates_keep_their_day_in_any_zone(tmp_path):
    assert times(read(tmp_path, "date,x\n2021-06-01,1\n", timezone="Europe/Paris")) == ["2021-06-01 00:00"]
    assert times(read(tmp_path, "date,x\n2021-06-01 00:00,1\n", timezone="Europe/Paris")) == ["2021-05-31 22:00"]


def test_leads_are_hours(tmp_path):
    leads = ["6", "+12h", "90 min", "2 days", "1 days 06:00:00"]
    found = read(tmp_path, "time,lead_time,x\n" + "".join(f"2020-01-01,{lead},1\n" for lead in leads))
    assert found["lead"].tolist() == [1.5, 6, 12, 30, 48]
