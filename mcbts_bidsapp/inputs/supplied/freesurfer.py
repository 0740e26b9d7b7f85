"""FreeSurfer's files, and its names for the labels of recon-all, SynthSeg, SAMSEG and subregions.

The names are those of FreeSurferColorLUT.txt. In the lists, a dash is a number that has none.
"""

from collections.abc import Collection
from pathlib import Path

SCANS = ("orig", "nu", "T1", "rawavg")  # in mri/, and in the space of every label image there
_KNOWN_SHARE = 0.9  # of an image's labels; of labels that run 1, 2, 3, ... at most 0.75 are known
_FIRST_SUBREGION = 170  # an image with no lower label is of one structure's parts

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
    "Lesion": (25, 57),
    "undetermined": (29, 61),
    "vessel": (30, 62),
    "choroid-plexus": (31, 63),
    "WM-hypointensities": (78, 79),
    "non-WM-hypointensities": (81, 82),
    "UnsegmentedWhiteMatter": (5001, 5002),
}
_SINGLE = """14:3rd-Ventricle 15:4th-Ventricle 16:Brain-Stem 24:CSF 72:5th-Ventricle
77:WM-hypointensities 80:non-WM-hypointensities 85:Optic-Chiasm 99:Lesion 165:Skull 173:Midbrain
174:Pons 175:Medulla 178:SCP 192:Corpus_Callosum 203:parasubiculum 211:HATA 212:fimbria
215:hippocampal_fissure 226:HP_tail 257:CSF-ExtraCerebral 258:Head-ExtraCerebral 259:Eye-Fluid"""
_CALLOSUM = """CC_Posterior CC_Mid_Posterior CC_Central CC_Mid_Anterior CC_Anterior"""
_HIPPOCAMPUS = """HP_body HP_head presubiculum-head presubiculum-body subiculum-head subiculum-body
CA1-head CA1-body CA3-head CA3-body CA4-head CA4-body GC-ML-DG-head GC-ML-DG-body
molecular_layer_HP-head molecular_layer_HP-body"""
_AMYGDALA = """Lateral-nucleus Basolateral-nucleus Basal-nucleus Centromedial-nucleus
Central-nucleus Medial-nucleus Cortical-nucleus Accessory-Basal-nucleus Corticoamygdaloid-transitio
Anterior-amygdaloid-area-AAA Fusion-amygdala-HP-FAH Hippocampal-amygdala-transition-HATA
Endopiriform-nucleus Lateral-nucleus-olfactory-tract Paralaminar-nucleus"""
_HYPOTHALAMUS = """anterior_inferior anterior_superior posterior tubular_inferior
tubular_superior"""
_THALAMUS = """AV CeM CL CM - LD LGN LP L-Sg MDl MDm - MGN MV(Re) Pc Pf Pt PuA PuI PuL PuM - R VA
VAmc VLa VLp VM - - VPL PaV PuMm PuMl"""
_DESIKAN = """unknown bankssts caudalanteriorcingulate caudalmiddlefrontal corpuscallosum cuneus
entorhinal fusiform inferiorparietal inferiortemporal isthmuscingulate lateraloccipital
lateralorbitofrontal lingual medialorbitofrontal middletemporal parahippocampal paracentral
parsopercularis parsorbitalis parstriangularis pericalcarine postcentral posteriorcingulate
precentral precuneus rostralanteriorcingulate rostralmiddlefrontal superiorfrontal superiorparietal
superiortemporal supramarginal frontalpole temporalpole transversetemporal insula"""
_DESTRIEUX = """Unknown G_and_S_frontomargin G_and_S_occipital_inf G_and_S_paracentral
G_and_S_subcentral G_and_S_transv_frontopol G_and_S_cingul-Ant G_and_S_cingul-Mid-Ant
G_and_S_cingul-Mid-Post G_cingul-Post-dorsal G_cingul-Post-ventral G_cuneus G_front_inf-Opercular
G_front_inf-Orbital G_front_inf-Triangul G_front_middle G_front_sup G_Ins_lg_and_S_cent_ins
G_insular_short G_occipital_middle G_occipital_sup G_oc-temp_lat-fusifor G_oc-temp_med-Lingual
G_oc-temp_med-Parahip G_orbital G_pariet_inf-Angular G_pariet_inf-Supramar G_parietal_sup
G_postcentral G_precentral G_precuneus G_rectus G_subcallosal G_temp_sup-G_T_transv
G_temp_sup-Lateral G_temp_sup-Plan_polar G_temp_sup-Plan_tempo G_temporal_inf G_temporal_middle
Lat_Fis-ant-Horizont Lat_Fis-ant-Vertical Lat_Fis-post Medial_wall Pole_occipital Pole_temporal
S_calcarine S_central S_cingul-Marginalis S_circular_insula_ant S_circular_insula_inf
S_circular_insula_sup S_collat_transv_ant S_collat_transv_post S_front_inf S_front_middle
S_front_sup S_interm_prim-Jensen S_intrapariet_and_P_trans S_oc_middle_and_Lunatus
S_oc_sup_and_transversal S_occipital_ant S_oc-temp_lat S_oc-temp_med_and_Lingual S_orbital_lateral
S_orbital_med-olfact S_orbital-H_Shaped S_parieto_occipital S_pericallosal S_postcentral
S_precentral-inf-part S_precentral-sup-part S_suborbital S_subparietal S_temporal_inf S_temporal_sup
S_temporal_transverse"""


