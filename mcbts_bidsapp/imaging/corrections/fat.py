"""Fat that rings into its neighbours, told from them by the fat-water oscillation of the echoes.

Its patterns are found in the data, and so suit any field, echo times and fat spectrum.
"""

import numpy as np
from scipy.linalg import block_diag

from ...physics.protocol import Protocol
from ..noise import NEGLIGIBLE_DECAY, noise_map, rough_directions
from ..volume import Volume
from .estimates import shrinkage

_FAINT = 0.1  # of a voxel's signal, as RMS; a stronger oscillation also changes the decay
_MARGIN = 1.2  # over the greatest variance that noise alone would give a pattern
_MOST_PATTERNS = 1 / 3  # of the directions in which no decay lies; the rest must show the noise
_MOST_WEIGHT = 3  # times the median voxel's. Voxels that are half fat have overtones


def without_fat(signals: np.ndarray, protocol: Protocol, mask: Volume) -> tuple[np.ndarray, int]:
    """Magnitudes of (voxels, points) less their oscillation, and how many patterns it had.

    A strong oscillation stays, so that the voxel's fit is flagged.
    """
    oscillation, patterns, _ = _oscillation(signals, protocol, mask)
    return np.where(_is_faint(oscillation, signals), signals - oscillation, signals), patterns


def noise_beside_fat(
    signals: np.ndarray, protocol: Protocol, mask: Volume, outline: Volume
) -> np.ndarray:
    """Each masked voxel's noise SD. `noise_map` alone would take the oscillation for noise."""
    oscillation, _, noise_taken = _oscillation(signals, protocol, mask)
    calm = np.where(_is_faint(oscillation, signals), signals - oscillation, np.nan)
    return np.asarray(noise_map(calm, protocol, mask, outline) / np.sqrt(1 - noise_taken))


def _oscillation(
    signals: np.ndarray, protocol: Protocol, mask: Volume
) -> tuple[np.ndarray, int, float]:
    """Each voxel's, how many patterns it has, and the share of the noise's variance in them."""
    # It is measured where tissue has next to nothing, since MWF lies in faint parts of a decay.
    rough, roughest = (
        block_diag(*(rough_directions(series.echo_times, share) for series in protocol.series))
        for share in (NEGLIGIBLE_DECAY, NEGLIGIBLE_DECAY / 10)
    )
    lengths, freedom = np.linalg.norm(signals @ roughest, axis=1), roughest.shape[1]
    if not (usable := np.isfinite(lengths) & (lengths > 0)).any():
        return np.zeros_like(signals), 0, 0.0
    lengths = lengths[usable]
    known = signals[usable] / np.maximum(lengths, _MOST_WEIGHT * np.median(lengths))[:, None]
    spread = np.cov(known.T, bias=True)
    variances, directions = np.linalg.eigh(roughest.T @ spread @ roughest)
    chance = _MARGIN * np.median(variances) * (1 + np.sqrt(freedom / len(known))) ** 2
    count = min(int(np.count_nonzero(variances > chance)), int(_MOST_PATTERNS * freedom))
    gauges = roughest @ directions[:, freedom - count :]
    variances, squares = variances[freedom - count :], ((known - known.mean(axis=0)) @ gauges) ** 2
    places = np.argwhere(mask.data)[usable]
    # Fat rings all over the sample. A pattern of a few places, such as an artery's, is left.
    kept = shrinkage(variances - chance, (squares - variances) / len(known), places) > 0
    patterns = (gauges * kept / variances).T @ spread @ rough @ rough.T
    oscillation = signals @ gauges.astype(signals.dtype) @ patterns.astype(signals.dtype)
    return oscillation, int(kept.sum()), kept.sum() / rough.shape[1]


def _is_faint(oscillation: np.ndarray, signals: np.ndarray) -> np.ndarray:
    size, whole = (np.linalg.norm(each, axis=1, keepdims=True) for each in (oscillation, signals))
    return np.asarray(size < _FAINT * whole)
