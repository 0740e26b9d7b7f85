"""What sort of scan a header describes."""

import re

from .images import MOST_VOLUMES, Image

GRADIENT_ECHO, SPIN_ECHO, B1_MAP = "gradient echo", "spin echo", "B1+ map"
NAMED_B1 = "B1+ scan"  # by its name alone: the map, or an image that the map was made from
LOCALISER, PREPARED = "localiser", "inversion recovery"
UNDESCRIBED = "no sidecar"

_FLIP_MAP = re.compile(r"FLIP ?ANGLE ?MAP|FAMP")
_B1_WORD = re.compile(r"([MR] )?T?B1\+?( ?MAP)?")
_B1_NAME = re.compile(r"(?i)(?<![a-z0-9])t?b1(?![0-9]|[ _-]?(rms|minus|-))|b1[ _+]?map|rf_?map")
_COMPUTED = re.compile(
    r"(?!PHASE ).*\bMAP|.*\b(MPR|MIP|MNIP|MINIP|PROJECTION|REFORMATTED|SWI|SW M|QSM)\b.*"
    r"|SCREEN SAVE|B0|FIELDMAPHZ|MEAN|RMS|SUB|SUM|ADC|FA|TRACEW|MTR|WATER|FAT|W|F|COMPOSED"
)
_LOCALISER_NAME = re.compile(r"(?i)locali[sz]er|scout|survey|smartbrain|3.?pl(ane)?.?loc|calibr")
_LEAST_SPIN_ECHO_REPETITION = 0.4  # s
_LONGEST_SPOILED_REPETITION = 0.25  # s, in 3D


def kind_of(images: list[Image]) -> str:
    """Of the echoes of one series. A name counts only where the header has no word for it."""
    image = images[0]
    types, sequence = image.type_words, image.words("ScanningSequence", "EchoPulseSequence")
    times = sorted({time for each in images if (time := each.number("EchoTime"))})
    if not image.fields:
        return UNDESCRIBED
    if image.words("Modality") - {"MR"}:
        return "not MR"
    if is_flip_map(image) or any(map(_B1_WORD.fullmatch, types)):
        return B1_MAP
    if len(images) < 3 and _B1_NAME.search(_names(image)):
        return NAMED_B1
    if "LOCALIZER" in types or (len(times) < 2 and _LOCALISER_NAME.search(image.name)):
        return LOCALISER
    if any(map(_COMPUTED.fullmatch, types)):
        return "computed image"
    if types & {"DIFFUSION", "PERFUSION", "ASL", "FMRI", "MOSAIC"} or len(images) > MOST_VOLUMES:
        return "time series"
    if sequence & {"SE", "SPIN", "BOTH"} or _has_spin_echo_timing(image, times):
        return SPIN_ECHO  # GRASE is often marked as gradient echo or echo planar too
    prepared = len(images) == 1 and image.words("SequenceVariant") & {"MP", "MTC"} == {"MP"}
    if prepared or "IR" in sequence or image.number("InversionTime"):
        return PREPARED
    if "EP" in sequence and (image.repetition_time or 0) > _LONGEST_SPOILED_REPETITION:
        return "echo planar"
    return GRADIENT_ECHO


def is_flip_map(image: Image) -> bool:
    """Whether it holds angles, as from Siemens' tfl_b1map."""
    return any(map(_FLIP_MAP.match, image.type_words | image.words("ImageComments")))


def _names(image: Image) -> str:
    names = ("PulseSequenceName", "InternalPulseSequenceName", "PulseSequenceDetails")
    return " ".join([image.name, *(str(image.fields.get(name, "")) for name in names)])


def _has_spin_echo_timing(image: Image, times: list[float]) -> bool:
    """A long train at a long repetition time, whose first echo comes after one spacing."""
    return (
        len(times) > 5
        and (image.repetition_time or 0) >= _LEAST_SPIN_ECHO_REPETITION
        and (image.number("FlipAngle") or 90) >= 89
        and abs(times[1] - 2 * times[0]) < 0.1 * times[0]
    )
