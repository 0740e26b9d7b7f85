"""A mask of lesions on the maps' voxels: the lesions, their rim, and the white matter beyond."""

from dataclasses import dataclass, replace

import numpy as np

from ..mask import Morphology
from ..regions import Regions
from ..sampling import coverage
from ..volume import Volume, bounding_box
from .regions import LESION_REGIONS

_WHOLLY = 0.8  # of a voxel
_RIM = 3.0  # mm, in a sample of a human brain's size or more
_BRAIN_LENGTH = 100.0  # mm, at least


@dataclass(frozen=True)
class Lesions:
    """An entry per fitted voxel."""

    whole: np.ndarray
    partly: np.ndarray  # on the edge
    around: np.ndarray

    @classmethod
    def on(cls, mask: Volume, drawn: Volume) -> "Lesions":
        grid = mask.grid
        covered = coverage(drawn, grid, grid.points(mask.data))
        length = (np.array(mask.cropped(bounding_box(mask.data)).grid.extent)).max()
        width = max(_RIM * min(length / _BRAIN_LENGTH, 1), grid.voxel_size.min())
        near = Morphology(grid.voxel_size).dilate(mask.scattered(covered > 0).data, width)
        whole = covered >= _WHOLLY
        return cls(whole, (covered > 0) & ~whole, near[mask.data] & (covered == 0))

    @property
    def compartments(self) -> np.ndarray:
        return np.select([self.whole, self.partly], [1, 2], 0)

    def filled(self, values: np.ndarray) -> np.ndarray:
        """With the lesions made to look like the tissue around them."""
        known = values[self.around & np.isfinite(values)]
        return (
            np.where(self.whole | self.partly, np.median(known), values) if len(known) else values
        )

    def added_to(self, regions: Regions) -> Regions:
        white = regions.white_matter()
        around = self.around if white is None else self.around & white
        found = [self.whole, self.partly | around]
        if white is not None:
            found.append(white & ~self.whole & ~self.partly & ~self.around)
        added = dict(zip(LESION_REGIONS, found, strict=False))
        return replace(
            regions,
            unions=regions.unions | added,
            overlays=regions.overlays | {"lesions": list(added)},
        )
