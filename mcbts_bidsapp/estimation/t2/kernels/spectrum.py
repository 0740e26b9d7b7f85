"""Each voxel's refocusing angle, regularisation weight and T2 spectrum."""

import math
from typing import NamedTuple

import numpy as np

from ....compiled.decorators import helper, kernel
from ....compiled.lanes import stack_array
from . import nnls
from .nnls import SOLUTION, Solver

ANGLE, GCV, CHI2, LCURVE, FIXED = range(5)

LOWEST_EXPONENT, HIGHEST_EXPONENT = -8, 1  # λ is sought between these powers of ten
GCV_GIVE_UP = 1.25  # the climb in λ ends once the score is this many times the best
# A decade more of λ all but always adds this many times the misfit that λ has added so far, and
# takes no more than so many degrees of freedom.
LEAST_GROWTH, MOST_FREEDOM = 3.0, 1.5
CHI2_FACTOR = 1.02
LCURVE_STEP = 0.25  # decades


class Angles(NamedTuple):
    """What the search for the refocusing angle needs. An angle is a position in the tables."""

    decays: np.ndarray  # (angles, T2 values, echoes)
    scale: np.ndarray  # a rising number per angle, in which the decays are nearly linear


class Spectra(NamedTuple):
    """One row or entry per voxel."""

    amplitudes: np.ndarray  # where the solver starts, and then its result
    starts: np.ndarray  # a search for the angle begins at each of these
    angle: np.ndarray
    penalty: np.ndarray  # given for FIXED, and found otherwise
    misfit: np.ndarray
    fitted: np.ndarray  # the decay of the unregularised spectrum


@kernel
def find_spectra(
    decays: np.ndarray,
    order: np.ndarray,
    task: int,
    solver: Solver,
    angles: Angles,
    spectra: Spectra,
) -> None:
    """The task ANGLE finds the angle and the unregularised spectrum; the others go on from it.

    The order of the voxels changes no result. By angle, their tables stay in the cache.
    """
    for voxel in order:
        decay, energy = decays[voxel], 0.0
        for echo in decay:
            energy += echo * echo
        for column in range(len(solver.members)):
            solver.vectors[SOLUTION, column] = spectra.amplitudes[voxel, column]
        if task == ANGLE:
            angle, misfit = _best_angle(solver, angles, spectra.starts[voxel], decay, energy)
            _mix(solver, nnls.list_members(solver), angles.decays[angle], spectra.fitted[voxel])
            spectra.angle[voxel] = angle
        else:
            angle, penalty = spectra.angle[voxel], spectra.penalty[voxel]
            nnls.aim(solver, angle, decay)
            if task == GCV:
                penalty, misfit = _by_gcv(solver, angle, energy, len(decay))
            else:
                if task == CHI2:
                    penalty = _by_chi2(solver, angle, energy)
                elif task == LCURVE:
                    penalty = _by_lcurve(solver, angle, energy)
                misfit = nnls.solve(solver, angle, penalty, energy)
            spectra.penalty[voxel] = penalty
        spectra.misfit[voxel] = misfit
        for column in range(len(solver.members)):
            spectra.amplitudes[voxel, column] = solver.vectors[SOLUTION, column]


@helper
def _best_angle(
    solver: Solver, angles: Angles, starts: np.ndarray, decay: np.ndarray, energy: float
) -> tuple[int, float]:
    """The least unregularised misfit, by Gauss-Newton steps between two exclusive bounds."""
    winner, lowest = starts[0], np.inf
    for start in starts:
        below, above = -1, len(angles.scale)
        best, probe, least = start, start, np.inf
        while below < probe < above:
            nnls.aim(solver, probe, decay)
            misfit = nnls.solve(solver, probe, 0.0, energy)
            if misfit < lowest:
                winner, lowest = probe, misfit
                nnls.keep(solver)
            goal = _next_angle(solver, angles, probe, decay)
            if misfit < least:
                best, least = probe, misfit
                if goal == probe:
                    break
                is_below = probe < goal
            else:
                is_below = probe < best
            below, above = (probe, above) if is_below else (below, probe)
            probe = goal if below < goal < above else (below + above) // 2
    nnls.resume(solver)
    return winner, lowest


