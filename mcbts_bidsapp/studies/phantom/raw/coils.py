"""A receive array: its sensitivities, and the noise that its channels share."""

from dataclasses import dataclass

import numpy as np

from ..anatomy import BodyModel
from ..subject import View

_WAVELENGTH = 300.0  # mm, in tissue at 3 T
_CLEARANCE = 15.0  # mm, between the loops and the anatomy's field of view
_LOWEST, _HIGHEST = -0.55, 0.85  # the helmet's rims, in half-heights from its centre
_BODY_NOISE = 0.5  # the share of each channel's noise power that comes from the body
_GAIN_SPREAD = 0.15  # the relative SD of the channels' gains


@dataclass(frozen=True)
class ReceiveArray:
    """Loops on a helmet. They stay with the scanner when the head moves."""

    sensitivities: np.ndarray  # complex, shape (*grid, channels)
    # Takes independent noise of SD 1 to the channels'. In a fully sampled image of N samples it
    # leaves an SD of 1 / sqrt(N) in the median voxel, if the channels are combined at their best.
    noise_mixing: np.ndarray

    @classmethod
    def around(cls, view: View, channels: int, rng: np.random.Generator) -> "ReceiveArray":
        """On the view's grid, with a random gain and phase for each channel."""
        anatomy, points = view.anatomy, view.grid.points().astype(np.float32)
        gains = np.exp(rng.normal(0, _GAIN_SPREAD, channels) + 2j * np.pi * rng.random(channels))
        fields = np.empty((len(points), channels), np.complex64)
        for channel, (centre, radius) in enumerate(_loops(anatomy, channels)):
            fields[:, channel] = gains[channel] * _loop_field(points, centre, anatomy, radius)

        target = np.asarray(sum(view.fractions[name] for name in anatomy.target)) >= 0.5
        seen = fields[np.flatnonzero(view.body)[target][:: 1 + target.sum() // 20_000]]
        overlap = seen.T @ seen.conj()
        covariance = _BODY_NOISE * overlap + (1 - _BODY_NOISE) * np.diag(np.diag(overlap))
        mixing = np.linalg.cholesky(covariance)
        mixing *= np.median(np.linalg.norm(np.linalg.solve(mixing, seen.T), axis=0))
        scale = np.median(np.linalg.norm(seen, axis=1))
        fields /= scale
        return cls(fields.reshape(*view.grid.shape, channels), mixing / scale)


def _loops(anatomy: BodyModel, count: int) -> list[tuple[np.ndarray, float]]:
    """Each one's centre and radius in mm: a Fibonacci lattice of loops that overlap a little."""
    radii = np.roll(anatomy.field_of_view, 1) / 2 + _CLEARANCE
    height = _LOWEST + (_HIGHEST - _LOWEST) * (np.arange(count) + 0.5) / count
    around = np.sqrt(1 - height**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(count))
    radius = 1.2 * radii.mean() * np.sqrt(2 * (_HIGHEST - _LOWEST) / count)
    places = anatomy.centre + radii * np.column_stack([around.real, around.imag, height])
    return [(place, float(radius)) for place in places]


def _loop_field(
    points: np.ndarray, centre: np.ndarray, anatomy: BodyModel, radius: float
) -> np.ndarray:
    """B1- of a loop that faces the anatomy's centre, as a softened dipole: exact on its axis."""
    normal = np.asarray(anatomy.centre - centre, np.float32)
    normal /= np.linalg.norm(normal)
    away = (points - centre.astype(np.float32)) / radius
    square = np.einsum("ij,ij->i", away, away)
    field = 3 * (away @ normal) * (away[:, 0] - 1j * away[:, 1])
    field += (2 - square) * (normal[0] - 1j * normal[1])
    delay = 2 * np.pi * radius / _WAVELENGTH * np.sqrt(square)
    return np.asarray(field * (np.cos(delay) - 1j * np.sin(delay)) / (1 + square) ** 2.5)
