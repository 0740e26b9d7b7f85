"""A Bloch-McConnell simulator: Eqs. 1 to 7 of Jang et al., integrated through the RF waveforms.

It shares no solution code with the closed form, which it is there to check. The state is
(Mx, My) of the fast and the slow pool, Mz of all three, and a constant 1 that carries recovery.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .coherences import spoiled_steady_state
from .envelopes import Envelope, usual_envelope
from .lineshape import SUPER_LORENTZIAN, Lineshape
from .protocol import GYROMAGNETIC_RATIO, Protocol, Pulse, Series
from .tissue import Tissue, Value

STEP = 2e-6  # s
FLUID_T2, FLUID_DIFFUSIVITY = 1.2, 3e-9  # s and m²/s
_XF, _YF, _XS, _YS, _ZF, _ZS, _ZR, _ONE = range(8)
_IS_LONGITUDINAL = np.arange(8) >= _ZF
_Decay = tuple[float, float]  # T2 or T2*, of the fast and the slow pool


@dataclass(frozen=True)
class Surroundings:
    """What the signal depends on beyond the paper's parameters.

    T2* sets the echoes. The true T2 sets direct saturation by a pulse before the excitation, and
    how much transverse magnetization outlasts a repetition under real spoiling.
    """

    t2_fast: float = 0.018
    t2_slow: float = 0.050
    diffusivity: float = 0.8e-9  # m²/s
    off_resonance: float = 0.0  # Hz, of all pools
    line_centre: float = 0.0  # Hz, of the restricted pool from water: MT asymmetry


@dataclass(frozen=True)
class SteadyState:
    """The magnetization of one series, in units of M0."""

    longitudinal: np.ndarray  # of each pool, just before excitation
    transverse: np.ndarray  # complex, shape (echoes, 2): the fast and the slow pool


class Simulator:
    """One tissue at one B1+. The excitation is a hard pulse, and echoes count from its middle.

    A pulse after the excitation starts as that ends. One before it ends its gap before that
    starts, and a gradient spoils what it has tipped. By default the first is a Fermi pulse and the
    second a Gaussian. Spoiling is perfect, unless a series gives its RF phase increment.
    """

    def __init__(
        self,
        tissue: Tissue,
        b1: float = 1.0,
        lineshape: Lineshape = SUPER_LORENTZIAN,
        *,
        surroundings: Surroundings | None = None,
        envelope: Callable[[Pulse], Envelope] = usual_envelope,
        step: float = STEP,
    ) -> None:
        self._tissue, self._b1, self._lineshape = tissue, b1, lineshape
        self._surroundings = surroundings = surroundings or Surroundings()
        self._envelope, self._step = envelope, step
        self._t2star = float(tissue.t2star_fast), float(tissue.t2star_slow)
        self._t2 = surroundings.t2_fast, surroundings.t2_slow
        self._rates = {
            decay: _relaxation_and_exchange(tissue, decay, surroundings.off_resonance)
            for decay in (self._t2star, self._t2)
        }
        self._through_pulse = cache(self._integrate_pulse)
        self._through_delay = cache(self._integrate_delay)

    def signal(self, protocol: Protocol) -> np.ndarray:
        """Magnitudes, ordered as by the closed form."""
        return np.abs(self.complex_signal(protocol))

    def complex_signal(self, protocol: Protocol) -> np.ndarray:
        """The phase is 0 at mid-excitation, and falls with time where the frequency is higher."""
        echoes = [self.steady_state(series).transverse for series in protocol.series]
        signals, share = -1j * np.concatenate(echoes).sum(axis=1), self._tissue.f_csf
        if share:
            signals = (1 - share) * signals + share * self._fluid().complex_signal(protocol)
        return np.asarray(signals)

    def _fluid(self) -> "Simulator":
        tissue = self._tissue
        water = replace(water_alone(tissue), t1_slow=tissue.t1_csf, t2star_slow=tissue.t2star_csf)
        surroundings = replace(self._surroundings, t2_slow=FLUID_T2, diffusivity=FLUID_DIFFUSIVITY)
        return Simulator(
            water, self._b1, surroundings=surroundings, envelope=self._envelope, step=self._step
        )

    def steady_state(self, series: Series) -> SteadyState:
        """The magnetization that a series settles at, without any fluid."""
        if min(series.echo_times) < series.rf_end - 1e-9:
            raise ValueError(
                f"the first echo of the {series.label} series lies within its RF pulses"
            )
        prepared = self._preparation(series, self._t2star)
        if series.spoiling_increment is None:
            repetition = np.diag(_IS_LONGITUDINAL) @ self._rest(series, self._t2star) @ prepared
            start = np.zeros(8)
            start[_ZF:] = *self._tissue.m0 * np.array(_fractions(self._tissue)), 1
            before = np.linalg.matrix_power(repetition, 2**14) @ start  # that many repetitions
        else:
            repetition = self._rest(series, self._t2) @ self._preparation(series, self._t2)
            before = spoiled_steady_state(repetition, series, self._surroundings.diffusivity)
        states = np.array(
            [
                self._through_delay(max(time - series.rf_end, 0), self._t2star) @ prepared @ before
                for time in series.echo_times
            ]
        )
        return SteadyState(before[_ZF:_ONE], states[:, [_XF, _XS]] + 1j * states[:, [_YF, _YS]])

    def _preparation(self, series: Series, decay: _Decay) -> np.ndarray:
        """From the start of the excitation to the end of the RF that precedes the echoes."""
        duration, pulse = series.excitation_duration, series.pulse
        nutation = self._b1 * math.radians(series.flip_angle) / duration
        excited = self._integrate(lambda time: np.full_like(time, nutation), duration, 0, decay)
        if pulse and not pulse.is_before:
            return np.asarray(self._through_pulse(pulse, decay) @ excited)
        return excited

    def _rest(self, series: Series, decay: _Decay) -> np.ndarray:
        """From there to the next excitation."""
        rest, pulse = series.echo_window[1] - series.rf_end, series.pulse
        free = self._through_delay(max(rest - series.excitation_duration / 2, 0), decay)
        if not (pulse and pulse.is_before):
            return free
        untipped = _IS_LONGITUDINAL[:, None] == _IS_LONGITUDINAL
        saturated = self._through_pulse(pulse, self._t2) * untipped
        return np.asarray(self._through_delay(pulse.gap, decay) @ saturated @ free)

    def _integrate_pulse(self, pulse: Pulse, decay: _Decay) -> np.ndarray:
        envelope = self._envelope(pulse)
        peak = self._b1 * GYROMAGNETIC_RATIO

        def nutation(time: np.ndarray) -> np.ndarray:
            return np.asarray(peak * envelope(time) * np.exp(-2j * np.pi * pulse.offset * time))

        return self._integrate(nutation, pulse.duration, pulse.offset, decay)

    def _integrate_delay(self, duration: float, decay: _Decay) -> np.ndarray:
        count, rates = max(round(duration / STEP), 1), self._rates[decay]
        return np.linalg.matrix_power(_runge_kutta(rates, rates, rates, duration / count), count)

    def _integrate(
        self, nutation: Envelope, duration: float, offset: float, decay: _Decay
    ) -> np.ndarray:
        """The matrix that takes the state through a waveform ω1(t), in rad/s."""
        # Far off resonance the steps shorten, to keep forty in each cycle of the RF.
        count = max(round(duration / self._step), math.ceil(40 * abs(offset) * duration), 1)
        omega = nutation(np.linspace(0, duration, 2 * count + 1))
        rates = np.tile(self._rates[decay], (len(omega), 1, 1))
        for x, y, z in ((_XF, _YF, _ZF), (_XS, _YS, _ZS)):
            rates[:, x, z], rates[:, z, x] = -omega.imag, omega.imag
            rates[:, y, z], rates[:, z, y] = omega.real, -omega.real
        centre = self._surroundings.off_resonance + self._surroundings.line_centre
        absorption = self._lineshape.absorption(offset - centre if offset else 0)
        rates[:, _ZR, _ZR] -= np.pi * np.abs(omega) ** 2 * absorption

        steps = _runge_kutta(rates[:-1:2], rates[1::2], rates[2::2], duration / count)
        while len(steps) > 1:  # in pairs, so that NumPy does the looping
            paired = len(steps) // 2 * 2
            steps = np.concatenate([steps[1:paired:2] @ steps[:paired:2], steps[paired:]])
        return np.asarray(steps[0])


def water_alone(tissue: Tissue) -> Tissue:
    """Its slow pool and nothing else."""
    others = (name for name in vars(tissue) if name.startswith(("f_", "k_")))
    return replace(tissue, **dict.fromkeys(others, 0.0))


def _fractions(tissue: Tissue) -> tuple[float, float, float]:
    return float(tissue.f_fast), float(tissue.f_slow), float(tissue.f_restricted)


def _relaxation_and_exchange(tissue: Tissue, decay: _Decay, off_resonance: float) -> np.ndarray:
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
    for x, y, t2, frequency in (
        (_XF, _YF, decay[0], off_resonance + tissue.fast_shift),
        (_XS, _YS, decay[1], off_resonance),
    ):
        rates[[x, y], [x, y]] -= 1 / t2
        rates[x, y], rates[y, x] = 2 * np.pi * frequency, -2 * np.pi * frequency
    for z, t1, size in (
        (_ZF, tissue.t1_fast, fast),
        (_ZS, tissue.t1_slow, slow),
        (_ZR, tissue.t1_restricted, restricted),
    ):
        rates[z, [z, _ONE]] += np.array([-1 / t1, tissue.m0 * size / t1])
    return rates


def _runge_kutta(start: np.ndarray, middle: np.ndarray, end: np.ndarray, step: float) -> np.ndarray:
    """The classical fourth-order step of a linear system, as a matrix."""
    first = start
    second = middle @ (np.eye(8) + step / 2 * first)
    third = middle @ (np.eye(8) + step / 2 * second)
    fourth = end @ (np.eye(8) + step * third)
    return np.asarray(np.eye(8) + step / 6 * (first + 2 * second + 2 * third + fourth))
