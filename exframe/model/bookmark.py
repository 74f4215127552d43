"""Going on from the middle of an epoch, with the batches and the random numbers of an unbroken run."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import torch
from lightning import Trainer

from exframe import distributed
from exframe.data.batches import Batches

_BATCHES = "epoch_loop.batch_progress"


@dataclass
class Bookmark:
    """`batches` of `epoch` are done. `random` holds the states of this rank's generators, by kind of device."""

    epoch: int
    batches: int
    random: dict[str, torch.Tensor]

    @staticmethod
    def write(checkpoint: dict[str, Any], device: torch.device) -> None:
        """Add what Lightning does not save. Every rank must call it."""
        random = {"cpu": torch.get_rng_state()}
        if device.type == "cuda":
            random["cuda"] = torch.cuda.get_rng_state(device)
        checkpoint["random"] = distributed.gather(random)

    @classmethod
    def read(cls, checkpoint: dict[str, Any]) -> Self | None:
        """Where a checkpoint left off. With another number of ranks, the place is converted in the checkpoint."""
        if "random" not in checkpoint:
            return None
        progress, states = checkpoint["loops"]["fit_loop"][_BATCHES], checkpoint["random"]
        if len(states) != distributed.size() and not progress["is_last_batch"]:
            done = progress["current"]["processed"] * len(states) // distributed.size()
            progress["current"] = dict.fromkeys(progress["current"], done)
        random = states[distributed.rank()] if distributed.rank() < len(states) else {}
        return cls(checkpoint["epoch"], progress["current"]["processed"], random)

    def open(self, trainer: Trainer, device: torch.device) -> None:
        """Have the training loader skip what is done, and put the generators back."""
        if isinstance(sampler := getattr(trainer.train_dataloader, "sampler", None), Batches):
            sampler.done = {self.epoch: self.batches}
            warnings.filterwarnings("ignore", ".*your dataloader is not resumable")
        if "cpu" in self.random:
            torch.set_rng_state(self.random["cpu"])
        if device.type == "cuda" and "cuda" in self.random:
            torch.cuda.set_rng_state(self.random["cuda"], device)
