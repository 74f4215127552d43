"""Giving forecasts their observations by label: the station or position, and the time that the forecast is about."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from exframe.data.tables.stations import recognise
from exframe.errors import ExframeError, some
from exframe.geodesy import chord, unit_vectors
from exframe.verification.records import Records, agreed, numbered

# Enough for positions stored in single precision or with four decimals, and far less than any grid's step.
_SAME_PLACE_KM = 0.02


def joined(forecasts: Records, observations: Records) -> Records:
    """The forecasts with `observed` filled in, NaN where nothing matches, and a note of how many did."""
    pair, partner = (forecasts, observations), _partners(forecasts, observations)
    keys = [np.concatenate([partner[forecasts.site], observations.site])]
    times = [records.valid for records in pair]
    if times[0] is not None and times[1] is not None:
        keys.append(np.concatenate([times[0], times[1]]))
    elif any(time is not None and time.min() != time.max() for time in times):
        undated = pair[times[0] is not None].source
        raise ExframeError(f"{undated} has no times to join by. Name their column with --columns.time NAME.")
    count, given = len(forecasts.site), observations.values[:, 0]
    values = np.concatenate([np.full(count, np.nan), given])
    # An observation, such as a total since the start of the run, may depend on the lead as well.
    for more in (None, np.concatenate([forecasts.lead, observations.lead])):
        number = numbered(*keys, more)
        if (found := agreed(values, number)) is not None:
            break
    else:
        raise ExframeError(
            f"{observations.source} has different observations for one place and time. "
            "Name the columns that tell them apart with --columns.station and --columns.time."
        )
    observed, issued = found[number[:count]], ~np.isnan(forecasts.values).all(axis=1)
    matched = issued & ~np.isnan(observed)
    if not matched.any():
        raise ExframeError(
            f"No forecast matches an observation. {_extent(forecasts)}; {_extent(observations)}. "
            "A forecast is about its time plus its lead, at the same station or position."
        )
    note = (
        f"Matched {matched.sum():,} of the {issued.sum():,} forecasts in {forecasts.source} "
        f"with an observation in {observations.source}."
    )
    if forecasts.label == "station" and (partner < 0).any():
        note += f" These stations have none: {some(forecasts.sites['station'][partner < 0])}."
    sites = forecasts.sites.copy()
    for name in ("lat", "lon"):
        theirs = np.where(partner < 0, np.nan, observations.sites[name].to_numpy()[partner])
        sites[name] = np.where(sites[name].isna(), theirs, sites[name])
    notes = [*forecasts.notes, *observations.notes, note]
    return replace(forecasts, observed=observed, observed_units=observations.units, sites=sites, notes=notes)


def _partners(forecasts: Records, observations: Records) -> np.ndarray:
    """For each site of the forecasts, the observations' site, or -1."""
    ours, theirs = forecasts.sites, observations.sites
    if forecasts.label == observations.label == "station":
        names = ours["station"].replace(recognise(ours["station"], list(theirs["station"])))
        return pd.Index(theirs["station"]).get_indexer(names)
    here, there = (np.flatnonzero(sites["lat"].notna() & sites["lon"].notna()) for sites in (ours, theirs))
    if len(here) and len(there):
        points, known = (
            unit_vectors(*sites[["lat", "lon"]].to_numpy()[rows].T) for sites, rows in ((ours, here), (theirs, there))
        )
        nearest = KDTree(known).query(points, distance_upper_bound=float(chord(_SAME_PLACE_KM)))[1]
        partner = np.full(len(ours), -1)
        partner[here] = np.append(there, -1)[nearest]
        return partner
    if len(ours) == len(theirs) == 1:
        return np.zeros(1, dtype=np.intp)
    nameless = observations if forecasts.label == "station" else forecasts
    raise ExframeError(f"{nameless.source} has no stations to join by. Name their column with --columns.station NAME.")


def _extent(records: Records) -> str:
    valid, places = records.valid, f" at {some(records.sites['station'], 3)}" if records.label else ""
    period = "" if valid is None else f" from {valid.min().astype('M8[m]')} to {valid.max().astype('M8[m]')}"
    return f"{records.source} has values{places}{period}"
