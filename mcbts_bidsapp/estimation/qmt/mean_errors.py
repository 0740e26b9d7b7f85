"""The two errors of a region's mean: from noise and ghosts, and from the priors.

Both are to first order, from the posterior's curvature at a sample of the region's voxels.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...physics.parameters import FITTED, coordinates_in, parameters_in, value_and_gradient
from ...physics.protocol import Protocol
from .asymmetry import twin_points
from .likelihood import ghost_covariance
from .model import coordinates_of_maps, signal_jacobian
from .posterior import favours_no_fluid, with_switching
from .priors import values_at
from .quality import Fitted, evenly
from .status import Status
from .two_pool import (
    TWO_POOL_NAMES,
    at_one_echo,
    ghost_growth,
    two_pool_coordinates,
    two_pool_priors,
)
from .uncertainty import Information

_SAMPLE = 32  # voxels of a region
_NARROW = 0.5  # a prior of less width is an assumption, which the data hardly move


class Errors(NamedTuple):
    """The standard errors of one parameter's regional mean, in its own unit."""

    noise: float
    prior: float
    sensitivity: dict[str, float]  # of the mean, along each coordinate of the truth that it ignores


class Averaging(NamedTuple):
    """How a region's mean averages each kind of noise."""

    voxels: float  # how many independent ones it is worth
    b1_error: float  # the SD of its mean B1+
    reference_share: float  # of the phase's variance, what removing smooth errors adds
    centre_error: float = 0.0  # the SD of the restricted line's centre, in Hz
    ghosts: float = 1.0  # by what it divides the variance from ghosts


