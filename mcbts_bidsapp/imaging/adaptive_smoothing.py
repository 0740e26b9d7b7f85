"""Adaptive smoothing: a voxel's curve is averaged with the neighbours that agree within noise."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from ..parallel import for_each_chunk
from ..physics.protocol import Protocol
from .kernels.neighbours import Neighbourhood, weigh_neighbours
from .noise import variance_about_decays
from .volume import Volume

RADIUS = 4.0  # voxels, by their geometric mean size
# The chance that noise gives a neighbour of the same tissue no weight. The extended model is more
# generous, since its fit has more unknowns and real tissue is never quite the same.
REJECTION = {"paper": 0.01, "extended": 3e-4}
# Under the extended model, curves whose shapes are this close agree, however low their noise. Less
# is the model's own error, such as ringing, which averaging is there to reduce.
LEAST_TOLERANCE = {"paper": 0.0, "extended": 0.0035}
_COMPONENTS = 3  # principal ones, by which curves are compared
# Small nuclei that hold iron decay fast, and their rims mix two decays, which passes for myelin. So
# above this percentile of the sample's decay, a difference in it counts so many times more.
_FAST_DECAY, FAST_DECAY_WEIGHT = 92, {"paper": 0.0, "extended": 2.5}
_SAMPLE = 2000  # voxels, from which a larger region's overlaps are estimated


@dataclass(frozen=True)
class SmoothingWeights:
    """Who is averaged with whom, among the usable voxels."""

    usable: np.ndarray
    near: Neighbourhood
    places: np.ndarray

    def weights(self, rows: slice | np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """A row for each of these voxels, and how many voxels that row is worth."""
        places = self.places[rows]
        most = len(places) * len(self.near.offsets) + 1
        starts, count = np.empty(len(places) + 1, np.int32), np.empty(len(places))
        others, weights = np.empty(most, np.int32), np.empty(most, np.float32)
        weigh_neighbours(self.near, places, starts, others, weights, count)
        entries = weights[: starts[-1]], others[: starts[-1]], starts
        return sparse.csr_array(entries, shape=(len(places), len(self.places))), count

    def independent_count(self, voxels: np.ndarray) -> float:
        """How many unsmoothed voxels the mean over these smoothed ones is worth."""
        rows = np.searchsorted(np.flatnonzero(self.usable), voxels[self.usable[voxels]])
        if len(rows) < 2:
            return float(self.weights(rows)[1].sum()) or len(voxels)
        some = np.random.default_rng(0).permutation(rows)[:_SAMPLE]
        weights, count = self.weights(np.sort(some))
        own = (1 / count).sum()
        overlap = (
            ((weights.sum(axis=0, dtype=float) ** 2).sum() - own) / len(some) / (len(some) - 1)
        )
        return float(len(rows) / (own / len(some) + (len(rows) - 1) * overlap))


@dataclass(frozen=True)
class Curves:
    """What the fit is given, with a row or an entry per masked voxel."""

    signals: np.ndarray
    sigma: np.ndarray  # the noise SD of `signals`
    floor: np.ndarray  # that of single, unfiltered voxels, which sets the Rician floor
    b1: np.ndarray
    count: np.ndarray  # how many voxels each curve is worth
    scale_sd: np.ndarray  # the relative SD of the voxel's own brightness, where that is separate
    quadrature: np.ndarray | None = None  # the signals times their phase residuals
    smoothing: SmoothingWeights | None = None

    @classmethod
    def unsmoothed(
        cls,
        signals: np.ndarray,
        sigma: np.ndarray,
        b1: np.ndarray,
        noise_left: float = 1.0,
        quadrature: np.ndarray | None = None,
    ) -> "Curves":
        """Single voxels' curves. `noise_left` is the share of `sigma` that a taper has left."""
        ones = np.ones(len(b1), np.float32)
        return cls(signals, noise_left * sigma, sigma, b1, ones, 0 * ones, quadrature)

    def rescale(self, factors: np.ndarray) -> None:
        """Multiply the signals by factors of shape (voxels, points), in place."""
        for table in (self.signals, self.quadrature):
            if table is not None:
                table *= factors


