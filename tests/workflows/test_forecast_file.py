import shutil
from pathlib import Path

import cf_units
import numpy as np
import pandas as pd
import pytest
import synthetic
import xarray as xr
from cf_checker import assert_cf, findings

import exframe
from exframe import Variable
from exframe.data.cf_attributes import cf_attributes
from exframe.workflows.forecast_file import whole_times

STORED = Path(__file__).parents[1] / "format-1"


@pytest.mark.parametrize(("model", "inputs"), [("stations", "latest.csv"), ("grid.ckpt", "fields.nc")])
def test_stations_and_maps_follow_the_cf_conventions(model, inputs, tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "copy")
    exframe.predict(folder / model, folder / inputs, tmp_path / "f.nc", quantiles=[0.9])
    assert_cf(tmp_path / "f.nc")
    written = xr.load_dataset(tmp_path / "f.nc", decode_timedelta=False)
    assert ((written["valid_time"] - written["time"]) / np.timedelta64(1, "h") == written["lead"]).all()
    assert written.attrs.get("featureType") == ("timeSeries" if model == "stations" else None)
    # The checker can fail, and its finding on the dimension called time is about the name alone.
    del written.attrs["title"]
    written.rename(time="issued").to_netcdf(tmp_path / "other.nc", unlimited_dims=["issued"])
    found = " ".join(findings(tmp_path / "other.nc"))
    assert "title" in found and "standard_name='time'" not in found


@pytest.mark.parametrize(
    ("name", "unit", "meant", "standard_name"),
    [
        ("ff", "kt", "knot", "wind_speed"),
        ("gust_max_6h", "m/s", "m s-1", "wind_speed_of_gust"),
        ("tmin", "C", "degC", "air_temperature"),
        ("soil_temperature", "°F", "degF", None),
        ("rr", "0.1 kg m-2", "0.1 mm", "lwe_thickness_of_precipitation_amount"),
        ("power", "MW", "MW", None),
    ],
)
def test_units_are_spelt_for_udunits_and_a_standard_name_is_never_a_guess(name, unit, meant, standard_name):
    attrs = cf_attributes(Variable.decide(name, unit))
    assert cf_units.Unit(attrs["units"]).convert(7.0, meant) == pytest.approx(7)
    assert attrs.get("standard_name") == standard_name


def test_pieces_are_cut_again_between_issue_times():
    cases = xr.Dataset({"x": ("case", np.arange(9))}, {"time": ("case", [0, 0, 1, 1, 1, 1, 1, 2, 3])})
    pieces = whole_times(cases.isel(case=slice(start, start + 3)) for start in (0, 3, 6))
    assert [piece["x"].values.tolist() for piece in pieces] == [[0, 1], [2, 3, 4, 5, 6, 7], [8]]


@pytest.mark.parametrize("name", ["f.nc", "f.csv", None])
def test_a_large_forecast_goes_through_a_file_and_is_the_same(run, tmp_path, monkeypatch, name):
    time, site, x, _ = synthetic.Synthetic(days=10).table()
    inputs = tmp_path / "new.csv"
    pd.DataFrame({"time": time, "site": site, "a": x[:, 0], "b": x[:, 1]}).drop(index=4).to_csv(inputs)
    whole = exframe.predict(run, inputs, tmp_path / "whole.csv", quantiles=[0.9])
    monkeypatch.setattr("exframe.workflows.predict._IN_MEMORY", 0)
    with exframe.predict(run, inputs, name and tmp_path / name, quantiles=[0.9]) as streamed:
        assert streamed.encoding["source"].endswith(".nc")
        xr.testing.assert_equal(streamed, whole)
    if name == "f.csv":
        assert (tmp_path / name).read_bytes() == (tmp_path / "whole.csv").read_bytes()
        assert b"\r" not in (tmp_path / name).read_bytes()
