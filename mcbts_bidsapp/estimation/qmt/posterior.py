"""The posterior mode and covariance in the fit's coordinates: arrays to the kernel and back."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, log_ndtr, ndtr, ndtri

from ...compiled.lanes import WIDTH
from ...physics.parameters import FITTED, coordinates_in
from ...physics.protocol import Protocol
from .kernels import solver
from .kernels.algebra import invert
from .likelihood import phase_weights
from .model import columns_of, tabulate
from .priors import IRON_ONSET, Priors

# Of the cost. 0.005 leaves the mode uncertain by at most 0.07 of any SD.
_TOLERANCE = {"paper": 2e-4, "extended": 5e-3}
ODDS_OF_FLUID = 0.5  # about a third of a brain's voxels hold some
SD_OVER_WIDTH = 0.51  # of that prior
# Once fluid is more likely than not, its median climbs from 0 to this many SDs while the data move
# by under one. Noise smooths that step, to about this slope.
_STEP, _STEEPNESS = 3.0, 2.0


def limits(model: str) -> np.ndarray:
    """The lowest and the highest value of each of a model's coordinates: shape (2, coordinates)."""
    rows = (FITTED[name] for name in coordinates_in(model))
    return np.array([row.scale.coordinate(np.array(row.limits)) for row in rows]).T


@dataclass(frozen=True)
class Voxels:
    """What was measured, one column per voxel. Signals and floor are in units of the noise SD."""

    signals: np.ndarray
    floor: np.ndarray
    transmit: np.ndarray  # from transmit_at
    phases: np.ndarray | None = None  # unwrapped along each series
    ghosts: np.ndarray | None = None  # a row per series, in 1/s

    @property
    def observed(self) -> np.ndarray:
        """As `kernels.likelihood` reads it."""
        rows = [self.signals, self.floor[None] ** 2]
        if self.phases is not None:
            rows += [self.phases, phase_weights(self.signals, self.floor)]
        if self.ghosts is not None:
            rows.append(self.ghosts)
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
        """Between two coordinates, by name, in each voxel. 0 if either is fixed."""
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
    follows_iron: bool = False,
) -> Posterior:
    """Search from `start`, (coordinates, voxels). One whose prior SD is 0 stays at its mean."""
    count, names, (lowest, highest) = len(voxels.floor), coordinates_in(model), limits(model)
    columns = columns_of(names, [name for name, sd in zip(names, prior_sd, strict=True) if sd])
    fitted, size = columns.along, len(columns.along)
    coordinates = np.ascontiguousarray(np.clip(start, lowest[:, None], highest[:, None]))
    coordinates[prior_sd == 0] = prior_mean[prior_sd == 0, None]

    column = [names[row] for row in fitted].index
    covariance = np.empty((size**2, count + -count % WIDTH))
    covariance[:, count:] = np.eye(size).reshape(-1, 1)
    summary = np.empty((solver.SUMMARY_ROWS, count))
    prior = solver.PriorTerms(
        prior_mean[fitted],
        prior_sd[fitted] ** -2.0,
        lowest[fitted],
        highest[fitted],
        np.array([1 / FITTED[names[row]].stride for row in fitted]),
        (column("t2star_fast"), column("t2star_slow")) if follows_iron else (-1, -1),
        IRON_ONSET,
    )
    has_ghosts, tolerance = voxels.ghosts is not None, _TOLERANCE[model]
    solver.find_modes(
        solver.Problem(
            columns, tabulate(protocol), prior, float(series_gain), has_ghosts, tolerance
        ),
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
        converged=summary[solver.REMAINING] <= tolerance,
        at_limit=((free <= lowest[fitted, None]) | (free >= highest[fitted, None])).any(axis=0),
        iterations=summary[solver.ITERATIONS],
    )


def favours_no_fluid(priors: Priors, model: str) -> bool:
    """Whether the fit uses the prior of `favour_none`: the fluid's is free, and centred on 0."""
    prior = priors.parameters["f_csf"]
    return "f_csf" in coordinates_in(model) and prior.centre == 0 < prior.width


def favour_none(wide: Posterior, width: float) -> Posterior:
    """Reweigh a posterior, found under a fluid share of 0 ± `width`, for a prior that favours none.

    Under that prior a voxel holds either no fluid, or a positive share from the Gaussian. The share
    becomes its posterior median, and the other parameters follow along their correlations. So pure
    tissue keeps its precision, and a clear share its size.
    """
    names = coordinates_in(wide.model)
    share, variance = wide.coordinates[names.index("f_csf")], wide.covariance("f_csf", "f_csf")
    sd = np.sqrt(variance)
    score = share / sd
    # The posterior's mass above 0 over its density at 0, in logarithms and units of its SD.
    above = log_ndtr(score) + score**2 / 2 + np.log(2 * np.pi) / 2
    some = expit(above + np.log(ODDS_OF_FLUID * np.sqrt(2 / np.pi) * sd / width))
    mean = some * (share + sd * np.exp(-above))
    # The median is exactly 0 until fluid is more likely than not, also where the data cannot tell.
    median = np.where(some > 0.5, share - sd * ndtri(ndtr(score) / np.maximum(2 * some, 1)), 0.0)
    spread = some * variance + mean * share - 2 * mean * median + median**2
    spread = np.maximum(spread, 1e-6 * variance)

    follow = np.array([wide.covariance(names[row], "f_csf") for row in wide.fitted]) / variance
    coordinates, (lowest, highest) = wide.coordinates.copy(), limits(wide.model)
    coordinates[wide.fitted] += follow * (median - share)
    return replace(
        wide,
        coordinates=np.clip(coordinates, lowest[:, None], highest[:, None]),
        fitted_covariance=wide.fitted_covariance + follow * follow[:, None] * (spread - variance),
        cost=wide.cost + np.minimum(score, 0) ** 2,
    )


def with_switching(
    response: np.ndarray, covariance: np.ndarray, row: int, share: np.ndarray
) -> np.ndarray:
    """Voxels' responses to noise, (voxels, coordinates, points), raised for those on the step."""
    variance = covariance[:, row, row]
    on_step = (share > 0) & (share < _STEP * np.sqrt(variance))
    follow = covariance[:, :, row] * ((_STEEPNESS - 1) * on_step / variance)[:, None]
    return np.asarray(response + follow[:, :, None] * response[:, None, row])
