"""Grey and white matter by anatomy: the images only settle what the template cannot."""

from functools import cache

import numpy as np
from scipy import ndimage

from ..interpolators import trilinear
from ..registration.normalization import Levels
from ..smoothing import smoothed
from ..volume import Volume
from .shapes import GREY, NEITHER, NUCLEI, SHAPES, WHITE
from .template import coarse_template

_UNCERTAINTY = 2.0  # mm, of the registration
_MOST_WHITE = 1 / 4  # in a grey voxel; more would make a thinning structure look whiter


def classify_tissue(
    mask: Volume,
    whiteness: np.ndarray,
    template_points: np.ndarray,
    fluid_share: np.ndarray | None = None,
) -> np.ndarray:
    """The class of each masked voxel, from a measure such as R1.

    No template has a person's folds, so the measure tells the cortex from the white matter under
    it. Deeper down it only finds the open fluid, and a voxel beside that, which may hold some.
    `fluid_share`, where the fit gives it, is first taken out of the measure.
    """
    fluid, grey, white = Levels.of(whiteness, template_points)
    wet = ~(whiteness > (grey + fluid) / 2)
    if fluid_share is not None:
        whiteness = fluid + (whiteness - fluid) / (1 - np.clip(np.nan_to_num(fluid_share), 0, 0.5))
        _, grey, white = Levels.of(np.where(wet, np.nan, whiteness), template_points)
    towards_white = (whiteness - grey) / (white - grey)
    bright = towards_white > 0.5

    brain, grey_share, near_grey, near_white = trilinear(_priors(), template_points).T
    central = NUCLEI.holds(template_points)
    caudate = SHAPES["caudate"][0].holds(template_points) & (grey_share > 0.5)
    nucleus, deep = (
        caudate | (central & (near_grey > 0.75)),
        (near_white > 0.6) & (near_grey < 0.25),
    )
    # The capsule beside the caudate is told by its contrast with it, whatever that one's level.
    own = towards_white[caudate & ~wet]
    capsule = caudate & (towards_white > (np.median(own) if len(own) else 0) + _MOST_WHITE)

    def reaching(chosen: np.ndarray, places: np.ndarray) -> np.ndarray:
        parts = ndimage.label(mask.scattered(chosen).data)[0][mask.data]
        return np.asarray(chosen & np.isin(parts, parts[chosen & places]))

    open_fluid = mask.scattered(reaching(wet, ~deep & ~nucleus)).data
    shore = ndimage.binary_dilation(open_fluid)[mask.data]
    enclosed = ~bright & ~reaching(~bright, near_grey > near_white)
    fat = (towards_white > 3) & ~deep & ~nucleus
    # White matter with a little fluid looks like grey matter, all along the ventricles.
    looks_grey = (whiteness > grey - (grey - fluid) / 4) & (grey_share > 0.15) & ~deep
    rules = (
        ((brain < 0.3) | fat | (shore & wet) | (capsule & ~bright), NEITHER),
        (nucleus & ~capsule & (bright | ~shore), GREY),
        (bright & (near_white < 0.05), NEITHER),
        (bright | (~shore & (deep | enclosed)), WHITE),
        (looks_grey & (central | (towards_white < _MOST_WHITE)), GREY),
    )
    return np.select([where for where, _ in rules], [kind for _, kind in rules], NEITHER)


@cache
def _priors() -> Volume:
    brain, grey, white = coarse_template()
    maps = (brain, grey, smoothed(grey, _UNCERTAINTY), smoothed(white, _UNCERTAINTY))
    return brain.with_data(np.stack([each.data for each in maps], axis=-1))
