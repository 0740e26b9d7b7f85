"""Nonlinear registration of a brain to a template, by demons."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ..kernels.interpolators import trilinear
from ..mask import Morphology
from ..registration.affine import Patterns, with_gradient
from ..sampling import onto, sample
from ..smoothing import smoothed
from ..volume import Grid, Volume, bounding_box, transformed
from .template import NUCLEI, coarse_template

_LEVELS = ((8.0, 30), (5.0, 40), (3.0, 20))  # voxel size in the template's mm, and iterations
_STEP_SMOOTHING, _FIELD_SMOOTHING = 1.5, 0.7  # voxels of each level
_GREY = 0.65  # on the scale that both brains are put on, where fluid is 0 and white matter 1
_PUREST = 80  # percentile of the template's share of a tissue, above which its level is read
_BRIGHTEST_FLUID, _BRIGHTEST_GREY = 0.3, 0.95  # of white matter: keeps the three levels in order
_DARKEST_GREY = 0.35  # of the way from fluid to white matter; darker voxels are mostly fluid


class Levels(NamedTuple):
    """The typical values, in three tissues, of a measure that rises through them, such as R1."""

    fluid: float
    grey: float
    white: float

    @classmethod
    def of(cls, values: np.ndarray, template_points: np.ndarray) -> "Levels":
        """From voxels' values and their places in the template, in mm, which may be rough."""
        chosen = np.flatnonzero(values > 0)
        chosen = chosen[:: len(chosen) // 50_000 + 1]
        values = values[chosen]
        shares = [trilinear(each, template_points[chosen]) for each in coarse_template()[1:]]
        in_grey, in_white = (values[share >= np.percentile(share, _PUREST)] for share in shares)
        white = float(np.median(in_white))
        fluid = min(float(np.percentile(values, 1)), _BRIGHTEST_FLUID * white)
        # However much of the cortex has given way to fluid, what is left has the same level.
        tissue = in_grey[in_grey > fluid + _DARKEST_GREY * (white - fluid)]
        return cls(fluid, min(float(np.median(tissue)), _BRIGHTEST_GREY * white), white)

    def scaled(self, image: Volume) -> Volume:
        """The image on a scale where fluid is 0 and white matter 1."""
        return image.with_data(np.interp(image.data, self, (0, _GREY, 1)).astype(np.float32))


@dataclass(frozen=True)
class Warp:
    """A subject's point x, in mm, lies at y + displacement(y) in the template: y = affine @ x."""

    affine: np.ndarray
    displacement: Volume  # with x, y and z as its fourth axis
    similarity: float  # the correlation of the two brains once aligned

    def to_template(self, points: np.ndarray) -> np.ndarray:
        """Where the subject's points, (count, 3) in mm, lie in the template."""
        placed = transformed(self.affine, points)
        return np.asarray(placed + trilinear(self.displacement, placed))

    def to_subject(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `to_template`, by an iteration that is damped for squeezed ventricles."""
        found, moving = points.astype(float), np.arange(len(points))
        for _ in range(100):
            miss = points[moving] - found[moving] - trilinear(self.displacement, found[moving])
            found[moving] += 0.6 * miss
            moving = moving[np.abs(miss).max(axis=1) > 0.05]
        return transformed(np.linalg.inv(self.affine), found)


def register(brain: Volume, placement: np.ndarray, template: Volume | None = None) -> Warp:
    """Warp a brain to a T1-weighted template, or to the bundled one that `placement` puts in it.

    Both are 0 outside the brain. White matter must be brightest, and fluid darkest.
    """
    brain = _scaled(brain, np.linalg.inv(placement))
    if template is not None:
        shift = np.eye(4)
        template = onto(template, template.grid.with_voxel_size(2.0))
        shift[:3, 3] = _centre(coarse_template()[0]) - _centre(template)
        template = _scaled(template, shift)
        placement = _refined(placement @ shift, template, brain)
    placed = brain.moved_back(placement)
    margin = int(8 / placed.grid.voxel_size.min()) + 1
    placed = placed.cropped(bounding_box(placed.data > 0, margin))

    field = Volume(np.zeros((1, 1, 1, 3)), np.eye(4))
    for voxel, iterations in _LEVELS:
        grid = placed.grid.with_voxel_size(max(voxel, placed.grid.voxel_size.min()))
        fixed = smoothed(onto(placed, grid), 0.35 * voxel)
        moving = smoothed(template or _bundled_like(placed, field), 0.45 * grid.voxel_size.mean())
        field, aligned = _demons(fixed, moving, field, iterations)
    inner = Morphology(grid.voxel_size).erode(aligned + fixed.data > 0.2, 3.0)
    with np.errstate(all="ignore"):
        similarity = np.nan_to_num(np.corrcoef(aligned[inner], fixed.data[inner])[0, 1])
    return Warp(np.linalg.inv(placement), field, float(similarity))


def _bundled_like(brain: Volume, field: Volume) -> Volume:
    """With deep nuclei as bright as this brain's, or their size would follow their value."""
    _, grey, white = coarse_template()
    is_tissue = brain.data > 0.75 * _GREY
    points = brain.grid.points(is_tissue)
    points += trilinear(field, points)
    deep = NUCLEI.holds(points)
    own = brain.data[is_tissue][deep][sample(grey, points[deep]) > 0.7]
    excess = np.median(own) - _GREY if len(own) else 0
    return grey.with_data((_GREY + excess * _around_the_nuclei()) * grey.data + white.data)


@cache
def _around_the_nuclei() -> np.ndarray:
    grid = coarse_template()[0].grid
    return smoothed(Volume(NUCLEI.holds(grid.points()).reshape(grid.shape), grid.affine), 3.0).data


def _centre(brain: Volume) -> np.ndarray:
    return np.asarray(brain.grid.points(brain.data > 0.2 * brain.data.max()).mean(axis=0))


def _scaled(brain: Volume, to_bundled: np.ndarray) -> Volume:
    inside = brain.data > 0
    points = transformed(to_bundled, brain.grid.points(inside))
    return Levels.of(brain.data[inside], points).scaled(brain)


def _refined(placement: np.ndarray, template: Volume, brain: Volume) -> np.ndarray:
    """For a template that lies a little otherwise than the bundled one, or has another size."""
    near = Morphology(template.grid.voxel_size).dilate(template.data > 0.2, 5.0)
    for blur in (6.0, 3.0):
        values = smoothed(template, blur).data[near][::23, None].astype(float)
        patterns = Patterns(template.grid.points(near)[::23], values)
        placement, _ = patterns.align(with_gradient(brain, blur), placement, 0.1)
    return placement


def _demons(
    fixed: Volume, moving: Volume, start: Volume, iterations: int
) -> tuple[Volume, np.ndarray]:
    """The displacements that take the fixed voxels into the moving image, and what they find.

    Only the moving image's edges pull, so a lesion in plain white matter moves nothing. The steps
    are smoothed more than their sum, which lets ventricles be many times the template's size.
    """
    grid, shape = fixed.grid, fixed.grid.shape
    points, axes = grid.points().astype(np.float32), grid.affine[:3, :3].T.astype(np.float32)
    field = trilinear(start, points)
    for _ in range(iterations):
        aligned = trilinear(moving, points + field).reshape(shape)
        gradient, difference = np.stack(np.gradient(aligned)), fixed.data - aligned
        pull = difference / ((gradient**2).sum(axis=0) + difference**2 + 1e-3)
        step = _smooth(2 * pull * gradient, grid, _STEP_SMOOTHING) @ axes
        field = step + trilinear(fixed.with_data(field.reshape(*shape, 3)), points + step)
        field = _smooth(field.T.reshape(3, *shape), grid, _FIELD_SMOOTHING)
    return fixed.with_data(field.reshape(*shape, 3)), aligned


def _smooth(components: np.ndarray, grid: Grid, voxels: float) -> np.ndarray:
    """From shape (3, x, y, z) to (voxels, 3)."""
    parts = (smoothed(Volume(each, grid.affine), voxels * grid.voxel_size) for each in components)
    return np.column_stack([part.data.ravel() for part in parts])
