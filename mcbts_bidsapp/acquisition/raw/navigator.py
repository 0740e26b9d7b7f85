"""Each TR's change of B0, from breathing and drift, as a function of place along the readout."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg, ndimage

_PROFILES = 6  # smooth profiles along the readout, of which the first two span a straight line
_BAND = 24  # neighbouring frequencies over which a profile's power in time is averaged


@dataclass(frozen=True, eq=False)
class FieldChanges:
    """B0 about the series' mean, signed as the phase of the data is."""

    field: np.ndarray  # (x, TRs), in Hz
    weights: np.ndarray  # (x,): the navigator's power, adding up to 1

    @classmethod
    def measure(cls, navigators: np.ndarray, echo_time: float) -> "FieldChanges":
        """From whitened projections of shape (x, TRs, coils), read `echo_time` s after excitation.

        The phase of each against their mean is fitted with a few smooth profiles. A Wiener filter
        in time then keeps what stands above the noise, so a still head gains no ghosts.
        """
        count = navigators.shape[1]
        overall = np.unwrap(np.angle(_against(navigators, navigators[:, count // 2]).sum(axis=0)))
        turned = np.exp(-1j * overall).astype(np.complex64)
        mean = turned @ navigators / count
        phases = overall + np.angle(_against(navigators, mean) * turned)
        phases -= phases.mean(axis=1, keepdims=True)
        power = (np.abs(mean) ** 2).sum(axis=1).astype(float)
        weights = (power + 1e-9 * power.max() + 1e-300) / (power.sum() + 1e-300 * len(power))

        bending = np.diff(np.eye(len(weights)), 2, axis=0)
        profiles = linalg.eigh(bending.T @ bending, np.diag(weights))[1]
        profiles = profiles[:, : min(_PROFILES, len(weights) // 2)]
        amounts = profiles.T @ (weights[:, None] * phases)
        # Differences in time leave the noise, and little of what the profiles cannot follow.
        scatter = weights * np.diff(phases - profiles @ amounts).var(axis=1) / 2
        noise = np.median(scatter[weights >= weights.mean() / 2])
        spectrum = fft.dct(amounts, norm="ortho")
        level = ndimage.uniform_filter1d(spectrum**2, _BAND, mode="reflect")
        kept = fft.idct(spectrum * (1 - noise / np.maximum(level, noise + 1e-300)), norm="ortho")
        return cls(profiles @ kept / (2 * np.pi * echo_time), weights)

    def trace(self, voxel_size: float) -> tuple[np.ndarray, np.ndarray]:
        """Each TR's mean field in Hz and its gradient along x in Hz/m, for a voxel size in m."""
        x = np.arange(len(self.weights)) * voxel_size
        x -= self.weights @ x
        moment = self.weights * x
        return self.weights @ self.field, moment @ self.field / (moment @ x)


def _against(navigators: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Coils combined with the conjugate of a reference (x, coils): (x, TRs)."""
    return np.asarray((navigators @ reference.conj()[..., None])[..., 0])
