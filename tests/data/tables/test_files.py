"""Several files, archives, duplicates and the table of stations."""

import gzip
import tarfile
import zipfile

import numpy as np
import pytest
from table_text import read

from exframe.data.tables import column_names, read_sites, read_table, sources
from exframe.errors import ExframeError


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    return [folder / name for name in files]


def series(year, *values):
    return "time,x\n" + "".join(f"{year}-01-0{day},{value}\n" for day, value in enumerate(values, 1))


def test_one_file_for_each_station(tmp_path):
    paths = write(tmp_path, {"obs_007.csv": series(2020, 1, 2), "obs_260.csv": series(2020, 3, 4)})
    assert read_table(tmp_path)["station"].tolist() == ["obs_007"] * 2 + ["obs_260"] * 2
    assert read_table(paths, reading={"station_pattern": r"_(\d+)"})["station"].tolist() == ["007"] * 2 + ["260"] * 2
    assert read_table(paths[0], stations=["7", "260"])["station"].tolist() == ["7", "7"]
    folders = write(tmp_path, {"a/obs.csv": series(2020, 1), "b/obs.csv": series(2020, 2)})
    assert read_table(folders)["station"].tolist() == ["a", "b"]


def test_files_of_one_site(tmp_path):
    files = {"b.csv": series(2021, 3, 4), "a.csv": series(2020, 1, 2), "again.csv": series(2020, 1, 2)}
    found = read_table(write(tmp_path, files), unique=True)
    assert "station" not in found
    assert found["x"].tolist() == [1, 2, 3, 4]


def test_one_file_for_each_variable(tmp_path):
    files = {"x.csv": "station,time,x\nA,2020-01-01,1\n", "y.csv": "STN;Date;y\nA;20200101;2\nA;20200102;3\n"}
    np.testing.assert_array_equal(read_table(write(tmp_path, files))[["x", "y"]], [[1, 2], [np.nan, 3]])


def test_column_names_need_no_sound_values(tmp_path):
    [path] = write(tmp_path, {"a.csv": "STN;Date;RR\nA;01/02/2020;x1\n"})
    assert column_names(path, columns={"rain": "RR"}) == ["station", "date", "rain", "time"]


def test_files_that_disagree(tmp_path):
    mm, inch = (f"time,x\nUTC,{unit}\n{year}-01-01,1\n" for unit, year in (("mm", 2020), ("inch", 2021)))
    with pytest.raises(ExframeError, match="x is in mm in .*a.csv, but in inch in .*b.csv"):
        read_table(write(tmp_path, {"a.csv": mm, "b.csv": inch}))
    with pytest.raises(ExframeError, match="b.csv has text such as 'bad' in column x"):
        read_table(write(tmp_path, {"a.csv": series(2020, 1), "b.csv": series(2021, "bad")}), require=["x"])


def test_conflicting_duplicates(tmp_path):
    files = {
        "a.csv": "station,time,x,y\nA,2020-01-02,1,5\nA,2020-01-01,2,6\n",
        "b.csv": "Title\nstation,time,x,y\nA,2020-01-01,3,6\n",
    }
    paths = write(tmp_path, files)
    with pytest.raises(
        ExframeError, match="a.csv, line 3 and .*b.csv, line 3 .*x is 2 in one and 3.*reading.duplicates"
    ):
        read_table(paths)
    for choice, x in (("first", 2), ("last", 3), ("drop", np.nan)):
        np.testing.assert_array_equal(read_table(paths, reading={"duplicates": choice})[["x", "y"]], [[x, 6], [1, 5]])


def test_rows_that_are_no_duplicates(tmp_path):
    assert read(tmp_path, "date,x\n2020-01-01,2\n2020-01-01,1\n2020-01-01,1\n")["x"].tolist() == [2, 1, 1]
    rows = [f"A,2020-01-01,{lead},{member},{lead + member}\n" for lead in (48, 6) for member in (10, 2)]
    assert read(tmp_path, "station,time,lead,member,x\n" + "".join(rows))["x"].tolist() == [8, 16, 50, 58]


