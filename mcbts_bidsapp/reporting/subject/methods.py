"""The methods paragraph, built from the record of what ran."""

from collections.abc import Callable
from typing import Any

from ...estimation.qmt.uncertainty import MOSTLY_PRIOR
from ...imaging.brain.template import NAME
from ...inputs.settings.protocol_file import series_from
from ...outputs.derivatives.maps import THREE_POOL_MAPS
from ...outputs.record import WHOLE_MASK, BtsRecord, Record, Step
from .spin_echo import spin_echo_methods

_REFERENCES = {
    "jang": (
        "Jang A, Jang H, Wang N, Samsonov A, Liu F. MC BTS: simultaneously resolving "
        "magnetization transfer effect and relaxation for multiple components. Magn Reson Med, "
        "2025, doi:10.1002/mrm.70179 (preprint: arXiv:2510.06022)."
    ),
    "sacolick": (
        "Sacolick LI, Wiesinger F, Hancu I, Vogel MW. B1 mapping by Bloch-Siegert shift. Magn "
        "Reson Med 63:1315-1322, 2010."
    ),
    "whittall": (
        "Whittall KP, MacKay AL. Quantitative interpretation of NMR relaxation data. J Magn "
        "Reson 84:134-152, 1989."
    ),
    "prasloski": (
        "Prasloski T, Mädler B, Xiang QS, MacKay A, Jones C. Applications of stimulated echo "
        "correction to multicomponent T2 analysis. Magn Reson Med 67:1803-1814, 2012."
    ),
    "simpleitk": (
        "Lowekamp BC, Chen DT, Ibáñez L, Blezek D. The design of SimpleITK. Front Neuroinform "
        "7:45, 2013."
    ),
    "fonov": (
        "Fonov V, Evans AC, Botteron K, Almli CR, McKinstry RC, Collins DL. Unbiased average "
        "age-appropriate atlases for pediatric studies. NeuroImage 54:313-327, 2011."
    ),
    "templateflow": (
        "Ciric R, Thompson WH, Lorenz R, et al. TemplateFlow: FAIR-sharing of multi-scale, "
        "multi-species brain models. Nat Methods 19:1568-1571, 2022."
    ),
}
_PLACING = {  # by the results' format
    1: (
        "placed by affine and diffeomorphic demons registration [simpleitk] and limited to the "
        "subject's own tissue classes"
    ),
    2: (
        "placed by rigid registration [simpleitk] and then mcbts' own affine and demons "
        "registration; deep tissue was classed by the template, and the cortex by its R1"
    ),
}
_REGISTERED = {
    "brain": "The brain was found in a T1-weighted image, registered rigidly [simpleitk].",
    **{
        key: f"The {what} followed a rigid registration [simpleitk] of the image it was drawn on."
        for key, what in (
            ("mask", "mask"),
            ("segmentation", "segmentation"),
            ("lesions", "lesion mask"),
        )
    },
    "b1": "The B1+ map followed a rigid registration [simpleitk] of an image on its grid.",
}
_OVERLAYS = {
    "lesions": "A lesion mask supplied by the user gave the lesions and their rim.",
    "parts": "Whole plates of cartilage were divided into their usual parts.",
    "layers": "Cartilage was divided into deep and superficial layers by its relative depth.",
}
# Each step's sentence, from the facts that it recorded.
_STEPS: dict[Step, Callable[[dict[str, Any]], str]] = {
    Step.REALIGNMENT: lambda facts: (
        f"Each series was registered rigidly to the {facts['Reference']} series, roughly by "
        "mutual information [simpleitk] and then finely by mcbts' own groupwise method. It was "
        "resampled once, with quintic splines, if it had moved by more than a tenth of a voxel."
    ),
    Step.BIPOLAR: lambda facts: (
        "The difference between the odd and even echoes of the bipolar readout "
        f"({facts['Phase']:.2f} rad and {100 * facts['Gain']:.1f} %, RMS) was fitted and removed."
    ),
    Step.SCANNER_FILTER: lambda _: "Axes that the scanner had filtered were not filtered again.",
    Step.GIBBS: lambda facts: (
        f"Gibbs ringing was suppressed by a Tukey taper on the outer {100 * facts['Share']:g} % of "
        "k-space" + (f", along {facts['Axes']} of the 3 axes." if facts.get("Axes", 3) < 3 else ".")
    ),
    Step.FAT: lambda facts: (
        "Fat that rang into a voxel was removed by its oscillation against water."
        if facts
        else "The echoes were searched for fat-water oscillation, and any that was found removed."
    ),
    Step.NOISE_MAP: lambda _: "Each voxel's noise was known from the reconstruction.",
    Step.BLOCH_SIEGERT: lambda facts: (
        "B1+ was found from the Bloch-Siegert shift [sacolick] of two opposite offsets"
        + ("" if facts["Drift"] is None else ", after removing drift between them")
        + ", and smoothed."
    ),
    Step.SUPPLIED_B1: lambda _: "B1+ was taken from a separate map.",
    Step.B0: lambda _: "B0 was mapped from the slope of phase over echo time.",
    Step.RECEIVE_FIELD: lambda _: "Moved series were corrected for the change in receive field.",
    Step.B0_GRADIENTS: lambda _: "The loss of signal in gradients of the B0 field was corrected.",
    Step.MT_ASYMMETRY: lambda facts: (
        "The signals were corrected for MT asymmetry, which put the semi-solid pool's line "
        f"{facts['LineCentre']:z.0f} Hz from water."
        if round(facts["LineCentre"])
        else "The two offsets were given one scale, and no MT asymmetry was clear enough to undo."
    ),
    Step.ADAPTIVE_SMOOTHING: lambda _: (
        "Each voxel's signals were averaged with the neighbours that agreed with them."
    ),
    Step.OPPOSITE_OFFSET: lambda _: "The magnitudes at the opposite offset were fitted too.",
    Step.MODEL_ERROR: lambda facts: (
        f"The noise was taken to be at least {100 * facts['Share']:.2g} % of a voxel's mean "
        "signal, for the model's own error."
    ),
    Step.GHOSTS: lambda facts: (
        "Ghosts were measured from how the series' decays disagreed, at "
        f"{100 * facts['Level']:.1f} % of the signal at a TE of 20 ms, and "
        + ("were negligible." if facts.get("Negligible") else "allowed for in the fit and its SDs.")
    ),
    Step.IRON: lambda _: (
        "The prior of the fast pool's R2* rose with the slow pool's, as with iron."
    ),
    Step.PHASE_RESIDUALS: lambda _: (
        "The departure of each series' phase from a straight line was fitted with the magnitudes, "
        "after removing smooth errors."
    ),
    Step.SLAB_EDGE: lambda _: "The less excited slices at the edge of the slab were flagged.",
    Step.FLAGS: lambda _: "Flagged voxels were left out of regional means.",
}
_OF_THE_FIT = (
    Step.OPPOSITE_OFFSET,
    Step.MODEL_ERROR,
    Step.GHOSTS,
    Step.IRON,
    Step.PHASE_RESIDUALS,
    Step.SLAB_EDGE,
    Step.FLAGS,
)
_MASKS = {
    "brain": "an automatic brain mask",
    "foreground": "an intensity threshold",
    "user": "a mask supplied by the user",
}


