"""The brain's regions: shapes in the template, filled by the subject's own tissue."""

from collections.abc import Iterable

import numpy as np

from ..knee.labels import covered_by_parts
from ..regions import Regions
from ..sampling import sample
from .template import GREY, SHAPES, WHITE, Ellipsoid, coarse_template, may_be_cortex

PAPER_REGIONS = (*SHAPES, "cortex")
REMAINDERS = ("other_white_matter", "other_grey_matter")
LESION_REGIONS = ("lesion", "lesion_rim", "normal_appearing_white_matter")
PAIRED = ("frontal_wm", "caudate", "thalamus", "cortex")
# In the template itself.
MILLILITRES = dict(zip(PAPER_REGIONS, (1.7, 1.8, 2.0, 1.9, 3.4, 520.0), strict=True))
_CORE = 0.8  # of the template's tissue at a place
_FAR_SMALLER = 1 / 3  # of the template's volume: atrophy alone leaves more


def is_subdivision(name: str) -> bool:
    """Whether a row is one side or one layer of another region."""
    return name.endswith(("_left", "_right", "_deep", "_superficial"))


def separate(names: Iterable[str]) -> list[str]:
    """Those of a table's regions that share no voxel, without the brain's remainders."""
    names = list(dict.fromkeys(names))
    repeated = set(REMAINDERS)
    if set(names) & set(PAPER_REGIONS):
        repeated |= {"white_matter", "grey_matter"}
    if "lesion_rim" in names:
        repeated |= set(LESION_REGIONS)
    repeated |= covered_by_parts(names)
    return [
        name
        for name in names
        if name not in repeated and not (is_subdivision(name) and name.rpartition("_")[0] in names)
    ]


def paper_regions(tissue: np.ndarray, template_points: np.ndarray) -> Regions:
    """The paper's six regions, from each voxel's class and its place in the template in mm."""
    grey, white = tissue == GREY, tissue == WHITE
    shaped = [_filled(*each, tissue, template_points) for each in SHAPES.values()]
    names = dict(enumerate((*PAPER_REGIONS, *REMAINDERS), start=1))
    masks = [*shaped, grey & may_be_cortex(template_points), white, grey]
    labels = np.select(masks, list(names), 0)
    own = {name: labels == label for label, name in names.items()}
    # The thalamus is grey matter, though much of it is as bright as white.
    unions = {"white_matter": white & ~own["thalamus"], "grey_matter": grey | own["thalamus"]}
    left = template_points[:, 0] < 0
    for name in PAIRED:
        unions |= {f"{name}_left": own[name] & left, f"{name}_right": own[name] & ~left}
    return Regions(labels, names, unions)


def _filled(
    shape: Ellipsoid, classes: tuple[int, ...], tissue: np.ndarray, template_points: np.ndarray
) -> np.ndarray:
    """Without the structure's edge, whose mixed voxels weigh more the thinner it has become."""
    inside, (_, grey, white) = shape.holds(template_points), coarse_template()
    shares = {GREY: grey, WHITE: white}
    share = sum(sample(shares[each], template_points[inside]) for each in classes)
    inside[inside] = np.isin(tissue[inside], classes) & (share >= _CORE)
    return inside


def far_smaller(regions: Regions, voxel: float) -> dict[str, float]:
    """The share of the template's volume, of regions with little of it. `voxel` is in its mL."""
    expected = {name: volume for name, volume in MILLILITRES.items() if name not in PAIRED}
    expected |= {
        f"{name}_{side}": MILLILITRES[name] / 2 for name in PAIRED for side in ("left", "right")
    }
    counts = {
        name: (regions.holds(name).sum(), volume / voxel) for name, volume in expected.items()
    }
    # Where a region is a handful of voxels, chance decides how many it gets.
    return {
        name: float(found / count)
        for name, (found, count) in counts.items()
        if found < min(_FAR_SMALLER * count, max(count - 3 * count**0.5, 1))
    }
