"""Errors that neighbouring voxels share, judged by how they vary across the sample."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import ndtri

# From values, their weights and a Gaussian's SD in mm to the local weighted mean, voxel by voxel.
Smoother = Callable[[np.ndarray, np.ndarray, float], np.ndarray]

_MOST_CELLS = 9000  # in a head they are 7 to 10 mm wide, which is finer than a ghost
_FEWEST_PAIRS = 0.05  # of the nodes; a distance that fewer pairs span is played down


@dataclass(frozen=True)
class Lattice:
    """A coarse grid of cells over the masked voxels."""

    cells: np.ndarray  # each voxel's, as a flat index into `shape`
    shape: tuple[int, ...]  # twice the sample's, so that a Fourier transform does not wrap
    nodes: np.ndarray  # one voxel of each cell whose corner is masked
    parts: np.ndarray  # each voxel's eighth of the sample, from 0 to 7

    @classmethod
    def of(cls, mask: np.ndarray) -> "Lattice":
        """Over a boolean image, whose voxels are taken in the order of `image[mask]`."""
        places = np.array(np.nonzero(mask), np.int32)
        middle = places[:, places.shape[1] // 2, None]
        step = int(np.ceil(np.cbrt(places.shape[1] / _MOST_CELLS)))
        while len(nodes := np.flatnonzero(~((places - middle) % step).any(0))) > 2 * _MOST_CELLS:
            step += 1  # a slab
        centre = np.median(places[:, nodes], axis=1, keepdims=True)
        cells = (places - places.min(axis=1, keepdims=True)) // step
        shape = tuple((2 * cells.max(axis=1) + 1).tolist())
        parts = np.packbits(places > centre, axis=0, bitorder="little")[0]
        return cls(np.ravel_multi_index(tuple(cells), shape), shape, nodes, parts)

    def power(self, errors: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The spatial power spectrum of error fields at some nodes, (nodes, fields), summed."""

        def correlation(field: np.ndarray) -> np.ndarray:
            image = np.bincount(self.cells[nodes], field, int(np.prod(self.shape)))
            return np.asarray(fft.ifftn(self._spectrum(image)).real)

        pairs = np.maximum(correlation(np.ones(len(nodes))), _FEWEST_PAIRS * len(nodes))
        return np.asarray(fft.fftn(sum(map(correlation, errors.T)) / pairs).real)

    def variance_of_mean(self, power: np.ndarray, voxels: np.ndarray) -> float:
        """Over a region of these voxels, for an error with that `power`."""
        shares = np.bincount(self.cells[voxels], minlength=power.size) / len(voxels)
        return max(float(np.mean(power * self._spectrum(shares))), 0.0)

    def _spectrum(self, image: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(fft.fftn(image.reshape(self.shape).astype(np.float32))) ** 2)


def shrunk(estimate: float, doubtful: float) -> float:
    """An estimate kept whole if it is well over `doubtful` in size, and 0 if it is well under."""
    return float(estimate**5 / (estimate**4 + doubtful**4 + 1e-30))


def scatter_of_shrunk(estimate: float, error: float, doubtful: float) -> float:
    """The SD of `shrunk` over repeats, for an estimate whose own SD is `error`."""
    truth = (estimate + shrunk(estimate, doubtful)) / 2
    draws = truth + error * ndtri(np.linspace(0.01, 0.99, 50))
    return float(np.std([shrunk(draw, doubtful) for draw in draws]))
