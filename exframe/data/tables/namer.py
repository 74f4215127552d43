"""Giving a file's columns our names, and choosing those to read."""

from collections.abc import Mapping, Sequence

from exframe.data.tables.cells import is_clock, is_date, is_value
from exframe.data.tables.forecast_keys import with_forecast_keys
from exframe.data.tables.header import zone_in
from exframe.data.tables.names import (
    ALIASES,
    KEYS,
    POSITION,
    bare_name,
    folded,
    matching,
    may_name_station,
    normal_name,
    role_of,
)
from exframe.data.tables.options import Reading
from exframe.data.tables.sheet import Naming
from exframe.data.tables.spread import spread_columns
from exframe.data.tables.time_columns import time_columns
from exframe.data.tables.utc_twin import utc_twin


class Namer:
    """Names columns by the `columns` setting, then by their usual names, then by what they hold.

    `require`, `keep` and `forecasts` are as in `read_table`. `filters` are further columns to read, and `usual_time`
    the columns that told the time in earlier files. With `by_file`, a wide table's values are named after its file.
    """

    def __init__(
        self,
        columns: Mapping[str, str],
        require: Sequence[str],
        keep: Sequence[str] | None,
        reading: Reading,
        filters: Sequence[str] = (),
        usual_time: Mapping[str, str] | None = None,
        forecasts: bool = False,
        by_file: bool = False,
    ) -> None:
        self.forecasts, self.by_file = forecasts, by_file
        self.columns = {normal_name(ours): str(theirs) for ours, theirs in columns.items()}
        self.patterns = None if keep is None or reading.layout == "wide" else [*keep, *require]
        self.renamed = {normal_name(name) for name in columns.values()}
        self.asked = list(dict.fromkeys(map(normal_name, [*require, *(keep or ())])))
        self.expected = {*self.renamed, *self.asked}
        self.reading, self.filters, self.usual_time = reading, filters, usual_time or {}

    def __call__(self, header: Sequence[str], sample: Sequence[Sequence[str]] = ()) -> Naming:
        """`sample` has the first cells of each column, as text."""
        sample = sample or [()] * len(header)
        names = self._aliased(self.renaming(header))
        if self.forecasts:
            names = with_forecast_keys(names, sample, {*self.columns, *self.asked})
        # A table of stations may have dates, of opening or closing, but no time.
        dateless = {"lat", "station"} & set(self.asked) and "time" not in self.asked
        names, time, local = (names, {}, "") if dateless else self._timed(names, sample)
        time, spread = spread_columns(names, time) if not dateless else ({}, {})
        header_names, names = names, _without_echoes(names, sample, set(time.values()))
        for role, at in time.items():
            if role == "valid_time" or header_names.count(names[at]) > 1:
                names = ["" if name == role else name for name in names]
                names[at] = role
        found = list(dict.fromkeys(filter(None, names)))
        long = self._long(names, sample)
        wanted = {*KEYS, *POSITION, "valid_time", *(names[at] for at in time.values()), *long.values()}
        wanted |= {*self.wanted(found), *(name for pattern in self.filters for name in matching(pattern, found))}
        wanted |= set() if "station" in names else set(filter(may_name_station, found))
        zone = _zone_column(names, sample, set(time.values()))
        wanted |= {zone, *spread, *(name for name in found if spread and role_of(name) in ("variable", "unit"))}
        wanted |= {"event"} if "threshold" in found else set()
        twice = [name for name in found if name in wanted and names.count(name) > 1]
        return Naming(
            [name if name in wanted and name not in twice else "" for name in names],
            {name: theirs for name, theirs in zip(names, header, strict=True) if name},
            found,
            twice,
            {role: names[at] for role, at in time.items()},
            long,
            zone,
            spread,
            local,
        )

    def wanted(self, names: Sequence[str]) -> list[str]:
        """Those of our names that the caller asks for."""
        if self.patterns is None:
            return list(names)
        return [name for pattern in self.patterns for name in matching(pattern, names)]

    def renaming(self, header: Sequence[str]) -> list[str]:
        """Normal names after the `columns` setting. A column that is asked for without its unit takes that name."""
        theirs = [normal_name(name) for name in header]
        exact, bare = [name.strip() for name in header], [bare_name(name) for name in theirs]
        renamed: dict[int, str] = {}
        for ours, name in self.columns.items():
            if name in exact:
                renamed[exact.index(name)] = ours
            elif spelled := next((names for names in (theirs, bare) if names.count(normal_name(name)) == 1), None):
                renamed[spelled.index(normal_name(name))] = ours
        for name in self.asked:
            if name not in (*theirs, *renamed.values(), *KEYS, *POSITION) and bare.count(name) == 1:
                renamed.setdefault(bare.index(name), name)
        # With `{time: date}`, the file's own time column may hold the hours.
        displaced = {name: "time_of_day" if name == "time" else "" for name in renamed.values()}
        return [renamed.get(index, displaced.get(name, name)) for index, name in enumerate(theirs)]

    def _timed(self, names: list[str], sample: Sequence[Sequence[str]]) -> tuple[list[str], dict[str, int], str]:
        """The names less a `time` that gave way to UTC, the time's columns by role, and those found to be local."""
        taken = set(self.asked) - {"time"}
        time = time_columns(names, sample, taken, self.usual_time)
        chosen = {"time", "time_of_day"} & {*self.columns}
        if not time or chosen or not (twin := utc_twin(names, sample, taken, self.usual_time, self.reading)):
            return names, time, ""
        kept = ["" if name == "time" and at not in twin.time.values() else name for at, name in enumerate(names)]
        return kept, twin.time, ", ".join(names[at] for at in twin.local)

    def _aliased(self, names: list[str]) -> list[str]:
        for ours, aliases in ALIASES.items():
            free = [names.index(name) for name in aliases if name in names and name not in self.columns]
            if free and ours not in names:
                names[free[0]] = ours
        roles = ["" if name in self.columns or name in self.asked else role_of(name) for name in names]
        by_file = self.reading.station_pattern or self.reading.layout == "wide"
        for role in (*POSITION, *(() if by_file else ("station", "station_name"))):
            if (ours := role.removesuffix("_name")) not in names and role in roles:
                names[roles.index(role)] = ours
        return names

    def _long(self, names: list[str], sample: Sequence[Sequence[str]]) -> dict[str, str]:
        """The columns of a table with a row for each variable, or nothing if it is none."""
        roles = {role_of(name): name for name in reversed(names)}
        if self.reading.layout in ("wide", "tidy") or "value" not in roles:
            return {}
        if not self.reading.layout and roles["value"] in self.asked:
            return {}
        absent = set(self.expected) - set(names) - {*KEYS, *POSITION}
        for name, cells in zip(names, sample, strict=True):
            labels = {normal_name(cell) for cell in set(cells) if not is_value(cell)}
            if "variable" not in roles and folded(name) not in KEYS and labels & absent:
                roles["variable"] = name
        return {role: roles[role] for role in ("variable", "value", "unit") if role in roles and "variable" in roles}


def _zone_column(names: list[str], sample: Sequence[Sequence[str]], timing: set[int]) -> str:
    """The column with the zone of the time, unless it is rather that of another, which is called local."""
    zone = next((name for name in names if name and role_of(name) in ("zone", "offset")), "")
    if not zone or not timing:
        return ""
    local = {at for at, name in enumerate(names) if zone_in(name) == "" and any(map(_has_time, sample[at][:1]))}
    return "" if local and not local & timing else zone


def _has_time(cell: str) -> bool:
    return is_date(cell) or is_clock(cell)


def _without_echoes(names: list[str], sample: Sequence[Sequence[str]], timing: set[int]) -> list[str]:
    """Of columns with one name, those that tell the time or hold numbers come first, and mere repeats stay unread."""
    result = list(names)
    for name in {name for name in names if name and names.count(name) > 1}:
        places = [at for at, other in enumerate(names) if other == name]
        numeric = [at for at in places if any(map(is_value, sample[at]))]
        kept = [at for at in places if at in timing] or (name not in KEYS and numeric) or places
        for at in places:
            if at not in kept or (
                at not in timing and at != kept[0] and any(sample[at]) and sample[at] == sample[kept[0]]
            ):
                result[at] = ""
    return result
