"""The values that a series' sidecars get: from the plan, --sequence, the header and --protocol."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PureWindowsPath
from typing import Any

from ...inputs.settings.fields import PULSE_FIELDS, agree, conflicts, parse_field
from ...inputs.settings.protocol_file import ProtocolValues
from ..raw.pulseq import PlayedSequence
from . import classification as kinds
from .decisions import Decisions
from .plan import BASELINE, OPPOSITE, PLAN_FIELDS, PULSE
from .series import ImageTrain, ScannedSeries

_AMPLITUDES = {"MTPulseB1RMS", "MTPulseB1Peak"}
_PLAYED = "Played"  # among an image's fields: what --sequence adds to its sidecar
_DUMMIES = ("PixelBandwidth", "DwellTime", "EchoTrainLength", "MTState", *PULSE_FIELDS)


@dataclass(frozen=True)
class SequenceFolder:
    """The Pulseq files that a scan played, whose values replace the dummies of its headers."""

    files: list[PlayedSequence]
    mirror: Sequence[str] = ()  # of its axes x, y and z
    axis_checked: bool = False  # whether the site has checked the sign of z

    def file_of(self, train: ImageTrain) -> PlayedSequence | None:
        """The file that the plan names, or else the header, or else the series' name."""
        noted = train.stated.get("sequence") or train.first.text("WipMemBlock")
        named = PureWindowsPath(noted).name.removesuffix(".seq")
        for file in sorted(self.files, key=lambda file: -len(file.path.stem)):
            in_name = re.search(rf"(?i)(?<!\d){re.escape(file.path.stem)}(?!\d)", train.first.name)
            if file.path.stem == named or file.md5 in noted or (in_name and ".seq" not in noted):
                return file
        return None

    def apply(self, decisions: Decisions) -> None:
        """State each file's values of the trains that it played, and ask where that is unclear."""
        scans = (kinds.PULSEQ, kinds.GRADIENT_ECHO, kinds.UNKNOWN_SEQUENCE, kinds.NAMED_B1)
        trains = [it for it in decisions.trains if it.kind in scans or "sequence" in it.stated]
        files = {it: self.file_of(it) for it in trains if it.stated.get("role") != "skip"}
        for train, file in files.items():
            if file and not train.fault:
                decisions.problems += self._state(train, file)
        unplayed = [file for file in self.files if file not in files.values()]
        # A header that names another file is of another scan.
        rest = [it for it in files if not files[it] and ".seq" not in it.first.text("WipMemBlock")]
        counts = {len(file.series.echo_times) for file in unplayed}
        rest = [it for it in rest if it.kind == kinds.PULSEQ or len(it.images) in counts]
        if unplayed and rest:
            guesses, count = {}, 0
            for train in rest:  # phase follows its magnitude
                count += train.part == "mag"
                guesses[train] = {
                    "sequence": unplayed[min(max(count, 1), len(unplayed)) - 1].path.name
                }
            decisions.ask("No header says which .seq file these series played.", guesses)
        else:
            decisions.problems += [
                f"{file.path}: no series of the export played this. Export it too, or give "
                "--sequence a folder of just the files that were scanned."
                for file in unplayed
            ]

    def _state(self, train: ImageTrain, file: PlayedSequence) -> list[str]:
        times, sizes = list(file.series.echo_times), sorted(train.grid.shape)
        if len(times) != len(train.images) or (sizes[0] > 1) != (file.matrix[2] > 1):
            return [
                f"{train.label} has {len(train.images)} images of {'×'.join(map(str, sizes))} "
                f"voxels, but {file.path} plays {len(times)} echoes of "
                f"{'×'.join(map(str, sorted(file.matrix)))}. Check --sequence. If it is right, the "
                "scanner did not follow the file's labels: import the raw data instead."
            ]
        role = PULSE if file.series.pulse else BASELINE
        stated = {name: it for name, it in file.sidecar.items() if name in PLAN_FIELDS}
        train.stated = stated | {"EchoTime": times, "role": role} | train.stated
        played: dict[str, Any] = {"PulseqMD5": file.md5, "MirroredAxes": sorted({*self.mirror})}
        played |= {"PartitionAxisChecked": self.axis_checked} if sizes[0] > 1 else {}
        for image in train.images:
            image.fields = {name: it for name, it in image.fields.items() if name not in _DUMMIES}
            image.fields |= {
                "MRAcquisitionType": file.sidecar["MRAcquisitionType"],
                _PLAYED: played,
            }
        if self.mirror and "ImageOrientationPatientDICOM" not in train.first.fields:
            return [f"{train.label}: its sidecar gives no axes to --mirror. Import its DICOM."]
        return []


