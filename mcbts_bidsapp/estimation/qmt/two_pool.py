"""Step 2: the two-pool BTS fit at one echo time, which is also the start of step 3.

It is the three-pool model with an empty fast pool, so the same kernel serves both.
"""

from dataclasses import replace

import numpy as np

from ...parallel import for_each_chunk
from ...physics.lineshape import SUPER_LORENTZIAN
from ...physics.parameters import LOGIT, coordinates_in
from ...physics.protocol import Protocol
from ..options import DEFAULT_SERIES_GAIN
from .kernels.layout import COSINE, EFFECTS, SINE
from .model import transmit_at
from .posterior import Posterior, Voxels, find_posterior
from .priors import Prior, Priors, coordinates_from, values_at

T1_RESTRICTED = 1.0  # assumed, as in the paper

# Each two-pool parameter, and the three-pool one that stands for it.
TWO_POOL_NAMES = {
    "twopool_m0": "m0",
    "twopool_t1": "t1_slow",
    "twopool_f_restricted": "f_restricted",
    "twopool_k": "k_slow_restricted",
}


def two_pool_priors(priors: Priors) -> Priors:
    """Broad on T1 and the fraction. One pulse offset cannot give the rate, so its prior is kept."""
    fixed = {name: Prior(prior.centre, 0.0) for name, prior in priors.of("paper").items()}
    return priors.replace(
        **fixed
        | {
            "t1_slow": Prior(1.0, 1.0),
            "f_restricted": Prior(0.1, 1.0),
            "t1_restricted": Prior(T1_RESTRICTED, 0.0),
            "exchange_slow_restricted": priors.parameters["exchange_slow_restricted"],
        }
    )


def common_echo_time(protocol: Protocol) -> float:
    """The first echo time that all series share or, failing that, by which all have begun."""
    trains = [{round(time, 6) for time in series.echo_times} for series in protocol.series]
    return min(set.intersection(*trains), default=max(min(train) for train in trains))


def at_one_echo(protocol: Protocol) -> Protocol:
    """The protocol with one echo per series, as the two-pool fit sees it."""
    return Protocol(
        tuple(replace(series, echo_times=series.echo_times[:1]) for series in protocol.series)
    )


def ghost_growth(protocol: Protocol) -> np.ndarray:
    """How much larger each series' ghost is at the echo that is fitted than at its first."""
    fitted = np.take(protocol.echo_times, _nearest_points(protocol))
    return np.asarray(fitted / at_one_echo(protocol).echo_times)


def _nearest_points(protocol: Protocol) -> list[int]:
    apart = np.abs(np.subtract(protocol.echo_times, common_echo_time(protocol)))
    return [points.start + int(apart[points].argmin()) for points in protocol.slices]


def two_pool_centre(priors: Priors) -> np.ndarray:
    """The paper's coordinates, with no fast pool and no decay."""
    mean, row = two_pool_priors(priors).mean, coordinates_in("paper").index
    mean[row("mwf")], mean[row("t2star_slow")] = -30.0, 30.0
    return mean


def two_pool_coordinates(values: dict[str, np.ndarray], priors: Priors) -> np.ndarray:
    """From the values of the two-pool maps, shape (voxels, coordinates); the centre for NaN."""
    known = {counterpart: values[name] for name, counterpart in TWO_POOL_NAMES.items()}
    known["exchange_slow_restricted"] = known.pop("k_slow_restricted") / known["f_restricted"]
    centre = two_pool_centre(priors)
    found = coordinates_from(values_at(centre, "paper") | known, "paper")
    return np.where(np.isfinite(found), found, centre)


def fit_two_pool(
    voxels: Voxels, protocol: Protocol, priors: Priors, series_gain: float
) -> tuple[Posterior, dict[str, np.ndarray]]:
    """The posterior, whose M0 includes the decay to the common echo time, and step 3's start."""
    echo_time, times = common_echo_time(protocol), np.array(protocol.echo_times)
    nearest = _nearest_points(protocol)
    decay_rate = np.full(len(voxels.floor), 1 / priors.parameters["t2star_slow"].centre)
    if protocol.size > len(protocol.series):
        decay_rate = _decay_rate(voxels.signals, protocol, since=times[nearest].min())
    signals = voxels.signals[nearest] * np.exp((times[nearest, None] - echo_time) * decay_rate)

    mean, row = two_pool_centre(priors), coordinates_in("paper").index
    start = np.repeat(mean[:, None], len(voxels.floor), axis=1)
    start[row("m0")] = np.log(np.maximum(signals.mean(axis=0), 1e-3) / _ernst(protocol, voxels))
    ghosts = None if voxels.ghosts is None else voxels.ghosts * ghost_growth(protocol)[:, None]
    posterior = find_posterior(
        replace(voxels, signals=signals, phases=None, ghosts=ghosts),
        at_one_echo(protocol),
        start,
        mean,
        two_pool_priors(priors).sd,
        series_gain,
    )
    return posterior, {
        "m0": posterior.coordinates[row("m0")] + decay_rate * echo_time,
        "f_restricted": posterior.coordinates[row("f_restricted")],
        "t1_slow": posterior.coordinates[row("t1_slow")],
        "t2star_slow": -np.log(decay_rate),
    }


def restricted_fractions(
    signals: np.ndarray, b1: np.ndarray, protocol: Protocol, priors: Priors, threads: int
) -> np.ndarray:
    """A quick look at signals, (voxels, points), in units of their noise SD. NaN where it fails."""
    fractions, row = np.full(len(signals), np.nan), coordinates_in("paper").index("f_restricted")
    usable = np.flatnonzero(np.isfinite(signals.sum(axis=1) + b1))

    def fit(chunk: slice) -> None:
        rows = usable[chunk]
        transmit = transmit_at(b1[rows].astype(float), protocol, SUPER_LORENTZIAN)
        voxels = Voxels(signals[rows].T.astype(float), np.zeros(len(rows)), transmit)
        with np.errstate(all="ignore"):
            found, _ = fit_two_pool(voxels, protocol, priors, DEFAULT_SERIES_GAIN)
        fractions[rows] = np.where(found.converged, LOGIT.value(found.coordinates[row]), np.nan)

    for_each_chunk(fit, len(usable), 6000, threads)
    return fractions


def _decay_rate(signals: np.ndarray, protocol: Protocol, since: float) -> np.ndarray:
    """One R2* per voxel, from straight lines through the log of every series' late echoes."""
    times = np.array(protocol.echo_times)
    lever = np.zeros_like(times)
    for points in protocol.slices:
        late = times[points] >= since
        if late.sum() < 2:
            late[:] = True
        lever[points][late] = times[points][late] - times[points][late].mean()
    used = np.flatnonzero(lever)
    # Not a matrix product: BLAS rounds a voxel differently by its place in the array.
    slope = (lever[used, None] * np.log(np.maximum(signals[used], 0.5))).sum(axis=0)
    return np.clip(-slope / max(lever @ lever, 1e-12), 3.0, 300.0)


def _ernst(protocol: Protocol, voxels: Voxels) -> np.ndarray:
    """The mean signal of plain water with a T1 of 1 s, dimmed as tissue is: a first M0."""
    sine, cosine = voxels.transmit[SINE::EFFECTS], voxels.transmit[COSINE::EFFECTS]
    recovery = np.exp([[-series.repetition_time] for series in protocol.series])
    return 0.8 * np.abs(sine * (1 - recovery) / (1 - cosine * recovery)).mean(0)
