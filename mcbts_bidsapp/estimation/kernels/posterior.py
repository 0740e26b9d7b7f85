"""Levenberg-Marquardt search for the posterior mode, a batch of voxels at a time.

The cost is -2 log posterior: with signals y in units of their noise SD and the model m,

    Σ_series [ Σ_echoes (y - (1 + γ) m)² + (γ / series_gain)² ] + Σ ((x - centre) / width)²

Each series' gain γ has a closed-form optimum, so it is eliminated and adds no unknown.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from ..compiled import helper, inlined, kernel
from .lanes import WIDTH, Lanes, any_lane, clip, load, spread, stack_memory, store, where
from .model import Acquisition, Transmit, evaluate

MAX_ITERATIONS = 100
TOLERANCE = 2e-4  # on what a full Gauss-Newton step could still take off the cost
MAX_STEP = 1.5  # in log or logit units


class Belief(NamedTuple):
    """The priors, with one entry per fitted coordinate."""

    fitted: np.ndarray  # positions in priors.COORDINATES, ascending from M0
    centre: np.ndarray
    precision: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    series_gain: float


class Observed(NamedTuple):
    """Tables with one column per voxel, in units of its noise SD."""

    signals: np.ndarray
    floor_squared: np.ndarray  # the Rician floor lifts a signal s to √(s² + floor²)


class Mode(NamedTuple):
    """Tables with one column per voxel. `coordinates` holds the start on entry."""

    coordinates: np.ndarray
    covariance: np.ndarray  # of the fitted coordinates, flattened
    summary: np.ndarray  # rows as below


COST, MISFIT, REMAINING, ITERATIONS = range(4)


@kernel
def find_modes(
    acquisition: Acquisition, transmit: Transmit, observed: Observed, belief: Belief, mode: Mode
) -> None:
    """The number of voxels must be a multiple of WIDTH."""
    for first in range(0, observed.signals.shape[1], WIDTH):
        _search(acquisition, transmit, observed, belief, mode, first)


@helper
def _search(
    acquisition: Acquisition,
    transmit: Transmit,
    observed: Observed,
    belief: Belief,
    mode: Mode,
    first: int,
) -> None:
    size, points, zero = len(belief.fitted), len(observed.signals), spread(0.0)
    trial = carray(stack_memory(len(mode.coordinates), zero), len(mode.coordinates))
    best, step = carray(stack_memory(size, zero), size), carray(stack_memory(size, zero), size)
    slopes = carray(stack_memory(size * points, zero), (size, points))
    # Normal equations: half the Hessian in the lower triangle, the downhill direction below it.
    shape, entries = (size + 1, size), (size + 1) * size
    trial_normal = carray(stack_memory(entries, zero), shape)
    normal = carray(stack_memory(entries, zero), shape)
    factor = carray(stack_memory(entries, zero), shape)

    for index in range(len(trial)):
        trial[index] = load(mode.coordinates, index, first)
    for column in range(size):
        best[column] = trial[belief.fitted[column]]
        for row in range(column, size + 1):
            normal[row, column] = spread(np.nan)
    cost, misfit, remaining = spread(np.inf), spread(np.nan), spread(np.inf)
    damping, promised, iterations = zero, spread(1.0), zero

    for _ in range(MAX_ITERATIONS):
        searching = remaining > TOLERANCE
        if not any_lane(searching):
            break
        iterations += where(searching, 1.0, 0.0)
        evaluate(trial, belief.fitted, acquisition, transmit, first, slopes)
        trial_cost, trial_misfit = _linearize(
            trial, slopes, acquisition.series_starts, observed, belief, first, trial_normal
        )
        damping = where(searching, _adapt(damping, (cost - trial_cost) / promised), damping)
        better = searching & (trial_cost < cost)
        cost, misfit = where(better, trial_cost, cost), where(better, trial_misfit, misfit)
        for column in range(size):
            best[column] = where(better, trial[belief.fitted[column]], best[column])
            for row in range(column, size + 1):
                normal[row, column] = where(better, trial_normal[row, column], normal[row, column])
        promised, remaining = _propose(normal, damping, best, belief, factor, step)
        for column in range(size):
            trial[belief.fitted[column]] = clip(
                best[column] + step[column], belief.lowest[column], belief.highest[column]
            )

    for column in range(size):
        store(mode.coordinates, belief.fitted[column], first, best[column])
    _store_covariance(normal, factor, mode.covariance, first)
    for row, value in enumerate((cost, misfit, remaining, iterations)):
        store(mode.summary, row, first, value)


@inlined
def _adapt(damping: Lanes, delivered: Lanes) -> Lanes:
    """More damping when a step delivered little of what it promised, and less when much."""
    raised = where(delivered > 0.0, 2.0 * damping + 0.5, 5.0 * damping + 2.0)
    return where(delivered > 0.75, 0.25 * damping, where(delivered > 0.4, damping, raised))


@helper
def _linearize(
    coordinates: Any,
    slopes: Any,
    series_starts: np.ndarray,
    observed: Observed,
    belief: Belief,
    first: int,
    normal: Any,
) -> tuple[Lanes, Lanes]:
    """Fill the normal equations; return the cost, and its part that is squared residuals."""
    size, points = slopes.shape
    zero = spread(0.0)
    model = carray(stack_memory(points, zero), points)
    lift = carray(stack_memory(points, zero), points)
    residual = carray(stack_memory(points, zero), points)
    floor_squared = load(observed.floor_squared, 0, first) + 1e-30
    gain_variance = belief.series_gain**2
    penalty, misfit = zero, zero
    for column in range(size):
        shift = belief.centre[column] - coordinates[belief.fitted[column]]
        normal[size, column] = belief.precision[column] * shift
        penalty += belief.precision[column] * shift * shift

    for series in range(len(series_starts) - 1):
        echoes = range(series_starts[series], series_starts[series + 1])
        energy, overlap = zero, zero
        for point in echoes:
            model[point] = math.sqrt(slopes[0, point] * slopes[0, point] + floor_squared)
            energy += model[point] * model[point]
            overlap += model[point] * (load(observed.signals, point, first) - model[point])
        freedom = 1.0 + gain_variance * energy
        pull = overlap / freedom
        gain = 1.0 + gain_variance * pull
        penalty += gain_variance * pull * pull
        for point in echoes:
            residual[point] = load(observed.signals, point, first) - gain * model[point]
            misfit += residual[point] * residual[point]
            lift[point] = gain * slopes[0, point] / model[point]
        # A free gain is a rank-one term in the series' covariance; this whitens against it.
        absorbed = gain_variance / (freedom + math.sqrt(freedom))
        for column in range(size):
            along_model, downhill = zero, zero
            for point in echoes:
                slope = lift[point] * slopes[column, point]
                slopes[column, point] = slope
                along_model += slope * model[point]
                downhill += slope * residual[point]
            normal[size, column] += downhill
            along_model *= absorbed
            for point in echoes:
                slopes[column, point] -= along_model * model[point]

    _multiply_out(slopes, normal)
    for column in range(size):
        normal[column, column] += belief.precision[column]
    return misfit + penalty, misfit


@inlined
def _multiply_out(slopes: Any, normal: Any) -> None:
    """The lower triangle of slopes @ slopes.T, in blocks of two by two to share the loads."""
    size, points = slopes.shape
    for top in range(0, size, 2):
        for left in range(0, top + 1, 2):
            bottom, right = min(top + 1, size - 1), min(left + 1, size - 1)
            a = b = c = d = spread(0.0)
            for point in range(points):
                a += slopes[top, point] * slopes[left, point]
                b += slopes[top, point] * slopes[right, point]
                c += slopes[bottom, point] * slopes[left, point]
                d += slopes[bottom, point] * slopes[right, point]
            normal[top, left], normal[top, right] = a, b
            normal[bottom, left], normal[bottom, right] = c, d


@helper
def _propose(
    normal: Any, damping: Lanes, position: Any, belief: Belief, factor: Any, step: Any
) -> tuple[Lanes, Lanes]:
    """Fill `step`; return the fall in cost that it promises, and a bound on any step's."""
    size, zero = len(step), spread(0.0)
    for column in range(size):
        for row in range(column, size + 1):
            factor[row, column] = normal[row, column]
        room = where(
            normal[size, column] > 0.0,
            belief.highest[column] - position[column],
            position[column] - belief.lowest[column],
        )
        # A coordinate that presses against its limit is held there.
        factor[column, column] += where(room > 0.0, damping * _stiffness(belief, column), 1e20)
    _cholesky(factor)

    descent, held_back, longest = zero, zero, spread(MAX_STEP)
    for column in range(size - 1, -1, -1):
        total = factor[size, column]
        for row in range(column + 1, size):
            total -= factor[row, column] * step[row]
        step[column] = total * factor[column, column]
        descent += step[column] * normal[size, column]
        held_back += damping * _stiffness(belief, column) * step[column] * step[column]
        longest = where(abs(step[column]) > longest, abs(step[column]), longest)
    length = MAX_STEP / longest
    for column in range(size):
        step[column] *= length
    return length * (2.0 * descent - length * (descent - held_back)), descent * (1.0 + damping)


