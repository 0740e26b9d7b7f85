"""The noise level at each voxel, from the tissue's own signals. No background is needed."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from ..physics.protocol import Protocol
from .smoothing import MaskedSmoother
from .volume import Volume

SMOOTHING = 6.0  # mm
_DECAY_TIMES = np.geomspace(0.012, 0.3, 30)
NEGLIGIBLE_DECAY = 2e-3  # of the first singular value
_OUTLIER_CHANCE = 1e-3


def rough_directions(
    echo_times: Sequence[float], negligible: float = NEGLIGIBLE_DECAY
) -> np.ndarray:
    """Any mixture of tissue's decays lies in a space of a few dimensions; these are the others."""
    if len(echo_times) < 3:
        return np.zeros((len(echo_times), 0))
    decays = np.exp(-np.subtract(echo_times, min(echo_times))[:, None] / _DECAY_TIMES)
    directions, strengths, _ = np.linalg.svd(decays)
    smooth = np.count_nonzero(strengths > negligible * strengths[0])
    return np.asarray(directions[:, np.clip(smooth, 2, len(echo_times) - 1) :])


def roughness(echoes: np.ndarray, echo_times: Sequence[float]) -> tuple[np.ndarray, int]:
    """Each voxel's sum of squares about a smooth decay, and its degrees of freedom."""
    rough = rough_directions(echo_times)
    return ((echoes @ rough) ** 2).sum(axis=1), rough.shape[1]


def variance_about_decays(signals: np.ndarray, protocol: Protocol) -> tuple[np.ndarray, int]:
    """`roughness` over all series, as a variance."""
    parts = [
        roughness(signals[:, points], series.echo_times)
        for series, points in zip(protocol.series, protocol.slices, strict=True)
    ]
    freedom = sum(part[1] for part in parts)
    return np.sum([part[0] for part in parts], axis=0) / max(freedom, 1), freedom


def noise_map(
    signals: np.ndarray, protocol: Protocol, mask: Volume, outline: Volume | None = None
) -> np.ndarray:
    """The SD at each masked voxel. Give it signals that have not been resampled."""
    variance, freedom = variance_about_decays(signals, protocol)
    if freedom == 0:
        variance, freedom = _variance_between_neighbours(signals, mask), protocol.size - 1
    usable = np.isfinite(variance) & (signals > 0).any(axis=1)
    if not usable.any():
        return np.full(len(signals), np.nan)
    # Data with no noise at all are fitted as if at an SNR of 2000, not against rounding error.
    least = (float(np.median(signals[usable].mean(axis=1))) / 2000) ** 2
    typical = max(float(np.median(variance[usable])) * freedom / chdtri(freedom, 0.5), least)
    relative = np.where(usable, variance / typical, 0)
    smooth = MaskedSmoother(mask, outline or mask)
    field = np.ones(len(signals))
    for chance in (_OUTLIER_CHANCE**3, _OUTLIER_CHANCE, _OUTLIER_CHANCE):
        # Clipped, not dropped, so that a truly noisier area can still raise its own level.
        local = smooth(
            np.minimum(relative, field * chdtri(freedom, chance) / freedom), usable, SMOOTHING
        )
        field = np.where(local > 0, local, field)
    return np.sqrt(np.maximum(field * typical, least))


def _variance_between_neighbours(signals: np.ndarray, mask: Volume) -> np.ndarray:
    """For echo trains too short to show noise: how a curve's shape differs from the next one's."""
    axis = int(np.argmax(mask.grid.shape))
    numbers = mask.scattered(np.arange(1, len(signals) + 1)).data
    neighbour = np.roll(numbers, 1, axis)[mask.data] - 1
    own, other = signals.astype(float), signals[neighbour].astype(float)
    with np.errstate(all="ignore"):
        scale = (own * other).sum(axis=1) / (other**2).sum(axis=1)
        variance = ((own - scale[:, None] * other) ** 2).sum(axis=1) / (1 + scale**2)
    # Across an edge, the difference is tissue and not noise.
    alike = variance <= 5 * np.median(np.nan_to_num(variance))
    return np.where((neighbour >= 0) & alike, variance / (signals.shape[1] - 1), np.nan)