def describe_methods(record: Record) -> tuple[str, list[str]]:
    """The paragraph, and its numbered references."""
    arm = record["MCBTS"] or record["SpinEcho"]
    assert arm
    sentences = [
        f"Images were processed with mcbts {record['Version']} and its {arm['Settings']['Model']} "
        f"model, within {_MASKS[record['Mask']['Kind']]}."
    ]
    if bts := record["MCBTS"]:
        if bts["Acquisition"] and bts["Acquisition"]["NavigatorCorrection"]:
            sentences.append("A navigator had removed each TR's change of B0 from the raw data.")
        sentences += _steps(bts, fitting=False) + _three_pool(bts)
    if record["SpinEcho"]:
        sentences += spin_echo_methods(record)
    for label, source in record["Segmentations"].items():
        if source == f"shapes in {NAME}":
            how = _PLACING[min(record["FormatVersion"], 2)]
            sentences.append(f"Regions were shapes in the {NAME} template [fonov], {how}.")
        elif label != "regions":
            sentences.append(f"Further regions came from the atlas {source} [templateflow].")
        elif source != WHOLE_MASK:
            sentences.append("Regions came from a segmentation supplied by the user.")
    sentences += [_REGISTERED[what] for what in record["Registered"]]
    sentences += [_OVERLAYS[label] for label in record["Overlays"]]
    if spaces := ", ".join(space.removeprefix("space-") for space in record["Spaces"]):
        sentences.append(f"Maps were warped to {spaces} [templateflow] with linear interpolation.")

    text = " ".join(sentences)
    cited = sorted(
        (key for key in _REFERENCES if f"[{key}]" in text), key=lambda key: text.index(f"[{key}]")
    )
    for position, key in enumerate(cited, start=1):
        text = text.replace(f"[{key}]", f"[{position}]")
    return text, [_REFERENCES[key] for key in cited]


