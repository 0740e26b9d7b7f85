"""The receive field stays with the coil, so a head that moves through it changes brightness."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

_ORDER = 4
_TISSUE_CONTRAST = 0.08  # of M0, between the brain's tissues


def fit_receive_field(points: np.ndarray, m0: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A smooth field through M0, which is nearly even in brain, as a function of points in mm."""
    centre, size = points.mean(axis=0), 2 * points.std(axis=0)

    def terms(where: np.ndarray) -> list[np.ndarray]:
        linear = [np.ones(len(where), np.float32), *((where - centre) / size).T.astype(np.float32)]
        return [np.prod(each, axis=0) for each in combinations_with_replacement(linear, _ORDER)]

    design, target, weights = np.column_stack(terms(points)), np.log(m0), np.ones(len(m0))
    for _ in range(8):
        solution = np.linalg.lstsq(design * weights[:, None], target * weights)[0]
        weights = (1 + ((target - design @ solution) / _TISSUE_CONTRAST) ** 2) ** -0.5

    def field(where: np.ndarray) -> np.ndarray:
        return np.exp(
            sum(weight * term for weight, term in zip(solution, terms(where), strict=True))
        )

    return field
