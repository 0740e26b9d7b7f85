"""Levenberg-Marquardt search for the posterior mode, a batch of voxels at a time.

The cost is -2 log posterior: that of `likelihood`, plus Σ ((x - centre) / width)².
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ....compiled.decorators import helper, inlined, kernel
from ....compiled.lanes import (
    WIDTH,
    Lanes,
    admit,
    clip,
    exp,
    get_lane,
    spread,
    stack_array,
    where,
    with_lane,
)
from .algebra import cholesky
from .layout import Columns, Timing
from .likelihood import prepare_ghost_filter, weigh_magnitudes, weigh_phases
from .signal import evaluate

MAX_ITERATIONS = 100
MAX_STEP = 1.5  # in strides


class PriorTerms(NamedTuple):
    """The priors, with an entry per column."""

    centre: np.ndarray
    precision: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    per_stride: np.ndarray
    iron: tuple[int, int]  # the columns of the fast and the slow T2*, if the one follows; else -1
    iron_onset: float


class Problem(NamedTuple):
    """What all voxels share."""

    columns: Columns
    timing: Timing
    prior: PriorTerms
    series_gain: float
    has_ghosts: bool
    tolerance: float  # on what a full Gauss-Newton step could still take off the cost


class Mode(NamedTuple):
    """Where a search stands."""

    coordinates: Any  # the fixed ones too
    normal: Any  # half the Hessian in a lower triangle, and the downhill direction in a last row
    summary: Any  # rows as below


COST, MISFIT, REMAINING, ITERATIONS, _DAMPING, _PROMISED = range(6)
SUMMARY_ROWS = 6
_FRESH = (math.inf, math.nan, math.inf, 0.0, 0.0, 1.0)


@kernel
def find_modes(problem: Problem, transmit: Any, observed: Any, modes: Mode, jacobian: Any) -> None:
    """Search from modes.coordinates. The arrays have the voxels along their last axis.

    Each lane takes the next voxel as soon as its own is done, so none waits for a slow one.
    `jacobian` is (columns, points, voxels), with the phases among the points if they are used. If
    it has columns there is no search, and it gets those of `evaluate`. A kernel of its own for that
    would compile the signal a second time.
    """
    columns, timing, prior, series_gain, has_ghosts, tolerance = problem
    size, zero = len(columns.along), spread(0.0)
    points = jacobian.shape[1]
    in_transmit, in_view = stack_array((len(transmit),), zero), stack_array((len(observed),), zero)
    trial = stack_array((len(modes.coordinates),), zero)
    best = Mode(
        stack_array(trial.shape, zero),
        stack_array((size + 1, size), zero),
        stack_array((SUMMARY_ROWS,), zero),
    )
    voxel_in, in_jacobian = stack_array((WIDTH,), size), stack_array((size, points), zero)
    normal = stack_array(best.normal.shape, zero)
    kalman = stack_array((len(timing.time_of_point) * has_ghosts, 4), zero)
    count, waiting, finished = transmit.shape[1], 0, 0

    while finished < count:
        for lane in range(WIDTH):
            if waiting >= WIDTH:
                if voxel_in[lane] >= count:
                    continue
                if len(jacobian):
                    for column in range(size):
                        _release(in_jacobian[column], lane, jacobian[column], voxel_in[lane])
                elif _is_searching(best.summary, lane, tolerance):
                    continue
                else:
                    _retire(best, lane, modes, voxel_in[lane])
                finished += 1
            voxel_in[lane], voxel = waiting, min(waiting, count - 1)  # idle lanes repeat the last
            waiting += 1
            admit(transmit, voxel, in_transmit, lane)
            admit(observed, voxel, in_view, lane)
            admit(modes.coordinates, voxel, trial, lane)
            for row in range(SUMMARY_ROWS):
                best.summary[row] = with_lane(best.summary[row], lane, _FRESH[row])
        # Each level of calls compiles all below it again, so the steps are called from here.
        evaluate(trial, columns, timing, in_transmit, in_jacobian)
        if len(jacobian):
            continue
        if has_ghosts:
            prepare_ghost_filter(timing, in_view, kalman)
        downhill = normal[size]
        for column in range(size):
            downhill[column] = zero
        cost, misfit = weigh_magnitudes(in_jacobian, timing, in_view, series_gain, kalman, downhill)
        if points > len(timing.time_of_point):
            cost += weigh_phases(in_jacobian, timing, in_view, kalman, downhill)
        _multiply_out(in_jacobian, normal)
        cost += _weigh_priors(trial, columns.along, prior, normal)
        _keep_if_better(trial, normal, cost, misfit, best)
        _propose(best, columns.along, prior, normal, trial)


@inlined
def _release(rows: Any, lane: int, table: Any, voxel: int) -> None:
    for row in range(len(rows)):
        table[row, voxel] = get_lane(rows[row], lane)


@inlined
def _is_searching(summary: Any, lane: int, tolerance: float) -> bool:
    remaining, iterations = get_lane(summary[REMAINING], lane), get_lane(summary[ITERATIONS], lane)
    return bool(remaining > tolerance and iterations < MAX_ITERATIONS)


@inlined
def _retire(best: Mode, lane: int, modes: Mode, voxel: int) -> None:
    _release(best.coordinates, lane, modes.coordinates, voxel)
    _release(best.summary, lane, modes.summary, voxel)
    size = best.normal.shape[1]
    for row in range(size):
        for column in range(row + 1):
            modes.normal[row * size + column, voxel] = get_lane(best.normal[row, column], lane)


@helper
def _keep_if_better(trial: Any, normal: Any, cost: Lanes, misfit: Lanes, best: Mode) -> None:
    size, summary = normal.shape[1], best.summary
    summary[_DAMPING] = _adapt(summary[_DAMPING], (summary[COST] - cost) / summary[_PROMISED])
    # A new voxel's first trial is always kept, or the lane would hold the last voxel's results.
    better = where(summary[ITERATIONS] > 0.0, cost - summary[COST], -1.0) < 0.0
    summary[ITERATIONS] += 1.0
    summary[COST] = where(better, cost, summary[COST])
    summary[MISFIT] = where(better, misfit, summary[MISFIT])
    for row in range(len(trial)):
        best.coordinates[row] = where(better, trial[row], best.coordinates[row])
    for column in range(size):
        for row in range(column, size + 1):
            best.normal[row, column] = where(better, normal[row, column], best.normal[row, column])


@inlined
def _adapt(damping: Lanes, delivered: Lanes) -> Lanes:
    """More damping when a step delivered little of what it promised, and less when much."""
    raised = where(delivered > 0.0, 2.0 * damping + 0.5, 5.0 * damping + 2.0)
    return where(delivered > 0.75, 0.25 * damping, where(delivered > 0.4, damping, raised))


@helper
def _weigh_priors(coordinates: Any, along: np.ndarray, prior: PriorTerms, normal: Any) -> Lanes:
    """Add the priors to `normal`, and return their cost."""
    size, penalty, (fast, slow) = len(along), spread(0.0), prior.iron
    for column in range(size):
        shift = prior.centre[column] - coordinates[along[column]]
        precision = prior.precision[column]
        if column == fast:  # the centre moves with the slow R2*, as in `Priors.with_iron`
            rate = exp(-coordinates[along[slow]])
            excess = rate - math.exp(-prior.centre[slow])
            rounded = math.sqrt(excess * excess + prior.iron_onset * prior.iron_onset)
            raised = math.exp(-prior.centre[fast]) + 0.5 * (excess + rounded)
            slope = 0.5 * (1.0 + excess / rounded) * rate / raised
            for lane in range(WIDTH):
                shift = with_lane(shift, lane, -math.log(get_lane(raised, lane)))
            shift -= coordinates[along[fast]]
            normal[size, slow] -= precision * slope * shift
            normal[slow, slow] += precision * slope * slope
            normal[max(fast, slow), min(fast, slow)] -= precision * slope
        normal[size, column] += precision * shift
        normal[column, column] += precision
        penalty += precision * shift * shift
    return penalty


@helper
def _multiply_out(jacobian: Any, normal: Any) -> None:
    """The lower triangle of J @ J.T, in 2×2 blocks to share loads."""
    size, points = jacobian.shape
    for top in range(0, size, 2):
        for left in range(0, top + 1, 2):
            bottom, right = min(top + 1, size - 1), min(left + 1, size - 1)
            a = b = c = d = spread(0.0)
            for point in range(points):
                a += jacobian[top, point] * jacobian[left, point]
                b += jacobian[top, point] * jacobian[right, point]
                c += jacobian[bottom, point] * jacobian[left, point]
                d += jacobian[bottom, point] * jacobian[right, point]
            normal[top, left], normal[top, right] = a, b
            normal[bottom, left], normal[bottom, right] = c, d


@helper
def _propose(best: Mode, along: np.ndarray, prior: PriorTerms, factor: Any, trial: Any) -> None:
    """Set the next trial, the fall in cost that it promises, and a bound on any step's."""
    size, normal, damping, zero = len(along), best.normal, best.summary[_DAMPING], spread(0.0)
    step = stack_array((size,), zero)
    for column in range(size):
        for row in range(column, size + 1):
            factor[row, column] = normal[row, column]
        position = best.coordinates[along[column]]
        room = where(
            normal[size, column] > 0.0,
            prior.highest[column] - position,
            position - prior.lowest[column],
        )
        # A coordinate that presses against its limit is held there.
        factor[column, column] += where(room > 0.0, damping * _stiffness(prior, column), 1e20)
    cholesky(factor)

    descent, held_back, longest = zero, zero, spread(MAX_STEP)
    for column in range(size - 1, -1, -1):
        total = factor[size, column]
        for row in range(column + 1, size):
            total -= factor[row, column] * step[row]
        step[column] = total * factor[column, column]
        descent += step[column] * normal[size, column]
        held_back += damping * _stiffness(prior, column) * step[column] * step[column]
        strides = abs(step[column]) * prior.per_stride[column]
        longest = where(strides > longest, strides, longest)
    length = MAX_STEP / longest
    for column in range(size):
        moved = best.coordinates[along[column]] + length * step[column]
        trial[along[column]] = clip(moved, prior.lowest[column], prior.highest[column])
    best.summary[_PROMISED] = length * (2.0 * descent - length * (descent - held_back))
    best.summary[REMAINING] = descent * (1.0 + damping)


@inlined
def _stiffness(prior: PriorTerms, column: int) -> float:
    """Damping acts as a narrower prior, centred on the present position."""
    return max(prior.precision[column], prior.per_stride[column] * prior.per_stride[column])
