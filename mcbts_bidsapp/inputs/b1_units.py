"""What the values of a B1+ map mean. The import and the input checks both ask here."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..formats.text import quoted
from .headers import PHILIPS_FLOAT_FLAG, flag, is_flip_angle_map, is_made_by, number

# B1+ in the middle of a map, over nominal. A calibrated transmitter lies within the first range,
# so that may tell one scale from another. The second only catches Units that cannot be true.
PLAUSIBLE_B1 = (0.6, 1.5)
_POSSIBLE_B1 = (0.2, 3.0)
_SAME_SCALE = 0.01  # two readings that differ by less are one
_LEAST_MAPPING_ANGLE = 20.0  # degrees; a smaller FlipAngle is a readout's, except on GE scanners
_RF_MAP_ZERO = 2048.0  # Siemens' rf_map stores 2048 + 2048 × angle / 180°
_ABSOLUTE_UNITS = re.compile(r"[uµμnm]?t(esla)?|(micro|nano)tesla|k?hz|hertz|gauss|.*/ ?v(olt)?")
_NAMING_FIELDS = ("PulseSequenceDetails", "SequenceName", "ProtocolName", "SeriesDescription")


@dataclass(frozen=True)
class B1Scale:
    """The stored values that mean the nominal flip angle and none at all."""

    unit: str  # for people
    nominal: float
    zero: float = 0.0

    def relative(self, stored: Any) -> Any:
        """A stored number or array as B1+ over nominal."""
        return (stored - self.zero) / (self.nominal - self.zero)


PERCENT, RATIO = B1Scale("percent", 100.0), B1Scale("a ratio", 1.0)
_NAMED = dict.fromkeys(("percent", "percentage", "%", "p.u.", "pu"), PERCENT)
_NAMED |= dict.fromkeys(("ratio", "fraction", "1"), RATIO)


def middle_value(values: np.ndarray) -> float:
    """The median of a 3D map's positive values in the middle half of each axis; 0 if it has none.

    Further out, beyond the body, a map holds zeros or noise.
    """
    centre = values[tuple(slice(size // 4, size - size // 4) for size in values.shape)]
    known = [part[np.isfinite(part) & (part > 0)] for part in (centre, values)]
    return next((float(np.median(part)) for part in known if part.size), 0.0)


def b1_scale(middle: float, fields: Mapping[str, Any], nominal: float | None = None) -> B1Scale:
    """The one scale that a map's sidecar `fields` allow and its `middle_value` bears out.

    `nominal` is the stored value at nominal B1+, if the user has stated it. Raises ValueError,
    with words that follow the map's name, where no scale fits or several do.
    """
    if nominal:
        at_angles = (_rf_map(angle).nominal for angle in (_number(fields, "FlipAngle") or 90, 90))
        is_rf_map = _names_rf_map(fields) or any(abs(nominal - each) <= 1 for each in at_angles)
        offset = is_rf_map and nominal > _RF_MAP_ZERO
        return B1Scale("the units given", nominal, _RF_MAP_ZERO if offset else 0.0)

    stated = stated_scale(fields)
    if stated and _within(_POSSIBLE_B1, stated.relative(middle)):
        return stated
    # Percent and a ratio are often mistaken for each other, and their values cannot be.
    scales = [PERCENT, RATIO] if stated in (PERCENT, RATIO) else [] if stated else _scales(fields)
    fitting = [scale for scale in scales if _within(PLAUSIBLE_B1, scale.relative(middle))]
    levels = [scale.relative(middle) for scale in fitting]
    if fitting and max(levels) - min(levels) < _SAME_SCALE:
        return fitting[0]
    if fitting:
        readings = (f"{100 * each.relative(middle):.0f} % if in {each.unit}" for each in fitting)
        raise ValueError(f"its middle value of {middle:.4g} means B1+ of {', or '.join(readings)}.")
    expected = f"near {stated.nominal:g}, as its Units say" if stated else "on any known scale"
    raise ValueError(f"its middle value is {middle:.4g}, which is not {expected}.")


def stated_scale(fields: Mapping[str, Any]) -> B1Scale | None:
    """The scale that Units names, if any. Raises ValueError if it cannot give relative B1+."""
    units = str(fields.get("Units")).strip().lower()
    if _ABSOLUTE_UNITS.fullmatch(units):
        raise ValueError(f"its Units are {quoted(fields['Units'])}, and not relative to nominal.")
    if not re.search("deg|°|^rad", units):
        return PERCENT if units.startswith(("percent", "%")) else _NAMED.get(units)
    if not (angle := _number(fields, "FlipAngle")):
        raise ValueError(
            f"its Units are {quoted(fields['Units'])}, but no FlipAngle gives the nominal angle."
        )
    if units.startswith("rad"):
        return B1Scale("radians", math.radians(angle))
    if re.search(r"deci|tenth|0\.1|10", units):
        return B1Scale("tenths of a degree", 10 * angle)
    return B1Scale("degrees", angle)


def _scales(fields: Mapping[str, Any]) -> list[B1Scale]:
    """Those that a map without Units may have. dcm2niix writes no Units."""
    angle = _number(fields, "FlipAngle")
    scales = [] if is_flip_angle_map(fields) else [PERCENT, RATIO]
    if angle and (angle >= _LEAST_MAPPING_ANGLE or is_made_by(fields, "GE")):
        scales += [B1Scale("degrees", angle), B1Scale("tenths of a degree", 10 * angle)]
    if angle and _names_rf_map(fields):
        scales.append(_rf_map(angle))
    slopes = _number(fields, "PhilipsRescaleSlope") * _number(fields, "PhilipsScaleSlope")
    if slopes and flag(fields, PHILIPS_FLOAT_FLAG):
        scales.append(B1Scale("Philips' floating-point values", 100 / slopes))
    return scales


def _rf_map(angle: float) -> B1Scale:
    return B1Scale("the units of Siemens' rf_map", _RF_MAP_ZERO * (1 + angle / 180), _RF_MAP_ZERO)


def _names_rf_map(fields: Mapping[str, Any]) -> bool:
    return any(re.search("rf[_ -]?map", str(fields.get(name)), re.I) for name in _NAMING_FIELDS)


def _number(fields: Mapping[str, Any], name: str) -> float:
    """0 unless the field holds a positive number."""
    return max(number(fields, name) or 0.0, 0.0)


def _within(limits: tuple[float, float], value: float) -> bool:
    return limits[0] <= value <= limits[1]
