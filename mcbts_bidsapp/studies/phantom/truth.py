"""A phantom's true maps, named and scaled like the product's outputs.

A `stem` is a subject's folder and file prefix, as in truth/sub-01/anat/sub-01.
"""

from pathlib import Path

import numpy as np

from ...formats.atomic import write_json, write_text, write_volume
from ...imaging.volume import Volume
from ...outputs.derivatives.maps import B0_MAP, B1_MAP, NNLS_MAPS, THREE_POOL_MAPS, Map
from .anatomy import OTHER
from .signals import Scene, spin_echo_amplitude
from .subject import View

PURE = 0.95  # of a voxel's volume
_GRADIENT = Map("b0_gradient", "gradient", "fieldmap", "Hz/mm", "Gradient of B0", datatype="fmap")
_IRON = Map("iron", "iron", "R2starmap", "1/s", "R2* added by iron")


def write_truth(stem: Path, placed: View | Scene, without_fluid: bool) -> None:
    """The maps on the gradient echoes' grid. A Scene adds B0, the fast pool's shift and CSF."""
    view = placed.view if isinstance(placed, Scene) else placed
    materials = view.anatomy.materials
    protons = {name: float(each.tissue.m0) for name, each in materials.items()}
    if isinstance(placed, Scene):
        maps = placed.true_maps()
        maps["f_csf"] = _mean(view, {name: name == "fluid" for name in materials}, protons)
        for entry in (THREE_POOL_MAPS["fast_shift"], THREE_POOL_MAPS["f_csf"], B0_MAP, _GRADIENT):
            _write_map(stem, entry, view, maps[entry.name])

    if without_fluid:
        protons["fluid"] = 0.0
    water = {n: protons[n] * float(1 - each.tissue.f_restricted) for n, each in materials.items()}
    # Mixed voxels have true fractions. Their times are only weighted means.
    for parameter in ("mwf", "f_restricted", "t1_slow", "t2star_slow"):
        values = {name: getattr(each.tissue, parameter) for name, each in materials.items()}
        weights = protons if parameter == "f_restricted" else water
        _write_map(stem, THREE_POOL_MAPS[parameter], view, _mean(view, values, weights))
    if "putamen" in materials:
        iron = {name: each.iron for name, each in materials.items()}
        _write_map(stem, _IRON, view, _mean(view, iron, water))
    _write_map(stem, B1_MAP, view, view.b1)
    write_labels(Path(f"{stem}_desc-tissue_dseg"), view, view.anatomy.label_names)
    target = sum(view.fractions[name] for name in view.anatomy.target)
    _write(Path(f"{stem}_desc-target_mask"), view, (np.asarray(target) >= 0.5).astype(np.uint8))


def write_spin_echo_truth(stem: Path, view: View) -> None:
    """MWF and the pure tissues on the spin echoes' grid."""
    materials = view.anatomy.materials
    seen = {name: spin_echo_amplitude(each) for name, each in materials.items()}
    mwf = {name: float(each.tissue.mwf) for name, each in materials.items()}
    _write_map(stem, NNLS_MAPS["mwf_nnls"], view, _mean(view, mwf, seen))
    write_labels(Path(f"{stem}_desc-nnls_dseg"), view, view.anatomy.label_names)


def write_labels(name: Path, view: View, names: dict[int, str]) -> None:
    """A dseg and its table: each named label where a voxel is pure, else OTHER if that is named."""
    labels = np.full(len(view.b1), OTHER in names, np.uint8)
    for label in names:
        own = [view.fractions[n] for n, m in view.anatomy.materials.items() if m.label == label]
        labels[np.sum(own, axis=0) >= PURE] = label
    _write(name, view, labels)
    rows = "".join(f"{index}\t{label}\n" for index, label in names.items())
    write_text(name.with_suffix(".tsv"), f"index\tname\n{rows}")


def _mean(view: View, values: dict[str, float], weights: dict[str, float]) -> np.ndarray:
    """Each voxel's mean of the materials' values, weighted by their volume times `weights`."""
    parts = {name: view.fractions[name] * weight for name, weight in weights.items()}
    total = sum(part * values[name] for name, part in parts.items())
    return np.asarray(total / np.maximum(sum(parts.values()), 1e-30))


def _write_map(stem: Path, entry: Map, view: View, values: np.ndarray) -> None:
    folder = stem.parent.with_name(entry.datatype)
    # Three digits are more than any fit achieves, and keep the examples small.
    rounded = (values * entry.scale).astype(np.float16).astype(np.float32)
    _write(folder / f"{stem.name}_{entry.stem}", view, rounded, Units=entry.unit)


def _write(name: Path, view: View, values: np.ndarray, **sidecar: str) -> None:
    volume = Volume(view.image(values), view.grid.affine).cropped(view.imaged)
    write_volume(name.with_suffix(".nii.gz"), volume, compression=9 if len(values) < 1e5 else 1)
    write_json(name.with_suffix(".json"), {"SkullStripped": False, **sidecar})
