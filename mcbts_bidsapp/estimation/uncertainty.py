"""From a Gaussian in the fit's coordinates to each parameter's value, SD and data share."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ..physics.tissue import PARAMETERS
from .priors import COORDINATES, tissue_at

# Below this data share, a map is said to be mostly prior.
MOSTLY_PRIOR = 0.5

# A rate is its fundamental rate times a fraction that the data do determine. Credit for that
# fraction would make the rate look measured, so it gets the fundamental rate's share.
RATE_COORDINATES = {
    "k_fast_restricted": "exchange_fast_restricted",
    "k_slow_restricted": "exchange_slow_restricted",
    "k_slow_fast": "exchange_slow_fast",
}


@dataclass(frozen=True)
class Estimate:
    value: np.ndarray
    sd: np.ndarray
    data_share: np.ndarray  # 1 - posterior variance / prior variance; 0 where fixed


def propagate(
    coordinates: np.ndarray,
    covariance: Callable[[str, str], np.ndarray],
    prior_sd: np.ndarray,
    names: Iterable[str] = PARAMETERS,
) -> dict[str, Estimate]:
    """First-order propagation. `coordinates` has shape (11, ...)."""
    tissue = tissue_at(np.moveaxis(coordinates, 0, -1))
    prior_variance = dict(zip(COORDINATES, prior_sd**2, strict=True))
    slopes = logarithmic_slopes(np.asarray(tissue.f_restricted), np.asarray(tissue.mwf))

    def variance(slope: dict[str, np.ndarray]) -> np.ndarray:
        return np.asarray(sum(slope[a] * slope[b] * covariance(a, b) for a in slope for b in slope))

    estimates = {}
    for name in names:
        value, relative_variance = np.asarray(getattr(tissue, name)), variance(slopes[name])
        if name in RATE_COORDINATES:
            rate = RATE_COORDINATES[name]
            after, before = covariance(rate, rate), prior_variance[rate]
        else:
            after = relative_variance
            before = sum(slope**2 * prior_variance[key] for key, slope in slopes[name].items())
        share = 1 - np.divide(after, before, out=np.ones_like(after), where=before > 0)
        estimates[name] = Estimate(value, value * np.sqrt(relative_variance), share.clip(0, 1))
    return estimates


def logarithmic_slopes(
    f_restricted: np.ndarray, mwf: np.ndarray
) -> dict[str, dict[str, np.ndarray]]:
    """d log(parameter) / d coordinate, by parameter and coordinate, where it is not 0."""
    one = np.ones_like(mwf)
    restricted = {"f_restricted": 1 - f_restricted}
    fast = {"f_restricted": -f_restricted, "mwf": 1 - mwf}
    return {name: {name: one} for name in PARAMETERS} | {
        "mwf": {"mwf": 1 - mwf},
        "f_fast": fast,
        "f_slow": {"f_restricted": -f_restricted, "mwf": -mwf},
        "f_restricted": restricted,
        "k_fast_restricted": restricted | {"exchange_fast_restricted": one},
        "k_slow_restricted": restricted | {"exchange_slow_restricted": one},
        "k_slow_fast": fast | {"exchange_slow_fast": one},
    }
