"""The posterior mode and covariance in the fit's coordinates: arrays to the kernel and back."""

from dataclasses import dataclass

import numpy as np

from ..physics.lineshape import Lineshape
from ..physics.protocol import Protocol
from .kernels import posterior as compiled
from .kernels.lanes import WIDTH
from .kernels.model import Acquisition, Transmit
from .priors import COORDINATES, LIMITS, to_coordinate

_LOWEST, _HIGHEST = np.array(
    [(-100.0, 100.0), *(to_coordinate(name, np.array(LIMITS[name])) for name in COORDINATES[1:])]
).T


@dataclass(frozen=True)
class Voxels:
    """What was measured, one column per voxel. Signals and floor are in units of the noise SD."""

    signals: np.ndarray
    floor: np.ndarray
    b1: np.ndarray


@dataclass(frozen=True)
class Posterior:
    """One column per voxel. M0 is in units of the noise SD."""

    coordinates: np.ndarray
    fitted: list[int]  # the coordinates that are not fixed
    fitted_covariance: np.ndarray
    cost: np.ndarray  # -2 log posterior, up to a constant
    misfit: np.ndarray  # the sum of squared residuals
    converged: np.ndarray
    iterations: np.ndarray

    def covariance(self, first: str, second: str) -> np.ndarray:
        row, column = COORDINATES.index(first), COORDINATES.index(second)
        if row not in self.fitted or column not in self.fitted:
            return np.zeros_like(self.cost)
        return self.fitted_covariance[self.fitted.index(row), self.fitted.index(column)]

    @property
    def at_limit(self) -> np.ndarray:
        free = self.coordinates[self.fitted]
        return ((free <= _LOWEST[self.fitted, None]) | (free >= _HIGHEST[self.fitted, None])).any(0)


def find_posterior(
    voxels: Voxels,
    protocol: Protocol,
    start: np.ndarray,
    prior_mean: np.ndarray,
    prior_sd: np.ndarray,
    series_gain: float,
    lineshape: Lineshape,
) -> Posterior:
    """Search from `start` (11, voxels). A coordinate whose prior SD is 0 stays at its mean."""
    count = len(voxels.b1)
    fitted = np.flatnonzero(prior_sd > 0)
    start = np.clip(start, _LOWEST[:, None], _HIGHEST[:, None])
    start[prior_sd == 0] = prior_mean[prior_sd == 0, None]

    def padded(table: np.ndarray) -> np.ndarray:
        table = np.atleast_2d(table)
        if count % WIDTH:
            table = np.pad(table, ((0, 0), (0, -count % WIDTH)), mode="edge")
        return np.ascontiguousarray(table, dtype=float)

    coordinates = padded(start)
    covariance = np.empty((len(fitted) ** 2, coordinates.shape[1]))
    summary = np.empty((4, coordinates.shape[1]))
    compiled.find_modes(
        tabulate(protocol, lineshape),
        transmit(protocol, padded(voxels.b1), lineshape),
        compiled.Observed(padded(voxels.signals), padded(voxels.floor**2)),
        compiled.Belief(
            fitted,
            prior_mean[fitted],
            prior_sd[fitted] ** -2.0,
            _LOWEST[fitted],
            _HIGHEST[fitted],
            float(series_gain),
        ),
        compiled.Mode(coordinates, covariance, summary),
    )
    return Posterior(
        coordinates=coordinates[:, :count],
        fitted=fitted.tolist(),
        fitted_covariance=covariance.reshape(len(fitted), len(fitted), -1)[..., :count],
        cost=summary[compiled.COST, :count],
        misfit=summary[compiled.MISFIT, :count],
        converged=summary[compiled.REMAINING, :count] <= compiled.TOLERANCE,
        iterations=summary[compiled.ITERATIONS, :count],
    )


def tabulate(protocol: Protocol, lineshape: Lineshape) -> Acquisition:
    timings = [
        (
            series.repetition_time,
            series.pulse.duration if series.pulse else 0.0,
            lineshape.pulse_rate(series.pulse),
        )
        for series in protocol.series
    ]
    distinct = sorted(set(timings))
    echo_times, time_of_point = np.unique(protocol.echo_times, return_inverse=True)
    return Acquisition(
        np.array(distinct, dtype=float),
        np.array([distinct.index(timing) for timing in timings]),
        np.array([0, *(points.stop for points in protocol.slices)]),
        echo_times,
        time_of_point,
    )


def transmit(protocol: Protocol, b1: np.ndarray, lineshape: Lineshape) -> Transmit:
    """`b1` is a single row."""
    flips = np.radians([[series.flip_angle] for series in protocol.series]) * b1
    exponents = np.array([[lineshape.excitation_exponent(series)] for series in protocol.series])
    return Transmit(b1**2, np.sin(flips), np.cos(flips), np.exp(-exponents * b1**2))
