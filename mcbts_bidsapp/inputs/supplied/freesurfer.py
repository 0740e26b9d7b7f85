"""FreeSurfer's names for the label numbers that SynthSeg and recon-all write."""

from collections.abc import Collection

_PAIRED = {
    "Cerebral-White-Matter": (2, 41),
    "Cerebral-Cortex": (3, 42),
    "Lateral-Ventricle": (4, 43),
    "Inf-Lat-Vent": (5, 44),
    "Cerebellum-White-Matter": (7, 46),
    "Cerebellum-Cortex": (8, 47),
    "Thalamus": (10, 49),
    "Caudate": (11, 50),
    "Putamen": (12, 51),
    "Pallidum": (13, 52),
    "Hippocampus": (17, 53),
    "Amygdala": (18, 54),
    "Accumbens-area": (26, 58),
    "VentralDC": (28, 60),
    "vessel": (30, 62),
    "choroid-plexus": (31, 63),
}
_MIDLINE = {
    14: "3rd-Ventricle",
    15: "4th-Ventricle",
    16: "Brain-Stem",
    24: "CSF",
    72: "5th-Ventricle",
    77: "WM-hypointensities",
    85: "Optic-Chiasm",
    251: "CC_Posterior",
    252: "CC_Mid_Posterior",
    253: "CC_Central",
    254: "CC_Mid_Anterior",
    255: "CC_Anterior",
}
# Desikan-Killiany, from 1000 on the left and 2000 on the right.
_CORTICAL = """unknown bankssts caudalanteriorcingulate caudalmiddlefrontal corpuscallosum cuneus
entorhinal fusiform inferiorparietal inferiortemporal isthmuscingulate lateraloccipital
lateralorbitofrontal lingual medialorbitofrontal middletemporal parahippocampal paracentral
parsopercularis parsorbitalis parstriangularis pericalcarine postcentral posteriorcingulate
precentral precuneus rostralanteriorcingulate rostralmiddlefrontal superiorfrontal superiorparietal
superiortemporal supramarginal frontalpole temporalpole transversetemporal insula"""

NAMES = (
    _MIDLINE
    | {
        number: f"{side}-{name}"
        for name, numbers in _PAIRED.items()
        for side, number in zip(("Left", "Right"), numbers, strict=True)
    }
    | {
        first + offset: f"ctx-{side}-{name}"
        for side, first in (("lh", 1000), ("rh", 2000))
        for offset, name in enumerate(_CORTICAL.split())
    }
)


def names_for(labels: Collection[int]) -> dict[int, str]:
    """FreeSurfer's names if these are evidently its numbers, and not merely 1, 2, 3, ..."""
    known = set(labels) & set(NAMES)
    both_sides = any(set(pair) <= known for pair in _PAIRED.values())
    return NAMES if both_sides and len(known) >= 0.9 * len(labels) else {}
