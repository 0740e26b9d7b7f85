"""`--protocol`: fill in what sidecars lack, and refuse where they say otherwise."""

from collections import Counter
from typing import Any

from ...formats.text import quoted
from ...lists import grouped
from ..settings.fields import PULSE_FIELDS, SEQUENCE_FIELDS, SPIN_ECHO_FIELDS, conflicts
from ..settings.protocol_file import ProtocolValues
from .grouping import says_before
from .records import ImageRecord


def supply(records: list[ImageRecord], protocol: ProtocolValues) -> list[str]:
    """Complete the records' values. Returns the names of the fields that were filled in."""
    unsigned = [record for record in records if "MTOffsetFrequency" not in record.values]
    filled: set[str] = set()
    for record in records:
        if "MTState" in record.values and (given := _series_for(record, protocol)) is not None:
            filled |= _merge(record, given, protocol.source)
    if not says_before(records):
        given_offset = [each for each in unsigned if "MTOffsetFrequency" in each.values]
        _sign_opposite_offset(given_offset, records)
    return [name for name in SEQUENCE_FIELDS if name in filled]


def supply_spin_echo(records: list[ImageRecord], protocol: ProtocolValues) -> None:
    """Complete the values of a spin-echo scan's records from the protocol's shared values."""
    for record in records:
        _merge(record, protocol.shared, protocol.source)


def _series_for(record: ImageRecord, protocol: ProtocolValues) -> dict[str, Any] | None:
    flips = sorted({each["FlipAngle"] for each in protocol.series})
    flip = record.values.get("FlipAngle") or _by_label(record, "flip", flips)
    matching = protocol.series_like(record.values | {"FlipAngle": flip})
    if not matching and flip is not None:
        record.complain(
            "FlipAngle",
            f"is {flip:g}, but --protocol {protocol.source} has no such "
            f"{'pulsed' if record.values['MTState'] else 'baseline'} series. Correct one of them.",
            "conflict",
        )
    return min(
        matching,
        key=lambda given: len(conflicts(record.values, _applicable(record, given))),
        default=None,
    )


def _by_label(record: ImageRecord, entity: str, ascending: list[float]) -> float | None:
    label = record.labels.get(entity, "1" if len(ascending) == 1 else "")
    return (
        ascending[int(label) - 1]
        if label.isdecimal() and 0 < int(label) <= len(ascending)
        else None
    )


def _applicable(record: ImageRecord, given: dict[str, Any]) -> dict[str, Any]:
    fields = SPIN_ECHO_FIELDS if record.is_spin_echo else SEQUENCE_FIELDS
    skipped = {"MTState", *(() if record.values.get("MTState") else PULSE_FIELDS), *record.unusable}
    return {name: given[name] for name in fields if name in given and name not in skipped}


def _merge(record: ImageRecord, given: dict[str, Any], source: str) -> set[str]:
    for name, value in conflicts(record.values, _applicable(record, given)).items():
        record.complain(
            name,
            f"is {quoted(record.values[name])}, but --protocol {source} says {quoted(value)}. "
            "Correct the one that is wrong; a protocol file may give just the values that "
            "sidecars lack.",
            "conflict",
        )
    lacking = {
        name: _by_label(record, "echo", value) if name == "EchoTime" else value
        for name, value in _applicable(record, given).items()
        if name not in record.values
    }
    filled = {name: value for name, value in lacking.items() if value is not None}
    record.values.update(filled)
    return set(filled)


def _sign_opposite_offset(unsigned: list[ImageRecord], records: list[ImageRecord]) -> None:
    """Where one pulsed series was scanned twice, the scan with the rarer `acq` is the opposite.

    Which of the two was really positive does not matter: B1+ is found for either phase sign.
    """
    usage = Counter(record.acquisition for record in records)
    with_baseline = {each.acquisition for each in records if each.values.get("MTState") is False}
    for same_flip in grouped(unsigned, lambda record: record.values.get("FlipAngle")).values():
        scans = grouped(same_flip, lambda record: record.acquisition)
        extras = sorted(
            set(scans) - with_baseline,
            key=lambda label: ("neg" not in (label or "").lower(), usage[label], label or ""),
        )
        for label in extras[: len(scans) // 2]:
            for record in scans[label]:
                record.values["MTOffsetFrequency"] *= -1
