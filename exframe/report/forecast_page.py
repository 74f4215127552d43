"""One self-contained page for the forecaster on duty: the warnings, then maps, then each station."""

import base64
from collections.abc import Iterator, Sequence
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from exframe.errors import some
from exframe.files import write_text
from exframe.report.fan import Fans
from exframe.report.forecast_maps import event_maps
from exframe.report.outlook import Outlook, clock, percent
from exframe.report.page import png

# Longer lists are folded. Of a grid's warned cells, only so many are listed.
_SHOWN = 12


def write_forecast_page(path: Path, outlook: Outlook, notes: Sequence[str] = ()) -> None:
    """Write the page. `notes` tell of trouble with the input."""
    events = sorted(outlook.severity, key=lambda event: not outlook.warned[..., event].any())
    source = resources.files("exframe.report").joinpath("forecast.html.j2").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    fans = Fans(outlook) if outlook.stations else None
    unforecast = np.flatnonzero(np.isnan(outlook.probability).all((1, 2))).tolist() if outlook.stations else []
    gaps = [f"No forecast for {some(map(outlook.place, unforecast), 10)}."] if unforecast else []
    page = template.render(
        variable=outlook.forecasts.attrs["variable"],
        units=outlook.units,
        issued=f"{outlook.issued:%a} {outlook.issued.day} {outlook.issued:%b %Y %H:%M}",
        source=outlook.forecasts.attrs["source"],
        cutoff=outlook.forecasts["cutoff"].attrs["long_name"],
        version=metadata.version("exframe"),
        notes=[*gaps, *notes],
        shown=_SHOWN,
        leads=[f"+{hours:g} h" for hours in outlook.hours],
        events=[_summary(outlook, event) for event in events],
        warnings=[row for event in events for row in _warnings(outlook, event)],
        maps=list(_maps(outlook, events if outlook.warned.any() else events[::-1])),
        frame=fans and fans.frame,
        stations=[_station(outlook, fans, site) for site in _by_urgency(outlook)] if fans else [],
    )
    write_text(path, page)


def _summary(outlook: Outlook, event: int) -> dict[str, Any]:
    """An event's line among the warnings. It never says "no warning" where none could have been given."""
    chance, warned = outlook.probability[..., event], outlook.warned[..., event]
    cutoffs = outlook.forecasts["cutoff"].transpose("lead", "event").values[:, event]
    untuned = [f"+{hours:g} h" for hours in outlook.hours[np.isnan(cutoffs)]]
    if np.isnan(chance).all():
        state, text = "unknown", "This model gives no forecast."
    else:
        sites = f"{warned.any(1).sum():,} of {len(warned):,} {'station' if outlook.stations else 'cell'}"
        state, text = "unknown" if untuned else "clear", "No warning." if len(untuned) < len(cutoffs) else ""
        if warned.any():
            state, text = (
                "warned",
                f"Warning at {sites}{'s' * (len(warned) > 1)}, {_period(outlook, np.any(warned, 0))}.",
            )
        if always := [f"+{hours:g} h" for hours in outlook.hours[cutoffs == 0]]:
            text += f" At {some(always)} it always warns, since no cut-off above 0 did better in tuning."
        if untuned:
            text += f" Judge by the probability{f' at {some(untuned)}' if text else ''}: no cut-off was tuned."
        site, lead = map(int, np.unravel_index(np.nanargmax(chance), chance.shape))
        text += f" Highest: {percent(chance[site, lead])} % at {outlook.place(site)}, {clock(outlook.valid(lead))}."
    limits = ["never" if np.isinf(cutoff) else percent(cutoff) for cutoff in cutoffs]
    return {"name": outlook.event(event), "state": state, "text": text.strip(), "cutoffs": limits}


def _warnings(outlook: Outlook, event: int) -> Iterator[dict[str, Any]]:
    """The warned sites, the likeliest first."""
    warned = outlook.warned[..., event]
    chance = np.where(warned, outlook.probability[..., event], -1)
    sites = np.argsort(-chance.max(1), kind="stable")[: warned.any(1).sum()]
    for site in sites if outlook.stations else sites[:_SHOWN]:
        yield {
            "site": site if outlook.stations else None,
            "place": outlook.place(site),
            "event": outlook.event(event),
            "threshold": f"{outlook.thresholds[site, event]:.4g}",
            "period": _period(outlook, warned[site]),
            "highest": percent(chance[site].max()),
            "at": clock(outlook.valid(chance[site].argmax())),
        }


def _period(outlook: Outlook, leads: np.ndarray) -> str:
    first, last = np.flatnonzero(leads)[[0, -1]]
    start = outlook.valid(first) - np.timedelta64(round(3600 * outlook.forecasts.attrs.get("variable_hours", 0)), "s")
    return clock(start) + (f" to {clock(outlook.valid(last))}" if start < outlook.valid(last) else "")


def _maps(outlook: Outlook, events: Sequence[int]) -> Iterator[dict[str, Any]]:
    for event in events:
        if figure := event_maps(outlook, event):
            data = base64.b64encode(png(figure)).decode()
            yield {"name": outlook.event(event), "data": data, "width": round(100 * figure.get_figwidth())}


def _by_urgency(outlook: Outlook) -> np.ndarray:
    """Stations by their most severe warning, then by their highest chance of the most severe event."""
    mildest_first = outlook.severity[::-1]
    chances = np.nan_to_num(outlook.probability, nan=-1).max(1)[:, mildest_first]
    return np.lexsort([*-chances.T, *~np.any(outlook.warned, 1)[:, mildest_first].T])


def _station(outlook: Outlook, fans: Fans, site: int) -> dict[str, Any]:
    chance, warned = outlook.probability[site], outlook.warned[site]
    return {
        "site": site,
        "name": outlook.stations[site],
        "warning": next((outlook.event(event) for event in outlook.severity if warned[:, event].any()), ""),
        "fan": fans.of(site),
        "rows": [
            (outlook.event(event), list(zip(map(percent, chance[:, event]), warned[:, event], strict=True)))
            for event in outlook.severity
        ],
    }
