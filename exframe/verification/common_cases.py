"""The cases of a store on which its models can be compared."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from exframe.verification.case_store import CaseStore
from exframe.verification.cases import outcomes
from exframe.verification.spool import Chunk, Spool


class Quantity(NamedTuple):
    """A run's `variable`, at a `level` if it has any, after a `transform` that is also given the observations."""

    variable: str
    level: int | None = None
    transform: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None


class CommonCases:
    """The cases on which the models are compared by some quantities, at a lead and perhaps for an event.

    They are those with an observation and every quantity from every model. A model that gives none of a quantity
    there is not among its `models`, and costs the others no case.

    Iterating gives, for each chunk, the columns `day`, `site`, `part`, `(name, model, run)` for each quantity,
    `weight` if sites have weights, and for an event `limit` and `event`, which says whether it happened.
    """

    def __init__(self, store: CaseStore, lead: int, event: int | None, quantities: Mapping[str, Quantity]) -> None:
        self.store, self.lead, self.event, self._quantities = store, lead, event, quantities
        self.models = {
            name: {model: len(runs) for model, runs in store.runs.items() if self._gives(quantity, model)}
            for name, quantity in quantities.items()
        }

    def columns(self, name: str) -> dict[str, list[Hashable]]:
        """The columns of a quantity, by model."""
        return {model: [(name, model, run) for run in range(runs)] for model, runs in self.models[name].items()}

    def __iter__(self) -> Iterator[dict[Any, np.ndarray]]:
        for position, chunk in enumerate(self.store.chunks if any(self.models.values()) else ()):
            columns, observed, keep = self._known(chunk)
            for name, quantity in self._quantities.items():
                for model, runs in self.models[name].items():
                    for run in range(runs):
                        values = self._read(chunk, quantity, model, run)
                        if quantity.transform:
                            values = quantity.transform(values.astype(np.float64), observed.astype(np.float64))
                        columns[name, model, run] = values
                        keep &= ~np.isnan(values)
            if keep.any():
                chosen = slice(None) if keep.all() else np.flatnonzero(keep)
                columns = {key: values[chosen] for key, values in (columns | {"part": chunk["part"]}).items()}
                yield columns | {"day": self.store.day_of(position, self.lead, chosen)}

    @contextmanager
    def spooled(self) -> Iterator[list[Chunk]]:
        """The chunks without `site` and `limit`, in a form that is quick to read again, column by column."""
        with Spool() as spool:
            for chunk in self:
                spool.append({key: values for key, values in chunk.items() if key not in ("site", "limit")})
            yield spool.chunks()

    def _known(self, chunk: Chunk) -> tuple[dict[Any, np.ndarray], np.ndarray, np.ndarray]:
        columns, observed = {"site": chunk["site"]}, chunk.read("observed", self.lead)
        known = np.isfinite(observed)
        if self.event is not None:
            columns["limit"] = chunk.read("limit", self.event)
            columns["event"], known = outcomes(self.store.layout, observed, columns["limit"])
        if self.store.weight is not None:
            columns["weight"] = self.store.weight[columns["site"]]
            known &= columns["weight"] > 0
        return columns, observed, known

    def _read(self, chunk: Chunk, quantity: Quantity, model: str, run: int) -> np.ndarray:
        last = self.event if quantity.variable in ("probability", "twcrps", "power_mean") else quantity.level
        return chunk.read((quantity.variable, model, run), self.lead, *(() if last is None else (last,)))

    def _gives(self, quantity: Quantity, model: str) -> bool:
        def given(run: int) -> bool:
            gaps = (np.isnan(self._read(chunk, quantity, model, run)) for chunk in self.store.chunks)
            pairs = zip(self.store.chunks, gaps, strict=True)
            return any(self.store.gather(any((self._known(chunk)[2] & ~gap).any() for chunk, gap in pairs)))

        offered = self.store.has(quantity.variable, model) and self.event not in self.store.left_out[model]
        return offered and all(map(given, range(len(self.store.runs[model]))))


def probabilities(store: CaseStore, lead: int, event: int) -> CommonCases:
    """The pairs of an event's probabilities."""
    return CommonCases(store, lead, event, {"probability": Quantity("probability")})
