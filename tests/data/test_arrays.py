import numpy as np
import pytest
import xarray as xr

from exframe.data.arrays import find_coordinate, is_array_file, open_arrays, write_netcdf
from exframe.errors import ExframeError


@pytest.fixture
def data():
    values = np.random.default_rng(0).random((2, 30, 40))
    coords = {"step": np.array([90, 180], "m8[m]").astype("m8[ns]"), "Lat": np.arange(30.0), "x": np.arange(40.0)}
    data = xr.Dataset({"sun": (("step", "Lat", "x"), values, {"units": "hours"})}, coords)
    data.x.attrs["units"] = "degrees_east"
    return data


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT", "zarr"])
def test_formats_are_known_by_content_and_only_leads_become_durations(data, kind, tmp_path):
    path = tmp_path / "file.dat"
    data.to_zarr(path, consolidated=False) if kind == "zarr" else data.to_netcdf(path, format=kind)
    assert is_array_file(path)
    with open_arrays(path) as opened:
        xr.testing.assert_equal(opened, data)
        roles = [find_coordinate(opened.sun, role) for role in ("lead", "latitude", "longitude", "member")]
    assert roles == ["step", "Lat", "x", None]


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_truncated_file_is_refused(data, kind, tmp_path):
    path = tmp_path / "cut.nc"
    data.to_netcdf(path, format=kind)
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(ExframeError, match="cut.nc.*etch it again"):
        open_arrays(path)


def test_other_files_are_refused(data, tmp_path):
    (tmp_path / "a.csv").write_text("GRIB file,value\n1,2\n")
    assert not is_array_file(tmp_path / "a.csv")
    with pytest.raises(ExframeError, match="is not NetCDF, Zarr or GRIB"):
        open_arrays(tmp_path / "a.csv")
    with pytest.raises(ExframeError, match="no member among"):
        find_coordinate(data, "member", required=True)


def test_writing_forgets_the_input_packing(data, tmp_path):
    data.sun.encoding = {"dtype": "int16", "scale_factor": 0.5}
    write_netcdf(data.assign_attrs(strict=True, nothing=None), tmp_path / "out.nc")
    with open_arrays(tmp_path / "out.nc") as written:
        xr.testing.assert_equal(written, data)
        assert written.attrs["strict"] == 1


def test_grib_with_mixed_levels_opens_whole_and_leaves_no_index(real_data, tmp_path):
    parts = [real_data / "meteonet" / f"arpege_{kind}_SE_20180501000000.grib" for kind in ("2m", "10m")]
    (tmp_path / "both").write_bytes(b"".join(part.read_bytes() for part in parts))
    both = open_arrays(tmp_path / "both")
    assert {"t2m", "u10"} <= set(both.data_vars)
    assert both.step.values[1] == np.timedelta64(1, "h")
    assert (find_coordinate(both, "time"), find_coordinate(both, "lead")) == ("time", "step")
    assert [path.name for path in tmp_path.iterdir()] == ["both"]
    (tmp_path / "cut.grib").write_bytes(parts[0].read_bytes()[:-100])
    with pytest.raises(ExframeError, match="cut.grib"):
        open_arrays(tmp_path / "cut.grib")