@dataclass(frozen=True)
class MeanErrors:
    """The errors of any region's means, for one fit."""

    fitted: Fitted
    wide_sigma: np.ndarray  # the noise SD of single voxels, as a wide average sees it
    averaging: Callable[[np.ndarray], Averaging]
    _known: dict[int, dict[str, Errors]] = field(default_factory=dict)

    def of(self, voxels: np.ndarray) -> dict[str, Errors]:
        """The errors of each parameter's mean over these voxels, which were all fitted."""
        key = hash(voxels.tobytes())
        if key not in self._known:
            self._known[key] = dict(self._find(evenly(voxels, _SAMPLE), self.averaging(voxels)))
        return self._known[key]

    def sensitivities(self, *names: str) -> dict[str, dict[str, float]] | None:
        """d log(mean) / d log(truth) over the good voxels, along each assumed parameter."""
        fit, priors = self.fitted.fit, self.fitted.priors.of("paper")
        if not len(good := np.flatnonzero(fit.status == Status.GOOD)):
            return None
        assumed = [key for key in priors if FITTED[key].width < _NARROW]
        return {
            name: {
                key: round(
                    self.of(good)[name].sensitivity[key] / float(fit.values[name][good].mean()), 3
                )
                for key in assumed
            }
            for name in names
        }

    def of_asymmetry(self, opposite: int, voxels: np.ndarray) -> float:
        """The SD from noise of the mean MT asymmetry, which the series `opposite` measures."""
        twin = twin_points(self.fitted.protocol, opposite)[1]
        relative = self.wide_sigma[voxels] / self.fitted.signals[voxels][:, twin].sum(axis=1)
        return float(np.sqrt(2 * len(twin) * np.mean(relative**2) / len(voxels)))

    def _find(self, voxels: np.ndarray, averaging: Averaging) -> Iterator[tuple[str, Errors]]:
        fitted = self.fitted
        values, priors, model = fitted.values_at(voxels), fitted.priors, fitted.model
        coordinates, widths = coordinates_of_maps(values, priors, model), priors.widths(model)
        found = self._linearized(voxels, averaging, coordinates, widths, is_step_2=False)
        yield from ((name, found(name)) for name in parameters_in(model))
        coordinates, widths = two_pool_coordinates(values, priors), two_pool_priors(priors).sd
        found = self._linearized(voxels, averaging, coordinates, widths, is_step_2=True)
        yield from ((name, found(counterpart)) for name, counterpart in TWO_POOL_NAMES.items())

    def _linearized(
        self,
        voxels: np.ndarray,
        averaging: Averaging,
        coordinates: np.ndarray,
        widths: np.ndarray,
        is_step_2: bool,
    ) -> Callable[[str], Errors]:
        fitted = self.fitted
        protocol = at_one_echo(fitted.protocol) if is_step_2 else fitted.protocol
        model, phase = ("paper", False) if is_step_2 else (fitted.model, fitted.with_phase)
        names, size = coordinates_in(model), protocol.size
        b1, sigma = fitted.b1[voxels].astype(float), fitted.sigma[voxels, None]
        ghosts = fitted.ghosts.levels(voxels) if fitted.ghosts else None
        if ghosts is not None and is_step_2:
            ghosts = ghosts * ghost_growth(fitted.protocol)
        known = Information.of(
            coordinates, protocol, b1, sigma, fitted.series_gain, model, phase, ghosts
        )
        widths = np.tile(widths, (len(voxels), 1))
        if switches := favours_no_fluid(fitted.priors, model):  # which holds many shares at 0
            row = names.index("f_csf")
            widths[coordinates[:, row] == 0, row] *= 1e-4
        covariance = known.covariance(widths, fitted.priors)

        response = covariance @ known.noise_weighted.mT  # to each point, in its noise SDs
        if switches:
            response = with_switching(response, covariance, row, coordinates[:, row])

        def magnitudes(scanned: Protocol, field: np.ndarray) -> np.ndarray:
            jacobian = signal_jacobian(coordinates, scanned, field, model)
            return np.asarray(jacobian[..., names.index("m0")] / sigma)

        # These errors are common to neighbours, so it is the voxels' mean response that counts.
        usual = magnitudes(protocol, b1)
        by_b1 = (magnitudes(protocol, b1 + 1e-4) - usual) * 1e4 * averaging.b1_error
        by_centre = magnitudes(protocol.with_offsets_raised(1), b1) - usual
        common = response[..., :size] @ np.dstack([by_b1, by_centre * averaging.centre_error])
        own = response * (self.wide_sigma[voxels, None] / sigma / averaging.voxels**0.5)[..., None]
        own[..., size:] *= np.sqrt(1 + averaging.reference_share)
        if ghosts is not None:
            averaged = ghosts / np.sqrt(averaging.ghosts)
            common = np.dstack([common, _to_ghosts(response, usual, averaged, protocol)])
        lag, values = known.lag(covariance), values_at(coordinates, model)
        spreads = np.zeros((len(names), len(names)))  # a column for each independent cause
        for row, name in enumerate(names):
            spreads[row, names.index(FITTED[name].spreads_with or name)] = FITTED[name].spread

        def errors(name: str) -> Errors:
            gradient = np.zeros((len(voxels), 1, len(names)))
            for key, each in value_and_gradient(name, values)[1].items():
                gradient[:, 0, names.index(key)] = each
            variance = ((gradient @ own) ** 2).sum(axis=2).mean()
            noise = np.sqrt(variance + ((gradient @ common).mean(axis=0) ** 2).sum())
            missed = (gradient @ lag).mean(axis=(0, 1))
            prior = np.linalg.norm(missed @ spreads)
            return Errors(
                float(noise), float(prior), dict(zip(names, (-missed).tolist(), strict=True))
            )

        return errors


def _to_ghosts(
    response: np.ndarray, magnitudes: np.ndarray, levels: np.ndarray, protocol: Protocol
) -> np.ndarray:
    """From the response to each point, that to each independent part of the series' ghosts."""
    parts = []
    for index, (series, points) in enumerate(zip(protocol.series, protocol.slices, strict=True)):
        strengths, shapes = np.linalg.eigh(ghost_covariance(series.echo_times))
        size = (magnitudes[:, points] * levels[:, index, None])[:, None]
        for first in range(0, response.shape[2], protocol.size):  # magnitudes, then any phases
            parts.append(
                response[..., first:][..., points] * size @ shapes * np.abs(strengths) ** 0.5
            )
    return np.dstack(parts)
