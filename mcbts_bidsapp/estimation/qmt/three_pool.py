"""Steps 2 and 3: the maximum a posteriori three-pool fit, with its uncertainty."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...parallel import Progress, for_each_chunk
from ...physics.lineshape import SUPER_LORENTZIAN, Lineshape
from ...physics.parameters import coordinates_in, is_extended, parameters_in
from ...physics.protocol import Protocol
from ..options import DEFAULT_SERIES_GAIN
from ..phase import phase_freedom, unwrapped
from .model import transmit_at
from .posterior import (
    SD_OVER_WIDTH,
    Posterior,
    Voxels,
    favour_none,
    favours_no_fluid,
    find_posterior,
)
from .priors import Priors
from .status import FAILED, judge, screen
from .two_pool import TWO_POOL_NAMES, fit_two_pool, two_pool_priors
from .uncertainty import Marginal, propagate

MAX_POINTS = 1024  # magnitudes per voxel; the kernel keeps its work on the stack
_CHUNK = 6000  # not a power of two, or the rows of a table would compete for cache lines


@dataclass(frozen=True)
class ThreePoolFit:
    """Arrays with one entry per voxel, NaN where the fit failed.

    The dictionaries are keyed by parameter name, and hold step 2's `twopool_*` as well.
    """

    values: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]
    data_share: dict[str, np.ndarray]
    status: np.ndarray  # of Status: 1 is good
    residual: np.ndarray  # RMS, over the SD of the noise and any ghosts
    cost: np.ndarray  # -2 log posterior, up to a constant


def fit_three_pool(
    signals: ArrayLike,
    protocol: Protocol,
    sigma: ArrayLike,
    b1: ArrayLike = 1.0,
    priors: str | Priors = "brain",
    series_gain: float = DEFAULT_SERIES_GAIN,
    threads: int = 1,
    *,
    noise_floor: ArrayLike | None = None,
    lineshape: Lineshape = SUPER_LORENTZIAN,
    progress: Progress | None = None,
    model: str = "paper",
    ghosts: ArrayLike | None = None,
) -> ThreePoolFit:
    """Fit magnitudes of shape (voxels, protocol.size). A bad voxel is flagged, never raised.

    `sigma` is the noise SD and `b1` the transmit field relative to nominal: each a number, or
    one per voxel. `priors` is "brain", "cartilage", "simulation" or a `Priors`. `series_gain`
    is the prior SD of each series' relative scale. `noise_floor` is the noise SD that lifts weak
    magnitudes: by default `sigma`, more for averaged magnitudes, and 0 for Gaussian noise.

    The "extended" `model` adds finite pulses, the fast pool's shift and a fluid pool. It also takes
    complex signals, with the sign of phase that `signal` gives; B0 and phase offsets may be any.
    `ghosts` is the level of breathing ghosts in 1/s, which is the SD of a signal's relative error
    over its echo time: a number, one per series, or an array of shape (voxels, series).
    """
    table = np.atleast_2d(np.asarray(signals))
    _check(table, protocol, sigma, series_gain, model)
    count = len(table)
    noise, field = _per_voxel("sigma", sigma, count), _per_voxel("b1", b1, count)
    floor = noise if noise_floor is None else _per_voxel("noise_floor", noise_floor, count)
    levels = None if ghosts is None else _ghost_levels(ghosts, count, protocol)
    stated = Priors.preset(priors) if isinstance(priors, str) else priors

    def blank() -> np.ndarray:
        return np.full(count, np.nan, dtype=np.result_type(table.real.dtype, np.float32))

    names = (*parameters_in(model), *TWO_POOL_NAMES)
    values, sd, share = ({name: blank() for name in names} for _ in range(3))
    fit = ThreePoolFit(values, sd, share, np.zeros(count, np.uint8), blank(), blank())

    def fit_chunk(chunk: slice) -> None:
        with np.errstate(all="ignore"):
            magnitudes = np.abs(table[chunk]) if table.dtype.kind == "c" else table[chunk]
            scaled = np.divide(magnitudes.T, noise[chunk], dtype=float, order="C")
            lift = np.divide(floor[chunk], noise[chunk], dtype=float)
            fit.status[chunk] = status = screen(scaled, lift, noise[chunk], field[chunk], protocol)
            usable = np.flatnonzero(~np.isin(status, FAILED))
            if usable.size:
                indices = chunk.start + usable
                voxels = Voxels(
                    scaled.take(usable, axis=1),
                    lift[usable],
                    transmit_at(field[indices].astype(float), protocol, lineshape, model),
                    _phases(table[indices], protocol) if table.dtype.kind == "c" else None,
                    None if levels is None else levels[indices].T,
                )
                two_pool, start = fit_two_pool(voxels, protocol, stated, series_gain)
                found = _fit_three_pools(voxels, protocol, start, stated, series_gain, model)
                _record(fit, indices, two_pool, found, stated, noise[indices])
                fit.residual[indices] = np.sqrt(found.misfit / protocol.size)
                fit.cost[indices] = found.cost
                freedom = protocol.size + (voxels.phases is not None) * phase_freedom(protocol)
                fit.status[indices] = judge(found, freedom, status[usable])

    for_each_chunk(fit_chunk, count, _CHUNK, threads, progress)
    return fit


def _phases(signals: np.ndarray, protocol: Protocol) -> np.ndarray:
    trains = zip(protocol.series, protocol.slices, strict=True)
    phases = np.angle(signals)
    return np.hstack([unwrapped(phases[:, at], series.echo_times) for series, at in trains]).T


def _fit_three_pools(
    voxels: Voxels,
    protocol: Protocol,
    guesses: dict[str, np.ndarray],
    priors: Priors,
    series_gain: float,
    model: str,
) -> Posterior:
    mean, widths = priors.means(model), priors.widths(model)
    start = np.repeat(mean[:, None], len(voxels.floor), axis=1)
    for name, guess in guesses.items():
        start[coordinates_in(model).index(name)] = guess
    found = find_posterior(
        voxels, protocol, start, mean, widths, series_gain, model, priors.allows_for_iron(model)
    )
    if favours_no_fluid(priors, model):
        return favour_none(found, priors.parameters["f_csf"].width)
    return found


def _check(
    table: np.ndarray, protocol: Protocol, sigma: ArrayLike, series_gain: float, model: str
) -> None:
    if table.ndim != 2 or table.shape[1] != protocol.size:
        raise ValueError(f"signals must have shape (voxels, {protocol.size}), not {table.shape}")
    if table.dtype.kind not in ("fiuc" if is_extended(model) else "fiu"):
        raise ValueError(
            f"signals must be real magnitudes, or complex for model='extended', not {table.dtype}"
        )
    if protocol.size > MAX_POINTS:
        raise ValueError(f"a protocol may have at most {MAX_POINTS} magnitudes per voxel")
    if np.ndim(sigma) == 0 and not 0 < np.asarray(sigma) < np.inf:
        raise ValueError(f"sigma must be positive and finite, not {sigma!r}")
    if not (math.isfinite(series_gain) and series_gain >= 0):
        raise ValueError(f"series_gain must be 0 or more, not {series_gain}")


def _per_voxel(name: str, value: ArrayLike, count: int) -> np.ndarray:
    array = np.asarray(value)
    if array.shape not in ((), (count,)):
        raise ValueError(f"{name} must be a number or have shape ({count},), not {array.shape}")
    return np.broadcast_to(array, count)


def _ghost_levels(ghosts: ArrayLike, count: int, protocol: Protocol) -> np.ndarray:
    levels, shape = np.asarray(ghosts), (count, len(protocol.series))
    if levels.shape not in ((), shape[1:], shape) or not np.all((levels >= 0) & (levels < np.inf)):
        raise ValueError(f"ghosts must be 0 or more, with the shape (), {shape[1:]} or {shape}")
    return np.broadcast_to(levels, shape)


def _record(
    fit: ThreePoolFit,
    indices: np.ndarray,
    two_pool: Posterior,
    three_pool: Posterior,
    priors: Priors,
    noise: np.ndarray,
) -> None:
    def keep(name: str, estimate: Marginal, posterior: Posterior) -> None:
        unit = noise if name.endswith("m0") else 1.0
        failed = indices[~(posterior.converged & three_pool.converged)]
        for maps, found in (
            (fit.values, estimate.value * unit),
            (fit.sd, estimate.sd * unit),
            (fit.data_share, estimate.data_share),
        ):
            maps[name][indices] = found
            maps[name][failed] = np.nan

    model, widths = three_pool.model, two_pool_priors(priors).sd
    is_reweighed = [
        name == "f_csf" and favours_no_fluid(priors, model) for name in coordinates_in(model)
    ]
    prior_sd = priors.widths(model) * np.where(is_reweighed, SD_OVER_WIDTH, 1)
    step_3 = propagate(three_pool.coordinates, three_pool.covariance, prior_sd, model)
    for name, estimate in step_3.items():
        keep(name, estimate, three_pool)
    step_2 = propagate(
        two_pool.coordinates, two_pool.covariance, widths, names=TWO_POOL_NAMES.values()
    )
    for name, counterpart in TWO_POOL_NAMES.items():
        keep(name, step_2[counterpart], two_pool)
