"""The closed-form MC BTS signal, written to be held against Eqs. 10 to 22 of Jang et al.

Pools are ordered fast, slow, restricted. Matrices lie in the last two axes, after any voxel axes.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from .lineshape import SUPER_LORENTZIAN, Lineshape
from .parameters import is_extended
from .protocol import Protocol, Series
from .tissue import Tissue, Value


class PulseEffects(NamedTuple):
    """The triples are for the fast, the slow and the restricted pool."""

    sine: Value  # of the flip angle
    cosine: Value
    kept: tuple[Value, Value, Value]  # the share of Mz that the excitation leaves
    saturation: tuple[Value, Value, Value]  # during the off-resonance pulse, in 1/s


def pulse_effects(series: Series, b1: Value, lineshape: Lineshape, finite: bool) -> PulseEffects:
    """Eqs. 8 and 18. With `finite`, water also relaxes while the RF holds it away from z.

    A pulse before the excitation always saturates water, since it is much nearer resonance.
    """
    flip, power, pulse = b1 * np.radians(series.flip_angle), b1**2, series.pulse
    sine, cosine = np.sin(flip), np.cos(flip)
    fast, slow = cosine, cosine
    if finite:  # to first order in the duration over T2
        spared = series.excitation_duration / 2 * (np.sinc(flip / np.pi) - cosine)
        fast, slow = (cosine + spared / t2 for t2 in lineshape.t2_water)
    direct = lineshape.water_rates(pulse) if pulse and (finite or pulse.is_before) else (0.0, 0.0)
    return PulseEffects(
        sine,
        cosine,
        (fast, slow, np.exp(-power * lineshape.excitation_exponent(series))),
        (power * direct[0], power * direct[1], power * lineshape.pulse_rate(pulse)),
    )


def repetition(series: Series) -> list[tuple[float, bool]]:
    """From one excitation to the next: each stretch's duration, and whether the pulse is on."""
    time, pulse = series.repetition_time, series.pulse
    if pulse is None:
        return [(time, False)]
    if not pulse.is_before:
        return [(pulse.duration, True), (time - pulse.duration, False)]
    return [(time - pulse.duration - pulse.gap, False), (pulse.duration, True), (pulse.gap, False)]


def signal(
    tissue: Tissue,
    protocol: Protocol,
    b1: Value = 1.0,
    *,
    lineshape: Lineshape = SUPER_LORENTZIAN,
    model: str = "paper",
    phase: bool = False,
) -> np.ndarray:
    """Steady-state magnitudes, series by series and echo fastest: shape (..., protocol.size).

    `b1` is the transmit field relative to nominal. It broadcasts against the tissue's fields.
    The "extended" model allows for finite pulses. With `phase`, the signals are complex.
    """
    finite = is_extended(model)
    total = transverse_magnetization(tissue, protocol, b1, lineshape, finite).sum(axis=-1)
    if np.any(tissue.f_csf):
        share = np.asarray(tissue.f_csf)[..., None]
        total = (1 - share) * total + share * _fluid(tissue, protocol, np.asarray(b1, dtype=float))
    return total if phase else np.abs(total)


def transverse_magnetization(
    tissue: Tissue,
    protocol: Protocol,
    b1: Value = 1.0,
    lineshape: Lineshape = SUPER_LORENTZIAN,
    finite: bool = False,
) -> np.ndarray:
    """Eqs. 20 and 22: each water pool's complex magnetization, shape (..., protocol.size, 2)."""
    a_xy = transverse_matrix(tissue)
    decay = cache(lambda echo_time: expm(a_xy * echo_time))  # series share their echo times
    b1 = np.asarray(b1, dtype=float)
    echoes = []
    for series in protocol.series:
        water = longitudinal_magnetization(tissue, series, b1, lineshape, finite)[..., :2]
        excited = (water * _tipped(series, b1)[..., None])[..., None]
        echoes += [(decay(echo_time) @ excited)[..., 0] for echo_time in series.echo_times]
    return np.stack(echoes, axis=-2)


