"""Which of a run's MPM and MTS images belong together, and which are scans to fit.

MC BTS plays its pulse after the excitation. An ordinary MT scan plays it before, and is fitted only
if a sidecar or a protocol file says so.
"""

from itertools import takewhile

from ...formats.images import same_matrix
from ...lists import commonest, grouped
from .records import ImageRecord, first_echo, pulsed

# MC BTS plays its pulse before the readout, which delays the first echo by at least this (s).
_LEAST_DELAY = 0.002
_HMRI = {"MTOffsetFrequency": 2000, "MTPulseDuration": 0.004, "MTPulseB1RMS": 4.68}
_HMRI_TIMING = {"RepetitionTimeExcitation": 0.025, "EchoTime": 0.0023}
_IDENTITY = ("MTState", "FlipAngle", "RepetitionTimeExcitation")
_PULSE_IDENTITY = ("MTOffsetFrequency", "MTPulseDuration", "MTPulseB1RMS", "MTPulseB1Peak")


def settle_pulse_state(record: ImageRecord) -> None:
    """MTState decides, or else the mt entity. They may not disagree."""
    named = {"on": True, "off": False}.get(record.labels.get("mt", ""))
    stated = record.values.get("MTState")
    if stated is None and named is not None:
        record.values["MTState"] = named
    elif named is not None and stated != named:
        record.complain(
            "MTState",
            f"is {str(stated).lower()}, but the name says mt-{record.labels['mt']}. Correct the "
            "one that is wrong.",
        )


def series_key(record: ImageRecord) -> tuple[object, ...]:
    """The values that tell one series from another."""
    names = _IDENTITY + (_PULSE_IDENTITY if record.values.get("MTState") else ())
    return tuple(record.values.get(name) for name in names)


def separate_scans(
    records: list[ImageRecord], described_elsewhere: bool
) -> tuple[list[list[ImageRecord]], list[list[ImageRecord]]]:
    """The images of each scan to fit, MC BTS first, and those of each other scan.

    `described_elsewhere` says that a protocol file describes the pulse of ordinary scans.
    """

    def to_fit(group: list[ImageRecord]) -> bool:
        described = says_before(group) or (described_elsewhere and bool(pulsed(group)))
        return described or _looks_like_bts(group)

    scans: list[list[ImageRecord]] = []
    strays: list[list[ImageRecord]] = []
    unrelated: list[list[ImageRecord]] = []
    for group in _by_matrix(records):
        ordinary = _ordinary_beside_bts(group)
        rest = [record for record in group if record not in ordinary]
        (scans if to_fit(rest) and pulsed(rest) != rest else strays).append(rest)
        if ordinary:
            (scans if to_fit(ordinary) else unrelated).append(ordinary)
    for group in strays:
        # A series on a wrong grid joins its scan, to be refused there and not dropped unseen.
        if owner := next((scan for scan in scans if _belongs(group, scan)), None):
            owner += group
        else:
            (scans if to_fit(group) else unrelated).append(group)
    return sorted(scans, key=is_ordinary), unrelated


def is_ordinary(scan: list[ImageRecord]) -> bool:
    """Whether a scan is ordinary MT, and not MC BTS."""
    return says_before(scan) or not _looks_like_bts(scan)


def _by_matrix(records: list[ImageRecord]) -> list[list[ImageRecord]]:
    groups: list[list[ImageRecord]] = []
    for record in sorted(records, key=lambda record: record.grid is None):
        for group in groups:
            grid = group[0].grid
            if (
                same_matrix(grid, record.grid)
                if grid and record.grid
                else any(other.acquisition == record.acquisition for other in group)
            ):
                group.append(record)
                break
        else:
            groups.append([record])
    return sorted(groups, key=len, reverse=True)


def _looks_like_bts(group: list[ImageRecord]) -> bool:
    """Judged generously: MC BTS that lacks a field must be refused, not taken for another scan."""
    several_flips = len({record.labels.get("flip") for record in pulsed(group)}) > 1
    stated = any(record.values.get("MTPulsePosition") == "AFTER" for record in pulsed(group))
    offsets = [record.values.get("MTOffsetFrequency", 0) for record in pulsed(group)]
    has_pair = min(offsets, default=0) < 0 < max(offsets, default=0)
    return (
        is_delayed(group)
        or (several_flips and has_pair)
        or ((stated or _has_amplitude(group) or several_flips) and not _leaves_no_room(group))
    )


