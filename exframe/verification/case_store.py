"""Every model's forecasts of the same cases, taken in piece by piece and kept on disk while they are scored.

Each process has a store of its own cases. What is known of all of them together is the same in every store.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from exframe.errors import ExframeError
from exframe.verification import cases as layout
from exframe.verification.bootstrap import Days
from exframe.verification.cases import Forecasts, Runs, labels
from exframe.verification.spool import CHUNK, Chunk, Gather, Spool, Sums, add_up

if TYPE_CHECKING:
    import xarray as xr

# For each model and run, each yes/no score's cut-offs, of shape (lead, event).
Cutoffs = Mapping[str, Sequence[Mapping[str, Any]]]
_SHARED = ("observed", "limit")
_DAY = 86_400


class CasePiece(NamedTuple):
    """Some cases, as each run of each model forecast them, and the cut-offs that were tuned for them, if any."""

    forecasts: Runs
    cutoffs: Cutoffs | None = None


class CaseStore:
    """The `chunks` have the columns `observed`, `limit`, `site`, `time`, `part`, and `(variable, model, run)`.

    Each process needs a piece, if only an empty one, of every part.

    Attributes:
        layout: The labels and attributes of the cases, without any case.
        runs: Each model's runs, likewise without cases.
        cutoffs: Those of each `part`. Cases from several forecasters, as in cross-validation, have several.
        left_out: For each model, why it is not scored on some events.
        lost: How many cases each model had that another lacked.
        per_site: How many cases each site has.
    """

    def __init__(self, pieces: Iterable[CasePiece], gather: Gather) -> None:
        self.gather, self._spool = gather, Spool()
        self.runs: Forecasts = {}
        self.cutoffs: list[Cutoffs] = []
        self.left_out: dict[str, dict[int, str]] = {}
        self._variables: set[Hashable] = set()
        self._sites, lost, dated = _Sites(), Counter[str](), True
        for piece in pieces:
            models, missed = layout.align(piece.forecasts)
            lost.update(missed)
            dated &= self._append(models, _checked(piece.cutoffs or {}, models))
        self.chunks, self.lost = self._spool.chunks(), add_up([lost], gather)
        self._shares = gather(len(self.chunks))
        if not sum(self._shares):
            raise ExframeError(
                "There is no case to score. Check the period, and that the models share times and stations."
            )
        first = next(iter(self.runs.values()))[0]
        self.layout = first.drop_dims("site", errors="ignore").assign_coords(self._sites.coordinates())
        self.hours = labels(self.layout, "lead", "lead")
        self.weight = layout.site_weights(self.layout)
        sites = self.layout.sizes["site"]
        self.per_site = self.total(lambda chunk: {"": np.bincount(chunk["site"], minlength=sites)})[""]
        self._dates = self._find_dates() if all(gather(dated)) else None
        # One case for each site is a single moment, whose cases are anything but independent.
        rows = int(self.per_site.sum()) if self.per_site.max() > 1 else 1
        self.days = Days.pooled(rows, False) if self._dates is None else Days.pooled(len(self._dates), True)

    def total(self, sums: Callable[[Chunk], Mapping[Any, Any]]) -> Sums:
        """The sum of `sums` over the chunks of all processes."""
        return add_up(map(sums, self.chunks), self.gather)

    def extremes(self, name: str, *index: int) -> tuple[Any, Any]:
        """A column's lowest and highest value."""
        ends = [f.reduce(chunk.read(name, *index)) for chunk in self.chunks for f in (np.fmin, np.fmax)]
        ends = [end for some in self.gather(ends) for end in some]
        return np.fmin.reduce(ends), np.fmax.reduce(ends)

    def has(self, variable: str, model: str) -> bool:
        """Whether every run of the model has this variable."""
        return all((variable, model, run) in self._variables for run in range(len(self.runs[model])))

    def in_memory(self) -> Forecasts | None:
        """Each model's runs with all their cases, without members. None if the cases are on several processes."""
        if self._shares[1:]:
            return None

        def column(key: Hashable, shape: tuple[int, ...] = ()) -> np.ndarray:
            parts = [np.concatenate([chunk.read(key, *at) for chunk in self.chunks]) for at in np.ndindex(shape)]
            return np.array(parts).T.reshape(self.per_site.sum(), *shape)

        def filled(run: "xr.Dataset", *owner: Hashable) -> "xr.Dataset":
            keys = {name: name if name in _SHARED else (name, *owner) for name in run.data_vars}
            kept = {name: key for name, key in keys.items() if name in _SHARED or key in self._variables}
            found = {name: (run[name].dims, column(key, run[name].shape[1:])) for name, key in kept.items()}
            return run.drop_dims(["case", "site"], errors="ignore").assign(found).assign_coords(coords)

        coords = self._sites.coordinates() | {"site_index": ("case", column("site"))}
        if self.days.dated:
            coords["time"] = ("case", column("time").astype("M8[s]"))
        return {model: [filled(run, model, at) for at, run in enumerate(runs)] for model, runs in self.runs.items()}

    def day_of(self, position: int, lead: int, chosen: np.ndarray | slice) -> np.ndarray:
        """The unit of resampling of some cases of the chunk at `position`. Without times, rows stand in for days."""
        chunk = self.chunks[position]
        if self._dates is None:
            rows = (position * CHUNK + np.arange(chunk.size))[chosen]
            return (rows // self.days.span * (self.days.size > 1)).astype(np.int16)
        units = np.zeros(np.ptp(self._dates) + 1, dtype=np.int16)
        units[self._dates - self._dates[0]] = np.arange(len(self._dates)) // self.days.span
        return units[self._date(chunk, lead, chosen) - self._dates[0]]

    def _date(self, chunk: Chunk, lead: int, chosen: np.ndarray | slice) -> np.ndarray:
        ahead = round(3600 * np.nan_to_num(self.hours[lead])) if self.layout.attrs.get("valid_days") else 0
        return (chunk["time"][chosen] + ahead) // _DAY

    def _find_dates(self) -> np.ndarray:
        """The UTC days that have cases: those of issue, or with `valid_days` those of the observations."""
        found = [np.zeros(0, dtype=np.int64)]
        for chunk in self.chunks:
            if self.layout.attrs.get("valid_days"):
                for lead in range(len(self.hours)):
                    found.append(np.unique(self._date(chunk, lead, np.isfinite(chunk.read("observed", lead)))))
            else:
                found.append(np.unique(self._date(chunk, 0, slice(None))))
        dates = np.unique(np.concatenate(self.gather(np.concatenate(found))))
        return dates if len(dates) else np.zeros(1, dtype=np.int64)

    def _append(self, models: Forecasts, cutoffs: Cutoffs) -> bool:
        """Keep a piece, and tell whether it has times."""
        if not self.runs:
            self.runs = {name: [run.isel(case=[]) for run in runs] for name, runs in models.items()}
        if [(name, len(runs)) for name, runs in models.items()] != [(n, len(runs)) for n, runs in self.runs.items()]:
            raise ExframeError("The parts to score together must have the same models and seeds.")
        if not self.cutoffs or not _same(cutoffs, self.cutoffs[-1]):
            self.cutoffs.append(cutoffs)
        first, columns = next(iter(models.values()))[0], dict[Hashable, np.ndarray]()
        for model, runs in models.items():
            for index, run in enumerate(runs):
                layout.refuse_mismatch(model, run, "its earlier cases", self.runs[model][index])
                self.left_out[model] = run.attrs.get("left_out", {}) | self.left_out.get(model, {})
                for name, values in run.data_vars.variables.items():
                    if name not in _SHARED and values.dims[:2] == ("case", "lead") and "member" not in values.dims:
                        columns[name, model, index] = np.moveaxis(values.values, 0, -1)
        self._variables.update(columns)
        columns |= {name: first.variables[name].values.T for name in _SHARED}
        columns["site"] = self._sites.number(first).astype(np.int32)
        columns["part"] = np.full(first.sizes["case"], len(self.cutoffs) - 1, dtype=np.int16)
        if (time := layout.times(first)) is not None:
            columns["time"] = time.astype("datetime64[s]").astype(np.int64)
        self._spool.append(columns)
        return time is not None


class _Sites:
    """One table of the sites of all pieces, which are matched by name."""

    def __init__(self) -> None:
        self._tables: list[dict[str, np.ndarray]] = []
        self._rows: dict[str, int] = {}
        self._size, self._names, self._positions = 0, np.zeros(0, dtype=str), np.zeros(0, dtype=np.intp)

    def number(self, cases: "xr.Dataset") -> np.ndarray:
        """Each case's row in the table."""
        if not np.array_equal(names := layout.stations(cases), self._names):
            # Only now, since most pieces share one table, and the names of a large grid would make a large dict.
            self._rows.update(zip(self._names.tolist(), self._positions.tolist(), strict=True))
            self._names = names
            self._positions = np.fromiter((self._rows.get(name, -1) for name in names), np.intp, len(names))
            if len(new := np.flatnonzero(self._positions < 0)):
                self._positions[new], self._size = self._size + np.arange(len(new)), self._size + len(new)
                keys = ["latitude", "longitude", *["weight"] * ("weight" in cases.variables)]
                table = {"station": names} | {key: np.resize(labels(cases, key, "site"), len(names)) for key in keys}
                self._tables.append({key: values[new] for key, values in table.items()})
        return self._positions[layout.site_indices(cases)]

    def coordinates(self) -> dict[str, tuple[str, np.ndarray]]:
        return {key: ("site", np.concatenate([table[key] for table in self._tables])) for key in self._tables[0]}


def _checked(cutoffs: Cutoffs, models: Forecasts) -> Cutoffs:
    checked = {}
    for name, runs in models.items():
        given = cutoffs.get(name) or [{}] * len(runs)
        checked[name] = [{key: np.asarray(value, dtype=float) for key, value in (run or {}).items()} for run in given]
        shape = (runs[0].sizes["lead"], runs[0].sizes["event"])
        if len(given) != len(runs) or any(value.shape != shape for run in checked[name] for value in run.values()):
            raise ExframeError(f"The cut-offs of {name} do not fit its runs, leads and events. Tune them again.")
    return checked


def _same(one: Cutoffs, other: Cutoffs) -> bool:
    return all(
        ours.keys() == theirs.keys() and all(np.array_equal(ours[key], theirs[key], equal_nan=True) for key in ours)
        for model in one
        for ours, theirs in zip(one[model], other[model], strict=True)
    )
