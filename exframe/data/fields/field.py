"""A variable from any number of files, with what it is decided once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from exframe.data.fields.options import Options
from exframe.data.fields.part import Part
from exframe.data.fields.spans import decide_period
from exframe.data.fields.stack import Stack
from exframe.data.units import parse_unit
from exframe.data.variable import Variable


class Field(Stack):
    """A stack whose `variable` has its period. Unless `stated`, its spans are only the steps between its moments."""

    def __init__(self, parts: Sequence[Part], options: Options, **roles: bool) -> None:
        super().__init__(parts, options, **roles)
        self._told, self._given = bool(self.variable.evidence), self.moments["span"]
        self._decide(plain := self.variable)
        if plain.kind == "rain" and not (self.observed or self.stated or self.probability):
            files, runs = {part.title for part in self.parts}, self.moments["run"]
            if self.moments["issue"].isna().all() and runs.nunique() == 1 < len(files) < len(runs):
                self._try_runs(plain)
        if not (self._told or self.observed or self.probability) and self.variable.period in ("", "total"):
            self._try_total()

    def like(self, other: "Field") -> None:
        """Take the kind of what it is paired with, if nothing told its own."""
        if other.variable.kind != "other" and self.variable.kind == "other" and not self._told:
            self._decide(self._of_kind(other.variable.kind, f"the kind of {other.name}"))

    def as_trained(self, stored: Mapping[str, Any]) -> None:
        """Be what a model's variable was, but for what the files state: one run shows too little to decide by."""
        trained = Variable.from_dict(stored)
        self._decide(self._of_kind(trained.kind, "training"), trained)

    def _try_total(self) -> None:
        """What may be a depth, under a name that tells nothing, is a total of rain if it never falls during a run."""
        plain, unit = self.variable, parse_unit(self.variable.unit)
        if plain.unit or plain.period == "total":
            depth = unit.kind == "length" if unit else not plain.unit
        else:
            several = self.moments["lead"].nunique() > 1
            depth = several and plain.seen(self.read(np.arange(1)).values).kind == "rain"
        if depth:
            self._decide(self._of_kind("rain", "its being a total"))
            if self.variable.period != "total":
                self._decide(plain)

    def _of_kind(self, kind: str, evidence: str) -> Variable:
        return replace(Variable.decide(self.name, self.variable.unit, kinds={self.name: kind}), evidence=(evidence,))

    def _decide(self, variable: Variable, trained: Variable | None = None) -> None:
        self.variable, self.moments["span"] = variable, self._given
        self.variable, self.stated, self.moments["span"] = decide_period(self, trained)

    def _try_runs(self, variable: Variable) -> None:
        """Files that give no issue time are each a run of their own if their rain is a total within each."""
        for by_file in (True, False):
            self._gather(by_file)
            self._given = self.moments["span"]
            self._decide(variable)
            if self.variable.period == "total":
                break
