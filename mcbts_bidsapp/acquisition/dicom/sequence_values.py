"""The values that a scan's sidecars get: from the plan, the header and --protocol."""

from contextlib import suppress
from typing import Any

from ...inputs.settings.fields import PULSE_FIELDS, SEQUENCE_FIELDS, agree, parse_field
from ...inputs.settings.protocol_file import ProtocolValues
from .acquisitions import Acquisition
from .findings import Findings
from .plan_file import BASELINE, OPPOSITE
from .trains import Train

_AMPLITUDES = {"MTPulseB1RMS", "MTPulseB1Peak"}


def supply_echo_times(train: Train, protocol: ProtocolValues | None) -> None:
    """For a header that gives the first echo's time alone, if one train of the protocol fits."""
    listed = (protocol.series or (protocol.shared,)) if protocol else ()
    fitting = {
        tuple(times)
        for values in listed
        if len(times := values.get("EchoTime", [])) == len(train.images)
        and agree("FlipAngle", values.get("FlipAngle", train.flip), train.flip)
        and (not train.times[0] or agree("EchoTime", times[0], train.times[0]))
    }
    if len(fitting) == 1:
        train.said["EchoTime"] = list(fitting.pop())


def listed_states(scan: Acquisition, protocol: ProtocolValues | None) -> set[bool]:
    """The MTState of each series of the protocol that has just this timing."""
    return {
        values["MTState"]
        for values in (protocol.series if protocol else ())
        if "EchoTime" in values and not _conflicts(scan, _stated(scan), values)
    }


def settle_values(scan: Acquisition, protocol: ProtocolValues | None, findings: Findings) -> None:
    own, pulsed = _stated(scan) | {"MTState": scan.role != BASELINE}, scan.role != BASELINE
    given = _from_protocol(scan, own, protocol, findings) if protocol else {}
    values = {
        name: value
        for name, value in (given | own).items()
        if name != "EchoTime" and (pulsed or name not in PULSE_FIELDS)
    }
    if scan.role == OPPOSITE and "MTOffsetFrequency" in given.keys() - own.keys():
        values["MTOffsetFrequency"] *= -1
    scan.values = values
    if not pulsed:
        return
    for name in (name for name in PULSE_FIELDS if name in scan.main.first.fields.keys() - own):
        findings.problems.append(
            f"{scan.label}: its sidecar gives {name} as {scan.main.first.fields[name]!r}, which "
            "is no value in seconds, hertz or microtesla. Give the right one in --plan."
        )
    if not ({"MTOffsetFrequency", "MTPulseDuration"} <= set(values) and _AMPLITUDES & set(values)):
        findings.lacks_pulse = True
    elif scan.times[0] <= values["MTPulseDuration"] and values.get("MTPulsePosition") != "BEFORE":
        findings.problems.append(
            f"{scan.label}: its first echo, at {scan.times[0]:g} s, leaves no room for a pulse of "
            f"{values['MTPulseDuration']:g} s after the excitation. For an ordinary MPM or MTS "
            'scan, give --protocol a file with its own pulse and MTPulsePosition = "BEFORE".'
        )


def _stated(scan: Acquisition) -> dict[str, Any]:
    """Scanners do not describe the pulse, but a user may have added it to dcm2niix's sidecars."""
    values: dict[str, Any] = {}
    for name in SEQUENCE_FIELDS:
        with suppress(KeyError, ValueError):
            values[name] = parse_field(name, scan.main.first.fields[name])
    values |= {name: value for name, value in scan.said.items() if name in SEQUENCE_FIELDS}
    values |= {"FlipAngle": scan.main.flip, "RepetitionTimeExcitation": scan.main.repetition_time}
    return {name: value for name, value in values.items() if name not in ("EchoTime", "MTState")}


def _from_protocol(
    scan: Acquisition, own: dict[str, Any], protocol: ProtocolValues, findings: Findings
) -> dict[str, Any]:
    listed = [
        values
        for values in protocol.series
        if values["MTState"] == own["MTState"]
        and agree("FlipAngle", values["FlipAngle"], own["FlipAngle"])
    ]
    remedy = "Correct the one that is wrong; a protocol file may give the pulse alone."
    if protocol.series and not listed:
        findings.problems.append(
            f"{scan.label}: --protocol {protocol.source} has no series of {own['FlipAngle']:g}° "
            f"{'with' if own['MTState'] else 'without'} the pulse. {remedy}"
        )
        return {}
    conflicts = [(_conflicts(scan, own, each), each) for each in listed or [protocol.shared]]
    fitting = [each for found, each in conflicts if not found]
    if len({abs(each.get("MTOffsetFrequency", 0)) for each in fitting}) > 1 or (
        len({each.get("MTPulseB1RMS") for each in fitting}) > 1
    ):
        pulse = {name: fitting[0][name] for name in PULSE_FIELDS if name in fitting[0]}
        findings.ask(
            f"{scan.label} could be any of {len(fitting)} series of --protocol {protocol.source}, "
            "whose pulses differ.",
            {scan.main: {"role": scan.role} | pulse},
        )
    found, values = min(conflicts, key=lambda each: len(each[0]))
    findings.problems += [
        f"{scan.label}: {name} is {scan.times if name == 'EchoTime' else own[name]}, but "
        f"--protocol {protocol.source} says {values[name]}. {remedy}"
        for name in found
    ]
    return dict(values)


def _conflicts(scan: Acquisition, own: dict[str, Any], given: dict[str, Any]) -> list[str]:
    def differs(name: str) -> bool:
        if name == "EchoTime":
            return not all(any(agree(name, it, time) for it in given[name]) for time in scan.times)
        if name not in own or name == "MTState":
            return False
        if name == "MTOffsetFrequency":
            return not agree(name, abs(own[name]), abs(given[name]))
        return not agree(name, own[name], given[name])

    return [name for name in given if differs(name)]
