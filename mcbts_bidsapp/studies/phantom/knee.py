"""A sagittal slab of a knee, in simple shapes, with three plates of layered cartilage."""

import numpy as np

from ...physics.published import KNEE_REGIONS
from .anatomy import BONE, FAT, FLUID, MUSCLE, OTHER, BodyModel, Material, inside, scaled

_THICKNESS = 4.5  # mm of cartilage
_CORTEX = 1.5  # mm of dense bone


def knee_anatomy() -> BodyModel:
    """A knee. As in the paper, deep cartilage has more bound water and macromolecules."""
    materials = {"fluid": FLUID, "bone": BONE, "muscle": MUSCLE, "fat": FAT}
    names = {OTHER: "other"}
    for label, (name, region) in enumerate(KNEE_REGIONS.items(), start=2):
        materials[f"{name}_deep"] = Material(scaled(region.tissue, 1.15, 1.15), 0.045, label)
        materials[f"{name}_superficial"] = Material(scaled(region.tissue, 0.85, 0.85), 0.06, label)
        names[label] = name
    return BodyModel(
        body_part="KNEE",
        materials=materials,
        fractions=lambda points, voxel_size: _fractions(points, float(voxel_size[:2].mean())),
        target=tuple(materials),
        label_names=names,
        centre=(0.0, 3.0, 0.0),
        field_of_view=(112.0, 96.0, 36.0),
        transmit_range=0.3,
        air_spaces=(((0, -68, 0), 18), ((0, 66, -12), 10)),  # the hollows behind and in front
    )


def _fractions(points: np.ndarray, voxel: float) -> dict[str, np.ndarray]:
    x, y, z = points.T
    taper = x**2 / 110  # the bones are rounded from side to side
    condyle = np.hypot(y, z - 10) - 22 + taper
    femur = np.minimum(condyle, np.maximum(np.abs(y + 2) - 13 + taper, 10 - z))
    tibia = np.maximum(z + 23.5 + y**2 / 400, np.abs(y + 2) - 25 + taper)
    patella = 6.5 * (np.hypot((y - 39) / 6.5, (z - 18) / 14) - 1) + taper / 2
    plates = {
        "patella": (patella, np.minimum(37 - y, 12 - np.abs(z - 18))),
        "trochlea": (condyle, np.minimum(y - 6, 27 - z)),
        "lateral_tibial_plateau": (tibia, np.minimum(z + 27, 22 - np.abs(y + 2))),
    }

    left = inside(52 - taper - np.abs(y - 3), voxel)
    fractions: dict[str, np.ndarray] = {}

    def fill(name: str, wanted: np.ndarray) -> None:
        taken = np.minimum(wanted, left)
        fractions[name] = fractions.get(name, 0) + taken
        left[:] -= taken

    bones = np.minimum(np.minimum(femur, tibia), patella)
    fill("fat", inside(-_CORTEX - bones, voxel))
    fill("bone", inside(-bones, voxel) - fractions["fat"])
    for name, (distance, within) in plates.items():
        shell = inside(_THICKNESS - distance, voxel) - inside(-distance, voxel)
        height = np.clip(distance / _THICKNESS, 0, 1)
        fill(f"{name}_deep", shell * inside(within, voxel) * (1 - height))
        fill(f"{name}_superficial", shell * inside(within, voxel) * height)
    fill("fluid", inside(7 - condyle, voxel) * inside(np.maximum(y, -z), voxel))
    fill("muscle", inside(np.minimum(-8 - y, y + 42 - taper), voxel))
    fill("fat", left.copy())
    return fractions