def listed_echo_times(train: ImageTrain, protocol: ProtocolValues | None) -> list[float]:
    """For a header that gives the first echo's time alone: the one listed train that fits."""
    fitting = {
        tuple(times)
        for values in ((protocol.series or (protocol.shared,)) if protocol else ())
        if len(times := values.get("EchoTime", [])) == len(train.images)
        and agree("FlipAngle", values.get("FlipAngle", train.flip), train.flip)
        and (not train.times[0] or agree("EchoTime", times[0], train.times[0]))
    }
    return list(fitting.pop()) if len(fitting) == 1 and not train.is_timed else []


def listed_states(scan: ScannedSeries, protocol: ProtocolValues | None) -> set[bool]:
    """The MTState of each series of the protocol that has just this timing."""
    listed = (values for values in (protocol.series if protocol else ()) if "EchoTime" in values)
    return {values["MTState"] for values in listed if not conflicts(own_values(scan), values)}


def own_values(scan: ScannedSeries) -> dict[str, Any]:
    """The sequence values of its header and the plan, without MTState, which is not trusted.

    Scanners do not describe the pulse, but a user may have added it to dcm2niix's sidecars.
    """
    values: dict[str, Any] = {}
    for name in PLAN_FIELDS:
        with suppress(KeyError, ValueError):
            given = scan.stated[name] if name in scan.stated else scan.main.first.fields[name]
            values[name] = parse_field(name, given)
    timing = {"FlipAngle": scan.main.flip, "RepetitionTimeExcitation": scan.main.repetition_time}
    return values | timing | {"EchoTime": scan.times}


def settle_values(
    scan: ScannedSeries, protocol: ProtocolValues | None, decisions: Decisions
) -> None:
    """Give a series with a role the values for its sidecars, and note where they are at odds."""
    pulsed, fields = scan.role != BASELINE, scan.main.first.fields
    own = own_values(scan) | {"MTState": pulsed}
    given = _from_protocol(scan, own, protocol, decisions) if protocol else {}
    left_out = {"EchoTime", *(() if pulsed else PULSE_FIELDS)}
    values = {name: value for name, value in (given | own).items() if name not in left_out}
    if scan.role == OPPOSITE and "MTOffsetFrequency" in given.keys() - own.keys():
        values["MTOffsetFrequency"] *= -1
    scan.values = values | fields.get(_PLAYED, {})
    if not pulsed:
        return
    decisions.problems += [
        f"{scan.label}: its sidecar gives {name} as {fields[name]!r}, which is no value in "
        "seconds, hertz or microtesla. Give the right one in --plan."
        for name in PULSE_FIELDS
        if name in fields.keys() - own
    ]
    if not ({"MTOffsetFrequency", "MTPulseDuration"} <= set(values) and _AMPLITUDES & set(values)):
        decisions.lacks_pulse = True
    elif scan.times[0] <= values["MTPulseDuration"] and values.get("MTPulsePosition") != "BEFORE":
        decisions.problems.append(
            f"{scan.label}: its first echo, at {scan.times[0]:g} s, leaves no room for a pulse of "
            f"{values['MTPulseDuration']:g} s after the excitation. For an ordinary MPM or MTS "
            'scan, give --protocol a file with its own pulse and MTPulsePosition = "BEFORE".'
        )


def _from_protocol(
    scan: ScannedSeries, own: dict[str, Any], protocol: ProtocolValues, decisions: Decisions
) -> dict[str, Any]:
    remedy = "Correct the one that is wrong; a protocol file may give the pulse alone."
    if not (listed := protocol.series_like(own)):
        decisions.problems.append(
            f"{scan.label}: --protocol {protocol.source} has no series of {own['FlipAngle']:g}° "
            f"{'with' if own['MTState'] else 'without'} the pulse. {remedy}"
        )
        return {}
    listed = [values | {"MTState": own["MTState"]} for values in listed]
    fitting = [values for values in listed if not conflicts(own, values)]
    if len({(abs(it.get("MTOffsetFrequency", 0)), it.get("MTPulseB1RMS")) for it in fitting}) > 1:
        pulse = {name: fitting[0][name] for name in PULSE_FIELDS if name in fitting[0]}
        decisions.ask(
            f"{scan.label} could be any of {len(fitting)} series of --protocol {protocol.source}, "
            "whose pulses differ.",
            {scan.main: {"role": scan.role} | pulse},
        )
    best = min(listed, key=lambda values: len(conflicts(own, values)))
    decisions.problems += [
        f"{scan.label}: {name} is {own[name]}, but --protocol {protocol.source} says {it}. {remedy}"
        for name, it in conflicts(own, best).items()
    ]
    return best
