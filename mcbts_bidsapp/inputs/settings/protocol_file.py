"""Protocol files: TOML with the sidecars' own field names, whole or in part."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import DataError
from ...formats.text import check_format_version, read_toml, unknown_keys
from ...physics.protocol import (
    DEFAULT_EXCITATION_DURATION,
    DEFAULT_PULSE_GAP,
    FERMI_RMS_OVER_PEAK,
    PRESETS,
    Protocol,
    Pulse,
    Series,
)
from .fields import SEQUENCE_FIELDS, SPIN_ECHO_FIELDS, agree, parse_field

FORMAT_VERSION = 1
_KEYS = tuple(dict.fromkeys(SEQUENCE_FIELDS + SPIN_ECHO_FIELDS))
ENOUGH_SERIES = (
    "It needs at least three, with and without the pulse (MTState), over two or more values of "
    "FlipAngle."
)


@dataclass(frozen=True)
class ProtocolValues:
    """Values by sidecar field. EchoTime is a list, and each series includes the shared values."""

    source: str
    shared: dict[str, Any]
    series: tuple[dict[str, Any], ...] = ()

    @property
    def is_ordinary(self) -> bool:
        """Whether it describes an ordinary MT scan, whose pulse precedes the excitation."""
        return any(each.get("MTPulsePosition") == "BEFORE" for each in (self.shared, *self.series))

    def series_like(self, values: dict[str, Any]) -> list[dict[str, Any]]:
        """The series with this MTState and FlipAngle; the shared values if it lists no series."""
        fields = ("MTState", "FlipAngle")
        return (
            [each for each in self.series if all(agree(n, each[n], values.get(n)) for n in fields)]
            if self.series
            else [self.shared]
        )


def read_protocol_values(name_or_path: str) -> ProtocolValues:
    """The values that a preset or a protocol file gives. They need not be complete."""
    if name_or_path in PRESETS:
        series = [sidecar_values(each) for each in Protocol.preset(name_or_path).series]
        for values in series:
            del values["ExcitationPulseDuration"]  # the paper gives none for its scans
        return ProtocolValues(name_or_path, {}, tuple(series))

    path = Path(name_or_path)
    content = read_toml(path)
    check_format_version(path, content, FORMAT_VERSION)
    problems = unknown_keys(path, content, (*_KEYS, "series"))
    tables = content.pop("series", [])
    if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        raise DataError(f"{path}: start each series with a line [[series]].")
    shared, series = _parse(path, content, problems), []
    for number, table in enumerate(tables, start=1):
        problems += unknown_keys(path, table, SEQUENCE_FIELDS)
        series.append(shared | _parse(path, table, problems))
        problems += [
            f"{path}: series {number} lacks {name}. Add it."
            for name in ("FlipAngle", "MTState")
            if name not in table and name not in content
        ]
    if not content and not tables:
        problems.append(f"{path}: gives no values. The keys are {', '.join(_KEYS)}.")
    if problems:
        raise DataError(*problems)
    return ProtocolValues(str(path), shared, tuple(series))


def _parse(path: Path, table: dict[str, Any], problems: list[str]) -> dict[str, Any]:
    values = {}
    for name in (name for name in _KEYS if name in table):
        try:
            if name == "EchoTime":
                times = table[name] if isinstance(table[name], list) else [table[name]]
                values[name] = sorted(parse_field(name, time) for time in times)
            else:
                values[name] = parse_field(name, table[name])
        except ValueError as error:
            problems.append(f"{path}: {name} {error}")
    return values


def read_protocol(name_or_path: str) -> Protocol:
    """A whole protocol, for simulation: a preset's name, or a file that lists its series."""
    if name_or_path in PRESETS:
        return Protocol.preset(name_or_path)
    listed = read_protocol_values(name_or_path).series
    if not listed:
        raise DataError(f"{name_or_path}: lists no [[series]], so there is nothing to simulate.")
    try:
        protocol = Protocol(tuple(series_from(values) for values in listed))
    except KeyError as error:
        raise DataError(f"{name_or_path}: a series lacks {error.args[0]}. Add it.") from error
    except ValueError as error:
        raise DataError(f"{name_or_path}: {error}.") from error
    if not protocol.can_be_fitted:
        raise DataError(f"{name_or_path}: too few series for the model. {ENOUGH_SERIES}")
    if early := [each.label for each in protocol.series if min(each.echo_times) < each.rf_end]:
        raise DataError(
            f"{name_or_path}: the first EchoTime of the {early[0]} series lies within its RF "
            "pulses. It counts from mid-excitation."
        )
    return protocol


def series_from(values: dict[str, Any]) -> Series:
    """A series from its values by sidecar field, in which EchoTime is a list."""
    pulse = None
    if values["MTState"]:
        peak = values.get("MTPulseB1Peak")
        by_shape = peak and "MTPulseB1RMS" not in values and values.get("MTPulseShape") == "FERMI"
        rms = peak * FERMI_RMS_OVER_PEAK if peak and by_shape else values["MTPulseB1RMS"]
        pulse = Pulse(
            values["MTOffsetFrequency"],
            values["MTPulseDuration"],
            rms,
            peak,
            values.get("MTPulsePosition", "AFTER"),
            values.get("MTPulseGap", DEFAULT_PULSE_GAP),
        )
    return Series(
        values["FlipAngle"],
        values["RepetitionTimeExcitation"],
        values["EchoTime"],
        pulse,
        values.get("ExcitationPulseDuration", DEFAULT_EXCITATION_DURATION),
        values.get("SpoilingRFPhaseIncrement"),
        values.get("SpoilingGradientMoment"),
    )


def sidecar_values(series: Series) -> dict[str, Any]:
    """A series' values by sidecar field, in which EchoTime is a list."""
    values: dict[str, Any] = {
        "FlipAngle": series.flip_angle,
        "MTState": series.pulse is not None,
        "RepetitionTimeExcitation": series.repetition_time,
        "ExcitationPulseDuration": series.excitation_duration,
        "EchoTime": list(series.echo_times),
    }
    if pulse := series.pulse:
        values |= {"MTOffsetFrequency": pulse.offset, "MTPulseDuration": pulse.duration}
        values |= {"MTPulseB1RMS": pulse.b1_rms, "MTPulseB1Peak": pulse.b1_peak}
        if pulse.is_before:
            values |= {"MTPulsePosition": pulse.position, "MTPulseGap": pulse.gap}
    values["SpoilingRFPhaseIncrement"] = series.spoiling_increment
    values["SpoilingGradientMoment"] = series.spoiling_moment
    return {name: value for name, value in values.items() if value is not None}


def format_protocol(protocol: Protocol) -> str:
    """The text of a protocol file that `read_protocol` reads back."""
    lines = ["# Seconds, hertz, degrees and microtesla.", f"format_version = {FORMAT_VERSION}"]
    for series in protocol.series:
        lines += ["", "[[series]]"]
        lines += [
            f"{name} = {json.dumps(value, default=float)}"
            for name, value in sidecar_values(series).items()
        ]
    return "\n".join(lines) + "\n"
