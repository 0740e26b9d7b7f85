"""The receive coils: prewhitening, compression, and one set of sensitivity maps for all images.

Places are in voxels, and k in cycles across the field of view. A signal is the sum of
m(r) exp(+2πi k·r), with r = 0 at voxel N // 2.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from ...parallel import thread_map

VIRTUAL_COILS = 16
CALIBRATION_SIZE = 24  # lines along each axis, at most
_DEAD_CHANNEL = 1e-6  # of the strongest direction's noise power
_KERNEL_RADII = (5, 2, 1)  # squared, in lines: the largest that the calibration region allows
_LOADING = 1e-5  # of the calibration's power, added as noise; single precision fails at 1e-7
_GRID = 40  # points along each axis, at most, at which the maps are computed
_READOUT_PERIOD = 1.25  # fields of view: tissue runs out of both ends, whose coils differ
_PHASE_BLUR = 0.04  # SD, in fields of view


def whitening(covariance: np.ndarray) -> np.ndarray:
    """The matrix (outputs, channels) that leaves independent noise, of SD 1 in each real part."""
    power, directions = linalg.eigh(covariance)
    alive = power > _DEAD_CHANNEL * power[-1]
    return np.asarray((directions[:, alive] / np.sqrt(power[alive] / 2)).conj().T)


def compression(covariance: np.ndarray) -> np.ndarray:
    """The matrix (virtual coils, channels) onto the principal components of whitened signals."""
    return np.asarray(linalg.eigh(covariance)[1][:, ::-1][:, :VIRTUAL_COILS].conj().T)


def fourier_matrix(k: np.ndarray, places: np.ndarray, length: int) -> np.ndarray:
    """exp(+2πi k·r) along an axis of `length` voxels: complex64 of shape (k, places)."""
    return np.exp(2j * np.pi * np.outer(k, places - length // 2) / length).astype(np.complex64)


class Calibration(NamedTuple):
    """The centre of one echo's k-space, transformed along the readout."""

    lines: np.ndarray  # (lines, 2): k along y and z
    data: np.ndarray  # (x, lines, coils)


def central_lines(lines: np.ndarray) -> np.ndarray:
    """The indices of those of the lines (n, 2) that lie in the calibration's window."""
    half = CALIBRATION_SIZE // 2
    return np.flatnonzero(((lines >= -half) & (lines < half)).all(axis=1))


def kernel_for(lines: np.ndarray, matrix: Sequence[int]) -> np.ndarray | None:
    """The largest round kernel, a mask in (x, y, z), that has room in fully sampled lines."""
    sampled = _sampled(lines[central_lines(lines)])
    for radius in _KERNEL_RADII:
        reach = [int(radius**0.5) * (length > 1) for length in matrix]
        x, y, z = np.ogrid[tuple(slice(-each, each + 1) for each in reach)]
        kernel = x**2 + y**2 + z**2 <= radius
        footprint = kernel.any(axis=0)
        if ndimage.binary_erosion(sampled, footprint).sum() >= footprint.sum():
            return np.asarray(kernel)
    return None


