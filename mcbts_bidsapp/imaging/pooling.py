"""Adaptive pooling: each voxel's curve is averaged with the neighbours that agree within noise."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ..parallel import for_each_chunk
from ..physics.protocol import Protocol
from .kernels.neighbours import Neighbourhood, average_similar
from .noise import variance_about_decays
from .volume import Volume

RADIUS = 4.0  # voxels, by their geometric mean size
COMPONENTS = 3
REJECTION = 0.01  # the chance that a neighbour of the same tissue gets no weight


@dataclass(frozen=True)
class Curves:
    """What the fit is given, with a row or an entry per masked voxel."""

    signals: np.ndarray
    sigma: np.ndarray  # the noise SD of `signals`
    floor: np.ndarray  # that of single voxels, which sets the Rician floor
    b1: np.ndarray
    count: np.ndarray  # how many voxels each curve is worth
    scale_sd: np.ndarray  # the relative SD of the voxel's own brightness, where that is separate

    @classmethod
    def unpooled(cls, signals: np.ndarray, sigma: np.ndarray, b1: np.ndarray) -> "Curves":
        return cls(
            signals, sigma, sigma, b1, np.ones(len(b1), np.float32), np.zeros(len(b1), np.float32)
        )


def pool(curves: Curves, protocol: Protocol, mask: Volume, threads: int = 1) -> Curves:
    """Only the curve's shape is pooled: each voxel keeps its own brightness, and so its M0."""
    usable = np.isfinite(curves.signals).all(axis=1) & np.isfinite(curves.b1 + curves.sigma)
    for points in protocol.slices:
        usable &= (curves.signals[:, points] > 0).any(axis=1)
    if np.count_nonzero(usable) < 2:
        return curves
    unit = np.float32(np.median(curves.sigma[usable]))  # keeps squares within float32
    own, sigma = curves.signals[usable] / unit, curves.sigma[usable] / unit
    length = np.linalg.norm(own, axis=1)
    table = np.column_stack([own, sigma**2, curves.b1[usable] * length, length]).astype(np.float32)
    means, count = _average(
        table,
        _features(own / length[:, None], length / sigma),
        (sigma / length) ** 2,
        mask.scattered(usable),
        threads,
    )

    pooled, variance = means[:, :-3], means[:, -3]
    scale = (own * pooled).sum(axis=1) / (pooled**2).sum(axis=1)
    pooled_variance = variance / count
    pooled_variance *= 1 + (_excess_variance(pooled, pooled_variance, count, protocol) - 1) * (
        1 - 1 / count
    )

    def merged(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        result = before.astype(np.float32)
        result[usable] = after
        return result

    return Curves(
        signals=merged(curves.signals, pooled * (scale * unit)[:, None]),
        sigma=merged(curves.sigma, np.sqrt(pooled_variance) * scale * unit),
        floor=merged(curves.floor, np.sqrt(variance) * scale * unit),
        b1=merged(curves.b1, means[:, -2] / means[:, -1]),
        count=merged(curves.count, count),
        scale_sd=merged(curves.scale_sd, sigma / length),
    )


def _features(shapes: np.ndarray, snr: np.ndarray) -> np.ndarray:
    """The leading principal components. The rest is nearly all noise, and would hide edges."""
    clear = shapes[snr >= np.percentile(snr, 20)]
    centred = (clear - clear.mean(axis=0, dtype=float))[:: len(clear) // 50_000 + 1]
    _, directions = np.linalg.eigh(centred.T @ centred)
    return np.asarray(shapes @ directions[:, -COMPONENTS:])


def _average(
    table: np.ndarray, features: np.ndarray, variance: np.ndarray, mask: Volume, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    size = mask.grid.voxel_size
    spread = np.array(mask.grid.shape) > 1
    radius = RADIUS * size[spread].prod() ** (1 / spread.sum())
    margin = np.where(spread, radius / size + 1e-3, 0).astype(int)
    steps = np.argwhere(np.ones(2 * margin + 1)) - margin
    steps = steps[np.linalg.norm(steps * size, axis=1) <= radius * (1 + 1e-3)]

    padded = np.ascontiguousarray(np.pad(mask.data, np.stack([margin, margin], axis=1)))
    places, rows = np.flatnonzero(padded), np.full(padded.size, -1, np.int32)
    rows[places] = np.arange(len(places))
    reach = float(chdtri(features.shape[1], REJECTION))
    near = Neighbourhood(
        rows, steps @ padded.strides, features.astype(float), variance.astype(float), reach
    )
    means, count = np.zeros_like(table), np.empty(len(table))
    for_each_chunk(
        lambda chunk: average_similar(near, places[chunk], table, means[chunk], count[chunk]),
        len(table),
        8192,
        threads,
    )
    return means, count


def _excess_variance(
    pooled: np.ndarray, expected: np.ndarray, count: np.ndarray, protocol: Protocol
) -> float:
    """How much less noise averaging removed than it would from independent voxels.

    Interpolation and filters in the scanner make neighbours share their noise.
    """
    found, freedom = variance_about_decays(pooled, protocol)
    if freedom == 0:
        return 1.0
    well_pooled = count >= np.median(count)
    typical = np.median((found / expected)[well_pooled]) * freedom / chdtri(freedom, 0.5)
    return float(np.clip(typical, 1.0, np.median(count)))
