"""Shapes of the off-resonance pulse, for the Bloch simulator and the sequence."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from .protocol import FERMI_RMS_OVER_PEAK, Pulse

Envelope = Callable[[np.ndarray], np.ndarray]

_EDGE = 0.01  # of the peak, at both ends of the pulse
_MIDPOINTS = (np.arange(4000) + 0.5) / 4000


def usual_envelope(pulse: Pulse) -> Envelope:
    """B1 in µT against the time in seconds from the pulse's start, in the pulse's `shape`."""
    return gaussian_envelope(pulse) if pulse.shape == "GAUSSIAN" else fermi_envelope(pulse)


@lru_cache(maxsize=64)
def fermi_envelope(pulse: Pulse) -> Envelope:
    """Flat on top, with the edge width that gives the pulse's peak."""

    def shape(radius: np.ndarray, width: float) -> np.ndarray:
        return np.asarray(expit((1 - radius) / width + math.log(_EDGE / (1 - _EDGE))))

    ratio = pulse.b1_rms / pulse.b1_peak if pulse.b1_peak else FERMI_RMS_OVER_PEAK
    return _with_ratio(pulse, shape, ratio, widths=(1e-3, 0.2))


@lru_cache(maxsize=64)
def gaussian_envelope(pulse: Pulse) -> Envelope:
    """With the width that gives the pulse's peak; with no peak, cut off at 1 % of its height."""

    def shape(radius: np.ndarray, width: float) -> np.ndarray:
        return np.asarray(np.exp(-0.5 * (radius / width) ** 2))

    usual_width = 1 / math.sqrt(-2 * math.log(_EDGE))
    ratio = pulse.b1_rms / pulse.b1_peak if pulse.b1_peak else _rms(shape, usual_width)
    return _with_ratio(pulse, shape, ratio, widths=(0.05, 10.0))


# Of the distance from the pulse's middle, which is 1 at its ends, and of a width.
_Shape = Callable[[np.ndarray, float], np.ndarray]


def _rms(shape: _Shape, width: float) -> float:
    return float(np.sqrt(np.mean(shape(np.abs(2 * _MIDPOINTS - 1), width) ** 2)))


def _with_ratio(pulse: Pulse, shape: _Shape, ratio: float, widths: tuple[float, float]) -> Envelope:
    """The shape whose RMS over peak comes nearest to `ratio`, scaled to the pulse's RMS."""
    lowest, highest = sorted(_rms(shape, width) for width in widths)
    wanted = min(max(ratio, lowest), highest)
    width = brentq(lambda width: _rms(shape, width) - wanted, *widths)
    height = pulse.b1_rms / _rms(shape, width)
    return lambda time: height * shape(np.abs(2 * time / pulse.duration - 1), width)
