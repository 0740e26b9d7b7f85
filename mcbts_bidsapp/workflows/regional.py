"""A scan set's segmentations, and the tables by region."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..estimation.regional import Measured
from ..imaging.brain.normalization import Warp
from ..imaging.brain.regions import REMAINDERS, far_smaller, is_subdivision, paper_regions, separate
from ..imaging.brain.template import NAME
from ..imaging.brain.tissue import classify_tissue
from ..imaging.knee.cartilage import DEPTHS
from ..imaging.knee.labels import cartilage_names
from ..imaging.regions import Regions
from ..imaging.sampling import sample
from ..imaging.volume import Volume, transformed
from ..inputs.scans import SuppliedImage
from ..inputs.supplied.values import load_labels
from ..inputs.templates import Atlas
from ..outputs.derivatives.maps import TABULATED
from ..outputs.derivatives.names import MAIN_SEGMENTATION, STATISTICS_COLUMNS
from ..outputs.record import WHOLE_MASK
from ..parallel import thread_map
from .placing import Placer
from .spin_echo.pipeline import SpinEchoArm
from .supplied import regions_of

DEPTH_COLUMNS = {
    "region": "The plate of cartilage",
    "depth": "The centre of a fifth of its thickness: 0 is the bone, and 1 the joint surface",
} | {name: meaning for name, meaning in STATISTICS_COLUMNS.items() if name != "region"}
SPECTRA_COLUMNS = {
    "region": "The region",
    "t2": "In seconds",
    "percent": "The mean over voxels of the share of the water at this T2",
}
_MOST_PLOTTED = 8


@dataclass(frozen=True)
class NamedRegions:
    """A segmentation of the fitted voxels, and where it came from."""

    regions: Regions
    source: str  # for people


def find_segmentations(
    supplied: SuppliedImage | None, atlases: tuple[Atlas, ...], placer: Placer
) -> dict[str, NamedRegions]:
    """By the label of their seg- entity. There is always a main one."""
    masks = placer.masks
    points = masks.fitted.grid.points(masks.fitted.data)
    if supplied and masks.regions:
        regions, source = masks.regions, supplied.path.name
    elif not supplied and masks.is_brain and (warp := placer.warp()):
        regions, source = _brain_regions(placer, warp, points), f"shapes in {NAME}"
    else:
        regions, source = Regions(np.ones(len(points), int), {1: "mask"}), WHOLE_MASK
    if masks.lesions:
        regions = masks.lesions.added_to(regions)

    found = {MAIN_SEGMENTATION: NamedRegions(regions, source)}
    for atlas in atlases:
        if warp := placer.warp(atlas.template):
            regions = regions_of(load_labels(atlas.image), atlas.names, warp.to_template(points))
            found[atlas.label] = NamedRegions(regions, atlas.image.name)
    return found


def _brain_regions(placer: Placer, warp: Warp, points: np.ndarray) -> Regions:
    mask, in_template = placer.masks.fitted, warp.to_template(points)
    tissue = classify_tissue(mask, placer.r1, in_template, placer.fluid_share)
    regions = paper_regions(tissue, in_template)
    voxel = abs(np.linalg.det(warp.affine @ mask.affine)) / 1000
    if small := far_smaller(regions, voxel):
        shares = ", ".join(f"{name} ({100 * share:.0f} %)" for name, share in small.items())
        placer.warnings.append(
            f"Far smaller than in the template: {shares}. Look at the mask and the regions, and if "
            "they are wrong give your own with --derivatives."
        )
    return regions


def main_regions(regions: Regions) -> dict[str, np.ndarray]:
    """Those whose soundness matters: in a knee the cartilage, and never a whole unparted mask."""
    members = regions.members()
    names = [name for name in separate(members) if name != "mask"]
    return {name: members[name] for name in cartilage_names(names) or names}


def statistics(
    members: dict[str, np.ndarray], measured: dict[str, Measured], threads: int = 1
) -> pd.DataFrame:
    """A row of STATISTICS_COLUMNS for each region, given by its voxels, and each parameter."""

    def rows_of(region: str) -> list[tuple[object, ...]]:
        return [
            (region, name, entry.unit, *measured[name].summary(members[region], entry.scale))
            for name, entry in TABULATED.items()
            if name in measured
        ]

    rows = [row for each in thread_map(rows_of, list(members), threads) for row in each]
    return pd.DataFrame(rows, columns=list(STATISTICS_COLUMNS))


def depth_table(regions: Regions, measured: dict[str, Measured]) -> pd.DataFrame:
    """The statistics of each fifth of each cartilage plate's thickness."""
    tables = [
        statistics({plate: np.flatnonzero(bins == index)}, measured).assign(depth=depth)
        for plate, bins in regions.profiles.items()
        for index, depth in enumerate(DEPTHS)
    ]
    return pd.concat(tables)[list(DEPTH_COLUMNS)]


def plotted_regions(regions: Regions) -> dict[str, np.ndarray]:
    """The few that get a curve: the largest, in their own order."""
    added = {name for name in regions.unions if is_subdivision(name)} | set(REMAINDERS)
    added |= {name for names in regions.overlays.values() for name in names}
    members = {name: voxels for name, voxels in regions.members().items() if name not in added}
    largest = sorted(members, key=lambda name: -len(members[name]))[:_MOST_PLOTTED]
    return {name: voxels for name, voxels in members.items() if name in largest and len(voxels)}


def spectra_table(arm: SpinEchoArm, mask: Volume, regions: dict[str, np.ndarray]) -> pd.DataFrame:
    """`regions` index the voxels of `mask`, each of which takes its nearest spin-echo voxel."""
    numbers = arm.masks.fitted.scattered(
        np.arange(1, len(arm.fit.mwf) + 1) * np.isfinite(arm.fit.mwf)
    )
    nearest = sample(numbers, transformed(arm.matrix, mask.grid.points(mask.data)), order=0)
    tables = []
    for name, voxels in regions.items():
        spectra = arm.fit.spectrum[nearest[voxels][nearest[voxels] > 0] - 1]
        shares = (
            (spectra / spectra.sum(axis=1, keepdims=True)).mean(axis=0) if len(spectra) else np.nan
        )
        tables.append(pd.DataFrame({"region": name, "t2": arm.fit.t2, "percent": 100 * shares}))
    return pd.concat(tables)
