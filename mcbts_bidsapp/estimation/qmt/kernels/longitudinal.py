"""The steady state of Mz and its derivatives, for `signal.evaluate`."""

from typing import Any

import numpy as np

from ....compiled.decorators import helper, inlined
from ....compiled.lanes import Lanes, spread, stack_array
from . import algebra as la
from .layout import EFFECTS, KEPT, SATURATION, SINE, Timing


@helper
def excite(
    m0: Lanes, systems: Any, moves_mz: np.ndarray, timing: Timing, transmit: Any, excited: Any
) -> None:
    """Eq. 19: the transverse water magnetization of each series just after excitation."""
    system, zero = systems[0], spread(0.0)
    # One repetition takes Mz to cycle[0] @ Mz + cycle[1].
    cycles = stack_array(systems.shape, (system.longitudinal, system.root))
    levels = stack_array(systems.shape, system.root)
    free_modes = la.diagonalize(system.longitudinal)

    for series in range(len(excited)):
        first, is_start = EFFECTS * series, True
        for stretch in range(3):
            time = timing.stretches[series, stretch]
            if not (time and timing.new_timing[series]):
                continue
            if stretch == 1:
                rates = transmit[first + SATURATION :]
                modes = _saturate(systems, moves_mz, (rates[0], rates[1], rates[2]), levels)
            else:
                modes = free_modes
                for column in range(len(systems)):
                    levels[column] = systems[column].root
            _evolve(systems, moves_mz, modes, levels, time, is_start, cycles)
            is_start = False

        kept = transmit[first + KEPT], transmit[first + KEPT + 1], transmit[first + KEPT + 2]
        lost = la.scale_columns(cycles[0][0], (-kept[0], -kept[1], -kept[2]))
        repeat = la.inverse(la.add_matrices(la.identity(), lost))
        steady = la.apply(repeat, cycles[0][1])
        after, tipped = la.times(kept, steady), m0 * transmit[first + SINE]
        excited[series, 0] = tipped * steady[0], tipped * steady[1]
        for column in range(1, len(systems)):
            excited[series, column] = zero, zero
            if moves_mz[column]:
                push = la.add(la.apply(cycles[column][0], after), cycles[column][1])
                excited[series, column] = (
                    tipped * la.dot(repeat[0], push),
                    tipped * la.dot(repeat[1], push),
                )


@inlined
def _saturate(systems: Any, moves_mz: np.ndarray, rates: la.Vector, levels: Any) -> la.Modes:
    """Fill in the lower level that Mz heads for during the pulse; return the system's modes."""
    (ff, fs, fr), (_, ss, sr), (_, _, rr) = systems[0].longitudinal
    matrix = (ff - rates[0], fs, fr), (fs, ss - rates[1], sr), (fr, sr, rr - rates[2])
    undo, minus = la.inverse(matrix), spread(-1.0)
    levels[0] = level = la.scale(minus, la.apply(undo, systems[0].recovery))
    for column in range(1, len(systems)):
        if moves_mz[column]:
            push = la.add(systems[column].recovery, la.apply(systems[column].longitudinal, level))
            levels[column] = la.scale(minus, la.apply(undo, push))
    return la.diagonalize(matrix)


@inlined
def _evolve(
    systems: Any,
    moves_mz: np.ndarray,
    modes: la.Modes,
    levels: Any,
    time: float,
    is_start: bool,
    cycles: Any,
) -> None:
    """Eqs. 16 and 17: extend the cycles by a stretch in which Mz heads for a level."""
    propagator, weights = la.exponential(modes, time)
    before = la.identity() if is_start else cycles[0][0]
    deficit = levels[0] if is_start else la.subtract(levels[0], cycles[0][1])
    cycles[0] = (
        la.product(propagator, before),
        la.subtract(levels[0], la.apply(propagator, deficit)),
    )
    for column in range(1, len(cycles)):
        if not moves_mz[column]:
            continue
        d_level = d_deficit = levels[column]
        d_cycle = d_propagator = la.exponential_derivative(
            modes, weights, systems[column].longitudinal
        )
        if not is_start:
            d_before, d_gain = cycles[column]
            d_deficit = la.subtract(d_level, d_gain)
            d_cycle = la.add_matrices(
                la.product(d_propagator, before), la.product(propagator, d_before)
            )
        d_left = la.add(la.apply(d_propagator, deficit), la.apply(propagator, d_deficit))
        cycles[column] = d_cycle, la.subtract(d_level, d_left)
