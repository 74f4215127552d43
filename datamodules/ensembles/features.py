"""From an archive to a network's inputs. Everything is fitted on the training part and kept as plain values."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from exframe.data.description import Input
from exframe.model.spaces import to_space

from .archive import Archive

# A cycle is an input only if training saw this many of its twelfths, since a network cannot continue it.
_MONTHS_SEEN = 11
# No place or season is more unusual than this, in standard deviations.
_CONTEXT_LIMIT = 5.0
_BLOCK = 2**22


@dataclass(frozen=True)
class Features:
    """The inputs `ensemble` (member, channel), with a channel for each variable and lead, and `context` (channel).

    `transform` applies to the target's members. `centre` and `scale` are (variable, lead). `context` holds the centre
    and scale of each of its channels. `bias` (training station, lead) is the ensemble mean's usual error there.
    """

    variables: list[str]
    transform: str
    centre: np.ndarray
    scale: np.ndarray
    context: dict[str, list[float]]
    bias: np.ndarray

    @classmethod
    def fit(cls, archive: Archive, rows: np.ndarray, targets: np.ndarray, transform: str, station_bias: bool) -> Self:
        """Fit on the training `rows`, whose observations are `targets`."""
        spaces = [transform] + ["none"] * (len(archive.fields) - 1)
        moments = [_moments(values, rows, space) for values, space in zip(archive.fields.values(), spaces, strict=True)]
        centre, scale = np.stack(moments, axis=1)
        bias = _bias(archive, rows, targets, transform) / scale[0] * station_bias

        trained = np.isfinite(targets).any(axis=2)
        context = {}
        for name, values in _context(archive, rows, bias).items():
            values = np.broadcast_to(values, trained.shape)[trained]
            values = values[np.isfinite(values)]
            if len(values) and np.ptp(values) > 1e-6:
                # A bias keeps the members' scale, so that a negligible one is not blown up.
                context[name] = [0.0, 1.0] if name.startswith("bias") else [float(values.mean()), float(values.std())]
        if len(np.unique(archive.time[rows].astype("datetime64[M]").astype(int) % 12)) < _MONTHS_SEEN:
            context = {name: value for name, value in context.items() if not name.startswith("year_")}
        return cls(list(archive.fields), transform, centre, scale, context, bias)

    def to_dict(self) -> dict[str, Any]:
        """The keywords that make it again."""
        return dataclasses.asdict(self)

    def inputs(self, members: int, leads: tuple[float, ...]) -> dict[str, Input]:
        """The description of what `cut` returns."""
        suffixes = [f" +{lead:g} h" for lead in leads] if len(leads) > 1 else [""]
        channels = tuple(name + suffix for name in self.variables for suffix in suffixes)
        inputs = {"ensemble": Input(("member", "channel"), (members, len(channels)), channels, missing=True)}
        if self.context:
            inputs["context"] = Input(("channel",), (len(self.context),), tuple(self.context))
        return inputs

    def cut(self, archive: Archive, rows: np.ndarray, trained_as: np.ndarray) -> dict[str, np.ndarray]:
        """The inputs of some rows. `trained_as` is each station's place among the training stations, or -1."""
        members = archive.members[rows]
        ensemble = np.empty((*members.shape[:3], *self.centre.shape), dtype=np.float32)
        ensemble[..., 0, :] = transformed(members, self.transform)
        for index, name in enumerate(self.variables[1:], 1):
            ensemble[..., index, :] = archive.fields[name][rows]
        ensemble -= self.centre.astype(np.float32)
        ensemble /= self.scale.astype(np.float32)
        # A member without the target is absent, whatever other variables it has.
        np.copyto(ensemble, np.nan, where=np.isnan(members)[..., None, :])
        inputs = {"ensemble": ensemble.reshape(*members.shape[:3], -1)}
        if self.context:
            known = _context(archive, rows, np.where(trained_as[:, None] >= 0, self.bias[trained_as], 0))
            context = np.empty((*members.shape[:2], len(self.context)), dtype=np.float32)
            for index, (name, (centre, scale)) in enumerate(self.context.items()):
                context[..., index] = (known.get(name, np.nan) - centre) / scale
            inputs["context"] = np.nan_to_num(context).clip(-_CONTEXT_LIMIT, _CONTEXT_LIMIT)
        return inputs


def transformed(values: np.ndarray, space: str) -> np.ndarray:
    """The values in a space: none, sqrt or log."""
    return to_space(torch.from_numpy(values), space).numpy()


def _context(archive: Archive, rows: np.ndarray, bias: np.ndarray) -> dict[str, np.ndarray]:
    """Every possible context channel, as an array that broadcasts to (rows, station)."""
    days = archive.time[rows, None].astype("datetime64[s]").astype(np.int64) / 86400
    context = {"latitude": archive.sites.latitude, "longitude": (archive.sites.longitude + 180) % 360 - 180}
    for cycle, turns in (("year", days / 365.2425), ("day", days % 1)):
        context |= {f"{cycle}_sin": np.sin(2 * np.pi * turns), f"{cycle}_cos": np.cos(2 * np.pi * turns)}
    return context | archive.statics | {f"bias_{lead}": column for lead, column in enumerate(bias.T)}


def blocks(values: np.ndarray, count: int) -> Iterator[slice]:
    """Slices over `count` rows of `values`, each small enough to hold in memory."""
    size = max(1, _BLOCK // values[0].size)
    return (slice(start, start + size) for start in range(0, count, size))


def _moments(values: np.ndarray, rows: np.ndarray, transform: str) -> np.ndarray:
    """The mean and a safe standard deviation for each lead."""
    sums = np.zeros((3, values.shape[-1]))
    for block in blocks(values, len(rows)):
        part = transformed(values[rows[block]], transform).astype(np.float64).reshape(-1, values.shape[-1])
        sums += [np.isfinite(part).sum(axis=0), np.nansum(part, axis=0), np.nansum(part**2, axis=0)]
    mean, square = sums[1:] / np.maximum(sums[0], 1)
    deviation = np.sqrt(np.maximum(square - mean**2, 0))
    return np.stack([mean, np.where(deviation > 1e-6 * np.abs(mean), deviation, 1.0)])


def _bias(archive: Archive, rows: np.ndarray, targets: np.ndarray, transform: str) -> np.ndarray:
    """Each station's mean error beyond the common one, shrunk by how much of the differences is chance."""
    errors = transformed(targets, transform).astype(np.float64)
    for block in blocks(archive.members, len(rows)):
        members = transformed(archive.members[rows[block]], transform)
        errors[block] -= np.nansum(members, axis=2) / np.maximum(np.isfinite(members).sum(axis=2), 1)
    bias = np.zeros(errors.shape[1:])
    for lead in range(errors.shape[2]):
        count = np.isfinite(errors[..., lead]).sum(axis=0)
        if np.count_nonzero(count) > 1:
            error = errors[:, count > 0, lead] - np.nanmean(errors[..., lead])
            means = np.nanmean(error, axis=0)
            chance = np.nanmean((error - means) ** 2) / count[count > 0]
            real = max(np.mean(means**2 - chance), 0.0)
            bias[count > 0, lead] = means * real / (real + chance + 1e-30)
    return bias
