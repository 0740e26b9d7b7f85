"""Bipolar readouts, in which odd and even echoes differ by a smooth phase and a smooth gain.

Half of the difference is taken from each echo. So it does not matter which way a series' first
echo was read, and all series come out alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..volume import Volume
from .estimates import Polynomial, shrinkage

FEWEST_ECHOES = 3  # to tell which way a series' echoes were read
_FEWEST_FOR_GAIN = 5  # with fewer, the curvature of a decay passes for a gain
# The least RMS differences that count. Measured monopolar phase alternates by up to 0.01 rad, and
# a tissue's own decay passes for a gain of up to 0.001.
_LEAST_PHASE, _LEAST_GAIN = 0.04, 0.003
_SAME_GAIN = 1.5  # a gain is the same in every series, and fat's oscillation differs by more
_ORDER = 3  # eddy currents and the receiver's filter are smoother than that
_SAMPLE, _FEWEST_VOXELS = 10_000, 100
_EVEN = 0.05  # of an echo spacing: the rounding of echo times in sidecars

Times = Sequence[float]


@dataclass(frozen=True)
class Alternation:
    """By how much even echoes exceed odd ones, in radians or in log magnitude, up to its sign."""

    image: np.ndarray
    places: np.ndarray  # the indices of a sample of the tissue's voxels, (count, 3)

    @property
    def values(self) -> np.ndarray:
        """Those at the sample."""
        return np.asarray(self.image[*self.places.T])

    @property
    def size(self) -> float:
        """The RMS over the tissue."""
        return float(np.sqrt(np.mean(self.values**2)))

    def remove_from_phase(self, phases: Volume, times: Times) -> None:
        """In place, from a series of (x, y, z, echo)."""
        doubled = _doubled_phase(phases, times, self.places)
        sign = np.sign(doubled.imag @ np.sin(2 * self.values))
        for echo, polarity in enumerate(_polarities(times)):
            phases.data[..., echo] -= np.float32(sign * polarity) * self.image

    def remove_from_magnitudes(self, magnitudes: Volume, times: Times) -> None:
        """In place, from a series of (x, y, z, echo)."""
        sign = np.sign(self.share_in(magnitudes, times))
        for echo, polarity in enumerate(_polarities(times)):
            magnitudes.data[..., echo] *= np.exp(np.float32(-sign * polarity) * self.image)

    def share_in(self, magnitudes: Volume, times: Times) -> float:
        """How many times a series holds this gain: near 1 or -1, or 0 if it has too few echoes."""
        clear = np.abs(self.values) > self.size / 2
        ratios = _log_gains(magnitudes, times, self.places[clear]) / self.values[clear]
        return float(np.median(ratios[np.isfinite(ratios)])) if np.isfinite(ratios).any() else 0.0


def find_gain(series: Sequence[tuple[Volume, Times]], tissue: np.ndarray) -> Alternation | None:
    """The gain, if the magnitudes show one. The first series with enough echoes measures it."""
    if not (long := [each for each in series if len(each[1]) >= _FEWEST_FOR_GAIN]):
        return None
    places = _sample(tissue)
    gains = _log_gains(*long[0], places)
    if (known := np.isfinite(gains)).sum() < _FEWEST_VOXELS:
        return None
    found = _clear(places[known], gains[known], tissue.shape, _LEAST_GAIN)
    shares = [abs(found.share_in(*each)) for each in long] if found else [0.0]
    return found if max(shares) < _SAME_GAIN * min(shares) else None


def find_phase(phases: Volume, times: Times, tissue: np.ndarray) -> Alternation | None:
    """The phase, if a series shows one. It is taken to be under 90° at the tissue's centre."""
    places, last = _sample(tissue), np.subtract(tissue.shape, 1)
    doubled = _doubled_phase(phases, times, places)
    if (known := doubled != 0).sum() < _FEWEST_VOXELS:
        return None
    places, doubled = places[known], doubled[known]
    # The ramp along the readout may wrap, so it is found first, from each voxel's neighbours.
    ahead = (np.minimum(places + step, last) for step in np.eye(3, dtype=int))
    slopes = np.angle([np.vdot(doubled, _doubled_phase(phases, times, each)) for each in ahead])
    guess = (places - places.mean(axis=0)) @ slopes
    guess += np.angle(doubled @ np.exp(-1j * guess))
    for _ in range(2):
        guess = _smooth(places, guess + np.angle(doubled * np.exp(-1j * guess))).at(places)
    unwrapped = guess + np.angle(doubled * np.exp(-1j * guess))
    return _clear(places, unwrapped / 2, tissue.shape, _LEAST_PHASE)


def _polarities(times: Times) -> np.ndarray:
    """-1/2 for odd echoes and 1/2 for even ones, counted by the clock in case one is missing."""
    gaps = np.diff(times) / np.diff(times).min(initial=np.inf)
    is_even = (np.abs(gaps - gaps.round()) < 3 * _EVEN).all()
    return np.asarray(np.cumsum([0, *(gaps.round() if is_even else gaps > 0)]) % 2 - 0.5)


def _doubled_phase(phases: Volume, times: Times, places: np.ndarray) -> np.ndarray:
    """exp(2i × alternation) from second differences over the echoes, which are free of B0."""
    gaps, polarities, phase = np.diff(times), _polarities(times), phases.data[*places.T]
    usable = (np.abs(np.diff(gaps)) < _EVEN * gaps[1:]) & (np.diff(polarities)[1:] != 0)
    second = -np.diff(phase, 2, axis=1)[:, usable]
    return np.asarray(np.nan_to_num(np.exp(2j * polarities[1:-1][usable] * second)).sum(axis=1))


def _log_gains(magnitudes: Volume, times: Times, places: np.ndarray) -> np.ndarray:
    """Each voxel's alternation about a smooth decay; not finite where it is unknown."""
    if len(times) < FEWEST_ECHOES:
        return np.full(len(places), np.nan)
    decay = np.vander(np.divide(times, max(times)), min(len(times) - 1, 4))
    gauge = np.linalg.pinv(np.column_stack([_polarities(times), decay]))[0]
    with np.errstate(all="ignore"):
        return np.asarray(np.log(magnitudes.data[*places.T]) @ gauge)


def _sample(tissue: np.ndarray) -> np.ndarray:
    places = np.argwhere(tissue)
    return places[:: len(places) // _SAMPLE + 1]


def _smooth(places: np.ndarray, values: np.ndarray) -> Polynomial:
    return Polynomial.fit(places, values, _ORDER, 2 * np.median(np.abs(np.diff(values))) + 1e-9)


def _clear(
    places: np.ndarray, values: np.ndarray, shape: tuple[int, ...], least: float
) -> Alternation | None:
    """The smooth field through the values, if enough of it is left after shrinking."""
    field = _smooth(places, values)
    smooth = field.at(places)
    size, left = np.sqrt(np.mean(smooth**2, keepdims=True)), values - smooth
    reach = 4 * np.median(np.abs(left))  # as in the fit, fat and vessels are outvoted
    # Each of the polynomial's 20 terms has about the error of a mean.
    kept = shrinkage(size, left.clip(-reach, reach)[:, None] * np.sqrt(20) / len(left), places)[0]
    if kept * size[0] < least:
        return None
    limit = 2 * np.abs(smooth).max()  # a polynomial runs wild far from the tissue
    return Alternation(np.float32(kept) * field.on_grid(shape).clip(-limit, limit), places)
