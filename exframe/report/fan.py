"""The coordinates of a station's chart on the forecast page. It is SVG, so that a thousand of them stay light."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from exframe.report.outlook import Outlook

_LEFT, _RIGHT, _TOP, _BOTTOM = 38, 322, 8, 142
_TICK_HOURS = (1 / 6, 0.5, 1, 2, 3, 6, 12, 24, 48, 96, 168, 336, 720)
_LABEL_HEIGHT = 11


class Fans:
    """The recent observations, the fan of quantiles and the thresholds of each station, on one axis of time."""

    def __init__(self, outlook: Outlook) -> None:
        self.outlook, forecasts, recent = outlook, outlook.forecasts, outlook.recent
        self.quantiles = outlook.by_site("quantile", "lead", "level") if "quantile" in forecasts else None
        self.past, self.observed = np.empty(0), {}
        if recent:
            ago = (recent.times - outlook.issued.to_datetime64()) / np.timedelta64(1, "h")
            step = np.diff(ago).min() if len(ago) > 1 else 0
            shown = (ago <= 0) & (ago >= -max(2 * outlook.hours[-1], 6 * step, 12))
            self.past, self.observed = ago[shown], dict(zip(recent.stations, recent.values[:, shown], strict=True))
        start, end = self.past.min(initial=0), outlook.hours[-1]
        margin = 0.04 * (end - start) or 1
        self.span = start - margin, end + margin
        self.frame = {"left": _LEFT, "right": _RIGHT, "top": _TOP, "bottom": _BOTTOM, "now": self._x(0)}
        self.frame["ticks"] = self._time_ticks()

    def of(self, site: int) -> dict[str, Any] | None:
        """What the template draws, or None if there is nothing to draw."""
        outlook = self.outlook
        observed = self.observed.get(outlook.stations[site], np.full(len(self.past), np.nan))
        quantiles = np.empty((0, 5)) if self.quantiles is None else self.quantiles[site]
        forecast = np.all(np.isfinite(quantiles), 1)
        hours, quantiles = outlook.hours[: len(quantiles)][forecast], quantiles[forecast]
        values = np.concatenate([observed, quantiles.ravel(), outlook.thresholds[site]])
        if not len(hours) and np.isnan(observed).all():
            return None
        low, high = np.nanmin(values), np.nanmax(values)
        ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high if high > low else low + 1)
        margin = 0.06 * (high - low) or 1

        def y(value: Any) -> Any:
            return np.round(_BOTTOM - (value - low + margin) / (high - low + 2 * margin) * (_BOTTOM - _TOP), 1)

        x = self._x(hours)
        if len(hours) == 1:
            x, quantiles = x + np.array([-8, 8]), quantiles.repeat(2, axis=0)
        bands = [_path(np.r_[x, x[::-1]], y(np.r_[quantiles[:, k], quantiles[::-1, -1 - k]])) for k in (0, 1)]
        return {
            "levels": [(y(tick), f"{tick:g}") for tick in ticks if low - margin <= tick <= high + margin],
            "bands": bands,
            "median": _path(x, y(quantiles[:, 2])),
            "observed": _path(self._x(self.past), y(observed)),
            "thresholds": self._thresholds(site, y(outlook.thresholds[site])),
        }

    def _x(self, hours: Any) -> Any:
        start, end = self.span
        return np.round(_LEFT + (hours - start) / (end - start) * (_RIGHT - _LEFT), 1)

    def _time_ticks(self) -> list[tuple[float, str]]:
        issued, (start, end) = self.outlook.issued, self.span
        step = pd.Timedelta(hours=next((h for h in _TICK_HOURS if (end - start) / h <= 5), (end - start) / 5))
        times = pd.date_range(*(issued + pd.Timedelta(hours=h) for h in self.span), periods=2)
        ticks = pd.date_range(times[0].ceil(step), times[1], freq=step)
        names = [f"{tick.day} {tick:%b}" if tick == tick.normalize() else f"{tick:%H:%M}" for tick in ticks]
        return list(zip(self._x(((ticks - issued) / pd.Timedelta(hours=1)).to_numpy()), names, strict=True))

    def _thresholds(self, site: int, heights: np.ndarray) -> list[tuple[float, float, str]]:
        """Each line's height, its label's, and the label. Labels move apart where lines are close."""
        found, free = [], -2
        for event in np.argsort(heights)[: np.isfinite(heights).sum()]:
            name = self.outlook.event(event)
            if self.outlook.labels[event][0] not in "<>":
                name += f": {self.outlook.thresholds[site, event]:.4g}"
            free = max(heights[event] - 3, free + _LABEL_HEIGHT)
            found.append((heights[event], round(free, 1), name))
        return found


def _path(x: np.ndarray, y: np.ndarray) -> str:
    """An SVG path that breaks at gaps. Each run starts with a line of no length, so that a lone value shows."""
    known = np.isfinite(y)
    starts = known & ~np.r_[False, known[:-1]][: len(known)]
    return "".join(f"M{a:g} {b:g}h0" if new else f"L{a:g} {b:g}" for a, b, new in np.c_[x, y, starts][known])
