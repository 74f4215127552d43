"""The contract of inputs that join the observations by issue time and station, such as a weather model's fields."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from exframe.data.description import Input, Sites
from exframe.data.split import Partition


@dataclass(frozen=True)
class Query:
    """What is wanted: for the ascending issue times `time` (UTC), at `sites`, for `leads` in hours.

    `partition` is given when fitting, because a training sample's other leads may fall on days of other parts.
    """

    time: np.ndarray
    sites: Sites
    leads: tuple[float, ...]
    partition: Partition | None = None


class Lookup(ABC):
    """The answer to one `Query`. `notes` are sentences on what was read, and `reason` is why a sample is unusable."""

    notes: Sequence[str] = ()
    reason = "a further input is absent"

    @abstractmethod
    def cut(self, time: np.ndarray, site: np.ndarray) -> dict[str, torch.Tensor]:
        """Scaled inputs (batch, 1, ...) for indices (batch,) into the query's times and sites."""

    def usable(self) -> np.ndarray | None:
        """Which (time, site) may be samples, or None for all."""
        return None


class Extra(ABC):
    """A source of further inputs. Its constructor touches no file."""

    @abstractmethod
    def claims(self, path: Path) -> bool:
        """Whether a file given to `predict` belongs to this source and not to the observations."""

    @abstractmethod
    def describe(self, query: Query) -> tuple[dict[str, Input], dict[str, Any]]:
        """The inputs, and a state for the checkpoint, fitted on the training issue times of `query`."""

    @abstractmethod
    def open(self, query: Query, state: dict[str, Any], files: list[Path] | None = None) -> Lookup:
        """Look `query` up in `files`, or in the configured source if that is None."""
