"""The edge of a slab, which is excited less than a B1+ map says."""

import numpy as np
from scipy import ndimage

from ..volume import Volume

# Under a share k of the assumed flip angle, the apparent T1 is k² times too short and M0 k times
# too low. No anatomy lowers both so far, at the end of the field of view, within a few slices.
_CLEAR_T1, _CLEAR_M0 = 0.7, 0.9  # in the outermost slice, over those further in
_STILL_FALLING = 0.85  # of T1, over the next tenth of the field of view
_OUTER = 0.15  # of the field of view; a mask that ends further in ends with the anatomy
_RIM = 3.0  # mm
_FEWEST_SLICES, _FEWEST_VOXELS = 8, 30


def slab_edge(mask: Volume, t1: np.ndarray, m0: np.ndarray) -> np.ndarray:
    """Whether each masked voxel lies at the edge, from its apparent T1 and M0 (NaN if unknown)."""
    # The mask's rim is scalp or skin in part, which is dim and has a short T1 too.
    rim = np.ceil(_RIM / mask.grid.voxel_size).astype(int)
    inner = ndimage.minimum_filter(mask.data, 2 * rim + 1)
    found, known = np.zeros(len(t1), bool), np.isfinite(t1 + m0) & inner[mask.data]
    for length, slices in zip(mask.grid.shape, np.nonzero(mask.data), strict=True):
        for depths in (slices, length - 1 - slices) if length >= _FEWEST_SLICES else ():
            found |= depths < _depth_of_edge(depths[known], t1[known], m0[known], length)
    return found


def _depth_of_edge(depths: np.ndarray, t1: np.ndarray, m0: np.ndarray, length: int) -> int:
    filled = np.flatnonzero(np.bincount(depths)[: length // 2] >= _FEWEST_VOXELS)
    if len(filled) < 3 or filled[0] > _OUTER * length:
        return 0
    # The lower quartile follows white matter, or fat, however much else a slice holds.
    profile = np.array([np.percentile(t1[depths == depth], 25) for depth in filled])
    reach = max(length // 10, 2)
    is_falling = [
        value < _STILL_FALLING * profile[index : index + reach + 1].max()
        for index, value in enumerate(profile)
    ]
    inner = int(np.argmin(is_falling))
    outermost, within = (np.median(m0[depths == filled[index]]) for index in (0, inner))
    is_clear = profile[0] < _CLEAR_T1 * profile[inner] and outermost < _CLEAR_M0 * within
    return int(filled[inner]) if is_clear and inner > 1 else 0  # one slice may be the mask's rim
