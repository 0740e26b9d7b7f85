"""Fat that rings into its neighbours, told from them by how it beats from echo to echo.

The beat's patterns are found in the data, and so suit any field, echo times and spectrum of fat.
"""

import numpy as np
from scipy.linalg import block_diag

from ...physics.protocol import Protocol
from ..noise import NEGLIGIBLE_DECAY, noise_map, rough_directions
from ..volume import Volume

_FAINT = 0.1  # of a voxel's signal, as RMS; a stronger beat also changes the decay
_MARGIN = 1.2  # over the greatest variance that noise alone would give a pattern
_MOST_PATTERNS = 1 / 3  # of the directions in which no decay lies


def without_beat(signals: np.ndarray, protocol: Protocol) -> np.ndarray:
    """Where it is strong it stays, so that the voxel's fit is flagged."""
    beat, _ = _beat(signals, protocol)
    return np.where(_is_faint(beat, signals), signals - beat, signals)


def noise_beside_fat(
    signals: np.ndarray, protocol: Protocol, mask: Volume, outline: Volume
) -> np.ndarray:
    """`noise_map`, which would take the beat for noise."""
    beat, share = _beat(signals, protocol)
    calm = np.where(_is_faint(beat, signals), signals - beat, np.nan)
    return np.asarray(noise_map(calm, protocol, mask, outline) / np.sqrt(1 - share))


def _beat(signals: np.ndarray, protocol: Protocol) -> tuple[np.ndarray, float]:
    """Each voxel's, and the share of the noise about the decays that is taken with it."""
    # It is measured where tissue has next to nothing, since MWF lies in faint parts of a decay.
    rough, roughest = (
        block_diag(*(rough_directions(series.echo_times, share) for series in protocol.series))
        for share in (NEGLIGIBLE_DECAY, NEGLIGIBLE_DECAY / 10)
    )
    lengths, freedom = np.linalg.norm(signals @ roughest, axis=1), roughest.shape[1]
    if not (usable := np.isfinite(lengths) & (lengths > 0)).any():
        return np.zeros_like(signals), 0.0
    # Voxels that are half fat have overtones, and would outweigh all others.
    known = signals[usable] / np.maximum(lengths[usable], 3 * np.median(lengths[usable]))[:, None]
    spread = np.cov(known.T, bias=True)
    variances, directions = np.linalg.eigh(roughest.T @ spread @ roughest)
    chance = _MARGIN * np.median(variances) * (1 + np.sqrt(freedom / len(known))) ** 2
    count = min(int(np.count_nonzero(variances > chance)), int(_MOST_PATTERNS * freedom))
    gauges = roughest @ directions[:, freedom - count :]
    patterns = (gauges / variances[freedom - count :]).T @ spread @ rough @ rough.T
    beat = signals @ gauges.astype(signals.dtype) @ patterns.astype(signals.dtype)
    return beat, count / rough.shape[1]


def _is_faint(beat: np.ndarray, signals: np.ndarray) -> np.ndarray:
    size, whole = (np.linalg.norm(each, axis=1, keepdims=True) for each in (beat, signals))
    return np.asarray(size < _FAINT * whole)
