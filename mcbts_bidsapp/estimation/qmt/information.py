"""What a protocol can tell about a tissue, to first order and before any data."""

from dataclasses import dataclass

import numpy as np

from ...physics.parameters import coordinates_in
from ...physics.protocol import Protocol
from ...physics.tissue import Value
from .likelihood import phase_weights, without_gains, without_lines
from .model import signal_slopes
from .uncertainty import Estimate, propagate


@dataclass(frozen=True)
class Information:
    coordinates: np.ndarray  # (tissues, coordinates)
    whitened: np.ndarray  # the Jacobian in units of noise and gains, (tissues, points, coordinates)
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
    ) -> "Information":
        """`phase` is whether the extended model is given complex signals."""
        slopes, size = signal_slopes(coordinates, protocol, b1, model, phase), protocol.size
        m0 = coordinates_in(model).index("m0")
        slopes[:, :size] /= np.reshape(sigma, (-1, 1, 1))
        magnitudes = slopes[:, :size, m0].copy()
        if phase:
            weights, slopes[:, size:, m0] = phase_weights(magnitudes, np.ones(())), 0
            bends = without_lines(slopes[:, size:], weights, protocol)
            slopes[:, size:] = weights[..., None] * bends
        whitened = without_gains(slopes, magnitudes, protocol, series_gain)
        twice = without_gains(whitened, magnitudes, protocol, series_gain)
        return cls(coordinates, whitened, twice, model)

    def covariance(self, prior_sd: np.ndarray) -> np.ndarray:
        """The posterior's. Infinite widths give the Cramér-Rao bound, and 0 fixes a coordinate.

        There may be a row of widths for each tissue.
        """
        widths = np.broadcast_to(prior_sd, self.coordinates.shape)
        free = np.flatnonzero(widths[0] > 0)
        prior_rows = np.eye(len(free)) / widths[:, free, None]
        # By singular values, since without priors the Fisher matrix is all but singular.
        _, strengths, directions = np.linalg.svd(
            np.hstack([self.whitened[..., free], prior_rows]), full_matrices=False
        )
        scaled = directions / np.maximum(strengths, 1e-15 * strengths[:, :1])[..., None]
        covariance = np.zeros((*widths.shape, widths.shape[1]))
        covariance[:, free[:, None], free] = scaled.mT @ scaled
        return covariance

    def estimates(self, covariance: np.ndarray, prior_sd: np.ndarray) -> dict[str, Estimate]:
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
