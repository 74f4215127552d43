import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from make_knmi_table import cut
from simulators.knmi import write
from station_tables import whole

import exframe
from exframe.datamodules import KNMI, Stations
from exframe.datamodules.knmi import VARIABLES, read_knmi
from exframe.errors import ExframeError

ROWS = """Legend, with commas = and signs

# STN,YYYYMMDD,   HH,   DD,   FH,   FF,   FX,    T,   TD,   RH,    P,    U

  260,20111231,   22,  240,   30,   20,   40,  -36,  -41,   -1,10217,   99
  260,20111231,   23,  990,   10,   10,   20,   -1,     ,   12,     ,   80
  260,20111231,   24,    0,    0,    0,   10,    0,    0,     , 9990,   81
  260,20120101,    1, 2650,     ,     ,     ,     ,     ,    0,     ,     \n"""


def test_units_codes_and_hour_24(tmp_path):
    with zipfile.ZipFile(tmp_path / "uurgeg_260_2011-2020.zip", "w") as archive:
        archive.writestr("uurgeg_260_2011-2020.txt", ROWS.replace("\n", "\r\n"))
    found = read_knmi(list(tmp_path.iterdir()), list(VARIABLES))
    assert list(found.time) == list(pd.date_range("2011-12-31 22:00", periods=4, freq="h"))
    expected = {
        "wind_speed": [3, 1, 0, np.nan],
        "wind_direction": [240, np.nan, np.nan, np.nan],
        "temperature": [-3.6, -0.1, 0, np.nan],
        "precipitation": [0, 1.2, np.nan, 0],
        "pressure": [1021.7, np.nan, 999, np.nan],
    }
    pd.testing.assert_frame_equal(found[list(expected)], pd.DataFrame(expected))


def test_the_reader_equals_the_tidy_table(real_data):
    tidy = pd.read_parquet(real_data / "knmi/tidy_2016_2018.parquet").astype({"station": str})
    pd.testing.assert_frame_equal(cut(real_data / "knmi/hourly"), tidy, check_dtype=False, rtol=1e-12, atol=0)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("knmi")
    write(folder, days=40)
    return folder


def test_its_samples_are_those_of_the_same_table_and_it_forecasts_from_both(root, tmp_path):
    files = sorted(root.glob("*.zip"))
    read_knmi(files, list(VARIABLES)).to_parquet(tmp_path / "table.parquet")
    knmi = KNMI(str(root))
    table = Stations(str(tmp_path / "table.parquet"), "wind_speed", str(root / "stations.csv"))
    assert knmi.description.target.units == "m/s"
    torch.testing.assert_close(whole(knmi.samples("val")), whole(table.samples("val")), equal_nan=True)
    torch.testing.assert_close(whole(knmi.read(files)), whole(knmi.read([tmp_path / "table.parquet"])), equal_nan=True)


@pytest.mark.parametrize(("preset", "head"), [("knmi-wind", "MRiceHead"), ("knmi-rain", "MixedLogNormalHead")])
def test_the_presets_beat_climatology_on_simulated_files(root, tmp_path, preset, head):
    overrides = {"data.root": str(root), "data.batch_size": 64, "trainer.max_epochs": 2}
    scores = exframe.compare(
        preset, tmp_path, overrides={**overrides, "scoring.resamples": 0, "data.leads": [1]}
    ).scores
    assert set(scores.model) == {"BCEHead", head, "climatology", "persistence"}
    crps = scores[scores.metric == "crps"].set_index("model").value
    assert crps[head] < 0.9 * crps["climatology"]


def test_mistakes(tmp_path):
    with pytest.raises(ExframeError, match="data.root.*holds no uurgeg"):
        KNMI(str(tmp_path)).samples("train")
    with pytest.raises(ExframeError, match="data.target.*Did you mean 'precipitation'"):
        KNMI(str(tmp_path), "precip")
