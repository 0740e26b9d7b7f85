"""Finding the brain: the template is placed in the head, and a watershed finds its edge."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from ...parallel import thread_map
from ...physics.protocol import Series
from ..kernels.interpolators import trilinear
from ..mask import Morphology, filled, foreground_mask, largest_part
from ..registration.affine import Patterns, with_gradient
from ..registration.itk import array_of, to_itk
from ..sampling import onto, sample
from ..smoothing import despiked, smoothed, weighted_mean
from ..volume import Grid, Volume, bounding_box, transformed
from .template import coarse_template

PLAUSIBLE_BRAIN = (400.0, 2500.0)  # mL

_FINEST = 2.0  # mm; smaller voxels do not help
_PITCHES = (0.0, -25.0, 25.0)  # degrees; heads lie tipped in the coil
# In mm, for a head of the template's size.
_CRANIUM = (160.0, 130.0)  # its width, and its height above the skull base
_SCALP = 3.0  # at least
_GAP = 5.0  # the dark layer of fluid and bone
_STRAYING = 9.0  # how far a brain's surface lies from that of the template placed on it
# On the scale where the brain's tissue nearby is 1.
_FAT, _CORE, _TISSUE, _UNMIXED = 1.1, 0.7, 0.45, 0.75  # the least brightness of each
_LEAST_SATURATION = 0.15  # of tissue by the pulse; a weaker one cannot tell fat from it
_LEAST_MOTION = 1.5  # mm; less does not show in voxels of this size
_RIM = 0.3  # of the smoothed mask, so that voxels which the cortex partly fills are kept


@dataclass(frozen=True)
class Brain:
    """A brain that was found in a head."""

    mask: Volume
    placement: np.ndarray  # from the bundled template's mm to the scanner's
    tissue: Volume  # without the fluid, on a grid of its own
    cut: float  # the share of the mask's surface that runs through tissue

    def carried(self, matrix: np.ndarray, grid: Grid) -> "Brain":
        """The brain on another scan's grid, given the matrix from that scan's points to ours."""
        mask = Volume(onto(self.mask.moved_back(matrix), grid).data > 0.4, grid.affine)
        placement = np.linalg.solve(matrix, self.placement)
        return Brain(mask, placement, self.tissue.moved_back(matrix), self.cut)

    def share_left_out(self, mask: Volume) -> float:
        """The share of the brain's tissue that lies outside another mask."""
        return float(1 - sample(mask, self.tissue.grid.points(self.tissue.data), order=0).mean())


def find_brain(
    reference: Volume, contrasts: Sequence[tuple[Series, Volume]] = (), threads: int = 1
) -> Brain | None:
    """The brain in a 3D image whose skull is dark, or None. The scan's other series help."""
    grid = reference.grid.with_voxel_size(np.maximum(reference.grid.voxel_size, _FINEST))
    ball, image = Morphology(grid.voxel_size), onto(despiked(reference), grid)
    head = image.with_data(filled(ball.close(foreground_mask(image).data, 8)))
    if _millilitres(head) < PLAUSIBLE_BRAIN[0] or not (body := ball.erode(head.data, 12)).any():
        return None
    weighted, saturation = _best_contrasts(image, contrasts, head, threads)
    bound = _bound_protons(saturation, body)

    even = _flattened(weighted, body & (bound > 0.5))
    # Air is made almost as bright as tissue, or the head's outline would pass for the brain's.
    gaps = np.where(ball.erode(head.data, _SCALP), np.minimum(even, _FAT) * bound, 0.8)
    placement = _place(image.with_data(gaps), head, threads)
    outline, growth = coarse_template()[0], np.linalg.det(placement)
    if not _is_plausible(growth * _millilitres(outline)):
        return None
    ball = Morphology(grid.voxel_size / np.cbrt(growth))
    expected = _placed(outline, placement, grid) > 0.5
    if not (core := ball.erode(expected & head.data, _STRAYING) & (bound > 0.5)).any():
        return None

    even = _flattened(weighted, ball.erode(expected, 4) & (bound > 0.5) & (even > 0.4))
    fat = (even > _FAT) & (bound < 0.5) & ~ball.erode(expected, _STRAYING)
    beyond = ~ball.dilate(expected, _STRAYING) | ~head.data | fat
    basin = _flood(image.with_data(even), core & (even > _CORE), beyond)
    tissue = basin & (even * bound > _TISSUE)
    solid = ball.dilate(largest_part(ball.erode(ball.close(tissue, 4), 4)), 4)
    brain = image.with_data(filled(ball.close(solid | (tissue & ball.dilate(solid, 3)), 10)))
    if not _is_plausible(_millilitres(brain)):
        return None
    soft = onto(smoothed(brain, 1.5), reference.grid)
    cut = _share_cut(brain, even * bound, ball)
    return Brain(
        reference.with_data(soft.data > _RIM), placement, image.with_data(tissue & brain.data), cut
    )


