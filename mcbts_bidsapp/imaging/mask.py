"""Masks: what stands out from the air, and binary morphology."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .volume import Grid, Volume, bounding_box

WHOLE_HEAD_EXTENT = 90.0  # mm along every axis; anything thinner is a slab
_FEWEST_HEAD_SLICES = 12  # with fewer, a slice is thicker than the gap around the brain
# Of the brightest tissue. Ghosts stay under the first, and tissue far from a coil over the second.
_THRESHOLDS = (0.05, 0.12)
_ABOVE_AIR = 3.0  # times its median, which Rayleigh noise exceeds in one voxel of 500
_SPECK = 0.002  # of the largest part: smaller ones are noise
_FULL_REACH = 126  # a squared radius, such that two of them fit in a byte


def foreground_mask(image: Volume) -> Volume:
    """The voxels that are brighter than the air. An image that is all tissue is kept whole."""
    data = np.nan_to_num(image.data)
    if not (data > 0).any():
        return image.with_data(data > 0)
    bright = np.percentile(data[data > 0], 99)
    air = data[data < _THRESHOLDS[1] * bright]
    threshold = np.clip(_ABOVE_AIR * np.median(air) / bright if air.size else 0, *_THRESHOLDS)
    parts, _ = ndimage.label(data > threshold * bright)
    sizes = np.bincount(parts.ravel())
    sizes[0] = 0
    return image.with_data((sizes >= max(_SPECK * sizes.max(), 1))[parts])


def covers_a_head(grid: Grid) -> bool:
    """Whether a field of view is large enough to look for a whole brain in."""
    return bool(grid.extent.min() >= WHOLE_HEAD_EXTENT and min(grid.shape) >= _FEWEST_HEAD_SLICES)


@dataclass(frozen=True)
class Morphology:
    """Binary morphology with balls whose radius is in mm, for voxels of these three sizes."""

    voxel: np.ndarray

    def dilate(self, mask: np.ndarray, radius: float) -> np.ndarray:
        """The mask grown by a ball. Going axis by axis is far faster than a distance transform."""
        squared = ~mask * np.uint8(_FULL_REACH + 1)
        for size in self.voxel:
            before, squared = squared, squared.copy()
            for step in range(1, int(radius / size + 1e-3) + 1):
                further = before + np.uint8(_FULL_REACH * (step * size / radius) ** 2)
                np.minimum(squared[step:], further[:-step], out=squared[step:])
                np.minimum(squared[:-step], further[step:], out=squared[:-step])
            squared = np.ascontiguousarray(np.moveaxis(squared, 0, 2))  # the axes take turns
        return squared <= _FULL_REACH

    def erode(self, mask: np.ndarray, radius: float) -> np.ndarray:
        """The mask shrunk by a ball, but not from the edge of the field of view."""
        return ~self.dilate(~mask, radius)

    def close(self, mask: np.ndarray, radius: float) -> np.ndarray:
        """The mask with the gaps filled that a ball cannot enter."""
        closed = mask.copy()
        if mask.any():
            box, margins = bounding_box(mask), (radius / self.voxel).astype(int) + 1
            padded = np.pad(mask[box], np.column_stack([margins, margins]))
            within = tuple(slice(margin, -margin) for margin in margins)
            closed[box] = self.erode(self.dilate(padded, radius), radius)[within]
        return closed


def largest_part(mask: np.ndarray) -> np.ndarray:
    """The largest connected component of a mask."""
    parts, count = ndimage.label(mask)
    return np.asarray(parts == np.bincount(parts.ravel())[1:].argmax() + 1) if count else mask


def filled(mask: np.ndarray) -> np.ndarray:
    """The mask with its holes filled."""
    parts, _ = ndimage.label(np.pad(~mask, 1, constant_values=True))
    return np.asarray(parts != parts[0, 0, 0])[1:-1, 1:-1, 1:-1]
