"""A knee's regions from the user's labels: the usual parts of its cartilage, and their layers."""

from dataclasses import dataclass, replace

import numpy as np

from ..regions import Regions
from ..volume import Volume
from .cartilage import LAYERS, UNKNOWN, depth_bins
from .labels import PARTS, covered_by_parts, structures

_FEWEST = 5  # voxels in a layer, for its mean to be worth giving
_SOUND_SHARE = 0.05  # of a plate's voxels in each layer; fewer are those that lie by chance
_WIDEST_KNEE = 130.0  # mm of cartilage from side to side; an adult's is 70 to 100
_BETWEEN_KNEES = 15.0  # mm without cartilage, at least
_BEHIND = 40  # percent of the femur's cartilage lies so far back that the notch parts it
_CLEAR_GAP = 1.75  # times as wide as any other, such as the steps between slices
_OUTWARDS = {"right": 1.0, "left": -1.0}  # the lateral direction, along x


@dataclass(frozen=True)
class _Notch:
    """The gap between the femur's condyles."""

    apex: np.ndarray  # its front end, in mm
    axes: np.ndarray  # rows: to the subject's right and front, as the knee is turned

    def frame(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((points - self.apex) @ self.axes.T)


def divide_cartilage(
    regions: Regions, labels: Volume, mask: Volume, side: str | None
) -> tuple[Regions, list[str]]:
    """The regions of a mask's voxels with the cartilage's parts and layers, and any warnings.

    `labels` is the whole segmentation, and `side` is left or right, if a sidecar says which knee.
    """
    meaning = structures(regions.names.values())
    by_label = {label: meaning[name] for label, name in regions.names.items()}
    points, warnings = mask.grid.points(mask.data), list[str]()
    cartilage = [label for label, each in by_label.items() if each.kind == "cartilage"]
    if (middle := _between_knees(labels, cartilage)) is not None:
        sides = np.where(points[:, 0] > middle, "right", "left")
        scanned = set(sides[np.isin(regions.labels, cartilage)].tolist())
        if not (side := scanned.pop() if len(scanned) == 1 else side):
            return regions, [
                "The labels cover two knees, and nothing says which is meant. A label that is in "
                "both pools them, and there are no parts or layers. Give Laterality in a sidecar."
            ]
        warnings.append(f"The labels cover two knees, and only the {side} one is in the regions.")
        regions = replace(regions, labels=regions.labels * (sides == side))
        labels = _on_side(labels, middle, side)
    plates = {
        name: regions.holds(name) for name, each in meaning.items() if each.kind == "cartilage"
    }
    if not plates:
        return regions, [
            "No label is named as cartilage, so there are no layers. Name them in the dseg's TSV, "
            "as femoral_cartilage, tibial_cartilage and patellar_cartilage."
        ]
    parts = _parts(regions, labels, points, side, warnings)
    plates |= parts

    bins, layers = depth_bins(labels, by_label, mask), dict[str, np.ndarray]()
    coarse, marginal = list[str](), list[str]()
    for name, plate in plates.items():
        own = {f"{name}_{layer}": plate & np.isin(bins, at) for layer, at in LAYERS.items()}
        if (fewest := min(each.sum() for each in own.values())) >= _FEWEST:
            layers |= own
        if plate.any() and fewest < max(_FEWEST, _SOUND_SHARE * plate.sum()):
            (coarse if fewest < _FEWEST else marginal).append(name)
    size = " × ".join(f"{length:.2g}" for length in mask.grid.voxel_size)
    if coarse:
        warnings.append(
            f"There are no layers or depth profiles of {', '.join(coarse)}: voxels of {size} mm "
            "are too coarse, or its bone is not known."
        )
    if marginal:
        warnings.append(
            f"Voxels of {size} mm are almost too coarse for depth in {', '.join(marginal)}. Few "
            "lie within a layer, and marrow and fluid nearby can pass for a change with depth."
        )
    names = [*regions.names.values(), *parts]
    disjoint = [name for name in names if name not in covered_by_parts(names)]
    profiled = {name: plates[name] for name in disjoint if f"{name}_deep" in layers}
    drawn = {name: layers[name] for name in layers if name.rpartition("_")[0] in profiled}
    return replace(
        regions,
        unions=regions.unions | parts | layers,
        overlays={name: list(each) for name, each in (("parts", parts), ("layers", drawn)) if each},
        profiles={name: np.where(plate, bins, UNKNOWN) for name, plate in profiled.items()},
    ), warnings


def _thinned(labels: Volume) -> tuple[np.ndarray, np.ndarray]:
    """The labels about every millimetre, and their places."""
    step = np.maximum(1.0 // labels.grid.voxel_size, 1).astype(int)
    thinned = Volume(labels.data[:: step[0], :: step[1], :: step[2]], labels.affine * [*step, 1])
    return thinned.data[thinned.data > 0], thinned.grid.points(thinned.data > 0)


def _between_knees(labels: Volume, cartilage: list[int]) -> float | None:
    """The x in mm that parts two knees' cartilage, or None if it is of one knee."""
    drawn, places = _thinned(labels)
    if not len(across := places[np.isin(drawn, cartilage), 0]):
        return None
    marks = np.percentile(across, np.arange(2, 99))  # so that stray voxels are no knee
    widths = np.diff(marks)
    if np.ptp(marks) < _WIDEST_KNEE or widths.max() < _BETWEEN_KNEES:
        return None
    # Each knee may have a gap of its own, between the tibia's plateaus.
    middles = (marks[:-1] + widths / 2)[widths >= _BETWEEN_KNEES]
    return float(middles[np.abs(middles - (marks[0] + marks[-1]) / 2).argmin()])


def _on_side(labels: Volume, middle: float, side: str) -> Volume:
    drawn = labels.with_data(labels.data > 0)
    is_kept = _OUTWARDS[side] * (drawn.grid.points(drawn.data)[:, 0] - middle) > 0
    return drawn.scattered(labels.data[drawn.data] * is_kept)


def _parts(
    regions: Regions, labels: Volume, points: np.ndarray, side: str | None, warnings: list[str]
) -> dict[str, np.ndarray]:
    """The shapes are those of the whole segmentation, however little of it was scanned."""
    meaning = structures(regions.names.values())
    drawn, places = _thinned(labels)

    def numbers(**wanted: str | None) -> list[int]:
        return [
            label
            for label, name in regions.names.items()
            if wanted.items() <= vars(meaning[name]).items() and "trochle" not in name.lower()
        ]

    def cloud(**wanted: str | None) -> np.ndarray:
        return np.asarray(places[np.isin(drawn, numbers(**wanted))])

    def holds(**wanted: str | None) -> np.ndarray:
        return np.isin(regions.labels, numbers(kind="cartilage", **wanted))

    parts = {
        f"{each}_tibial_plateau": holds(bone="tibia", side=each) for each in ("medial", "lateral")
    }
    femur, tibia = (cloud(kind="cartilage", bone=bone, side=None) for bone in PARTS)
    if len(femur) or len(tibia):
        notch = _find_notch(femur)
        lateral = np.vstack([cloud(side="lateral"), cloud(bone="fibula")])
        medial = np.vstack([cloud(side="medial"), tibia])
        outwards = _outwards(side, lateral, medial, femur, notch, warnings)
        if notch:
            across, forwards = notch.frame(points).T
            whole = holds(bone="femur", side=None)
            sections = forwards >= 0, outwards * across < 0, outwards * across >= 0
            for name, section in zip(PARTS["femur"], sections, strict=True):
                parts[name] = whole & section
                whole = whole & ~section
        axis = notch.axes[0] if notch else np.array([1.0, 0, 0])
        if outwards and (middle := _gap(tibia @ axis)) is not None:
            whole, outer = holds(bone="tibia", side=None), outwards * (points @ axis - middle) > 0
            parts |= zip(PARTS["tibia"], (whole & ~outer, whole & outer), strict=True)
        if undivided := [
            bone
            for bone, whole in zip(PARTS, (femur, tibia), strict=True)
            if len(whole) and not any(parts.get(name, np.False_).any() for name in PARTS[bone])
        ]:
            warnings.append(
                f"The cartilage of the {' and '.join(undivided)} is not divided into parts. That "
                "needs both of its sides, and Laterality in a sidecar. Or label the parts yourself."
            )
    return {name: part for name, part in parts.items() if part.any() and name not in meaning}


def _outwards(
    side: str | None,
    lateral: np.ndarray,
    medial: np.ndarray,
    femur: np.ndarray,
    notch: _Notch | None,
    warnings: list[str],
) -> float:
    """The lateral direction along x: by the labels, the sidecar or the shape. 0 if unknown."""
    stated = _OUTWARDS.get(side or "", 0.0)
    if len(lateral) and len(medial):
        found = float(np.sign(lateral[:, 0].mean() - medial[:, 0].mean()))
        if stated and stated != found:
            warnings.append(
                f"A sidecar says that this is a {side} knee, but the labels lie as in the other. "
                "The labels are followed. Check that neither image is mirrored."
            )
        return found
    if stated or not notch:
        return stated
    across, forwards = notch.frame(femur).T
    found = 1.0 if across[forwards > np.percentile(forwards, 95)].mean() > 0 else -1.0
    warnings.append(
        f"Nothing says which knee this is. It is taken for a {'right' if found > 0 else 'left'} "
        "one, whose trochlea stands out further on that side. Give Laterality in a sidecar."
    )
    return found


def _find_notch(femur: np.ndarray) -> _Notch | None:
    if not len(femur):
        return None
    axes = np.eye(3)[:2]
    # The line that touches both condyles from behind shows how the knee is turned.
    for _ in range(2):
        across, forwards = (femur @ axes.T).T
        behind = forwards < np.percentile(forwards, _BEHIND)
        if (middle := _gap(across[behind])) is None:
            return None
        left, right = (
            femur[each][forwards[each] <= np.percentile(forwards[each], 20)].mean(axis=0)
            for each in (behind & (across < middle), behind & (across > middle))
        )
        x, y, _ = (right - left) / np.linalg.norm((right - left)[:2])
        axes = np.array([[x, y, 0], [-y, x, 0]])
    across, forwards = (femur @ axes.T).T
    middle = _gap(across[forwards < np.percentile(forwards, _BEHIND)])
    if middle is None or not (line := np.abs(across - middle) < 0.04 * np.ptp(across)).any():
        return None
    return _Notch(np.array([middle, np.percentile(forwards[line], 2)]) @ axes, axes)


def _gap(positions: np.ndarray) -> float | None:
    """The middle of the emptiest stretch, if it parts them into two of like size."""
    if len(positions) < 20:
        return None
    # By percentiles, so that a few stray voxels do not close it.
    marks = np.percentile(positions, np.arange(20, 80.1, 0.5))
    widths = marks[2:] - marks[:-2]
    widest = int(widths.argmax())
    if widths[widest] <= _CLEAR_GAP * widths[np.abs(np.arange(len(widths)) - widest) > 3].max():
        return None
    return float(marks[widest] + widths[widest] / 2)