def _sampled(lines: np.ndarray) -> np.ndarray:
    sampled = np.zeros((CALIBRATION_SIZE, CALIBRATION_SIZE), bool)
    sampled[*(lines + CALIBRATION_SIZE // 2).T] = True
    return sampled


@dataclass(frozen=True, eq=False)
class CoilMaps:
    """Sensitivities of norm 1, on a coarse grid that spans the image.

    They are not cut off at the head and hold none of its B0 phase, so they stay true if it moves.
    """

    matrix: tuple[int, int, int]
    values: np.ndarray  # (x, y, z, coils)
    level: np.ndarray  # (x, y, z): the most signal that any series has nearby; bright tissue is 1
    explained: tuple[float, ...]  # the share of each calibration's power that the maps describe

    def at(self, x: int, shift: Sequence[float] = (0, 0)) -> tuple[np.ndarray, np.ndarray]:
        """The maps (y, z, coils) and levels of slice x, moved along y and z in fields of view."""
        places = [np.array([x])]
        for length, share in zip(self.matrix[1:], shift, strict=True):
            places.append((np.arange(length) + share * length + 0.5) % length - 0.5)
        sizes = zip(places, self.level.shape, self.matrix, strict=True)
        steps = [each * (points - 1) / max(length - 1, 1) for each, points, length in sizes]
        maps = _separably(self.values, list(map(_cubic_matrix, steps, self.level.shape)))[0]
        maps /= np.sqrt(np.vecdot(maps, maps).real)[..., None] + 1e-20
        nearest = np.ix_(*(np.rint(each).astype(int) for each in steps))
        return maps, self.level.ravel()[np.ravel_multi_index(nearest, self.level.shape, "clip")][0]


def _cubic_matrix(places: np.ndarray, points: int) -> np.ndarray:
    """Lagrange interpolation from the four nearest points: a spline would carry noise inwards."""
    order = min(points, 4)
    first = np.clip(np.floor(places).astype(int) - 1, 0, points - order)
    matrix = np.zeros((len(places), points), np.float32)
    for node in range(order):
        factors = [
            (places - first - other) / (node - other) for other in range(order) if other != node
        ]
        matrix[np.arange(len(places)), first + node] = np.prod(factors, axis=0)
    return matrix


def _separably(data: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """A matrix applied along each of the leading axes of complex data."""
    for axis, matrix in enumerate(matrices):
        before, after = data.shape[:axis], data.shape[axis + 1 :]
        rows = np.ascontiguousarray(data).reshape(*before, data.shape[axis], -1)
        done = matrix @ rows if np.iscomplexobj(matrix) else matrix @ rows.view(rows.real.dtype)
        data = done.view(data.dtype).reshape(*before, len(matrix), *after)
    return data


def estimate_maps(
    calibrations: Sequence[Calibration],
    kernel: np.ndarray,
    matrix: tuple[int, int, int],
    later: tuple[Calibration, float] | None,
    threads: int = 1,
) -> CoilMaps:
    """Maps from the first echoes of all series, by the eigenvectors of their k-space's relations.

    This is ESPIRiT (Uecker et al., 2014) with the inverse of the patches' covariance in place of
    its null space, so that no threshold is needed. `later` is a further echo of the first
    calibration's series, with the first echo time over the time between the two. It lets the maps
    take the phase that the images have at an echo time of 0.
    """
    places = [np.linspace(0, length - 1, min(length, _GRID)) for length in matrix]
    size, half = min(CALIBRATION_SIZE, matrix[0]), CALIBRATION_SIZE // 2
    steps = [(np.arange(size) - size // 2) / _READOUT_PERIOD, *[np.arange(-half, half)] * 2]
    to_k = fourier_matrix(steps[0], np.arange(matrix[0]), matrix[0])
    footprint = kernel.any(axis=0)

    def gridded(calibration: Calibration) -> np.ndarray:
        k = np.zeros((size, 2 * half, 2 * half, calibration.data.shape[2]), np.complex64)
        k[:, *(calibration.lines + half).T] = _separably(calibration.data, [to_k])
        return k

    def blurred_images(calibration: Calibration) -> np.ndarray:
        filled = ndimage.binary_opening(_sampled(calibration.lines), footprint)
        reach = [np.abs(steps[0]).max(), *np.abs(np.argwhere(filled) - half).max(axis=0)]
        windows = [np.cos(np.pi / 2 * k / (r + 1)) ** 2 for k, r in zip(steps, reach, strict=True)]
        matrices = [
            fourier_matrix(k, at, length).conj().T * window.astype(np.float32)
            for k, at, length, window in zip(steps, places, matrix, windows, strict=True)
        ]
        return _separably(gridded(calibration) * filled[..., None], matrices)

    def covariance(calibration: Calibration) -> np.ndarray:
        whole = ndimage.binary_erosion(_sampled(calibration.lines), footprint)
        return _patch_covariance(gridded(calibration), whole, kernel)

    total = np.sum(thread_map(covariance, calibrations, threads), axis=0)
    maps = _eigenvectors(total, kernel, places, matrix, threads)
    explained, level = [], np.zeros(maps.shape[:3], np.float32)
    for images in map(blurred_images, calibrations):
        combined = np.abs(np.vecdot(maps, images))
        power = np.vecdot(images, images).real
        explained.append(float(np.sum(combined**2 * power) / (np.sum(power**2) + 1e-30)))
        level = np.maximum(level, ndimage.maximum_filter(combined / np.percentile(combined, 99), 3))

    images = blurred_images(calibrations[0])
    first = np.vecdot(maps, images)
    weights = np.abs(first) / np.abs(first).max()
    if later:
        gained = np.angle(np.vecdot(maps, blurred_images(later[0])) * first.conj())
        weights = weights * np.exp(-1j * later[1] * gained)
    blur = _PHASE_BLUR * np.array(level.shape)
    reference = ndimage.gaussian_filter(images * weights[..., None], (*blur, 0), truncate=8)
    maps *= np.exp(1j * np.angle(np.vecdot(maps, reference)))[..., None]
    return CoilMaps(matrix, maps, level, tuple(explained))


def _patch_covariance(k: np.ndarray, whole: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Over the kernel's places in k-space (x, y, z, coils), where `whole` (y, z) lets it lie."""
    reach = np.array(kernel.shape) // 2
    x = np.arange(reach[0], len(k) - reach[0])[:, None, None]
    y, z = np.argwhere(whole).T[:, :, None]
    dx, dy, dz = (np.argwhere(kernel) - reach).T
    patches = k[x + dx, y + dy, z + dz].reshape(-1, len(dx) * k.shape[3])
    upper = linalg.blas.cherk(1, patches.T).astype(complex)
    return np.asarray(upper + np.triu(upper, 1).conj().T)


def _eigenvectors(
    covariance: np.ndarray,
    kernel: np.ndarray,
    places: Sequence[np.ndarray],
    matrix: Sequence[int],
    threads: int,
) -> np.ndarray:
    """At each place, the coil vector whose patch is the likeliest under the covariance."""
    offsets, shape = np.argwhere(kernel), np.array(kernel.shape)
    coils = len(covariance) // len(offsets)
    covariance = covariance / np.trace(covariance).real * len(offsets)
    inverse = linalg.inv(covariance + _LOADING * np.eye(len(covariance)))
    blocks = inverse.reshape(len(offsets), coils, len(offsets), coils)
    lags = np.zeros((*(2 * shape - 1), coils, coils), complex)
    for one, other in product(range(len(offsets)), repeat=2):
        lags[*(offsets[other] - offsets[one] + shape - 1)] += blocks[one, :, other]
    along_x, *across = (
        fourier_matrix(np.arange(1 - width, width) / period, at, length).T.astype(complex)
        for width, period, at, length in zip(
            shape, (_READOUT_PERIOD, 1, 1), places, matrix, strict=True
        )
    )

    def plane(lags: np.ndarray) -> np.ndarray:
        forms = _separably(lags, across).astype(np.complex64)
        return np.asarray(np.linalg.eigh(forms)[1][..., 0])

    return np.stack(thread_map(plane, _separably(lags, [along_x]), threads))
