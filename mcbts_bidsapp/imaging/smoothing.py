"""Gaussian smoothing, of whole images and within a mask."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import ndimage

from .kernels.interpolators import trilinear_matrix
from .volume import Grid, Volume, bounding_box

_LIFE_SIZE = 80.0  # mm; smoothing lengths are chosen for a head or a knee, which is longer
_SPIKE = 2.0  # times the 99th percentile: no tissue is brighter


def separably_filtered(data: np.ndarray, matrices: Sequence[np.ndarray | None]) -> np.ndarray:
    """Data of shape (x, y, z) or (x, y, z, echo), with a matrix applied along x, y and z."""
    if data.ndim == 3 and data.strides[0] > data.strides[2]:
        return separably_filtered(data.T, matrices[::-1]).T
    turned = data.T.astype(np.result_type(data.dtype, np.float32), copy=False)
    for matrix in matrices:  # the axes take turns at being the last, which is contiguous
        *others, length = turned.shape
        rows = turned.reshape(-1, length).T
        if matrix is not None:  # products with its far entries would be slow subnormal numbers
            rows = np.where(np.abs(matrix) > 1e-9, matrix, 0).astype(rows.real.dtype) @ rows
        turned = rows.reshape(-1, *others)
    return turned.swapaxes(0, 2)


@lru_cache(32)
def gaussian_matrix(length: int, sigma: float, mode: str = "nearest") -> np.ndarray:
    """SciPy's Gaussian filter (SD in voxels) as a matrix, which is faster to apply when wide."""
    return np.asarray(ndimage.gaussian_filter(np.eye(length), (sigma, 0), mode=mode, truncate=3))


@lru_cache(8)
def spline_matrix(length: int, order: int, mode: str) -> np.ndarray:
    """SciPy's prefilter, from a line of voxels to its B-spline coefficients, as a matrix."""
    return np.asarray(ndimage.spline_filter1d(np.eye(length), order, 0, mode=mode))


def smoothed(volume: Volume, sigma: float | np.ndarray, mode: str = "nearest") -> Volume:
    """A finite 3D image under a Gaussian whose SD is in mm. `mode` is SciPy's, for the edges."""
    axes = zip(volume.grid.shape, sigma / volume.grid.voxel_size, strict=True)
    matrices = [gaussian_matrix(length, width, mode) for length, width in axes]
    return volume.with_data(separably_filtered(volume.data, matrices))


def despiked(image: Volume) -> Volume:
    """The image made finite and not negative, with no spike that a blur would spread."""
    data = np.nan_to_num(image.data, posinf=0, neginf=0)
    few = data[::2, ::2, ::2]
    top = _SPIKE * np.percentile(few[few > 0], 99) if (few > 0).any() else np.inf
    return image.with_data(np.clip(data, 0, top).astype(np.float32))


def weighted_mean(values: np.ndarray, weights: np.ndarray, grid: Grid, sigma: float) -> np.ndarray:
    """An image's local mean under a Gaussian (SD in mm) times weights. 0 where none is in reach."""
    weights = (weights / max(float(weights.max()), 1e-300)).astype(np.float32)
    total, weight = (
        smoothed(Volume(each, grid.affine), sigma, "constant").data
        for each in (np.where(weights > 0, values, 0) * weights, weights)
    )
    return np.divide(total, weight, out=np.zeros_like(total), where=weight > 1e-12)


class MaskedSmoother:
    """Smooth fields through arrays that have one entry per voxel of a mask.

    Lengths are in mm. They shrink with the sample if its `outline` is smaller than a human's.
    """

    def __init__(self, mask: Volume, outline: Volume | None = None) -> None:
        self._mask, self._shape = mask.cropped(bounding_box(mask.data)), mask.grid.shape
        self._scale = min(outline.length / _LIFE_SIZE, 1.0) if outline else 1.0

    def __call__(self, values: np.ndarray, weights: np.ndarray, sigma: float) -> np.ndarray:
        """Each voxel's `weighted_mean` under a Gaussian of this SD."""
        mask = self._mask
        values, weights = (mask.scattered(each.astype("f4")).data for each in (values, weights))
        return np.asarray(weighted_mean(values, weights, mask.grid, self._scale * sigma)[mask.data])

    def voxels_averaged(self, sigma: float, count: int) -> float:
        """How many voxels a smoothed field draws on, for its mean over a region of `count`."""
        widths = 2 * np.sqrt(np.pi) * self._scale * sigma / self._mask.grid.voxel_size
        return min(count + float(np.clip(widths, 1, self._shape).prod()), self._mask.data.sum())

    def fit_columns(self, values: np.ndarray, weights: np.ndarray, sigma: float) -> np.ndarray:
        """A smooth field through each column of (voxels, columns), also where weights are 0.

        It is fitted on a lattice as coarse as the Gaussian allows, from wide to narrow.
        """
        cell = 0.6 * sigma * self._scale
        places = np.argwhere(self._mask.data) * self._mask.grid.voxel_size / cell
        x, y, z = places.max(axis=0).astype(int) + 2
        linear = trilinear_matrix(Grid((x, y, z), np.eye(4)), places)
        used = np.flatnonzero(weights)
        known, back = values[used], linear[used]
        gather = back.T * weights[used].astype(np.float32)

        def blurred(table: np.ndarray, width: float) -> np.ndarray:
            lattice = (gather @ table).reshape(x, y, z, -1)
            spread = ndimage.gaussian_filter(lattice, width, mode="constant", axes=(0, 1, 2))
            return np.asarray(spread.reshape(x * y * z, -1))

        field = np.zeros((x * y * z, values.shape[1]), np.float32)
        for width in (6.0, 3.0, 1.6, 1.6):  # cells; each pass fits what the last one flattened
            weight = blurred(np.ones((len(used), 1), np.float32), width)
            field += blurred(known - back @ field, width) / (weight + 0.02 * weight.max())
        return np.asarray(linear @ field)
