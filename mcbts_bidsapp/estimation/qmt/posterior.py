"""The posterior mode and covariance in the fit's coordinates: arrays to the kernel and back."""

from dataclasses import dataclass

import numpy as np

from ...compiled.lanes import WIDTH
from ...physics.parameters import FITTED, coordinates_in
from ...physics.protocol import Protocol
from .kernels import solver
from .kernels.algebra import invert
from .likelihood import phase_weights
from .model import columns_of, tabulate

# Of the cost. 0.005 leaves the mode uncertain by at most 0.07 of any SD.
_TOLERANCE = {"paper": 2e-4, "extended": 5e-3}


def limits(model: str) -> np.ndarray:
    """The lowest and the highest coordinates."""
    rows = (FITTED[name] for name in coordinates_in(model))
    return np.array([row.scale.coordinate(np.array(row.limits)) for row in rows]).T


@dataclass(frozen=True)
class Voxels:
    """What was measured, one column per voxel. Signals and floor are in units of the noise SD."""

    signals: np.ndarray
    floor: np.ndarray
    transmit: np.ndarray  # from transmit_at
    phases: np.ndarray | None = None  # unwrapped along each series

    @property
    def observed(self) -> np.ndarray:
        """As `kernels.likelihood` reads it."""
        rows = [self.signals, self.floor[None] ** 2]
        if self.phases is not None:
            rows += [self.phases, phase_weights(self.signals, self.floor)]
        return np.ascontiguousarray(np.concatenate(rows, dtype=float))


@dataclass(frozen=True)
class Posterior:
    """One column per voxel. M0 is in units of the noise SD."""

    model: str
    coordinates: np.ndarray
    fitted: list[int]  # the coordinates that are not fixed
    fitted_covariance: np.ndarray  # only its lower triangle is set
    cost: np.ndarray  # -2 log posterior, up to a constant
    misfit: np.ndarray  # the sum of the magnitudes' squared residuals
    converged: np.ndarray
    at_limit: np.ndarray
    iterations: np.ndarray

    def covariance(self, first: str, second: str) -> np.ndarray:
        rows = [coordinates_in(self.model).index(name) for name in (first, second)]
        if not set(rows) <= set(self.fitted):
            return np.zeros_like(self.cost)
        column, row = sorted(map(self.fitted.index, rows))
        return self.fitted_covariance[row, column]


def find_posterior(
    voxels: Voxels,
    protocol: Protocol,
    start: np.ndarray,
    prior_mean: np.ndarray,
    prior_sd: np.ndarray,
    series_gain: float,
    model: str = "paper",
) -> Posterior:
    """Search from `start`, (coordinates, voxels). One whose prior SD is 0 stays at its mean."""
    count, names, (lowest, highest) = len(voxels.floor), coordinates_in(model), limits(model)
    columns = columns_of(names, [name for name, sd in zip(names, prior_sd, strict=True) if sd])
    fitted, size = columns.along, len(columns.along)
    coordinates = np.ascontiguousarray(np.clip(start, lowest[:, None], highest[:, None]))
    coordinates[prior_sd == 0] = prior_mean[prior_sd == 0, None]

    covariance = np.empty((size**2, count + -count % WIDTH))
    covariance[:, count:] = np.eye(size).reshape(-1, 1)
    summary = np.empty((solver.SUMMARY_ROWS, count))
    prior = solver.PriorTerms(
        prior_mean[fitted],
        prior_sd[fitted] ** -2.0,
        lowest[fitted],
        highest[fitted],
        np.array([1 / FITTED[names[row]].stride for row in fitted]),
    )
    solver.find_modes(
        solver.Problem(columns, tabulate(protocol), prior, float(series_gain), _TOLERANCE[model]),
        voxels.transmit,
        voxels.observed,
        solver.Mode(coordinates, covariance, summary),
        np.empty((0, protocol.size * (1 if voxels.phases is None else 2), 0)),
    )
    invert(covariance, size)  # the Laplace approximation
    free = coordinates[fitted]
    return Posterior(
        model=model,
        coordinates=coordinates,
        fitted=fitted.tolist(),
        fitted_covariance=covariance.reshape(size, size, -1)[..., :count],
        cost=summary[solver.COST],
        misfit=summary[solver.MISFIT],
        converged=summary[solver.REMAINING] <= _TOLERANCE[model],
        at_limit=((free <= lowest[fitted, None]) | (free >= highest[fitted, None])).any(axis=0),
        iterations=summary[solver.ITERATIONS],
    )
