"""What kind of scan an echo train is. Each kind needs evidence; none is what is left over."""

import re

from ...inputs import headers
from .series import SEQUENCE_NAMES, ImageTrain, decays

GRADIENT_ECHO, SPIN_ECHO, B1_MAP = "gradient echo", "spin echo", "B1+ map"
NAMED_B1 = "B1+ scan"  # by its name alone: the map, or an image that the map was made from
LOCALISER, PREPARED, COMPUTED = "localiser", "inversion recovery", "computed image"
TIME_SERIES, UNCOMBINED, PULSEQ = "time series", "uncombined", "Pulseq"
UNKNOWN_SEQUENCE, UNDESCRIBED = "unknown", "no sidecar"

_B1_WORD = re.compile(r"([MR] )?T?B1\+?( ?MAP)?")
_B1_NAME = re.compile(r"(?i)(?<![a-z0-9])t?b1(?![0-9]|[ _-]?(rms|minus|-))|b1[ _+]?map|rf_?map")
_LOCALISER_NAME = re.compile(r"(?i)locali[sz]er|scout|survey|smartbrain|3.?pl(ane)?.?loc|calibr")
# By the vendors' own names: sequences that are marked as ours are, and follow another model.
_OTHER_SEQUENCES = {
    "diffusion": r"Dwi|e[pz]_b\d|_dti",
    "unspoiled": r"(tfi|ci|ps|de|fi)[23]d|trufi|fiesta|ssfp|B-?[FT]FE|T2-?FFE",
    "merged echoes": r"me[23]d|medic|merge",
}
_ECHO_PLANAR = re.compile(r"(?i)(?<![a-z])([fs]e)?epi|ep(fid|se)?[23]d")
_UNSPOILED = {"TRSS", "PRECESSION", "TRANSVERSE", "REVERSED"}
_LONGEST_SPOILED_REPETITION = 0.25  # s, in 3D; no spin echo repeats as fast
_SHORTEST_SPIN_ECHO_REPETITION = 0.4  # s
_LONGEST_GRADIENT_ECHO = 0.2  # s; T2* has left nothing by then
_LONGEST_ECHO_SPACING = 0.03  # s; diffusion and echo-planar scans have later first echoes


def kind_of(train: ImageTrain) -> str:
    """By its header. The series' name counts only where headers have no word for the kind."""
    image, fields, count = train.first, train.first.fields, len(train.images)
    types, names = headers.image_type(fields), image.text(*SEQUENCE_NAMES.split())
    sequence = headers.words(fields, "ScanningSequence", "EchoPulseSequence", "PulseSequenceType")
    variant = headers.words(fields, "SequenceVariant", "SteadyStatePulseSequence")
    times = sorted(set(train.times) - {0})
    is_rapid = 0 < train.repetition_time <= _LONGEST_SPOILED_REPETITION
    if not fields:
        return UNDESCRIBED
    if headers.words(fields, "Modality") - {"MR"}:
        return "not MR"
    if headers.is_flip_angle_map(fields) or any(map(_B1_WORD.fullmatch, types)):
        return B1_MAP
    if count < 3 and _B1_NAME.search(f"{image.name} {names}"):
        return NAMED_B1
    if "LOCALIZER" in types or (len(times) < 2 and _LOCALISER_NAME.search(image.name)):
        return LOCALISER
    if headers.computed_as(fields):
        return COMPUTED
    if image.is_pulseq and "FlipAngle" not in train.stated:
        return PULSEQ
    if "DIFFUSION" in types:
        return "diffusion"
    for kind, pattern in _OTHER_SEQUENCES.items():
        if re.search(f"(?i)(?<![a-z])({pattern})", names):
            return kind
    if types & {"PERFUSION", "ASL", "FMRI", "MOSAIC"}:
        return TIME_SERIES
    is_prepared = count == 1 and variant & {"MP", "MTC"} == {"MP"} and "SE" not in sequence
    if is_prepared or sequence & {"IR", "MPRAGE"} or image.number("InversionTime"):
        return PREPARED
    # GRASE is often marked as a gradient echo or as echo planar.
    is_marked = sequence & {"GR", "GRE", "GRADIENT", "SPGR", "FLASH"}
    last = _LONGEST_GRADIENT_ECHO if is_marked and "GRASE" not in names.upper() else 0
    if sequence & {"SE", "SPIN", "BOTH", "GRASE"} or _has_spin_echo_timing(train, times, last):
        numbered = len({each.echo_number for each in train.images}) > 1
        are_echoes = len(times) > 1 or count < 3 or numbered or decays_as_spin_echoes(train)
        return SPIN_ECHO if are_echoes else TIME_SERIES
    if (sequence & {"EP", "EPI"} or _ECHO_PLANAR.search(names)) and not is_rapid:
        return "echo planar"
    if variant & _UNSPOILED:
        return "unspoiled"
    is_shallow = 0 < train.flip < 60 and not train.repetition_time
    return GRADIENT_ECHO if is_marked or is_rapid or is_shallow else UNKNOWN_SEQUENCE


def decays_as_spin_echoes(train: ImageTrain) -> bool:
    """For volumes with one echo time: whether it is short, and they grow steadily darker.

    A diffusion scan darkens too, but at once, after its first volumes.
    """
    is_short = train.times[0] <= _LONGEST_ECHO_SPACING
    return is_short and decays(train.images[:3]) and decays(train.images[2:])


def _has_spin_echo_timing(train: ImageTrain, times: list[float], last: float) -> bool:
    """A slow train of a right angle that outlasts `last`, and starts after one spacing."""
    return (
        len(times) > 5
        and times[-1] > last
        and train.repetition_time >= _SHORTEST_SPIN_ECHO_REPETITION
        and (train.flip or 90) >= 89
        and abs(times[1] - 2 * times[0]) < 0.1 * times[0]
    )