@helper
def _next_angle(solver: Solver, angles: Angles, angle: int, decay: np.ndarray) -> int:
    """Where the misfit would be least, if the decays were linear and the active columns stayed."""
    scale, count, echoes = angles.scale, nnls.list_members(solver), len(decay)
    beside = angle - 1 if angle else 1
    here, slope = stack_array((echoes,), 0.0), stack_array((echoes,), 0.0)
    _mix(solver, count, angles.decays[angle], here)
    _mix(solver, count, angles.decays[beside], slope)
    pull = stiffness = 0.0
    for echo in range(echoes):
        slope[echo] -= here[echo]
        pull += slope[echo] * (decay[echo] - here[echo])
        stiffness += slope[echo] * slope[echo]
    products = stack_array((count + 1,), 0.0)
    for position in range(count):
        column, product = angles.decays[angle, solver.members[position]], 0.0
        for echo in range(echoes):
            product += column[echo] * slope[echo]
        products[position] = product
    stiffness -= nnls.explained_energy(solver, products, count)
    if not stiffness > 0:
        return angle
    goal = scale[angle] + (scale[beside] - scale[angle]) * pull / stiffness
    while angle > 0 and 2 * goal < scale[angle - 1] + scale[angle]:
        angle -= 1
    while angle < len(scale) - 1 and 2 * goal > scale[angle] + scale[angle + 1]:
        angle += 1
    return angle


@helper
def _mix(solver: Solver, count: int, decays: np.ndarray, mixture: np.ndarray) -> None:
    """The decay of the solution, whose members have been listed."""
    for echo in range(len(mixture)):
        mixture[echo] = 0.0
    for position in range(count):
        column = solver.members[position]
        amplitude = solver.vectors[SOLUTION, column]
        for echo in range(len(mixture)):
            mixture[echo] += amplitude * decays[column, echo]


@helper
def _by_gcv(solver: Solver, angle: int, energy: float, echoes: int) -> tuple[float, float]:
    """λ and its misfit: climb by decades, then look a half and a quarter to either side.

    The score jumps whenever the active set changes, so a smooth minimiser would stop anywhere.
    """
    best, least, kept, smallest = float(LOWEST_EXPONENT), np.inf, energy, energy
    for decade in range(LOWEST_EXPONENT, HIGHEST_EXPONENT + 1):
        misfit, left = _misfit_and_freedom(solver, angle, float(decade), energy, echoes)
        if misfit / left**2 < least:
            best, least, kept = float(decade), misfit / left**2, misfit
            nnls.keep(solver)
        smallest = min(smallest, misfit)
        next_at_best = (misfit + LEAST_GROWTH * (misfit - smallest)) / (left + MOST_FREEDOM) ** 2
        if misfit / left**2 > GCV_GIVE_UP * least or next_at_best > least:
            break
    for step in (0.5, 0.25):
        for exponent in (best + step, best - step):
            if LOWEST_EXPONENT <= exponent <= HIGHEST_EXPONENT:
                nnls.resume(solver)
                misfit, left = _misfit_and_freedom(solver, angle, exponent, energy, echoes)
                if misfit / left**2 < least:
                    best, least, kept = exponent, misfit / left**2, misfit
                    nnls.keep(solver)
    nnls.resume(solver)
    return float(10.0**best), kept


@helper
def _misfit_and_freedom(
    solver: Solver, angle: int, exponent: float, energy: float, echoes: int
) -> tuple[float, float]:
    """At a λ of 10 to this power: the misfit, and the degrees of freedom that the fit leaves."""
    penalty = 10.0**exponent
    misfit = nnls.solve(solver, angle, penalty, energy)
    return misfit, echoes - nnls.degrees_of_freedom(solver, penalty)


@helper
def _by_chi2(solver: Solver, angle: int, energy: float) -> float:
    """The λ at which the misfit is CHI2_FACTOR times the least: by decades, then by bisection."""
    allowed = CHI2_FACTOR * nnls.solve(solver, angle, 0.0, energy)
    exponent, step = float(LOWEST_EXPONENT), 0.5
    while nnls.solve(solver, angle, 10.0**exponent, energy) < allowed:
        if exponent >= HIGHEST_EXPONENT:
            return float(10.0**exponent)
        exponent += 1.0
    exponent -= step
    while step > 0.002:
        step /= 2
        exponent += step if nnls.solve(solver, angle, 10.0**exponent, energy) < allowed else -step
    return float(10.0**exponent)


@helper
def _by_lcurve(solver: Solver, angle: int, energy: float) -> float:
    """The corner of log ‖x‖ against log misfit: the point farthest below the chord of its ends."""
    count = round((HIGHEST_EXPONENT - LOWEST_EXPONENT) / LCURVE_STEP) + 1
    curve = stack_array((count, 2), 0.0)
    for index in range(count):
        penalty = 10.0 ** (LOWEST_EXPONENT + index * LCURVE_STEP)
        curve[index, 0] = math.log(nnls.solve(solver, angle, penalty, energy) + 1e-30)
        curve[index, 1] = math.log(nnls.squared_norm(solver) + 1e-30)
    run, rise = curve[-1, 0] - curve[0, 0], curve[-1, 1] - curve[0, 1]
    corner, deepest = 0, 0.0
    for index in range(count):
        depth = rise * (curve[index, 0] - curve[0, 0]) - run * (curve[index, 1] - curve[0, 1])
        if depth > deepest:
            corner, deepest = index, depth
    return float(10.0 ** (LOWEST_EXPONENT + corner * LCURVE_STEP))
