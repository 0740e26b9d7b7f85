"""What corrections that are estimated from the images share: smooth fields, and their errors.

Over 100,000 voxels thermal noise averages to nothing, while ghosts and the tissue's own departures
from the model do not. So an estimate is judged by how it varies between parts of the sample.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

_BLOCKS = 4  # along each axis: about 40 mm in a head, which is wider than a ghost
_ERRORS = 3.0  # an estimate within this many errors of 0 is dropped; few blocks understate errors


def shrinkage(
    estimate: np.ndarray,
    influences: np.ndarray,
    places: np.ndarray,
    leverages: np.ndarray | None = None,
) -> np.ndarray:
    """The share of each estimate to apply: 0 within three errors of nothing, and 0.91 at ten.

    `influences`, of (voxels, estimates), is what each voxel adds to the estimates' errors, such as
    its deviation over the count for a mean. `places`, of (voxels, 3), is where it lies. Where a
    few voxels decide, `leverages` is each one's share in each estimate: the error is a jackknife's.
    """
    extent = np.ptp(places, axis=0) * (1 + 1e-6) + 1e-6
    cells = ((places - places.min(axis=0)) / extent * _BLOCKS).astype(int)
    blocks = np.ravel_multi_index(tuple(cells.T), (_BLOCKS,) * 3)
    members = sparse.csr_array((np.ones(len(blocks)), (blocks, np.arange(len(blocks)))))
    others = 1 if leverages is None else np.maximum(1 - members @ leverages, 1e-3)
    variance = ((members @ influences / others) ** 2).sum(axis=0)
    return np.asarray(np.clip(1 - _ERRORS**2 * variance / (estimate**2 + 1e-300), 0, 1))


@dataclass(frozen=True)
class Polynomial:
    """A smooth field in three dimensions."""

    centre: np.ndarray
    size: np.ndarray
    coefficients: np.ndarray  # by the powers of x, y and z

    @classmethod
    def fit(cls, places: np.ndarray, values: np.ndarray, order: int, usual: float) -> "Polynomial":
        """Through values at places of (count, 3). Those far more than `usual` off count less."""
        centre, size = places.mean(axis=0), 2 * places.std(axis=0) + 1e-6
        is_term = np.array([sum(each) <= order for each in product(range(order + 1), repeat=3)])
        x, y, z = ((places - centre) / size).T
        design = polynomial.polyvander3d(x, y, z, [order] * 3)[:, is_term]
        weights, coefficients = np.ones(len(values)), np.zeros(len(is_term))
        for _ in range(8):
            weighted = design.T * weights
            coefficients[is_term] = np.linalg.lstsq(weighted @ design, weighted @ values)[0]
            weights = 1 / (1 + ((values - design @ coefficients[is_term]) / usual) ** 2)
        return cls(centre, size, coefficients.reshape((order + 1,) * 3))

    def at(self, places: np.ndarray) -> np.ndarray:
        """The values at places of (count, 3)."""
        x, y, z = ((places - self.centre) / self.size).T.astype(np.float32)
        return np.asarray(polynomial.polyval3d(x, y, z, self.coefficients.astype(np.float32)))

    def on_grid(self, shape: tuple[int, ...]) -> np.ndarray:
        """The image of a field that was fitted at voxel indices."""
        x, y, z = ((np.arange(shape[i]) - self.centre[i]) / self.size[i] for i in range(3))
        return np.asarray(polynomial.polygrid3d(x, y, z, self.coefficients), np.float32)
