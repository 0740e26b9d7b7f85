"""The receive field stays with the coil, so a head that moves through it changes brightness."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from ..registration.motion import Motion
from ..volume import Volume, transformed

_ORDER = 4
_TISSUE_CONTRAST = 0.08  # of M0, between the brain's tissues
_SAMPLE, _FEWEST = 20_000, 2_000  # voxels


def receive_correction(
    signals: np.ndarray,
    moved: Sequence[tuple[slice, Motion]],
    mask: Volume,
    brain: Volume,
    trial_fit: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> np.ndarray | None:
    """A factor for each signal of the series that moved, if that helps.

    `trial_fit` gives M0, or NaN, and the cost for some signals and the voxels that they are of.
    """
    inner = np.flatnonzero(ndimage.binary_erosion(brain.data)[mask.data])
    if len(inner) < _FEWEST:
        return None
    rows, places = inner[:: len(inner) // _SAMPLE + 1], mask.grid.points(mask.data)
    m0, cost = trial_fit(signals[rows], rows)
    if (fitted := np.isfinite(m0)).sum() < _FEWEST / 2:
        return None

    field = fit_receive_field(places[rows[fitted]], m0[fitted])
    factors, here = np.ones_like(signals), field(places)
    for points, motion in moved:
        there = field(transformed(motion.matrix, places))
        factors[:, points] = np.clip(here / there, 0.7, 1.4)[:, None]
    # Images that were realigned or normalised beforehand need no correction, and show it.
    change = np.nan_to_num(trial_fit(signals[rows] * factors[rows], rows)[1] - cost)
    return factors if np.clip(change, -10, 10).mean() < 0 else None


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
