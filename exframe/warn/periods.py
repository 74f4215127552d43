"""Which periods of a run get a warning, and reading them on their whole grid, as discs need it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from exframe.data.fields import Field, Grid
from exframe.data.fields.part import HOUR
from exframe.data.pairing import Extract
from exframe.data.pairing.periods import Ends, usual_length
from exframe.errors import ExframeError, some


def ends(forecast: Field, hours: float | None, leads: Sequence[float] | None) -> Ends | None:
    """Periods end at `leads`, or else at the multiples of their length, so that they do not overlap."""
    if leads is not None:
        known, wanted = np.unique(forecast.moments["lead"].dropna()), np.round(np.multiply(leads, HOUR)).ravel()
        if not len(known):
            raise ExframeError(f"{forecast} has no lead, so leads cannot be chosen. Give it one.")
        if len(absent := np.setdiff1d(wanted, known)):
            found = some((f"{lead / HOUR:g}" for lead in known), 8)
            raise ExframeError(f"No forecast has the lead {absent[0] / HOUR:g} h. Choose from {found}.")
        return lambda moments: moments["lead"].isin(wanted)
    if hours is None or (length := round(hours * HOUR)) == usual_length(forecast):
        return None
    return lambda moments: moments["lead"].fillna(moments["clock"]) % length == 0


def whole(extract: Extract) -> Extract:
    """A mesh with all its cells, rather than at the places where it meets the other side."""
    return replace(extract, places=None) if extract.field.grid.mesh else extract


def read(extract: Extract, moment: int) -> tuple[Grid, np.ndarray]:
    """One period's sites, and its values (member, site)."""
    grid = extract.places.sites if extract.places else extract.grid(moment)
    if not len(grid.located):
        raise ExframeError(
            f"{extract.field} has no positions. Give it latitude and longitude, or y and x in m or km; or name a "
            "table of the stations' positions with --stations."
        )
    return grid, extract.read(np.array([moment]))[0]


def hours_of(field: Field) -> float | None:
    """The time that one of the field's values covers or lies apart from the next, if it is known."""
    length = usual_length(field)
    return float(length / HOUR) if length > 0 else None
