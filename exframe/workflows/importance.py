"""Which inputs matter: by how much the scores worsen when one is taken from another sample (Breiman 2001)."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from exframe.data.datamodule import Batch, DataModule, Samples
from exframe.data.description import Description
from exframe.events import exceeds
from exframe.model.forecast import DistributionalForecast
from exframe.model.head import case_weight
from exframe.verification.bootstrap import FEWEST_BLOCKS, Bootstrap, Days, block_length
from exframe.workflows.cases import Forecasting

COLUMNS = ("model", "input", "metric", "value", "low", "high")
# The cases drawn, over all leads, and the least number of samples among which inputs are exchanged.
_CASES, _FEWEST_SAMPLES = 40_000, 20
_STATION = "station"
# The channels of any other input, such as a weather model, are named after it.
_UNNAMED = ("history", "neighbours", "ensemble", "context", "fields", "static", "x")
# Channels that stand for one thing are exchanged together.
_GROUPS = {
    r" [-+][\d.]+ h$|_log$": "",
    r"^year_(sin|cos)$": "time of year",
    r"^day_(sin|cos)$": "time of day",
    r"^recent error: .*": "recent errors",
    r"_(east|north)$": " vector",
    r"^(latitude|longitude|altitude|bias_\d+|offsets: .*)$": _STATION,
}
# For each entry of a batch, the axis of its channels and which of them; None for all of it.
Group = dict[str, tuple[int, list[int]] | None]


class Importance:
    """Gathers losses with each input exchanged in turn. `table` gives their rise, as a share of the usual loss."""

    def __init__(self) -> None:
        # By model, input and metric: each sample's day, its loss as it is, and its loss after the exchange.
        self.sums: dict[tuple[str, str, str], list[np.ndarray]] = defaultdict(list)

    def add(
        self, model: str, forecasters: Sequence[Forecasting], data: DataModule, part: str, device: torch.device
    ) -> None:
        """Measure a model's runs on a seeded draw of a part's samples."""
        description, groups = data.description, groups_of(data.description)
        for pair in _pairs(data.samples(part), data.batch_size):
            batch, other = ({key: values.to(device) for key, values in one.items()} for one in pair)
            weight = case_weight(batch) * batch.get("issued", 1) * other.get("issued", 1)
            days = batch["time"].div(86_400, rounding_mode="floor").double()
            for forecasting in forecasters:
                usual = _losses(forecasting, batch, description)
                for name, group in groups.items():
                    for metric, losses in _losses(forecasting, _exchanged(batch, other, group), description).items():
                        both = torch.stack([usual[metric], losses]).double()
                        sums = (both * weight).where(both.isfinite().all(0), 0).sum((2, 3))
                        self.sums[model, name, metric].append(torch.cat([days[None], sums]).cpu().numpy())

    def table(self, resamples: int) -> pd.DataFrame:
        """A row for each model, input and metric, with the 95 % interval from resampled blocks of days."""
        rows = []
        for key, pieces in self.sums.items():
            day, usual, changed = np.concatenate(pieces, 1)
            if not usual.sum() > 0:
                continue
            unit = np.unique(day, return_inverse=True)[1]
            days = Days.pooled(int(unit.max()) + 1, dated=True)
            usual, rise = (np.bincount(unit // days.span, values) for values in (usual, changed - usual))
            length = max(1, min(block_length([rise - rise.mean()], days.size), days.size // FEWEST_BLOCKS))
            bootstrap = Bootstrap(days.size, length, resamples, seed=0)
            totals = bootstrap.totals({"usual": usual, "rise": rise})
            shares = (totals["rise"] / np.where(totals["usual"] > 0, totals["usual"], np.nan))[None]
            rows.append((*key, shares[0, 0], *(end[0] for end in bootstrap.intervals(shares))))
        found = pd.DataFrame(rows, columns=list(COLUMNS))
        return found.sort_values(["model", "metric", "value"], ascending=[True, False, False], ignore_index=True)


def groups_of(description: Description) -> dict[str, Group]:
    """The inputs by the names that a user knows. A variable is one input at all times, leads, members and places."""
    groups: dict[str, Group] = defaultdict(dict)
    for name, one in description.inputs.items():
        if not one.channels:
            groups[name][name] = None
            continue
        labels = [_label(channel if name in _UNNAMED else f"{name}: {channel}") for channel in one.channels]
        for label in dict.fromkeys(labels):
            groups[label][name] = 2 + one.dims.index("channel"), [n for n, own in enumerate(labels) if own == label]
    if len(description.sites) > 1:
        groups[_STATION]["trained_as"] = None
    return dict(groups)


def _label(channel: str) -> str:
    for pattern, replacement in _GROUPS.items():
        channel = re.sub(pattern, replacement, channel)
    return channel


def _pairs(samples: Samples, batch_size: int) -> Iterator[tuple[Batch, Batch]]:
    """Batches of drawn samples, each with as many others from anywhere in the part."""
    rng = np.random.default_rng(0)
    count = max(_FEWEST_SAMPLES, _CASES // next(samples.batches(1))["target"].numel())
    drawn, others = (rng.permutation(len(samples))[:count] for _ in range(2))
    for start in range(0, len(drawn), batch_size):
        own, other = (samples[np.sort(index[start : start + batch_size])] for index in (drawn, others))
        # Samples are cut in the order of time, which would pair each with one from about its own season.
        order = torch.from_numpy(rng.permutation(len(other["index"])))
        yield own, {key: values[order] for key, values in other.items()}


def _exchanged(batch: Batch, other: Batch, group: Group) -> Batch:
    """The batch with a group's values from the other. Those that never change in time come from another site."""

    def part(source: Batch, key: str) -> Tensor:
        where = group[key]
        return source[key] if where is None else source[key].movedim(where[0], -1)[..., where[1]]

    given = {key: part(other, key) for key in group}
    if all(torch.equal(values, part(batch, key)) for key, values in given.items()):
        order = torch.from_numpy(np.random.default_rng(int(batch["index"][0])).permutation(batch["site"].shape[1]))
        given = {key: values[:, order] for key, values in given.items()}
    changed = dict(batch)
    for key, values in given.items():
        if (where := group[key]) is None:
            changed[key] = values
        else:
            changed[key] = batch[key].clone()
            changed[key].movedim(where[0], -1)[..., where[1]] = values
    return changed


@torch.no_grad()
def _losses(forecasting: Forecasting, batch: Batch, description: Description) -> dict[str, Tensor]:
    """Each case's Brier score, summed over the events, and its CRPS if there is a distribution."""
    forecast, observed, threshold = forecasting(batch), batch["target"], batch["threshold"]
    happened = exceeds(observed.unsqueeze(-1), threshold, description.events.strict)
    found = {"brier": (forecast.exceedance(threshold) - happened.float()).square().nansum(-1)}
    if isinstance(forecast, DistributionalForecast):
        found["crps"] = forecast.crps(observed)
    return found
