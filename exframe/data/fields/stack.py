"""One variable, gathered from any number of files: its runs, moments and members, and reading them."""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from exframe.data.fields.grid import Grid
from exframe.data.fields.options import Options
from exframe.data.fields.part import HOUR, Chances, Part, Times, Values, spell_time
from exframe.data.units import change, convert, parse_unit, same_unit
from exframe.data.variable import FILL, POSITIVE_CODES, Variable
from exframe.errors import ExframeError, some
from exframe.events import TOLERANCE

# For a part's grid, the cell to read for each place: -1 for none, or None for all the cells in order.
Cells = Callable[[Grid], np.ndarray | None]

_MOMENT = ["run", "clock", "span"]


class Stack:
    """A lazy array (moment, member, site), with the same axes from every format.

    `moments` has a row for each time and period of each run, in order: `run`, `issue`, `lead`, `valid`, `span` and
    `clock`, which is the valid time, or else the lead. Times are in seconds, NaN if unknown.

    Values that several files give for one moment must agree, but a forecast's unlabelled ones are further members.
    With `by_valid_time`, as for observations, issue times are ignored.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        options: Options,
        *,
        observed: bool = False,
        by_valid_time: bool = False,
        probability: bool = False,
    ) -> None:
        self.parts, self.options, self.observed = list(parts), options, observed
        first = self.parts[0]
        self.name = first.names[0]
        self.names = list(dict.fromkeys(name for part in self.parts for name in part.names))
        self.title = some(dict.fromkeys(re.split(r"[/\\]", part.title)[-1] or part.title for part in self.parts), 3)
        self.notes = list(dict.fromkeys(note for part in self.parts for note in part.notes))
        self.chances = self._chances()
        self.probability = probability or self.chances is not None
        self._units, unit = self._decide_units()
        self.variable = Variable.decide(self.name, unit, description=first.description, kinds=self._kinds())
        self._by_valid_time = by_valid_time
        self._gather()

    def __str__(self) -> str:
        return f"'{self.name}' in {self.title}"

    @functools.cached_property
    def grids(self) -> list[Grid]:
        """The grids of its files, each once."""
        return list(dict.fromkeys(part.grid for part in self.parts))

    @functools.cached_property
    def grid(self) -> Grid:
        """The first file's grid, or the stations of all files."""
        grids = self.grids
        if len(grids) == 1 or any(grid.names is None for grid in grids):
            return grids[0]
        columns = [
            {"name": grid.names, "y": grid.y, "x": grid.x, "z": np.nan if grid.altitude is None else grid.altitude}
            for grid in grids
        ]
        sites = pd.concat(map(pd.DataFrame, columns)).groupby("name").first()
        return Grid.of_stations(sites.index.to_numpy(), sites["y"], sites["x"], sites["z"])

    def part_of(self, moment: int) -> Part:
        """The first part that has this moment."""
        return self.parts[self._part[self._starts[moment]]]

    def read(self, moments: np.ndarray, cells: Cells | None = None) -> Values:
        """These distinct moments in the variable's unit, with NaN for gaps. By default at all sites of their grid."""
        counts = self._starts[moments + 1] - self._starts[moments]
        into = np.repeat(np.arange(len(moments)), counts)
        items = self._starts[moments][into] + np.arange(len(into)) - np.repeat(np.cumsum(counts) - counts, counts)
        order = np.lexsort((self._row[items], self._layer[items]))
        into, items = into[order], items[order]
        found = Values(np.empty(0), np.zeros(len(moments)))
        self.masked[moments] = 0
        for chosen in np.split(np.arange(len(items)), np.flatnonzero(np.diff(self._layer[items])) + 1):
            at, item = into[chosen], items[chosen[0]]
            part, columns = self.parts[self._part[item]], self._columns[self._layer[item]]
            if cells is None and part.grid != self.part_of(moments[0]).grid:
                raise ExframeError(f"{part.title} has another grid than the fields it goes with. Regrid it.")
            values, error = self._read(part, self._row[items[chosen]], cells and cells(part.grid), moments[at])
            if len(chosen) == len(items) and np.array_equal(columns, range(len(self.members))):
                back = np.argsort(at) if (np.diff(at) < 0).any() else np.s_[:]
                return Values(values[back], error[back])
            if not found.values.size or np.promote_types(values.dtype, found.values.dtype) != found.values.dtype:
                whole = np.full((len(moments), len(self.members), values.shape[2]), np.nan, values.dtype)
                found = Values(found.values.astype(values.dtype) if found.values.size else whole, found.error)
            found.error[at] = np.maximum(found.error[at], error)
            self._merge(found, np.ix_(at, columns), values, moments[at], part)
        return found

    def remarks(self) -> list[str]:
        """What was noticed in the files, and in the values that have been read."""
        count = int(self.masked.sum())
        masked = f"{self.name}: masked {count:,} value(s) that are codes for missing or out of range in {self.title}."
        return [*self.notes, *[masked] * bool(count)]

    def _merge(
        self, found: Values, at: tuple[np.ndarray, ...], new: np.ndarray, moments: np.ndarray, part: Part
    ) -> None:
        if found.values.shape[2] != new.shape[2]:
            raise ExframeError(f"{part.title} has another grid than the fields it goes with. Regrid it.")
        old = found.values[at]
        if not np.isnan(old).all():
            slack = 2.5 * found.error[at[0].ravel(), None, None] + 4 * TOLERANCE * np.abs(new)
            if (differs := (np.abs(old - new) > slack).any(axis=(1, 2))).any():
                moment = moments[differs.argmax()]
                files = " and ".join(dict.fromkeys([self.part_of(moment).title, part.title]))
                what, remedy = ("observations", "") if self.observed else ("forecasts", ", or number the members")
                raise ExframeError(
                    f"{files}: '{self.name}' for {spell_time(self.moments['valid'].iloc[moment])} comes twice, with "
                    f"different {what} that nothing tells apart. Remove one{remedy}."
                )
            new = np.where(np.isnan(old), new, old)
        found.values[at] = new

    def _read(self, part: Part, rows: np.ndarray, cells: np.ndarray | None, moments: np.ndarray) -> Values:
        if cells is not None and (cells < 0).all():
            return Values(np.full((len(rows), len(part.members), len(cells)), np.nan, np.float32), np.zeros(len(rows)))
        values, error = part.read(rows, None if cells is None else np.where(cells < 0, cells.max(), cells))
        if cells is not None and (cells < 0).any():
            values = np.where(cells < 0, np.nan, values)
        if part.screened:
            return Values(values, error)
        low, high = (extreme.reduce(values, axis=None) for extreme in (np.fmin, np.fmax))
        if max(-low, high) > FILL:
            values = np.where(np.abs(values) > FILL, np.nan, values)
        limits = None if self.probability else self.options.of("valid_range", self.names)
        codes = [
            *np.atleast_1d(self.options.of("missing_values", self.names) or []),
            *(() if limits else self.options.codes),
            *(POSITIVE_CODES.get(self.variable.kind, ()) if self.options.codes and not limits else ()),
        ]
        for code in (code for code in map(float, codes) if low - 1 <= code <= high + 1):
            values = self._mask(values, np.abs(values - code) <= TOLERANCE * abs(code), moments)
        if part.unit in self._units:
            old, new = self._units[part.unit]
            values, error = change(values, old, new), error * old.scale / new.scale
        if limits:
            low, high = (np.nan if limit is None else float(limit) for limit in limits)
            slack = TOLERANCE * np.abs(values)
            values = self._mask(values, (values + slack < low) | (values - slack > high), moments)
        return Values(values, error)

    def _mask(self, values: np.ndarray, bad: np.ndarray, moments: np.ndarray) -> np.ndarray:
        self.masked[moments] += np.count_nonzero(bad, axis=(1, 2))
        return np.where(bad, np.nan, values)

    def _kinds(self) -> dict[str, str] | None:
        kind = self.options.of("kinds", self.names)
        return {self.name: kind} if kind else None

    def _decide_units(self) -> tuple[dict[str, tuple], str]:
        """By the unit that a file states, the conversion into the variable's; and the variable's unit."""
        setting, goal, changes = str(self.options.of("units", self.names) or ""), "", {}
        for part in sorted(self.parts, key=lambda part: not part.unit):
            own = part.unit if part.screened else convert(np.zeros(0), setting, part.unit, self.name)[1]
            goal = goal or own
            source = part.unit if parse_unit(part.unit) else setting.partition("->")[0].strip() or part.unit
            if source and not same_unit(source, goal):
                old, new = parse_unit(source), parse_unit(goal)
                if part.screened or not old or not new or old.kind != new.kind:
                    raise ExframeError(f"'{self.name}' is in {goal}, but in {source} in {part.title}. Convert one.")
                changes[part.unit] = old, new
        return changes, goal

    def _chances(self) -> Chances | None:
        stated = [part.chances for part in self.parts if part.chances]
        if stated and (len(stated) < len(self.parts) or len({(item.unit, item.operator) for item in stated}) > 1):
            raise ExframeError(f"{self} has probabilities with different operators or units. Score them apart.")
        return stated[0] if stated else None

    def _gather(self, by_file: bool = False) -> None:
        """Make `moments` and `members`, and note which rows of which parts hold them. `by_file`, each is a run."""
        table = pd.DataFrame(
            {key: np.concatenate([getattr(p.times, key) for p in self.parts]) for key in Times._fields}
        )
        lengths = [len(part.times.valid) for part in self.parts]
        table["part"] = np.repeat(np.arange(len(self.parts)), lengths)
        table["row"] = np.concatenate([np.arange(length) for length in lengths])
        if table["valid"].notna().any() and (undated := table["valid"].isna()).any():
            title = self.parts[table["part"][undated].iloc[0]].title
            raise ExframeError(f"'{self.name}' in {title} has a missing time. Give every value its time.")
        # A file's own bounds have put the time at the period's end already.
        table.loc[table["span"].isna(), ["lead", "valid"]] += self.options.period(self.names)[1] * HOUR
        if self._by_valid_time and table["valid"].notna().all():
            table["issue"] = table["lead"] = np.nan
        table["clock"] = table["valid"].fillna(table["lead"]).fillna(0)
        table["run"], table["copy"] = self._runs(table, by_file)
        table["moment"] = table.groupby(_MOMENT, dropna=False).ngroup()
        table["repeat"] = table.groupby(["part", "moment"]).cumcount()
        table["layer"] = table.groupby(["part", "copy", "repeat"]).ngroup()
        layers = table.drop_duplicates("layer").sort_values("layer")
        labels = [
            [f"{label}#{copy}" if copy else label for label in self.parts[part].members]
            for part, copy in zip(layers["part"], layers["copy"], strict=True)
        ]
        self.members = list(dict.fromkeys(label for layer in labels for label in layer))
        if not self.probability and all(re.fullmatch(r"\d*", label) for label in self.members):
            self.members.sort(key=lambda label: int(label or -1))
        position = {label: column for column, label in enumerate(self.members)}
        self._columns = [np.array([position[label] for label in layer]) for layer in labels]
        if most := int(table["copy"].max()):
            self.notes.append(f"{self} has {most + 1} fields with the same keys, which are taken as members.")
        table = table.sort_values("moment", kind="stable")
        self._part, self._row, self._layer = (table[key].to_numpy() for key in ("part", "row", "layer"))
        self._starts = np.searchsorted(table["moment"], np.arange(table["moment"].iloc[-1] + 2))
        columns = ["run", "issue", "lead", "valid", "span", "clock", "case"]
        self.moments = table[columns].iloc[self._starts[:-1]].reset_index(drop=True)
        # How many values of each moment were taken for a code, or were out of range.
        self.masked = np.zeros(len(self.moments), dtype=np.int64)
        if self.chances:
            events = {str(event): event for part in self.parts if part.chances for event in part.chances.events}
            self.chances = replace(self.chances, events=tuple(events[label] for label in self.members))

    def _runs(self, table: pd.DataFrame, by_file: bool) -> tuple[pd.Series, pd.Series]:
        """Each row's run, and which it is of the unlabelled members that share their keys."""
        facts = pd.DataFrame(
            {
                "named": [part.named for part in self.parts],
                "file": pd.factorize(np.array([part.title for part in self.parts]))[0],
                "place": pd.factorize(pd.Series([(hash(part.grid), part.members) for part in self.parts]))[0],
            }
        )
        table = table.join(facts, on="part")
        # Without times, nothing says that two files are about one case, unless they label their members.
        table["apart"] = table["file"].where(by_file | (table["valid"].isna() & ~table["named"]), -1)
        none = pd.Series(0, table.index)
        for _ in range(2):
            table["run"] = table.groupby(["issue", "apart", "case"], dropna=False).ngroup()
            if self.observed:
                return table["run"], none
            same = table.groupby([*_MOMENT, "place"], dropna=False)
            table["count"] = same["row"].transform("size")
            even = table.groupby(["run", "place"])["count"].transform("nunique") == 1
            members = even & ~table["named"] & (not self.probability)
            # Runs that overlap and give no issue time are told apart by their files.
            if not (overlap := table["issue"].isna() & (table["count"] > 1) & ~members).any():
                break
            table["apart"] = table["file"] if overlap.any() else table["apart"]
        return table["run"], same.cumcount().where(members, 0)
