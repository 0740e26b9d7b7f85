"""How magnitudes and phases are weighed, in NumPy. `kernels.likelihood` does the same in a fit."""

import numpy as np

from ...physics.protocol import Protocol

CLEAR_PHASE = 3.0  # the least magnitude, in noise SDs, whose phase is used


def phase_weights(magnitudes: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """One over each phase's SD, from magnitudes and their floor in units of the noise SD."""
    return np.where(magnitudes > CLEAR_PHASE * np.maximum(floor, 1), magnitudes, 0.0)


def without_lines(values: np.ndarray, weights: np.ndarray, protocol: Protocol) -> np.ndarray:
    """Values, (voxels, points, any), less each series' weighted least-squares line."""
    left = np.empty_like(values)
    for series, points in zip(protocol.series, protocol.slices, strict=True):
        squares = weights[:, points, None] ** 2 + 1e-20
        share = squares / squares.sum(axis=1, keepdims=True)
        times = np.array(series.echo_times, values.dtype)[:, None]
        lever = times - (share * times).sum(axis=1, keepdims=True)
        centred = values[:, points] - (share * values[:, points]).sum(axis=1, keepdims=True)
        inertia = (share * lever**2).sum(axis=1, keepdims=True) + 1e-20
        left[:, points] = (
            centred - lever * (share * lever * centred).sum(1, keepdims=True) / inertia
        )
    return left


def without_gains(
    jacobian: np.ndarray, magnitudes: np.ndarray, protocol: Protocol, series_gain: float
) -> np.ndarray:
    """A Jacobian, (voxels, points, any), whitened against each series' gain. Any phases stay."""
    left = jacobian.copy()
    for points in protocol.slices:
        curve = magnitudes[:, points, None]
        freedom = 1 + series_gain**2 * (curve**2).sum(axis=1, keepdims=True)
        absorbed = series_gain**2 / (freedom + np.sqrt(freedom))
        left[:, points] -= absorbed * curve * (curve.mT @ jacobian[:, points])
    return left
