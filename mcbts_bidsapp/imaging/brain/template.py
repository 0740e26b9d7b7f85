"""The brain template that nilearn ships, and where the regions lie in it.

It is ICBM 2009a nonlinear symmetric (Fonov et al. 2011), at 1 mm.
"""

from dataclasses import dataclass
from functools import cache
from importlib.metadata import version

import numpy as np

from ...caches import stored_arrays
from ..sampling import onto
from ..volume import Volume, bounding_box

NAME = "MNI152NLin2009aSym"
NEITHER, GREY, WHITE = range(3)  # the classes of tissue


@cache
def bundled_template() -> tuple[Volume, Volume, Volume]:
    """The T1-weighted brain without its skull, and the grey and white matter fractions."""
    from nilearn import datasets

    t1, grey, white = (
        Volume(np.asarray(image.dataobj), image.affine)
        for image in (
            datasets.load_mni152_template(),
            datasets.load_mni152_gm_template(),
            datasets.load_mni152_wm_template(),
        )
    )
    box = bounding_box(t1.data > 0, margin=8)
    return t1.cropped(box), grey.cropped(box), white.cropped(box)


@cache
def coarse_template() -> tuple[Volume, Volume, Volume]:
    """The fractions of brain (with its fluid), grey and white matter, in 2 mm voxels.

    They are kept between runs, since importing nilearn takes longer than finding a brain.
    """

    def resampled() -> list[np.ndarray]:
        t1, grey, white = bundled_template()
        grid = t1.grid.with_voxel_size(2.0)
        images = t1.with_data(t1.data > 0), grey, white
        return [grid.affine, *(np.ascontiguousarray(onto(each, grid).data) for each in images)]

    affine, brain, grey, white = stored_arrays(f"template-{version('nilearn')}", resampled)
    return Volume(brain, affine), Volume(grey, affine), Volume(white, affine)


@dataclass(frozen=True)
class Ellipsoid:
    """In MNI152NLin2009aSym millimetres, mirrored across the midline."""

    centre: tuple[float, float, float]
    radii: tuple[float, float, float]

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Whether each of the template's points, (count, 3) in mm, lies within it."""
        axes = zip((np.abs(points[:, 0]), *points.T[1:]), self.centre, self.radii, strict=True)
        return np.asarray(sum(((at - centre) / radius) ** 2 for at, centre, radius in axes) <= 1)


# Each region's shape, and the tissue classes that may fill it.
SHAPES = {
    "genu": (Ellipsoid((0, 26, 7), (11, 6, 9)), (WHITE,)),
    "splenium": (Ellipsoid((0, -39, 17), (11, 7, 8)), (WHITE,)),
    "frontal_wm": (Ellipsoid((21, 31, 7), (4, 8, 9)), (WHITE,)),
    "caudate": (Ellipsoid((13, 13, 9), (5, 8, 9)), (GREY,)),
    "thalamus": (Ellipsoid((11, -19, 8), (7, 10, 6)), (GREY, WHITE)),
}
NUCLEI = Ellipsoid((10, -10, 2), (27, 40, 27))
_STEM_AND_CEREBELLUM = (
    Ellipsoid((0, -32, -35), (20, 22, 45)),
    Ellipsoid((12, -62, -42), (48, 34, 30)),
    Ellipsoid((0, -54, -18), (18, 24, 20)),
)


def may_be_cortex(template_points: np.ndarray) -> np.ndarray:
    """Whether each point, (count, 3) in mm, is outside the deep nuclei, stem and cerebellum."""
    shapes = (NUCLEI, *_STEM_AND_CEREBELLUM)
    return ~np.any([shape.holds(template_points) for shape in shapes], axis=0)
