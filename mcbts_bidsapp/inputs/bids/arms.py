"""From images to gradient-echo and spin-echo scans, and from those to pairs with a name."""

from dataclasses import dataclass, field, replace
from itertools import zip_longest
from pathlib import Path

from ...estimation.options import MIN_ECHOES
from ...lists import grouped
from ..problems import Problems
from ..scans import BtsScan, Entities, SpinEchoScan
from ..settings.fields import SEQUENCE_FIELDS
from ..settings.protocol_file import ProtocolValues
from .gradient_echo import assemble_bts
from .grouping import (
    is_ordinary,
    main_acquisition,
    separate_scans,
    settle_pulse_state,
    split_repeats,
    why_passed_over,
)
from .protocol_option import supply, supply_spin_echo
from .records import ImageRecord, check_echo_times_differ, snap_rounding
from .sidecar_checks import check_sidecars, settle_part
from .spin_echo import assemble_spin_echo, count_echoes

_TOO_SHORT = f"has too few spin echoes (EchoTime) for a T2 spectrum, which needs {MIN_ECHOES}."


@dataclass(eq=False)
class Arm:
    """One gradient-echo or spin-echo scan on its way into a scan set."""

    records: list[ImageRecord]
    bts: BtsScan | None = None
    spin_echo: SpinEchoScan | None = None
    problems: Problems = field(default_factory=Problems)
    warnings: Problems = field(default_factory=Problems)

    @property
    def is_spin_echo(self) -> bool:
        """Whether its images are spin echoes."""
        return self.records[0].is_spin_echo


def drop_echoes_as_runs(records: list[ImageRecord], problems: Problems) -> list[ImageRecord]:
    """Refuse series of which each run holds another single echo, and return the other images."""
    kept = []
    for series in grouped(records, lambda record: record.without("run", "echo")).values():
        runs = {record.run for record in series}
        times = {record.values.get("EchoTime") for record in series}
        if len(series) == len(runs) == len(times - {None}) > 1:
            for record in series:
                problems.add(
                    record.path,
                    "the echoes of one scan are filed as separate runs (each run has one "
                    "EchoTime), as conversions from Siemens XA can leave them. Rename them with "
                    "echo-1, echo-2, ... and a single run, or convert with mcbts-tools import.",
                )
        else:
            kept += series
    return kept


def bts_arms(
    records: list[ImageRecord], protocol: ProtocolValues | None, passed_over: Problems
) -> list[Arm]:
    """A session's checked gradient-echo scans. Other images go to `passed_over`."""
    arms = []
    for record in records:
        settle_part(record)
        settle_pulse_state(record)
    check_echo_times_differ(records)  # first, since MC BTS is known by its echo times
    for run in grouped(records, lambda record: record.run).values():
        scans, unrelated = separate_scans(run, bool(protocol and protocol.is_ordinary))
        others = [record for group in unrelated for record in group]
        if not scans and any(len(record.unusable) == len(SEQUENCE_FIELDS) for record in others):
            scans, unrelated = [others], []  # with broken sidecars, it might be MC BTS
        for group in unrelated:
            reason = why_passed_over(group)
            for record in group:
                passed_over.add(record.path, reason)
        # Where there are both kinds of scan, a protocol serves its own.
        served = [scan for scan in scans if protocol and is_ordinary(scan) == protocol.is_ordinary]
        for scan in scans:
            supplied = supply(scan, protocol) if protocol and scan in (served or scans) else []
            snap_rounding(scan)
            arms += [_bts_arm(part, protocol, supplied) for part in split_repeats(scan)]
    return arms


def _bts_arm(
    records: list[ImageRecord], protocol: ProtocolValues | None, supplied: list[str]
) -> Arm:
    arm = Arm(records)
    check_sidecars(records, arm.problems, arm.warnings)
    arm.bts = assemble_bts(records, arm.problems, arm.warnings)
    if arm.bts and protocol and supplied:
        told = f"--protocol {Path(protocol.source).name} gave {', '.join(supplied)}."
        arm.bts = replace(arm.bts, assumptions=(*arm.bts.assumptions, told))
    several_echoes = any("echo" in record.labels for record in records)
    if "FlipAngle" in supplied or ("EchoTime" in supplied and several_echoes):
        arm.warnings.add(
            None,
            "EchoTime or FlipAngle came from --protocol, taking echo-1 as the earliest echo and "
            "flip-1 as the smallest angle. Check that this is so.",
        )
    return arm


def spin_echo_arms(
    records: list[ImageRecord], protocol: ProtocolValues | None, passed_over: Problems
) -> list[Arm]:
    """A session's checked spin-echo scans, longest first. Short ones go to `passed_over`."""
    arms = []
    for record in records:
        settle_part(record)
    scans = grouped(records, lambda record: record.without("echo", "part"))
    for scan in sorted(scans.values(), key=count_echoes, reverse=True):
        if count_echoes(scan) < MIN_ECHOES:
            for record in scan:
                passed_over.add(record.path, _TOO_SHORT)
            continue
        if protocol:
            supply_spin_echo(scan, protocol)
        snap_rounding(scan)
        check_echo_times_differ(scan)
        arm = Arm(scan)
        check_sidecars(scan, arm.problems, arm.warnings)
        arm.spin_echo = assemble_spin_echo(scan, arm.problems, arm.warnings)
        arms.append(arm)
    return arms


def pair_arms(session: Entities, gradient: list[Arm], spin: list[Arm]) -> dict[Entities, list[Arm]]:
    """The arms of each scan set, by its name. They pair by run, and the rest in order."""
    pairs: list[list[Arm]] = []
    lone_gradient, lone_spin = list(gradient), list(spin)
    for arm in gradient:
        if other := next((a for a in lone_spin if a.records[0].run == arm.records[0].run), None):
            pairs.append([arm, other])
            lone_gradient.remove(arm)
            lone_spin.remove(other)
    pairs += [[arm for arm in pair if arm] for pair in zip_longest(lone_gradient, lone_spin)]

    named: dict[Entities, list[Arm]] = {}
    for run, rivals in grouped(pairs, lambda arms: arms[0].records[0].labels.get("run")).items():
        # A second spin-echo scan takes an acq of its own, and leaves the MC BTS names plain.
        separate = sum(not arms[0].is_spin_echo for arms in rivals) != 1
        for arms in rivals:
            needs_label = len(rivals) > 1 and (separate or arms[0].is_spin_echo)
            label = main_acquisition(arms[0].records) if needs_label else None
            first = named.setdefault(replace(session, acquisition=label, run=run), arms)
            if first is not arms:
                first[0].problems.add(
                    arms[0].records[0].path,
                    "belongs to a second scan with the same acq and run, so their outputs would "
                    "be duplicates. Give it its own acq, or choose with --bids-filter-file.",
                )
    return dict(sorted(named.items(), key=lambda item: item[0].prefix))
