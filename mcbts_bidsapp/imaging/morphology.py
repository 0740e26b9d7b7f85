"""Binary morphology with balls whose radius is in mm."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .volume import bounding_box


@dataclass(frozen=True)
class Morphology:
    """For masks with cubic voxels of this size."""

    voxel: float

    def dilate(self, mask: np.ndarray, radius: float) -> np.ndarray:
        grown = mask.copy()
        if mask.any():
            box = bounding_box(mask, int(radius / self.voxel) + 1)
            grown[box] = ndimage.distance_transform_edt(~mask[box]) <= radius / self.voxel
        return grown

    def erode(self, mask: np.ndarray, radius: float) -> np.ndarray:
        """The edge of the field of view does not erode, so a cropped brain reaches it."""
        shrunk = mask.copy()
        if mask.any():
            box = bounding_box(mask, 1)
            shrunk[box] = ~self.dilate(~mask[box], radius)
        return shrunk

    def close(self, mask: np.ndarray, radius: float) -> np.ndarray:
        margin = int(radius / self.voxel) + 1
        closed = self.erode(self.dilate(np.pad(mask, margin), radius), radius)
        return closed[margin:-margin, margin:-margin, margin:-margin]


def largest_part(mask: np.ndarray) -> np.ndarray:
    parts, count = ndimage.label(mask)
    return np.asarray(parts == np.bincount(parts.ravel())[1:].argmax() + 1) if count else mask
