"""The files of one image."""

from typing import Any

from ...inputs.settings.fields import PULSE_FIELDS
from ..dataset import NewImage
from .findings import Target

_PART_WORDS = {"M", "MAGNITUDE", "P", "PHASE", "R", "REAL", "I", "IMAGINARY"}


def new_image(target: Target) -> NewImage:
    fields = {name: it for name, it in target.image.fields.items() if name not in PULSE_FIELDS}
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
    return NewImage(target.name, target.values, fields, lambda: _nifti_of(target))


def _nifti_of(target: Target) -> Any:
    """The stored numbers as they came, so that nothing is rounded twice."""
    source = target.image.open()
    stored, slope, intercept = target.image.stored()
    image = type(source)(stored, None, source.header.copy())
    image.header.set_slope_inter(slope * target.scale, intercept * target.scale)
    return image
