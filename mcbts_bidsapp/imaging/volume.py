"""An array and its place in the scanner."""

from dataclasses import dataclass
from itertools import product

import numpy as np


@dataclass(frozen=True, eq=False)
class Grid:
    """Three voxel axes (a slice has one of length 1) and their NIfTI affine, to RAS+ mm."""

    shape: tuple[int, int, int]
    affine: np.ndarray

    @property
    def voxel_size(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def corners(self) -> np.ndarray:
        """The centres of the eight corner voxels in mm, shape (8, 3)."""
        indices = np.array(list(product(*((0, length - 1) for length in self.shape))))
        return indices @ self.affine[:3, :3].T + self.affine[:3, 3]

    def matches(self, other: "Grid") -> bool:
        """Whether the voxels coincide, up to the rounding in NIfTI headers."""
        if self.shape != other.shape:
            return False
        return bool(np.abs(self.corners - other.corners).max() < 0.02 * self.voxel_size.min())


@dataclass(frozen=True, eq=False)
class Volume:
    """Data of shape (x, y, z) or, with echoes, (x, y, z, echo)."""

    data: np.ndarray
    affine: np.ndarray

    @property
    def grid(self) -> Grid:
        x, y, z = self.data.shape[:3]
        return Grid((x, y, z), self.affine)

    def with_data(self, data: np.ndarray) -> "Volume":
        return Volume(data, self.affine)
