"""What is fitted on the training days: the climatology, the scaling and the events."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from exframe.data.description import Description, Input, Sites, Target
from exframe.data.split import Partition
from exframe.data.store import Store
from exframe.data.thresholds import Events, Thresholds
from exframe.errors import ExframeError
from exframe.sphere.cube import Cube

from .climatology import SeasonalCycle, choose_harmonics
from .daily import DailyChannel
from .variables import MASK, TEMPERATURE

ANOMALY = f"{TEMPERATURE}_anomaly"
_DAYS_AT_ONCE = 256
# In standard deviations. A threshold beyond it was meant in degrees.
_FARTHEST = 10


def channels_in(meta: Mapping[str, Any]) -> list[DailyChannel]:
    """The daily channels of a store's `meta` or a description's `state`."""
    return [DailyChannel(*pair) for pair in meta["channels"]]


def describe(
    store: Store,
    cube: Cube,
    partition: Partition,
    thresholds: Thresholds,
    *,
    harmonics: int | None,
    history: int,
    time_step: int,
    leads: list[int],
) -> Description:
    """Fit on the days that `partition` gives to training."""
    channels = [str(channel) for channel in channels_in(store.meta)]
    training = (partition.of(store["days"]) == 0)[:, None] & np.isfinite(store["moments"][..., 0])
    for name, usable in zip(channels, training.any(axis=0), strict=True):
        if not usable:
            raise ExframeError(
                f"{name} has missing values on every training day. Fetch it again, or leave it out of data.variables."
            )
    centre, square = (np.where(training[..., None], store["moments"], 0).sum(axis=0) / training.sum(axis=0)[:, None]).T
    deviation = np.sqrt(np.maximum(square - centre**2, 0))

    days, values = store["days"][training[:, 0]], store["fields"][training[:, 0], 0]
    climatology = SeasonalCycle.fit(days, values, choose_harmonics(days, values) if harmonics is None else harmonics)
    for start in range(0, len(days), _DAYS_AT_ONCE):
        run = slice(start, start + _DAYS_AT_ONCE)
        values[run] = climatology.anomaly(days[run], values[run])

    # The position as a unit vector: longitude itself would jump at Greenwich.
    static = dict(zip("xyz", cube.positions().T * np.sqrt(3), strict=True))
    static |= {MASK: 2 * np.array(store["mask"]) - 1} if "mask" in store else {}
    names = tuple(f"{face}-{row}-{column}" for face, row, column in np.ndindex(6, cube.size, cube.size))
    return Description(
        inputs={
            "fields": Input(("time", "channel"), (history, len(channels) + 1), (*channels, ANOMALY)),
            "static": Input(("channel",), (len(static),), tuple(static)),
        },
        target=Target.of(values, ANOMALY, "1"),
        leads=tuple(map(float, leads)),
        sites=Sites(names, *cube.coordinates(), cube.areas() / cube.areas().mean()),
        events=_events(thresholds, values),
        partition=partition,
        layout={"face_size": cube.size},
        state={
            **{key: store.meta[key] for key in ("channels", "clock", "derived", "variables") if key in store.meta},
            **{key: np.array(store[key]) for key in ("latitude", "longitude")},
            "step_days": time_step // 24,
            "centre": centre,
            "scale": np.where(deviation > 1e-6 * abs(centre), deviation, 1.0),
            "static": np.stack(list(static.values()), axis=-1).astype(np.float32),
            "climatology": dataclasses.asdict(climatology),
        },
    )


def _events(thresholds: Thresholds, anomalies: np.ndarray) -> Events:
    """A tail is the standard normal's, as in the paper, and so the same threshold everywhere."""
    fixed, tail = thresholds.values, thresholds.tail
    if len(fixed) and np.abs(fixed).max() > max(_FARTHEST, np.abs(anomalies).max()):
        raise ExframeError(
            f"thresholds.values has {max(fixed, key=abs):g}, but ERA5's thresholds are in local standard deviations, "
            f"and the training anomalies lie from {anomalies.min():.1f} to {anomalies.max():.1f}. Give it so."
        )
    quantiles = special.ndtri(tail) * (1 if thresholds.below else -1)
    rule = {"strict": thresholds.strict, "below": thresholds.below}
    events = Thresholds({"values": [*fixed, *quantiles], **rule}).fit(anomalies.T)
    return dataclasses.replace(
        events,
        fixed=np.concatenate([fixed, np.full(len(tail), np.nan)]),
        tail=np.concatenate([np.full(len(fixed), np.nan), tail]),
    )
