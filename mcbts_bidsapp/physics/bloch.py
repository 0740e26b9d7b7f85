"""A Bloch-McConnell simulator: Eqs. 1 to 7 of Jang et al., integrated through the RF waveforms.

It shares no solution code with the closed form, which it is there to check. The state is
(Mx, My) of the fast and the slow pool, Mz of all three, and a constant 1 that carries recovery.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from .lineshape import SUPER_LORENTZIAN, Lineshape
from .protocol import FERMI_RMS_OVER_PEAK, GYROMAGNETIC_RATIO, Protocol, Pulse, Series
from .tissue import Tissue, Value

STEP = 2e-6  # s
_XF, _YF, _XS, _YS, _ZF, _ZS, _ZR, _ONE = range(8)
_FERMI_EDGE = 0.01  # of the peak, at both ends of the pulse


@dataclass(frozen=True)
class SteadyState:
    longitudinal: np.ndarray  # of each pool, just before excitation
    transverse: np.ndarray  # complex, shape (echoes, 2): the fast and the slow pool


class Simulator:
    """One tissue at one B1+. The excitation is a hard pulse, and the other a Fermi pulse.

    The Fermi pulse starts as the excitation ends, echo times count from mid-excitation, and
    transverse magnetization is spoiled perfectly before each excitation.
    """

    def __init__(
        self, tissue: Tissue, b1: float = 1.0, lineshape: Lineshape = SUPER_LORENTZIAN
    ) -> None:
        self._tissue, self._b1, self._lineshape = tissue, b1, lineshape
        self._relaxation = _relaxation_and_exchange(tissue)
        self._through_pulse = cache(self._integrate_pulse)
        self._through_delay = cache(self._integrate_delay)

    def signal(self, protocol: Protocol) -> np.ndarray:
        """Magnitudes, ordered as by the closed form."""
        echoes = (self.steady_state(series).transverse for series in protocol.series)
        return np.abs(np.concatenate(list(echoes)).sum(axis=1))

    def steady_state(self, series: Series) -> SteadyState:
        duration, pulse = series.excitation_duration, series.pulse
        nutation = self._b1 * math.radians(series.flip_angle) / duration
        prepared = self._integrate(lambda time: np.full_like(time, nutation), duration, offset=0)
        rf_end = series.rf_end
        if pulse:
            prepared = self._through_pulse(pulse) @ prepared
        if min(series.echo_times) < rf_end - 1e-9:
            raise ValueError(
                f"the first echo of the {series.label} series lies within its RF pulses"
            )

        spoiler = np.diag([0.0, 0, 0, 0, 1, 1, 1, 1])
        rest = max(series.repetition_time - duration / 2 - rf_end, 0)
        repetition = spoiler @ self._through_delay(rest) @ prepared
        start = np.zeros(8)
        start[_ZF:] = *self._tissue.m0 * np.array(_fractions(self._tissue)), 1
        before = np.linalg.matrix_power(repetition, 2**14) @ start  # that many repetitions
        states = np.array(
            [
                self._through_delay(max(time - rf_end, 0)) @ prepared @ before
                for time in series.echo_times
            ]
        )
        return SteadyState(before[_ZF:_ONE], states[:, [_XF, _XS]] + 1j * states[:, [_YF, _YS]])

    def _integrate_pulse(self, pulse: Pulse) -> np.ndarray:
        envelope = fermi_envelope(pulse)
        peak = self._b1 * GYROMAGNETIC_RATIO

        def nutation(time: np.ndarray) -> np.ndarray:
            return np.asarray(peak * envelope(time) * np.exp(-2j * np.pi * pulse.offset * time))

        return self._integrate(nutation, pulse.duration, pulse.offset)

    def _integrate_delay(self, duration: float) -> np.ndarray:
        count = max(round(duration / STEP), 1)
        step = _runge_kutta(self._relaxation, self._relaxation, self._relaxation, duration / count)
        return np.linalg.matrix_power(step, count)

    def _integrate(
        self, nutation: Callable[[np.ndarray], np.ndarray], duration: float, offset: float
    ) -> np.ndarray:
        """The matrix that takes the state through a waveform ω1(t), in rad/s."""
        # Far off resonance the steps shorten, to keep forty in each cycle of the RF.
        count = max(round(duration / STEP), math.ceil(40 * abs(offset) * duration), 1)
        omega = nutation(np.linspace(0, duration, 2 * count + 1))
        rates = np.tile(self._relaxation, (len(omega), 1, 1))
        for x, y, z in ((_XF, _YF, _ZF), (_XS, _YS, _ZS)):
            rates[:, x, z], rates[:, z, x] = -omega.imag, omega.imag
            rates[:, y, z], rates[:, z, y] = omega.real, -omega.real
        rates[:, _ZR, _ZR] -= np.pi * np.abs(omega) ** 2 * self._lineshape.absorption(offset)

        total = np.eye(8)
        for step in _runge_kutta(rates[:-1:2], rates[1::2], rates[2::2], duration / count):
            total = step @ total
        return total


def fermi_envelope(pulse: Pulse) -> Callable[[np.ndarray], np.ndarray]:
    """B1(t) in µT: flat on top, with the edge width that gives the pulse's RMS."""
    peak, half = pulse.b1_peak or pulse.b1_rms / FERMI_RMS_OVER_PEAK, pulse.duration / 2
    midpoints = (np.arange(4000) + 0.5) / 4000 * pulse.duration

    def shape(time: np.ndarray, width: float) -> np.ndarray:
        return np.asarray(
            expit((half - np.abs(time - half)) / width + math.log(_FERMI_EDGE / (1 - _FERMI_EDGE)))
        )

    def rms(width: float) -> float:
        return float(np.sqrt(np.mean(shape(midpoints, width) ** 2)))

    narrowest, widest = half * 1e-3, half / 5
    wanted = np.clip(pulse.b1_rms / peak, rms(widest), rms(narrowest))
    width = brentq(lambda width: rms(width) - wanted, narrowest, widest)
    return lambda time: pulse.b1_rms / rms(width) * shape(time, width)


