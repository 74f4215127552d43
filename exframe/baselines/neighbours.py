"""The k-nearest-neighbour and kernel estimators of Pic et al. (2023), on plain arrays."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

# The size of the coordinate that breaks ties, relative to the points' extent.
_JITTER = 1e-6


class Neighbours:
    """Finds, for new points (m, d), the close ones among the training `points` (n, d), by Euclidean distance.

    An estimate of the conditional law is the training targets, weighted by a row of `nearest_weights` or
    `kernel_weights`.
    """

    def __init__(self, points: np.ndarray, seed: int = 0) -> None:
        self.points = np.asarray(points, dtype=np.float64)
        self._random = np.random.default_rng(seed)
        self._jitter = _JITTER * (float(np.ptp(self.points, axis=0).max()) or 1.0)
        self._tie_breaking = KDTree(np.column_stack([self.points, self._jitter * self._random.random(len(self))]))
        self._tree = KDTree(self.points)

    def __len__(self) -> int:
        return len(self.points)

    def nearest(self, queries: np.ndarray, k: int, draws: np.ndarray | None = None) -> np.ndarray:
        """The indices (m, min(k, n)) of the nearest points, closest first (Eq. 9).

        Ties are broken at random, by one more, tiny coordinate. `draws` (m,) in [0, 1) sets it for the queries.
        """
        draws = self._random.random(len(queries)) if draws is None else draws
        k = min(k, len(self))
        return self._tie_breaking.query(np.column_stack([queries, self._jitter * draws]), k)[1].reshape(-1, k)

    def within(self, queries: np.ndarray, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the query and of the point, for every pair at most `bandwidth` apart."""
        pairs = KDTree(queries).sparse_distance_matrix(self._tree, bandwidth, output_type="ndarray")
        return pairs["i"], pairs["j"]

    def nearest_weights(self, queries: np.ndarray, k: int) -> sparse.csr_array:
        """Weights (m, n) of 1 / k on each query's k nearest points."""
        found = self.nearest(queries, k)
        return self._weights(np.repeat(np.arange(len(queries)), found.shape[1]), found.ravel(), len(queries))

    def kernel_weights(self, queries: np.ndarray, bandwidth: float) -> sparse.csr_array:
        """Weights (m, n) of the uniform kernel (Eq. 10). A query with no point in reach weighs all points alike."""
        rows, columns = self.within(queries, bandwidth)
        lonely = np.flatnonzero(np.bincount(rows, minlength=len(queries)) == 0)
        rows = np.concatenate([rows, np.repeat(lonely, len(self))])
        columns = np.concatenate([columns, np.tile(np.arange(len(self)), len(lonely))])
        return self._weights(rows, columns, len(queries))

    def _weights(self, rows: np.ndarray, columns: np.ndarray, count: int) -> sparse.csr_array:
        return sparse.csr_array((1 / np.bincount(rows)[rows], (rows, columns)), shape=(count, len(self)))
