"""The main scores as a table of text, for the terminal and the report."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from rich import box
from rich.table import Table
from rich.text import Text

from exframe.verification.cases import event_keys, event_names
from exframe.verification.rows import select
from exframe.verification.verdict import number, with_interval

_BRIEF = {"brier": "Brier", "auc": "AUC", "csi": "CSI"}
_LONGEST_NAME = 24
_DIGITS = {"brier": 5, "log_score": 4}


def summary(scores: pd.DataFrame, cases: xr.Dataset, metrics: Mapping[str, str] = _BRIEF) -> pd.DataFrame:
    """A row for each event, lead and model: the Brier skill with its interval, then `metrics` under their titles."""
    rows = []
    for name, key in zip(event_names(cases), event_keys(cases), strict=True):
        chosen = select(scores, **key)
        values = dict(
            zip(
                zip(chosen["model"], chosen["lead"].fillna(0), chosen["metric"], strict=True),
                chosen["value"],
                strict=True,
            )
        )
        for row in select(chosen, metric="bss").itertuples():
            lead = "" if np.isnan(row.lead) else f"{row.lead:g} h"
            skill = with_interval(row.value, row.low, row.high)
            others = [
                number(values.get((row.model, np.nan_to_num(row.lead), metric), np.nan), _DIGITS.get(metric, 3))
                for metric in metrics
            ]
            rows.append([name, lead, row.model, skill, *others])
    frame = pd.DataFrame(rows, columns=["event", "lead", "model", "Brier skill", *metrics.values()])
    return frame if frame["lead"].any() else frame.drop(columns="lead")


def rich_table(frame: pd.DataFrame) -> Table:
    """A summary for the terminal. An event or lead is printed once for its models, and no name is read as markup."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    keys = list(frame.columns).index("model")
    for index, name in enumerate(frame.columns):
        # Where the terminal is narrow, an interval goes under its score before a name is broken.
        whole = index > keys + 1 or (index == keys and frame[name].str.len().max() <= _LONGEST_NAME)
        table.add_column(name, justify="left" if index <= keys + 1 else "right", overflow="fold", no_wrap=whole)
    previous: list[str] = []
    for row in frame.to_numpy().tolist():
        if previous and row[0] != previous[0] and frame["event"].duplicated().any():
            table.add_row()
        repeated = [index < keys and row[: index + 1] == previous[: index + 1] for index in range(len(row))]
        table.add_row(*(Text("" if hide else cell) for cell, hide in zip(row, repeated, strict=True)))
        previous = row
    return table
