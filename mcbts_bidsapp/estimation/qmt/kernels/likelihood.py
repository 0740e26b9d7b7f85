"""-2 log likelihood, for any signal model. `qmt.likelihood` is the same in NumPy.

A voxel's rows in `observed` are its magnitudes and the Rician floor squared, in units of the noise
SD, and then perhaps its phases and their weights (one over their SDs).

Both functions whiten their own points of `jacobian` in place, and add to `downhill` the direction
in which the cost falls. What they allow each series has a closed-form optimum, and adds no unknown.
"""

import math
from typing import Any

from ....compiled.decorators import helper
from ....compiled.lanes import Lanes, spread, stack_array
from .layout import Timing


@helper
def weigh_magnitudes(
    jacobian: Any, timing: Timing, observed: Any, series_gain: float, downhill: Any
) -> tuple[Lanes, Lanes]:
    """The cost Σ_series [Σ_echoes (y - (1 + γ) m)² + (γ / series_gain)²], and its first part.

    The floor lifts a signal s to m = √(s² + floor²), and γ is the series' gain.
    """
    starts, points, zero = timing.series_starts, len(timing.time_of_point), spread(0.0)
    model = stack_array((points,), zero)
    lift = stack_array((points,), zero)
    residual = stack_array((points,), zero)
    floor_squared, gain_variance = observed[points] + 1e-30, series_gain * series_gain
    penalty, misfit = zero, zero

    for series in range(len(starts) - 1):
        echoes = range(starts[series], starts[series + 1])
        energy, overlap = zero, zero
        for point in echoes:
            model[point] = math.sqrt(jacobian[0, point] * jacobian[0, point] + floor_squared)
            energy += model[point] * model[point]
            overlap += model[point] * (observed[point] - model[point])
        freedom = 1.0 + gain_variance * energy
        pull = overlap / freedom
        gain = 1.0 + gain_variance * pull
        penalty += gain_variance * pull * pull
        for point in echoes:
            residual[point] = observed[point] - gain * model[point]
            misfit += residual[point] * residual[point]
            lift[point] = gain * jacobian[0, point] / model[point]
        # A free gain is a rank-one term in the series' covariance; this whitens against it.
        absorbed = gain_variance / (freedom + math.sqrt(freedom))
        for column in range(len(jacobian)):
            along_model, pulled = zero, zero
            for point in echoes:
                derivative = lift[point] * jacobian[column, point]
                jacobian[column, point] = derivative
                along_model += derivative * model[point]
                pulled += derivative * residual[point]
            downhill[column] += pulled
            along_model *= absorbed
            for point in echoes:
                jacobian[column, point] -= along_model * model[point]
    return misfit + penalty, misfit


@helper
def weigh_phases(jacobian: Any, timing: Timing, observed: Any, downhill: Any) -> Lanes:
    """The weighted squares of the phases' residuals about a straight line in each series.

    The line takes up B0, drift, the coil's phase and the Bloch-Siegert shift.
    """
    starts, points, zero = timing.series_starts, len(timing.time_of_point), spread(0.0)
    phases, weights = observed[points + 1 :], observed[2 * points + 1 :]
    lever, residual = stack_array((points,), zero), stack_array((points,), zero)
    cost = zero
    for point in range(points):
        jacobian[0, points + point] = phases[point] - jacobian[0, points + point]

    for series in range(len(starts) - 1):
        echoes = range(starts[series], starts[series + 1])
        total, moment, inertia = spread(1e-30), zero, spread(1e-30)
        for point in echoes:
            time = timing.echo_times[timing.time_of_point[point]]
            lever[point] = weights[point] * time
            total += weights[point] * weights[point]
            moment += weights[point] * lever[point]
        over_total = 1.0 / total
        for point in echoes:
            lever[point] -= weights[point] * moment * over_total
            inertia += lever[point] * lever[point]
        over_inertia = 1.0 / inertia

        for column in range(len(jacobian)):  # the first holds the residual
            row, level, tilt, pulled = jacobian[column, points:], zero, zero, zero
            for point in echoes:
                row[point] *= weights[point]
                level += row[point] * weights[point]
                tilt += row[point] * lever[point]
            level, tilt = level * over_total, tilt * over_inertia
            for point in echoes:
                row[point] -= level * weights[point] + tilt * lever[point]
                if column == 0:
                    residual[point], row[point] = row[point], zero
                    cost += residual[point] * residual[point]
                pulled += row[point] * residual[point]
            downhill[column] += pulled
    return cost