@inlined
def _stiffness(belief: Belief, column: int) -> float:
    """Damping acts as a narrower prior, centred on the present position."""
    return max(belief.precision[column], 1.0)


@helper
def _cholesky(matrix: Any) -> None:
    """In place, with reciprocals on the diagonal. Rows below the square are forward-solved."""
    rows, size = matrix.shape
    for column in range(size):
        for row in range(column, rows):
            total = matrix[row, column]
            for inner in range(column):
                total -= matrix[row, inner] * matrix[column, inner]
            if row == column:
                matrix[row, column] = 1.0 / math.sqrt(total)
            else:
                matrix[row, column] = total * matrix[column, column]


@helper
def _store_covariance(normal: Any, inverse: Any, covariance: np.ndarray, first: int) -> None:
    """The Laplace approximation. `normal` is overwritten, and `inverse` is scratch."""
    size = normal.shape[1]
    _cholesky(normal)
    for column in range(size):
        inverse[column, column] = normal[column, column]
        for row in range(column + 1, size):
            total = spread(0.0)
            for inner in range(column, row):
                total -= normal[row, inner] * inverse[inner, column]
            inverse[row, column] = total * normal[row, row]
    for row in range(size):
        for column in range(row + 1):
            total = spread(0.0)
            for inner in range(row, size):
                total += inverse[inner, row] * inverse[inner, column]
            store(covariance, row * size + column, first, total)
            store(covariance, column * size + row, first, total)
