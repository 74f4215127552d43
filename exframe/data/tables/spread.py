"""Tables with a column for each day of a month, or for each hour of a day."""

import re
from collections.abc import Mapping, Sequence

from exframe.data.tables.names import folded

_YEAR, _MONTH = "year|yyyy|yr|jahr|annee|an|ano|anno|jaar", "month|mm|mo|monat|mois|mes|mese|maand"
# Bare numbers beside a date are rather an ensemble's members.
_HOUR = r"(h|hh|hr|hour|hora|heure|stunde|uur)_?"


def spread_columns(names: Sequence[str], time: Mapping[str, int]) -> tuple[dict[str, int], dict[str, int]]:
    """The columns that tell the time, and the number of each column that holds one day or one hour, if there are any.

    `time` is what `time_columns` found.
    """
    families: dict[str, dict[str, int]] = {}
    for name in names:
        if found := re.fullmatch(r"(\D*)(\d\d?)(\D*)", name):
            families.setdefault(found[1] + found[3], {})[name] = int(found[2])
    if time:
        hours = (
            family
            for stem, family in families.items()
            if re.fullmatch(_HOUR, stem) and sorted(family.values()) in ([*range(24)], [*range(1, 25)])
        )
        return dict(time), {} if "clock" in time else next(hours, {})
    month = {
        role: at
        for at, name in enumerate(names)
        for role, pattern in (("year", _YEAR), ("month", _MONTH))
        if re.fullmatch(pattern, folded(name))
    }
    days = next((family for family in families.values() if sorted(family.values()) == [*range(1, 32)]), {})
    return (month, days) if len(month) == 2 and days else ({}, {})
