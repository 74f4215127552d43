"""A DataFrame or Dataset goes wherever a file does."""

import gc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from station_tables import SPLIT, table

import exframe
from exframe.data.tables import column_names, read_table
from exframe.errors import ExframeError
from exframe.files import find
from exframe.settings import plain

FRAME = table(2)[["station", "time", "wind_speed"]]
INDEXED = FRAME.set_index(["station", "time"])
LOCAL = FRAME.assign(time=FRAME["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))


@pytest.mark.parametrize(
    "given",
    [
        FRAME,
        [FRAME[:100], FRAME[100:]],
        INDEXED,
        INDEXED["wind_speed"],
        INDEXED.to_xarray(),
        INDEXED.to_xarray()["wind_speed"].assign_attrs(checked=True, history=None),
        LOCAL.set_index("time").rename_axis(None),
        LOCAL.set_index(["station", "time"]).to_xarray(),
        FRAME.assign(wind_speed=[str(value) if at % 2 else value for at, value in enumerate(FRAME["wind_speed"])]),
    ],
)
def test_any_form_in_memory_gives_the_same_table(given):
    pd.testing.assert_frame_equal(read_table(given), FRAME, check_dtype=False, check_exact=True)


def test_names_and_units():
    frame = FRAME.copy()
    frame.attrs["units"] = {"wind_speed": "kt"}
    assert read_table(frame).attrs["units"] == {"wind_speed": "kt"}
    assert column_names(frame) == ["station", "time", "wind_speed"]


def test_the_packing_of_an_opened_file_does_not_round_new_values():
    data = xr.Dataset({"x": ("time", [0.123, 1e6])})
    data["x"].encoding = {"dtype": "int16", "scale_factor": 0.1}
    np.testing.assert_array_equal(xr.load_dataset(find(data, "x")[0])["x"], [0.123, 1e6])


def test_a_temporary_copy_goes_with_its_frame():
    frame = FRAME.copy()
    [path] = find(frame, "x")
    assert path.exists()
    del frame
    gc.collect()
    assert not path.parent.exists()


@pytest.mark.parametrize("given", [INDEXED, INDEXED.to_xarray()])
def test_a_kept_copy_is_named_by_its_content(given):
    assert plain(given) == plain(given.copy(deep=True)) != plain(given + 0.1)


def test_a_run_repeats_from_its_folder_or_says_what_it_needs(tmp_path):
    data = {"class_path": "Stations", "init_args": {"observations": FRAME, "target": "wind_speed", "split": SPLIT}}
    config = {"data": data, "model": {"backbone": "MLP", "head": "NormalHead"}, "trainer": {"max_epochs": 1}}
    run = exframe.fit(config, tmp_path / "run")
    assert exframe.predict(run, FRAME[FRAME["time"] > "2020-01-30 16:00"])["probability"].sizes["time"] == 1
    assert exframe.inspect(run / "config.yaml").description.target.count == 2 * 20 * 24
    Path(plain(FRAME)).unlink()
    with pytest.raises(ExframeError, match="data.observations was a DataFrame given in Python.*same data again"):
        exframe.inspect(run / "config.yaml")
