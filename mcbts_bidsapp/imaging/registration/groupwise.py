"""The last millimetre of rigid registration, for several contrasts at once.

Between two flip angles, mutual information settles up to a millimetre from the truth, since an
edge can show in one and not in the other. But a handful of tissues make all the contrasts, so
within a small block the aligned images are nearly linearly dependent. This maximises that
dependence: it minimises the log determinant of each block's correlation matrix.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ...parallel import thread_map
from ..interpolators import cubic_with_gradient
from ..sampling import onto
from ..smoothing import despiked, smoothed
from ..volume import Volume

LEAST_EXPLAINED = 0.3  # of an image's variance by the others, below which it has not registered
_SAMPLES, _PER_BLOCK = 40_000, 128
_BLUR = 0.7  # voxels; hides the aliasing and the noise that interpolation would change
# One block in so many is used, until the steps are shorter than this many voxels.
_STAGES = ((5, 0.02), (1, 0.002))


def align_together(
    placed: Sequence[tuple[Volume, np.ndarray]],
    moving: Sequence[tuple[Volume, np.ndarray]],
    mask: Volume,
    threads: int,
) -> list[np.ndarray | None]:
    """Refine the matrices of the moving images, by Gauss-Newton steps."""
    if not moving:
        return []
    blocks = _sample_blocks(mask)
    voxel = max(image.grid.voxel_size.mean() for image, _ in (*placed, *moving))
    images = thread_map(lambda each: _Blurred(*each, _BLUR * voxel), (*placed, *moving), threads)
    still, free = images[: len(placed)], images[len(placed) :]
    for skip, settled in _STAGES:
        chosen = blocks[:: max(min(skip, len(blocks) // 40), 1)]
        explained = _descend(still, free, chosen, voxel, settled, threads)
    return [
        image.matrix if share >= LEAST_EXPLAINED else None
        for image, share in zip(free, explained, strict=True)
    ]


def _descend(
    still: list["_Blurred"],
    free: list["_Blurred"],
    blocks: np.ndarray,
    voxel: float,
    settled: float,
    threads: int,
) -> np.ndarray:
    """Move the free images. Returns how well the others then explain each."""
    points, centre = blocks.reshape(-1, 3), blocks.mean(axis=(0, 1))
    lever = np.linalg.norm(points - centre, axis=1).max()  # puts turns on the scale of shifts
    arms, weights = (points - centre) / lever, np.ones(blocks.shape[:2])
    known = [image.read(points, arms)[0] for image in still]
    stride, last_steps = 1.0, np.zeros((len(free), 6))
    for _ in range(40):
        readings = thread_map(lambda image: image.read(points, arms), free, threads)
        values = np.stack(known + [reading[0] for reading in readings], axis=-1)
        slopes = np.hstack([reading[1] for reading in readings])
        steps, weights, explained = _step(
            values.reshape(*weights.shape, -1), slopes.reshape(*weights.shape, -1), weights
        )
        # The curvature is approximate, so shorten the stride whenever the search turns back.
        stride = stride / 2 if np.vdot(steps, last_steps) < 0 else min(1.2 * stride, 1.0)
        last_steps = steps * min(stride, voxel / 2 / max(np.abs(steps).max(), 1e-9))
        for image, step in zip(free, last_steps, strict=True):
            image.move(step[:3], step[3:] / lever, centre)
        if np.abs(last_steps).max() < settled * voxel:
            break
    return explained


def _sample_blocks(mask: Volume) -> np.ndarray:
    """Points of the mask and its rim in compact groups of equal size: (blocks, points, 3)."""
    rim = (mask.data.sum() * mask.grid.voxel_size.prod()) ** (1 / 3) / 40  # 3 mm for a brain
    points = mask.grid.points(smoothed(mask, rim).data > 0.1)
    count = min(_SAMPLES, len(points))
    blocks = points[np.random.default_rng(0).choice(len(points), count, replace=False)][None]
    while blocks.shape[1] >= 2 * _PER_BLOCK:
        longest = np.ptp(blocks, axis=1).argmax(axis=1)
        order = np.take_along_axis(blocks, longest[:, None, None], axis=2).argsort(
            axis=1, kind="stable"
        )
        half = blocks.shape[1] // 2
        blocks = np.take_along_axis(blocks, order, axis=1)[:, : 2 * half].reshape(-1, half, 3)
    return blocks


class _Blurred:
    """An image, smoothed, that is read through its current matrix."""

    def __init__(self, image: Volume, matrix: np.ndarray, blur: float) -> None:
        self.matrix = matrix
        # A coarse image is blurred by its own voxels already.
        extra = np.sqrt(np.maximum(blur**2 - image.grid.voxel_size**2 / 12, (blur / 2) ** 2))
        image = despiked(image)
        soft = smoothed(image.with_data(image.data / (image.data.mean() or 1)), extra)
        if image.grid.voxel_size.max() < 0.7 * blur:
            soft = onto(soft, soft.grid.with_voxel_size(0.7 * blur))
        self._to_voxels = np.linalg.inv(soft.affine)
        self._spline = np.ascontiguousarray(ndimage.spline_filter(soft.data, output=np.float32))

    def read(self, points: np.ndarray, arms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values, NaN near the edge of the image, and their slopes along shifts and turns."""
        found, matrix = np.zeros((len(points), 4)), self._to_voxels @ self.matrix
        found[:, 0] = np.nan
        cubic_with_gradient(self._spline, matrix[:3, :3] @ points.T + matrix[:3, 3:], found)
        gradient = found[:, 1:] @ matrix[:3, :3]
        return found[:, 0], np.hstack([gradient, np.cross(arms, gradient)])

    def move(self, shift: np.ndarray, turn: np.ndarray, centre: np.ndarray) -> None:
        change = np.eye(4)
        change[:3, :3] = Rotation.from_rotvec(turn).as_matrix()
        change[:3, 3] = centre - change[:3, :3] @ centre + shift
        self.matrix = self.matrix @ change


