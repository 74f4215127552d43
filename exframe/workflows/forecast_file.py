"""The dataset that `predict` gives: its layout, and what the CF conventions ask of it."""

from collections.abc import Iterable, Iterator
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from exframe.data.cf_attributes import CELL_METHODS, cf_attributes
from exframe.data.datamodule import Samples
from exframe.data.description import Description


def whole_times(pieces: Iterable[xr.Dataset]) -> Iterator[xr.Dataset]:
    """Pieces of cases in the order of time, cut again so that no issue time lies in two of them."""
    rest: list[xr.Dataset] = []
    for piece in pieces:
        cases = joined([*rest, piece])
        first_of_last = int(np.searchsorted(cases["time"].values, cases["time"].values[-1]))
        rest = [cases.isel(case=slice(first_of_last, None))]
        if first_of_last:
            yield cases.isel(case=slice(first_of_last))
    yield from rest


def joined(pieces: Iterable[xr.Dataset], dim: str = "case") -> xr.Dataset:
    """Pieces that share everything that does not run along `dim`."""
    return xr.concat(list(pieces), dim, data_vars="minimal", coords="minimal", compat="override", join="override")


def by_time_and_station(
    cases: xr.Dataset, samples: Samples, cutoffs: np.ndarray, score: str, every_site: bool = False
) -> xr.Dataset:
    """Flat cases over (time, station, lead, event), with the warning beside the probability.

    Stations without a case are left out, unless `every_site` is asked for.
    """
    description, sites, site = samples.description, samples.sites, cases["site_index"].values
    times, row = np.unique(cases["time"].values, return_inverse=True)
    used = np.arange(len(sites)) if every_site else np.unique(site)
    events, variable = description.events, description.target.name
    quantity = cf_attributes(description.target.variable)
    forecasts = xr.Dataset(
        coords={
            "time": ("time", times, {"standard_name": "forecast_reference_time", "long_name": "issue time (UTC)"}),
            "station": ("station", np.array(sites.names)[used], {"cf_role": "timeseries_id", "long_name": "station"}),
            "lead": ("lead", cases["lead"].values, {"standard_name": "forecast_period", "units": "hour"}),
            "latitude": ("station", sites.latitude[used], {"standard_name": "latitude", "units": "degrees_north"}),
            "longitude": ("station", sites.longitude[used], {"standard_name": "longitude", "units": "degrees_east"}),
            "tail": ("event", events.tail, _share("share of training cases that sets the threshold")),
        }
    )
    if events.names:
        forecasts.coords["event_name"] = ("event", list(events.names), {"long_name": "name of the warning level"})
    attrs = {
        "probability": _share(f"probability that {variable} {events.operator} threshold"),
        "mean": {"long_name": f"mean of {variable}", **quantity},
        "quantile": {"long_name": f"quantile of {variable}", **quantity},
        "power_mean": _share("power mean of the members; ranks cases but is not a probability"),
    }
    for name in (name for name in attrs if name in cases):
        values = np.full((len(times), len(used), *cases[name].shape[1:]), np.nan, dtype=np.float32)
        values[row, np.searchsorted(used, site)] = cases[name].values
        forecasts[name] = (("time", "station", *cases[name].dims[1:]), values, attrs[name])
    if "level" in cases.coords:
        forecasts.coords["level"] = ("level", cases["level"].values, _share("probability of not passing the quantile"))
    limits = samples.thresholds.numpy()[used]
    forecasts["threshold"] = (("station", "event"), limits, {"long_name": f"threshold of {variable}", **quantity})
    forecasts["cutoff"] = (("lead", "event"), cutoffs, _share(f"cut-off with the best validation {score}"))
    probability, cutoff = forecasts["probability"], forecasts["cutoff"]
    warning = (probability >= cutoff).where(probability.notnull() & cutoff.notnull()).astype(np.float32)
    flags = {"flag_values": np.array([0, 1], dtype=np.float32), "flag_meanings": "no_warning warning"}
    forecasts["warning"] = (
        warning.dims,
        warning.values,
        {"long_name": "1 where probability >= cutoff, else 0", **flags},
    )
    return forecasts


def described(forecasts: xr.Dataset, description: Description, source: str) -> xr.Dataset:
    """Stations or maps, with their valid times, the target's period and the file's own attributes."""
    variable, leads = description.target.variable, forecasts["lead"].values
    valid = forecasts["time"].values[:, None] + np.round(3600 * np.nan_to_num(leads)).astype("timedelta64[s]")
    times = (("time", "lead"), valid, {"standard_name": "time", "long_name": "valid time (UTC)"})
    forecasts = forecasts.assign_coords(valid_time=times)
    if variable.period in CELL_METHODS and variable.hours and np.isfinite(leads).all():
        forecasts["lead_bounds"] = (("lead", "bound"), leads[:, None] - [variable.hours, 0])
        forecasts["lead"].attrs["bounds"] = "lead_bounds"
        for name in {"probability", "mean", "quantile"} & set(forecasts):
            forecasts[name].attrs["cell_methods"] = f"lead: {CELL_METHODS[variable.period]}"
    facts = {key: getattr(variable, key) for key in ("kind", "lower", "upper", "period", "hours")}
    return forecasts.assign_attrs(
        Conventions="CF-1.11",
        title=f"Forecast of the probability that {description.target.name} {description.events.operator} threshold",
        history=f"Written by exframe {version('exframe')} predict",
        source=source,
        variable=description.target.name,
        operator=description.events.operator,
        **{f"variable_{key}": fact for key, fact in facts.items() if fact not in (None, "")},
        **({"featureType": "timeSeries"} if "station" in forecasts.dims else {}),
    )


def _share(meaning: str) -> dict[str, Any]:
    return {"long_name": meaning, "units": "1"}
