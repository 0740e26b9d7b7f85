"""What sidecars say of how an image was made, in dcm2niix's fields: each is used or reported."""

import math
import re
from typing import Any

from ...formats.text import quoted
from ...lists import commonest, grouped
from .. import headers
from ..headers import flag, number, words
from ..problems import Problems
from .records import ImageRecord

_MHZ_PER_TESLA = 42.577
_OTHER_NUCLEUS = 0.1  # relative: a field strength is rounded by less than this
_OTHER_SPACING = 0.02  # relative: a slice spacing is rounded by less than this

_SENSITIVITY = "The receive field or gain then differs, which biases every map."
_TRANSMIT = "The transmitter was adjusted again, so one B1+ does not serve all."
_NOISE = "The fit takes noise and sharpness to be alike in all."
_PLACE = "Their voxels may then not coincide."
# By field: the relative difference that counts as none, and what a larger one does.
_ALIKE = {
    "DeviceSerialNumber": (0, _SENSITIVITY),
    "MagneticFieldStrength": (0.05, "Relaxation then differs."),
    "ReceiveCoilName": (0, _SENSITIVITY),
    "ReceiveCoilActiveElements": (0, _SENSITIVITY),
    "CoilString": (0, _SENSITIVITY),
    "CoilCombinationMethod": (0, _SENSITIVITY),
    "MatrixCoilMode": (0, _SENSITIVITY),
    "ReceiveGain": (0, _SENSITIVITY),
    "TxRefAmp": (0.01, _TRANSMIT),
    "TransmitGain": (0, _TRANSMIT),
    "ShimSetting": (0, "The scanner shimmed again, so one B0 and T2* do not serve all."),
    "NumberOfAverages": (0.01, _NOISE),
    "PixelBandwidth": (0.05, _NOISE),
    "ParallelReductionFactorInPlane": (0.01, _NOISE),
    "ParallelReductionFactorOutOfPlane": (0.01, _NOISE),
    "CompressedSensingFactor": (0.01, _NOISE),
    "PartialFourier": (0.01, _NOISE),
    "AcquisitionMatrixPE": (0.01, _NOISE),
    "DeepLearning": (0, _NOISE),
    "NonlinearGradientCorrection": (0, _PLACE),
    "InPlanePhaseEncodingDirectionDICOM": (0, _PLACE),
    "MirroredAxes": (0, _PLACE),
    "KSpaceFilter": (0, _NOISE),
    "PatientPosition": (0, _PLACE),
}
# The scanner's processing, which all images of a scan should have, or none.
_PROCESSED = {
    headers.DISTORTION_CORRECTED: ("distortion correction", _PLACE),
    headers.FILTERED: ("an image filter", _NOISE),
}


def settle_part(record: ImageRecord) -> None:
    """Let ImageType decide an image's part where its name is silent. They may not disagree."""
    stated = headers.stated_parts(record.metadata)
    if not stated or record.part in stated:
        return
    if "part" not in record.labels and len(stated) == 1:
        record.labels = record.labels | {"part": stated.pop()}
        return
    fields = ("ImageType", "ImageTypeText", "ComplexImageComponent")
    field = next(name for name in fields if name in record.metadata)
    told = f"says that this is part-{min(stated)}, but it is named as part-{record.part}."
    if record.part == "mag":
        record.complain(field, f"{told} Correct the one that is wrong.", "part")
    else:  # sidecars are often copied from the magnitude to parts that were made offline
        told = f"{field} {told} The name is trusted: check it."
        record.warnings.add(record.source_of(field), told)


def check_sidecars(records: list[ImageRecord], problems: Problems, warnings: Problems) -> None:
    """Compare one scan's sidecars with the model and with each other, and set their scales."""
    for record in records:
        for field, message in _beyond_model(record).items():
            warnings.add(record.source_of(field), f"{field} {message}")
        for message in record.header.contradictions if record.header else ():
            warnings.add(record.path, message)
        if record.header and not record.header.is_placed:
            warnings.add(
                record.path,
                "its sform and qform codes are both 0, so its orientation is unknown. Left and "
                "right, and whatever is placed by its header, may be wrong. Convert it again.",
            )
    intensities = [record for record in records if record.part != "phase"]
    _undo_display_scaling(intensities, warnings)
    _compare_processing(intensities, problems, warnings)
    for name, (tolerance, consequence) in _ALIKE.items():
        _compare_values(intensities, name, tolerance, consequence, warnings)


