"""The datamodule contract.

A sample is one issue time at S sites: one station, a graph's nodes or a grid's cells. A batch of B samples, with
L leads and K events, is a dict of tensors:

| key | shape | meaning |
|---|---|---|
| each name in `Description.inputs` | (B, S, ...) | scaled float32 inputs |
| `target` | (B, S, L) | in the data's units; NaN if missing, in another part of the split, or not yet known |
| `site` | (B, S) | int64 index into `Samples.sites` |
| `latest` (optional) | (B, S) | the target's last observed value, for persistence |
| `rounding` (optional) | (B, S, L) | in training, what an altered target lost in being rounded to a report |
| `raw_members` (optional) | (B, S, L, M) | a weather model's ensemble of the target, NaN for absent members |
| `issued` (optional) | (B, S, L) | False where there is nothing to forecast from |
| `loss_weight` (optional) | (B, S, L) | a case's factor in the loss; `cut` gives the column of `weights`, if any |
| `resolution`, `origin` (optional) | (B, S, L) | the instrument's values are `origin + k * resolution`; 0 for no step |
| `written` (with those two) | (B, S, L) | the step to which those values were then rounded, or 0 |

`Samples.__getitem__` adds the rest:

| key | shape | meaning |
|---|---|---|
| `threshold` | (B, S, 1, K) | each site's thresholds, NaN if it has none |
| `trained_as` | (B, S) | each site's index among the training sites, or -1 |
| `weight` | (B, S) | only if the sites have weights |
| `index` | (B,) | the samples' positions, or -1 for the filler of a rank that has no sample in this step |
| `time` | (B,) | the issue time, in seconds since 1970 |
| `seed` | (B,) | for `exframe.model.noise` |
"""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, Subset

from exframe import distributed
from exframe.data.batch_shapes import check_batch
from exframe.data.batches import Batches, BurstLoader, outlive_scheduler, overfits
from exframe.data.description import Description, Sites
from exframe.data.inheritance import joined, new_sites
from exframe.data.split import Part, Split
from exframe.data.thresholds import Thresholds
from exframe.data.weights import Weighting, Weights
from exframe.errors import ExframeError
from exframe.settings import Configurable, plain

Batch = dict[str, torch.Tensor]


class Samples(Dataset[Batch], ABC):
    """The samples of one part of the split, or of new input files, cut a whole batch at a time.

    `time` (n,) holds the issue times in UTC. `sites` defaults to the training sites; others are matched to those by
    name, and a site not seen in training has fixed thresholds only.
    """

    weighting: Weighting | None = None
    _checked = False

    def __init__(self, description: Description, time: np.ndarray, sites: Sites | None = None) -> None:
        self.description = description
        self.time = np.asarray(time).astype("datetime64[s]")
        self.sites = sites or description.sites
        known = {name: index for index, name in enumerate(description.sites.names)}
        # Each site's position among the training sites, or -1.
        self.trained_as = np.array([known.get(name, -1) for name in self.sites.names])
        events = description.events
        thresholds = np.where(self.trained_as[:, None] >= 0, events.values[self.trained_as], events.fixed)
        self.thresholds = torch.tensor(thresholds, dtype=torch.float32)

    @abstractmethod
    def cut(self, index: np.ndarray) -> Batch:
        """The inputs, `target` and `site` of the samples at `index`, which is ascending."""

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, index: np.ndarray) -> Batch:
        if not len(index):
            filler = self[np.zeros(1, dtype=np.int64)]
            return {**filler, "target": torch.full_like(filler["target"], torch.nan), "index": torch.tensor([-1])}
        batch = self.cut(index)
        if not self._checked:
            check_batch(batch, len(index), self.description, len(self.sites), type(self).__name__)
            # A batch of one can hide swapped axes.
            self._checked = len(index) > 1
        if self.weighting:
            batch = {**batch, "loss_weight": self.weighting(batch, index)}
        # In NumPy, whose indexing of small arrays is several times faster.
        site = batch["site"].numpy()
        trained_as = self.trained_as.take(site)
        # From the time and the site, not the position, so a case keeps its noise in any file and any batch.
        time = self.time.take(index).astype(np.int64)
        seed = time * 1_000_003 + (trained_as[:, 0] if site.shape[1] == 1 else 0)
        added = {"threshold": self.thresholds.numpy().take(site, 0)[:, :, None], "trained_as": trained_as, "seed": seed}
        added["time"] = time
        if self.sites.weight is not None:
            added["weight"] = self.sites.weight[site].astype(np.float32)
        return (
            batch | {key: torch.from_numpy(values) for key, values in added.items()} | {"index": torch.as_tensor(index)}
        )

    def recent(self) -> tuple[Sequence[str], np.ndarray, np.ndarray] | None:
        """For the forecast page: site names (N,), times (T,) and the target's observations (N, T)."""
        return None

    def batches(self, size: int) -> Iterator[Batch]:
        """All the samples in order."""
        return (self[index] for index in Batches(len(self), size))


