"""What a protocol can tell about a tissue, to first order and before any data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..physics.protocol import Protocol
from .model import signal_slopes
from .priors import COORDINATES
from .uncertainty import Estimate, propagate


@dataclass(frozen=True)
class Information:
    coordinates: np.ndarray  # (tissues, 11)
    whitened: np.ndarray  # the Jacobian in units of the noise, (tissues, points, 11)

    @classmethod
    def of(
        cls,
        coordinates: np.ndarray,
        protocol: Protocol,
        b1: np.ndarray,
        sigma: float,
        series_gain: float,
    ) -> "Information":
        whitened = signal_slopes(coordinates, protocol, b1) / sigma
        for points in protocol.slices:
            slopes, curve = whitened[:, points], whitened[:, points, :1].copy()
            freedom = 1 + series_gain**2 * (curve**2).sum(axis=1, keepdims=True)
            slopes -= series_gain**2 / (freedom + np.sqrt(freedom)) * curve * (curve.mT @ slopes)
        return cls(coordinates, whitened)

    def covariance(self, prior_sd: np.ndarray) -> np.ndarray:
        """The posterior's. Infinite widths give the Cramér-Rao bound, and 0 fixes a coordinate."""
        free = np.flatnonzero(prior_sd > 0)
        prior_rows = np.broadcast_to(
            np.diag(1 / prior_sd[free]), (len(self.whitened), len(free), len(free))
        )
        # By singular values, since without priors the Fisher matrix is all but singular.
        _, strengths, directions = np.linalg.svd(
            np.hstack([self.whitened[..., free], prior_rows]), full_matrices=False
        )
        scaled = directions / np.maximum(strengths, 1e-15 * strengths[:, :1])[..., None]
        covariance = np.zeros((len(scaled), len(COORDINATES), len(COORDINATES)))
        covariance[:, free[:, None], free] = scaled.mT @ scaled
        return covariance

    def estimates(self, covariance: np.ndarray, prior_sd: np.ndarray) -> dict[str, Estimate]:
        return propagate(self.coordinates.T, _by_name(covariance), prior_sd)

    def squared_error(
        self, prior_mean: np.ndarray, prior_sd: np.ndarray, variation: np.ndarray
    ) -> np.ndarray:
        """The expected error matrix of the fit, for tissues that scatter by `variation` (SDs).

        Unlike the posterior covariance, this counts the pull of priors that are off centre.
        """
        covariance = self.covariance(prior_sd)
        # How the estimate follows the truth: fully where the data decide, and not where they don't.
        gain = covariance @ self.whitened.mT
        lag = np.eye(len(COORDINATES)) - gain @ self.whitened
        offset = np.where(np.isinf(prior_sd), 0, self.coordinates - prior_mean)
        spread = offset[:, :, None] * offset[:, None] + np.diag(variation**2)
        return np.asarray(gain @ gain.mT + lag @ spread @ lag.mT)


def _by_name(covariance: np.ndarray) -> Callable[[str, str], np.ndarray]:
    return lambda first, second: covariance[:, COORDINATES.index(first), COORDINATES.index(second)]