def test_ids_that_lost_their_zeros(tmp_path):
    [path] = write(tmp_path, {"a.csv": "station,time,x\n6260,2020-01-01,1\n9.0,2020-01-01,1\n"})
    assert read_table(path, stations=["06260", "06270"])["station"].tolist() == ["06260", "9"]
    twins = read(tmp_path, "station,time,x\n06260,2020-01-01,1\n6260,2020-01-02,1\n")
    assert "06260 and 6260" in twins.attrs["notes"][0]


def test_archives(tmp_path):
    paths = write(tmp_path, {"data_a.txt": series(2020, 1), "data_b.txt": series(2020, 2), "sensors.txt": "none"})
    with tarfile.open(tmp_path / "all.tar.gz", "w:gz") as archive:
        for path in paths:
            archive.add(path, path.name)
    with pytest.raises(ExframeError, match="all.tar.gz/sensors.txt.*reading.archive_files"):
        read_table(tmp_path / "all.tar.gz")
    assert read_table(tmp_path / "all.tar.gz", reading={"archive_files": "data_*"})["x"].tolist() == [1, 2]
    with pytest.raises(ExframeError, match="Cannot read .*obs.csv.*fetch it again"):
        read(tmp_path, gzip.compress(series(2020, 1).encode())[:-12])


@pytest.mark.parametrize("kind", ["gzip", "zip", "nested"])
def test_limit_on_unpacked_size(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(sources, "ALWAYS_ALLOWED", 1e5)
    content, path = series(2020, 1).encode() + b"\n" * 2_000_000, tmp_path / "packed"
    if kind == "gzip":
        path.write_bytes(gzip.compress(content))
    else:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", content if kind == "zip" else gzip.compress(content))
    with pytest.raises(ExframeError, match="packed unpacks to more than .*reading.max_unpacked_gb"):
        read_table(path)
    assert read_table(path, reading={"max_unpacked_gb": 0.01})["x"].tolist() == [1]


def test_sites_from_a_table(tmp_path):
    observations = read(tmp_path, "station,time,x\nobs_b,2020-01-01,1\n007,2020-01-01,1\n")
    [path] = write(
        tmp_path, {"sites.csv": "Name;ID;Latitude;Longitude;Elevation\nX;7;52,1;4,518;-999\nY;B;53;5;2\nZ;C;1;1;1\n"}
    )
    sites = read_sites(path, observations, columns={"station": "ID", "time": "date"})
    assert sites["station"].tolist() == ["007", "obs_b"]
    np.testing.assert_array_equal(sites[["lat", "lon", "altitude"]], [[52.1, 4.518, np.nan], [53, 5, 2]])
    for text, message in [
        ("station,lat,lon\n007,52,4\n", "sites.csv lacks the station.s. obs_b"),
        ("station,lat,lon\n007,52,4\nobs_b,5200,4\n", "obs_b has the lat 5200"),
        ("station,x,y\n007,52,4\n", "sites.csv has no column 'lat'"),
    ]:
        with pytest.raises(ExframeError, match=message):
            read_sites(write(tmp_path, {"sites.csv": text})[0], observations)


def test_a_station_that_moves_keeps_its_first_position(tmp_path):
    rows = "A,2020-01-02,52.1,4,1\nA,2020-01-01,52,4,1\nB,2020-01-01,53,5,1\nB,2020-01-02,53.001,5,1\n"
    sites = read_sites(None, read(tmp_path, "station,time,lat,lon,x\n" + rows))
    assert sites["lat"].tolist() == [52, 53]
    [note] = sites.attrs["notes"]
    assert "A (11.1 km" in note
    assert "B (" not in note


def test_a_dict_is_not_taken_for_a_list_of_its_keys():
    with pytest.raises(ExframeError, match="observations is a dict"):
        read_table({"wind": [1.0]})
