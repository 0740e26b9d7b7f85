"""The user's own mask, labels and lesions, placed on a scan."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..anatomies import ANATOMIES
from ..formats.images import load_volume, read_grid
from ..imaging.brain.lesions import Lesions
from ..imaging.knee.regions import divide_cartilage
from ..imaging.regions import Regions
from ..imaging.registration.rigid import can_register, register_other_scan
from ..imaging.sampling import sample
from ..imaging.volume import Volume
from ..inputs.scans import ScanSet
from ..inputs.signals import load_labels
from ..inputs.supplied.freesurfer import names_for

log = logging.getLogger(__name__)


@dataclass
class Supplied:
    """What was drawn on another image follows that image's registration to the reference."""

    scan_set: ScanSet
    reference: Volume
    registered: list[str] = field(default_factory=list)  # what has followed one
    _matrices: dict[Path, np.ndarray | None] = field(default_factory=dict)

    def matrix(self, what: str, image: Path, within: Volume) -> np.ndarray:
        """From the reference to that image."""
        if image not in self._matrices:
            self._matrices[image] = self._register(image, within)
        if (matrix := self._matrices[image]) is None:
            return np.eye(4)
        self.registered.append(what)
        return matrix

    def mask(self, what: str, path: Path, outline: Volume) -> Volume:
        """Binary, on its own grid."""
        given = load_volume(path)
        known = np.nan_to_num(given.data, posinf=0, neginf=0)
        binary = given.with_data(known > (0.5 if 0.5 < known.max() <= 1.001 else 0))
        labels = self.scan_set.segmentation
        if not given.grid.matches(self.reference.grid):
            for image in (labels.drawn_on if labels else None, self.scan_set.t1w):
                if image and read_grid(image).matches(given.grid):
                    return binary.moved_back(self.matrix(what, image, outline))
        return binary

    def lesions(self, fitted: Volume, outline: Volume) -> Lesions | None:
        if not (path := self.scan_set.lesions):
            return None
        drawn = self.mask("lesions", path, outline)
        lesions = Lesions.on(fitted, drawn)
        if drawn.data.any() and not lesions.whole.any():
            log.warning(
                "%s fills no fitted voxel, so the lesions have no values. They are smaller than "
                "the voxels, or lie elsewhere.",
                path.name,
            )
        return lesions

    def regions(self, fitted: Volume, outline: Volume, anatomy: str) -> Regions | None:
        if not (given := self.scan_set.segmentation):
            return None
        labels = load_labels(given.path)
        if given.drawn_on:
            labels = labels.moved_back(self.matrix("segmentation", given.drawn_on, outline))
        regions = regions_of(labels, given.names, fitted.grid.points(fitted.data))
        if not regions.labels.any():
            log.warning("%s labels no fitted voxel. Check its coordinates.", given.path.name)
            return None
        if ANATOMIES[anatomy].has_cartilage:
            regions, doubts = divide_cartilage(regions, labels, fitted, self.scan_set.side)
            for message in doubts:
                log.warning(message)
        return regions

    def _register(self, path: Path, within: Volume) -> np.ndarray | None:
        image, matrix = load_volume(path), None
        if can_register(image.grid) and can_register(self.reference.grid):
            matrix = register_other_scan(self.reference, image, within)
        if matrix is None:
            log.warning(
                "%s could not be registered to the scan, so what was drawn on it lies where its "
                "header says. Look at the regions.",
                path.name,
            )
        return matrix


def regions_of(image: Volume, names: dict[int, str] | None, points: np.ndarray) -> Regions:
    present = np.unique(image.data[image.data > 0]).tolist()
    names = names or names_for(present)
    named = {label: names.get(label, f"label-{label}") for label in present}
    return Regions(sample(image, points, order=0), named)
