"""Finding an array's coordinates by their CF attributes or their usual names."""

import re
from collections.abc import Mapping

import xarray as xr

# For each role: CF standard names, then the usual names, best first.
_ROLES: dict[str, tuple[tuple[str, ...], str]] = {
    "latitude": (("latitude",), "latitude lat lats station_latitude nav_lat xlat xlat_m gridlat_0 clat"),
    "longitude": (("longitude",), "longitude lon lons long station_longitude nav_lon xlong xlong_m gridlon_0 clon"),
    "y": (("projection_y_coordinate", "grid_latitude"), "y rlat"),
    "x": (("projection_x_coordinate", "grid_longitude"), "x rlon"),
    "altitude": (("surface_altitude", "altitude"), "altitude station_altitude elevation alt"),
    "member": (
        ("realization",),
        r"member number reali[sz]ation ens(emble)?_?member ens(emble)?\d* members member_id n_?ens eps(d_1)? "
        r"perturbation_?(number)?",
    ),
    "lead": (
        ("forecast_period",),
        "lead step lead_time leadtime forecast_period prediction_timedelta (forecast|fcst|f)_?h(ou)?rs? lead_hours "
        "(lead(_?time)?|forecast)_?days?",
    ),
    "level": (
        ("air_pressure", "height"),
        r"level pressure_level isobaric\w* plev\w* lev height\w* depth\w* pressure\d* hybrid\d* model_level\w*",
    ),
    "station": (
        ("platform_id",),
        "station station_id stations stn site site_id location wmo_id station_name spot_index",
    ),
    "threshold": ((), "threshold"),
}
_DEGREES = {"latitude": r"degrees?_?n(orth)?", "longitude": r"degrees?_?e(ast)?"}
OPERATOR = "spp__relative_to_threshold"


def find_role(variables: Mapping[str, xr.Variable], role: str, dims: tuple[str, ...] = ()) -> str | None:
    """The name of the variable, or else of the one among `dims`, that has this role. A dimension wins a tie."""
    standard_names, usual = _ROLES[role]
    names = list(dict.fromkeys([*variables, *dims]))
    attrs = {name: variables[name].attrs if name in variables else {} for name in names}
    if role == "station" and (ids := [name for name in names if attrs[name].get("cf_role") == "timeseries_id"]):
        return ids[0]
    found = [name for wanted in usual.split() for name in names if re.fullmatch(wanted, name, re.I)]
    found += [name for name in names if _is_marked(attrs[name], role, standard_names)]
    if role in _DEGREES:
        # A rotated grid's axes are often called lat and lon.
        projected = _ROLES["y"][0] + _ROLES["x"][0]
        found = [name for name in found if attrs[name].get("standard_name") not in projected]
    return min(found, key=lambda name: (name not in variables, name not in dims), default=None)


def _is_marked(attrs: Mapping[str, object], role: str, standard_names: tuple[str, ...]) -> bool:
    return (
        str(attrs.get("standard_name")) in standard_names
        or (role in _DEGREES and bool(re.fullmatch(_DEGREES[role], str(attrs.get("units")), re.I)))
        or (role == "level" and attrs.get("axis") == "Z")
        or (role == "threshold" and OPERATOR in attrs)
    )
