"""The errors that the fit expects of a signal, in NumPy. `kernels.likelihood` does the same.

They are thermal noise, or the model's own error where that is larger; a gain for each series, and
any straight line through its phases; and its breathing ghost. A ghost is the signal of other
places, with their B0. So it grows with echo time, and turns against the voxel's own signal.
"""

from collections.abc import Sequence

import numpy as np

from ...physics.protocol import Protocol

CLEAR_PHASE = 3.0  # the least magnitude, in noise SDs, whose phase is near enough Gaussian
# Of a voxel's mean signal. Slow water that is two pools, and what is left of ringing, bend a decay
# by about this much, and a fit that trusts it further turns the difference into myelin.
MODEL_ERROR = 0.003
_USUAL_TRAIN = 0.0225  # s: the paper's last echo, up to which that holds
GHOST_MEMORY = 0.02  # s over which a ghost keeps its phase: its sources' B0 is some 8 Hz away


def model_error(protocol: Protocol) -> float:
    """As a share of a voxel's mean signal. A decay's curvature grows with the square of time."""
    return MODEL_ERROR * max(max(protocol.echo_times) / _USUAL_TRAIN, 1) ** 2


def with_model_error(sigma: np.ndarray, signals: np.ndarray, protocol: Protocol) -> np.ndarray:
    """The noise SD of magnitudes, (voxels, points), raised to the model's own error."""
    return np.asarray(np.fmax(sigma, model_error(protocol) * signals.mean(axis=1)))


def ghost_covariance(echo_times: Sequence[float]) -> np.ndarray:
    """Of a series' log magnitudes, or of its phases, at a ghost level of 1 /s: (echoes, echoes)."""
    times = np.array(echo_times)
    return np.outer(times, times) * np.exp(-np.abs(times[:, None] - times) / GHOST_MEMORY)


def phase_weights(magnitudes: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """One over each phase's SD, from magnitudes and their floor in units of the noise SD."""
    return np.where(magnitudes > CLEAR_PHASE * np.maximum(floor, 1), magnitudes, 0.0)


def whiten(
    jacobian: np.ndarray,
    magnitudes: np.ndarray,
    protocol: Protocol,
    series_gain: float,
    ghosts: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """A Jacobian in units of the expected errors, and the same times their inverse covariance.

    It has the shape (voxels, points, any), with the phases, if any, after the magnitudes. These,
    (voxels, protocol.size), are in noise SDs as it is. `ghosts` is (voxels, series), in 1/s.
    """
    whitened, weighted = np.empty_like(jacobian), np.empty_like(jacobian)
    for index, (series, points) in enumerate(zip(protocol.series, protocol.slices, strict=True)):
        curve, undo = magnitudes[:, points, None], np.eye(len(series.echo_times))
        if ghosts is not None:
            size = curve * ghosts[:, index, None, None]
            covariance = undo + size * size.mT * ghost_covariance(series.echo_times)
            undo = np.linalg.inv(np.linalg.cholesky(covariance))
        gain = series_gain * undo @ curve
        freedom = 1 + gain.mT @ gain
        filters = [(points, undo - gain @ (gain.mT @ undo) / (freedom + np.sqrt(freedom)))]
        if jacobian.shape[1] > protocol.size:
            weights, rest = phase_weights(curve, np.ones(())), undo
            for term in (weights, weights * np.array(series.echo_times)[:, None]):
                line = rest @ term
                rest = rest - line @ (line.mT @ rest) / (line.mT @ line + 1e-20)
            filters.append((slice(points.start + protocol.size, points.stop + protocol.size), rest))
        for rows, matrix in filters:
            whitened[:, rows] = matrix @ jacobian[:, rows]
            weighted[:, rows] = matrix.mT @ whitened[:, rows]
    return whitened, weighted
