"""Which columns tell the time: by their names where those are known, and otherwise by what they hold."""

import itertools
import re
from collections.abc import Collection, Mapping, Sequence

from exframe.data.tables.cells import are_epochs, is_clock, is_date
from exframe.data.tables.names import CALENDARS, CLOCKS, KEYS, MAYBE_CLOCKS, POSITION, STAMPS, bare_name, folded
from exframe.data.tables.options import ZONES

_CALENDAR = ("year", "month", "day")
_CALENDAR_NAMES = (
    *CALENDARS,
    *(("jahr", "monat", "tag"), ("annee", "mois", "jour"), ("an", "mois", "jour"), ("ano", "mes", "dia")),
    *(("anno", "mese", "giorno"), ("jaar", "maand", "dag"), ("year", "month", "date")),
)
_SERIES = set(KEYS) - {"time"}
_DAY_OF_YEAR = ("doy", "day_of_year", "dayofyear", "jday", "julian_day", "yday")
_HOUR = re.compile(rf"(local_|utc_)?({'|'.join(CLOCKS)}|h|hh24|hrmn|hour24|hours|time|tid|klo|ora|godzina)($|_)(?!of)")
_CLOCK_ZONES = {*ZONES, "lst", "lt"} - {"z", "west", "wet"}
_MINUTE = re.compile(r"(local_|utc_)?(minutes?|minuto|mi|mn|mm|min)(_(format|utc|in).*)?")
_DIGITS = re.compile(r"\d{1,6}(\.0*)?z?|\d\d?[:h].*|\d\d? *[ap]m|\d{2,4} ?(utc|gmt)|", re.I)
# Names come in lower case, so the words of `validFrom` have no boundary.
START = re.compile(
    r"start|begin|(?:\b|(?<=_)|(?<=valid)|(?<=date)|(?<=time))"
    r"(?:from|fran|fra|von|debut|desde|inicio|creat\w+|updat\w+|stmp)(?=$|_|date|time)"
)
_TIMELY = re.compile(r"date|time|epoch|unix|^(ts|dt)$")


def time_columns(
    names: Sequence[str], sample: Sequence[Sequence[str]], taken: Collection[str], usual: Mapping[str, str]
) -> dict[str, int]:
    """The index of the column with each role, or nothing if the table tells no time.

    The roles are `stamp`, or else `year` with `month` and `day` or with `day_of_year`; then `clock` and `minute`.
    `valid_time` stands alone. Columns in `taken` have other uses, and `usual` gives the names in earlier files.
    """
    columns = _Columns(names, sample, taken)
    date = columns.named_date()
    if not date and "valid_time" in names:
        return {}
    if usual and set(usual.values()) <= set(names) and {names[at] for at in date.values()} <= set(usual.values()):
        return {role: names.index(name) for role, name in usual.items()}
    if not (date := date or columns.date_by_content()):
        return {"stamp": stamps[0]} if (stamps := columns.named(STAMPS) or columns.epochs()) else {}
    if "stamp" in date and "lead" in names and "valid" in names[date["stamp"]]:
        return {"valid_time": date["stamp"]}
    return date | columns.time_of_day(date)


def _spans_a_day(values: list[float]) -> bool:
    """Whether whole numbers are hours, or hours and minutes as in 1830, that reach from the night into the evening."""
    if max(values) <= 24:
        return max(values) >= 18
    return min(values) <= 600 and max(values) >= 1800 and all(value % 100 < 60 for value in values)


def _words(name: str) -> set[str]:
    """What a name says beyond date and time."""
    return set(re.split(r"[\W_]|date|datum|time|zeit", name)) - {""}


