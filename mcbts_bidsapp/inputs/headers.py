"""What a scanner's header says of an image, in the fields that dcm2niix writes to a sidecar.

The import and the input checks both ask here, so that they cannot disagree.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from ..formats.text import as_boolean, as_number

Fields = Mapping[str, Any]

# The scanner's processing, as patterns for the words that `processing` returns.
NORMALISED = r"NORM|PURE|SCIC|SCENIC|CLEAR"
DISTORTION_CORRECTED = r"DIS[23]D"
FILTERED = r"FM\d?|FIL|FILTERED|DR[BGS]"  # the last are Siemens' Deep Resolve
PHILIPS_FLOAT_FLAG = "UsePhilipsFloatNotDisplayScaling"

_PART_WORDS = {"MAGNITUDE": "mag", "PHASE": "phase", "REAL": "real", "IMAGINARY": "imag"}
_PART_LETTERS = {"M": "mag", "P": "phase", "PHASE MAP": "phase", "R": "real", "I": "imag"}
PART_ENTRIES = frozenset(_PART_WORDS | _PART_LETTERS)
_COMPUTED = re.compile(
    r"(?!PHASE ).*\bMAP|.*\b(MPR|MIP|MNIP|MINIP|PROJECTION|REFORMATTED|SWI|SW [MP]|QSM)\b.*"
    r"|SCREEN SAVE|B0|FIELDMAPHZ|MEAN|RMS|SUB|SUM|ADD|COMBINED|ADC|FA|TRACEW|MTR|COMPOSED|UNI"
    r"|DIXON|WATER|FAT|W|F|IP|OP|(IN|OUT|OPP) PHASE"
)
_LARGEST_SCALE = 1e15  # beyond it, or its inverse, single precision fails


def number(fields: Fields, name: str) -> float | None:
    """A field's value, if it is one finite number."""
    with suppress(ValueError):
        return as_number(fields.get(name))
    return None


def flag(fields: Fields, name: str) -> bool | None:
    """A field's value, if it is true or false in any usual spelling."""
    with suppress(ValueError):
        return as_boolean(fields.get(name))
    return None


def words(fields: Fields, *names: str) -> set[str]:
    """The words of fields such as ScanOptions, in capitals, however they are joined."""
    given = (str(fields.get(name) or "").upper() for name in names)
    return {word for text in given for word in re.findall(r"[A-Z0-9]+", text)}


def image_type(fields: Fields) -> set[str]:
    """The entries of ImageType and its kin, whole: IN_PHASE is "IN PHASE", and is no phase."""
    entries = set()
    for name in ("ImageType", "ImageTypeText", "ComplexImageComponent"):
        given = fields.get(name) or []
        for entry in given if isinstance(given, list | tuple) else str(given).split("\\"):
            entries.add(str(entry).strip().upper().replace("_", " "))
    return entries


def stated_parts(fields: Fields) -> set[str]:
    """Which of mag, phase, real and imag the header names: none, one, or several at odds.

    A letter may stand for the whole series and a word for this image, so words come first.
    """
    entries = image_type(fields)
    by_word = {_PART_WORDS[entry] for entry in entries & _PART_WORDS.keys()}
    return by_word or {_PART_LETTERS[entry] for entry in entries & _PART_LETTERS.keys()}


def computed_as(fields: Fields) -> str | None:
    """The entry of ImageType that marks a map, a projection or another computed image, if any."""
    entries = image_type(fields)
    harmless = {"MAP"} if "PHASE" in entries else set()  # older dcm2niix parts Philips' PHASE MAP
    return min(filter(_COMPUTED.fullmatch, entries - harmless), default=None)


def is_flip_angle_map(fields: Fields) -> bool:
    """Whether the header says that a B1+ map holds angles, as that of Siemens' tfl_b1map does."""
    text = " ".join(
        str(fields.get(name)) for name in ("ImageType", "ImageTypeText", "ImageComments")
    )
    return bool(re.search(r"(?i)flip[\W_]*angle[\W_]*map|\bfamp", text))


def processing(fields: Fields) -> frozenset[str]:
    """The words that tell the scanner's copies of one acquisition apart, such as NORM."""
    pattern = "|".join((NORMALISED, DISTORTION_CORRECTED, FILTERED, "DERIVED"))
    found = words(fields, "ImageType", "ImageTypeText", "ScanOptions")
    return frozenset(word for word in found if re.fullmatch(pattern, word))


def has_mt_option(fields: Fields) -> bool:
    """Whether ScanOptions or SequenceVariant tells of an MT pulse."""
    return bool(words(fields, "ScanOptions", "SequenceVariant") & {"MT", "MTC"})


def is_made_by(fields: Fields, maker: str) -> bool:
    """Whether Manufacturer starts with `maker`, such as "GE" or "Philips", in any case."""
    return str(fields.get("Manufacturer")).strip().upper().startswith(maker.upper())


def philips_factor(fields: Fields) -> float | None:
    """What to multiply a Philips image by for its floating-point values; None if that is unknown.

    Philips scales each series for display, and only the floating-point values hold across series.
    They need PhilipsScaleSlope, a private tag that anonymisers often remove.
    """
    rescale, scale = (number(fields, f"Philips{kind}Slope") for kind in ("Rescale", "Scale"))
    is_float = flag(fields, PHILIPS_FLOAT_FLAG)
    if is_float and scale != 0:
        return 1.0
    product = (rescale or 1) * (scale or 0)
    return (
        1 / product if is_float is False and 1 / _LARGEST_SCALE < product < _LARGEST_SCALE else None
    )