def _step(
    values: np.ndarray, slopes: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each free image's step, the next robust weights, and how well the others explain each.

    `values` is (blocks, points, images), with the free images last; `slopes` has six per free one.
    """
    images, free = values.shape[2], slopes.shape[2] // 6
    seen = np.isfinite(values).all(axis=2)
    weights = weights * seen * (seen.sum(axis=1, keepdims=True) >= 8 * images)
    total = weights.sum(axis=1)[:, None, None] + 1e-9

    def centred(data: np.ndarray) -> np.ndarray:
        return np.asarray(data - weights[:, None] @ data / total)

    values, slopes = centred(np.nan_to_num(values)), centred(slopes)
    weighted = (values * weights[..., None]).mT
    covariance = weighted @ values / total + 1e-8 * np.eye(images)
    precision, variance = np.linalg.inv(covariance), np.diagonal(covariance, axis1=1, axis2=2)
    surprise = values @ precision
    pull = (surprise - values / variance[:, None])[..., -free:] * weights[..., None]
    gradient = (slopes * pull.repeat(6, axis=2)).sum(axis=(0, 1))

    # Only the part of a slope that no mixture of the images mimics can show motion.
    mimicked = weighted @ slopes
    unmimicked = (
        slopes * weights[..., None]
    ).mT @ slopes - mimicked.mT @ precision @ mimicked / total
    hessian = (unmimicked * precision[:, -free:, -free:].repeat(6, 1).repeat(6, 2)).sum(axis=0)
    steps = -np.linalg.lstsq(hessian, gradient, rcond=1e-9)[0].reshape(free, 6)

    explained = 1 - 1 / (variance * np.diagonal(precision, axis1=1, axis2=2))
    distance = (surprise * values).sum(axis=2)
    student_weights = (4 + images) / (4 + distance)
    return steps, student_weights, np.average(explained, 0, total[:, 0, 0])[-free:]
