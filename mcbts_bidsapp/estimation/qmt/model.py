"""A model, a protocol and B1+ as the tables that the kernels read."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from ...physics.lineshape import SUPER_LORENTZIAN, Lineshape
from ...physics.parameters import coordinates_in, is_extended
from ...physics.protocol import Protocol
from ...physics.steady_state import pulse_effects, repetition
from .kernels import layout, solver
from .likelihood import GHOST_MEMORY
from .priors import Priors, coordinates_from, fitted_values


def tabulate(protocol: Protocol) -> layout.Timing:
    """A protocol's timing as the kernels read it."""
    timings = [(series.repetition_time, series.pulse) for series in protocol.series]
    echo_times, time_of_point = np.unique(protocol.echo_times, return_inverse=True)
    stretches = np.zeros((len(timings), 3))
    for row, series in zip(stretches, protocol.series, strict=True):
        durations = [duration for duration, _ in repetition(series)]
        row[-len(durations) :] = durations
    memory = np.exp(-np.abs(np.diff(protocol.echo_times, append=0)) / GHOST_MEMORY)
    memory[[points.stop - 1 for points in protocol.slices]] = 0
    return layout.Timing(
        np.array([time for time, _ in timings], dtype=float),
        stretches,
        np.array([True, *(before != after for before, after in pairwise(timings))]),
        np.array([0, *(points.stop for points in protocol.slices)]),
        echo_times,
        time_of_point,
        memory,
    )


def columns_of(names: Sequence[str], wanted: Sequence[str]) -> layout.Columns:
    """For coordinates stored in the order of `names`. The derivative along M0 comes first."""
    rows = (names.index(name) if name in names else -1 for name in layout.Rows._fields)
    ordered = ["m0", *(name for name in wanted if name != "m0")]
    return layout.Columns(
        layout.Rows(*rows),
        np.array([names.index(name) for name in ordered]),
        np.array([name not in layout.LEAVE_MZ for name in ordered]),
        np.array([name not in layout.LEAVE_MXY for name in ordered]),
    )


def transmit_at(
    b1: np.ndarray, protocol: Protocol, lineshape: Lineshape, model: str = "paper"
) -> np.ndarray:
    """The kernels' table of what B1+ does, with a column per voxel."""
    table = np.empty((len(protocol.series), layout.EFFECTS, len(b1)))
    for rows, series in zip(table, protocol.series, strict=True):
        sine, cosine, kept, saturation = pulse_effects(series, b1, lineshape, is_extended(model))
        for row, effect in zip(rows, (sine, cosine, *kept, *saturation), strict=True):
            row[:] = effect
    return table.reshape(-1, len(b1))


def signal_jacobian(
    coordinates: np.ndarray,
    protocol: Protocol,
    b1: np.ndarray,
    model: str = "paper",
    phase: bool = False,
) -> np.ndarray:
    """For tissues of shape (count, coordinates), the Jacobian (count, points, coordinates).

    Along log M0 it is the signal itself. With `phase` the points are the magnitudes and then the
    phases, whose entry along M0 is the phase itself.
    """
    names, unused = coordinates_in(model), np.empty((0, 0))
    columns = columns_of(names, names)
    jacobian = np.empty((len(names), protocol.size * (1 + phase), len(b1)))
    no_priors = solver.PriorTerms._make([*np.empty((5, 0)), (-1, -1), 0.0])
    solver.find_modes(
        solver.Problem(columns, tabulate(protocol), no_priors, 0.0, False, 0.0),
        transmit_at(b1, protocol, SUPER_LORENTZIAN, model),
        unused,
        solver.Mode(np.array(coordinates.T, float, order="C"), unused, unused),
        jacobian,
    )
    return jacobian[np.argsort(columns.along)].T


def coordinates_of_maps(values: Mapping[str, np.ndarray], priors: Priors, model: str) -> np.ndarray:
    """Shape (voxels, coordinates), from maps' values. What has no map is its prior's centre."""
    centres = {name: prior.centre for name, prior in priors.parameters.items()}
    return coordinates_from(centres | fitted_values(values), model)


def fitted_magnitudes(
    values: Mapping[str, np.ndarray],
    protocol: Protocol,
    b1: np.ndarray,
    floor: np.ndarray,
    model: str,
    priors: Priors,
) -> np.ndarray:
    """The model's curves, (voxels, protocol.size), from maps' values in the Python API's units."""
    coordinates, m0 = coordinates_of_maps(values, priors, model), coordinates_in(model).index("m0")
    magnitudes = np.empty((len(b1), protocol.size))
    for start in range(0, len(b1), 2000):
        rows = slice(start, start + 2000)
        jacobian = signal_jacobian(coordinates[rows], protocol, b1[rows].astype(float), model)
        magnitudes[rows] = np.hypot(jacobian[..., m0], floor[rows, None])
    return magnitudes
