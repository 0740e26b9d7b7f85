"""The last millimetre of rigid registration, for several contrasts at once.

Between two flip angles, mutual information settles up to a millimetre from the truth, since an
edge can show in one and not in the other. But a handful of tissues make all the contrasts, so
within a small block the aligned images are nearly linearly dependent. This maximises that
dependence: it minimises the log determinant of each block's correlation matrix.
"""

from collections.abc import Sequence

import numpy as np

from ...parallel import thread_map
from ..kernels.interpolators import cubic_with_gradient
from ..sampling import onto
from ..smoothing import despiked, gaussian_matrix, separably_filtered, smoothed, spline_matrix
from ..volume import Volume, transformed
from .gauss_newton import RIGID, Descent

LEAST_EXPLAINED = 0.3  # of an image's variance by the others, below which it has not registered
_SAMPLES, _PER_BLOCK, _FEWEST_BLOCKS = 40_000, 128, 40
_STUDENT = 4  # degrees of freedom of the robust weights, which discount vessels and flow
_BLUR = 0.7  # voxels; hides the aliasing and the noise that interpolation would change
# One block in so many is used, until the steps are shorter than this many voxels.
_STAGES = ((5, 0.02), (1, 0.002))


def align_together(
    placed: Sequence[tuple[Volume, np.ndarray]],
    moving: Sequence[tuple[Volume, np.ndarray]],
    mask: Volume,
    threads: int,
) -> list[np.ndarray | None]:
    """Refine the matrices of the moving images; None for one that the others do not explain.

    Each image comes with the matrix that takes the mask's points, in mm, into it.
    """
    if not moving:
        return []
    blocks, both = _sample_blocks(mask), (*placed, *moving)
    voxel = max(image.grid.voxel_size.mean() for image, _ in both)
    splines = thread_map(lambda each: _spline_of(each[0], _BLUR * voxel), both, threads)
    still = list(zip(splines, (matrix for _, matrix in placed), strict=False))
    free, matrices = splines[len(placed) :], np.array([matrix for _, matrix in moving])
    for skip, settled in _STAGES:
        chosen = blocks[:: max(min(skip, len(blocks) // _FEWEST_BLOCKS), 1)]
        matrices, explained = _descend(still, free, matrices, chosen, voxel, settled, threads)
    return [
        matrix if share >= LEAST_EXPLAINED else None
        for matrix, share in zip(matrices, explained, strict=True)
    ]


def _descend(
    still: list[tuple[Volume, np.ndarray]],
    free: list[Volume],
    starts: np.ndarray,
    blocks: np.ndarray,
    voxel: float,
    settled: float,
    threads: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The free images' matrices, and how well the other images then explain each."""
    points, weights, explained = blocks.reshape(-1, 3), np.ones(blocks.shape[:2]), np.zeros(0)
    lever = np.linalg.norm(points - points.mean(axis=0), axis=1).max()
    descent = Descent(points, lever, voxel / 2, growth=1.2, longest_stride=1.0)

    def read(placed: tuple[Volume, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Values, which are NaN near the edge of the image, and their Jacobian."""
        found, matrix = np.zeros((len(points), 4)), np.linalg.solve(placed[0].affine, placed[1])
        found[:, 0] = np.nan
        cubic_with_gradient(placed[0].data, transformed(matrix, points).T, found)
        return found[:, 0], descent.jacobian(found[:, 1:] @ matrix[:3, :3], RIGID)

    def propose(matrices: np.ndarray) -> np.ndarray:
        nonlocal weights, explained
        readings = thread_map(read, zip(free, matrices, strict=True), threads)
        values = np.stack(known + [reading[0] for reading in readings], axis=-1)
        jacobian = np.hstack([reading[1] for reading in readings])
        steps, weights, explained = _step(
            values.reshape(*weights.shape, -1), jacobian.reshape(*weights.shape, -1), weights
        )
        return steps

    known = [read(each)[0] for each in still]
    return descent.run(starts, propose, settled * voxel), explained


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


def _spline_of(image: Volume, blur: float) -> Volume:
    """The cubic B-spline coefficients of the image, scaled and under a Gaussian (SD in mm)."""
    # A coarse image is blurred by its own voxels already.
    extra = np.sqrt(np.maximum(blur**2 - image.grid.voxel_size**2 / 12, (blur / 2) ** 2))
    image = despiked(image)
    image = image.with_data(image.data / (image.data.mean() or 1))
    if image.grid.voxel_size.max() < 0.7 * blur:
        image, extra = onto(smoothed(image, extra), image.grid.with_voxel_size(0.7 * blur)), 0
    filters = [
        spline_matrix(length, 3, "mirror") @ gaussian_matrix(length, sigma)
        for length, sigma in zip(image.grid.shape, extra / image.grid.voxel_size, strict=True)
    ]
    return image.with_data(np.ascontiguousarray(separably_filtered(image.data, filters)))


def _step(
    values: np.ndarray, jacobian: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each free image's step, the next robust weights, and how well the others explain each.

    `values` is (blocks, points, images), with the free images last; `jacobian` has six for each.
    """
    images, free = values.shape[2], jacobian.shape[2] // 6
    seen = np.isfinite(values).all(axis=2)
    weights = weights * seen * (seen.sum(axis=1, keepdims=True) >= 8 * images)
    total = weights.sum(axis=1)[:, None, None] + 1e-9

    def centred(data: np.ndarray) -> np.ndarray:
        return np.asarray(data - weights[:, None] @ data / total)

    values, jacobian = centred(np.nan_to_num(values)), centred(jacobian)
    weighted = (values * weights[..., None]).mT
    covariance = weighted @ values / total + 1e-8 * np.eye(images)
    precision, variance = np.linalg.inv(covariance), np.diagonal(covariance, axis1=1, axis2=2)
    surprise = values @ precision
    pull = (surprise - values / variance[:, None])[..., -free:] * weights[..., None]
    gradient = (jacobian * pull.repeat(6, axis=2)).sum(axis=(0, 1))

    # Only the part of a derivative that no mixture of the images mimics can show motion.
    mimicked = weighted @ jacobian
    whole = (jacobian * weights[..., None]).mT @ jacobian
    unmimicked = whole - mimicked.mT @ precision @ mimicked / total
    hessian = (unmimicked * precision[:, -free:, -free:].repeat(6, 1).repeat(6, 2)).sum(axis=0)
    steps = -np.linalg.lstsq(hessian, gradient, rcond=1e-9)[0].reshape(free, 6)

    explained = 1 - 1 / (variance * np.diagonal(precision, axis1=1, axis2=2))
    distance = (surprise * values).sum(axis=2)
    student_weights = (_STUDENT + images) / (_STUDENT + distance)
    return steps, student_weights, np.average(explained, 0, total[:, 0, 0])[-free:]