def smooth_adaptively(
    curves: Curves,
    protocol: Protocol,
    mask: Volume,
    threads: int = 1,
    compartments: np.ndarray | None = None,
    model: str = "paper",
) -> Curves:
    """Average each masked voxel's curve with the like ones nearby, within its compartment.

    Only the curve's shape is smoothed: each voxel keeps its own brightness, and so its M0.
    """
    usable = np.isfinite(curves.signals).all(axis=1) & np.isfinite(curves.b1 + curves.sigma)
    for points in protocol.slices:
        usable &= (curves.signals[:, points] > 0).any(axis=1)
    if np.count_nonzero(usable) < 2:
        return curves
    unit = np.float32(np.median(curves.sigma[usable]))  # keeps squares within float32
    own, sigma = curves.signals[usable] / unit, curves.sigma[usable] / unit
    length = np.linalg.norm(own, axis=1)
    quadrature = (
        [] if curves.quadrature is None else [np.nan_to_num(curves.quadrature[usable]) / unit]
    )
    beside = [sigma**2, curves.b1[usable] * length, length]
    table = np.hstack([own, *quadrature, np.column_stack(beside)], dtype=np.float32)
    labels = np.zeros(len(own)) if compartments is None else compartments[usable]
    features = _features(own / length[:, None], length / sigma, protocol, FAST_DECAY_WEIGHT[model])
    # Agreement is judged by the noise as scanned, so that a taper does not make smoothing stricter.
    unfiltered = (curves.floor / curves.sigma)[usable]
    tolerance = np.maximum(unfiltered * sigma / length, LEAST_TOLERANCE[model]) ** 2
    near = _neighbourhood(mask.scattered(usable), features, tolerance, labels, REJECTION[model])
    smoothing = SmoothingWeights(usable, near, np.flatnonzero(near.rows >= 0))

    means, count = np.empty_like(table), np.empty(len(table))
    scale, size = np.empty(len(table), np.float32), protocol.size

    def average(chunk: slice) -> None:
        weights, count[chunk] = smoothing.weights(chunk)
        means[chunk] = weights @ table
        shape = means[chunk, :size]
        scale[chunk] = (own[chunk] * shape).sum(axis=1) / (shape**2).sum(axis=1)

    for_each_chunk(average, len(table), 2048, threads)
    variance = means[:, -3] / count
    variance *= 1 + (_excess_variance(means[:, :size], variance, count, protocol) - 1) * (
        1 - 1 / count
    )
    scale *= unit

    def merged(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        result = before.astype(np.float32)
        result[usable] = after
        return result

    return Curves(
        signals=merged(curves.signals, means[:, :size] * scale[:, None]),
        sigma=merged(curves.sigma, np.sqrt(variance) * scale),
        floor=merged(curves.floor, np.sqrt(means[:, -3]) * scale * unfiltered),
        b1=merged(curves.b1, means[:, -2] / means[:, -1]),
        count=merged(curves.count, count),
        scale_sd=merged(curves.scale_sd, sigma / length),
        quadrature=None
        if curves.quadrature is None
        else merged(curves.quadrature, means[:, size:-3] * scale[:, None]),
        smoothing=smoothing,
    )


def _features(
    shapes: np.ndarray, snr: np.ndarray, protocol: Protocol, decay_weight: float
) -> np.ndarray:
    """The leading principal components, and any fast decay. The rest is noise, and hides edges."""
    clear = shapes[snr >= np.percentile(snr, 20)]
    centred = clear[:: len(clear) // 50_000 + 1] - clear.mean(axis=0, dtype=float)
    _, directions = np.linalg.eigh(centred.T @ centred)
    mean, times = clear.mean(axis=0), np.array(protocol.echo_times)
    tilt = np.concatenate(
        [
            mean[at] * (np.average(times[at], weights=mean[at] ** 2) - times[at])
            for at in protocol.slices
        ]
    )
    decay = shapes @ (decay_weight * tilt / (np.linalg.norm(tilt) + 1e-9)).astype(shapes.dtype)
    fast = np.maximum(decay, np.percentile(decay, _FAST_DECAY))
    return np.column_stack([shapes @ directions[:, -_COMPONENTS:], fast])


def _neighbourhood(
    mask: Volume, features: np.ndarray, variance: np.ndarray, labels: np.ndarray, rejection: float
) -> Neighbourhood:
    size = mask.grid.voxel_size
    spread = np.array(mask.grid.shape) > 1
    radius = RADIUS * size[spread].prod() ** (1 / spread.sum())
    margin = np.where(spread, radius / size + 1e-3, 0).astype(int)
    steps = np.argwhere(np.ones(2 * margin + 1)) - margin
    steps = steps[np.linalg.norm(steps * size, axis=1) <= radius * (1 + 1e-3)]

    padded = np.ascontiguousarray(np.pad(mask.data, np.stack([margin, margin], axis=1)))
    places, rows = np.flatnonzero(padded), np.full(padded.size, -1, np.int32)
    rows[places] = np.arange(len(places))
    return Neighbourhood(
        rows,
        steps @ padded.strides,
        np.ascontiguousarray(features, float),
        variance.astype(float),
        labels.astype(np.int32),
        float(chdtri(_COMPONENTS, rejection)),
    )


def _excess_variance(
    smoothed: np.ndarray, expected: np.ndarray, count: np.ndarray, protocol: Protocol
) -> float:
    """How much less noise averaging removed than it would from independent voxels.

    Interpolation and filters in the scanner make neighbours share their noise.
    """
    found, freedom = variance_about_decays(smoothed, protocol)
    if freedom == 0:
        return 1.0
    well_smoothed = count >= np.median(count)
    typical = np.median((found / expected)[well_smoothed]) * freedom / chdtri(freedom, 0.5)
    return float(np.clip(typical, 1.0, np.median(count)))
