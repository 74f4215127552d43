"""The keys that only a table of forecasts has: the run, the valid time, the lead and the member."""

import re
from collections.abc import Callable, Collection, Sequence

import pandas as pd

from exframe.data.tables.cells import is_date
from exframe.data.tables.names import CLOCKS, folded

_LONGEST_HOURS = 500 * 24
_CASE = ("station", "lat", "lon", "time", "valid_time", "lead")
_WHEN = r"(_?(date|time|datetime|at))?(_utc)?"
_RUN = rf"(model_|forecast_)?(init(ial(i[sz]ation)?)?|issued?|ref(erence)?|run|base|analysis|cycle){_WHEN}"
_VALID = rf"(valid(ity)?|target|verif(ication|ying)?){_WHEN}"
_PLAIN = r"(forecast_?)?(time|date|date_?time|timestamp)(_utc)?"
_UNIT = r"h|hrs?|hours?|days?|min(ute)?s?"
_LEAD = rf"(lead(_?time)?|(forecast_|fcst_)?step|forecast_period|prediction_timedelta)(_?({_UNIT}))?"
_LEAD += rf"|(forecast|fcst|f|horizon)_?({_UNIT})"
_MEMBER = r"number|mem|ens(emble)?(_?(id|no|number|mem))?|member_?(id|no|number)|perturbation(_?number)?|realisation"


def with_forecast_keys(names: Sequence[str], sample: Sequence[Sequence[str]], settled: Collection[str]) -> list[str]:
    """The names, with `time` for the run's start, `valid_time`, `lead` and `member`. Those `settled` stay.

    A plain `time` may be the start or the valid time. So a lead of another name counts only beside a run's start.
    """
    names = list(names)

    def find(pattern: str, fits: Callable[[Sequence[str]], bool]) -> int | None:
        named = (at for at, name in enumerate(names) if name not in settled and re.fullmatch(pattern, folded(name)))
        return next((at for at in named if sample[at] and fits(sample[at])), None)

    def rename(at: int | None, ours: str) -> None:
        if at is not None and ours not in settled:
            names[:] = [ours if index == at else "" if name == ours else name for index, name in enumerate(names)]

    # A column of hours could belong to either date.
    if not {"time", "valid_time"} & {*settled} and not {*CLOCKS} & {*names}:
        run, valid, plain = (find(name, lambda cells: all(map(is_date, cells))) for name in (_RUN, _VALID, _PLAIN))
        lead = sample[names.index("lead")] if "lead" in names else None
        start, end = (plain, valid) if run is None else (run, plain if valid is None else valid)
        if start is not None and end is not None and _follows(sample[start], sample[end], lead):
            rename(end, "valid_time")
            rename(run, "time")
        elif run is not None and end is None and lead is None:
            rename(find(_LEAD, all), "lead")
    # A number may also be that of the row or the station. Probabilities, which have events, have no members.
    if "member" not in names and {"station", "lat"} & {*names} and "event" not in settled:
        cases = {*zip(*(cells for name, cells in zip(names, sample, strict=True) if name in _CASE), strict=True)}
        number = find(_MEMBER, lambda cells: "".join(cells).isdigit())
        if number is not None and 2 * min(len(cases), len({*sample[number]})) <= len(sample[number]):
            rename(number, "member")
    return names


def _follows(start: Sequence[str], valid: Sequence[str], lead: Sequence[str] | None) -> bool:
    """Whether the one may be forecast from the other, and not be the day of an export. A lead must bear it out."""
    first, last = (pd.to_datetime(list(cells), format="ISO8601", errors="coerce", utc=True) for cells in (start, valid))
    hours = (last - first) / pd.Timedelta(hours=1)
    if lead is not None:
        return bool((hours == pd.to_numeric(list(lead), errors="coerce")).all())
    return not ((hours < 0) | (hours > _LONGEST_HOURS)).any()


def likely_role(name: str) -> str | None:
    """`lead` or `member`, if a column's name suggests it."""
    roles = {"lead": f"{_LEAD}|horizon", "member": _MEMBER}
    return next((role for role, pattern in roles.items() if re.fullmatch(pattern, folded(name))), None)


def lead_unit(name: str) -> str:
    """`day` or `min` if a lead's name says so, and otherwise `h`."""
    found = re.search(r"(?<![a-z])(?:lead|forecast|fcst|f)?(day|min)(ute)?s?(?![a-z])", name.lower())
    return found[1] if found else "h"
