"""Choosing the voxels to fit."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..anatomies import ANATOMIES
from ..errors import DataError
from ..formats.images import load_volume
from ..imaging.brain.lesions import Lesions
from ..imaging.brain.mask import Brain, find_brain
from ..imaging.mask import covers_a_head, foreground_mask
from ..imaging.regions import Regions
from ..imaging.volume import Volume
from ..inputs.scans import ScanSet, SuppliedImage
from ..outputs.record import MaskSummary
from ..physics.protocol import Series
from .supplied import Supplied

log = logging.getLogger(__name__)

_MOST_CUT = 0.05  # of our brain mask's surface may cut through tissue, as at the brain stem
_LEFT_OUT = (0.05, 0.5)  # of the brain, by a user's mask; one that leaves out more is meant to


@dataclass(frozen=True)
class Masks:
    """The voxels to fit, and what the user supplied for them."""

    fitted: Volume
    kind: str  # brain, foreground or user
    outline: Volume  # the brain or the foreground, whatever is fitted: it guides registration
    is_brain: bool  # whether the outline is one
    placement: np.ndarray | None = None  # a brain's: from the bundled template to the scanner
    regions: Regions | None = None  # the user's
    lesions: Lesions | None = None
    b1_map: Volume | None = None  # the user's, relative to nominal, on its own voxels
    registered: tuple[str, ...] = ()  # what came through another image's registration

    @property
    def compartments(self) -> np.ndarray | None:
        """A label per fitted voxel. Smoothing stays within a lesion or a depth of cartilage."""
        labels = [self.lesions.compartments] if self.lesions else []
        labels += self.regions.profiles.values() if self.regions else []
        if not labels:
            return None
        combined = np.zeros(len(labels[0]), np.int64)
        for each in labels:
            combined = np.unique(combined * 8 + each + 1, return_inverse=True)[1]
        return combined

    @property
    def summary(self) -> MaskSummary:
        """What the record keeps of the mask."""
        count = int(np.count_nonzero(self.fitted.data))
        millilitres = count * float(self.fitted.grid.voxel_size.prod()) / 1000
        return {
            "Kind": self.kind,
            "Voxels": count,
            "Millilitres": round(millilitres, 2),
            "FromT1w": "brain" in self.registered,
        }

    @property
    def sidecar(self) -> dict[str, Any]:
        """What a map's sidecar says of the mask."""
        return {"SkullStripped": self.is_brain}


def choose_masks(
    reference: Volume,
    anatomy: str,
    scan_set: ScanSet,
    source: Path,
    contrasts: Sequence[tuple[Series, Volume]] = (),
    threads: int = 1,
) -> Masks:
    """The user's mask, or else the brain, or else the foreground, on the reference's grid.

    `source` is the file to name if it holds nothing. `contrasts` are the MC BTS series' means.
    """
    foreground = foreground_mask(reference)
    if not foreground.data.any():
        raise DataError(f"{source}: holds no signal, so there is nothing to fit. Convert it again.")
    supplied, brain = Supplied(scan_set, reference), None
    if not ANATOMIES[anatomy].is_brain:
        reason = f"the anatomy is {anatomy}"
    elif not covers_a_head(reference.grid):
        reason = "a slab, a slice or a sample is too thin for a brain mask"
    else:
        brain, reason = _brain(supplied, contrasts, foreground, threads), "no brain was found"

    outline = brain.mask if brain else foreground
    if scan_set.mask:
        fitted, kind = _users_mask(scan_set.mask, supplied, outline, brain, source), "user"
    else:
        log.info("Using a brain mask" if brain else f"Using a foreground mask: {reason}")
        fitted, kind = outline, "brain" if brain else "foreground"
    masks = Masks(fitted, kind, outline, bool(brain), brain.placement if brain else None)
    if scan_set.bts and not contrasts:  # the regions lie on the other arm's voxels
        return masks
    return replace(
        masks,
        regions=supplied.regions(fitted, outline, ANATOMIES[anatomy]),
        lesions=supplied.lesions(fitted, outline),
        b1_map=supplied.b1(outline),
        registered=tuple(supplied.registered),
    )


def _brain(
    supplied: Supplied, contrasts: Sequence[tuple[Series, Volume]], head: Volume, threads: int
) -> Brain | None:
    """From the scan itself, or where that falls short from the subject's T1w."""
    scan_set, reference = supplied.scan_set, supplied.reference
    brain = find_brain(reference, contrasts, threads)
    if scan_set.t1w and (not brain or brain.cut > _MOST_CUT):
        other = find_brain(load_volume(scan_set.t1w), threads=threads)
        if other and other.cut <= _MOST_CUT:
            log.info("The brain was found in %s", scan_set.t1w.name)
            brain = other.carried(supplied.matrix("brain", scan_set.t1w, head), reference.grid)
    if scan_set.mask:
        return brain
    if not brain:
        log.warning(
            "No brain was found, so all of the foreground is fitted and there are no brain "
            "regions. Give a mask with --derivatives, or pass --anatomy other."
        )
    elif brain.cut > _MOST_CUT:
        log.warning(
            "The brain mask cuts through tissue over %.0f %% of its surface. Look at it, and if "
            "it is wrong give your own with --derivatives.",
            100 * brain.cut,
        )
    return brain


def _users_mask(
    image: SuppliedImage, supplied: Supplied, outline: Volume, brain: Brain | None, source: Path
) -> Volume:
    path, fitted = image.path, supplied.mask(image, outline)
    if not (fitted.data & outline.data).any():
        raise DataError(
            f"{path}: covers no tissue of {source.name}. Give a mask in this subject's "
            "scanner coordinates, with the affine set."
        )
    if brain and _LEFT_OUT[0] < (share := brain.share_left_out(fitted)) < _LEFT_OUT[1]:
        log.warning(
            "%s leaves out %.0f %% of what looks like brain. Check that it lies on this scan.",
            *(path.name, 100 * share),
        )
    return fitted
