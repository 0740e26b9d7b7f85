"""Reading images between their voxels, and smoothing them."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from .volume import Grid, Volume, bounding_box, transformed


def voxel_coordinates(grid: Grid, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shape (3, count), and whether each point lies within the field of view."""
    coordinates = transformed(np.linalg.inv(grid.affine), points)
    inside = ((coordinates > -0.501) & (coordinates < np.array(grid.shape) - 0.499)).all(axis=1)
    return np.ascontiguousarray(coordinates.T), inside


def sample(volume: Volume, points: np.ndarray, order: int = 1, outside: float = 0) -> np.ndarray:
    """A 3D image at points in mm. Order 0 keeps labels, and 1 is linear."""
    coordinates, inside = voxel_coordinates(volume.grid, points)
    values = ndimage.map_coordinates(volume.data, coordinates, order=order, mode="nearest")
    values[~inside] = outside
    return np.asarray(values)


def sample_known(volume: Volume, known: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Linear, from the known voxels alone. NaN where they have less than half of the weight."""
    weight = sample(volume.with_data(known.astype(np.float32)), points)
    total = sample(volume.with_data(np.where(known, volume.data, 0).astype(np.float32)), points)
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=weight >= 0.5)


def onto(volume: Volume, grid: Grid, order: int = 1) -> Volume:
    """A 3D image on another grid, smoothed first where that is coarser."""
    if order:
        width = grid.voxel_size.mean() ** 2 - volume.grid.voxel_size**2
        volume = smoothed(volume, 0.35 * np.sqrt(np.maximum(width, 0)))
    return Volume(sample(volume, grid.points(), order).reshape(grid.shape), grid.affine)


def smoothed(volume: Volume, sigma: float | np.ndarray) -> Volume:
    """A Gaussian whose SD is in mm. The data must be finite."""
    data = volume.data.astype(np.result_type(volume.data.dtype, np.float32))
    return volume.with_data(_gaussian(data, sigma / volume.grid.voxel_size, "nearest"))


def _gaussian(data: np.ndarray, sigmas: np.ndarray, mode: str) -> np.ndarray:
    """scipy's filter for finite 3D data, as matrix products: four times as fast when it is wide."""
    for sigma in sigmas:
        length, *others = data.shape
        unit = np.eye(length, dtype=data.dtype)
        spread = ndimage.gaussian_filter(unit, (0, sigma), mode=mode, truncate=3)
        data = (data.reshape(length, -1).T @ spread).reshape(*others, length)  # the axes take turns
    return data


def weighted_mean(values: np.ndarray, weights: np.ndarray, grid: Grid, sigma: float) -> np.ndarray:
    """The mean under a Gaussian (SD in mm) times the weights. 0 where they are out of reach."""

    def blur(data: np.ndarray) -> np.ndarray:
        return _gaussian(data, sigma / grid.voxel_size, "constant")

    weights = (weights / max(float(weights.max()), 1e-300)).astype(np.float32)
    total, weight = blur(np.where(weights > 0, values, 0) * weights), blur(weights)
    return np.divide(total, weight, out=np.zeros_like(total), where=weight > 1e-12)


def masked_smoother(mask: Volume) -> Callable[[np.ndarray, np.ndarray, float], np.ndarray]:
    """`weighted_mean` for arrays that have one entry per masked voxel."""
    tight = mask.cropped(bounding_box(mask.data))

    def smooth(values: np.ndarray, weights: np.ndarray, sigma: float) -> np.ndarray:
        images = (tight.scattered(each.astype(np.float32)).data for each in (values, weights))
        return np.asarray(weighted_mean(next(images), next(images), tight.grid, sigma)[tight.data])

    return smooth
