"""One known field of rain, and writing it as services do: in any format, unit, kind of period and scanning mode."""

import numpy as np
import pandas as pd
import xarray as xr

LATITUDE, LONGITUDE = np.arange(52, 49.9, -0.5), np.arange(-1.5, 1.1, 0.5)
STEP = 3


def rain(runs=3, leads=4, members=3, seed=0, first="2024-02-27"):
    """Amounts in mm over the 3 h that end at each lead, as (time, lead, member, latitude, longitude)."""
    random, shape = np.random.default_rng(seed), (runs, leads, members, len(LATITUDE), len(LONGITUDE))
    coords = {
        "time": pd.date_range(first, periods=runs),
        "lead": STEP * np.arange(1, leads + 1),
        "member": np.arange(members),
        "latitude": LATITUDE,
        "longitude": LONGITUDE,
    }
    values = (random.gamma(0.8, 4, shape) * (random.random(shape) < 0.6)).round(1)
    return xr.DataArray(values, coords, list(coords), attrs={"units": "mm"})


def by_valid_time(amounts):
    """Without leads, as an analysis."""
    stacked = amounts.stack(case=("time", "lead"))
    valid = stacked.time.values + stacked.lead.values.astype("m8[h]")
    return stacked.drop_vars(["case", "time", "lead"]).rename(case="time").assign_coords(time=valid)


def gauges(amounts, name="rain"):
    """A table of three gauges that lie off the cells' centres, and observe what the first member has there."""
    cells = {"latitude": [51.5, 50.0, 51.0], "longitude": [-1.0, 0.5, 0.0]}
    at = {key: xr.DataArray(values, {"station": ["a", "b", "c"]}) for key, values in cells.items()}
    table = by_valid_time(amounts.isel(member=0, drop=True)).sel(at).to_dataframe(name).reset_index()
    return table.assign(latitude=table.latitude + 0.13, longitude=table.longitude - 0.21)


def ranges(amounts, kind):
    """(start, end, amounts) for each lead: over `steps`, as `totals`, or in `buckets` of 6 h."""
    for end in amounts.lead.values.tolist():
        start = {"steps": end - STEP, "totals": 0, "buckets": (end - 1) // 6 * 6}[kind]
        yield start, end, amounts.sel(lead=slice(start + 1, end)).sum("lead")


def message(values, edition=2, mode=0, sample="regular_ll_sfc", grid=None, **keys):
    """A GRIB message of values (latitude, longitude) that run south and east, stored in any scanning mode."""
    import eccodes

    north, east = (LATITUDE[::-1] if mode & 64 else LATITUDE), (LONGITUDE[::-1] if mode & 128 else LONGITUDE)
    if grid is None:
        grid = {
            "Ni": len(east),
            "Nj": len(north),
            "iDirectionIncrementInDegrees": 0.5,
            "jDirectionIncrementInDegrees": 0.5,
        }
        for name, axis in (("latitude", north), ("longitude", east % 360 if edition == 2 else east)):
            grid |= {f"{name}OfFirstGridPointInDegrees": axis[0], f"{name}OfLastGridPointInDegrees": axis[-1]}
    values = np.array(values, dtype=np.float64)
    if values.ndim == 2:
        values = values[:: -1 if mode & 64 else 1, :: -1 if mode & 128 else 1]
        values = values.T.copy() if mode & 32 else values.copy()
        values[1::2] = values[1::2, ::-1] if mode & 16 else values[1::2]
    handle = eccodes.codes_grib_new_from_samples(f"{sample}_grib{edition}")
    for key, value in {
        **grid,
        **({"scanningMode": mode} if values.ndim == 2 else {}),
        "bitsPerValue": 24,
        **keys,
    }.items():
        eccodes.codes_set(handle, key, value)
    if np.isnan(values).any():
        eccodes.codes_set(handle, "bitmapPresent", 1)
    eccodes.codes_set_values(handle, np.nan_to_num(values, nan=9999).ravel())
    data = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return data


def rain_messages(amounts, kind="totals", edition=2, numbered=True, **keys):
    """(run, member, message) in mm, or for the first edition in m."""
    for start, end, field in ranges(amounts, kind):
        for run, member in np.ndindex(field.shape[:2]):
            own = {"productDefinitionTemplateNumber": 11 if numbered else 8, "paramId": 228228}
            if edition == 1:
                own = {"paramId": 228, "timeRangeIndicator": 4, "dataType": "pf" if numbered else "fc"}
            own |= {
                "dataDate": int(field.time[run].dt.strftime("%Y%m%d")),
                "dataTime": 0,
                "stepRange": f"{start}-{end}",
            }
            own |= {"number": int(field.member[member])} if numbered else {}
            yield run, member, message(field[run, member] / (1000 if edition == 1 else 1), edition, **own, **keys)


def write_grib(path, amounts, kind="totals", **options):
    path.write_bytes(b"".join(data for _, _, data in rain_messages(amounts, kind, **options)))
    return path
