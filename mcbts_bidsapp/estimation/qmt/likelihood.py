"""How magnitudes and phases are weighed, in NumPy. `kernels.likelihood` does the same in a fit."""

import numpy as np

from ...physics.protocol import Protocol

CLEAR_PHASE = 3.0  # the least magnitude, in noise SDs, whose phase is used
_LINE = 2  # the unknowns of each series' phase


def phase_freedom(protocol: Protocol) -> int:
    """How many of the phases are left once each series has lost a straight line."""
    return sum(max(len(series.echo_times) - _LINE, 0) for series in protocol.series)


def phase_weights(magnitudes: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """One over each phase's SD, from magnitudes and their floor in units of the noise SD."""
    return np.where(magnitudes > CLEAR_PHASE * np.maximum(floor, 1), magnitudes, 0.0)


def unwrapped(phases: np.ndarray, echo_times: tuple[float, ...]) -> np.ndarray:
    """One series' phases, (voxels, echoes), followed from the first echo to the last."""
    order, turn = np.argsort(echo_times), phases.dtype.type(2 * np.pi)
    followed, gaps = phases.copy(order="K"), np.diff(np.take(echo_times, order)).tolist()
    if any(gaps):
        shortest = gaps.index(min(filter(None, gaps)))
        step = phases[:, order[shortest + 1]] - phases[:, order[shortest]]
        rate = (step - turn * np.rint(step / turn)) / gaps[shortest]
        for before, echo, gap in zip(order, order[1:], gaps, strict=False):
            expected = followed[:, before] + rate * gap
            followed[:, echo] += turn * np.rint((expected - phases[:, echo]) / turn)
    return followed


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