class _Columns:
    def __init__(self, names: Sequence[str], sample: Sequence[Sequence[str]], taken: Collection[str]) -> None:
        self.names, self.sample = names, sample
        others = {*KEYS, *POSITION, ""} - {"time"}
        self.open = [at for at, name in enumerate(names) if name not in others]
        self.free = [at for at in self.open if names[at] not in taken]

    def named(self, options: Sequence[str]) -> list[int]:
        """The columns with these names, the best first."""
        exact = [at for name in options for at in self.open if self.names[at] == name]
        bare = [at for name in options for at in self.free if bare_name(self.names[at]) == name and at not in exact]
        return [*exact, *sorted(bare, key=lambda at: self._rank([at]))]

    def named_date(self) -> dict[str, int]:
        clocks = self._named_clocks()
        if stamps := [at for at in self.named(STAMPS) if at not in clocks and not self._whole(at, 1, 31)]:
            return {"stamp": stamps[0]}
        words = {folded(self.names[at]): at for at in reversed(self.open)}
        for calendar in _CALENDAR_NAMES:
            if set(calendar) <= set(words) and not any(self.names.count(name) > 1 for name in calendar):
                return {role: words[name] for role, name in zip(_CALENDAR, calendar, strict=True)}
        if "year" in words and (days := self.named(_DAY_OF_YEAR)):
            return {"year": words["year"], "day_of_year": days[0]}
        return {}

    def date_by_content(self) -> dict[str, int]:
        """A column of dates, or three in a row that hold years, months and days."""
        if dates := [at for at in self.free if self.sample[at] and all(map(is_date, self.sample[at]))]:
            return {"stamp": min(dates, key=lambda at: self._rank([at]))}
        years = [
            at
            for at in self.free
            if (self._whole(at, 1700, 2200) or (self.names[at] in ("yy", "yr", "year") and self._whole(at, 0, 99)))
            and self._whole(at + 1, 1, 12)
            and self._whole(at + 2, 1, 31)
        ]
        year = min(years, key=lambda at: self._rank(range(at, at + 5)), default=None)
        return {} if year is None else {role: year + at for at, role in enumerate(_CALENDAR)}

    def epochs(self) -> list[int]:
        """The columns that count from 1970 and whose names speak of time, the best first."""
        found = [at for at in self.free if _TIMELY.search(self.names[at]) and are_epochs(self.sample[at])]
        return sorted(found, key=lambda at: self._rank([at]))

    def time_of_day(self, date: Mapping[str, int]) -> dict[str, int]:
        """The clock is named so, stands beside the date, or tells apart a station's rows of one date."""
        used = list(date.values())
        beside = [max(used) + 1, min(used) - 1]
        clocks = [at for at in (*self._named_clocks(), *self.named(CLOCKS)) if at not in used]
        clocks.sort(key=lambda at: self.names.count(self.names[at]) > 1 and at not in beside)
        for at in sorted(self.free, key=lambda at: at not in beside):
            cells, name = self.sample[at], folded(self.names[at])
            hinted = _HOUR.match(name) or (name in _CLOCK_ZONES and self._counts_up(at, used))
            if at in used or not cells or not all(cells):
                continue
            if all(map(is_clock, cells)) or (hinted and self._whole(at, 0, 240000)):
                clocks += [at] * (at in beside or self._counts_up(at, used))
            elif at == beside[0] and self._whole(at, 0, 2400) and self._counts_up(at, used):
                clocks += [at] * _spans_a_day([float(cell) for cell in cells])
        if not clocks:
            return {}
        # Of several, the one named like the date: `end_time` for `end_date`, and `time_gmt` for `date_gmt`.
        words = _words(self.names[used[0]])
        clock = max(clocks, key=lambda at: bool(words) and words <= _words(self.names[at]))
        after = clock + 1
        if self._whole(after, 0, 59) and self._whole(clock, 0, 24):
            stepping = self._counts_up(after, [*used, clock]) and max(map(float, self.sample[after])) >= 30
            if stepping or _MINUTE.fullmatch(folded(self.names[after])):
                return {"clock": clock, "minute": after}
        return {"clock": clock} | dict(zip(["minute"], self.named(["minute"]), strict=False))

    def _named_clocks(self) -> list[int]:
        return [
            at
            for at in self.named(MAYBE_CLOCKS)
            if any(self.sample[at]) and all(map(_DIGITS.fullmatch, self.sample[at]))
        ]

    def _whole(self, at: int, low: int, high: int) -> bool:
        """Whether a column holds only whole numbers from `low` to `high`."""
        cells = set(self.sample[at]) if at in self.free else set()
        return bool(cells) and all(re.fullmatch(r"\d{1,6}(\.0*)?", c, re.A) and low <= float(c) <= high for c in cells)

    def _counts_up(self, at: int, coarser: Sequence[int]) -> bool:
        """Whether a column runs one way within each station's rows that agree in the `coarser` columns."""
        keys = [self.sample[k] for k, name in enumerate(self.names) if k in coarser or name in _SERIES]
        groups: dict[tuple[str, ...], list[str]] = {}
        for key, cell in zip(zip(*keys, strict=True), self.sample[at], strict=True):
            groups.setdefault(key, []).append(cell.zfill(8))
        steps = [(a < b) - (a > b) for cells in groups.values() for a, b in itertools.pairwise(cells)]
        return 3 * len(steps) >= len(self.sample[at]) and abs(sum(steps)) >= 0.8 * len(steps)

    def _rank(self, columns: Sequence[int]) -> tuple[bool, ...]:
        """UTC beats standard time, which beats other local time. The end of a period beats its start."""
        text = "_".join(re.sub(r"\W+", "_", self.names[at]) for at in columns if at < len(self.names))
        start = START.search("_".join(folded(self.names[at]) for at in columns[:1]))
        return bool(start), not re.search("utc|gmt|universal", text), "standard" not in text
