"""Reading images between their voxels, and resampling them on other grids."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from .kernels.interpolators import trilinear, trilinear_matrix
from .smoothing import gaussian_matrix, separably_filtered, smoothed
from .volume import Grid, Volume, bounding_box

_ANTIALIASING = 0.35  # a Gaussian's SD in the new voxels: about as wide as they are
_LEAST_KNOWN = 0.5  # of a point's weight; with less it lies nearer to voxels that have no value
_NEAR, _FAR = (1, 2), 5  # voxels: zero filling and filters correlate the near ones, misfit all


def sample(volume: Volume, points: np.ndarray, order: int = 1, outside: float = 0) -> np.ndarray:
    """An image at points (count, 3) in mm. Order 0 keeps labels, and 1 is trilinear."""
    if order:
        values = trilinear(volume, points)
    else:
        last = np.array(volume.grid.shape)[:, None] - 1
        values = volume.data[*np.clip(volume.grid.coordinates(points) + 0.5, 0, last).astype(int)]
    values[~volume.grid.holds(points)] = outside
    return values


def sample_known(volume: Volume, known: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A 3D image at points in mm, from its known voxels alone. NaN where they are too far."""
    return Interpolation.of(volume.with_data(known), points)(volume.data[known])


def coverage(drawn: Volume, grid: Grid, points: np.ndarray) -> np.ndarray:
    """The share that a mask fills of each of the grid's voxels with these centres."""
    reach = np.abs(np.linalg.solve(drawn.affine, grid.affine)[:3, :3])
    # Only voxels near the mask are looked into.
    width = 2 * np.ceil(reach.sum(axis=1) / 2).astype(int) + 1
    near = sample(drawn.with_data(ndimage.maximum_filter(drawn.data, width)), points, order=0)
    counts = np.clip(np.ceil(2 * reach.max(axis=0)), 3, 6).astype(int)
    offsets = ((np.argwhere(np.ones(counts)) + 0.5) / counts - 0.5) @ grid.affine[:3, :3].T
    found, last = np.zeros(len(points)), np.array(drawn.grid.shape)[:, None] - 1
    for offset in offsets:
        at = np.rint(drawn.grid.coordinates(points[near] + offset)).astype(int)
        found[near] += drawn.data[*np.clip(at, 0, last)]
    return found / len(offsets)


def onto(volume: Volume, grid: Grid, order: int = 1) -> Volume:
    """A 3D image on another grid: trilinear, and smoothed first where that is coarser.

    Order 0 keeps labels. What lies outside the image is 0.
    """
    if order:
        size = volume.grid.voxel_size
        sigmas = _ANTIALIASING * np.sqrt(np.maximum(grid.voxel_size.mean() ** 2 - size**2, 0))
        matrix = np.linalg.solve(volume.affine, grid.affine)[:3]
        steps = np.diagonal(matrix)
        if np.allclose(matrix[:, :3], np.diag(steps), atol=1e-7):  # parallel axes separate
            axes = volume.grid.shape, sigmas / size, matrix[:, 3], steps, grid.shape
            matrices = list(map(_along_one_axis, *axes))
            return Volume(separably_filtered(volume.data, matrices), grid.affine)
        volume = smoothed(volume, sigmas)
    return Volume(sample(volume, grid.points(), order).reshape(grid.shape), grid.affine)


def _along_one_axis(length: int, sigma: float, start: float, step: float, count: int) -> np.ndarray:
    """The matrix that smooths a line of voxels and samples it at evenly spaced indices."""
    line, points = Grid((length, 1, 1), np.eye(4)), np.zeros((count, 3))
    points[:, 0] = start + step * np.arange(count)
    sampled = trilinear_matrix(line, points) @ gaussian_matrix(length, sigma)
    return np.asarray(sampled * line.holds(points)[:, None])


@dataclass(frozen=True)
class Interpolation:
    """Trilinear interpolation between masked voxels as a matrix, which carries their errors too."""

    weights: sparse.csr_array  # a row per point, a column per masked voxel

    @classmethod
    def unmoved(cls, count: int) -> "Interpolation":
        """That which leaves so many voxels as they are."""
        return cls(sparse.eye_array(count, dtype=np.float32, format="csr"))

    @classmethod
    def of(cls, mask: Volume, points: np.ndarray) -> "Interpolation":
        """From the voxels of a mask to points (count, 3) in mm."""
        weights = trilinear_matrix(mask.grid, points)
        weights.data *= mask.grid.holds(points).repeat(8)
        return cls(weights[:, np.flatnonzero(mask.data)])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The values at the points, from the finite ones alone. NaN where those are too far."""
        known = np.isfinite(values)
        return self._per_weight(self.weights @ np.where(known, values, 0), known)

    def sd(self, sd: np.ndarray) -> np.ndarray:
        """The interpolated values' SD, from that of independent voxels."""
        known = np.isfinite(sd)
        variance = (self.weights * self.weights) @ np.where(known, sd, 0) ** 2
        return self._per_weight(np.sqrt(variance), known)

    def error_of_mean(self, sd: np.ndarray, points: np.ndarray, sharing: float = 1.0) -> float:
        """The SD of the mean over the points of these numbers, if `sharing` voxels count as one."""
        rows, known = self.weights[points], np.isfinite(sd)
        shares = rows.T @ (1 / np.maximum(rows @ known, _LEAST_KNOWN)) / len(points)
        parts = shares * np.where(known, sd, 0)
        return float(min(np.sqrt(sharing * np.sum(parts**2)), parts.sum()))

    def _per_weight(self, total: np.ndarray, known: np.ndarray) -> np.ndarray:
        weight, found = self.weights @ known, np.full_like(total, np.nan)
        return np.divide(total, weight, out=found, where=weight >= _LEAST_KNOWN)


def voxels_sharing_noise(noise: np.ndarray, mask: Volume) -> float:
    """How many voxels count as one in a mean: above 1 for a zero-filled or filtered image.

    `noise` has a sample of like variance for each masked voxel, and 0 where there is none. What
    far voxels share too is misfit, and does not count.
    """
    image, sharing = mask.cropped(bounding_box(mask.data)).scattered(noise).data, 1.0
    for axis in range(3):
        lines = np.moveaxis(image, axis, 0)
        far, near = _correlation(lines, _FAR), [_correlation(lines, lag) for lag in _NEAR]
        if near[0] > far:
            sharing *= max(1 + 2 * sum(each - far for each in near) / (1 - far), 1)
    return sharing


def _correlation(lines: np.ndarray, lag: int) -> float:
    """Along the first axis. 0 unless it is clearly more than chance."""
    products = lines[lag:] * lines[:-lag]
    if not (pairs := np.count_nonzero(products)):
        return 0.0
    found = products.sum(dtype=float) / pairs / np.mean(lines[lines != 0] ** 2, dtype=float)
    return min(float(found), 0.99) if abs(found) > 3 / np.sqrt(pairs) else 0.0
