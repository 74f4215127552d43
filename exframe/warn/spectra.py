"""How often the forecasts and the observations take each value, for the paper's figure 2."""

import numpy as np
import pandas as pd

# Values are rounded to single precision without its last bits, which leaves 1 part in 16,000.
_DROPPED = 10
_BINS = 2 ** (32 - _DROPPED)
_LEVELS, _BEYOND = 60, 5


class Spectra:
    """Counts of values by name. Their memory does not grow with the archive."""

    def __init__(self) -> None:
        self.counts: dict[str, np.ndarray] = {}

    def add(self, name: str, values: np.ndarray) -> None:
        """Count the values that are present."""
        if name not in self.counts:
            self.counts[name] = np.zeros(_BINS, dtype=np.int64)
        bits = values[np.isfinite(values)].astype(np.float32).view(np.uint32)
        np.add.at(self.counts[name], (bits + 2 ** (_DROPPED - 1)) >> _DROPPED, 1)

    def quantiles(self, below: bool) -> pd.DataFrame:
        """A column for each name, at levels that run into the event's tail until five observations lie beyond."""
        tails = np.geomspace(0.95, min(0.5, _BEYOND / self.counts["observed"].sum()), _LEVELS)
        table = {"level": tails[::-1] if below else 1 - tails}
        for name, counts in self.counts.items():
            bins = np.flatnonzero(counts)
            values = (bins.astype(np.uint32) << _DROPPED).view(np.float32).astype(np.float64)
            order = np.argsort(values)
            passed = np.cumsum(counts[bins][order])
            table[name] = np.append(values[order], np.nan)[np.searchsorted(passed, table["level"] * counts.sum())]
        return pd.DataFrame(table)
