"""The equiangular gnomonic cube sphere, with its cells in TempestRemap's order.

Cell `(face * n + row) * n + column`. Faces 0 to 3 are centred on longitudes 0, 90, 180 and 270, with columns running
east and rows north. Face 4 holds the south pole and face 5 the north; their columns run towards 90° E.
"""

from dataclasses import dataclass

import numpy as np

from exframe.errors import ExframeError

# For each face: its centre, the direction of its columns, and that of its rows.
_FRAMES = np.array(
    [
        [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
        [[0, 1, 0], [-1, 0, 0], [0, 0, 1]],
        [[-1, 0, 0], [0, -1, 0], [0, 0, 1]],
        [[0, -1, 0], [1, 0, 0], [0, 0, 1]],
        [[0, 0, -1], [0, 1, 0], [1, 0, 0]],
        [[0, 0, 1], [0, 1, 0], [-1, 0, 0]],
    ]
)


@dataclass(frozen=True)
class Cube:
    """Six faces of `size` by `size` cells."""

    size: int

    def __post_init__(self) -> None:
        if self.size < 1:
            raise ExframeError(f"face_size is {self.size}. Give the number of cells along a face, such as 48.")

    def __len__(self) -> int:
        return 6 * self.size**2

    def edges(self) -> np.ndarray:
        """Where a face's grid lines lie on the plane that touches the unit sphere: size + 1 values from -1 to 1."""
        return np.tan(np.linspace(-np.pi / 4, np.pi / 4, self.size + 1))

    def positions(self) -> np.ndarray:
        """The cells' centres as unit vectors, (cell, 3)."""
        along = np.tan(((np.arange(self.size) + 0.5) / self.size - 0.5) * np.pi / 2)
        local = np.stack(np.broadcast_arrays(1.0, along[None, :], along[:, None]), axis=-1)
        points = np.einsum("rck,fkx->frcx", local, _FRAMES).reshape(-1, 3)
        return points / np.linalg.norm(points, axis=-1, keepdims=True)

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """The centres' latitudes, and their longitudes from 0 to 360, in degrees."""
        x, y, z = self.positions().T
        return np.degrees(np.arcsin(z)), np.degrees(np.arctan2(y, x)) % 360

    def areas(self) -> np.ndarray:
        """The cells' exact areas in steradians."""
        x, y = np.meshgrid(self.edges(), self.edges())
        from_centre = np.arctan(x * y / np.sqrt(1 + x**2 + y**2))
        return np.tile(np.diff(np.diff(from_centre, axis=0), axis=1).ravel(), 6)

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The cell that holds each direction of `points` (..., 3)."""
        face, local = _on_face(points)
        angles = np.arctan(local[..., 1:] / local[..., :1])
        place = np.clip(((angles * 2 / np.pi + 0.5) * self.size).astype(np.int64), 0, self.size - 1)
        return (face * self.size + place[..., 1]) * self.size + place[..., 0]

    def halo(self, depth: int) -> np.ndarray:
        """The cell at each place of the faces once they are padded, (6, size + 2 depth, size + 2 depth).

        Beyond an edge lies the neighbouring face, unfolded. Only three faces meet at a corner, so the square beyond
        it has no cells of its own: it repeats those along the seam of the two neighbours, at the same distance from
        the corner. Places side by side thus always hold the same cell or touching ones.
        """
        if not 0 <= depth <= self.size:
            raise ValueError(f"A halo of depth {depth} does not fit on faces of {self.size} cells.")
        # On a cube of half-width `size`, the cells' centres have whole coordinates, two apart.
        size = self.size
        along = 2 * np.arange(-depth, size + depth) + 1 - size
        u, v = np.meshgrid(along, along)
        past_u, past_v = np.maximum(abs(u) - size, 0), np.maximum(abs(v) - size, 0)
        # On a corner's diagonal both neighbours are as near. These choices survive a quarter turn about the polar
        # axis, and a reflection in the equator.
        on_diagonal = np.stack([np.ones_like(u, dtype=bool)] * 4 + [u * v > 0, u * v < 0])
        over_u = (past_u > past_v) | ((past_u == past_v) & (past_u > 0) & on_diagonal)
        over_v = (past_v > 0) & ~over_u
        local = np.stack(
            np.broadcast_arrays(
                size - np.maximum(past_u, past_v),
                np.where(over_u, np.sign(u) * size, np.clip(u, 1 - size, size - 1)),
                np.where(over_v, np.sign(v) * size, np.clip(v, 1 - size, size - 1)),
            ),
            axis=-1,
        )
        face, folded = _on_face(np.einsum("frck,fkx->frcx", local, _FRAMES))
        place = (folded[..., 1:] + size - 1) // 2
        return (face * size + place[..., 1]) * size + place[..., 0]


def _on_face(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's face, and its coordinates in that face's frame."""
    face = np.argmax(points @ _FRAMES[:, 0].T, axis=-1)
    return face, np.einsum("...kx,...x->...k", _FRAMES[face], points)