def _beyond_model(record: ImageRecord) -> dict[str, str]:
    """By field, where it describes a scan that the model does not, or contradicts another."""
    found, sequence = {}, words(record.metadata, "ScanningSequence")
    own, other = ("SE", "GR") if record.is_spin_echo else ("GR", "SE")
    if other in sequence and own not in sequence and not (record.is_spin_echo and "EP" in sequence):
        found["ScanningSequence"] = f"is {other}, but the name says that it is {own}. Check which."
    if computed := headers.computed_as(record.metadata):
        found["ImageType"] = f"has {computed}: this is a computed image. Export the originals."
    if "IR" in sequence or (number(record.metadata, "InversionTime") or 0) > 0:
        found["InversionTime"] = "or ScanningSequence tells of an inversion, which the model lacks."
    if "ce" in record.labels or "ContrastBolusIngredient" in record.metadata:
        found["ContrastBolusIngredient"] = "or the ce label tells of an agent that shortens T1."
    if flag(record.metadata, "VariableFlipAngleFlag"):
        found["VariableFlipAngleFlag"] = "is set, but the model has one angle throughout a series."
    tesla, frequency = (
        number(record.metadata, n) for n in ("MagneticFieldStrength", "ImagingFrequency")
    )
    if (
        tesla
        and frequency
        and not math.isclose(frequency, tesla * _MHZ_PER_TESLA, rel_tol=_OTHER_NUCLEUS)
    ):
        found["ImagingFrequency"] = "is not that of protons at MagneticFieldStrength. Check both."
    slices = [number(record.metadata, name) for name in ("SpacingBetweenSlices", "SliceThickness")]
    if slices[0] and (grid := record.grid):
        sizes = ((size, stated) for size in grid.voxel_size for stated in slices if stated)
        if not any(math.isclose(*pair, rel_tol=_OTHER_SPACING) for pair in sizes):
            found["SpacingBetweenSlices"] = (
                f"is {slices[0]:g} mm, which is no voxel size of the image. Was it resampled, or "
                "its header rescaled?"
            )
    return found if record.is_spin_echo else found | _beyond_steady_state(record)


def _beyond_steady_state(record: ImageRecord) -> dict[str, str]:
    found = {}
    if words(record.metadata, "MRAcquisitionType") == {"2D"}:
        found["MRAcquisitionType"] = (
            "is 2D, but the model has one flip angle across a voxel. The slice profile, and the "
            "pulses of other slices, bias T1 and the fractions."
        )
    if (number(record.metadata, "MTNumberOfPulses") or 1) > 1 and record.values.get("MTState"):
        found["MTNumberOfPulses"] = "is over 1, but the model has one pulse in each repetition."
    if any(
        re.fullmatch(r"FS|SFS|SAT\d?|SPIR|SPAIR", word)
        for word in words(record.metadata, "ScanOptions")
    ):
        found["ScanOptions"] = (
            "tells of fat or regional saturation. Its pulses also saturate the restricted pool, "
            "which the model does not know."
        )
    if headers.has_mt_option(record.metadata) and record.values.get("MTState") is False:
        found["MTState"] = "is false, but ScanOptions or SequenceVariant tells of an MT pulse."
    return found


def _undo_display_scaling(records: list[ImageRecord], warnings: Problems) -> None:
    """Philips scales each series for display. Its floating-point values hold across series."""
    factors = {
        each: factor for each in records if (factor := headers.philips_factor(each.metadata))
    }
    slopes = {
        tuple(number(each.metadata, f"Philips{kind}Slope") for kind in ("Rescale", "Scale"))
        for each in records
    }
    # A spin-echo train is one series, and so has one scale.
    is_philips = any(headers.is_made_by(each.metadata, "Philips") for each in records)
    unknown = len(slopes - {(None, None)}) > 1 or (is_philips and not records[0].is_spin_echo)
    if records and len(factors) == len(records):
        usual = commonest(factors.values())
        for record, factor in factors.items():
            record.scale = factor / usual
    elif unknown or set(factors.values()) - {1.0}:
        name = headers.PHILIPS_FLOAT_FLAG
        warnings.add(
            next(each for each in records if each not in factors).source_of(name),
            f"lacks {name} or PhilipsScaleSlope, so Philips' scaling of each series cannot be "
            "undone, and may bias every map. Convert all series again with dcm2niix -p y, from "
            "DICOM that has its private tags.",
        )


def _compare_processing(records: list[ImageRecord], problems: Problems, warnings: Problems) -> None:
    typed = (each for each in records if "ImageType" in each.metadata)
    applied = {each: headers.processing(each.metadata) for each in typed}

    def having(pattern: str) -> list[ImageRecord]:
        """Empty unless some have it and some do not."""
        some = [each for each in applied if any(re.fullmatch(pattern, w) for w in applied[each])]
        return some if len(some) < len(applied) else []

    for record in having(headers.NORMALISED):
        problems.add(
            record.source_of("ImageType"),
            "ImageType says that its intensity is normalised (NORM), and other images of its scan "
            "are not. That shading would pass for saturation and T1. Export all series alike.",
        )
    for pattern, (what, consequence) in _PROCESSED.items():
        for record in having(pattern):
            warnings.add(
                record.source_of("ImageType"),
                f"ImageType tells of {what}, which other images of its scan lack. {consequence}",
            )


def _compare_values(
    records: list[ImageRecord], name: str, tolerance: float, consequence: str, warnings: Problems
) -> None:
    def value_of(record: ImageRecord) -> Any:
        value = number(record.metadata, name)
        return str(record.metadata[name]).strip().lower() if value is None else value

    by_value = grouped((each for each in records if name in each.metadata), value_of)
    usual = max(by_value, key=lambda value: len(by_value[value]), default=None)
    for value, having in by_value.items():
        if value != usual and not (
            isinstance(value, float)
            and isinstance(usual, float)
            and math.isclose(value, usual, rel_tol=tolerance)
        ):
            shown = [quoted(each[0].metadata[name]) for each in (having, by_value[usual])]
            told = f"{name} is {shown[0]}, and {shown[1]} in the rest of its scan. {consequence}"
            for record in having:
                warnings.add(record.source_of(name), told, name)
