"""Undoing the change in brightness of series in which the head had moved."""

import logging
from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from ..estimation.status import Status
from ..estimation.three_pool import ThreePoolFit
from ..imaging.motion import Motion
from ..imaging.receive import fit_receive_field
from ..imaging.volume import transformed
from ..physics.protocol import Protocol
from .masking import Masks

log = logging.getLogger(__name__)

_SAMPLE, _FEWEST = 20_000, 2_000  # voxels


def correct_receive_field(
    signals: np.ndarray,
    protocol: Protocol,
    motions: Sequence[Motion | None],
    masks: Masks,
    trial_fit: Callable[[np.ndarray, np.ndarray], ThreePoolFit],
) -> np.ndarray | None:
    """The corrected signals, if that helps: `trial_fit` fits the given rows of a table."""
    moved = [
        (points, motion)
        for points, motion in zip(protocol.slices, motions, strict=False)
        if motion and motion.matters
    ]
    mask = masks.fitted
    inner = np.flatnonzero(ndimage.binary_erosion(masks.outline.data)[mask.data])
    if not (moved and masks.is_brain and len(inner) >= _FEWEST):
        return None
    rows, places = inner[:: len(inner) // _SAMPLE + 1], mask.grid.points(mask.data)
    before = trial_fit(signals, rows)
    fitted = before.status < Status.AT_LIMIT
    if fitted.sum() < _FEWEST / 2:
        return None

    field = fit_receive_field(places[rows[fitted]], before.values["m0"][fitted])
    corrected, here = signals.copy(), field(places)
    for points, motion in moved:
        there = field(transformed(motion.matrix, places))
        corrected[:, points] *= np.clip(here / there, 0.7, 1.4)[:, None]
    # Images that were realigned or normalised beforehand need no correction, and show it.
    change = np.nan_to_num(trial_fit(corrected, rows).cost - before.cost)
    if np.clip(change, -10, 10).mean() >= 0:
        return None
    log.info("Correcting %d series for their motion through the receive field", len(moved))
    return corrected