def _fractions(tissue: Tissue) -> tuple[float, float, float]:
    return float(tissue.f_fast), float(tissue.f_slow), float(tissue.f_restricted)


def _relaxation_and_exchange(tissue: Tissue) -> np.ndarray:
    """Eqs. 1 to 7 with no RF, as d state / dt = rates @ state."""
    rates = np.zeros((8, 8))
    fast, slow, restricted = _fractions(tissue)

    def exchange(
        source: int, target: int, rate: Value, source_size: float, target_size: float
    ) -> None:
        back = rate * source_size / target_size if target_size else 0.0
        rates[[source, target], source] += np.array([-rate, rate])
        rates[[source, target], target] += np.array([back, -back])

    for in_slow, in_fast in ((_XS, _XF), (_YS, _YF), (_ZS, _ZF)):
        exchange(in_slow, in_fast, tissue.k_slow_fast, slow, fast)
    exchange(_ZF, _ZR, tissue.k_fast_restricted, fast, restricted)
    exchange(_ZS, _ZR, tissue.k_slow_restricted, slow, restricted)
    for axes, t2star in (([_XF, _YF], tissue.t2star_fast), ([_XS, _YS], tissue.t2star_slow)):
        rates[axes, axes] -= 1 / t2star
    for z, t1, size in (
        (_ZF, tissue.t1_fast, fast),
        (_ZS, tissue.t1_slow, slow),
        (_ZR, tissue.t1_restricted, restricted),
    ):
        rates[z, [z, _ONE]] += np.array([-1 / t1, tissue.m0 * size / t1])
    rates[_XF, _YF], rates[_YF, _XF] = 2 * np.pi * tissue.fast_shift, -2 * np.pi * tissue.fast_shift
    return rates


def _runge_kutta(start: np.ndarray, middle: np.ndarray, end: np.ndarray, step: float) -> np.ndarray:
    """The classical fourth-order step of a linear system, as a matrix."""
    first = start
    second = middle @ (np.eye(8) + step / 2 * first)
    third = middle @ (np.eye(8) + step / 2 * second)
    fourth = end @ (np.eye(8) + step * third)
    return np.asarray(np.eye(8) + step / 6 * (first + 2 * second + 2 * third + fourth))
