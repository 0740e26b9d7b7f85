"""The signal of `physics.steady_state` and its exact derivatives, for a batch of voxels.

Each pool's magnetization is divided by the root of its fraction. Detailed balance then makes
A_z and A_xy symmetric, which gives their exponentials and derivatives closed forms.
A column of the Jacobian is the derivative along one coordinate. Column 0 is log M0, whose
derivative is the signal itself.
"""

import math
from typing import Any

from ....compiled.complex_lanes import any_exp, any_sqrt, imaginary, make_complex, real
from ....compiled.decorators import helper, inlined
from ....compiled.lanes import Lanes, angle, exp, spread, stack_array
from .layout import COSINE, EFFECTS, SINE, Columns, Rows, System, Timing
from .longitudinal import excite


@helper
def evaluate(
    coordinates: Any, columns: Columns, timing: Timing, transmit: Any, jacobian: Any
) -> None:
    """Fill jacobian[column, point] with the magnitude's, and if there is room, then the phase's.

    Of the phase, column 0 holds the phase itself, less that of the Bloch-Siegert shift.
    """
    rows, count, zero = columns.rows, len(columns.along), spread(0.0)
    tissue, m0 = _tissue(coordinates, rows), exp(coordinates[rows.m0])
    systems = stack_array((count,), _system(tissue, rows, columns.along[0]))
    for column in range(count):
        systems[column] = _system(tissue, rows, columns.along[column])
    fluid = coordinates[rows.f_csf] if rows.f_csf >= 0 else zero
    excited = stack_array((len(timing.repetition_times), count), (zero, zero))
    excite(m0 * (1.0 - fluid), systems, columns.moves_mz, timing, transmit, excited)

    quadrature = stack_array((count, len(timing.time_of_point)), zero)
    if rows.fast_shift < 0:
        _read_out(systems, zero, zero, columns, timing, excited, jacobian, quadrature)
    else:
        turn = make_complex(zero, spread(-2.0 * math.pi))
        shift = coordinates[rows.fast_shift]
        _read_out(systems, turn, shift, columns, timing, excited, jacobian, quadrature)
    if rows.f_csf >= 0:
        _add_fluid(coordinates, columns, timing, transmit, jacobian, quadrature)
    if rows.fast_shift >= 0:
        _to_polar(jacobian, quadrature)


@inlined
def _tissue(coordinates: Any, rows: Rows) -> tuple[Any, ...]:
    powers = stack_array(coordinates.shape, spread(0.0))
    for row in range(len(coordinates)):
        powers[row] = exp(-coordinates[row])
    f_restricted, mwf = 1.0 / (1.0 + powers[rows.f_restricted]), 1.0 / (1.0 + powers[rows.mwf])
    water = 1.0 - f_restricted
    root = math.sqrt(mwf * water), math.sqrt((1.0 - mwf) * water), math.sqrt(f_restricted)
    r1 = powers[rows.t1_fast], powers[rows.t1_slow], powers[rows.t1_restricted]
    exchange = (
        1.0 / powers[rows.exchange_fast_restricted],
        1.0 / powers[rows.exchange_slow_restricted],
        1.0 / powers[rows.exchange_slow_fast],
    )
    return f_restricted, mwf, root, r1, exchange, powers[rows.t2star_fast], powers[rows.t2star_slow]