def _ordinary_beside_bts(group: list[ImageRecord]) -> list[ImageRecord]:
    """Where both kinds share a matrix: the ordinary pulsed series, and their fellows."""
    named = grouped(group, lambda record: (record.labels["suffix"], record.acquisition))
    with_pulse = {label: pulsed(records) for label, records in named.items() if pulsed(records)}
    latest = max(map(first_echo, with_pulse.values()), default=0)
    ordinary = {
        label
        for label, records in with_pulse.items()
        if says_before(records)
        or (
            (_leaves_no_room(records) or not _has_amplitude(records))
            and 0 < first_echo(records) < latest - _LEAST_DELAY
        )
    }
    others = [each for label in with_pulse.keys() - ordinary for each in with_pulse[label]]
    if not others or (says_before(group) and first_echo(others) < first_echo(group) + _LEAST_DELAY):
        return []
    starts = {first_echo(with_pulse[label]) for label in ordinary}
    return [
        record
        for label, records in named.items()
        if label in ordinary or (label not in with_pulse and first_echo(records) in starts)
        for record in records
    ]


def _belongs(group: list[ImageRecord], scan: list[ImageRecord]) -> bool:
    def timing(record: ImageRecord) -> tuple[object, ...]:
        return tuple(record.values.get(name) for name in ("RepetitionTimeExcitation", "EchoTime"))

    return (
        all(timing(record) in set(map(timing, scan)) for record in group)
        or {record.acquisition for record in group} <= {record.acquisition for record in scan}
        or (pulsed(group) == group and _looks_like_bts(group))
    )


def split_repeats(records: list[ImageRecord]) -> list[list[ImageRecord]]:
    """Use `acq` to part whole scans that would otherwise duplicate each other."""
    same_image = grouped(
        records, lambda record: (series_key(record), record.values.get("EchoTime"), record.part)
    )
    by_label = grouped(records, lambda record: record.acquisition)
    whole = [label for label, own in by_label.items() if pulsed(own) not in ([], own)]
    if len(whole) < 2 or all(len(same) == 1 for same in same_image.values()):
        return [records]
    scans = {label: list(by_label[label]) for label in whole}
    for label in (label for label in by_label if label not in whole):
        # acq-aneg goes with acq-a. A label that is as close to all of them serves them all.
        shared = {other: _shared_start(label or "", other or "") for other in whole}
        for other in (other for other in whole if shared[other] == max(shared.values())):
            scans[other] += by_label[label]
    return list(scans.values())


def _shared_start(first: str, second: str) -> int:
    return len(list(takewhile(lambda pair: pair[0] == pair[1], zip(first, second, strict=False))))


def main_acquisition(records: list[ImageRecord]) -> str | None:
    """The acq label that most of a scan's images have."""
    return commonest(record.acquisition for record in records)


def says_before(records: list[ImageRecord]) -> bool:
    """Whether any pulsed image is said to have its pulse before the excitation."""
    return any(record.values.get("MTPulsePosition") == "BEFORE" for record in pulsed(records))


def _has_amplitude(records: list[ImageRecord]) -> bool:
    return any({"MTPulseB1RMS", "MTPulseB1Peak"} & set(each.metadata) for each in pulsed(records))


def is_delayed(records: list[ImageRecord]) -> bool:
    """Whether the pulsed series start later than the others, as in MC BTS."""
    return first_echo(pulsed(records)) > first_echo(records) + _LEAST_DELAY


def _leaves_no_room(records: list[ImageRecord]) -> bool:
    """Whether the first echo comes too soon for the stated pulse to lie before it."""
    durations = [each.values.get("MTPulseDuration", 0) for each in pulsed(records)]
    stated = any("MTPulsePosition" in each.values for each in pulsed(records))
    return not stated and 0 < first_echo(pulsed(records)) <= min(durations, default=0)


def why_passed_over(records: list[ImageRecord]) -> str:
    """Why these images are no scan to fit, with any protocol lines that would make them one."""
    if pulsed(records) in ([], records):
        lack = "no pulsed series" if not pulsed(records) else "no series without the pulse"
        return f"has {lack} (MTState) on its matrix and in its run, so it is no scan to fit."
    lines = ['MTPulsePosition = "BEFORE"']
    for name, example in (_HMRI | _HMRI_TIMING).items():
        needing = pulsed(records) if name in _HMRI else records
        known = [each.values[name] for each in needing if name in each.values]
        several = name == "EchoTime" and len({each.labels.get("echo") for each in records}) > 1
        if len(known) < len(needing) and not several:
            value, note = (commonest(known), "") if known else (example, "  # put yours here")
            lines.append(f"{name} = {value:g}{note}")
    examples = (
        " The example values are those of the hMRI protocol." if "#" in "".join(lines) else ""
    )
    return (
        "is taken for an ordinary MPM or MTS scan that does not describe its pulse, since its "
        "pulsed echoes start no later than the others. If it is MC BTS, correct EchoTime. If its "
        "pulse precedes the excitation, give a TB1map in fmap/, and these lines in a file for "
        f"--protocol.{examples}" + "".join(f"\n    {line}" for line in lines)
    )
