import numpy as np
import pytest
from table_text import read

from exframe.data.tables import match, variables
from exframe.errors import ExframeError

ROWS = "A,2020-01-01,1.5,2\nA,2020-01-02,3,4\n"
PLAIN = "station,time,x,y\n" + ROWS


@pytest.mark.parametrize(
    "text",
    [
        "sep=,\n" + PLAIN,
        "Report,,,\nExported,2024-01-31,,\n,,,\n" + PLAIN,
        ",,Wind,Wind\n" + PLAIN,
        "model,run,days,zone\n52.5,13.4,38,GMT\n\n" + PLAIN,
        "".join(f"# {n}, 5.18, 52.1, 1.9\n" for n in range(300)) + "# STN,TIME, X, Y\n#\n" + ROWS,
        "station,time,x,y\n,UTC,m/s,[mm]\n" + ROWS,
        "station,time,x,y\n,,-,-\n" + ROWS,
        "station,time,x,y,\n" + ROWS,
        "station,time,x,y\nA,2020-01-01,1.5,2,,\nA,2020-01-02,3,4,\n",
        "station,time,x,y\nA,2020-01-01,1.5,2\n# a remark\nstation,time,x,y\nA,2020-01-02,3,4\n",
        PLAIN + "Total,,4.5,6\n\nSource: the weather service\n",
        "```\n" + PLAIN + "```\n",
        ",station,time,x,y\n0,A,2020-01-01,1.5,2\n1,A,2020-01-02,3,4\n",
        '"station" "time" "x" "y"\n"1" "A" "2020-01-01" 1.5 2\n"2" "A" "2020-01-02" 3 4\n',
        "station time x y\nA 2020-01-01 00:00 1.5 2\nA 2020-01-02 00:00 3 4\n",
        "station date time x y\nA 2020-01-01 00:00 1.5 2\nA 2020-01-02 00:00 3 4\n",
        "  station       time    x  y\n0       A 2020-01-01  1.5  2\n1       A 2020-01-02  3.0  4\n",
        "stn  time        x    y\n---  ----------  ---  -\nA    2020-01-01  1.5  2\nA    2020-01-02  3    4\n",
        "| station | time | x | y |\n|---|---|---|---|\n| A | 2020-01-01 | 1.5 | 2 |\n| A | 2020-01-02 | 3 | 4 |\n",
    ],
)
def test_what_surrounds_the_table_is_left_aside(tmp_path, text):
    found = read(tmp_path, text)
    assert list(found) == ["station", "time", "x", "y"]
    assert found[["station", "x", "y"]].to_numpy().tolist() == [["A", 1.5, 2], ["A", 3, 4]]


def test_members_named_by_number_and_a_row_of_units(tmp_path):
    found = read(tmp_path, "date,obs,1,2,3\n,mm,mm,mm,mm\n2020-01-01,0,1,2,3\n")
    assert match("[0-9]", found, "members") == ["1", "2", "3"]
    assert found.attrs["units"]["obs"] == "mm"


@pytest.mark.parametrize(
    ("x", "y", "expected"),
    [
        (",2", "-,5", [0.2, -0.5]),
        ("1.013,2", "3", [1013.2, 3]),
        ("1\u00a0013,2", "−3", [1013.2, -3]),
        ("1,013.2", "1e-3", [1013.2, 0.001]),
        ("52,125", "4,518", [52.125, 4.518]),
        ("1,250", "0,5", [1.25, 0.5]),
        ("1.250", "0.5", [1.25, 0.5]),
        ("TRUE", "inf", [1, np.nan]),
    ],
)
def test_numbers(tmp_path, x, y, expected):
    np.testing.assert_array_equal(
        read(tmp_path, f"time;x;y\n2020-01-01;{x};{y}\n").loc[0, ["x", "y"]].tolist(), expected
    )


