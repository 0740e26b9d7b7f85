"""MT asymmetry: how much brighter a series is at the negative offset than at the positive one."""

import numpy as np

from ...physics.protocol import Protocol
from ...physics.steady_state import signal
from ...physics.tissue import Tissue
from ..spatial import scatter_of_shrunk, shrunk

_FARTHEST = 600.0  # Hz; twice what brain shows at 3 T
_GROUPS, _FEWEST_VOXELS = 15, 150  # behind one part's line
_FEWEST_PARTS = 4  # as a single slice has
_CLEAR = 3.0  # errors from 0 at which half of a centre is applied; ghosts alone reach 2
_EARLY = 1 / 3  # of the mean echo time; ghosts turn as they grow, so TE = 0 would overshoot
_LEAST_SATURATION = -0.2  # less is an edge that has moved
_LEAST_CONTRAST = 0.1  # the SD of the voxels' saturation, over the typical tissue's


def twin_points(protocol: Protocol, opposite: int) -> tuple[list[int], list[int]]:
    """The points that a series shares with its twin at the other offset: its own, and theirs."""
    own = protocol.series[opposite]
    assert own.pulse
    for series, points in zip(protocol.series, protocol.slices, strict=True):
        alike = (series.flip_angle, series.repetition_time) == (own.flip_angle, own.repetition_time)
        if alike and series.at_opposite_offset().pulse == own.pulse:
            _, mine, theirs = np.intersect1d(own.echo_times, series.echo_times, return_indices=True)
            return list(protocol.slices[opposite].start + mine), list(points.start + theirs)
    return [], []


def symmetric_factors(
    signals: np.ndarray, protocol: Protocol, first: int, tissue: Tissue, parts: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """What makes the signals those of a line centred on water, and its centre and SD in hertz.

    The series from `first` on are opposites, and get their twins' gain too. A gain scales every
    voxel alike, while an asymmetry grows with a voxel's saturation, as it would in `tissue`.
    Ghosts mimic that, but differently in the voxels' eight `parts`, which tell the error.
    """
    factors = np.ones_like(signals)
    model = signal(tissue, protocol, model="extended")[None]
    moved = protocol.with_offsets_raised(1.0)
    per_hertz = np.log(signal(tissue, moved, model="extended") / model)  # of a lower centre
    own, twin = twin_points(protocol, first)
    early = _early(np.take(protocol.echo_times, own))
    with np.errstate(all="ignore"):
        saturation = _saturation(signals, protocol, first) / _saturation(model, protocol, first)
        ratios = np.log(signals[:, own] / signals[:, twin]) @ early
    per_centre = -(per_hertz[0, own] - per_hertz[0, twin]).mean()
    slopes = np.array([_slope(saturation[parts == n], ratios[parts == n]) for n in range(8)])
    centre = scatter = 0.0
    if len(found := slopes[np.isfinite(slopes)] / per_centre) >= _FEWEST_PARTS:
        seen, error = found.mean(), found.std(ddof=1) / np.sqrt(len(found))
        centre = float(np.clip(shrunk(seen, _CLEAR * error), -_FARTHEST, _FARTHEST))
        scatter = scatter_of_shrunk(seen, error, _CLEAR * error)
    factors += np.nan_to_num(saturation).clip(0, 2)[:, None] * (centre * per_hertz).astype("f4")
    for index in range(first, len(protocol.series)):
        pair = twin_points(protocol, index)
        mine, theirs = ((signals[:, at] * factors[:, at]).sum(axis=1) for at in pair)
        if (known := (mine > 0) & (theirs > 0)).any():
            factors[:, protocol.slices[index]] /= np.median(mine[known] / theirs[known])
    return factors, centre, scatter


def _early(times: np.ndarray) -> np.ndarray:
    """The echoes' weights in their straight line's value at an early time, before most ghosts."""
    if not np.ptp(times):
        return np.full(len(times), 1 / len(times))
    return np.asarray([_EARLY * times.mean(), 1] @ np.linalg.pinv(np.vander(times, 2)))


def _saturation(signals: np.ndarray, protocol: Protocol, opposite: int) -> np.ndarray:
    """What the pulse takes from the pair's mean, against a baseline of the pair's own weighting.

    Where none was scanned it lies between two that were: by Ernst's equation tan(α/2) / S is a
    straight line in tan²(α/2) / TR. NaN if the pair does not lie between two.
    """
    own, twin = twin_points(protocol, opposite)
    tangents = np.tan(np.radians([series.flip_angle for series in protocol.series]) / 2)
    weightings = tangents**2 / [series.repetition_time for series in protocol.series]
    plain = [n for n in np.argsort(weightings) if not protocol.series[n].pulse]
    inverse = np.zeros(len(signals), signals.dtype)
    for index, unit in zip(plain, np.eye(len(plain)), strict=True):
        if share := np.interp(weightings[opposite], weightings[plain], unit, np.nan, np.nan):
            scanned, times = protocol.series[index].echo_times, np.take(protocol.echo_times, own)
            echoes = [np.interp(times, scanned, row).sum() for row in np.eye(len(scanned))]
            baseline = signals[:, protocol.slices[index]] @ np.array(echoes, signals.dtype)
            inverse += float(share * tangents[index] / tangents[opposite]) / baseline
    return np.asarray(1 - signals[:, own + twin].sum(axis=1) / 2 * inverse)


def _slope(x: np.ndarray, y: np.ndarray) -> float:
    """Through the medians of groups along x. NaN for too few voxels, or too little contrast."""
    known = np.flatnonzero(np.isfinite(x + y) & (x > _LEAST_SATURATION))
    if len(known) < _FEWEST_VOXELS:
        return np.nan
    groups = np.array_split(known[np.argsort(x[known])], _GROUPS)
    across, up = (np.array([np.median(each[group]) for group in groups]) for each in (x, y))
    return float(np.polyfit(across, up, 1)[0]) if across.std() > _LEAST_CONTRAST else np.nan


def asymmetries(signals: np.ndarray, protocol: Protocol, opposite: int) -> np.ndarray | None:
    """S(-Δ) / S(+Δ) - 1 in each voxel. None if that series is absent, or has no twin."""
    if opposite == len(protocol.series) or not all(points := twin_points(protocol, opposite)):
        return None
    own, twin = (signals[:, each].sum(axis=1) for each in points)
    pulse = protocol.series[opposite].pulse
    with np.errstate(all="ignore"):
        values = (twin / own if pulse and pulse.offset > 0 else own / twin) - 1
    return np.where(np.isfinite(values), values, np.nan)
