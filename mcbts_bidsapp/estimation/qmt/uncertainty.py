"""First-order uncertainty: each parameter's SD and data share, and a protocol's information."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ...physics.parameters import TABLE, coordinates_in, parameters_in, value_and_gradient
from ...physics.protocol import Protocol
from ...physics.tissue import Value
from .likelihood import phase_weights, whiten
from .model import signal_jacobian
from .priors import Priors, values_at

# Below this data share, a map is said to be mostly prior.
MOSTLY_PRIOR = 0.5


@dataclass(frozen=True)
class Marginal:
    """One parameter's marginal posterior, with an entry per voxel."""

    value: np.ndarray
    sd: np.ndarray
    data_share: np.ndarray  # 1 - posterior variance / prior variance; 0 where fixed


def propagate(
    coordinates: np.ndarray,
    covariance: Callable[[str, str], np.ndarray],
    prior_sd: np.ndarray,
    model: str = "paper",
    names: Iterable[str] = (),
) -> dict[str, Marginal]:
    """To first order, for all of the model's maps or those named. Coordinates lie along axis 0."""
    fitted = values_at(np.moveaxis(coordinates, 0, -1), model)
    prior_variance = dict(zip(coordinates_in(model), prior_sd**2, strict=True))
    estimates = {}
    for name in names or parameters_in(model):
        value, gradient = value_and_gradient(name, fitted)
        variance = np.asarray(
            sum(gradient[a] * gradient[b] * covariance(a, b) for a in gradient for b in gradient)
        )
        after, before = variance, sum(gradient[key] ** 2 * prior_variance[key] for key in gradient)
        # A rate is its fundamental rate times a fraction that the data do determine. Credit for
        # that fraction would make the rate look measured, so it gets the fundamental rate's share.
        if (lead := TABLE[name].factors[0]).startswith("exchange"):
            after, before = covariance(lead, lead), prior_variance[lead]
        share = 1 - np.divide(after, before, out=np.ones_like(after), where=before > 0)
        estimates[name] = Marginal(value, np.sqrt(variance), share.clip(0, 1))
    return estimates


@dataclass(frozen=True)
class Information:
    """What a protocol tells of some tissues, to first order about their coordinates."""

    coordinates: np.ndarray  # (tissues, coordinates)
    whitened: np.ndarray  # the Jacobian over the expected errors: (tissues, points, coordinates)
    noise_weighted: np.ndarray  # whitened once more: how noise alone pushes on the coordinates
    model: str

    @classmethod
    def of(
        cls,
        coordinates: np.ndarray,
        protocol: Protocol,
        b1: np.ndarray,
        sigma: Value,
        series_gain: float,
        model: str = "paper",
        phase: bool = False,
        ghosts: np.ndarray | None = None,
    ) -> "Information":
        """For tissues of shape (count, coordinates), fitted as `fit_three_pool` would fit them.

        `phase` is whether the extended model is given complex signals.
        """
        jacobian, size = signal_jacobian(coordinates, protocol, b1, model, phase), protocol.size
        m0 = coordinates_in(model).index("m0")
        jacobian[:, :size] /= np.reshape(sigma, (-1, 1, 1))
        magnitudes = jacobian[:, :size, m0].copy()
        if phase:
            jacobian[:, size:, m0] = 0
            jacobian[:, size:] *= phase_weights(magnitudes, np.ones(()))[..., None]
        whitened, weighted = whiten(jacobian, magnitudes, protocol, series_gain, ghosts)
        return cls(coordinates, whitened, weighted, model)

    def covariance(self, prior_sd: np.ndarray, priors: Priors | None = None) -> np.ndarray:
        """The posterior's, (tissues, coordinates, coordinates), under priors of these widths.

        Infinite widths give the Cramér-Rao bound, and 0 fixes a coordinate. There may be a row of
        widths for each tissue. `priors` tell whether to allow for iron.
        """
        widths = np.broadcast_to(prior_sd, self.coordinates.shape)
        free = np.flatnonzero(widths[0] > 0)
        prior_rows = np.tile(np.eye(widths.shape[1]), (len(widths), 1, 1))
        if priors and priors.allows_for_iron(self.model):
            fast, slow = map(coordinates_in(self.model).index, ("t2star_fast", "t2star_slow"))
            now, later = (
                priors.with_iron(np.exp(self.coordinates[:, slow] + d)) for d in (0, 1e-6)
            )
            prior_rows[:, fast, slow] = np.log(now / later) / 1e-6
        prior_rows = prior_rows[:, free[:, None], free] / widths[:, free, None]
        # By singular values, since without priors the Fisher matrix is all but singular.
        _, strengths, directions = np.linalg.svd(
            np.hstack([self.whitened[..., free], prior_rows]), full_matrices=False
        )
        scaled = directions / np.maximum(strengths, 1e-15 * strengths[:, :1])[..., None]
        covariance = np.zeros((*widths.shape, widths.shape[1]))
        covariance[:, free[:, None], free] = scaled.mT @ scaled
        return covariance

    def estimates(self, covariance: np.ndarray, prior_sd: np.ndarray) -> dict[str, Marginal]:
        """Each map's value, SD and data share, under a covariance of the coordinates."""
        row = coordinates_in(self.model).index
        return propagate(
            self.coordinates.T, lambda a, b: covariance[:, row(a), row(b)], prior_sd, self.model
        )

    def lag(self, covariance: np.ndarray) -> np.ndarray:
        """[i, j] is how far estimate i falls short when the truth of j moves by 1.

        The estimate follows the truth fully where the data decide, and not where they don't.
        """
        followed = covariance @ self.whitened.mT @ self.whitened
        return np.asarray(np.eye(covariance.shape[1]) - followed)

    def squared_error(
        self, prior_mean: np.ndarray, prior_sd: np.ndarray, variation: np.ndarray
    ) -> np.ndarray:
        """The expected error matrix of the fit, for tissues that scatter by `variation` (SDs).

        Unlike the posterior covariance, this counts the pull of priors that are off centre.
        """
        covariance = self.covariance(prior_sd)
        gain, lag = covariance @ self.whitened.mT, self.lag(covariance)
        offset = np.where(np.isinf(prior_sd), 0, self.coordinates - prior_mean)
        spread = offset[:, :, None] * offset[:, None] + np.diag(variation**2)
        return np.asarray(gain @ gain.mT + lag @ spread @ lag.mT)
