"""What a phantom is made of. A voxel's signal is the sum of its materials' signals."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...physics.published import BRAIN_REGIONS
from ...physics.tissue import Tissue

FAST_T2 = 0.018  # s, in every material
OTHER = 1  # the label of mixed voxels, and of materials that are not under study


@dataclass(frozen=True)
class Material:
    """A tissue, with what the phantom needs beyond the three-pool model."""

    tissue: Tissue
    t2_slow: float  # s, for spin echoes and real spoiling
    label: int = OTHER  # in the true segmentation, where a voxel is pure
    fast_shift: float = 0.0  # Hz, of the fast pool in fibres across B0
    iron: float = 0.0  # 1/s: the R2* that iron adds to both water pools
    has_axons: bool = False  # whether its slow water can be two pools


@dataclass(frozen=True)
class BodyModel:
    """A body part. Lengths are in mm, and places in its own RAS frame: a head's is MNI."""

    body_part: str
    materials: dict[str, Material]
    # From places, shape (count, 3), and a voxel size to each material's volume fraction.
    fractions: Callable[[np.ndarray, np.ndarray], dict[str, np.ndarray]]
    target: tuple[str, ...]  # the materials that a perfect mask holds
    label_names: dict[int, str]
    centre: tuple[float, float, float]
    field_of_view: tuple[float, float, float]  # along the sagittal axes: y, z, x
    transmit_range: float  # how far B1+ falls from the centre over 100 mm
    air_spaces: tuple[tuple[tuple[float, float, float], float], ...]  # spheres: centre, radius
    to_template: Callable[[np.ndarray], np.ndarray] = np.asarray  # undoes what disease displaced


def plain_tissue(m0: float, t1: float, t2star: float, f_restricted: float = 0.002) -> Tissue:
    """A tissue with next to no fast pool. Times are in seconds."""
    return replace(
        BRAIN_REGIONS["cortex"].tissue,
        m0=m0,
        t1_slow=t1,
        t2star_slow=t2star,
        **pool_sizes(0.002, f_restricted),
    )


def pool_sizes(f_fast: float, f_restricted: float) -> dict[str, float]:
    """A tissue's fractions, with exchange rates in the proportion to them that the brain has."""
    return {
        "f_fast": f_fast,
        "f_restricted": f_restricted,
        "k_fast_restricted": 17 * f_restricted,
        "k_slow_restricted": 23 * f_restricted,
        "k_slow_fast": 54 * f_fast,
    }


def scaled(tissue: Tissue, fast: float = 1.0, restricted: float = 1.0, **factors: float) -> Tissue:
    """A tissue with two pools, the rates into them and any other parameters times a factor."""
    factors |= dict.fromkeys(("f_fast", "k_slow_fast"), fast)
    factors |= dict.fromkeys(("f_restricted", "k_fast_restricted", "k_slow_restricted"), restricted)
    return replace(tissue, **{name: getattr(tissue, name) * by for name, by in factors.items()})


FLUID = Material(plain_tissue(1.1, 4.0, 0.3), 1.2)
FAT = Material(plain_tissue(0.9, 0.38, 0.04), 0.11)
MUSCLE = Material(plain_tissue(0.9, 1.4, 0.028, f_restricted=0.075), 0.035)
BONE = Material(plain_tissue(0.08, 0.4, 0.008), 0.02)


def inside(depth: np.ndarray, voxel: float) -> np.ndarray:
    """The fraction of a voxel within a surface, from its centre's depth below it in mm."""
    return np.asarray(np.clip(0.5 + depth / voxel, 0, 1), np.float32)