@inlined
def _system(tissue: tuple[Any, ...], rows: Rows, along: int) -> System:
    """The system's derivative along a coordinate, or for M0 the system itself.

    Every term is a product of parameters, so its derivative is the term times the sum of their
    logarithmic derivatives. `same` is 1 where the term itself is wanted, and all those are 0.
    """
    f_restricted, mwf, (f, s, r), (r1_f, r1_s, r1_r), (k_fr, k_sr, k_sf), r2_f, r2_s = tissue
    same = 1.0 * (along == rows.m0)
    by_restricted, by_mwf = 0.5 * (along == rows.f_restricted), 0.5 * (along == rows.mwf)
    d_f = by_mwf * (1.0 - mwf) - by_restricted * f_restricted
    d_s = -by_mwf * mwf - by_restricted * f_restricted
    d_r = by_restricted * (1.0 - f_restricted)
    d_r1_f, d_r1_s, d_r1_r = (
        same - (along == rows.t1_fast),
        same - (along == rows.t1_slow),
        same - (along == rows.t1_restricted),
    )
    d_fr, d_sr, d_sf = (
        same + (along == rows.exchange_fast_restricted),
        same + (along == rows.exchange_slow_restricted),
        same + (along == rows.exchange_slow_fast),
    )

    fast_to_slow = k_sf * s * s * (d_sf + 2.0 * d_s)
    slow_to_fast = k_sf * f * f * (d_sf + 2.0 * d_f)
    from_fast = r1_f * d_r1_f + fast_to_slow + k_fr * r * r * (d_fr + 2.0 * d_r)
    from_slow = r1_s * d_r1_s + slow_to_fast + k_sr * r * r * (d_sr + 2.0 * d_r)
    from_restricted = (
        r1_r * d_r1_r + k_fr * f * f * (d_fr + 2.0 * d_f) + k_sr * s * s * (d_sr + 2.0 * d_s)
    )
    fs = k_sf * f * s * (d_sf + d_f + d_s)
    fr = k_fr * f * r * (d_fr + d_f + d_r)
    sr = k_sr * s * r * (d_sr + d_s + d_r)
    return System(
        (f * (same + d_f), s * (same + d_s), r * (same + d_r)),
        (r1_f * f * (d_r1_f + d_f), r1_s * s * (d_r1_s + d_s), r1_r * r * (d_r1_r + d_r)),
        ((-from_fast, fs, fr), (fs, -from_slow, sr), (fr, sr, -from_restricted)),
        (
            -r2_f * (same - (along == rows.t2star_fast)) - fast_to_slow,
            fs,
            -r2_s * (same - (along == rows.t2star_slow)) - slow_to_fast,
        ),
    )


@helper
def _read_out(
    systems: Any,
    turn: Any,
    shift: Lanes,
    columns: Columns,
    timing: Timing,
    excited: Any,
    in_phase: Any,
    quadrature: Any,
) -> None:
    """Eq. 20. `turn` is -2πi, or a real 0 for a model without a shift, which is then all real.

    With A_xy = mean + N, where N = [[half, fs], [fs, -half]] and N² = root², the exponential is
    even + odd·N, where even = exp(mean·t)·cosh(root·t) and odd = exp(mean·t)·sinh(root·t) / root.
    """
    times, count = timing.echo_times, len(systems)
    (ff, fs, ss), (w_fast, w_slow, _) = systems[0].transverse, systems[0].root
    mean, half = 0.5 * (ff + ss + turn * shift), 0.5 * (ff - ss + turn * shift)
    root = any_sqrt(half * half + fs * fs)
    over_root = 1.0 / root
    n_fast, n_slow = half * w_fast + fs * w_slow, fs * w_fast - half * w_slow
    terms = stack_array(times.shape, (root, root, root))
    readout = stack_array((len(times), count), (root, root))  # per unit of each excited pool
    for index in range(len(times)):
        a, b = any_exp((mean + root) * times[index]), any_exp((mean - root) * times[index])
        even, odd = 0.5 * (a + b), 0.5 * (a - b) * over_root
        terms[index] = even, odd, (times[index] * even - odd) * over_root * over_root
        readout[index, 0] = even * w_fast + odd * n_fast, even * w_slow + odd * n_slow

    for column in range(1, count):
        if not columns.moves_mxy[column]:
            continue
        (d_ff, d_fs, d_ss), (dw_fast, dw_slow, _) = systems[column].transverse, systems[column].root
        d_fast = d_ff + turn * (1.0 * (columns.along[column] == columns.rows.fast_shift))
        d_mean, d_half = 0.5 * (d_fast + d_ss), 0.5 * (d_fast - d_ss)
        growth = half * d_half + fs * d_fs  # half the derivative of root²
        dn_fast = d_half * w_fast + d_fs * w_slow + half * dw_fast + fs * dw_slow
        dn_slow = d_fs * w_fast - d_half * w_slow + fs * dw_fast - half * dw_slow
        for index in range(len(times)):
            time, (even, odd, curved) = times[index], terms[index]
            d_even = time * (d_mean * even + growth * odd)
            d_odd = time * d_mean * odd + growth * curved
            readout[index, column] = (
                d_even * w_fast + even * dw_fast + d_odd * n_fast + odd * dn_fast,
                d_even * w_slow + even * dw_slow + d_odd * n_slow + odd * dn_slow,
            )

    starts, is_complex = timing.series_starts, columns.rows.fast_shift >= 0
    for series in range(len(excited)):
        fast, slow = excited[series, 0]
        for point in range(starts[series], starts[series + 1]):
            index = timing.time_of_point[point]
            from_fast, from_slow = readout[index, 0]
            for column in range(count):
                d_fast_water, d_slow_water = excited[series, column]
                total = from_fast * d_fast_water + from_slow * d_slow_water
                if column > 0 and columns.moves_mxy[column]:
                    d_from_fast, d_from_slow = readout[index, column]
                    total = total + (d_from_fast * fast + d_from_slow * slow)
                in_phase[column, point] = real(total)
                if is_complex:
                    quadrature[column, point] = imaginary(total)


