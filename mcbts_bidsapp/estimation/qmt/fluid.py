"""A prior on the fluid's share that favours none.

The search runs under a wide Gaussian. Its result is then reweighed for the real prior: a voxel
holds either no fluid, or a positive share from that Gaussian. The other parameters follow the share
along their posterior correlations. So pure tissue keeps its precision, and a clear share its size.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit, log_ndtr, ndtr, ndtri

from ...physics.parameters import coordinates_in
from .posterior import Posterior, limits
from .priors import Priors

ODDS_OF_FLUID = 0.5  # about a third of a brain's voxels hold some
SD_OVER_WIDTH = 0.51  # of that prior
# Once fluid is more likely than not, its median climbs from 0 to this many SDs while the data move
# by under one. Noise smooths that step, to about this slope.
_STEP, _STEEPNESS = 3.0, 2.0


def favours_no_fluid(priors: Priors, model: str) -> bool:
    prior = priors.parameters["f_csf"]
    return "f_csf" in coordinates_in(model) and prior.centre == 0 < prior.width


def favour_none(wide: Posterior, width: float) -> Posterior:
    """The median and the covariance about it, from the posterior under 0 ± `width`."""
    names = coordinates_in(wide.model)
    share, variance = wide.coordinates[names.index("f_csf")], wide.covariance("f_csf", "f_csf")
    sd = np.sqrt(variance)
    score = share / sd
    # The posterior's mass above 0 over its density at 0, in logarithms and units of its SD.
    above = log_ndtr(score) + score**2 / 2 + np.log(2 * np.pi) / 2
    some = expit(above + np.log(ODDS_OF_FLUID * np.sqrt(2 / np.pi) * sd / width))
    mean = some * (share + sd * np.exp(-above))
    # The median is exactly 0 until fluid is more likely than not, also where the data cannot tell.
    median = np.where(some > 0.5, share - sd * ndtri(ndtr(score) / np.maximum(2 * some, 1)), 0.0)
    spread = some * variance + mean * share - 2 * mean * median + median**2
    spread = np.maximum(spread, 1e-6 * variance)

    follow = np.array([wide.covariance(names[row], "f_csf") for row in wide.fitted]) / variance
    coordinates, (lowest, highest) = wide.coordinates.copy(), limits(wide.model)
    coordinates[wide.fitted] += follow * (median - share)
    return replace(
        wide,
        coordinates=np.clip(coordinates, lowest[:, None], highest[:, None]),
        fitted_covariance=wide.fitted_covariance + follow * follow[:, None] * (spread - variance),
        cost=wide.cost + np.minimum(score, 0) ** 2,
    )


def with_switching(
    response: np.ndarray, covariance: np.ndarray, row: int, share: np.ndarray
) -> np.ndarray:
    """Voxels' responses to noise, (voxels, coordinates, points), raised for those on the step."""
    variance = covariance[:, row, row]
    on_step = (share > 0) & (share < _STEP * np.sqrt(variance))
    follow = covariance[:, :, row] * ((_STEEPNESS - 1) * on_step / variance)[:, None]
    return np.asarray(response + follow[:, :, None] * response[:, None, row])
