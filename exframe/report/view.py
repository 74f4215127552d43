"""Which leads and events of an evaluation the figures show, and what they call them."""

from functools import cached_property

import numpy as np
import pandas as pd

from exframe.verification.cases import event_names, labels, outcomes, weights
from exframe.verification.evaluation import Evaluation
from exframe.verification.rows import event_keys, select
from exframe.verification.samples import Columns, common, reader

_MOST_EVENTS = 4


class View:
    """`events` are those that happened, commonest first. `leads` are the first and the last."""

    def __init__(self, evaluation: Evaluation) -> None:
        self.evaluation, self.cases = evaluation, evaluation.cases
        self.models = list(evaluation.forecasts)
        self.names = [name.replace(">=", "≥") for name in event_names(self.cases)]
        self.keys = event_keys(self.cases)
        self.hours = labels(self.cases, "lead", "lead")
        order = np.argsort(self.hours)
        self.leads: list[int] = list(dict.fromkeys([int(order[0]), int(order[-1])]))
        self.base_rates = np.array([self.rows("base_rate", event)["value"].mean() for event in range(len(self.keys))])
        self.events = [int(event) for event in np.argsort(-self.base_rates) if 0 < self.base_rates[event] < 1]
        self.units = self.cases.attrs.get("units") or "data units"
        self.weight = weights(self.cases)

    @cached_property
    def few_events(self) -> list[int]:
        """The events that get a panel each: from the commonest to the rarest."""
        picks = np.linspace(0, len(self.events) - 1, min(len(self.events), _MOST_EVENTS))
        return [self.events[round(pick)] for pick in picks]

    @cached_property
    def best(self) -> str:
        """Of the models that forecast the most events, the one with the highest mean Brier skill."""
        skill = select(self.evaluation.scores, metric="bss").groupby("model")["value"].agg(["count", "mean"])
        return str(skill.sort_values(["count", "mean"]).index[-1])

    def rows(self, metric: str, event: int | None = None, table: pd.DataFrame | None = None) -> pd.DataFrame:
        """A metric's rows of the scores, or of `table`."""
        key = {} if event is None else self.keys[event]
        return select(self.evaluation.scores if table is None else table, metric=metric, **key)

    def title(self, lead: int, event: int | None = None) -> str:
        """A panel's title."""
        parts = [] if event is None else [self.names[event]]
        return ", ".join(parts + ([] if np.isnan(self.hours[lead]) else [f"lead {self.hours[lead]:g} h"]))

    def pairs(self, lead: int, event: int) -> tuple[Columns, np.ndarray, np.ndarray]:
        """Each run's probabilities, whether the event happened, and which cases were scored."""
        happened, known = outcomes(self.cases, lead, event)
        if self.weight is not None:
            known &= self.weight > 0
        columns, shared = common(self.evaluation.forecasts, reader("probability", lead, event), known)
        return columns, happened, shared
