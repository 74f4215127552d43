"""What the simulated datasets share: independent cases at one site, drawn from a known law."""

from abc import abstractmethod
from pathlib import Path
from typing import Any

import numpy as np
import torch

from exframe.data.datamodule import Batch, DataModule, Samples
from exframe.data.description import Description, Input, Sites, Target
from exframe.data.split import PARTS, Partition
from exframe.errors import ExframeError

# Cases get an hour each, so that they can be told apart. The test part starts here, and the others lie before it.
_TEST_START = np.datetime64("2000-01-01T00", "h")


class Draws(Samples):
    """Covariates `x` (cases, dimension) and targets `y` (cases,)."""

    def __init__(self, description: Description, time: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        super().__init__(description, time)
        self.x, self.y = torch.tensor(x, dtype=torch.float32), torch.tensor(y, dtype=torch.float32)

    def cut(self, index: np.ndarray) -> Batch:
        site = torch.zeros(len(index), 1, dtype=torch.int64)
        return {"x": self.x[index][:, None], "target": self.y[index][:, None, None], "site": site}


class Toy(DataModule):
    """`seed` fixes the law and the test cases; `replicate` draws other training and validation cases from that law."""

    def __init__(self, dimension: int, sizes: tuple[int, int, int], seed: int, replicate: int, **options: Any) -> None:
        super().__init__(**options)
        if dimension < 1 or min(sizes) < 1 or min(seed, replicate) < 0:
            raise ExframeError(
                f"{type(self).__name__} needs a dimension of at least 1, cases in every part (it has "
                f"{', '.join(map(str, sizes))}), and a seed and a replicate of at least 0."
            )
        self.dimension, self.seed, self.replicate = dimension, seed, replicate
        self.sizes: dict[str, int] = dict(zip(PARTS, sizes, strict=True))

    @abstractmethod
    def draw(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Covariates (count, dimension) and targets (count,)."""

    def describe(self) -> Description:
        _, y = self._part("train")
        starts = [-np.iinfo(np.int64).max, *(self._start(part).astype("M8[D]").astype(np.int64) for part in PARTS[1:])]
        return Description(
            inputs={"x": Input(("channel",), (self.dimension,), tuple(self._columns()))},
            target=Target.of(y, "y"),
            leads=(float("nan"),),
            sites=Sites(("toy",), np.full(1, np.nan), np.full(1, np.nan)),
            events=self.thresholds.fit([y]),
            partition=Partition(np.array(starts), np.arange(len(PARTS), dtype=np.int8)),
        )

    def select(self, part: str) -> Samples:
        return Draws(self.description, self._start(part) + np.arange(self.sizes[part]), *self._part(part))

    def read(self, files: list[Path]) -> Samples:
        """Tables with the columns `time` and `x1`, `x2` and so on."""
        from exframe.data.tables import read_table

        table = read_table(files, "--input", require=["time", *self._columns()], unique=True)
        x = table[self._columns()].to_numpy(dtype=np.float64)
        if not np.isfinite(x).all():
            raise ExframeError(
                f"{files[0]} lacks {np.count_nonzero(~np.isfinite(x))} value(s) of x. Fill or drop them."
            )
        return Draws(self.description, table["time"].to_numpy(), x, np.full(len(x), np.nan))

    def notes(self) -> list[str]:
        return ["The data is simulated: its cases are independent, and their times only number them."]

    def _columns(self) -> list[str]:
        return [f"x{index + 1}" for index in range(self.dimension)]

    def _start(self, part: str) -> np.datetime64:
        days = sum(-(-self.sizes[name] // 24) for name in PARTS[list(self.sizes).index(part) : -1])
        return _TEST_START - np.timedelta64(24 * days, "h")

    def _part(self, part: str) -> tuple[np.ndarray, np.ndarray]:
        stream = [self.seed, 1 + list(self.sizes).index(part), 0 if part == "test" else self.replicate]
        return self.draw(self.sizes[part], np.random.default_rng(stream))
