"""Where the brain's regions lie in the bundled template."""

from dataclasses import dataclass

import numpy as np

NEITHER, GREY, WHITE = range(3)


@dataclass(frozen=True)
class Ellipsoid:
    """In MNI152NLin2009aSym millimetres, mirrored across the midline."""

    centre: tuple[float, float, float]
    radii: tuple[float, float, float]

    def holds(self, points: np.ndarray) -> np.ndarray:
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
    shapes = (NUCLEI, *_STEM_AND_CEREBELLUM)
    return ~np.any([shape.holds(template_points) for shape in shapes], axis=0)
