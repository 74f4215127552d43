"""A target that spans several steps, under the `window` setting. It is one more variable of the record."""

import dataclasses
import math

import numpy as np

from exframe.data.split import UNUSED, Partition
from exframe.data.window import Window

from .planner import Planner
from .record import Record
from .timeline import HOUR, as_time, history_steps


def with_window(record: Record, window: Window | None, target: str, partition: Partition | None = None) -> Record:
    """The record with the window of its `target`, which is missing where it straddles two parts of the `partition`."""
    if window is None or target not in record.variables:
        return record
    variable, step = window.variable(record.variable(target), record.grid.step), record.grid.step
    values = window.over(np.asarray(record.column(target)), record.seconds, step)
    if partition:
        values[:, window.parts(partition, as_time(record.seconds), step) == UNUSED] = np.nan
    return dataclasses.replace(
        record,
        values=np.concatenate([record.values, values[..., None]], -1),
        variables=(*record.variables, variable.name),
        units=record.units | ({variable.name: variable.unit} if variable.unit else {}),
        meanings=record.meanings | {variable.name: dataclasses.asdict(variable)},
        habits=record.habits | {"window": variable.name},
    )


def planner_for(planner: Planner, window: Window | None, step: int) -> Planner:
    """The planner for a window. By default it ends its own length ahead, and the history holds what is past."""
    if window is None:
        return planner
    leads = [window.hours] if planner.leads is None else planner.leads
    past = math.ceil((window.hours - min(leads, default=0)) * HOUR / step)
    history = planner.history or max(history_steps(None, step), past)
    return dataclasses.replace(planner, target=window.name(planner.target), leads=leads, history=history)
