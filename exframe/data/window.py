"""The `window` setting: a target that is the maximum, minimum, sum or mean over the hours that end at the lead."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from exframe.data.split import UNUSED, Partition
from exframe.data.variable import Variable
from exframe.errors import ExframeError, refuse_unknown, some

_JOIN = {"max": np.maximum, "min": np.minimum, "sum": np.add, "mean": np.add}
_HOUR = 3600


@dataclass(frozen=True)
class Window:
    """The values stamped within `(t - hours, t]`, joined by `of`. Times and steps are in seconds."""

    hours: float
    of: str

    @classmethod
    def parse(cls, setting: Mapping[str, Any] | None) -> Self | None:
        """The setting `{hours: 6, of: max}`, or None without one."""
        if not setting:
            return None
        refuse_unknown(setting, ("hours", "of"), "window")
        hours, of = setting.get("hours"), setting.get("of")
        if (
            isinstance(hours, bool)
            or not isinstance(hours, int | float)
            or not 0 < hours < np.inf
            or of not in [*_JOIN]
        ):
            raise ExframeError(
                f"data.window is {dict(setting)}. Give hours, and of as max, min, sum or mean: {{hours: 6, of: max}}."
            )
        return cls(float(hours), of)

    def name(self, variable: str) -> str:
        """The name of the new target, such as `gust_max_6h`."""
        return f"{variable}_{self.of}_{self.hours:g}h"

    def steps(self, step: int) -> int:
        """How many values, `step` apart, make a window."""
        count = round(self.hours * _HOUR / step)
        if count < 1 or abs(count * step - self.hours * _HOUR) > 0.03 * step:
            raise ExframeError(
                f"data.window has {self.hours:g} hours, but the values are {step / _HOUR:g} h apart. Give a multiple."
            )
        return count

    def over(self, values: np.ndarray, seconds: np.ndarray, step: int) -> np.ndarray:
        """The window that ends at each of the ascending `seconds`, the last axis of `values`. NaN if it has a gap."""
        total = np.array(values, dtype=np.float64)
        size = np.abs(total)
        for back in range(1, self.steps(step)):
            rows = np.searchsorted(seconds, seconds - back * step)
            earlier = np.where(seconds[rows] == seconds - back * step, values[..., rows], np.nan)
            _JOIN[self.of](total, earlier, out=total)
            size += np.abs(earlier)
        if self.of in ("sum", "mean"):
            # 0.1 + 0.2 - 0.3 must meet a threshold of 0, so where terms cancel, only their own precision is kept.
            cancelled = np.abs(total) < size
            unit = 10 ** (np.ceil(np.log10(size[cancelled])) - 6)
            total[cancelled] = np.round(total[cancelled] / unit) * unit
        return (total / self.steps(step) if self.of == "mean" else total).astype(values.dtype)

    def parts(self, partition: Partition, times: np.ndarray, step: int) -> np.ndarray:
        """As `partition.of`, for the windows that end at `times`: `UNUSED` for one that straddles two parts."""
        times, reach = np.asarray(times).astype("datetime64[s]"), (self.steps(step) - 1) * step
        parts = partition.of(times)
        for back in range(reach, 0, -24 * _HOUR):
            parts = np.where(partition.of(times - np.timedelta64(back, "s")) == parts, parts, UNUSED)
        return parts

    def leads(self, available: Sequence[float], asked: Sequence[float] | None = None) -> tuple[list[int], int]:
        """Of a forecast's ascending leads in hours, the positions of those that end a whole window, and their step."""
        seconds = np.round(np.nan_to_num(available) * _HOUR).astype(np.int64)
        if len(seconds) < 2:
            raise ExframeError("data.window joins several leads of a forecast, and the data has one. Remove it.")
        step = int(np.diff(seconds).min())
        whole = np.isfinite(self.over(np.zeros(len(seconds)), seconds, step))
        possible = {lead: index for index, lead in enumerate(available) if whole[index]}
        if not possible or (lacking := [lead for lead in asked or () if lead not in possible]):
            raise ExframeError(
                f"A window of {self.hours:g} h needs a forecast every {step / _HOUR:g} h up to its end. The data has "
                f"the leads {some((f'{lead:g}' for lead in available), 12)}, "
                + (f"which make none that ends at {some(lacking)}. " if possible else "which make none. ")
                + "Change data.window or data.leads."
            )
        return [index for lead, index in possible.items() if not asked or lead in asked], step

    def variable(self, source: Variable, step: int) -> Variable:
        """What the window of `source` is. Refuses one that would mean nothing."""
        count, lower, upper = self.steps(step), source.lower, source.upper
        if source.kind == "direction" or source.period == "total":
            what = "a direction" if source.kind == "direction" else "a total since the run's start"
            raise ExframeError(f"data.window cannot take the {self.of} of {source.name}, {what}. Remove it.")
        if self.of == "sum":
            if source.period == "rate" and step != _HOUR:
                raise ExframeError(f"{source.name} is a rate, whose sum is no amount. Set data.window.of to mean.")
            lower, upper = lower and lower * count, upper and upper * count
        spans = source.period == self.of and source.hours and round(source.hours * _HOUR)
        if spans and spans != step and count > 1:
            raise ExframeError(
                f"Each value of {source.name} covers {source.hours:g} h, but they are {step / _HOUR:g} h apart, so "
                f"they make no {self.of} over {self.hours:g} h. Check data.step and data.aggregate."
            )
        joined = replace(source, name=self.name(source.name), lower=lower, upper=upper)
        return joined.over(self.of, self.hours, "the setting window")

    def resolution(self, setting: float | str, step: int) -> float | str:
        """The `resolution` setting of the reports, as that of their windows."""
        return setting / self.steps(step) if self.of == "mean" and isinstance(setting, int | float) else setting
