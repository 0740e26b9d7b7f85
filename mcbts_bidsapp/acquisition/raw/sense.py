"""SENSE (Pruessmann et al., 1999) for lines on a lattice, with a fully sampled centre."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft
from scipy.spatial import ConvexHull

from ...parallel import thread_map
from .coils import CoilMaps, fourier_matrix

_HIGHEST_ACCELERATION = 16
# A voxel is damped by (this over the signal's level there)², at most 1. So air that folds onto
# tissue costs little noise, and tissue at a fifth of the bright level is biased by 0.01 % × g².
_DAMPED_LEVEL = 0.002
_TISSUE_LEVEL = 0.1  # the g-factor is given above it


@dataclass(frozen=True, eq=False)
class Sampling:
    """Lines at k = (Ry i, shift i + Rz j) for whole i and j, and others about the centre."""

    lines: np.ndarray  # (lines, 2): k along y and z, in cycles across the field of view
    steps: tuple[int, int]  # Ry and Rz
    shift: int
    size: tuple[int, int]  # of the matrix

    @classmethod
    def of(cls, lines: np.ndarray, size: tuple[int, int]) -> "Sampling":
        """The densest lattice that the lines fill. Raises ValueError if there is none."""
        sampled = np.zeros(size, bool)
        sampled[*(lines % size).T] = True
        if sampled.sum() < len(lines):
            raise ValueError("it reads some lines of k-space more than once")
        corners = np.array(list(product((-0.01, 0.01), repeat=2)))  # 2D lines span no area
        faces = ConvexHull((lines[:, None] + corners).reshape(-1, 2)).equations
        lowest, span = lines.min(axis=0), np.ptp(lines, axis=0) + 1
        points = np.argwhere(np.ones(span, bool)) + lowest
        points = points[(points @ faces[:, :2].T + faces[:, 2] <= 0).all(axis=1)]
        gaps = points[~sampled[*(points % size).T]]
        factors = range(1, _HIGHEST_ACCELERATION + 1)
        for total, along_z in product(factors, repeat=2):
            for shift in range(0 if total % along_z else along_z):
                found = cls(lines, (total // along_z, along_z), shift, size)
                if not found.on_lattice(gaps).any():
                    return found
        raise ValueError("its lines of k-space do not lie on a regular lattice through the centre")

    @property
    def acceleration(self) -> int:
        """How many voxels fold onto each."""
        return self.steps[0] * self.steps[1]

    @property
    def coverage(self) -> float:
        """The share of the matrix's k-space that the lattice spans: π/4 if it is elliptical."""
        spanned = self.on_lattice(self.lines).sum() * self.acceleration
        return min(float(spanned / np.prod(self.size)), 1.0)

    def on_lattice(self, lines: np.ndarray) -> np.ndarray:
        """Whether each of the lines (n, 2) is a point of the lattice."""
        (y, z), (step_y, step_z) = lines.T, self.steps
        return np.asarray((y % step_y == 0) & ((z - self.shift * (y // step_y)) % step_z == 0))

    @property
    def aliases(self) -> list[tuple[float, float]]:
        """The distances (y, z) of voxels that fold together, in fields of view, from (0, 0)."""
        step_y, step_z = self.steps
        return [
            ((i - self.shift * j / step_z) / step_y, j / step_z)
            for i, j in product(range(step_y), range(step_z))
        ]


class Unfolding:
    """One linear map from lines to images, so that every echo has the same scale, phase and noise.

    The lattice is unfolded directly. The centre of each coil's k-space is then replaced by what was
    measured, which brings the noise at low spatial frequencies down to that of a full scan.

    `noise` (x, y, z) is the images' SD for lines whose SD is 1. `g_factor` is the lattice's
    geometry factor, and 0 far from any tissue.
    """

    def __init__(self, sampling: Sampling, maps: CoilMaps, threads: int = 1) -> None:
        self.sampling, self._size = sampling, maps.matrix[1:]
        lines, voxels = sampling.lines, np.prod(self._size)
        self._lattice = sampling.on_lattice(lines)
        # Measured from voxel N // 2, where the FFT counts from voxel 0.
        turns = lines[self._lattice] @ (np.array(self._size) // 2 / self._size)
        self._centring = np.exp(2j * np.pi * turns).astype(np.complex64)[:, None, None]
        self._centre = np.zeros(len(lines), bool)
        if len(extra := lines[~self._lattice]):
            lowest, highest = extra.min(axis=0), extra.max(axis=0)
            self._centre = ((lines >= lowest) & (lines <= highest)).all(axis=1)
            self._in_centre = tuple((lines[self._centre] - lowest).T)
            self._to_centre = [
                fourier_matrix(np.arange(low, high + 1), np.arange(size), size) / size**0.5
                for low, high, size in zip(lowest, highest, self._size, strict=True)
            ]

        slices = thread_map(lambda x: self._solve(maps, x), range(maps.matrix[0]), threads)
        self._maps, self._weights, support = zip(*slices, strict=True)
        gain = np.stack([np.vecdot(each, each).real for each in self._weights])
        unfolded = np.count_nonzero(self._lattice & ~self._centre)
        self.noise = np.sqrt((gain * unfolded + self._centre.sum()) / voxels).astype(np.float32)
        self.g_factor = np.sqrt(gain) / sampling.acceleration * np.stack(support)

    def _solve(self, maps: CoilMaps, x: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A slice's maps, the coil weights that unfold each voxel, and where tissue is near."""
        own = maps.at(x)

        def moved(shift: tuple[float, float]) -> tuple[np.ndarray, ...]:
            voxels = np.multiply(shift, self._size)
            if not np.allclose(voxels, whole := np.rint(voxels).astype(int)):
                return maps.at(x, shift)
            return tuple(np.roll(part, -whole, (0, 1)) for part in own)

        each, levels = zip(*map(moved, self.sampling.aliases), strict=True)
        if len(each) == 1:
            return each[0], each[0], levels[0] > _TISSUE_LEVEL
        folded = np.stack(each, axis=2)
        damping = (_DAMPED_LEVEL / np.stack(levels, axis=2).clip(_DAMPED_LEVEL)) ** 2
        identity = np.eye(len(each))
        normal = (
            np.vecdot(folded[:, :, :, None], folded[:, :, None]) + damping[..., None] * identity
        )
        row = np.linalg.solve(normal, len(each) * identity[0]).astype(np.complex64)
        return each[0], (row[:, :, None] @ folded)[:, :, 0], levels[0] > _TISSUE_LEVEL

    def __call__(self, x: int, data: np.ndarray) -> np.ndarray:
        """The images (y, z, echoes) of slice x, from its lines (lines, echoes, coils)."""
        lines, step = self.sampling.lines[self._lattice], self.sampling.steps[0]
        (size_y, size_z), rest = self._size, data.shape[1:]
        rows, index = np.unique(lines[:, 0] % size_y, return_inverse=True)
        k = np.zeros((len(rows), size_z, *rest), np.complex64)
        k[index, lines[:, 1]] = data[self._lattice] * self._centring
        k = fft.fft(k, axis=1, norm="ortho", overwrite_x=True)
        # Where the step divides the matrix, the folded image repeats, and one period is enough.
        repeats = 1 if size_y % step else step
        folded = np.zeros((size_y // repeats, size_z, *rest), np.complex64)
        folded[rows // repeats] = k
        folded = fft.fft(folded, axis=0, overwrite_x=True)
        weights = self._weights[x].reshape(repeats, -1, size_z, 1, rest[1])
        images = np.vecdot(weights, folded).reshape(size_y, size_z, -1) / size_y**0.5
        if self._centre.any():
            images += self._from_centre(self._maps[x][:, :, None], images, data[self._centre])
        return np.asarray(images)

    def _from_centre(self, maps: np.ndarray, images: np.ndarray, data: np.ndarray) -> np.ndarray:
        """The image of what the central lines hold, less what the images predict of them."""
        along_y, along_z = self._to_centre
        coil_images = maps * images[..., None]
        shape = coil_images.shape
        partly = (along_y @ coil_images.reshape(shape[0], -1)).reshape(len(along_y), shape[1], -1)
        predicted = along_z @ partly
        residual = np.zeros_like(predicted)
        residual[self._in_centre] = data.reshape(len(data), -1) - predicted[self._in_centre]
        partly = (along_z.conj().T @ residual).reshape(len(along_y), -1)
        return np.asarray(np.vecdot(maps, (along_y.conj().T @ partly).reshape(shape)))
