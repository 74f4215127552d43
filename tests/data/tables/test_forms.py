"""Any table, saved in any mix of the ordinary forms, reads back the same."""

import gzip
import io
import time
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from service_text import FORMS

from exframe.data.tables import read_table
from exframe.errors import ExframeError

SEEDED = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
IDS = ["007", "06260", "Zürich", "De Bilt", "NA", "1e3", "KJFK"]
TIMES = {
    "iso": {"time": "%Y-%m-%d %H:%M:%S"},
    "zulu": {"timestamp": "%Y-%m-%dT%H:%M:%SZ"},
    "dots": {"datetime": "%d.%m.%Y %H:%M"},
    "day first": {"time": "%d/%m/%Y %H:%M"},
    "american": {"date": "%m/%d/%Y %I:%M %p"},
    "month name": {"time": "%d-%b-%Y %H:%M"},
    "compact": {"time": "%Y%m%d%H"},
    "date and hour": {"yyyymmdd": "%Y%m%d", "hh": "%H"},
    "date and clock": {"date": "%Y/%m/%d", "time": "%H:%M"},
    "calendar": {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H"},
}
LEGENDS = [
    [],
    ["Hourly observations", ""],
    ["Exported, by the service: 2024-01-31", "Rows; 12", "Height: 1.5 m, 10 m", ""],
    ["# T = temperature (0.1 °C), at 1.50 m", "# 260, 5.18, 52.1, De Bilt", "#"],
]


@st.composite
def tables(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    times = pd.date_range("2020-01-13 21:00", periods=draw(st.integers(1, 6)), freq="h", unit="ns")
    if draw(st.booleans()):
        ids = sorted(draw(st.sets(st.sampled_from(IDS), min_size=1, max_size=3)))
        keys = pd.MultiIndex.from_product([ids, times], names=["station", "time"]).to_frame(index=False)
        names = ["wind_speed", "t", "pressure"]
    else:
        keys, names = pd.DataFrame({"time": times}), ["rain", "m.1", "m.2", "avn/gfs"]
    values = rng.normal(0, 10.0 ** rng.integers(0, 4, len(names)), (len(keys), len(names))).round(
        draw(st.integers(0, 2))
    )
    values[1:][rng.random((len(keys) - 1, len(names))) < 0.2] = np.nan
    return keys.join(pd.DataFrame(values + 0.0, columns=names))


@st.composite
def saved(draw, table):
    """The table's bytes in a random form."""
    delimiter = draw(st.sampled_from([",", ";", "\t", "|", "padded"]))
    missing = draw(st.sampled_from(["", "NA", "NaN", "#N/A"]))
    comma, bare, quoted = (draw(st.booleans()) for _ in range(3))
    cells = {"station": table["station"]} if "station" in table else {}
    cells |= {name: table["time"].dt.strftime(form) for name, form in TIMES[draw(st.sampled_from(list(TIMES)))].items()}
    for name in table.select_dtypes(float):
        text = table[name].map("{:g}".format).str.replace("nan", missing)
        text = text.str.replace(r"^(-?)0\.", r"\1.", regex=True) if bare else text
        cells[name] = text.str.replace(".", ",") if comma else text
    frame = pd.DataFrame(cells)[draw(st.permutations(list(cells)))].sample(frac=1, random_state=draw(st.integers(0, 9)))
    case = draw(st.sampled_from([str, str.upper, str.title]))
    rows = [[case(name) for name in frame], *frame.to_numpy().tolist()]
    if delimiter == "padded":
        align = draw(st.sampled_from([str.rjust, str.ljust]))
        lines = ["  ".join(align(cell, 22) for cell in row) for row in rows]
    else:
        joint, end = delimiter + draw(st.sampled_from(["", " "])), draw(st.sampled_from(["", delimiter]))
        lines = [joint.join(f'"{c}"' if quoted or delimiter in c else c for c in row) + end for row in rows]
    blank = draw(st.sampled_from(["", "  ", delimiter * 3 if len(delimiter) == 1 else ""]))
    for at in draw(st.lists(st.integers(1, len(lines)), max_size=2)):
        lines.insert(at, blank)
    text = draw(st.sampled_from(["\n", "\r\n", "\r"])).join([*draw(st.sampled_from(LEGENDS)), *lines, ""])
    data = text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])))
    return draw(st.sampled_from([bytes, gzip.compress, zipped]))(data)


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/table.txt", data)
        archive.writestr("README.txt", "About these data")
        archive.writestr("__MACOSX/folder/._table.txt", b"\0\5\26\7")
    return buffer.getvalue()


def assert_same(found, table):
    pd.testing.assert_frame_equal(found, table, check_like=True, check_exact=True, check_dtype=False)


@settings(SEEDED, max_examples=250)
@given(st.data())
def test_every_mix_of_forms_gives_the_same_table(tmp_path, data):
    table = data.draw(tables())
    (tmp_path / "table.csv").write_bytes(data.draw(saved(table)))
    assert_same(read_table(tmp_path / "table.csv"), table)


@settings(SEEDED, max_examples=150)
@given(tables(), st.integers(0, 2**32), st.sampled_from([b"", b",", b'"', b"\n", b"x", b"\xff", b"\0", b";", b" "]))
def test_a_damaged_byte_is_refused_or_spoils_one_row_at_most(tmp_path, table, seed, byte):
    content = table.to_csv(index=False, date_format="%Y-%m-%d %H:%M").encode()
    at = np.random.default_rng(seed).integers(content.index(b"\n") + 1, len(content))
    (tmp_path / "table.csv").write_bytes(content[:at] + byte + content[at + 1 :])
    try:
        found = read_table(tmp_path / "table.csv", require=list(table))
    except ExframeError as error:
        assert "table.csv" in str(error)
    else:
        assert len(found.astype(str).merge(table.astype(str))) >= len(table) - 1


