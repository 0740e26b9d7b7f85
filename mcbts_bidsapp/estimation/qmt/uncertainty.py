"""From a Gaussian in the fit's coordinates to each parameter's value, SD and data share."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ...physics.parameters import TABLE, coordinates_in, parameters_in, value_and_slopes
from .priors import values_at

# Below this data share, a map is said to be mostly prior.
MOSTLY_PRIOR = 0.5


@dataclass(frozen=True)
class Estimate:
    value: np.ndarray
    sd: np.ndarray
    data_share: np.ndarray  # 1 - posterior variance / prior variance; 0 where fixed


def propagate(
    coordinates: np.ndarray,
    covariance: Callable[[str, str], np.ndarray],
    prior_sd: np.ndarray,
    model: str = "paper",
    names: Iterable[str] = (),
) -> dict[str, Estimate]:
    """To first order, for all of the model's maps or those named. Coordinates lie along axis 0."""
    fitted = values_at(np.moveaxis(coordinates, 0, -1), model)
    prior_variance = dict(zip(coordinates_in(model), prior_sd**2, strict=True))
    estimates = {}
    for name in names or parameters_in(model):
        value, slope = value_and_slopes(name, fitted)
        variance = np.asarray(
            sum(slope[a] * slope[b] * covariance(a, b) for a in slope for b in slope)
        )
        after, before = variance, sum(slope[key] ** 2 * prior_variance[key] for key in slope)
        # A rate is its fundamental rate times a fraction that the data do determine. Credit for
        # that fraction would make the rate look measured, so it gets the fundamental rate's share.
        if (lead := TABLE[name].factors[0]).startswith("exchange"):
            after, before = covariance(lead, lead), prior_variance[lead]
        share = 1 - np.divide(after, before, out=np.ones_like(after), where=before > 0)
        estimates[name] = Estimate(value, np.sqrt(variance), share.clip(0, 1))
    return estimates
