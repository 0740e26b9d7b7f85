"""Which voxels to fit: the brain, or whatever stands out from the air."""

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from .bundled_template import bundled_template
from .itk import array_of, to_itk
from .morphology import Morphology, largest_part
from .normalization import register_affine
from .sampling import onto, smoothed, weighted_mean
from .volume import Grid, Volume

WHOLE_HEAD_EXTENT = 90.0  # mm along every axis; anything thinner is a slab
PLAUSIBLE_BRAIN = (400.0, 2500.0)  # mL

_THRESHOLDS = (0.05, 0.12)  # of the brightest tissue; between them, the air's level decides

# In mm.
_WORKING_VOXEL = 2.0
_CORE_DEPTH = 8.0  # no muscle beside the skull is twice this thick
_SHAPE_MARGIN = 6.0  # how far a brain strays from the template placed on it
_REACH = 12.0  # how far thin parts, such as the temporal poles, stand out from the body

_BALL = Morphology(_WORKING_VOXEL)


def foreground_mask(image: Volume) -> Volume:
    """Needs no background: an image that is all tissue is kept whole."""
    data = np.nan_to_num(image.data)
    if not (data > 0).any():
        return image.with_data(data > 0)
    bright = np.percentile(data[data > 0], 99)
    air = data[data < _THRESHOLDS[1] * bright]
    threshold = np.clip(3 * np.median(air) / bright if air.size else 0, *_THRESHOLDS)
    parts, _ = ndimage.label(data > threshold * bright)
    sizes = np.bincount(parts.ravel())
    sizes[0] = 0
    return image.with_data((sizes >= max(0.002 * sizes.max(), 1))[parts])


def covers_a_head(grid: Grid) -> bool:
    return bool(grid.extent.min() >= WHOLE_HEAD_EXTENT and min(grid.shape) >= 12)


def brain_mask(image: Volume) -> Volume | None:
    """From any contrast in which the skull is dark. None if nothing like a brain is there.

    The brain is the largest thick bright body, and a watershed around it finds the skull. Where
    bone is thinner than a voxel that leaks into muscle, so it is repeated within the outline of
    the template, placed on the first result.
    """
    grid = image.grid.with_voxel_size(_WORKING_VOXEL)
    working = onto(image.with_data(np.nan_to_num(image.data)), grid)
    head = ndimage.binary_fill_holes(_BALL.close(foreground_mask(working).data, 6))
    body = _BALL.erode(head, 10)
    for _ in range(3):
        if not body.any():
            return None
        even = working.data / _local_level(working, body)
        core = largest_part(_BALL.erode(np.pad(head & (even > 0.65), 1), _CORE_DEPTH))[
            1:-1, 1:-1, 1:-1
        ]
        body = _BALL.dilate(core, _CORE_DEPTH)
    if not core.any():
        return None

    brain = _flood(
        working.with_data(even), core, _BALL.dilate(_BALL.close(body, 25), _REACH) & head
    )
    if not _is_plausible(brain, grid):
        return None

    template = bundled_template()[0]
    placement = register_affine(working.with_data(np.minimum(even, 1.5) * brain), template)
    expected = onto(Volume(template.data > 0, placement @ template.affine), grid).data > 0.5
    certain = _BALL.erode(brain, 2 * _CORE_DEPTH) | (
        _BALL.erode(expected, _CORE_DEPTH) & (even > 0.65)
    )
    allowed = _BALL.dilate(expected, _SHAPE_MARGIN) | _BALL.dilate(certain, _SHAPE_MARGIN)
    brain = _flood(working.with_data(even), certain, allowed & head)
    if not _is_plausible(brain, grid):
        return None
    soft = onto(smoothed(Volume(brain, grid.affine), 1.5), image.grid)
    return image.with_data(soft.data > 0.35)


def _flood(even: Volume, certain: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Grow from the certain voxels as far as the darkest surface within those allowed."""
    markers = even.with_data(np.where(certain, 1, 2 * ~allowed).astype(np.uint8))
    darkness = even.with_data(-np.minimum(even.data, 1.0))
    basins = sitk.MorphologicalWatershedFromMarkers(to_itk(darkness), to_itk(markers), False)
    brain = _BALL.close((array_of(basins) == 1) & (even.data > 0.5), 2)
    return np.asarray(
        ndimage.binary_fill_holes(
            _BALL.close(_BALL.dilate(largest_part(_BALL.erode(brain, 5)), 5), 9)
        )
    )


def _is_plausible(brain: np.ndarray, grid: Grid) -> bool:
    millilitres = brain.sum() * grid.voxel_size.prod() / 1000
    return bool(PLAUSIBLE_BRAIN[0] <= millilitres <= PLAUSIBLE_BRAIN[1])


def _local_level(image: Volume, tissue: np.ndarray) -> np.ndarray:
    """The tissue's brightness near each voxel, which follows the receive field."""
    coarse = image.grid.with_voxel_size(8.0)
    usable = tissue & (image.data > 0)
    logarithm = np.log(image.data, out=np.zeros_like(image.data), where=usable)
    weight = onto(image.with_data(usable), coarse).data
    mean = onto(image.with_data(logarithm), coarse).data / np.maximum(weight, 1e-6)
    field = np.full_like(mean, np.average(mean, weights=weight + 1e-12))
    for sigma in (40.0, 25.0, 20.0, 20.0):  # each pass fits what the last one flattened
        field += weighted_mean(mean - field, weight, coarse, sigma)
    return np.exp(onto(Volume(field, coarse.affine), image.grid).data)
