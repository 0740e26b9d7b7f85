"""An array and its place in the scanner."""

from dataclasses import dataclass
from itertools import product

import numpy as np


def transformed(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Points of shape (count, 3) through a 4×4 affine."""
    moved = matrix[:3, :3] @ points.T  # a row per axis, since NumPy is slow along rows of three
    return np.asarray(moved + matrix[:3, 3:]).T


@dataclass(frozen=True, eq=False)
class Grid:
    """Three voxel axes (a slice has one of length 1) and their NIfTI affine, to RAS+ mm."""

    shape: tuple[int, int, int]
    affine: np.ndarray

    @property
    def voxel_size(self) -> np.ndarray:
        """Along each of the three axes, in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def corners(self) -> np.ndarray:
        """The centres of the eight corner voxels in mm, shape (8, 3)."""
        indices = np.array(list(product(*((0, length - 1) for length in self.shape))))
        return transformed(self.affine, indices)

    @property
    def extent(self) -> np.ndarray:
        """The field of view along each axis, in mm."""
        return np.asarray(self.voxel_size * self.shape)

    def points(self, mask: np.ndarray | None = None) -> np.ndarray:
        """The centres of the masked voxels (or of all) in mm, ordered as data[mask]: (count, 3)."""
        indices = np.indices(self.shape, np.int32, sparse=True)
        chosen = slice(None) if mask is None else np.ascontiguousarray(mask, bool)
        columns = [np.broadcast_to(each, self.shape)[chosen].ravel() for each in indices]
        return transformed(self.affine, np.array(columns, float).T)

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """The voxel indices, shape (3, count) and not rounded, of points (count, 3) in mm."""
        return transformed(np.linalg.inv(self.affine), points).T

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Whether each point (count, 3), in mm, lies within the field of view."""
        middles = (np.array(self.shape)[:, None] - 1) / 2
        within = np.abs(self.coordinates(points) - middles) < middles + 0.501
        return np.asarray(within.all(axis=0))

    def with_voxel_size(self, size: float | np.ndarray) -> "Grid":
        """The same field of view in voxels of about this size."""
        x, y, z = np.maximum(np.rint(self.extent / size), 1).astype(int).tolist()
        step = np.array(self.shape) / (x, y, z)
        zoom = np.diag([*step, 1.0])
        zoom[:3, 3] = (step - 1) / 2
        return Grid((x, y, z), self.affine @ zoom)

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
        """The voxels that the data lie on."""
        x, y, z = self.data.shape[:3]
        return Grid((x, y, z), self.affine)

    @property
    def length(self) -> float:
        """For a mask: the longest side of the box around it, in mm."""
        return float(self.cropped(bounding_box(self.data)).grid.extent.max())

    def with_data(self, data: np.ndarray) -> "Volume":
        """Other data on the same grid."""
        return Volume(data, self.affine)

    def moved_back(self, matrix: np.ndarray) -> "Volume":
        """Into the space whose points the matrix takes to this image's. Nothing is resampled."""
        return Volume(self.data, np.linalg.solve(matrix, self.affine))

    def scattered(self, values: np.ndarray) -> "Volume":
        """For a mask: one value or row per masked voxel as an image, with 0 outside."""
        data = np.zeros(self.data.shape + values.shape[1:], values.dtype)
        data[self.data] = values
        return self.with_data(data)

    def cropped(self, box: tuple[slice, ...]) -> "Volume":
        """A view of the voxels within a `bounding_box`, in the same place in the scanner."""
        shift = np.eye(4)
        shift[:3, 3] = [part.start for part in box]
        return Volume(self.data[box], self.affine @ shift)


def sides_along(affine: np.ndarray, axis: int) -> str:
    """The sides of the body between which an array's axis runs, as in "left and right"."""
    sides = ("left and right", "front and back", "head and foot")
    return sides[np.abs(affine[:3, axis]).argmax()]


def bounding_box(mask: np.ndarray, margin: int = 0) -> tuple[slice, ...]:
    """The slices that hold a 3D mask, which must not be empty, and a margin in voxels."""
    box = []
    for axis in range(3):
        filled = np.flatnonzero(mask.any(axis=tuple({0, 1, 2} - {axis})))
        box.append(slice(max(int(filled[0]) - margin, 0), int(filled[-1]) + margin + 1))
    return tuple(box)