@pytest.mark.parametrize("form", ["parquet", "parquet index", "partitions", "netcdf", "zarr", "cf"])
def test_binary_forms(tmp_path, form):
    index = pd.MultiIndex.from_product(
        [["007", "B"], pd.date_range("2020-01-01", periods=3, freq="h", unit="ns")], names=["station", "time"]
    )
    table = pd.DataFrame({"wind": [1.5, 2, np.nan, 4, 5, 6], "lat": [52.0] * 3 + [53.0] * 3}, index).reset_index()
    grid = table.set_index(["station", "time"]).to_xarray().assign(lat=("station", [52.0, 53.0]))
    grid["wind"].attrs["units"] = "m s-1"
    path = tmp_path / "data"
    if form == "parquet":
        local = table["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
        table.assign(time=local, station=table["station"].astype("category")).to_parquet(path)
    elif form == "parquet index":
        table.set_index("time").rename_axis(None).to_parquet(path)
    elif form == "partitions":
        table.to_parquet(path, partition_cols=["station"])
    elif form == "netcdf":
        grid.transpose().rename(lat="Latitude", wind="WIND").to_netcdf(path)
    elif form == "zarr":
        table["station"] = ["0"] * 3 + ["1"] * 3
        grid.assign(lon=grid["lat"]).drop_vars("station").to_zarr(path, consolidated=False)
        table["lon"] = table["lat"]
    else:
        grid = grid.drop_vars("station").rename_dims(station="series")
        grid.assign(code=("series", np.array([b"007", b"B"]), {"cf_role": "timeseries_id"})).to_netcdf(path)
    found = read_table(path)
    assert_same(found, table)
    assert found.attrs["units"] == ({} if form.startswith("par") else {"wind": "m s-1"})


def test_a_grid_is_no_table(tmp_path):
    field = xr.DataArray(np.ones((2, 2, 2)), dims=("time", "y", "x"), coords={"time": pd.date_range("2020", periods=2)})
    field.to_dataset(name="rain").to_netcdf(tmp_path / "grid.nc")
    with pytest.raises(ExframeError, match="rain also varies along y, x"):
        read_table(tmp_path / "grid.nc")


def test_knmi_zip_equals_the_tidy_table(real_data):
    raw = read_table(real_data / "knmi/hourly/uurgeg_260_2011-2020.zip", keep=["FH", "T"])
    tidy = pd.read_parquet(real_data / "knmi/tidy_2016_2018.parquet").query("station in (260, '260')")
    assert list(raw) == ["station", "time", "fh", "t"]
    assert len(raw) == 87_672
    np.testing.assert_allclose(raw.set_index("time")["t"][tidy["time"]] / 10, tidy["temperature"], atol=1e-5)


@pytest.mark.parametrize("name", ["rainibk/rainibk.csv", "uwme/prcp.csv", "uwme/located.csv"])
def test_real_ensembles_lose_no_row_and_no_digit(real_data, name):
    found, plain = read_table(real_data / name), pd.read_csv(real_data / name, dtype=str)
    for column in set(found.select_dtypes(float)) & set(plain):
        np.testing.assert_array_equal(np.sort(found[column]), np.sort([float(text) for text in plain[column]]))
    assert len(found) == len(plain)
    assert found["time"].dt.year.between(2000, 2013).all()


@settings(SEEDED, max_examples=40)
@given(tables(), st.sampled_from(["long", "wide", "no header", "workbook"]), st.sampled_from(",;\t"))
def test_every_layout_gives_the_same_table(tmp_path, table, layout, delimiter):
    path, keys = tmp_path / "table.csv", [key for key in ("station", "time") if key in table]
    names, reading = list(table.columns.drop(keys)), {}
    form = {"sep": delimiter, "index": False, "date_format": "%Y-%m-%d %H:%M", "decimal": ".,"[delimiter == ";"]}
    if layout == "long":
        table.melt(keys).sample(frac=1, random_state=0).to_csv(path, **form)
    elif layout == "wide" and "station" in table:
        wide, reading = table.pivot(index="time", columns="station"), {"layout": "wide"}
        wide.set_axis([f"{station} {name}" for name, station in wide], axis=1).reset_index().to_csv(path, **form)
    elif layout == "workbook":
        with pd.ExcelWriter(path := tmp_path / "table.xlsx") as book:
            pd.DataFrame({"About": ["Invented values"]}).to_excel(book, sheet_name="Notes")
            table.to_excel(book, sheet_name="Hours", index=False, startrow=2)
    else:
        table.to_csv(path, header=False, **form)
        reading = {"names": list(table)}
    assert_same(read_table(path, require=names[:1], reading=reading), table)


PIECES = ["", "\n", "\n\n", ",", ";", "\t", " ", '"', "#", "-", "9", "1,2", "2020-01-01", "time", "x", ":", "(", "é"]


@settings(SEEDED, max_examples=150)
@given(st.data())
def test_damaged_text_gives_a_table_or_a_clear_error_in_bounded_time(tmp_path, data):
    text = data.draw(st.sampled_from(list(FORMS.values())))[: data.draw(st.sampled_from([60, 300, 1500]))]
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(text)))
        piece = data.draw(st.sampled_from(PIECES)) * data.draw(st.sampled_from([1, 1, 1, 3, 3000]))
        text = text[:at] + piece + text[at + data.draw(st.sampled_from([0, 1, 30])) :]
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    start = time.process_time()
    try:
        assert read_table(tmp_path / "table.csv", require=["time"])["time"].notna().all()
    except ExframeError as error:
        assert "table.csv" in str(error)
    # Many times what any of these takes: it tells a search without end, and measures no speed.
    assert time.process_time() - start < 10
