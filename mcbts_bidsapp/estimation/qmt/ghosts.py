"""The level of breathing ghosts, in each series and across the sample.

Breathing moves B0 from one line of k-space to the next. Its ghosts are under the noise of a voxel,
but are smooth and grow with echo time, so that they pass for decay. Unlike the tissue's decay they
are new in each series. So they show in how the series' decay rates disagree after a trial fit.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...physics.protocol import Protocol
from ..spatial import Lattice, Smoother
from .likelihood import MODEL_ERROR, ghost_covariance, with_model_error
from .model import fitted_magnitudes
from .priors import Priors
from .status import Status
from .three_pool import fit_three_pool

QUOTED_AT = 0.02  # s; levels are recorded as a share of the signal at this echo time
GHOSTS_MATTER = 0.008  # of that signal: from here they, and not noise, limit a region's MWF
_TRIAL_LEVEL = 1.0  # 1/s, as of deep breathing, so that the trial fit leaves ghosts in its residual
_FEWEST_ECHOES, _FEWEST_SERIES, _FEWEST_VOXELS = 3, 3, 100
_LOCAL_SMOOTHING = 12.0  # mm
_LOCAL_RANGE = (0.5, 4.0)  # of the typical level; ghosts are strongest at the base of the brain
# From simulated repeats: ghosts have heavier tails than their median tells, and a part of them is
# common to the whole head, where it cannot be told from the tissue. Both are shares of a variance.
_TAILS, _COMMON = 2.7, 0.025
_MEDIAN_SQUARE = 0.455  # of a standard normal variable


@dataclass(frozen=True)
class Ghosts:
    """A level is the SD of a signal's relative error over its echo time, in 1/s."""

    typical: np.ndarray  # each series' level
    local: np.ndarray  # each masked voxel's, over the typical
    lattice: Lattice
    power: np.ndarray  # their spatial spectrum, for a variance of 1

    def levels(self, voxels: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Of shape (voxels, series)."""
        return np.outer(self.local[voxels], self.typical.astype(np.float32))

    @property
    def quoted(self) -> float:
        """The RMS over the series, as a share of the signal at QUOTED_AT."""
        return QUOTED_AT * float(np.sqrt(np.mean(self.typical**2)))

    @property
    def is_negligible(self) -> bool:
        """Whether they lie within the model's error, so that a fit need spend no time on them."""
        return self.quoted < MODEL_ERROR

    def independent_count(self, voxels: np.ndarray) -> float:
        """By what the mean over these voxels divides the variance that ghosts give one."""
        return 1 / (_TAILS * (self.lattice.variance_of_mean(self.power, voxels) + _COMMON))


def trial_residuals(
    signals: np.ndarray,
    sigma: np.ndarray,
    floor: np.ndarray,
    b1: np.ndarray,
    protocol: Protocol,
    priors: Priors,
    series_gain: float,
    threads: int = 1,
) -> tuple[np.ndarray, np.ndarray]:
    """Of smoothed magnitudes, (voxels, points): the residuals and the noise SD, over the model.

    Voxels that cannot show a ghost, being weak or mostly fluid, have NaN.
    """
    expected = with_model_error(sigma, signals, protocol)
    options: dict[str, Any] = {"noise_floor": floor, "model": "extended", "ghosts": _TRIAL_LEVEL}
    fit = fit_three_pool(signals, protocol, expected, b1, priors, series_gain, threads, **options)
    usable = np.isin(fit.status, (Status.GOOD, Status.POOR_FIT))
    model = np.full(signals.shape, np.nan)
    values = {name: each[usable].astype(float) for name, each in fit.values.items()}
    model[usable] = fitted_magnitudes(
        values, protocol, b1[usable], floor[usable], "extended", priors
    )
    return signals / model - 1, sigma[:, None] / model


def measure_ghosts(
    residuals: np.ndarray,
    noise: np.ndarray,
    signals: np.ndarray,
    protocol: Protocol,
    lattice: Lattice,
    smooth: Smoother,
) -> Ghosts | None:
    """From the `trial_residuals` at the lattice's nodes, and all voxels' magnitudes.

    None where there are too few echoes or voxels to tell.
    """
    trains = {
        index: (points, series.echo_times)
        for index, (series, points) in enumerate(zip(protocol.series, protocol.slices, strict=True))
        if len(set(series.echo_times)) >= _FEWEST_ECHOES
    }
    known = np.isfinite(residuals + noise).all(axis=1)
    if len(trains) < _FEWEST_SERIES or known.sum() < _FEWEST_VOXELS:
        return None
    to_rates, per_level = np.zeros((protocol.size, len(trains))), np.empty(len(trains))
    for column, (points, times) in enumerate(trains.values()):
        to_rates[points, column] = slope = np.linalg.pinv(np.vander(times, 2))[0]
        per_level[column] = slope @ ghost_covariance(times) @ slope
    apart = np.eye(len(trains)) - 1 / len(trains)  # what all series share is the tissue's
    voxels, dimness = lattice.nodes[known], _dimness(signals, protocol, smooth)
    rates = residuals[known] @ to_rates @ apart / dimness[voxels, None]
    thermal = noise[known] ** 2 @ to_rates**2 @ apart**2 / dimness[voxels, None] ** 2

    clear = thermal.sum(axis=1) <= np.median(thermal.sum(axis=1))
    excess = np.median(rates[clear] ** 2, axis=0) / _MEDIAN_SQUARE - np.median(thermal[clear], 0)
    squares = (np.linalg.solve(apart**2, excess) / per_level).clip(0)
    typical = np.full(len(protocol.series), np.sqrt(squares.mean()))
    typical[list(trains)] = np.sqrt(squares)

    expected = (squares * per_level) @ apart**2 + 1e-12
    scores = (rates / np.sqrt(thermal + expected)).clip(-_LOCAL_RANGE[1], _LOCAL_RANGE[1])
    share = expected / (thermal + expected)
    ratios, weights = np.zeros((2, len(signals)))
    weights[voxels] = (share**2).sum(axis=1)
    ratios[voxels] = (share * (scores**2 - 1)).sum(axis=1) / weights[voxels]
    local = np.sqrt(
        np.clip(1 + smooth(ratios, weights, _LOCAL_SMOOTHING), *np.square(_LOCAL_RANGE))
    )
    power = lattice.power(scores / local[voxels, None], voxels)
    return Ghosts(typical, local * dimness, lattice, power / (power.mean() + 1e-30))


def _dimness(signals: np.ndarray, protocol: Protocol, smooth: Smoother) -> np.ndarray:
    """The late echoes around each voxel over its own: a ghost is as bright as its source."""
    late = np.nan_to_num(signals @ np.square(protocol.echo_times, dtype=signals.dtype))
    around = smooth(late, late > 0, _LOCAL_SMOOTHING)
    return np.asarray(
        np.divide(around, late, np.ones_like(around), where=late > 0).clip(*_LOCAL_RANGE)
    )
