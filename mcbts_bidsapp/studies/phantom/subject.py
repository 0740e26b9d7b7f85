"""One simulated person: their shape, posture and tissue values, and how they lie on a grid."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from ...imaging.volume import Grid, Volume, transformed
from ...physics.bloch import water_alone
from ...physics.tissue import Tissue
from .anatomy import OTHER, BodyModel, Material, scaled
from .brain import brain_anatomy
from .knee import knee_anatomy
from .settings import PhantomSettings

BETWEEN_SUBJECTS = 0.03  # the relative SD of fractions and times
_WARP_WAVELENGTH = 130.0  # mm


@dataclass(frozen=True)
class Subject:
    """An anatomy with one person's tissue values, and the deformation that makes it theirs."""

    anatomy: BodyModel
    posture: np.ndarray  # a 4×4 affine from the scanner to the anatomy's frame, before the warp
    warp: float  # mm
    warp_phases: np.ndarray

    def to_anatomy(self, points: np.ndarray) -> np.ndarray:
        """From the scanner's mm in the reference position, shape (count, 3), to the anatomy's."""
        posed = transformed(self.posture, points)
        waves = 2 * np.pi * posed / _WARP_WAVELENGTH
        first, second = (
            np.sin(np.roll(waves, n + 1, axis=1) + self.warp_phases[n]) for n in (0, 1)
        )
        return np.asarray(posed + self.warp * first * second)


def draw_subject(settings: PhantomSettings, number: int) -> Subject:
    """A study's subject, counted from 1. Raises ValueError for a tissue that cannot be."""
    shape = settings.lesions, settings.atrophy, settings.ventricles, settings.skull
    anatomy = (
        knee_anatomy()
        if settings.anatomy == "knee"
        else brain_anatomy(*shape, nuclei=settings.iron is not None)
    )
    rng = np.random.default_rng([settings.seed, number])
    fast, restricted, t1, t2star = 1 + BETWEEN_SUBJECTS * rng.standard_normal(4)
    group = 1 + (0.0 if number % 2 else settings.group_effect)
    materials = {}
    for name, material in anatomy.materials.items():
        tissue = _as_asked(name, material, settings)
        tissue = scaled(tissue, fast * group, restricted * group, t1_slow=t1, t2star_slow=t2star)
        if iron := material.iron * (settings.iron or 0):
            times = ("t2star_fast", "t2star_slow")
            tissue = replace(tissue, **{t: 1 / (1 / getattr(tissue, t) + iron) for t in times})
        materials[name] = replace(
            material,
            tissue=tissue,
            iron=iron,
            fast_shift=material.fast_shift * ("shift" in settings.effects),
            has_axons=material.has_axons and settings.two_slow_pools,
        )
    size = np.diag([*rng.uniform(1.02, 1.1, 3), 1.0])  # the template is larger than most heads
    posture = size @ rigid_move(anatomy.centre, 0.0, settings.tilt, rng)
    phases = rng.uniform(0, 2 * np.pi, (2, 3))
    return Subject(replace(anatomy, materials=materials), posture, settings.warp, phases)


def _as_asked(name: str, material: Material, settings: PhantomSettings) -> Tissue:
    if name == "fluid" and "fluid" in settings.effects:
        return water_alone(material.tissue)
    if material.label == OTHER:
        return material.tissue
    tissue = replace(material.tissue, **settings.tissue_values)
    factors = settings.tissue_factors.items()
    return replace(tissue, **{each: getattr(tissue, each) * factor for each, factor in factors})


def rigid_move(
    centre: tuple[float, float, float], distance: float, angle: float, rng: np.random.Generator
) -> np.ndarray:
    """A 4×4 affine: a shift in mm and a turn in degrees about `centre`, in random directions."""
    axis, direction = (v / np.linalg.norm(v) for v in rng.standard_normal((2, 3)))
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(angle * axis, degrees=True).as_matrix()
    matrix[:3, 3] = centre - matrix[:3, :3] @ centre + distance * direction
    return matrix


@dataclass(frozen=True)
class View:
    """A subject in one position on one grid. Arrays have an entry per voxel of the body."""

    grid: Grid
    body: np.ndarray  # a mask on the grid
    anatomy: BodyModel
    fractions: dict[str, np.ndarray]  # of each material, by volume
    b1: np.ndarray
    receive: np.ndarray
    # For every voxel of the grid:
    places: np.ndarray  # in the anatomy's mm
    smooth_field: np.ndarray  # B0 after shimming, in Hz
    imaged: tuple[slice, ...] = (slice(0, None),) * 3  # the part of the grid that a scan shows

    @classmethod
    def of(cls, subject: Subject, grid: Grid, move: np.ndarray) -> "View":
        """After a rigid move. B1+ and B0 go with the body, and the receive field stays."""
        anatomy, in_scanner = subject.anatomy, grid.points()
        in_body = transformed(np.linalg.inv(move), in_scanner)
        places = subject.to_anatomy(in_body)
        fractions = anatomy.fractions(places, grid.voxel_size)
        body = np.asarray(sum(fractions.values())) > 0
        x, y, z = ((in_body - anatomy.centre) / 100).T
        fall = anatomy.transmit_range * (1 - np.exp(-(x**2 + y**2 + z**2) / 0.6)) / 0.81
        u, v, w = ((in_scanner[body] - anatomy.centre) / 100).T
        return cls(
            grid,
            body.reshape(grid.shape),
            anatomy,
            {name: fraction[body] for name, fraction in fractions.items()},
            b1=(1 + 0.4 * anatomy.transmit_range - fall + 0.04 * x)[body],
            receive=0.85 + 0.55 * (u**2 + v**2 + w**2) - 0.12 * v + 0.1 * w,
            places=places.astype(np.float32),
            smooth_field=-(12 * y - 15 * z**2 + 20 * x * y),
        )

    def image(self, values: np.ndarray) -> np.ndarray:
        """One value per voxel of the body as an image, with 0 outside."""
        return Volume(self.body, self.grid.affine).scattered(values).data
