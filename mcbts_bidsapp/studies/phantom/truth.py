"""A phantom's true maps, named and scaled like the product's outputs."""

from pathlib import Path

import numpy as np

from ...formats.atomic import write_json, write_text, write_volume
from ...imaging.volume import Volume
from ...outputs.derivatives.maps import B0_MAP, B1_MAP, NNLS_MAPS, THREE_POOL_MAPS, Map
from .scanner import View, spin_echo_amplitude
from .scene import Scene

PURE = 0.95  # of a voxel's volume
_SCENE_MAPS = (
    THREE_POOL_MAPS["fast_shift"],
    THREE_POOL_MAPS["f_csf"],
    B0_MAP,
    Map("b0_gradient", "gradient", "fieldmap", "Hz/mm", "Gradient of B0", datatype="fmap"),
)


def write_truth(stem: Path, view: View, spin_echo_view: View | None, without_fluid: bool) -> None:
    """`stem` is the subject's folder and file prefix, as in truth/sub-01/anat/sub-01."""
    materials = view.subject.anatomy.materials
    tissues = {name: material.tissue for name, material in materials.items()}

    def mean(parameter: str, weights: dict[str, float], view: View = view) -> np.ndarray:
        parts = {name: view.fractions[name] * weights[name] for name in materials}
        total = sum(part * getattr(tissues[name], parameter) for name, part in parts.items())
        return np.asarray(total / np.maximum(sum(parts.values()), 1e-30))

    protons = {name: float(tissue.m0) for name, tissue in tissues.items()}
    if without_fluid:
        protons["fluid"] = 0.0
    water = {name: protons[name] * float(1 - each.f_restricted) for name, each in tissues.items()}
    # Mixed voxels have true fractions. Their times are only weighted means.
    for name, weights in (
        ("mwf", water),
        ("f_restricted", protons),
        ("t1_slow", water),
        ("t2star_slow", water),
    ):
        _write_map(stem, THREE_POOL_MAPS[name], view, mean(name, weights))
    _write_map(stem, B1_MAP, view, view.b1)
    write_labels(Path(f"{stem}_desc-tissue_dseg"), view, view.subject.anatomy.label_names)
    target = sum(view.fractions[name] for name in view.subject.anatomy.target)
    _write(Path(f"{stem}_desc-target_mask"), view, (np.asarray(target) >= 0.5).astype(np.uint8))
    if spin_echo_view:
        seen = {name: spin_echo_amplitude(material) for name, material in materials.items()}
        _write_map(stem, NNLS_MAPS["mwf_nnls"], spin_echo_view, mean("mwf", seen, spin_echo_view))
        write_labels(
            Path(f"{stem}_desc-nnls_dseg"), spin_echo_view, view.subject.anatomy.label_names
        )


def write_scene_truth(stem: Path, scene: Scene) -> None:
    """The maps of what a scanner and a body add."""
    view, maps = scene.view, scene.true_maps()
    materials = view.subject.anatomy.materials
    protons = {name: view.fractions[name] * each.tissue.m0 for name, each in materials.items()}
    maps["f_csf"] = protons["fluid"] / np.maximum(sum(protons.values()), 1e-30)
    for entry in _SCENE_MAPS:
        _write_map(stem, entry, view, maps[entry.name])


def write_labels(name: Path, view: View, names: dict[int, str]) -> None:
    """A dseg and its table: each of the named labels where a voxel is pure, else 1 if named."""
    labels = np.full(len(view.b1), 1 in names, np.uint8)
    materials = view.subject.anatomy.materials
    for label in names:
        own = [
            view.fractions[key] for key, material in materials.items() if material.label == label
        ]
        labels[np.sum(own, axis=0) >= PURE] = label
    _write(name, view, labels)
    rows = "".join(f"{index}\t{label}\n" for index, label in names.items())
    write_text(name.with_suffix(".tsv"), f"index\tname\n{rows}")


def _write_map(stem: Path, entry: Map, view: View, values: np.ndarray) -> None:
    folder = stem.parent.with_name(entry.datatype)
    # Three digits are more than any fit achieves, and keep the examples small.
    rounded = (values * entry.scale).astype(np.float16).astype(np.float32)
    _write(folder / f"{stem.name}_{entry.stem}", view, rounded, Units=entry.unit)


def _write(name: Path, view: View, values: np.ndarray, **sidecar: str) -> None:
    volume = Volume(view.image(values), view.grid.affine)
    write_volume(name.with_suffix(".nii.gz"), volume, compression=9)
    write_json(name.with_suffix(".json"), {"SkullStripped": False, **sidecar})
