"""What `inspect` found, and how it is shown."""

import io
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from exframe.data.description import Description
from exframe.errors import some

MOST_STATIONS = 30


@dataclass(frozen=True, repr=False)
class Inspection:
    """The data as a model will meet it. Times are in UTC, and those of the parts are issue times.

    Attributes:
        datamodule: The name of the class that read it.
        description: What was fitted on the training part: the target's resolution, the thresholds, the inputs.
        parts: `part, first, last, samples`.
        events: `part, event, lead, cases, events`.
        stations: `station, lat, lon, first, last, times, missing, gaps, longest_gap`, and a column for each threshold.
            A time counts if the target was observed (for forecasts: at the first lead);
            `missing` is the share of the others.
        step: The commonest distance between issue times.
        notes: What was masked, dropped or looks wrong.
    """

    datamodule: str
    description: Description
    parts: pd.DataFrame
    events: pd.DataFrame
    stations: pd.DataFrame
    step: pd.Timedelta
    notes: list[str]

    def render(self, all_stations: bool = False) -> Group:
        """The summary for a terminal. Of many stations, those that miss the most are shown."""
        notes = Table.grid(padding=(0, 1))
        for note in self.notes:
            notes.add_row("-", Text(note))
        ending: list[RenderableType] = [Text("Notes", style="bold"), notes] if self.notes else []
        return Group(self._facts(), Text(), self._parts(), self._stations(all_stations), *ending)

    def __repr__(self) -> str:
        text = io.StringIO()
        Console(file=text, width=120).print(self.render())
        return text.getvalue()

    def _facts(self) -> Table:
        description, target = self.description, self.description.target
        units = f" {target.units}" if target.units else ""
        resolution = f"{target.resolution:g}{units}" + (f", offset by {target.origin:g}" if target.origin else "")
        leads = [f"{lead:g}" for lead in description.leads if not np.isnan(lead)]
        first, last = self.parts["first"].min(), self.parts["last"].max()
        facts = {
            "Data": f"{self.datamodule}, {len(self.stations):,} site(s)",
            "Period": f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC, issued mostly every {_span(self.step)}",
            "Target": f"{target.name}: {target.minimum:.6g} to {target.maximum:.6g}{units} in training, "
            f"{target.zeros / target.count:.1%} zeros",
            "Resolution": resolution if target.resolution else "not rounded",
            "Leads": f"{some(leads, 12)} h" if leads else "none",
            "Inputs": "\n".join(self._inputs()),
        }
        table = Table.grid(padding=(0, 2))
        for name, fact in facts.items():
            table.add_row(Text(name, style="bold"), Text(fact))
        return table

    def _inputs(self) -> Iterator[str]:
        for name, given in self.description.inputs.items():
            shape = ", ".join(f"{dim} {size}" for dim, size in zip(given.dims, given.shape, strict=True))
            yield f"{name} ({shape})" + (f": {some(given.channels, 12)}" if given.channels else "")

    def _parts(self) -> Table:
        lead = self.description.leads[0]
        title = "Cases and events" + ("" if np.isnan(lead) else f" at the lead of {lead:g} h")
        table = _table(title, "part", "first", "last", "threshold", "cases", "events", "rate")
        first_lead = self.events.drop_duplicates(["part", "event"])
        for part in self.parts.itertuples():
            start = [part.part, _day(part.first), _day(part.last)]
            for row in first_lead[first_lead["part"] == part.part].itertuples():
                rate = f"{row.events / row.cases:.2%}" if row.cases else ""
                table.add_row(*start, row.event, f"{row.cases:,}", f"{row.events:,}", rate)
                start = ["", "", ""]
        return table

    def _stations(self, everything: bool) -> Table:
        rows, title = self.stations, "Stations, gaps and thresholds"
        if len(rows) > MOST_STATIONS and not everything:
            title += f": the {MOST_STATIONS} of {len(rows):,} that miss the most (--all-stations shows the rest)"
            rows = rows.nlargest(MOST_STATIONS, "missing").sort_index()
        events = self.description.events
        tails = [events.label(index) for index in np.flatnonzero(~np.isnan(events.tail)).tolist()]
        table = _table(title, "station", "first", "last", "missing", "gaps", "longest", *tails)
        for _, row in rows.iterrows():
            gaps = [f"{row['missing']:.1%}", f"{row['gaps']:,}", _span(row["longest_gap"]) if row["gaps"] else ""]
            thresholds = ["" if np.isnan(row[tail]) else f"{row[tail]:.5g}" for tail in tails]
            table.add_row(Text(row["station"]), _day(row["first"]), _day(row["last"]), *gaps, *thresholds)
        return table


def _table(title: str, *headers: str) -> Table:
    style = {"title_justify": "left", "title_style": "bold", "pad_edge": False, "collapse_padding": True}
    table = Table(title=title, box=box.SIMPLE_HEAD, **style)  # type: ignore[arg-type]
    for index, header in enumerate(headers):
        table.add_column(header, justify="right" if index > 2 else "left", overflow="fold")
    return table


def _day(time: pd.Timestamp) -> str:
    return "" if pd.isna(time) else f"{time:%Y-%m-%d}"


def _span(span: pd.Timedelta) -> str:
    hours = span / pd.Timedelta(hours=1)
    if hours >= 72 or hours in (24, 48):
        return f"{hours / 24:.0f} d"
    return f"{hours:.3g} h" if hours >= 1 else f"{hours * 60:.3g} min"