def _numbered(names: str, firsts: dict[str, int]) -> dict[int, str]:
    """A list of names once for each prefix, counted from that prefix's first number."""
    return {
        number: prefix + name
        for prefix, first in firsts.items()
        for number, name in enumerate(names.split(), first)
        if name != "-"
    }


_PARCELS = _numbered(_DESIKAN, {"ctx-lh-": 1000, "ctx-rh-": 2000, "wm-lh-": 3000, "wm-rh-": 4000})
NAMES = (
    {int(each.split(":")[0]): each.split(":")[1] for each in _SINGLE.split()}
    | {left: f"Left-{name}" for name, (left, _) in _PAIRED.items()}
    | {right: f"Right-{name}" for name, (_, right) in _PAIRED.items()}
    | _numbered(_CALLOSUM, {"": 251})
    | _numbered(_HIPPOCAMPUS, {"": 231})
    | _numbered(_AMYGDALA, {"": 7001})
    | _numbered(_HYPOTHALAMUS, {"L_hypothalamus_": 801, "R_hypothalamus_": 806})
    | _numbered(_THALAMUS, {"Left-": 8103, "Right-": 8203})
    | _PARCELS
    | _numbered(_DESTRIEUX, {"ctx_lh_": 11100, "ctx_rh_": 12100, "wm_lh_": 13100, "wm_rh_": 14100})
)


def is_freesurfers(path: Path) -> bool:
    """Whether a file is one of the volumes of a FreeSurfer subject."""
    return path.parent.name == "mri" and path.suffix.lower() == ".mgz"


def names_for(labels: Collection[int]) -> dict[int, str]:
    """FreeSurfer's names if these are evidently its numbers, and not merely 1, 2, 3, ..."""
    # Any other parcellation is numbered from 1001 too, but without Desikan's gap at 1004.
    last = max((label for label in labels if 1000 <= label < 2000), default=0)
    is_other = last > 1035 or (1004 in labels and last < 1035)
    names = {n: name for n, name in NAMES.items() if not (is_other and n in _PARCELS)}
    checked = {label for label in labels if not (is_other and 1000 <= label < 5000)}
    known = checked & names.keys()
    both_sides = any(set(pair) <= known for pair in _PAIRED.values())
    are_subregions = len(known) > 2 and min(known) >= _FIRST_SUBREGION
    is_evident = (both_sides or are_subregions) and len(known) >= _KNOWN_SHARE * len(checked)
    return names if is_evident else {}