@helper
def _add_fluid(
    coordinates: Any,
    columns: Columns,
    timing: Timing,
    transmit: Any,
    in_phase: Any,
    quadrature: Any,
) -> None:
    """A pool that obeys Ernst's equation, in phase with the slow pool."""
    rows, starts, times = columns.rows, timing.series_starts, timing.echo_times
    m0, share = exp(coordinates[rows.m0]), coordinates[rows.f_csf]
    r1, r2 = exp(-coordinates[rows.t1_csf]), exp(-coordinates[rows.t2star_csf])
    per_share = -1.0 / (1.0 - share)  # the tissue's logarithmic derivative
    decays = stack_array(times.shape, m0)
    for index in range(len(times)):
        decays[index] = exp(-r2 * times[index])
    for series in range(len(starts) - 1):
        spent = r1 * timing.repetition_times[series]
        cosine = transmit[EFFECTS * series + COSINE]
        left = exp(-spent)
        repeats = 1.0 / (1.0 - left * cosine)
        tipped = m0 * transmit[EFFECTS * series + SINE] * repeats
        by_t1 = tipped * repeats * (cosine - 1.0) * left * spent
        for column in range(len(in_phase) - 1, -1, -1):  # column 0 is needed until the last
            along = columns.along[column]
            if column and along != rows.f_csf and along != rows.t1_csf and along != rows.t2star_csf:
                continue
            for point in range(starts[series], starts[series + 1]):
                index = timing.time_of_point[point]
                fluid = tipped * (1.0 - left) * decays[index]
                if along == rows.f_csf:
                    in_phase[column, point] = fluid + per_share * in_phase[0, point]
                    quadrature[column, point] = per_share * quadrature[0, point]
                elif along == rows.t1_csf:
                    in_phase[column, point] = share * by_t1 * decays[index]
                elif along == rows.t2star_csf:
                    in_phase[column, point] = share * fluid * r2 * times[index]
                else:
                    in_phase[0, point] += share * fluid


@helper
def _to_polar(jacobian: Any, quadrature: Any) -> None:
    count, points = quadrature.shape
    with_phase = jacobian.shape[1] > points
    for point in range(points):
        x, y = jacobian[0, point], quadrature[0, point]
        length = math.sqrt(x * x + y * y + 1e-200)
        over_length = 1.0 / length
        cosine, sine = x * over_length, y * over_length
        jacobian[0, point] = length
        if with_phase:
            jacobian[0, points + point] = angle(x, y, length)
        for column in range(1, count):
            dx, dy = jacobian[column, point], quadrature[column, point]
            jacobian[column, point] = cosine * dx + sine * dy
            if with_phase:
                jacobian[column, points + point] = (cosine * dy - sine * dx) * over_length