class DataModule(Configurable, LightningDataModule, ABC):
    """Owns one dataset: reading, the split, scaling and thresholds.

    The constructor must touch no file, because a checkpoint calls it where the training data is absent.

    Args:
        thresholds: The events, as `{tail: [0.05]}` or `{values: [10, 15]}`, with `wet_only` and `strict`.
        split: `{train_end: DAY, val_end: DAY}` or `{days: [0.85, 0.1, 0.05]}`. By default 70, 15 and 15 % in order.
        batch_size: Samples in a batch, on each process.
        num_workers: Processes that cut batches. The result does not depend on it.
        weights: Case weights in the loss, as `{column: NAME}` or `{half_life: DAYS}`.
    """

    # What the description depends on, so that `test` and `predict` refuse a flag that would change nothing.
    fitted_settings: tuple[str, ...] = (
        "thresholds",
        "split",
        "target",
        "inputs",
        "leads",
        "resolution",
        "window",
        "weights",
    )

    def __init__(
        self,
        thresholds: dict[str, Any] | None = None,
        split: dict[str, Any] | None = None,
        batch_size: int = 512,
        num_workers: int = 0,
        weights: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        if batch_size < 1 or num_workers < 0:
            raise ExframeError("data.batch_size must be at least 1, and data.num_workers at least 0.")
        self.thresholds = Thresholds(thresholds)
        self.split = Split(split)
        # A subclass may have `weights` of its own.
        self.weights = self._case_weights = Weights(weights)
        self.batch_size = batch_size
        self.num_workers = num_workers
        self._parts: dict[str, Samples] = {}
        self._borrowed = False

    @abstractmethod
    def describe(self) -> Description:
        """Read the data and fit the split, the scaling and the thresholds, on the training part alone."""

    @abstractmethod
    def select(self, part: str) -> Samples:
        """The samples of `train`, `val` or `test`, scaled and divided as `self.description` says.

        No target time may belong to two parts, and no sample may see a value from a later part.
        """

    def read(self, files: list[Path]) -> Samples:
        """The samples to forecast from new files, using `self.description` and none of the training data."""
        raise ExframeError(f"{type(self).__name__} cannot forecast from files. Give it a read method.")

    def add_sites(self, earlier: Description, own: Description, added: np.ndarray) -> dict[str, Any]:
        """For fine-tuning on other sites: `earlier.state`, with `own`'s sites at the indices `added` appended.

        `own` is what `describe` makes of this data. `select` must then serve the sites of both, `earlier`'s first.
        """
        raise ExframeError(
            f"{type(self).__name__} has other sites than the model was trained on, and cannot add them to a model. "
            "Keep the sites, or give it an add_sites method."
        )

    def augment(self, batch: Batch, seed: int, epoch: int) -> Batch:
        """A newly cut batch as training should see it. Baselines, validation and scores get it unchanged."""
        return batch

    def notes(self) -> list[str]:
        """Sentences on what was read, and on what was dropped and why, for `inspect` and the report."""
        return []

    def observed(self) -> tuple[Sequence[str], np.ndarray, np.ndarray] | None:
        """For `inspect`: site names (N,), times (T,) and where the target was observed (N, T), whatever the split."""
        return None

    def test_sets(self) -> tuple[str, ...]:
        """The parts to score on. A dataset with further test sets names them here and serves them in `select`."""
        return ("test",)

    def arrange(self, forecasts: xr.Dataset) -> xr.Dataset:
        """Reshape what `predict` writes, given by (time, station, ...). A grid makes its maps here."""
        return forecasts

    @functools.cached_property
    def description(self) -> Description:
        """The result of `describe`. A checkpoint sets it instead, so that nothing is fitted twice."""
        found = self.describe()
        if found.events.below != self.thresholds.below:
            raise ExframeError(f"{type(self).__name__} cannot serve thresholds.below. Remove it.")
        return found

    def use(self, description: Description, trained_with: dict[str, Any] | None = None) -> None:
        """Serve the data as a trained model's description says. `trained_with` are the settings of its datamodule."""
        if vars(self).get("description") is description:
            return
        trained: Any = (trained_with or {}).get("init_args")
        # A named argument that a checkpoint lacks is newer than the checkpoint.
        named = inspect.signature(type(self).__init__).parameters
        for key in self.fitted_settings if trained is not None else ():
            if (key in trained or key not in named) and plain(self.init_args.get(key)) != trained.get(key):
                raise ExframeError(
                    f"data.{key} is fixed in the checkpoint, as {trained.get(key)}. Keep that, or train again."
                )
        self._forget()
        self.description, self._borrowed = description, True

    def continue_from(self, earlier: Description | None) -> None:
        """Get ready to train a model that has learned on `earlier`, whose scaling and sites stay, or a new one."""
        if earlier is not None and vars(self).get("description") is earlier:
            return
        if self._borrowed:
            self._forget()
        if earlier is not None:
            own = self.description
            found = joined(earlier, own)
            if own.sites.names != earlier.sites.names:
                found = replace(found, state=self.add_sites(earlier, own, new_sites(earlier, own)))
            self.use(found)

    def _forget(self) -> None:
        """Drop all that was derived from the description."""
        self._parts, self._borrowed = {}, False
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                del vars(self)[name]

    def samples(self, part: Part | str) -> Samples:
        """The result of `select`, kept, and never empty."""
        if part not in self._parts:
            samples = self.select(part)
            if not len(samples):
                raise ExframeError(f"The {part} part has no usable case. Change split; exframe inspect shows the data.")
            if part in ("train", "val"):
                samples.weighting = self._case_weights.fit(samples.time, samples.cut)
            self._parts[part] = samples
        return self._parts[part]

    def loader(self, samples: Samples, seed: int | None = None) -> DataLoader[Batch]:
        """This rank's batches: shuffled and augmented if there is a seed, else in order."""
        batches = Batches(len(samples), self.batch_size, distributed.rank(), distributed.size(), seed)
        pinned = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        loader = BurstLoader(
            samples,
            batch_size=None,
            sampler=batches,
            collate_fn=_contiguous if pinned else _as_cut,
            pin_memory=pinned,
            num_workers=self.num_workers,
            persistent_workers=self.num_workers > 0,
            worker_init_fn=outlive_scheduler,
            # Its own generator, so that starting workers draws nothing from the model's.
            generator=torch.Generator(),
        )
        loader.joined = self._joins(samples)
        if seed is not None:
            loader.finish = lambda batch: self.augment(batch, seed, batches.epoch)
        return loader

    def _joins(self, samples: Samples) -> bool:
        """Whether `cut` takes samples in any order, and `augment` treats each alone, so that batches may be joined."""
        return False

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        if device.type == "cpu" and all(values.is_cpu for values in batch.values()):
            return dict(batch)
        return {key: values.to(device, non_blocking=device.type == "cuda") for key, values in batch.items()}

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._for_trainer("train", getattr(self.trainer and self.trainer.lightning_module, "seed", 0))

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._for_trainer("val")

    def test_dataloader(self) -> DataLoader[Batch]:
        return self.loader(self.samples("test"))

    def predict_dataloader(self) -> DataLoader[Batch]:
        return self.test_dataloader()

    def _for_trainer(self, part: str, seed: int | None = None) -> DataLoader[Batch]:
        if not overfits(self.trainer):
            return self.loader(self.samples(part), seed)
        # The same batches in every epoch. Lightning would swap any other sampler for one that yields single samples.
        batches: Any = list(
            Batches(len(self.samples(part)), self.batch_size, distributed.rank(), distributed.size(), seed)
        )
        return DataLoader(Subset(self.samples(part), batches), batch_size=None, collate_fn=_as_cut)


def _as_cut(batch: Any) -> Batch:
    return batch


def _contiguous(batch: Any) -> Batch:
    """An expanded tensor cannot be pinned, since several of its elements are one in memory."""
    return {key: values.contiguous() for key, values in batch.items()}
