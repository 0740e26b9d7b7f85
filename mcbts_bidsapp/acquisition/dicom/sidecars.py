"""The files of one image, with nothing in them that identifies a person."""

import gzip
import math
import re
from typing import Any

from ...inputs.settings.fields import PULSE_FIELDS
from .findings import Target

# Any text may hold a name, so only these fields keep theirs. Numbers are kept unless listed below.
_TEXT_FIELDS = re.compile(
    r"Modality|Manufacturer(sModelName)?|SoftwareVersions|BodyPart(Examined)?|(Image)?Laterality"
    r"|PatientPosition|MRAcquisitionType|ScanningSequence|SequenceVariant|ScanOptions"
    r"|(InternalPulse|Pulse)?SequenceName|PulseSequenceType|ImageType(Text)?|Spoiling.*|MT.*"
    r"|ReceiveCoil(Name|ActiveElements)|CoilString|CoilCombinationMethod|MatrixCoilMode"
    r"|Par(allel|tialFourier).*|.*PhaseEncoding.*|PrescanReuseString|DeepLearning(Details)?"
    r"|ConversionSoftware(Version)?|AcquisitionTime|Units|ContrastBolusIngredient"
)
_LEFT_OUT = re.compile(
    r"(?i:Patient(?!Position)|Subject|Participant|Study|Serial|Accession|Birth|Station|Institution"
    r"|Operator|Physician|Weight$)|ID$|Date|(^|[a-z])Age$|^(SliceTiming|EchoTime\d|BidsGuess)$"
)
_FREE_TEXT_IN_HEADER = ("descrip", "aux_file", "intent_name", "db_name", "data_type", "unused_str")
_PART_WORDS = {"M", "MAGNITUDE", "P", "PHASE", "R", "REAL", "I", "IMAGINARY"}


def sidecar_of(target: Target) -> dict[str, Any]:
    fields = {
        name: value
        for name, value in target.image.fields.items()
        if not _LEFT_OUT.search(name)
        and name not in PULSE_FIELDS
        and _is_plain(value, text=bool(_TEXT_FIELDS.fullmatch(name)))
    }
    for name in ("ScanningSequence", "SequenceVariant", "ScanOptions"):
        if isinstance(fields.get(name), list):
            fields[name] = "\\".join(map(str, fields[name]))
    if target.folder == "fmap":  # it is now in percent, whatever these said
        fields = {name: value for name, value in fields.items() if "Philips" not in name}
        fields.pop("FlipAngle", None)
        for name in ("ImageType", "ImageTypeText"):
            fields.pop(name, None)
    if target.corrected_part:
        for name in {"ImageType", "ImageTypeText"} & set(fields):
            fields[name] = [word for word in fields[name] if word not in _PART_WORDS]
    if "RepetitionTime" in fields:
        fields["RepetitionTime"] = target.values.get(
            "RepetitionTimeExcitation", fields["RepetitionTime"]
        )
    return fields | target.values


def _is_plain(value: Any, text: bool) -> bool:
    if isinstance(value, list):
        return all(_is_plain(each, text) for each in value)
    return (
        text if isinstance(value, str) else isinstance(value, int | float) and math.isfinite(value)
    )


def nifti_of(target: Target) -> bytes:
    """The stored numbers as they came, so that nothing is rounded twice."""
    source = target.image.open()
    stored, slope, intercept = target.image.stored()
    header = source.header.copy()
    header.extensions.clear()
    for name in set(_FREE_TEXT_IN_HEADER) & set(header.keys()):
        header[name] = b""
    image = type(source)(stored, None, header)
    image.header.set_slope_inter(slope * target.scale, intercept * target.scale)
    return gzip.compress(image.to_bytes(), 1, mtime=0)
