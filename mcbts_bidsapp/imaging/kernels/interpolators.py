"""Compiled interpolation between voxels: trilinear, cubic with its gradient, and quintic.

SciPy interpolates one channel at a time and gives neither weights nor gradients.
"""

import math

import numpy as np
from scipy import sparse

from ...compiled.decorators import inlined, kernel
from ...compiled.lanes import load, spread, stack_array, store
from ..volume import Grid, Volume

# The six quintic weights are polynomials in the position past the third tap, highest power first.
_QUINTIC_BASIS = np.array([
    [-1, 5, -10, 10, -5, 1],
    [5, -20, 20, 20, -50, 26],
    [-10, 30, 0, -60, 0, 66],
    [10, -20, -20, 20, 50, 26],
    [-5, 5, 10, 10, 5, 1],
    [1, 0, 0, 0, 0, 0],
]) / 120  # fmt: skip


def trilinear(volume: Volume, points: np.ndarray) -> np.ndarray:
    """An image at points (count, 3) in mm, as float32: (count,), or (count, channels) if it is 4D.

    The image's edges extend outwards.
    """
    grid, channels = volume.grid, volume.data.shape[3:]
    data = np.ascontiguousarray(volume.data, np.float32).reshape(math.prod(grid.shape), -1)
    found = np.empty((len(points), data.shape[1]), np.float32)
    _trilinear(data, *_placed(grid, points), found)
    return found.reshape(len(points), *channels)


def trilinear_matrix(grid: Grid, points: np.ndarray) -> sparse.csr_array:
    """`trilinear` as a matrix, with a row per point and a column per voxel in C order."""
    voxels, weights = np.empty((len(points), 8), np.int32), np.empty((len(points), 8), np.float32)
    _trilinear_weights(*_placed(grid, points), voxels, weights)
    starts = np.arange(0, weights.size + 1, 8, dtype=np.int32)
    shape = len(points), math.prod(grid.shape)
    return sparse.csr_array((weights.ravel(), voxels.ravel(), starts), shape)


def _placed(grid: Grid, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    matrix = np.linalg.inv(grid.affine.astype(float))
    return np.array(grid.shape), matrix, np.ascontiguousarray(points, np.float32)


@inlined
def _neighbours(row: np.ndarray, point: np.ndarray, length: int) -> tuple[int, int, float]:
    """Along one axis: the voxels on either side of a point, and the second one's weight."""
    at = row[0] * point[0] + row[1] * point[1] + row[2] * point[2] + row[3]
    at = min(at, length - 1.0) if at > 0 else 0.0
    return int(at), min(int(at) + 1, length - 1), at - int(at)


@inlined
def _corners(
    shape: np.ndarray, matrix: np.ndarray, point: np.ndarray
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The flat indices of the eight voxels around a point, and their trilinear weights."""
    i0, i1, x = _neighbours(matrix[0], point, shape[0])
    j0, j1, y = _neighbours(matrix[1], point, shape[1])
    k0, k1, z = _neighbours(matrix[2], point, shape[2])
    a, b = (i0 * shape[1] + j0) * shape[2], (i0 * shape[1] + j1) * shape[2]
    c, d = (i1 * shape[1] + j0) * shape[2], (i1 * shape[1] + j1) * shape[2]
    p, q, r, s, w = (1 - x) * (1 - y), (1 - x) * y, x * (1 - y), x * y, 1 - z
    return (
        (a + k0, a + k1, b + k0, b + k1, c + k0, c + k1, d + k0, d + k1),
        (p * w, p * z, q * w, q * z, r * w, r * z, s * w, s * z),
    )


@kernel
def _trilinear(
    data: np.ndarray, shape: np.ndarray, matrix: np.ndarray, points: np.ndarray, out: np.ndarray
) -> None:
    for point in range(len(out)):
        voxels, weights = _corners(shape, matrix, points[point])
        for channel in range(data.shape[1]):
            total = 0.0
            for corner in range(8):
                total += weights[corner] * data[np.uintp(voxels[corner]), channel]
            out[point, channel] = total


@kernel
def _trilinear_weights(
    shape: np.ndarray, matrix: np.ndarray, points: np.ndarray, voxels: np.ndarray, out: np.ndarray
) -> None:
    for point in range(len(out)):
        found, weights = _corners(shape, matrix, points[point])
        for corner in range(8):
            voxels[point, corner], out[point, corner] = found[corner], weights[corner]


@inlined
def _cubic_basis(t: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The weights of the four nearest coefficients, and their derivatives."""
    s = 1 - t
    return (
        (s**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 / 6),
        (-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2),
    )


@kernel
def cubic_with_gradient(coefficients: np.ndarray, coordinates: np.ndarray, out: np.ndarray) -> None:
    """Fill out[point] with a cubic B-spline's value, d/di, d/dj and d/dk at coordinates[:, point].

    Points within a voxel of the edge are left alone.
    """
    ni, nj, nk = coefficients.shape
    for point in range(len(out)):
        x, y, z = coordinates[0, point], coordinates[1, point], coordinates[2, point]
        if not (1 <= x < ni - 2 and 1 <= y < nj - 2 and 1 <= z < nk - 2):
            continue
        wx, dx = _cubic_basis(x - int(x))
        wy, dy = _cubic_basis(y - int(y))
        wz, dz = _cubic_basis(z - int(z))
        value = along_x = along_y = along_z = 0.0
        for i in range(4):
            for j in range(4):
                line = line_derivative = 0.0
                row = coefficients[np.uintp(int(x) - 1 + i), np.uintp(int(y) - 1 + j)]
                for k in range(4):
                    coefficient = row[np.uintp(int(z) - 1 + k)]
                    line += wz[k] * coefficient
                    line_derivative += dz[k] * coefficient
                value += wx[i] * wy[j] * line
                along_x += dx[i] * wy[j] * line
                along_y += wx[i] * dy[j] * line
                along_z += wx[i] * wy[j] * line_derivative
        out[point, 0], out[point, 1] = value, along_x
        out[point, 2], out[point, 3] = along_y, along_z


@kernel
def quintic(
    coefficients: np.ndarray, shape: np.ndarray, coordinates: np.ndarray, values: np.ndarray
) -> None:
    """Fill values[point, image] from WIDTH images' quintic B-splines, reflected at the edges.

    `coefficients` has a row per voxel, with the first axis fastest.
    """
    weights, rows = stack_array((3, 6), 0.0), stack_array((3, 6), len(values))
    for point in range(len(values)):
        stride = 1
        for axis in range(3):
            length, below = shape[axis], math.floor(coordinates[axis, point])
            for tap in range(6):
                weight, past = 0.0, coordinates[axis, point] - below
                for power in range(6):
                    weight = weight * past + _QUINTIC_BASIS[tap, power]
                index = below - 2 + tap
                while not 0 <= index < length:
                    index = -1 - index if index < 0 else 2 * length - 1 - index
                weights[axis, tap], rows[axis, tap] = weight, stride * index
            stride *= length
        total = spread(0.0)
        for z in range(6):
            for y in range(6):
                line, row = spread(0.0), rows[2, z] + rows[1, y]
                for x in range(6):
                    line += weights[0, x] * load(coefficients, row + rows[0, x], 0)
                total += weights[2, z] * weights[1, y] * line
        store(values, point, 0, total)
