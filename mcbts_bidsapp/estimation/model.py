"""A protocol and B1+ as the tables that the model's kernels read."""

from itertools import pairwise

import numpy as np

from ..physics.lineshape import SUPER_LORENTZIAN, Lineshape
from ..physics.protocol import Protocol
from .kernels.forward import tabulate_slopes
from .kernels.model import COSINE, EFFECTS, SATURATION, SINE, UNSATURATED, Acquisition
from .priors import COORDINATES


def tabulate(protocol: Protocol) -> Acquisition:
    timings = [(series.repetition_time, series.pulse) for series in protocol.series]
    echo_times, time_of_point = np.unique(protocol.echo_times, return_inverse=True)
    return Acquisition(
        np.array([time for time, _ in timings], dtype=float),
        np.array([pulse.duration if pulse else 0.0 for _, pulse in timings], dtype=float),
        np.array([True, *(before != after for before, after in pairwise(timings))]),
        np.array([0, *(points.stop for points in protocol.slices)]),
        echo_times,
        time_of_point,
    )


def transmit_at(b1: np.ndarray, protocol: Protocol, lineshape: Lineshape) -> np.ndarray:
    """The kernels' table of what B1+ does, with a column per voxel."""
    angles, angle_of_series = np.unique(
        [series.flip_angle for series in protocol.series], return_inverse=True
    )
    flips = np.radians(angles[:, None]) * b1
    exponents = np.array([[lineshape.excitation_exponent(series)] for series in protocol.series])
    rates = np.array([[lineshape.pulse_rate(series.pulse)] for series in protocol.series])
    table = np.empty((EFFECTS * len(protocol.series), len(b1)))
    table[SINE::EFFECTS] = np.sin(flips)[angle_of_series]
    table[COSINE::EFFECTS] = np.cos(flips)[angle_of_series]
    table[UNSATURATED::EFFECTS] = np.exp(-exponents * b1**2)
    table[SATURATION::EFFECTS] = rates * b1**2
    return table


def signal_slopes(coordinates: np.ndarray, protocol: Protocol, b1: np.ndarray) -> np.ndarray:
    """For tissues of shape (count, 11), the Jacobian (count, protocol.size, 11).

    Its first column, along log M0, is the signal itself.
    """
    slopes = np.empty((len(b1), protocol.size, len(COORDINATES)))
    transmit = transmit_at(b1, protocol, SUPER_LORENTZIAN)
    every = np.arange(len(COORDINATES))
    tabulate_slopes(
        tabulate(protocol), transmit, np.ascontiguousarray(coordinates.T), every, slopes
    )
    return slopes
