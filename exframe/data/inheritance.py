"""The description on which a trained model goes on learning from other data."""

from dataclasses import replace

import numpy as np

from exframe.data.description import Description, Sites
from exframe.errors import ExframeError


def new_sites(earlier: Description, own: Description) -> np.ndarray:
    """The indices of `own`'s sites that `earlier` does not have."""
    known = set(earlier.sites.names)
    return np.flatnonzero([name not in known for name in own.sites.names])


def joined(earlier: Description, own: Description) -> Description:
    """`earlier`, with `own`'s split, and with its new sites after the known ones, which so keep their indices.

    Known sites keep their thresholds, unless other events are asked for.
    """
    for key, then, now in (
        ("target", earlier.target.name, own.target.name),
        ("units", earlier.target.units or own.target.units, own.target.units or earlier.target.units),
        ("leads", f"{list(earlier.leads)}", f"{list(own.leads)}"),
    ):
        if then != now:
            raise ExframeError(
                f"The model was trained with the {key} {then}, but this data has {now}. Keep data.{key}."
            )
    added, first, second = new_sites(earlier, own), earlier.sites, own.sites

    def both(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.concatenate([old, new[added]])

    sites = Sites(
        (*first.names, *(second.names[index] for index in added)),
        both(first.latitude, second.latitude),
        both(first.longitude, second.longitude),
        None if first.weight is None or second.weight is None else both(first.weight, second.weight),
    )
    old, new = earlier.events, own.events
    if event_names(earlier) == event_names(own):
        events = replace(old, values=both(old.values, new.values), base_rates=both(old.base_rates, new.base_rates))
    else:
        place = {name: index for index, name in enumerate(second.names)}
        rows = np.array([place.get(name, -1) for name in sites.names])
        values = np.where(rows[:, None] >= 0, new.values[rows], new.fixed)
        events = replace(new, values=values, base_rates=np.where(rows[:, None] >= 0, new.base_rates[rows], np.nan))
    return replace(earlier, sites=sites, events=events, partition=own.partition)


def event_names(description: Description) -> list[str]:
    """What tells one set of events from another, whatever the sites."""
    events = description.events
    return [events.label(index) + " of wet values" * events.wet_only for index in range(len(events))]
