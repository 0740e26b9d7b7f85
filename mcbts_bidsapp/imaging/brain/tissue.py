"""Grey and white matter by anatomy: the images only settle what the template cannot."""

from functools import cache

import numpy as np
from scipy import ndimage

from ..kernels.interpolators import trilinear
from ..smoothing import smoothed
from ..volume import Volume
from .normalization import Levels
from .template import GREY, NEITHER, NUCLEI, SHAPES, WHITE, coarse_template

_UNCERTAINTY = 2.0  # mm, of the registration
# On the scale where grey matter is 0 and white matter 1.
_MOST_WHITE = 1 / 4  # in a grey voxel; more would make a thinning structure look whiter
_FAT = 3.0  # no nervous tissue is as bright
_MOST_FLUID = 1 / 4  # in a grey voxel
_MOST_FLUID_REMOVED = 0.5  # dividing by less tissue than the rest would amplify noise
# The template's shares of a tissue.
_LEAST_BRAIN = 0.3  # below it lie the meninges and the skull
_SURE_GREY, _SURE_WHITE = 0.75, 0.6  # above them the images are not asked
_LEAST_GREY, _LEAST_WHITE = 0.15, 0.05  # below them, what looks like the tissue is not


def classify_tissue(
    mask: Volume, r1: np.ndarray, template_points: np.ndarray, fluid_share: np.ndarray | None = None
) -> np.ndarray:
    """The class of each masked voxel, from its R1 (or R2) and its place in the template in mm.

    No template has a person's folds, so R1 tells the cortex from the white matter under it.
    Deeper down it only finds the open fluid, and a voxel beside that, which may hold some.
    `fluid_share`, where the fit gives it, is first taken out of R1.
    """
    fluid, grey, white = Levels.of(r1, template_points)
    wet = ~(r1 > (grey + fluid) / 2)
    if fluid_share is not None:
        r1 = fluid + (r1 - fluid) / (1 - np.nan_to_num(fluid_share).clip(0, _MOST_FLUID_REMOVED))
        _, grey, white = Levels.of(np.where(wet, np.nan, r1), template_points)
    towards_white = (r1 - grey) / (white - grey)
    bright = towards_white > 0.5

    brain, grey_share, near_grey, near_white = trilinear(_priors(), template_points).T
    central = NUCLEI.holds(template_points)
    caudate = SHAPES["caudate"][0].holds(template_points) & (grey_share > 0.5)
    nucleus = caudate | (central & (near_grey > _SURE_GREY))
    deep = (near_white > _SURE_WHITE) & (near_grey < 1 - _SURE_GREY)
    # The capsule beside the caudate is told by its contrast with it, whatever that one's level.
    own = towards_white[caudate & ~wet]
    capsule = caudate & (towards_white > (np.median(own) if len(own) else 0) + _MOST_WHITE)

    def reaching(chosen: np.ndarray, places: np.ndarray) -> np.ndarray:
        parts = ndimage.label(mask.scattered(chosen).data)[0][mask.data]
        return np.asarray(chosen & np.isin(parts, parts[chosen & places]))

    open_fluid = mask.scattered(reaching(wet, ~deep & ~nucleus)).data
    shore = ndimage.binary_dilation(open_fluid)[mask.data]
    enclosed = ~bright & ~reaching(~bright, near_grey > near_white)
    fat = (towards_white > _FAT) & ~deep & ~nucleus
    # White matter with a little fluid looks like grey matter, all along the ventricles.
    looks_grey = (r1 > grey - _MOST_FLUID * (grey - fluid)) & (grey_share > _LEAST_GREY) & ~deep
    rules = (
        ((brain < _LEAST_BRAIN) | fat | (shore & wet) | (capsule & ~bright), NEITHER),
        (nucleus & ~capsule & (bright | ~shore), GREY),
        (bright & (near_white < _LEAST_WHITE), NEITHER),
        (bright | (~shore & (deep | enclosed)), WHITE),
        (looks_grey & (central | (towards_white < _MOST_WHITE)), GREY),
    )
    return np.select([where for where, _ in rules], [kind for _, kind in rules], NEITHER)


@cache
def _priors() -> Volume:
    brain, grey, white = coarse_template()
    maps = (brain, grey, smoothed(grey, _UNCERTAINTY), smoothed(white, _UNCERTAINTY))
    return brain.with_data(np.stack([each.data for each in maps], axis=-1))
