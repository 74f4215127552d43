"""However one field is written, the same amounts are read."""

import numpy as np
import pytest
import xarray as xr
from field_files import STEP, rain, rain_messages, ranges

from exframe.data.fields import Catalogue, Grid
from exframe.data.pairing import Extract, Places

TRUTH = rain()
LATITUDE, LONGITUDE = (axis.values.ravel() for axis in xr.broadcast(TRUTH.latitude, TRUTH.longitude))


def as_grib(pick, folder):
    edition, split = pick(1, 2), pick("run", "member", "none")
    mode = pick(0, 64, 128, 192, 32, 96, 224, *([16, 80, 48] if edition == 2 else []))
    options = {"edition": edition, "numbered": pick(True, False), "mode": mode}
    for run, member, data in rain_messages(TRUTH, pick("steps", "totals", "buckets"), **options):
        with (folder / {"run": f"{run}", "member": f"{member}", "none": "all"}[split]).open("ab") as file:
            file.write(pick(b"", b"\x01\r\r\nHTXA50 EGRR\r\r\n") + data)
    return sorted(folder.iterdir())


def as_arrays(pick, folder):
    period = pick("steps", "totals", "unmarked totals", "buckets", "rate", "bounds", "bucket bounds")
    kind = "buckets" if "bucket" in period else "totals" if "totals" in period else "steps"
    starts, ends, fields = zip(*ranges(TRUTH, kind), strict=True)
    unit, factor = pick(("mm", 1), ("m", 1e-3), ("kg m-2", 1), ("inch", 1 / 25.4))
    if period == "rate":
        unit, factor = pick(("kg m-2 s-1", 1 / 3600 / STEP), ("mm/h", 1 / STEP), ("mm day-1", 24 / STEP))
    attrs = {"units": unit} | ({"GRIB_stepType": "accum"} if period in ("totals", "buckets") else {})
    field = (xr.concat(fields, TRUTH.lead) * factor).astype(pick("f4", "f8")).assign_attrs(attrs)
    data = field.to_dataset(name="tp")
    data = data.assign_coords(longitude=pick(data.longitude, data.longitude % 360))
    sites = pick("regular", "curvilinear", "mesh", "radians")
    if sites == "regular":
        data = data.isel(latitude=slice(None, None, pick(1, -1)))
    elif sites == "curvilinear":
        north, east = (axis.values for axis in xr.broadcast(data.latitude, data.longitude))
        data = data.drop_vars(["latitude", "longitude"]).rename(latitude="j", longitude="i")
        data = data.assign(XLAT=(("j", "i"), north), XLONG=(("j", "i"), east))
    else:
        data = data.stack(cell=("latitude", "longitude")).reset_index("cell")
        for name in ("latitude", "longitude") if sites == "radians" else ():
            data[name] = np.radians(data[name]).assign_attrs(units="radian")
    data = data.rename(member=pick("member", "number", "realization"))
    data = data.transpose(*np.random.default_rng(pick(*range(99))).permutation(list(data.dims)))
    hours, pieces = np.array([starts, ends]).T, []
    if "bounds" in period or pick(True, False):
        for run in (data.isel(time=index) for index in range(data.sizes["time"])):
            issue, stamp = run.time.values, pick(0, 1) if period == "bounds" else 1
            run = run.drop_vars("time").rename(lead="time").assign_coords(time=issue + hours[:, stamp].astype("m8[h]"))
            run["run_start"] = ((), issue, {"standard_name": "forecast_reference_time"})
            if "bounds" in period:
                run["bnds"], run.time.attrs["bounds"] = (("time", "nv"), issue + hours.astype("m8[h]")), "bnds"
                run.time.encoding["units"] = "hours since 2000-01-01"
            pieces.append(run.set_coords("run_start") if pick(True, False) else run)
    else:
        lead = pick(
            data.lead, data.lead.astype("m8[h]").astype("m8[s]"), (data.lead * 60).assign_attrs(units="minutes")
        )
        pieces.append(data.assign_coords(lead=lead).rename(lead=pick("lead", "step")))
    form = pick("netcdf", "netcdf", "zarr", "memory")
    for index, piece in enumerate(pieces if form != "memory" else ()):
        piece.to_netcdf(folder / f"{index}") if form == "netcdf" else piece.to_zarr(folder / f"{index}", zarr_format=2)
    return pieces if form == "memory" else sorted(folder.iterdir())


@pytest.mark.parametrize("seed", range(60))
def test_every_encoding_gives_the_same_amounts(seed, tmp_path):
    random = np.random.default_rng(seed)
    files = (as_arrays if seed % 3 else as_grib)(lambda *choices: choices[random.integers(len(choices))], tmp_path)
    before = sorted(tmp_path.rglob("*"))
    with Catalogue(files) as catalogue:
        field, places = catalogue.field("tp"), Places(Grid.of_stations(None, LATITUDE + 0.1, LONGITUDE - 0.1))
        for hours in (3, 6):
            amounts = Extract.of(field, hours * 3600, places=places).to("mm")
            expected = TRUTH.rolling(lead=hours // STEP).sum().dropna("lead").round(1)
            assert (amounts.moments["lead"] / 3600).tolist() == expected.lead.values.tolist() * 3
            assert (
                amounts.moments["issue"].unique().astype("M8[s]").tolist() == TRUTH.time.values.astype("M8[s]").tolist()
            )
            values = amounts.read(np.arange(len(amounts.moments)))
            # As close as the rule for events asks, so that no tie with a threshold is lost.
            np.testing.assert_allclose(values, expected.values.reshape(values.shape), rtol=2.5e-7, atol=0)
    assert sorted(tmp_path.rglob("*")) == before
