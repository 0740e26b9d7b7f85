"""Rigid registration across contrasts: a rough fit to the reference, then all images together."""

from collections.abc import Sequence

import numpy as np
import SimpleITK as sitk

from ..parallel import thread_map
from .groupwise import align_together
from .itk import matrix_of, mutual_information, to_itk
from .sampling import onto, smoothed, weighted_mean
from .volume import Grid, Volume

FEWEST_SLICES = 10  # fewer do not determine motion through the slab


def can_register(grid: Grid) -> bool:
    return min(grid.shape) >= FEWEST_SLICES


def register_rigidly(
    placed: Sequence[tuple[Volume, np.ndarray]],
    images: Sequence[Volume],
    mask: Volume,
    threads: int = 1,
) -> list[np.ndarray | None]:
    """For each image the matrix of a Motion, or None if it has too little in common.

    `placed` are images whose matrices are known, of which the first is the reference.
    """
    fixed, centre = _flattened(placed[0][0]), mask.grid.points(mask.data).mean(axis=0)
    found = thread_map(
        lambda image: _by_information(fixed, _flattened(image), centre), images, threads
    )
    rough = {index: matrix for index, matrix in enumerate(found) if matrix is not None}
    moving = [(images[index], matrix) for index, matrix in rough.items()]
    for index, matrix in zip(rough, align_together(placed, moving, mask, threads), strict=True):
        found[index] = matrix
    return found


def _brightness(image: Volume) -> Volume:
    """Roughly the receive field, which stays put as the head moves. On a coarse grid."""
    coarse = onto(image.with_data(np.nan_to_num(image.data)), image.grid.with_voxel_size(8.0))
    weights = np.minimum(coarse.data, np.percentile(coarse.data, 75))
    level = weighted_mean(coarse.data, weights, coarse.grid, 20.0)
    return coarse.with_data(level + 0.05 * level.max() + 1e-30)


def _flattened(image: Volume) -> Volume:
    """Coarse, without the receive field and without bright spikes."""
    size = np.maximum(image.grid.voxel_size, image.grid.extent.mean() / 50)
    coarse = onto(image.with_data(np.nan_to_num(image.data)), image.grid.with_voxel_size(size))
    return coarse.with_data(
        np.minimum(coarse.data / onto(_brightness(coarse), coarse.grid).data, 2)
    )


def _by_information(fixed: Volume, moving: Volume, centre: np.ndarray) -> np.ndarray | None:
    transform = sitk.Euler3DTransform(centre.tolist())
    voxel = fixed.grid.voxel_size.mean()
    try:
        for blur, share in ((2 * voxel, 0.05), (0.7 * voxel, 0.15)):
            method = mutual_information(first_step=blur / 2, last_step=blur / 40)
            method.SetMetricSamplingStrategy(method.RANDOM)
            method.SetMetricSamplingPercentage(min(max(share, 5000 / fixed.data.size), 1.0), seed=1)
            method.SetInitialTransform(transform, inPlace=True)
            method.Execute(to_itk(smoothed(fixed, blur)), to_itk(smoothed(moving, blur)))
    except RuntimeError:
        return None
    return matrix_of(transform)
