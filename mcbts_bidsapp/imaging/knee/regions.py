"""A knee's regions from the user's labels: the usual parts of its cartilage, and their layers."""

from dataclasses import dataclass, replace

import numpy as np

from ..regions import Regions
from ..volume import Volume
from .cartilage import LAYERS, UNKNOWN, depth_bins
from .labels import PARTS, covered_by_parts, structures

_FEWEST, _SOUND_SHARE = 5, 0.05  # of a plate's voxels, in each layer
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
    """The regions with their parts and layers, and what the user should be told."""
    meaning = structures(regions.names.values())
    kinds = {label: meaning[name] for label, name in regions.names.items()}
    plates = {
        name: regions.holds(name) for name, each in meaning.items() if each.kind == "cartilage"
    }
    if not plates:
        return regions, [
            "No label is named as cartilage, so there are no layers. Name them in the dseg's TSV, "
            "as femoral_cartilage, tibial_cartilage and patellar_cartilage."
        ]
    parts, doubts = _parts(regions, labels, mask.grid.points(mask.data), side)
    plates |= parts

    bins, layers = depth_bins(labels, kinds, mask), dict[str, np.ndarray]()
    coarse, marginal = list[str](), list[str]()
    for name, plate in plates.items():
        own = {f"{name}_{layer}": plate & np.isin(bins, at) for layer, at in LAYERS.items()}
        if (fewest := min(each.sum() for each in own.values())) >= _FEWEST:
            layers |= own
        if plate.any() and fewest < max(_FEWEST, _SOUND_SHARE * plate.sum()):
            (coarse if fewest < _FEWEST else marginal).append(name)
    size = " × ".join(f"{length:.2g}" for length in mask.grid.voxel_size)
    if coarse:
        doubts.append(
            f"There are no layers or depth profiles of {', '.join(coarse)}: voxels of {size} mm "
            "are too coarse, or its bone is not known."
        )
    if marginal:
        doubts.append(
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
    ), doubts


def _parts(
    regions: Regions, labels: Volume, points: np.ndarray, side: str | None
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The shapes are those of the whole segmentation, however little of it was scanned."""
    meaning = structures(regions.names.values())
    step = np.maximum(1.0 // labels.grid.voxel_size, 1).astype(int)  # about a millimetre
    thinned = Volume(labels.data[:: step[0], :: step[1], :: step[2]], labels.affine * [*step, 1])
    drawn, places = thinned.data[thinned.data > 0], thinned.grid.points(thinned.data > 0)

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
    doubts: list[str] = []
    if len(femur) or len(tibia):
        notch = _find_notch(femur)
        lateral = np.vstack([cloud(side="lateral"), cloud(bone="fibula")])
        medial = np.vstack([cloud(side="medial"), tibia])
        outwards = _outwards(side, lateral, medial, femur, notch, doubts)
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
            doubts.append(
                f"The cartilage of the {' and '.join(undivided)} is not divided into parts. That "
                "needs both of its sides, and Laterality in a sidecar. Or label the parts yourself."
            )
    return {
        name: part for name, part in parts.items() if part.any() and name not in meaning
    }, doubts


def _outwards(
    side: str | None,
    lateral: np.ndarray,
    medial: np.ndarray,
    femur: np.ndarray,
    notch: _Notch | None,
    doubts: list[str],
) -> float:
    """The lateral direction along x: by the labels, the sidecar or the shape. 0 if unknown."""
    stated = _OUTWARDS.get(side or "", 0.0)
    if len(lateral) and len(medial):
        found = float(np.sign(lateral[:, 0].mean() - medial[:, 0].mean()))
        if stated and stated != found:
            doubts.append(
                f"A sidecar says that this is a {side} knee, but the labels lie as in the other. "
                "The labels are followed. Check that neither image is mirrored."
            )
        return found
    if stated or not notch:
        return stated
    across, forwards = notch.frame(femur).T
    found = 1.0 if across[forwards > np.percentile(forwards, 95)].mean() > 0 else -1.0
    doubts.append(
        f"Nothing says which knee this is. It is taken for a {'right' if found > 0 else 'left'} "
        "one, whose trochlea stands out further on that side. Give Laterality in a sidecar."
    )
    return found


def _find_notch(femur: np.ndarray) -> _Notch | None:
    if not len(femur):
        return None
    axes = np.eye(3)[:2]
    for _ in range(
        2
    ):  # the line that touches both condyles from behind shows how the knee is turned
        across, forwards = (femur @ axes.T).T
        behind = forwards < np.percentile(forwards, 40)
        if (middle := _gap(across[behind])) is None:
            return None
        left, right = (
            femur[each][forwards[each] <= np.percentile(forwards[each], 20)].mean(axis=0)
            for each in (behind & (across < middle), behind & (across > middle))
        )
        x, y, _ = (right - left) / np.linalg.norm((right - left)[:2])
        axes = np.array([[x, y, 0], [-y, x, 0]])
    across, forwards = (femur @ axes.T).T
    middle = _gap(across[forwards < np.percentile(forwards, 40)])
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
    # The steps between slices are gaps too, but all alike.
    if widths[widest] <= 1.75 * widths[np.abs(np.arange(len(widths)) - widest) > 3].max():
        return None
    return float(marks[widest] + widths[widest] / 2)