def _steps(bts: BtsRecord, fitting: bool) -> list[str]:
    """A sentence for each recorded step, of those that belong to the fit or of those before it."""
    return [
        _STEPS[step](bts["Steps"][step])
        for step in _STEPS
        if step in bts["Steps"] and (step in _OF_THE_FIT) == fitting
    ]


def _extensions(bts: BtsRecord) -> list[str]:
    settings = bts["Settings"]
    free = {name for name, prior in settings["Priors"].items() if prior["width"]}
    added = ["the pulses' finite durations", "direct saturation of the water"]
    if "f_csf" in free:
        is_signed = settings["Priors"]["f_csf"]["centre"] != 0
        prior = "whose share could be negative" if is_signed else "under a prior that favoured none"
        added.append(f"a fluid pool without exchange, {prior}")
    sentences = [f"The model was extended by {', '.join(added[:-1])} and {added[-1]}."]
    if "fast_shift" not in free:
        centre = settings["Priors"]["fast_shift"]["centre"]
        sentences.append(f"The fast pool's frequency shift was fixed at {centre:g} Hz.")
    elif Step.PHASE_RESIDUALS not in bts["Steps"]:
        sentences.append(
            "Only magnitudes were fitted, and the fast pool's frequency shift was allowed for by "
            "its prior."
        )
    return sentences


def _three_pool(bts: BtsRecord) -> list[str]:
    settings, gain = bts["Settings"], bts["Settings"]["SeriesGain"]
    is_extended, series = settings["Model"] == "extended", map(series_from, bts["Protocol"])
    is_before = any(each.pulse and each.pulse.is_before for each in series)
    sentences = [
        "The three-pool MC BTS model [jang]"
        + (", with the saturation pulse moved before the excitation," if is_before else "")
        + " was fitted by maximum a posteriori estimation, starting from a two-pool fit, under "
        + ("normal, " if is_extended else "")
        + f"log- and logit-normal priors ({settings['PriorsName']})"
        + (f" and with a prior SD of {100 * gain:g} % on each series' scale." if gain else "."),
        *(_extensions(bts) if is_extended else []),
        *_steps(bts, fitting=True),
        "Standard deviations are from the Laplace approximation.",
    ]
    if weak := mostly_prior(bts):
        sentences.append(
            f"These were determined mostly by their priors, not by the data: {', '.join(weak)}."
        )
    return sentences


def mostly_prior(bts: BtsRecord) -> list[str]:
    """The titles of the three-pool maps that are."""
    shares = bts["DataShare"]
    return [
        entry.title for name, entry in THREE_POOL_MAPS.items() if shares.get(name, 1) < MOSTLY_PRIOR
    ]
