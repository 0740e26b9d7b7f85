"""The sequence values that sidecars and protocol files give: their units and plausible ranges."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ...formats.text import as_boolean, as_number, quoted
from ...physics.protocol import PULSE_POSITIONS


@dataclass(frozen=True)
class Quantity:
    """A numerical field: its unit and plausible range."""

    unit: str
    lowest: float
    highest: float
    slip: str  # the usual mistake
    rounding: float  # two files that differ by no more than this mean the same value


_IN_MS = "divide milliseconds by 1000"
_IN_TESLA = "multiply tesla by 1e6, or gauss by 100"

QUANTITIES = {
    "EchoTime": Quantity("seconds", 1e-6, 2.0, _IN_MS, 6e-5),
    "FlipAngle": Quantity("degrees", 1, 179, "convert radians", 0.06),
    "RepetitionTimeExcitation": Quantity("seconds", 1e-3, 2.0, _IN_MS, 6e-5),
    "ExcitationPulseDuration": Quantity("seconds", 1e-5, 0.02, _IN_MS, 6e-6),
    "MTOffsetFrequency": Quantity("hertz", 100, 2e5, "multiply kilohertz by 1000", 0.6),
    "MTPulseDuration": Quantity("seconds", 1e-4, 0.1, _IN_MS, 1e-5),
    "MTPulseB1RMS": Quantity("microtesla", 0.3, 60, _IN_TESLA, 0.006),
    "MTPulseB1Peak": Quantity("microtesla", 0.3, 100, _IN_TESLA, 0.006),
    "MTPulseGap": Quantity("seconds", 0, 0.1, _IN_MS, 1e-5),
    "SpoilingRFPhaseIncrement": Quantity("degrees", -360, 360, "convert radians", 0.06),
    "SpoilingGradientMoment": Quantity("mT·s/m", 0, 20, "divide mT·ms/m by 1000", 1e-5),
    "MagneticFieldStrength": Quantity("tesla", 0.01, 30, "divide gauss by 10000", 0.15),
    "RefocusingFlipAngle": Quantity("degrees", 90, 180, "convert radians", 0.06),
    "RefocusingSliceRatio": Quantity("widths of the excited slice", 0.5, 10, "not percent", 0),
    "ExcitationTimeBandwidth": Quantity("cycles", 1, 20, "seconds times hertz", 0),
    "RefocusingTimeBandwidth": Quantity("cycles", 1, 20, "seconds times hertz", 0),
}
_CHOICES = {
    "MTPulsePosition": PULSE_POSITIONS,
    "SlicePulseWindow": ("HAMMING", "HANN", "NONE"),
    "SliceSimulation": ("BLOCH", "SMALL_TIP"),
    "MRAcquisitionType": ("2D", "3D", "1D"),
}
PROFILES = ("ExcitationProfile", "RefocusingProfile")
_MOST_PROFILE_POINTS = 1024
PULSE_FIELDS = (
    "MTOffsetFrequency",
    "MTPulseDuration",
    "MTPulseB1RMS",
    "MTPulseB1Peak",
    "MTPulseShape",
    "MTPulsePosition",
    "MTPulseGap",
)
# A fit can do without these, so an unusable value in a sidecar is only warned of.
OPTIONAL_FIELDS = (
    "SpoilingRFPhaseIncrement",
    "SpoilingGradientMoment",
    "MagneticFieldStrength",
    "MRAcquisitionType",
    "RefocusingFlipAngle",
)
SEQUENCE_FIELDS = (
    "EchoTime",
    "FlipAngle",
    "RepetitionTimeExcitation",
    "ExcitationPulseDuration",
    "MTState",
    *PULSE_FIELDS,
    "SpoilingRFPhaseIncrement",
    "SpoilingGradientMoment",
    "MagneticFieldStrength",
)
SLICE_FIELDS = (
    "RefocusingSliceRatio",
    "ExcitationTimeBandwidth",
    "RefocusingTimeBandwidth",
    "SlicePulseWindow",
    "SliceSimulation",
    "RefocusingFlipAngle",
    *PROFILES,
)
SPIN_ECHO_FIELDS = ("MagneticFieldStrength", "MRAcquisitionType", *SLICE_FIELDS)  # and EchoTime


def parse_field(name: str, value: Any) -> Any:
    """The value in its proper type. Raises ValueError with words that follow the field's name."""
    if name == "MTState":
        return as_boolean(value)
    if name in PROFILES:
        return _profile(value)
    if name not in QUANTITIES:
        word = str(value).strip().upper()
        if word not in _CHOICES.get(name, [word]):
            raise ValueError(f"is {quoted(value)}. Give {' or '.join(_CHOICES[name])}.")
        return word
    quantity, number = QUANTITIES[name], as_number(value)
    size = abs(number) if name == "MTOffsetFrequency" else number
    if not quantity.lowest <= size <= quantity.highest:
        raise ValueError(
            f"is {number:g}, outside {quantity.lowest:g} to {quantity.highest:g}. "
            f"Give it in {quantity.unit} ({quantity.slip})."
        )
    return number


def _profile(value: Any) -> tuple[float, ...]:
    fits = isinstance(value, list) and 0 < len(value) <= _MOST_PROFILE_POINTS
    if fits and 10 < max(map(abs, angles := tuple(map(as_number, value)))) <= 360:
        return angles
    raise ValueError(
        f"is {quoted(value)}. Give a list of up to {_MOST_PROFILE_POINTS} flip angles across the "
        "slice, in degrees."
    )


def agree(name: str, first: Any, second: Any) -> bool:
    """Whether two values are the same but for rounding. None is a value like any other."""
    if name in QUANTITIES and first is not None and second is not None:
        return math.isclose(first, second, rel_tol=1e-3, abs_tol=QUANTITIES[name].rounding)
    return bool(first == second)


def conflicts(values: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a protocol's `given` values that an image's or a series' `values` contradict.

    The offset is compared without its sign. Each EchoTime must be among those given.
    """

    def is_allowed(name: str, value: Any) -> bool:
        if name == "MTOffsetFrequency":
            return agree(name, abs(value), abs(given[name]))
        if name != "EchoTime":
            return agree(name, value, given[name])
        times = value if isinstance(value, list | tuple) else [value]
        return all(any(agree(name, time, each) for each in given[name]) for time in times)

    return {n: given[n] for n in given if n in values and not is_allowed(n, values[n])}
