"""Regions, and the brain's own: shapes in the template, filled by the subject's tissue."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ..knee.labels import covered_by_parts
from ..sampling import sample
from .shapes import GREY, SHAPES, WHITE, Ellipsoid, may_be_cortex
from .template import coarse_template

PAPER_REGIONS = (*SHAPES, "cortex")
REMAINDERS = ("other_white_matter", "other_grey_matter")
LESION_REGIONS = ("lesion", "lesion_rim", "normal_appearing_white_matter")
PAIRED = ("frontal_wm", "caudate", "thalamus", "cortex")
# In the template itself.
MILLILITRES = dict(zip(PAPER_REGIONS, (1.7, 1.8, 2.0, 1.9, 3.4, 520.0), strict=True))
_CORE = 0.8  # of the template's tissue at a place
_FAR_SMALLER = 1 / 3


@dataclass(frozen=True)
class Regions:
    """A label for each masked voxel (0 for none), and further regions that overlap them."""

    labels: np.ndarray
    names: dict[int, str]
    unions: dict[str, np.ndarray] = field(default_factory=dict)
    # Sets of unions that share no voxel and get an image, by the label of its seg- entity.
    overlays: dict[str, list[str]] = field(default_factory=dict)
    profiles: dict[str, np.ndarray] = field(default_factory=dict)  # each plate's bins of depth

    def holds(self, name: str) -> np.ndarray:
        if name in self.unions:
            return self.unions[name]
        return np.isin(self.labels, [label for label, each in self.names.items() if each == name])

    def overlay(self, label: str) -> "Regions":
        names = dict(enumerate(self.overlays[label], start=1))
        return Regions(
            np.select([self.unions[name] for name in names.values()], list(names)), names
        )

    def white_matter(self) -> np.ndarray | None:
        """Ours, or those of a user's labels that are named so."""
        pattern = re.compile(r"white.?matter|(^|[^a-z])wm($|[^a-z])|callosum", re.IGNORECASE)
        names = [name for name in (*self.names.values(), *self.unions) if pattern.search(name)]
        return np.any([self.holds(name) for name in names], axis=0) if names else None

    def members(self) -> dict[str, np.ndarray]:
        """The positions of each region's voxels. Labels that share a name are one region."""
        order = np.argsort(self.labels, kind="stable")
        ordered, parts = self.labels[order], dict[str, list[np.ndarray]]()
        for label, name in self.names.items():
            start, stop = np.searchsorted(ordered, [label, label + 1])
            parts.setdefault(name, []).append(order[start:stop])
        whole = {name: np.flatnonzero(inside) for name, inside in self.unions.items()}
        return {name: np.concatenate(each) for name, each in parts.items()} | whole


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
    grey, white = tissue == GREY, tissue == WHITE
    shaped = [_filled(*each, tissue, template_points) for each in SHAPES.values()]
    names = dict(enumerate((*PAPER_REGIONS, *REMAINDERS), start=1))
    labels = np.select(
        [*shaped, grey & may_be_cortex(template_points), white, grey], list(names), 0
    )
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
