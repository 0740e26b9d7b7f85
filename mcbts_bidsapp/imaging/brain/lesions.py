"""A mask of lesions on the maps' voxels: the lesions, their rim, and the white matter beyond."""

import re
from dataclasses import dataclass, replace

import numpy as np

from ..mask import Morphology
from ..regions import Regions
from ..sampling import coverage
from ..volume import Volume, bounding_box
from .regions import LESION_REGIONS

_WHOLLY = 0.8  # of a voxel: with less of it in a lesion, its value is a mixture
_RIM = 3.0  # mm, in a sample of a human brain's size or more
_BRAIN_LENGTH = 100.0  # mm, at least
# In regions' names. FreeSurfer's corpus callosum is CC_Anterior and so on, and its
# WM-hypointensities are lesions.
_WHITE = re.compile(r"white.?matter|(^|[^a-z])wm($|[^a-z])|callosum|^cc_|^genu|^splenium", re.I)
_NOT_HEALTHY_WHITE = re.compile(r"hypointens|hyperintens|lesion|abnormal|non.?w|^ctx", re.I)


@dataclass(frozen=True)
class Lesions:
    """Whether each fitted voxel lies wholly in a lesion, partly in one, or around one."""

    whole: np.ndarray
    partly: np.ndarray  # on the edge
    around: np.ndarray

    @classmethod
    def on(cls, mask: Volume, drawn: Volume) -> "Lesions":
        """For the voxels of `mask`, from a boolean image of lesions on any grid."""
        grid = mask.grid
        covered = coverage(drawn, grid, grid.points(mask.data))
        length = (np.array(mask.cropped(bounding_box(mask.data)).grid.extent)).max()
        width = max(_RIM * min(length / _BRAIN_LENGTH, 1), grid.voxel_size.min())
        near = Morphology(grid.voxel_size).dilate(mask.scattered(covered > 0).data, width)
        whole = covered >= _WHOLLY
        return cls(whole, (covered > 0) & ~whole, near[mask.data] & (covered == 0))

    @property
    def compartments(self) -> np.ndarray:
        """A label per fitted voxel: 1 in a lesion, 2 on its edge, and 0 elsewhere."""
        return np.select([self.whole, self.partly], [1, 2], 0)

    def filled(self, values: np.ndarray) -> np.ndarray:
        """Values per fitted voxel, with the lesions made to look like the tissue around them."""
        known = values[self.around & np.isfinite(values)]
        return (
            np.where(self.whole | self.partly, np.median(known), values) if len(known) else values
        )

    def added_to(self, regions: Regions) -> Regions:
        """The regions with the lesions, their rim, and normal-appearing white matter."""
        white = _healthy_white_matter(regions)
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


def _healthy_white_matter(regions: Regions) -> np.ndarray | None:
    """Whether each voxel lies in a region that is named so; None if none is."""
    names = [
        name
        for name in (*regions.names.values(), *regions.unions)
        if _WHITE.search(name) and not _NOT_HEALTHY_WHITE.search(name)
    ]
    return np.any([regions.holds(name) for name in names], axis=0) if names else None
