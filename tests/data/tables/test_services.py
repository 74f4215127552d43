"""Files in the forms that weather services and loggers write, with invented values. Each holds the same wind."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from service_text import FORMS, PLAIN, TRUTH, rows

import exframe
from exframe.data.tables import bookkeeping, read_groups, read_table, shelf, sources, variables
from exframe.errors import ExframeError

POINT = {"lat": -20.5, "lon": 45.25}


def read(folder, text, **options):
    (folder / "obs.txt").write_text(text, encoding="utf-8")
    return read_table(folder / "obs.txt", **{"require": ["time", "wind"], "unique": True, **options})


def assert_true(table):
    np.testing.assert_array_equal(table["time"], TRUTH["t"])
    np.testing.assert_array_equal(table["wind"], TRUTH["wind"])


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_true_times_and_values(tmp_path, form):
    table = read(tmp_path, FORMS[form])
    assert_true(table)
    assert "rain_sum" not in table


def test_a_file_without_a_header_needs_names(tmp_path):
    text = rows("{t:%Y %m %d %H} {wind:6} -9999")
    with pytest.raises(ExframeError, match="reading.names"):
        read(tmp_path, text)
    assert_true(read(tmp_path, text, reading={"names": ["year", "month", "day", "hour", "wind", "rain"]}))


@pytest.mark.parametrize(
    ("above", "facts"),
    [
        ("latitude,longitude,elevation\n-20.5,45.25,20.0\n\n", {**POINT, "altitude": 20}),
        ("Station Name: Port\nLatitude:-20.5  ,Longitude: 45.25\n\n", {**POINT, "station": "Port"}),
        ("# STATION: X1\n# LATITUDE: 20.5S\n# LONGITUDE: 45.25\n# ELEVATION [ft]: 100\n", {**POINT, "altitude": 30.48}),
        ("src_id,G\nlocation,G,-20.5,45.25\ndata\n", POINT),
        ("# STN  LON(east)  LAT(north)  NAME\n# 260  45.25      -20.5       De Test\n#\n", {**POINT, "station": "260"}),
    ],
)
def test_the_lines_above_place_the_station(tmp_path, above, facts):
    table = read(tmp_path, above + PLAIN)
    assert_true(table)
    assert table.loc[0, list(facts)].to_dict() == pytest.approx(facts)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("wind:  -  Mean speed (knot)\n\n" + PLAIN, "knot"),
        ("24-28 WIND : speed in 0.1 m/s\n\n" + PLAIN, "0.1 m/s"),
        ("WIND      Speed at 10 Meters (m/s)\n" + PLAIN, "m/s"),
        (PLAIN.replace("wind", "Wind [km/h]"), "km/h"),
        (FORMS["a zone in the header"], "m/s"),
        (FORMS["units in the cells"], "mph"),
        ("10382;km/h;mm\nDatum;wind;rr\n" + rows("{t};{wind};0"), "km/h"),
    ],
)
def test_a_unit_is_taken_wherever_it_stands(tmp_path, text, unit):
    assert read(tmp_path, text).attrs["units"]["wind"] == unit


def test_an_offset_above_the_header_holds_all_year(tmp_path):
    assert_true(
        read(tmp_path, "utc_offset_seconds,timezone\n3600,Europe/London\n\ntime,wind\n" + rows("{ahead},{wind}"))
    )


def test_an_unknown_zone_in_a_column_is_refused(tmp_path):
    text = "time,tz,wind\n" + rows("{ahead},BST,{wind}")
    with pytest.raises(ExframeError, match="'BST' in column tz.*reading.timezone"):
        read(tmp_path, text)
    assert_true(read(tmp_path, text, reading={"timezone": "UTC+1"}))


def test_digits_that_may_be_a_date_are_no_count_of_seconds(tmp_path):
    with pytest.raises(ExframeError, match="reading.time_format"):
        read(tmp_path, "time,wind\n" + rows("15{t:%m%d%H%M},{wind}"))


def test_a_short_file_is_read_as_the_long_one_was(tmp_path):
    learned = read(tmp_path, FORMS["seconds since 1970"]).attrs["learned"]
    table = read(tmp_path, "time,wind\n" + rows("{seconds},{wind}", stop=2), learned=learned)
    np.testing.assert_array_equal(table["time"], TRUTH["t"][:2])


def test_packed_values_are_refused_until_a_field_is_chosen(tmp_path):
    text = "DATE,WND,TMP\n" + rows('{t},"{direction:03},1,N,{tenths:04},1","+{tenths:04},1"')
    with pytest.raises(ExframeError, match=r"tmp holds values packed with flags.*columns: \{tmp: tmp_1\}"):
        read(tmp_path, text, require=["TMP"])
    assert read(tmp_path, text, columns={"wind": "WND_4"})["wind"].tolist() == TRUTH["tenths"].tolist()


def test_words_among_numbers(tmp_path):
    text = "time,wind,wind_dir,rain\n2021-01-01,Calm,Calm,T\n2021-01-02,3,NNE,0.02s\n2021-01-03,M,VRB,\n"
    expected = [[0, np.nan, 0], [3, 22.5, 0.02], [np.nan, np.nan, np.nan]]
    table = read(tmp_path, text)
    np.testing.assert_array_equal(table[["wind", "wind_dir", "rain"]], expected)
    assert "rain has 1 trace(s) of rain, which count as 0." in table.attrs["notes"]
    replaced = read(tmp_path, text, replace={"rain": {"": 0, "T": 0.01}, "wind": {3: None}})
    np.testing.assert_array_equal(replaced[["wind", "rain"]], [[0, 0.01], [np.nan, 0.02], [np.nan, 0]])


def test_a_column_that_keeps_changing_is_no_altitude(tmp_path):
    assert "altitude" not in (table := read(tmp_path, "time,wind,alti\n" + rows("{t},{wind},29.{n}")))
    assert "alti" in variables(table)
    assert read(tmp_path, "time,wind,alti\n" + rows("{t},{wind},300"))["altitude"][0] == 300


def test_what_is_no_weather(tmp_path):
    header = "time,wind,No,QN_3,QWIND,HXI,line,jul,local_h,day_lst,souid,tenths\n"
    row = "{t},{wind},7,10,{flag},{clock},{n},{t.day_of_year},{ahead.hour},{ahead:%Y%m%d},5,{tenths}"
    table = read(tmp_path, header + rows(row))
    assert set(variables(table)) - set(bookkeeping(table, variables(table))) == {"wind", "tenths"}


@pytest.mark.parametrize("name", ["numer_sta", "Stasjon", "sourceId", "SDO_ID", "station/location", "city_name"])
def test_stations_under_other_names(tmp_path, name):
    table = read(tmp_path, f"{name},time,wind\n" + rows("07,{t},{wind}\n12,{t},1"))
    assert_true(table[table["station"] == "07"])


def test_a_station_column_holds_for_blocks_with_one_station(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_BYTES", 2500)
    monkeypatch.setattr(shelf, "GROUP_ROWS", 60)
    (tmp_path / "obs.csv").write_text("id,time,wind\n" + "".join(rows(f"{id},{{t}},{{wind}}") for id in "ABC"))
    groups = list(read_groups(tmp_path / "obs.csv", require=["wind"], unique=True))
    assert len(groups) > 1
    stations = dict(iter(pd.concat(groups).groupby("station")))
    assert list(stations) == ["A", "B", "C"]
    for table in stations.values():
        assert_true(table)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,harbour,hill top", "{t},{wind},1"),
        ("time,harbour_wind (kt),harbour_temp,hill top_wind (kt)", "{t},{wind},{n},1"),
        ("time,temp.harbour,wind.harbour,wind.hill top", "{t},{n},{wind},1"),
        (",harbour,harbour,hill top,hill top\ntime,wind,temp,wind,temp", "{t},{wind},{n},1,2"),
    ],
)
def test_a_column_for_each_station(tmp_path, header, row):
    text = f"{header}\n{rows(row)}"
    with pytest.raises(ExframeError, match="reading.layout to wide"):
        read(tmp_path, text)
    table = read(tmp_path, text, reading={"layout": "wide"})
    assert table["station"].unique().tolist() == ["harbour", "hill top"]
    assert_true(harbour := table[table["station"] == "harbour"])
    assert "temp" not in header or harbour["temp"].tolist() == TRUTH["n"].tolist()


def test_a_column_for_each_day(tmp_path):
    days = range(1, 32)
    months = "".join(f"\nA,2021,{month},99," + ",".join(f"{month}.{day:02}" for day in days) for month in (1, 2))
    table = read(tmp_path, "station,year,month,total," + ",".join(f"d{day}" for day in days) + months)
    assert list(table) == ["station", "time", "wind"]
    assert table["time"].tolist() == pd.date_range("2021-01-01", "2021-02-28").tolist()
    assert table["wind"].tolist() == [float(f"{time.month}.{time.day:02}") for time in table["time"]]


def test_the_advice_on_conflicts_names_the_column_that_tells_rows_apart(tmp_path):
    text = "station,time,kind,wind\n" + rows("A,{t},routine,{wind}\nA,{t},special,77")
    with pytest.raises(ExframeError, match=r"where: \{kind: \[routine\]\}") as caught:
        read(tmp_path, text, keep=())
    assert "duplicates" not in str(caught.value)
    assert_true(read(tmp_path, text, keep=(), where={"kind": "routine"}))


def test_a_month_of_rows_without_values_stops_nothing(tmp_path):
    (tmp_path / "a.csv").write_text('"time","wind","flag","rain","flag 2"\n"2021-04-01 00:00"\n"2021-04-01 01:00"\n')
    (tmp_path / "b.csv").write_text(PLAIN)
    assert_true(read_table(tmp_path, require=["wind"]).dropna(subset="wind"))


@pytest.mark.parametrize(
    ("text", "kind"), [('[{"time": 1, "wind": 2}]', "JSON"), ("<!DOCTYPE html>\n<p>404", "web page")]
)
def test_a_download_in_another_format_is_named_as_such(tmp_path, text, kind):
    with pytest.raises(ExframeError, match=kind):
        read(tmp_path, text)


def test_weather_that_looks_like_bookkeeping_stays_an_input():
    random, time = np.random.default_rng(0), pd.date_range("2020", periods=2000, freq="h")
    weather = {
        "rain": random.integers(1, 30, 2000) * (random.random(2000) < 0.03),
        "station_pressure": random.integers(99_000, 102_000, 2000),
        "q": random.integers(0, 300, 2000),
        "no": random.gamma(2, 5, 2000).round(1),
    }
    clerical = {"station_class": 3, "wind_q": random.integers(0, 3, 2000), "row": random.permutation(2000)}
    table = read_table(pd.DataFrame({"time": time, **weather, **clerical}))
    assert set(bookkeeping(table, variables(table))) == set(clerical)


def test_a_legend_with_blank_lines_may_follow_the_rows(tmp_path):
    table = read(tmp_path, "time,wind\n" + rows("{t},{wind}") + "\nwind: at 10 m (m/s)\n\n(c) A service\n\n")
    pd.testing.assert_frame_equal(table, read(tmp_path, "time,wind\n" + rows("{t},{wind}")))
    with pytest.raises(ExframeError, match="line 3 has 1 fields"):
        read(tmp_path, "time,wind,t\n2020-01-01,1,2\nlost\n2020-01-03,1,2\n\n")


@pytest.mark.parametrize(("name", "step", "ahead"), [("x", "30min", 0), ("MST", "1min", 7)])
def test_hours_and_minutes_in_one_number_under_any_name(tmp_path, name, step, ahead):
    time = pd.date_range("2020-03-01", periods=300, freq=step)
    lines = (f"{t.year},{t.day_of_year},{100 * t.hour + t.minute},{n % 7}.5\n" for n, t in enumerate(time))
    table = read(tmp_path, f"year,doy,{name},wind\n" + "".join(lines))
    np.testing.assert_array_equal(table["time"], time + pd.Timedelta(hours=ahead))


def test_many_rows_for_one_time_are_not_called_duplicates(tmp_path):
    with pytest.raises(ExframeError, match="a key is missing"):
        read(tmp_path, "time,wind\n" + "".join(f"2020-01-01,{n}.5\n" for n in range(100)), unique=True)


@pytest.mark.parametrize(
    ("text", "reading"),
    [
        *((text, None) for text in FORMS.values()),
        (PLAIN.replace("wind", "Wind [m/s]"), None),
        (PLAIN.replace("wind", "obs"), {"layout": "wide"}),
    ],
    ids=[*FORMS, "a unit in the name", "a column for each station"],
)
def test_each_form_serves_as_the_observations_of_a_grid(tmp_path, text, reading):
    (tmp_path / "obs.txt").write_text(text, encoding="utf-8")
    (tmp_path / "sites.csv").write_text("station,lat,lon\nobs,50.1,5.1\n")
    coords = {"time": TRUTH["t"].to_numpy(), "member": [0, 1], "lat": [50.0, 51.0], "lon": [5.0, 6.0]}
    perfect = xr.DataArray(np.tile(TRUTH["wind"], (2, 2, 2, 1)).T, coords, name="ws").to_dataset()
    options = {"observed": "wind", "members": "ws", "stations": tmp_path / "sites.csv", "reading": reading}
    scores = exframe.verify([perfect, tmp_path / "obs.txt"], thresholds=[5], resamples=0, **options).scores
    assert scores.query("metric == 'crps'")[["value", "cases"]].to_numpy().tolist() == [[0, len(TRUTH)]]


@pytest.mark.parametrize(
    "name", ["{station}_{t:%Y%m%d}.csv", "{t:%Y-%m-%d} {station}.csv", "{station}/obs_{t:%Y%m%d}.csv"]
)
def test_a_file_for_each_station_and_period(tmp_path, name):
    for shift, station in enumerate(["2021", "harbour"] if "/" in name else ["101", "harbour"]):
        for _, day in TRUTH.groupby(TRUTH["t"].dt.day):
            path = tmp_path / name.format(station=station, t=day["t"].iloc[0])
            path.parent.mkdir(exist_ok=True)
            path.write_text("time,wind\n" + rows("{t},{wind}", day.assign(wind=day["wind"] + shift)))
    table = read_table(tmp_path, require=["time", "wind"])
    assert table["station"].nunique() == 2
    np.testing.assert_allclose(table.query("station == 'harbour'")["wind"], TRUTH["wind"] + 1)


def test_ids_that_look_like_years_stay_stations(tmp_path):
    for shift, station in enumerate(["a_2020", "a_2021", "b_2021"]):
        (tmp_path / f"{station}.csv").write_text("time,wind\n" + rows("{t},{wind}", TRUTH.assign(wind=shift)))
    assert set(read_table(tmp_path)["station"]) == {"a_2020", "a_2021", "b_2021"}


def test_wide_files_are_a_variable_each_unless_they_are_periods(tmp_path):
    (tmp_path / "wind.csv").write_text("time,A,B\n" + rows("{t},{wind},1", stop=24))
    (tmp_path / "later.csv").write_text("time,A,B\n" + rows("{t},{wind},1", start=24))
    options = {"require": ["time", "wind"], "reading": {"layout": "wide"}}
    assert_true(read_table(tmp_path, **options).query("station == 'A'"))
    (tmp_path / "later.csv").unlink()
    (tmp_path / "Rain.csv").write_text("time,B,A\n" + rows("{t},0,{rain}", stop=24))
    table = read_table(tmp_path, **options).query("station == 'A'")
    np.testing.assert_array_equal(table[["wind", "rain"]], TRUTH[["wind", "rain"]][:24])
