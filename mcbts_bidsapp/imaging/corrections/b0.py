"""The B0 field: unwrapped in space, its gradient, and the signal that the gradient costs."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.optimize import nnls
from scipy.sparse import csgraph

from ...physics.protocol import Protocol
from ..volume import Volume, bounding_box
from .estimates import shrinkage

# The turns of phase across a voxel, by the last echo, from which it is flagged. At 0.5 the echo
# has left k-space; the tissue's structure spreads it, so part of it leaves much sooner.
STEEP = 0.2
_BOX = np.pi**2 / 6  # -log(sinc(x)) / x², for a voxel that averages evenly over its width
_SAMPLE = 100_000  # voxels
_LEAST_LOSS = 0.005  # in the worst 1 % of the voxels; myelin's own curvature can mimic less
_WIDEST = 2.0  # voxels; no scanner's filter blurs further


@dataclass(frozen=True)
class B0Field:
    """The field, with an entry or a row per masked voxel."""

    frequency: np.ndarray  # Hz
    steps: np.ndarray  # Hz per voxel, along each axis

    @classmethod
    def of(cls, aliased: np.ndarray, period: float, mask: Volume) -> "B0Field":
        """From frequencies that are known but for multiples of `period`."""
        tight = mask.cropped(bounding_box(mask.data))
        numbers = np.pad(tight.scattered(np.arange(1, len(aliased) + 1, dtype=np.int32)).data, 1)
        places, flat = np.flatnonzero(numbers), np.ravel(numbers) - 1
        strides = np.array(numbers.ravel().reshape(numbers.shape).strides) // numbers.itemsize
        ahead, behind = (flat[places[:, None] + sign * strides] for sign in (1, -1))
        known = np.append(aliased, np.nan).astype(np.float32)  # for the neighbour -1
        forward = _wrapped(known[ahead] - known[:-1, None], period)
        backward = _wrapped(known[:-1, None] - known[behind], period)
        # A jump on one side only is another tissue, such as fat, and no gradient.
        smaller = np.fmin(np.abs(forward), np.abs(backward))
        central = np.minimum(np.abs(forward + backward) / 2, 2 * smaller)
        steps = np.nan_to_num(np.where(np.isnan(central), smaller, central))
        return cls(_unwrapped(aliased, period, tight, ahead, forward), steps)

    def is_steep(self, protocol: Protocol) -> np.ndarray:
        """Whether each voxel dephases by more than STEEP before the last echo."""
        return np.asarray(np.linalg.norm(self.steps, axis=1) * max(protocol.echo_times) > STEEP)

    def voxel_widths(self, signals: np.ndarray, protocol: Protocol, mask: Volume) -> np.ndarray:
        """How far a voxel averages along each axis: 0 if Fourier encoded, 1 if evenly, as a slice.

        No sidecar tells this, since it depends on the scanner's filter. The data do: such a voxel's
        decay curves down with the square of the gradient.
        """
        turns = np.linalg.norm(self.steps, axis=1) * max(protocol.echo_times)
        rows = np.flatnonzero((turns < 1.5 * STEEP) & (signals > 0).all(axis=1))
        rows = rows[:: len(rows) // _SAMPLE + 1]
        if len(rows) < 100 or (curvature := _curvature(signals[rows], protocol)) is None:
            return np.zeros(3)
        design = -_BOX * self.steps[rows].astype(float) ** 2
        squares = np.zeros(3)
        for _ in range(4):  # fat and vessels are outvoted
            left = curvature - design @ squares
            left -= np.median(left)
            scatter = 1.4826 * np.median(np.abs(left)) + 1e-30
            weights = 1 / (1 + (left / (2 * scatter)) ** 2)
            roots = np.sqrt(weights)
            centred = (design - np.average(design, axis=0, weights=weights)) * roots[:, None]
            squares = nnls(centred, (curvature - np.average(curvature, weights=weights)) * roots)[0]
        gauge, places = np.linalg.pinv(centred).T, np.argwhere(mask.data)[rows]
        squares *= shrinkage(squares, gauge * (left * roots)[:, None], places, gauge * centred)
        loss = np.percentile(-design @ squares, 99) * max(protocol.echo_times) ** 2
        return np.minimum(np.sqrt(squares), _WIDEST) * (loss > _LEAST_LOSS)

    def dephasing(self, widths: np.ndarray, protocol: Protocol) -> np.ndarray:
        """The share of each signal that is left, shape (voxels, points); at least a half."""
        rate = (_BOX * ((self.steps * widths) ** 2).sum(axis=1)).astype(np.float32)
        lost = rate[:, None] * np.square(protocol.echo_times, dtype=np.float32)
        return np.asarray(np.exp(-np.minimum(lost, np.log(2, dtype=np.float32))))


def _curvature(signals: np.ndarray, protocol: Protocol) -> np.ndarray | None:
    """Each voxel's term in TE² of the log signal. All series count, since their ghosts differ."""
    gauge, total = np.zeros(protocol.size), 0.0
    for series, points in zip(protocol.series, protocol.slices, strict=True):
        if len(set(series.echo_times)) >= 4:
            quadratic = np.linalg.pinv(np.vander(series.echo_times, 3))[0]
            precision = np.mean(signals[:, points]) ** 2 / (quadratic @ quadratic)
            gauge[points], total = precision * quadratic, total + precision
    return np.log(signals) @ gauge / total if total else None


def _wrapped(frequency: np.ndarray, period: float) -> np.ndarray:
    return np.asarray(frequency - period * np.rint(frequency / period))


def _unwrapped(
    aliased: np.ndarray, period: float, mask: Volume, ahead: np.ndarray, forward: np.ndarray
) -> np.ndarray:
    """Outwards from the largest well-shimmed part, along the tree of the smallest steps."""
    frequency, count = _wrapped(aliased, period), len(aliased)
    parts, _ = ndimage.label(mask.scattered(np.abs(frequency) < period / 4).data)
    sizes = np.bincount(parts[parts > 0], minlength=2)
    is_safe = parts[mask.data] == max(sizes.argmax(), 1)
    first, axis = np.nonzero(np.isfinite(forward) & ~(is_safe[:, None] & is_safe[ahead]))
    second, safe = ahead[first, axis], np.flatnonzero(is_safe)
    safe = safe[np.isin(safe, np.append(first, second))]
    lengths = np.append(np.abs(forward[first, axis]) + 1, np.full(len(safe), 0.5))
    ends = np.append(first, safe), np.append(second, np.full(len(safe), count))  # joined at a root
    tree = csgraph.minimum_spanning_tree(sparse.coo_array((lengths, ends), shape=(count + 1,) * 2))
    _, parent = csgraph.breadth_first_order(tree, count, directed=False)
    parent = np.where((parent < 0) | (parent == count), np.arange(count + 1), parent)[:count]
    turns = np.nan_to_num(np.rint((frequency[parent] - frequency) / period))
    while (parent[parent] != parent).any():
        turns, parent = turns + turns[parent], parent[parent]
    return np.asarray(frequency + period * turns)
