"""The phase of an echo train: unwrapped, and split into a straight line and a residual."""

import numpy as np

from ..physics.protocol import Protocol

_LINE = 2  # the unknowns of each series' phase
_USUAL_T2STAR = 0.06  # s; it weighs the echoes of a line


def phase_freedom(protocol: Protocol) -> int:
    """How many of the phases are left once each series has lost a straight line."""
    return sum(max(len(series.echo_times) - _LINE, 0) for series in protocol.series)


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


def line_fit(echo_times: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Matrices from a series' phases to their line's slope and intercept, and to their residual."""
    weights = np.exp(-np.array(echo_times) / _USUAL_T2STAR)
    design = np.vander(echo_times, 2)
    line = (np.linalg.pinv(design * weights[:, None]) * weights).T
    return line.astype(np.float32), (np.eye(len(weights)) - line @ design.T).astype(np.float32)


def split_phase(phases: np.ndarray, echo_times: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """From phases of shape (voxels, echoes): their line's slope in rad/s, and their residual."""
    followed, (line, residual) = unwrapped(phases, echo_times), line_fit(echo_times)
    return followed @ line[:, 0], followed @ residual


def unit_vectors(phase: np.ndarray) -> np.ndarray:
    """exp(i·phase) in single precision, several times as fast."""
    result = np.empty_like(phase, np.complex64)
    result.real, result.imag = np.cos(phase), np.sin(phase)
    return result


def mean_frequency(
    slopes: dict[int, np.ndarray], signals: np.ndarray, protocol: Protocol
) -> tuple[np.ndarray, float]:
    """Each voxel's frequency in Hz, from slopes in rad/s by series, and its period of aliasing."""
    times = {index: np.unique(protocol.series[index].echo_times) for index in slopes}
    spacing = {index: float(np.diff(each).min()) for index, each in times.items()}
    weights = {
        index: np.nan_to_num(signals[::50, protocol.slices[index]] ** 2).sum() * each.var()
        for index, each in times.items()
    }
    best = max(weights, key=lambda index: weights[index])
    change = np.zeros_like(slopes[best])
    for index, slope in slopes.items():
        apart = (slope - slopes[best]) * spacing[index]
        apart -= 2 * np.pi * np.rint(apart / (2 * np.pi))
        change += weights[index] / sum(weights.values()) * np.nan_to_num(apart) / spacing[index]
    return (slopes[best] + change) / (2 * np.pi), 1 / spacing[best]
