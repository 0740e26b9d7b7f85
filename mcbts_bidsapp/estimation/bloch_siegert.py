"""Step 1: B1+ from the phase difference between opposite offsets."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..physics.protocol import Series
from .phase import unwrapped

# From values, their weights and a Gaussian's SD in mm to the local weighted mean, voxel by voxel.
Smoother = Callable[[np.ndarray, np.ndarray, float], np.ndarray]

FIELD_SMOOTHING = 8.0  # mm
DRIFT_SMOOTHING = 20.0  # mm
_SHARPENING_PASSES = 8


@dataclass(frozen=True)
class TransmitField:
    b1: np.ndarray  # relative to nominal; NaN where no voxel nearby has phase
    drift: float | None  # Hz, from the fitted scan to the opposite one; unknown from one echo
    phase_sign: int  # -1 where the scanner's convention is the reverse of the paper's
    scatter: float  # the robust SD of single voxels' B1+ about the smooth field
    leverage: float = 0.0  # how many times the noise grows in extrapolating the drift to TE = 0

    def mean_error(self, averaged: Callable[[float, int], float], count: int) -> float:
        """The SD of a region's mean, from how many voxels each smooth field averages in it."""
        own = averaged(FIELD_SMOOTHING / 2, count)  # narrower, since it is sharpened
        drift = averaged(DRIFT_SMOOTHING, count)
        return float(self.scatter * np.sqrt(1 / own + self.leverage**2 / drift))


def estimate_b1(
    fitted: np.ndarray, opposite: np.ndarray, series: Series, smooth: Smoother
) -> TransmitField:
    """From the two scans' complex echoes, shape (voxels, echoes); `series` describes the first."""
    assert series.pulse
    difference = np.nan_to_num(fitted.astype(complex) * opposite.conj())
    size = np.abs(difference)
    difference /= np.maximum(size / (30 * np.percentile(size, 90) + 1e-300), 1)  # no voxel rules
    difference /= max(np.abs(difference).mean(), 1e-300)
    times = np.array(series.echo_times)
    slope = _drift_slope(difference, times, smooth) if len(times) > 1 else np.zeros(len(fitted))
    combined = (difference * np.exp(-1j * slope[:, None] * times)).sum(axis=1)

    # The magnitude of the product is the inverse of its phase's variance, up to a factor.
    weights = np.minimum(np.abs(combined), np.percentile(np.abs(combined), 90))
    nominal = 2 * abs(series.pulse.bloch_siegert_phase)
    sign, shift = _unwrap(combined, nominal)
    raw = np.sqrt(np.maximum(shift, 0) / nominal)
    b1, scatter = _smooth_field(raw, weights, smooth)
    b1[smooth(np.ones_like(raw), weights, FIELD_SMOOTHING) < 0.5] = np.nan
    drift = -sign * np.sign(series.pulse.offset) * np.median(slope) / (2 * np.pi)
    return TransmitField(
        b1,
        float(drift) if len(times) > 1 else None,
        int(sign * np.sign(series.pulse.offset)),
        scatter,
        float(times.mean() / times.std()) if len(times) > 1 else 0.0,
    )


def stray_phase(
    fitted: np.ndarray, opposite: np.ndarray, series: Series, baseline: np.ndarray, plain: Series
) -> tuple[float, float]:
    """A constant phase between the pair's scans, and the relative error in B1+ that it makes.

    The two shifts are opposite, so the scans' phases at TE = 0 should sum to twice a baseline's.
    """
    assert series.pulse
    late = [i for i, time in enumerate(plain.echo_times) if time >= series.echo_times[0] - 1e-3]
    if len(late) < 2:
        return 0.0, 0.0

    # What the pulse saturates is no fat, whose phase turns too fast to be followed between echoes.
    with np.errstate(all="ignore"):
        left = np.abs(fitted).mean(axis=1) / np.abs(baseline[:, late]).mean(axis=1)
    if not len(known := left[np.isfinite(left)]):
        return 0.0, 0.0
    water = np.flatnonzero(left <= (np.percentile(known, 5) + np.percentile(known, 95)) / 2)

    def at_start(echoes: np.ndarray, times: tuple[float, ...]) -> np.ndarray:
        followed = unwrapped(np.angle(echoes[water[:: len(water) // 20_000 + 1]]), times)
        return np.asarray(followed @ np.linalg.pinv(np.vander(times, 2))[1])

    total = at_start(fitted, series.echo_times) + at_start(opposite, series.echo_times)
    total -= 2 * at_start(baseline[:, late], tuple(plain.echo_times[i] for i in late))
    stray = abs(float(np.angle(np.nansum(np.exp(1j * total)))))
    return stray, stray / (4 * abs(series.pulse.bloch_siegert_phase))


def _drift_slope(difference: np.ndarray, times: np.ndarray, smooth: Smoother) -> np.ndarray:
    """The phase that grows with echo time, in rad/s.

    One slope for the whole object takes out the scanner's drift. A very smooth remainder follows
    the change in B0 as the head turns.
    """
    steps = (difference[:, 1:] * difference[:, :-1].conj()).sum(axis=0)
    overall = np.polyfit(times, np.cumsum([0, *np.angle(steps)]), 1)[0]
    steady = difference * np.exp(-1j * overall * times)
    total = steady.sum(axis=1, keepdims=True)
    aligned = steady * np.exp(-1j * np.angle(total))
    # A least-squares line through each voxel's small phases, weighted by the mean decay.
    decay = np.abs(difference).mean(axis=0) + 1e-300
    lever = times - np.average(times, weights=decay)
    information = np.abs(total[:, 0]) * np.average(lever**2, weights=decay)
    own = (aligned.imag * lever).sum(axis=1) / np.maximum(information, 1e-300)
    return np.asarray(overall + smooth(own, information, DRIFT_SMOOTHING))


def _unwrap(combined: np.ndarray, nominal: float) -> tuple[int, np.ndarray]:
    """The sign and the whole turns that bring the object's phase nearest to its nominal value."""
    typical = float(np.angle(combined.sum()))
    readings = [
        (sign, sign * typical + 2 * np.pi * turns)
        for sign in (1, -1)
        for turns in range(int(nominal / (2 * np.pi)) + 2)
    ]
    # Only a pulse strong enough to wrap may be read as having wrapped.
    readings = [each for each in readings if 0 <= each[1] <= max(np.pi, 2.5 * nominal)]
    sign, centre = min(readings, key=lambda each: abs(np.log(each[1] / nominal + 1e-12)))
    return sign, centre + sign * np.angle(combined * np.exp(-1j * typical))


def _smooth_field(
    raw: np.ndarray, weights: np.ndarray, smooth: Smoother
) -> tuple[np.ndarray, float]:
    """Smoothing the remainder again restores the peak and the edges that one pass flattens.

    Voxels far from the field, such as flowing blood, lose their weight on the way.
    """
    field = smooth(raw, weights, FIELD_SMOOTHING).astype(float)
    scatter = 0.0
    for _ in range(_SHARPENING_PASSES if weights.any() else 0):
        remainder = raw - field
        scaled = remainder * np.sqrt(weights / np.median(weights[weights > 0]))
        scatter = 1.4826 * float(np.median(np.abs(scaled[weights > 0])))
        trust = 1 / (1 + (scaled / max(4 * scatter, 0.04)) ** 4)
        field += smooth(remainder, weights * trust, FIELD_SMOOTHING)
    return field, scatter
