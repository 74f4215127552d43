"""Wind speed from its components, for files that have only those."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from exframe.data.fields.field import Field
from exframe.data.fields.part import Part, Times, Values
from exframe.errors import ExframeError

_EASTWARD = r"^(\d*)u(\d*m?|wnd|grd|as|a|(_\w+))$|^x_wind|eastward_wind|u_component_of_wind|^wind_u|^u_wind"
_TURNS = (("eastward", "northward"), ("x_wind", "y_wind"), ("u_comp", "v_comp"), ("u", "v"))


def speeds(names: Sequence[str]) -> dict[str, list[tuple[str, str]]]:
    """By each name that a wind speed may be asked for, the pairs of components that give it: those at 10 m first."""
    known = {name.lower(): name for name in names}
    found: dict[str, list[tuple[str, str]]] = {}
    for lower, name in sorted(known.items(), key=lambda item: "10" not in re.findall(r"\d+", item[0])):
        if re.search(_EASTWARD, lower) and "gust" not in lower:
            old, new = next(turn for turn in _TURNS if turn[0] in lower)
            if partner := known.get(lower.replace(old, new, 1)):
                heights = re.findall(r"\d+", lower)[:1]
                forms = ("si{}", "{}si", "ws{}", "wind_speed_{}m", "{}m_wind_speed")
                for speed in ("wind_speed", "ws", *(form.format(height) for height in heights for form in forms)):
                    found.setdefault(speed, []).append((name, partner))
    return found


@dataclass(eq=False, kw_only=True)
class SpeedPart(Part):
    """The moments that both components have on one grid. The speed does not depend on how the grid is turned."""

    components: tuple[Field, Field]
    moments: np.ndarray

    def read(self, rows: np.ndarray, cells: np.ndarray | None) -> Values:
        u, v = (item.read(self.moments[rows, at], lambda _: cells) for at, item in enumerate(self.components))
        return Values(np.hypot(u.values, v.values), np.zeros(len(rows)))


def speed_parts(name: str, u: Field, v: Field) -> list[Part]:
    """The speed, as a part for each grid."""
    keys = ["issue", "clock", "case"]
    both = u.moments.reset_index().merge(v.moments[keys].reset_index(), on=keys, suffixes=("_u", "_v"))
    if both.empty or u.members != v.members or set(u.grids) != set(v.grids) or u.variable.unit != v.variable.unit:
        raise ExframeError(f"{u} and {v} differ in their times, members, grids or units, so they make no {name}.")
    numbers = np.array([u.grids.index(u.part_of(moment).grid) for moment in both["index_u"]])
    parts: list[Part] = []
    for number, rows in both.groupby(numbers):
        times = Times(*(rows[key].to_numpy() for key in Times._fields))
        part = SpeedPart(
            title=u.title,
            names=(name,),
            grid=u.grids[number],
            times=times if u.stated else times._replace(span=np.full(len(rows), np.nan)),
            unit=u.variable.unit,
            description="wind speed",
            notes=[f"{name} is made from the components {u.name} and {v.name}."],
            members=tuple(u.members),
            named=True,
            period=u.variable.period,
            evidence=u.parts[0].evidence,
            components=(u, v),
            moments=rows[["index_u", "index_v"]].to_numpy(),
        )
        parts.append(part)
    return parts
