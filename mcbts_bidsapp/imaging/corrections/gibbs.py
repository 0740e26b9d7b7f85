"""Suppressing Gibbs ringing with a taper in k-space, unless the scanner has done so."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ..noise import rough_directions
from ..smoothing import separably_filtered
from ..volume import Volume, bounding_box

TAPERED_SHARE = 0.3  # of k-space, at its edge
_WIDEST_GAP = 27  # voxels; a wider one is a masked background, and is not filled for the filter
_SHORTEST_AXIS = 16  # voxels; fewer give no spectrum to judge by, and are seldom Fourier encoded
# An axis has been filtered if the power at the edge of k-space is below this share of that halfway
# out, or falls more steeply over the last third than any anatomy's does.
_FILTERED_NOISE, _FILTERED_ANATOMY, _STEEPEST_FALL = 0.4, 0.02, 0.25
# A spike is this many times both the image's 99th percentile and most of its neighbours. Arteries,
# the brightest real structures, are neither.
_SPIKE_OVER_IMAGE, _SPIKE_OVER_NEIGHBOURS = 2.5, 3
_ELLIPTICAL = 0.9  # a coverage of k-space under this is an ellipse's, which is 0.79


@dataclass(frozen=True)
class KSpaceFilter:
    """Along which of an image's axes the scanner filtered or zero-filled k-space."""

    sharp: tuple[int, ...] = ()  # the axes that are neither filtered nor too short
    filtered: tuple[int, ...] = ()
    shared_noise: float = 1.0  # the noise's variance at low frequencies, over its mean
    elliptical: tuple[int, ...] = ()  # the two sharp axes, if any, that lack k-space's corners

    @classmethod
    def none(cls, shape: tuple[int, ...], coverage: float) -> "KSpaceFilter":
        """For images that are known to be unfiltered, from this share of k-space, read along x."""
        sharp = tuple(axis for axis, length in enumerate(shape) if length >= _SHORTEST_AXIS)
        is_elliptical = coverage < _ELLIPTICAL and {1, 2} <= set(sharp)
        return cls(sharp, (), 1 / coverage, (1, 2) if is_elliptical else ())

    @classmethod
    def of(cls, series: Volume, echo_times: Sequence[float], tissue: np.ndarray) -> "KSpaceFilter":
        """From the noise about a series' decays or, with too few echoes, from its anatomy."""
        box, rough = bounding_box(tissue), rough_directions(echo_times)
        data, is_noise = np.nan_to_num(series.data[box]), bool(rough.size)
        image = data @ rough[:, -1].astype(np.float32) * tissue[box] if is_noise else data[..., 0]
        if is_noise:  # fat and flow leave more than noise
            reach = 5 * np.median(np.abs(image[tissue[box]]))
            image = np.clip(image, -reach, reach)
        sharp, filtered, shared = [], [], 1.0
        for axis in (axis for axis in range(3) if image.shape[axis] >= _SHORTEST_AXIS):
            power = (fft.dct(image, axis=axis, norm="ortho") ** 2).mean(tuple({0, 1, 2} - {axis}))
            centre, middle, outer, edge = (
                power[int(start * len(power)) : int(stop * len(power))].mean() + 1e-30
                for start, stop in ((0.1, 0.35), (0.35, 0.6), (0.6, 0.72), (0.9, 1.0))
            )
            least = middle * (_FILTERED_NOISE if is_noise else _FILTERED_ANATOMY)
            if edge >= max(least, _STEEPEST_FALL * outer):
                sharp.append(axis)
            else:
                filtered.append(axis)
                shared *= max(centre / power.mean(), 1) if is_noise else 1
        return cls(tuple(sharp), tuple(filtered), float(shared))


def _window(frequencies: np.ndarray) -> np.ndarray:
    """Tukey's, over frequencies that are 1 at the edge of k-space."""
    beyond = (frequencies - 1 + TAPERED_SHARE) / TAPERED_SHARE
    return np.asarray(np.cos(np.pi / 2 * beyond.clip(0, 1)) ** 2)


def noise_left(axes: Sequence[int]) -> float:
    """The share of white noise's SD that `tapered` leaves."""
    return float(np.mean(_window(np.arange(1000) / 1000) ** 2) ** (len(axes) / 2))


def tapered(series: Volume, axes: Sequence[int], elliptical: Sequence[int] = ()) -> Volume:
    """Real images of (x, y, z, echo) with a Tukey window along these axes, mirrored at the edges.

    Over the `elliptical` ones it is radial, since the edge that rings is the ellipse's.
    A value that is unknown, or a voxel that is 0 throughout, stays so and spreads to no other.
    """
    if not axes:
        return series
    data = series.data
    missing = np.isnan(data) | ~data.any(axis=3, keepdims=True)
    if not missing.any():
        return series.with_data(_filtered(data, axes, elliptical))
    pieces = ndimage.label(missing.any(axis=3))[0]
    places = np.argwhere((pieces > 0) & (np.bincount(pieces.ravel())[pieces] <= _WIDEST_GAP))
    filled = np.where(missing, 0, data)
    for echo in range(data.shape[3] if len(places) else 0):
        gaps = places[missing[*places.T, echo]]
        known = _neighbours(~missing[..., echo], gaps).sum(axis=1).clip(1)
        filled[*gaps.T, echo] = _neighbours(filled[..., echo], gaps).sum(axis=1) / known
    result = _filtered(filled, axes, elliptical)
    np.copyto(result, data, where=missing)
    return series.with_data(result)


def _filtered(data: np.ndarray, axes: Sequence[int], elliptical: Sequence[int]) -> np.ndarray:
    frequencies = np.ix_(*(np.arange(length) / length for length in data.shape[:3]))
    bases = [fft.dct(np.eye(length), axis=0, norm="ortho") for length in data.shape[:3]]
    matrices = [
        basis if axis in elliptical else basis.T * _window(frequencies[axis].ravel()) @ basis
        for axis, basis in enumerate(bases)
    ]
    data = separably_filtered(data, [matrices[axis] if axis in axes else None for axis in range(3)])
    if not elliptical:
        return data
    data *= _window(np.hypot(*(frequencies[axis] for axis in elliptical)))[..., None]
    return separably_filtered(data, [bases[i].T if i in elliptical else None for i in range(3)])


def _neighbours(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The 3×3×3 values about each place."""
    steps = np.argwhere(np.ones((3, 3, 3))) - 1
    around = np.clip(places[:, None] + steps, 0, np.array(image.shape) - 1)
    return np.asarray(image[*around.T].T)


def drop_spikes(series: Volume) -> int:
    """Make NaN of values far above both the image's and their neighbours'. Returns how many.

    A filter, an interpolation or a weighted mean would carry them into sound voxels.
    """
    count = 0
    for image in np.moveaxis(series.data, 3, 0):
        some = image.ravel("K")[:: image.size // 50_000 + 1]
        if not (some > 0).any():
            continue
        if not (over := image > _SPIKE_OVER_IMAGE * np.percentile(some[some > 0], 99)).any():
            continue
        places = np.argwhere(over)
        around = np.percentile(np.nan_to_num(_neighbours(image, places)), 70, axis=1)
        spikes = places[image[*places.T] > _SPIKE_OVER_NEIGHBOURS * around]
        image[*spikes.T], count = np.nan, count + len(spikes)
    return count
