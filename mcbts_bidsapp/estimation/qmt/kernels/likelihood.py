"""-2 log likelihood, for any signal model. `qmt.likelihood` explains it, and is the same in NumPy.

A voxel's rows in `observed` are its magnitudes and the Rician floor squared, in units of the noise
SD; then perhaps its phases and their weights (one over their SDs); then perhaps each series' ghost
level. Both `weigh_` functions whiten their own points of `jacobian` in place, and add to `downhill`
the direction in which the cost falls. What they allow a series is eliminated, and adds no unknown.
"""

import math
from typing import Any

from ....compiled.decorators import helper, inlined
from ....compiled.lanes import Lanes, spread, stack_array
from .layout import Timing


@helper
def prepare_ghost_filter(timing: Timing, observed: Any, kalman: Any) -> None:
    """Fill `kalman`, (points, 4), with the filter that whitens a series' noise plus its ghost.

    A ghost is a Markov process over the echoes, so this takes a step per echo, and no matrix.
    """
    starts, variance = timing.series_starts, spread(1.0)  # of the ghost, given the earlier echoes
    for series in range(len(starts) - 1):
        level = observed[len(observed) - len(starts) + 1 + series]
        for point in range(starts[series], starts[series + 1]):
            size = level * timing.echo_times[timing.time_of_point[point]] * observed[point]
            left, memory = 1.0 / (1.0 + size * size * variance), timing.ghost_memory[point]
            kalman[point, 0], kalman[point, 1] = math.sqrt(left), math.sqrt(left) * size
            kalman[point, 2], kalman[point, 3] = memory * left * size * variance, memory * left
            variance = 1.0 + memory * memory * (variance * left - 1.0)


@inlined
def _whiten(row: Any, kalman: Any) -> None:
    """Replace each echo's value by what the earlier echoes' ghost does not predict of it."""
    ghost = spread(0.0)
    for point in range(len(kalman)):
        value = row[point]
        row[point] = kalman[point, 0] * value - kalman[point, 1] * ghost
        ghost = kalman[point, 2] * value + kalman[point, 3] * ghost


@helper
def weigh_magnitudes(
    jacobian: Any, timing: Timing, observed: Any, series_gain: float, kalman: Any, downhill: Any
) -> tuple[Lanes, Lanes]:
    """The cost Σ_series [Σ_echoes (y - (1 + γ) m)² + (γ / series_gain)²], and its first part.

    The floor lifts a signal s to m = √(s² + floor²), and γ is the series' gain. `kalman` is empty
    where there are no ghosts.
    """
    starts, points, zero = timing.series_starts, len(timing.time_of_point), spread(0.0)
    model = stack_array((points,), zero)
    lift = stack_array((points,), zero)
    residual = stack_array((points,), zero)
    floor_squared, gain_variance = observed[points] + 1e-30, series_gain * series_gain
    penalty, misfit = zero, zero
    for point in range(points):
        model[point] = math.sqrt(jacobian[0, point] * jacobian[0, point] + floor_squared)
        lift[point] = jacobian[0, point] / model[point]
        residual[point] = observed[point] - model[point]
    _whiten(model, kalman)
    _whiten(residual, kalman)
    for column in range(len(jacobian)):
        for point in range(points):
            jacobian[column, point] *= lift[point]
        _whiten(jacobian[column], kalman)

    for series in range(len(starts) - 1):
        echoes = range(starts[series], starts[series + 1])
        energy, overlap = zero, zero
        for point in echoes:
            energy += model[point] * model[point]
            overlap += model[point] * residual[point]
        freedom = 1.0 + gain_variance * energy
        pull = overlap / freedom
        gain = 1.0 + gain_variance * pull
        penalty += gain_variance * pull * pull
        for point in echoes:
            residual[point] -= gain_variance * pull * model[point]
            misfit += residual[point] * residual[point]
        # A free gain is a rank-one term in the series' covariance; this whitens against it.
        absorbed = gain_variance / (freedom + math.sqrt(freedom))
        for column in range(len(jacobian)):
            row, along_model, pulled = jacobian[column], zero, zero
            for point in echoes:
                along_model += row[point] * model[point]
                pulled += row[point] * residual[point]
            downhill[column] += gain * pulled
            along_model *= absorbed
            for point in echoes:
                row[point] = gain * (row[point] - along_model * model[point])
    return misfit + penalty, misfit


@helper
def weigh_phases(jacobian: Any, timing: Timing, observed: Any, kalman: Any, downhill: Any) -> Lanes:
    """The weighted squares of the phases' residuals about a straight line in each series.

    The line takes up B0, drift, the coil's phase and the Bloch-Siegert shift.
    """
    starts, points, zero = timing.series_starts, len(timing.time_of_point), spread(0.0)
    phases, weights = observed[points + 1 :], observed[2 * points + 1 :]
    flat, lever = stack_array((points,), zero), stack_array((points,), zero)
    residual, cost = stack_array((points,), zero), zero
    for point in range(points):
        jacobian[0, points + point] = phases[point] - jacobian[0, points + point]
        flat[point] = weights[point]
        lever[point] = weights[point] * timing.echo_times[timing.time_of_point[point]]
    _whiten(flat, kalman)
    _whiten(lever, kalman)
    for column in range(len(jacobian)):
        for point in range(points):
            jacobian[column, points + point] *= weights[point]
        _whiten(jacobian[column, points:], kalman)

    for series in range(len(starts) - 1):
        echoes = range(starts[series], starts[series + 1])
        total, moment, inertia = spread(1e-30), zero, spread(1e-30)
        for point in echoes:
            total += flat[point] * flat[point]
            moment += flat[point] * lever[point]
        over_total = 1.0 / total
        for point in echoes:
            lever[point] -= flat[point] * moment * over_total
            inertia += lever[point] * lever[point]
        over_inertia = 1.0 / inertia

        for column in range(len(jacobian)):  # the first holds the residual
            row, level, tilt, pulled = jacobian[column, points:], zero, zero, zero
            for point in echoes:
                level += row[point] * flat[point]
                tilt += row[point] * lever[point]
            level, tilt = level * over_total, tilt * over_inertia
            for point in echoes:
                row[point] -= level * flat[point] + tilt * lever[point]
                if column == 0:
                    residual[point], row[point] = row[point], zero
                    cost += residual[point] * residual[point]
                pulled += row[point] * residual[point]
            downhill[column] += pulled
    return cost
