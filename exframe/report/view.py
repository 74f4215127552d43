"""Which leads and events of an evaluation the figures show, and what they call them."""

from functools import cached_property

import numpy as np
import pandas as pd

from exframe.verification.cases import event_keys, event_names, labels
from exframe.verification.evaluation import Evaluation
from exframe.verification.rows import select

_MOST_EVENTS = 4


def signed(text: str) -> str:
    """The text with its comparisons as single signs."""
    return text.replace(">=", "≥").replace("<=", "≤")


class View:
    """`events` are those that happened, commonest first. `leads` are the first and the last."""

    def __init__(self, evaluation: Evaluation) -> None:
        self.evaluation, self.layout = evaluation, evaluation.layout
        self.models = evaluation.models
        self.names = [signed(name) for name in event_names(self.layout)]
        self.keys = event_keys(self.layout)
        self.hours = labels(self.layout, "lead", "lead")
        self.leads = list(evaluation.highlights.largest)
        self.base_rates = np.array([self.rows("base_rate", event)["value"].mean() for event in range(len(self.keys))])
        self.events = [int(event) for event in np.argsort(-self.base_rates) if 0 < self.base_rates[event] < 1]
        self.units = self.layout.attrs.get("units") or "data units"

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