def longitudinal_magnetization(
    tissue: Tissue,
    series: Series,
    b1: Value = 1.0,
    lineshape: Lineshape = SUPER_LORENTZIAN,
    finite: bool = False,
) -> np.ndarray:
    """Eq. 19: Mz of each pool just before excitation, shape (..., 3). With no pulse, Eq. 21."""
    effects = pulse_effects(series, b1, lineshape, finite)
    cycle, recovered = _diagonal(effects.kept), np.zeros((3, 1))  # Eq. 18
    for duration, is_on in repetition(series):
        propagator, recovery = _evolve(tissue, duration, effects.saturation if is_on else (0, 0, 0))
        cycle, recovered = propagator @ cycle, propagator @ recovered + recovery
    return np.linalg.solve(np.eye(3) - cycle, recovered)[..., 0]


def _tipped(series: Series, b1: np.ndarray) -> np.ndarray:
    shift = b1**2 * (series.pulse.bloch_siegert_phase if series.pulse else 0.0)
    return np.asarray(np.sin(b1 * np.radians(series.flip_angle)) * np.exp(1j * shift))


def _fluid(tissue: Tissue, protocol: Protocol, b1: np.ndarray) -> np.ndarray:
    """Ernst's equation: the pulse does not saturate so narrow a line."""
    echoes = []
    for series in protocol.series:
        left = np.exp(-series.repetition_time / tissue.t1_csf)
        steady = tissue.m0 * (1 - left) / (1 - left * np.cos(b1 * np.radians(series.flip_angle)))
        excited = steady * _tipped(series, b1)
        echoes += [excited * np.exp(-time / tissue.t2star_csf) for time in series.echo_times]
    return np.stack(echoes, axis=-1)


def longitudinal_matrix(tissue: Tissue) -> np.ndarray:
    """A_z of Eq. 13, before saturation."""
    k_fr, k_rf = tissue.k_fast_restricted, tissue.k_restricted_fast
    k_sr, k_rs = tissue.k_slow_restricted, tissue.k_restricted_slow
    k_sf, k_fs = tissue.k_slow_fast, tissue.k_fast_slow
    return _matrix(
        [
            [-1 / tissue.t1_fast - k_fr - k_fs, k_sf, k_rf],
            [k_fs, -1 / tissue.t1_slow - k_sr - k_sf, k_rs],
            [k_fr, k_sr, -1 / tissue.t1_restricted - k_rf - k_rs],
        ]
    )


def transverse_matrix(tissue: Tissue) -> np.ndarray:
    """A_xy of Eq. 12, acting on Mx + iMy, with the slow pool on resonance."""
    k_sf, k_fs = tissue.k_slow_fast, tissue.k_fast_slow
    precession = 2j * np.pi * tissue.fast_shift if np.any(tissue.fast_shift) else 0.0
    return _matrix(
        [
            [-1 / tissue.t2star_fast - k_fs - precession, k_sf],
            [k_fs, -1 / tissue.t2star_slow - k_sf],
        ]
    )


def _evolve(
    tissue: Tissue, time: float, saturation: Sequence[Value]
) -> tuple[np.ndarray, np.ndarray]:
    """Eq. 15 as a propagator and a recovery term: Mz(t) = propagator @ Mz(0) + recovery."""
    a_z = longitudinal_matrix(tissue) - _diagonal(saturation)
    equilibrium = _matrix(
        [
            [tissue.m0 * tissue.f_fast / tissue.t1_fast],
            [tissue.m0 * tissue.f_slow / tissue.t1_slow],
            [tissue.m0 * tissue.f_restricted / tissue.t1_restricted],
        ]
    )
    propagator = expm(a_z * time) if time else np.eye(3)
    return propagator, (propagator - np.eye(3)) @ np.linalg.solve(a_z, equilibrium)


def _diagonal(entries: Sequence[Value]) -> np.ndarray:
    return np.asarray(_matrix([entries]) * np.eye(3))


def _matrix(rows: Sequence[Sequence[Value | complex]]) -> np.ndarray:
    entries = np.broadcast_arrays(*(entry for row in rows for entry in row))
    return np.stack(entries, axis=-1).reshape(*entries[0].shape, len(rows), len(rows[0]))
