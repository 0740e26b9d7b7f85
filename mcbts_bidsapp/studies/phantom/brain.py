"""A head: the bundled template's tissue maps inside a skull, a scalp and a neck."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage

from ...imaging.brain.template import bundled_template, may_be_cortex
from ...imaging.sampling import onto, sample
from ...imaging.smoothing import smoothed
from ...imaging.volume import Volume
from ...physics.published import BRAIN_REGIONS
from .anatomy import BONE, FAT, FLUID, MUSCLE, OTHER, BodyModel, Material, inside, pool_sizes

# Thicknesses, in mm.
_FLUID, _MUSCLE, _FAT = 1.0, 2.5, 4.0
_THICKEST_CORTEX = 5.0
_PUSHED = 30.0  # the layer that widening ventricles compress

# Spheres in the deep white matter: centre in template mm, and diameter.
LESIONS = (((-27, -10, 32), 4.0), ((27, -10, 32), 6.0), ((-25, -45, 30), 9.0), ((24, 15, 26), 12.0))
_WHITE = replace(BRAIN_REGIONS["frontal_wm"].tissue, m0=0.9)
_LESION = replace(_WHITE, m0=1.0, t1_slow=1.7, t2star_slow=0.085, **pool_sizes(0.035, 0.06))
_WHITE_SHIFT, _GREY_SHIFT = 13.0, 4.0  # Hz, of the fast pool in fibres across B0
_SINUSES = (((0, 32, -47), 15), ((0, 76, -26), 9))
_EARS = (((-56, -22, -47), 11), ((56, -22, -47), 11))

# Ellipsoids on either side: centre, radii, and degrees by which the front turns to the midline.
_NUCLEI = {
    "pallidum": ((18.5, -4, -1), (5, 12, 6.5), 25),
    "putamen": ((25.5, 1, 1), (6.5, 20, 11), 18),
}
# The paper measured neither, so each is its nearest neighbour there, with an adult's iron.
_NUCLEUS_MATERIALS = {
    "putamen": Material(BRAIN_REGIONS["caudate"].tissue, 0.07, 5, _GREY_SHIFT, iron=12.0),
    "pallidum": Material(BRAIN_REGIONS["thalamus"].tissue, 0.055, 6, _GREY_SHIFT, iron=26.0),
}


def brain_anatomy(
    lesions: bool = False,
    atrophy: float = 0.0,
    ventricles: float = 0.0,
    skull: float = 5.5,
    nuclei: bool = False,
) -> BodyModel:
    """A head. In mm: the cortex lost, how far the ventricles' walls moved out, the skull's
    thickness. With `nuclei`, the putamen and the pallidum are materials of their own."""
    added = _NUCLEUS_MATERIALS if nuclei else {}
    materials = {
        "grey": Material(BRAIN_REGIONS["cortex"].tissue, 0.09, 2, _GREY_SHIFT),
        "white": Material(_WHITE, 0.072, 3, _WHITE_SHIFT, has_axons=True),
        "lesion": Material(_LESION, 0.12, 4, _WHITE_SHIFT, has_axons=True),
        "fluid": FLUID,
        "bone": BONE,
        "muscle": MUSCLE,
        "fat": FAT,
    }

    def fractions(points: np.ndarray, voxel_size: np.ndarray) -> dict[str, np.ndarray]:
        voxel = voxel_size.prod() ** (1 / 3)
        found = _fractions(points, voxel, lesions, atrophy, ventricles, skull)
        return _with_nuclei(found, _before_widening(points, ventricles), voxel) if nuclei else found

    labels = {OTHER: "other", 2: "pure_grey_matter", 3: "pure_white_matter", 4: "lesion"}
    return BodyModel(
        body_part="BRAIN",
        materials=materials | added,
        fractions=fractions,
        target=("grey", "white", "lesion", "fluid", *added),
        label_names=labels | {material.label: name for name, material in added.items()},
        centre=(0.0, -17.0, 10.0),
        field_of_view=(220.0, 190.0, 180.0),
        transmit_range=0.4,
        air_spaces=_SINUSES + _EARS,
        to_template=lambda points: _before_widening(points, ventricles),
    )


@cache
def _distance_from_brain() -> Volume:
    """Signed, in mm, on a grid with room for the scalp."""
    t1 = bundled_template()[0]
    brain = onto(t1.with_data(t1.data > 0), t1.grid.with_voxel_size(2.0))
    margin, shift = 14, np.eye(4)
    shift[:3, 3] = -margin
    padded = np.pad(brain.data > 0.5, margin)
    # Closed by 16 mm, since the skull does not follow the clefts.
    distance = 2.0 * ndimage.distance_transform_edt(~padded)
    filled = 2.0 * ndimage.distance_transform_edt(distance <= 16) > 16
    outside, within = (2.0 * ndimage.distance_transform_edt(part) - 1 for part in (~filled, filled))
    return smoothed(Volume(np.where(filled, -within, outside), brain.affine @ shift), 2.0)


@cache
def _tissue_maps(voxel: float, atrophy: float) -> tuple[Volume, Volume]:
    """Sharpened, since an average of 152 brains is more blurred than any one of them."""
    _, grey, white = bundled_template()
    cubes = grey.data**3, white.data**3, np.clip(1 - grey.data - white.data, 0, 1) ** 3
    kept = inside(_depth_of_cortex() - atrophy, 1.0) if atrophy else 1
    return (
        smoothed(grey.with_data(kept * cubes[0] / sum(cubes)), 0.35 * voxel),
        smoothed(white.with_data(cubes[1] / sum(cubes)), 0.35 * voxel),
    )


@cache
def _depth_of_cortex() -> np.ndarray:
    """Below its surface, in mm. Grey matter far from any white is where a closed sulcus lies."""
    _, grey, white = bundled_template()
    depth = np.minimum(
        ndimage.distance_transform_edt(grey.data + white.data > 0.5) - 0.5,
        _THICKEST_CORTEX - ndimage.distance_transform_edt(white.data < 0.5) + 0.5,
    )
    lost = grey.data > 0.1
    lost[lost] = may_be_cortex(grey.grid.points(lost))
    return np.where(lost, depth, np.inf).astype(np.float32)


@cache
def _distance_from_ventricles() -> list[Volume]:
    """From the lateral ventricles, in mm, and the three components of the way out."""
    t1, grey, white = (onto(each, each.grid.with_voxel_size(2.0)) for each in bundled_template())
    x, y, z = t1.grid.points().T.reshape(3, *t1.grid.shape)
    beside_the_midline = (np.abs(x) > np.where(y > -20, 2, 9)) & (z > 2)
    parts, _ = ndimage.label((grey.data + white.data < 0.4) & beside_the_midline)
    seeds = sample(t1.with_data(parts), np.array([[-8.0, 5, 18], [8, 5, 18]]), order=0)
    distance = t1.with_data(ndimage.distance_transform_edt(~np.isin(parts, seeds), 2.0) - 1)
    return [distance, *map(t1.with_data, np.gradient(smoothed(distance, 3.0).data, 2.0))]


def _before_widening(points: np.ndarray, ventricles: float) -> np.ndarray:
    if not ventricles:
        return points
    distance, *outward = (sample(each, points) for each in _distance_from_ventricles())
    pushed = np.interp(distance, [0, ventricles, _PUSHED], [0, ventricles, 0])
    return np.asarray(points - pushed[:, None] * np.column_stack(outward))


def _fractions(
    points: np.ndarray, voxel: float, lesions: bool, atrophy: float, ventricles: float, bone: float
) -> dict[str, np.ndarray]:
    distance = sample(_distance_from_brain(), points, outside=100.0)
    cavity, skull, muscle, scalp = (
        inside(surface - distance, voxel) for surface in np.cumsum([_FLUID, bone, _MUSCLE, _FAT])
    )
    neck_depth = np.minimum(52 - np.hypot(points[:, 0], points[:, 1] + 20), -25 - points[:, 2])
    muscle = np.maximum(muscle, inside(neck_depth, voxel))
    scalp = np.maximum(scalp, inside(neck_depth + 4, voxel))

    before = _before_widening(points, ventricles)
    grey, white = (sample(fraction, before) for fraction in _tissue_maps(voxel, atrophy))
    kept = np.minimum(cavity / np.maximum(grey + white, 1e-6), 1)
    if ventricles:
        beyond = sample(_distance_from_ventricles()[0], points, outside=100.0) - ventricles
        kept *= inside(beyond + voxel / 2, voxel)
    grey, white, lesion = grey * kept, white * kept, np.zeros_like(white)
    for centre, diameter in LESIONS if lesions else ():
        lesion += white * inside(diameter / 2 - np.linalg.norm(before - centre, axis=1), voxel)
    return {
        "grey": grey,
        "white": white - lesion,
        "lesion": lesion,
        "fluid": np.maximum(cavity - grey - white, 0),
        "bone": skull - cavity,
        "muscle": muscle - skull,
        "fat": scalp - muscle,
    }


def _with_nuclei(
    fractions: dict[str, np.ndarray], points: np.ndarray, voxel: float
) -> dict[str, np.ndarray]:
    """The nuclei take the place of grey and white matter, the pallidum first."""
    for name, (centre, radii, angle) in _NUCLEI.items():
        x, y, z = (np.column_stack([np.abs(points[:, 0]), points[:, 1:]]) - centre).T
        turned = (x + 1j * y) * np.exp(-1j * np.radians(angle))
        radius = np.linalg.norm(np.column_stack([turned.real, turned.imag, z]) / radii, axis=1)
        share = inside((1 - radius) * min(radii), voxel)
        fractions[name] = share * (fractions["grey"] + fractions["white"])
        for host in ("grey", "white"):
            fractions[host] = fractions[host] * (1 - share)
    return fractions
