"""The user's own mask, labels, lesions and B1+ map, placed on a scan."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..anatomies import Anatomy
from ..formats.images import load_volume
from ..imaging.brain.lesions import Lesions
from ..imaging.knee.regions import divide_cartilage
from ..imaging.regions import Regions
from ..imaging.registration.rigid import can_register, register_other_scan
from ..imaging.sampling import coverage, onto, sample
from ..imaging.volume import Grid, Volume
from ..inputs.scans import ScanSet, SuppliedImage
from ..inputs.supplied.values import load_b1_map, load_labels, load_mask, names_of

log = logging.getLogger(__name__)

_UNDECIDED = (0.01, 0.99)  # of a blurred mask: between these, a voxel lies near its edge


@dataclass
class Supplied:
    """Places each image by its header, or by the registration of the image it was drawn on.

    Wherever a method takes an `outline`, that is the mask within which registration looks.
    """

    scan_set: ScanSet
    reference: Volume
    registered: list[str] = field(default_factory=list)  # what has followed a registration
    _matrices: dict[Path, np.ndarray | None] = field(default_factory=dict)

    def matrix(self, what: str, image: Path, outline: Volume) -> np.ndarray:
        """The 4×4 matrix from the reference's points to another image's; identity if it fails."""
        if image not in self._matrices:
            self._matrices[image] = self._register(image, outline)
        if (matrix := self._matrices[image]) is None:
            return np.eye(4)
        self.registered.append(what)
        return matrix

    def _placed(self, what: str, image: SuppliedImage, values: Volume, outline: Volume) -> Volume:
        """The image's values, on their own voxels, with an affine to the reference's points."""
        log.info("Using %s, placed %s", image.path.name, image.placement)
        if not image.drawn_on:
            return values
        return values.moved_back(self.matrix(what, image.drawn_on, outline))

    def mask(self, image: SuppliedImage, outline: Volume) -> Volume:
        """The reference's voxels of which the user's mask fills at least half."""
        return _half_filled(self._placed("mask", image, load_mask(image), outline), outline.grid)

    def b1(self, outline: Volume) -> Volume | None:
        """The B1+ map, relative to nominal, on its own voxels."""
        image = self.scan_set.bts.b1_map if self.scan_set.bts else None
        return self._placed("b1", image, load_b1_map(image), outline) if image else None

    def lesions(self, fitted: Volume, outline: Volume) -> Lesions | None:
        """The lesions and their rim among the fitted voxels."""
        if not (image := self.scan_set.lesions):
            return None
        drawn = self._placed("lesions", image, load_mask(image, of_lesions=True), outline)
        lesions = Lesions.on(fitted, drawn)
        if drawn.data.any() and not lesions.whole.any():
            log.warning(
                "%s fills no fitted voxel, so the lesions have no values. They are smaller than "
                "the voxels, or lie elsewhere.",
                image.path.name,
            )
        return lesions

    def regions(self, fitted: Volume, outline: Volume, anatomy: Anatomy) -> Regions | None:
        """The labels of the fitted voxels; in cartilage, with its parts and layers."""
        if not (image := self.scan_set.segmentation):
            return None
        labels = self._placed("segmentation", image, load_labels(image.path), outline)
        regions = regions_of(labels, image.names, fitted.grid.points(fitted.data))
        if not regions.labels.any():
            log.warning("%s labels no fitted voxel. Check its coordinates.", image.path.name)
            return None
        if anatomy.has_cartilage:
            regions, warnings = divide_cartilage(regions, labels, fitted, self.scan_set.side)
            for message in warnings:
                log.warning(message)
        return regions

    def _register(self, path: Path, outline: Volume) -> np.ndarray | None:
        image, matrix = load_volume(path), None
        if can_register(image.grid) and can_register(self.reference.grid):
            matrix = register_other_scan(self.reference, image, outline)
        if matrix is None:
            log.warning(
                "%s could not be registered to the scan, so what was drawn on it lies where its "
                "header says. Look at the mask and the regions.",
                path.name,
            )
        return matrix


def _half_filled(mask: Volume, grid: Grid) -> Volume:
    """Blurring alone would wear away thin structures, so voxels near the edge are looked into."""
    blurred = onto(mask, grid).data
    filled = blurred >= _UNDECIDED[1]
    near_edge = (blurred > _UNDECIDED[0]) & ~filled
    filled[near_edge] = coverage(mask, grid, grid.points(near_edge)) >= 0.5
    return Volume(filled, grid.affine)


def regions_of(image: Volume, names: dict[int, str] | None, points: np.ndarray) -> Regions:
    """A label image's regions at points in mm, of shape (count, 3)."""
    return Regions(sample(image, points, order=0), names_of(image, names))