def _best_contrasts(
    reference: Volume, contrasts: Sequence[tuple[Series, Volume]], head: Volume, threads: int
) -> tuple[Volume, np.ndarray | None]:
    """The most T1-weighted baseline, where fluid is dark too, and the pulse's saturation."""
    baselines = [each for each in contrasts if not each[0].pulse]
    if not baselines:
        return reference, None
    chosen = [max(baselines, key=lambda each: each[0].flip_angle ** 2 / each[0].repetition_time)]
    pairs = [
        (on, off)
        for on, off in product(contrasts, baselines)
        if on[0].pulse
        and np.isclose(on[0].flip_angle, off[0].flip_angle)
        and np.isclose(on[0].repetition_time, off[0].repetition_time)
    ]
    chosen += min(pairs, key=lambda pair: pair[0][0].flip_angle, default=())
    weighted, *pair = thread_map(
        lambda each: _realigned(onto(despiked(each[1]), reference.grid), reference, head),
        chosen,
        threads,
    )
    if not pair:
        return weighted, None
    on, off = (smoothed(each, 1.0).data for each in pair)
    return weighted, 1 - on / np.maximum(off, 1e-6 * off.max() + 1e-30)


def _realigned(image: Volume, reference: Volume, head: Volume) -> Volume:
    """Roughly, since motion is estimated in earnest only within the mask."""
    points = head.grid.points(smoothed(head, 3.0).data > 0.1)
    points = points[:: len(points) // 6000 | 1]
    coarse = onto(image, image.grid.with_voxel_size(np.maximum(image.grid.voxel_size, 4.0)))
    known = trilinear(with_gradient(onto(reference, coarse.grid), 2.0), points)[:, :1]
    knees = np.minimum(known, np.percentile(known, [10, 25, 50, 75, 100]))
    matrix, _ = Patterns(points, knees).align(
        with_gradient(coarse, 2.0), np.eye(4), 0.1, rigid=True
    )
    if np.linalg.norm(transformed(matrix, points) - points, axis=1).mean() < _LEAST_MOTION:
        return image
    return image.with_data(_placed(image, np.linalg.inv(matrix), image.grid))


def _bound_protons(saturation: np.ndarray | None, body: np.ndarray) -> np.ndarray:
    """1 in tissue, and 0 in fat and fluid, which the pulse leaves alone. All 1 if it is unknown."""
    if saturation is None or (typical := np.median(saturation[body])) < _LEAST_SATURATION:
        return np.ones(body.shape, np.float32)
    return np.asarray(np.clip((saturation / typical - 0.2) / 0.4, 0, 1))


def _flattened(image: Volume, tissue: np.ndarray) -> np.ndarray:
    """Over the tissue's brightness nearby, which follows the receive field."""
    coarse = image.grid.with_voxel_size(8.0)
    usable = tissue & (image.data > 0)
    logarithm = np.log(image.data, out=np.zeros_like(image.data), where=usable)
    weight = onto(image.with_data(usable), coarse).data
    mean = onto(image.with_data(logarithm), coarse).data / np.maximum(weight, 1e-6)
    field = np.full_like(mean, np.average(mean, weights=weight + 1e-12))
    for sigma in (40.0, 25.0, 20.0, 20.0):  # each pass fits what the last one flattened
        field += weighted_mean(mean - field, weight, coarse, sigma)
    return np.asarray(image.data / np.exp(onto(Volume(field, coarse.affine), image.grid).data))


def _place(tissue: Volume, head: Volume, threads: int) -> np.ndarray:
    """The template's brain and the dark layer around it, tried in several postures."""
    points = head.grid.points(head.data)[::7]
    cranium = points[points[:, 2] > np.percentile(points[:, 2], 99.9) - _CRANIUM[1]]
    size = np.ptp(np.percentile(cranium[:, 0], [0.5, 99.5])) / (0.9 * _CRANIUM[0])
    coarse, fine = (with_gradient(tissue, blur) for blur in (4.0, 2.0))

    def attempt(posture: tuple[float, float]) -> tuple[np.ndarray, float]:
        start, patterns = np.eye(4), _template_patterns(4.0, False, 2500)
        turn = Rotation.from_rotvec([posture[0], 0, 0], degrees=True).as_matrix()
        start[:3, :3] = posture[1] * turn
        start[:3, 3] = cranium.mean(axis=0) - start[:3, :3] @ patterns.points.mean(axis=0)
        start, _ = patterns.align(coarse, start, 0.5, rigid=True)
        start, _ = patterns.align(coarse, start, 0.3)
        return _template_patterns(2.0, False, 4000).align(fine, start, 0.3)

    attempts = thread_map(attempt, product(_PITCHES, (0.8 * size, 0.9 * size)), threads)
    best, _ = max(attempts, key=lambda each: each[1])
    return _template_patterns(2.0, True, 15000).align(fine, best, 0.1)[0]


@cache
def _template_patterns(blur: float, by_tissue: bool, count: int) -> Patterns:
    """Each tissue, or else one mixture of them that suits any contrast."""
    brain, grey, white = coarse_template()
    near = Morphology(brain.grid.voxel_size).dilate(brain.data > 0.5, _GAP)
    each_tissue = [brain.data, grey.data, white.data]
    maps = each_tissue if by_tissue else [np.sum(each_tissue, axis=0)]
    values = np.column_stack([smoothed(brain.with_data(each), blur).data[near] for each in maps])
    chosen = np.sort(np.random.default_rng(0).choice(len(values), count, replace=False))
    return Patterns(brain.grid.points(near)[chosen], values[chosen].astype(float))


def _placed(image: Volume, matrix: np.ndarray, grid: Grid) -> np.ndarray:
    moved = Volume(image.data, matrix @ image.affine)
    return trilinear(moved, grid.points()).reshape(grid.shape)


def _flood(even: Volume, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Grow from the voxels inside as far as the darkest surface between them and those outside."""
    box, basin = bounding_box(~outside | inside, 1), np.zeros_like(inside)
    markers = even.with_data(np.where(inside, 1, 2 * outside).astype(np.uint8))
    darkness = even.with_data((100 - 100 * np.clip(even.data, 0, 1)).astype(np.uint8))
    heights, seeds = (to_itk(each.cropped(box)) for each in (darkness, markers))
    basin[box] = array_of(sitk.MorphologicalWatershedFromMarkers(heights, seeds, False)) == 1
    return basin


def _share_cut(brain: Volume, tissue: np.ndarray, ball: Morphology) -> float:
    """Of the surface: where thick tissue goes on, with no gap, from inside to outside."""
    shell = Morphology(np.ones(3)).dilate(brain.data, 1) & ~brain.data
    thick = ball.erode(tissue > _UNMIXED, max(4.0, ball.voxel.max()))
    return float((shell & thick).sum() / max(shell.sum(), 1))


def _is_plausible(millilitres: float) -> bool:
    return PLAUSIBLE_BRAIN[0] <= millilitres <= PLAUSIBLE_BRAIN[1]


def _millilitres(mask: Volume) -> float:
    return float(mask.data.sum() * mask.grid.voxel_size.prod() / 1000)