@pytest.mark.parametrize("rows", [["1.013;2,5"], ["1,013;2.5"], ["1.013;1", "998;1"], ["1,013;1", "998;1"]])
def test_decimals_or_thousands_is_never_guessed(tmp_path, rows):
    text = "time;x;y\n" + "".join(f"2020-01-0{day};{row}\n" for day, row in enumerate(rows, 1))
    with pytest.raises(ExframeError, match="obs.csv, line 2: '1.013' in column x .* reading.decimal"):
        read(tmp_path, text, require=["x"])
    mark = rows[0][1]
    assert read(tmp_path, text, decimal=mark)["x"][0] == 1.013
    assert read(tmp_path, text, decimal=",."[mark == ","])["x"][0] == 1013


def test_a_word_among_numbers_stops_only_those_who_need_the_column(tmp_path, caplog):
    text = "time,m1,m2,name\n2020-01-01,1,2,a\n\n2020-01-02,3,bad,b\n"
    found = read(tmp_path, text)
    assert variables(found) == ["m1"]
    assert "Left out the column m2" in caplog.text
    with pytest.raises(ExframeError, match="obs.csv, line 4: 'bad' in column m2 .* reading.missing_text"):
        match("m*", found, "members")
    np.testing.assert_array_equal(read(tmp_path, text, missing_text=["bad"])["m2"], [2, np.nan])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "A,2020-01-03,5\n", "line 4 has 3 fields.*reading.ragged_rows"),
        (PLAIN + "A,2020-01-03,5,5,6\n", "line 4 has 5 fields"),
        ("station,time,x,y\nA,2020-01-01,1,5,2\nA,2020-01-02,3,5,4\n", "line 2 has 5 fields"),
        ('station,time,x,y\n"A,2020-01-01,1,2\n' + ROWS, "line 2.*quote"),
        ("station time x y\nA 2020-01-01 1.5 2\nBB 2020-01-02 33\n", "line 3: the values do not line up"),
        (ROWS, "no line of column names"),
        (ROWS + "station,time,x,y\nz,2020-01-01,1,2\n", "no line of column names"),
        ("station,time,x,y\n", "no rows"),
        ("", "no rows"),
        ("station,time,X,x\n" + ROWS, "several columns named x"),
        ("station,time,wind,y\n" + ROWS, "obs.csv has no column 'x'.*columns"),
        ("station,when,x,y\nA,today,1,2\n", r"obs.csv has no column 'time'.*columns: \{time: NAME\}"),
        (PLAIN.replace("A", "Москва").encode("cp1251"), "line 2.*reading.encoding"),
        (bytes(range(256)), "is not a table"),
    ],
)
def test_refusals_name_the_place_and_the_remedy(tmp_path, text, message):
    with pytest.raises(ExframeError, match=message):
        read(tmp_path, text, require=["time", "x"])


def test_the_remedies_work(tmp_path):
    short = PLAIN + "A,2020-01-03,5\n"
    assert read(tmp_path, short, ragged_rows="pad")["x"].tolist() == [1.5, 3, 5]
    assert "skipped 1 line" in read(tmp_path, short, ragged_rows="skip").attrs["notes"][0]
    assert read(tmp_path, "station,time,X,x\n" + ROWS, columns={"big": "X"})["big"].tolist() == [1.5, 3]
    assert read(tmp_path, "station,time,x,y\n" + ROWS, columns={"x": "Y", "y": "X"})["x"].tolist() == [2, 4]
    assert read(tmp_path, PLAIN.replace("A", "Москва").encode("cp1251"), encoding="cp1251")["station"][0] == "Москва"
    assert read(tmp_path, "title\n" + PLAIN.replace(",", "~"), delimiter="~", header_line=2)["y"].tolist() == [2, 4]


@pytest.mark.parametrize(
    "reading",
    [{"dayfirst": True}, {"timezone": "Europe/Nowhere"}, {"timezone": 60}, {"decimal": ";"}, {"encoding": "x"}],
)
def test_wrong_settings(tmp_path, reading):
    with pytest.raises(ExframeError, match=f"reading.*{next(iter(reading))}"):
        read(tmp_path, PLAIN, **reading)
