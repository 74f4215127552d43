"""Checks that a datamodule's batches are what its description says, leak nothing, and need no training data later."""

import functools
import itertools
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from exframe.data.datamodule import Batch, DataModule, Samples
from exframe.data.description import Description
from exframe.data.split import PARTS
from exframe.events import exceeds
from exframe.model.stored import freeze, thaw
from exframe.testing.checklist import reloaded, require, require_close
from exframe.testing.layouts import evenly

# The most samples and the most input values that are drawn from a part.
_SAMPLES, _VALUES = 400, 5_000_000
# The valid times that two parts share and that are looked at, and the samples that are cut for each at most.
_SHARED_TIMES, _AT_A_TIME = 12, 64
# Training inputs whose usual size is beyond this have not been scaled.
_LARGE = 30.0


class DataTrial:
    """A fresh datamodule like `template`, and any input files for its `read`."""

    label = ""

    def __init__(self, template: DataModule, files: Sequence[str | os.PathLike[str]]) -> None:
        self.template, self.files = template, [Path(file) for file in files]
        self.data = self.fresh()

    def fresh(self) -> DataModule:
        """Another datamodule with the same settings."""
        return type(self.template)(**self.template.init_args)

    def samples(self, data: DataModule) -> dict[str, Samples]:
        """Each part's samples, and those of the input files."""
        found = {f"the {part} part": data.samples(part) for part in ("train", "val", *data.test_sets())}
        return found | ({"the input files": data.read(self.files)} if self.files else {})

    def draw(self, samples: Samples) -> Batch:
        """Samples from all over a part."""
        first = samples[np.zeros(1, dtype=np.int64)]
        size = sum(values.numel() for values in first.values())
        return samples[evenly(len(samples), min(max(_VALUES // size, 2), _SAMPLES))]

    @functools.cached_property
    def parts(self) -> dict[str, Samples]:
        """The `samples` of the trial's own datamodule."""
        return self.samples(self.data)

    @functools.cached_property
    def batches(self) -> dict[str, Batch]:
        """A draw from each of the `parts`."""
        return {name: self.draw(samples) for name, samples in self.parts.items()}


def batches_have_their_shapes(trial: DataTrial) -> None:
    """Every tensor has the axes that the description gives it, and there are thresholds for every site."""
    description = trial.data.description
    found, wanted = description.events.values.shape, (len(description.sites), len(description.events))
    require(
        found == wanted, f"the thresholds have the shape {found}, not {wanted}. Fit them on one array for each site"
    )
    for part, batch in trial.batches.items():
        for name in ("target", *description.inputs):
            require(batch[name].dtype == torch.float32, f"'{name}' of {part} is {batch[name].dtype}, not float32")


def inputs_are_finite_and_scaled(trial: DataTrial) -> None:
    """NaN stands only where the description allows it, and training inputs are of about unit size."""
    for name, spec in trial.data.description.inputs.items():
        for part, batch in trial.batches.items():
            require(~batch[name].isinf(), f"'{name}' of {part} has infinite values")
            require(spec.missing or ~batch[name].isnan(), f"'{name}' of {part} has NaN, but its Input is not missing")
        size = trial.batches["the train part"][name].flatten(0, 1).abs().nanmedian(0).values.nan_to_num()
        if size.numel():
            require(size < _LARGE, f"'{name}' has values of about {size.max():.3g}. Scale it by the training part")


def targets_are_as_described(trial: DataTrial) -> None:
    """Training targets are in the data's units, as the description's summary and thresholds are."""
    target, values = trial.data.description.target, trial.batches["the train part"]["target"].double()
    require(~values.isinf(), "a target is infinite. Mark missing ones with NaN")
    values = values[values.isfinite()]
    require(len(values) > 0, "the training samples have no target")
    low, high, middle = float(values.min()), float(values.max()), float(np.median(target.quantiles))
    within = exceeds(low, target.minimum) and not exceeds(high, target.maximum, strict=True)
    require(
        within and (len(values) < 50 or (exceeds(middle, low) and exceeds(high, middle))),
        f"training targets run from {low:g} to {high:g}, but the described ones from {target.minimum:g} to "
        f"{target.maximum:g}, with the median {middle:g}. Both must be in the data's units",
    )


def no_input_is_the_target(trial: DataTrial) -> None:
    """No input column is a linear function of the target at some lead."""
    batch = trial.batches["the train part"]
    for name, target in itertools.product(trial.data.description.inputs, batch["target"].flatten(0, 1).T):
        cases = target.isfinite().nonzero()[:, 0]
        cases = cases[evenly(len(cases), _SAMPLES)]
        x, y = batch[name].flatten(0, 1)[cases].reshape(len(cases), batch[name][0, 0].numel()), target[cases, None]
        if len(y.unique()) >= 10:
            x, y = (part.double() - part.double().nanmean(0) for part in (x, y))
            correlation = (x * y).nansum(0) / (x.square().nansum(0) * (y.square() * x.isfinite()).sum(0)).sqrt()
            copied = (correlation.abs() > 1 - 1e-8) & (x.isfinite().sum(0) >= 30)
            require(~copied, f"column {copied.nonzero().flatten().tolist()} of '{name}' is the target itself")


def parts_share_no_target(trial: DataTrial) -> None:
    """No site's observation at one time is a target in two parts of the split."""
    leads = (3600 * np.nan_to_num(trial.data.description.leads)).round().astype("timedelta64[s]")
    parts = {part: trial.parts[name] for part in PARTS if (name := f"the {part} part") in trial.parts}
    valid = {part: np.unique(np.unique(samples.time)[:, None] + leads) for part, samples in parts.items()}
    for first, second in itertools.combinations(parts, 2):
        shared = np.intersect1d(valid[first], valid[second])
        for time in shared[evenly(len(shared), _SHARED_TIMES)]:
            both = _observed_sites(parts[first], time, leads) & _observed_sites(parts[second], time, leads)
            require(
                not both,
                f"the {first} and {second} parts both have the target at {time} of site '{min(both, default='')}'. "
                "Make it NaN in the part that its valid time does not belong to",
            )


def samples_do_not_depend_on_their_batch(trial: DataTrial) -> None:
    """A sample is the same when it is cut alone. Scaling by the batch fails here, and so does a random `cut`."""
    for part, batch in trial.batches.items():
        alone = trial.parts[part][batch["index"][-1:].numpy()]
        _require_same(alone, {name: values[-1:] for name, values in batch.items()}, f"in a batch of one from {part}")


def checkpoint_changes_nothing(trial: DataTrial) -> None:
    """With the stored description in place of `describe`, it gives the same batches."""
    data, stored = trial.fresh(), thaw(reloaded(freeze(trial.data.description.to_dict())))
    data.use(Description.from_dict(stored))
    try:
        found = trial.samples(data)
    except AttributeError as error:
        raise AssertionError(f"{error}. Keep what describe has fitted in the description's state") from error
    for part, samples in found.items():
        _require_same(trial.draw(samples), trial.batches[part], f"after loading, in {part}")


def _observed_sites(samples: Samples, time: np.datetime64, leads: np.ndarray) -> set[str]:
    """The names of the sites that have a target which is valid at `time`."""
    found: set[str] = set()
    for lead, offset in enumerate(leads):
        if len(index := np.flatnonzero(samples.time == time - offset)[:_AT_A_TIME]):
            batch = samples[index]
            found |= {
                samples.sites.names[site] for site in batch["site"][batch["target"][..., lead].isfinite()].tolist()
            }
    return found


def _require_same(found: Batch, expected: Batch, where: str) -> None:
    require(found.keys() == expected.keys(), f"{where}, the keys are {sorted(found)}, not {sorted(expected)}")
    for name, values in expected.items():
        require(found[name].shape == values.shape, f"{where}, '{name}' has another shape")
        if values.numel():
            new, old = (part.double().nan_to_num(-1e30) for part in (found[name], values))
            require_close(new, old, (1e-5 + 1e-5 * old.abs()) * values.is_floating_point(), f"{where}, '{name}'")


CHECKS = (
    inputs_are_finite_and_scaled,
    targets_are_as_described,
    no_input_is_the_target,
    parts_share_no_target,
    samples_do_not_depend_on_their_batch,
    checkpoint_changes_nothing,
)
