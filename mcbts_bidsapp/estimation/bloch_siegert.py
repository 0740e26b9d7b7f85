"""Step 1: B1+ from the phase difference between opposite offsets."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..physics.protocol import Series
from .phase import unwrapped
from .spatial import Lattice, Smoother, shrunk

FIELD_SMOOTHING = 8.0  # mm
DRIFT_SMOOTHING = 20.0  # mm
_SHARPENING_PASSES = 8
_HOT = 30  # times the 90th percentile of the pair's product: no voxel may count for more
_OUTLYING, _LEAST_OUTLYING = 4, 0.04  # SDs, and B1+, from the field at which a weight is halved
_BROAD_SMOOTHING, _BROAD_PASSES = 17.0, 3  # mm; this keeps B1+ at 3 T to 0.4 %, and drops ghosts
_BY_CHANCE = 0.125  # of the field's detail: a step may explain 0.1 by chance, and ghosts 0.35
_WHOLE_FIELD = 2.5  # its SD from ghosts, over the median correction; from simulated repeats
_DETAIL_SMOOTHING = 5.0  # mm: one pass that keeps as much as the sharpened field does


@dataclass(frozen=True)
class TransmitField:
    """The B1+ field at each masked voxel, and what was found on the way."""

    b1: np.ndarray  # relative to nominal; NaN where no voxel nearby has phase
    drift: float | None  # Hz, from the fitted scan to the opposite one; unknown from one echo
    phase_sign: int  # -1 where the scanner's convention is the reverse of the paper's
    scatter: float  # the robust SD of single voxels' B1+ about the smooth field
    leverage: float = 0.0  # how many times the noise grows in extrapolating the drift to TE = 0
    shared: Callable[[np.ndarray], float] | None = None  # a region's variance from smooth errors

    def mean_error(self, averaged: Callable[[float, int], float], voxels: np.ndarray) -> float:
        """The SD of a region's mean. `averaged` tells how many voxels a smooth field has in it."""
        own = averaged(FIELD_SMOOTHING / 2, len(voxels))  # narrower, since it is sharpened
        if self.shared:
            return float(np.sqrt(self.scatter**2 / own + self.shared(voxels)))
        drift = averaged(DRIFT_SMOOTHING, len(voxels))
        return float(self.scatter * np.sqrt(1 / own + self.leverage**2 / drift))


def estimate_b1(
    fitted: np.ndarray,
    opposite: np.ndarray,
    series: Series,
    smooth: Smoother,
    lattice: Lattice | None = None,
) -> TransmitField:
    """From the two scans' complex echoes, shape (voxels, echoes); `series` describes the first.

    With a `lattice` over the voxels, it also allows for ghosts and other smooth errors of phase.
    """
    assert series.pulse
    difference = np.nan_to_num(fitted.astype(complex) * opposite.conj())
    size = np.abs(difference)
    difference /= np.maximum(size / (_HOT * np.percentile(size, 90) + 1e-300), 1)
    difference /= max(np.abs(difference).mean(), 1e-300)
    times = np.array(series.echo_times)
    slope = _drift_slope(difference, times, smooth) if len(times) > 1 else np.zeros(len(fitted))
    difference *= np.exp(-1j * slope[:, None] * times)
    combined = difference.sum(axis=1)

    # The magnitude of the product is the inverse of its phase's variance, up to a factor.
    weights = np.minimum(np.abs(combined), np.percentile(np.abs(combined), 90))
    nominal = 2 * abs(series.pulse.bloch_siegert_phase)
    sign, shift = _unwrap(combined, nominal)
    raw = np.sqrt(np.maximum(shift, 0) / nominal)
    b1, scatter = _smooth_field(raw, weights, smooth)
    shared = None
    if lattice and len(times) > 1 and weights[lattice.nodes].any():
        turns = np.angle((difference * combined.conj()[:, None]).astype(np.complex64))
        by_echo = sign * turns.clip(-0.5, 0.5) / (2 * nominal * b1.clip(0.2)[:, None])
        b1, shared = _with_ghosts(b1, by_echo, times, weights, smooth, lattice)
    b1[smooth(np.ones_like(raw), weights, FIELD_SMOOTHING) < 0.5] = np.nan
    drift = -sign * np.sign(series.pulse.offset) * np.median(slope) / (2 * np.pi)
    return TransmitField(
        b1,
        float(drift) if len(times) > 1 else None,
        int(sign * np.sign(series.pulse.offset)),
        scatter,
        float(times.mean() / times.std()) if len(times) > 1 else 0.0,
        shared,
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


def _with_ghosts(
    b1: np.ndarray,
    by_echo: np.ndarray,
    times: np.ndarray,
    weights: np.ndarray,
    smooth: Smoother,
    lattice: Lattice,
) -> tuple[np.ndarray, Callable[[np.ndarray], float]]:
    """A field with less of the ghosts, and the variance that smooth errors give a region's mean.

    `by_echo`, (voxels, echoes), is how far each echo's B1+ lies from that of all. Ghosts grow with
    echo time. So the field moves towards the first echo's, or at most to TE = 0, as far as that
    makes it smoother. The detail that is left is kept where it stands above that step.
    """

    def split(field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        detail = field.copy()
        for _ in range(_BROAD_PASSES):
            detail -= smooth(detail, weights, _BROAD_SMOOTHING)
        return field - detail, detail

    nodes = lattice.nodes[weights[lattice.nodes] > 0]
    change = smooth(by_echo[:, times.argmin()], weights, _DETAIL_SMOOTHING)
    (broad, detail), (broad_change, fine) = split(b1), split(change)
    trusted = (weights * fine / (fine**2 + 4 * np.median(fine[nodes] ** 2) + 1e-30))[nodes]
    step = -(trusted @ detail[nodes]) / (trusted @ fine[nodes] + 1e-30)
    whole, each_step = np.median(np.abs([detail[nodes], fine[nodes]]), axis=1)
    furthest = times.mean() / (times.mean() - times.min())
    step = shrunk(np.clip(step, 0, furthest), _BY_CHANCE * whole / (each_step + 1e-30))
    broad, detail = broad + step * broad_change, detail + step * fine
    error, size = (smooth(each**2, weights, DRIFT_SMOOTHING) for each in (step * fine, detail))

    # What no line through the echoes explains shows the errors that the line carries to TE = 0.
    line = np.vander(times, 2)
    rough = np.linalg.svd(line)[0][:, 2:5]
    rough *= np.linalg.norm(np.linalg.pinv(line)[1]) / np.sqrt(max(rough.shape[1], 1))
    replicas = [smooth(each, weights, DRIFT_SMOOTHING) for each in (by_echo @ rough).T]
    replicas.append(smooth(step * change, weights, FIELD_SMOOTHING))
    # A ghost that falls on its source moves the whole field, and shows in no variation of it.
    replicas.append(np.full(len(b1), _WHOLE_FIELD * step * each_step))
    power = lattice.power(np.transpose([each[nodes] for each in replicas]), nodes)
    kept = (1 - error / (size + 1e-30)).clip(0)
    return broad + kept * detail, partial(lattice.variance_of_mean, power)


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
        trust = 1 / (1 + (scaled / max(_OUTLYING * scatter, _LEAST_OUTLYING)) ** 4)
        field += smooth(remainder, weights * trust, FIELD_SMOOTHING)
    return field, scatter
