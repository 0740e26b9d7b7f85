"""Rigid registration across contrasts: a rough fit to the reference, then all images together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk

from ...parallel import thread_map
from ..sampling import onto
from ..smoothing import despiked, smoothed, weighted_mean
from ..volume import Grid, Volume
from .groupwise import align_together
from .itk import matrix_of, mutual_information, to_itk

FEWEST_SLICES = 10  # fewer do not determine motion through the slab
_ROUGH, _FINE = 50, 120  # voxels across the field of view, at most
_LEAST_INFORMATION = 0.3  # nats; noise, or another part of the body, gives less


def can_register(grid: Grid) -> bool:
    """Whether an image has enough slices to show rigid motion."""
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
    levels, centre = _rough_levels(placed[0][0]), mask.grid.points(mask.data).mean(axis=0)

    def roughly(image: Volume) -> np.ndarray | None:
        transform = sitk.Euler3DTransform(centre.tolist())
        return matrix_of(transform) if _improve(transform, levels, _flattened(image)) else None

    found = thread_map(roughly, images, threads)
    rough = {index: matrix for index, matrix in enumerate(found) if matrix is not None}
    moving = [(images[index], matrix) for index, matrix in rough.items()]
    for index, matrix in zip(rough, align_together(placed, moving, mask, threads), strict=True):
        found[index] = matrix
    return found


def register_other_scan(reference: Volume, image: Volume, mask: Volume) -> np.ndarray | None:
    """The matrix from the reference's points, in mm, to another scan's; None if they differ.

    It is by mutual information alone: two unlike images are not linearly dependent, as many are.
    """
    centre = mask.grid.points(mask.data).mean(axis=0)
    levels, coarse = _rough_levels(reference), _flattened(image)
    # As the headers place them, and with their fields of view centred on each other.
    shifts = np.zeros(3), image.grid.corners.mean(axis=0) - reference.grid.corners.mean(axis=0)
    starts = [sitk.Euler3DTransform(centre.tolist(), 0, 0, 0, shift.tolist()) for shift in shifts]
    best = max(starts, key=lambda start: _improve(start, levels, coarse))
    fixed, moving = (_flattened(each, _FINE) for each in (reference, image))
    voxel = max(each.grid.voxel_size.mean() for each in (fixed, moving))
    # Blur shifts an edge differently in each contrast, so the last level has little.
    fine = [
        _Level(smoothed(fixed, blur), blur, samples, blur / 50)
        for blur, samples in ((0.6 * voxel, 10_000), (0.35 * voxel, 60_000))
    ]
    information = _improve(best, fine, moving)
    return matrix_of(best) if information >= _LEAST_INFORMATION else None


class _Level(NamedTuple):
    reference: Volume
    blur: float  # mm, which that has already
    samples: int
    last_step: float  # mm


def _rough_levels(reference: Volume) -> list[_Level]:
    fixed = _flattened(reference)
    blurs = fixed.grid.voxel_size.mean() * np.array([2, 0.7])
    return [
        _Level(_blurred(fixed, blur), blur, samples, blur / 20)
        for blur, samples in zip(blurs, (2500, 8000), strict=True)
    ]


def _flattened(image: Volume, across: int = _ROUGH) -> Volume:
    """Coarse, and without the receive field, which stays put as the subject moves."""
    width = image.grid.extent.mean()
    coarse = onto(
        despiked(image),
        image.grid.with_voxel_size(np.maximum(image.grid.voxel_size, width / across)),
    )
    weights = np.minimum(coarse.data, np.percentile(coarse.data, 75))
    level = weighted_mean(coarse.data, weights, coarse.grid, width / 10)
    return coarse.with_data(np.minimum(coarse.data / (level + 0.05 * level.max() + 1e-30), 2))


def _blurred(image: Volume, blur: float) -> Volume:
    grid = image.grid.with_voxel_size(np.maximum(image.grid.voxel_size, 0.8 * blur))
    return onto(smoothed(image, blur), grid)


def _improve(transform: sitk.Transform, levels: list[_Level], moving: Volume) -> float:
    """In place. Returns the mutual information, or 0 if the images hardly overlap."""
    try:
        for fixed, blur, samples, last_step in levels:
            method = mutual_information(blur / 2, last_step)
            method.SetMetricSamplingStrategy(method.RANDOM)
            method.SetMetricSamplingPercentage(min(samples / fixed.data.size, 1.0), seed=1)
            method.SetInitialTransform(transform, inPlace=True)
            method.Execute(to_itk(fixed), to_itk(_blurred(moving, blur)))
    except RuntimeError:
        return 0.0
    return -float(method.GetMetricValue())
