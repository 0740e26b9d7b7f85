"""The receive field stays with the coil, so a head that moves through it changes brightness."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from ..registration.motion import Motion
from ..volume import Volume, transformed
from .estimates import Polynomial, shrinkage

_ORDER = 4  # of the bias field's logarithm, through M0, which is nearly even in brain
_TISSUE_CONTRAST = 0.08  # of M0, between the brain's tissues
_SAMPLE, _FEWEST = 20_000, 2_000  # voxels
_PLAUSIBLE = (0.7, 1.4)  # factors; beyond them the polynomial has left the voxels that it fits
_MOST_CHANGE = 10  # of one voxel's cost, so that edges and vessels do not decide


def receive_correction(
    signals: np.ndarray,
    moved: Sequence[tuple[slice, Motion]],
    mask: Volume,
    brain: Volume,
    trial_fit: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, float] | None:
    """A factor for each of the signals, (voxels, points), and the power to shrink it by.

    None if the fit is no better for it, as with images that were realigned or normalised before.
    `trial_fit` gives M0, or NaN, and the cost for some signals and the voxels that they are of.
    """
    inner = np.flatnonzero(ndimage.binary_erosion(brain.data)[mask.data])
    if len(inner) < _FEWEST:
        return None
    rows, places = inner[:: len(inner) // _SAMPLE + 1], mask.grid.points(mask.data)
    m0, cost = trial_fit(signals[rows], rows)
    if (fitted := np.isfinite(m0)).sum() < _FEWEST / 2:
        return None

    field = Polynomial.fit(places[rows[fitted]], np.log(m0[fitted]), _ORDER, _TISSUE_CONTRAST)
    factors, here = np.ones_like(signals), field.at(places)
    for points, motion in moved:
        there = field.at(transformed(motion.matrix, places))
        factors[:, points] = np.clip(np.exp(here - there), *_PLAUSIBLE)[:, None]

    def change(power: int) -> np.ndarray:
        return np.nan_to_num(trial_fit(signals[rows] * factors[rows] ** power, rows)[1] - cost)

    if (ahead := change(1)).clip(-_MOST_CHANGE, _MOST_CHANGE).mean() >= 0:
        return None
    # The cost is a parabola in the correction's strength, which has its minimum near 1.
    changes = np.array([ahead, change(-1)])
    ahead, behind = changes / np.maximum(np.abs(changes).max(axis=0) / _MOST_CHANGE, 1)
    slopes, curvatures = (behind - ahead) / 2, behind + ahead
    best = slopes.sum(keepdims=True) / curvatures.sum()
    influences = (slopes - best * curvatures)[:, None] / curvatures.sum()
    return factors, float(shrinkage(best, influences, places[rows])[0])
