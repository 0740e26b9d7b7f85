"""From gradient-echo acquisitions to whole MC BTS or MPM scans."""

import logging
from collections.abc import Callable, Hashable

import numpy as np

from ...formats.images import describe, same_matrix
from ...inputs.bids.records import grouped
from ...inputs.settings.fields import PULSE_FIELDS, agree
from ...inputs.settings.protocol_file import ProtocolValues
from .acquisitions import Acquisition, choose_copies
from .comparison import is_signed
from .findings import UNKNOWN, Findings
from .naming import name_gradient_echoes
from .offsets import find_opposites
from .plan_file import BASELINE
from .pulse import by_weighting, clusters, delayed, find_pulse
from .runs import into_runs, run_labels
from .sequence_values import listed_states, settle_values

log = logging.getLogger(__name__)

INCOMPLETE = "no complete scan"
_VISITS: tuple[Callable[[Acquisition], Hashable], ...] = (
    lambda scan: str(scan.main.first.fields.get("Manufacturer")),
    lambda scan: str(scan.main.first.fields.get("StudyInstanceUID")),
    lambda scan: tuple(np.sort(scan.main.grid.corners, axis=0).round().ravel()),
)


def sort_gradient_echoes(
    scans: list[Acquisition], protocol: ProtocolValues | None, findings: Findings
) -> list[list[Acquisition]]:
    """Adds their targets to the findings, and returns the runs."""
    groups = [_without_strangers(group, protocol) for group in _groups(scans)]
    whole = [group for group in groups if _is_planned(group) or _is_varied(group)]
    if not (protocol and protocol.is_ordinary) and any(map(delayed, whole)):
        for group in [each for each in whole if not (delayed(each) or _is_planned(each))]:
            whole.remove(group)
            _pass_over(group, "it is not part of the MC BTS scan", warn=True)
    runs = [run for group in whole for run in _runs(group, protocol, findings)]
    for group in (group for group in groups if group not in whole and not group[0].main.reason):
        _explain_rest(group, [scan for each in whole for scan in each], findings)
    for run, label in zip(runs, run_labels(runs), strict=True):
        name_gradient_echoes(run, label, protocol, findings)
    return runs


def _is_planned(group: list[Acquisition]) -> bool:
    return any("role" in scan.said for scan in group)


def _is_varied(group: list[Acquisition]) -> bool:
    return len(group) >= 3 and len(by_weighting(group)) >= 2


def _groups(scans: list[Acquisition]) -> list[list[Acquisition]]:
    """Those of one matrix, parted where each part is a scan of its own."""
    groups = [
        group
        for run in grouped(scans, lambda scan: scan.said.get("run")).values()
        for group in clusters(run, lambda one, other: same_matrix(one.main.grid, other.main.grid))
    ]
    for visit in _VISITS:
        parted = []
        for group in groups:
            parts = list(grouped(group, visit).values())
            weightings = {len(by_weighting(part)) for part in parts}
            apart = all(map(_is_varied, parts)) and all(map(delayed, parts)) == bool(delayed(group))
            parted += parts if apart and len(weightings) == 1 else [group]
        groups = parted
    return groups


def _without_strangers(
    group: list[Acquisition], protocol: ProtocolValues | None
) -> list[Acquisition]:
    """Another scan may share the matrix. It has neither the TR nor the echoes of this one."""
    by_time = clusters(group, _share_repetition_time)
    cores = [each for each in by_time if _is_varied(each) and delayed(each)]
    core = [scan for each in cores for scan in each] or group
    original = any("DERIVED" not in scan.main.first.processing for scan in core)
    kept = []
    for scan in group:
        familiar = any(scan is not other and _share_echoes(scan, other) for other in core)
        computed = original and "DERIVED" in scan.main.first.processing and len(scan.times) == 1
        expected = "role" in scan.said or listed_states(scan, protocol)
        if expected or familiar or (scan in core and not computed):
            kept.append(scan)
        else:
            _pass_over([scan], "its timing is not that of the scan on its matrix", warn=True)
    return kept or group


def _share_repetition_time(one: Acquisition, other: Acquisition) -> bool:
    return agree("RepetitionTimeExcitation", one.main.repetition_time, other.main.repetition_time)


def _share_echoes(one: Acquisition, other: Acquisition) -> bool:
    return len(one.times) == len(other.times) and np.allclose(one.times, other.times, atol=6e-5)


def _pass_over(group: list[Acquisition], reason: str, warn: bool = False) -> None:
    choose_copies(group, quietly=True)
    for scan in group:
        scan.pass_over(reason)
    if warn:
        names = ", ".join(scan.label for scan in group)
        log.warning("Passing over %s: %s. A role in --plan would import it.", names, reason)


def _explain_rest(group: list[Acquisition], used: list[Acquisition], findings: Findings) -> None:
    for scan in group:
        timed = (other for other in used if _share_repetition_time(other, scan))
        if fellow := next((other for other in timed if _share_echoes(other, scan)), None):
            findings.ask(
                f"{scan.label} has the timing of {fellow.label}, but "
                f"{describe(scan.main.grid)} where that has {describe(fellow.main.grid)}. If "
                "slices were lost, export it again; otherwise it can only be left out.",
                {scan.main: {"role": "skip"}},
            )
    _fall_short(group, findings, notable=len(group) > 2 or len(group[0].times) > 2 or not used)


def _fall_short(group: list[Acquisition], findings: Findings, notable: bool = True) -> None:
    _pass_over(group, INCOMPLETE)
    flips = sorted({scan.main.flip or 0 for scan in group})
    judged = ", and neither echo times nor images set any apart" if group[0].role else ""
    names = ", ".join(dict.fromkeys(scan.label for scan in group))
    count = "This is one" if len(group) == 1 else f"These are {len(group)}"
    if notable:
        findings.shortfalls.append(
            f"{names}: no complete scan. {count} gradient-echo series at "
            f"{', '.join(f'{flip:g}°' for flip in flips)}{judged}; MC BTS needs at least three, "
            "with and without the pulse, over two or more flip angles."
        )


def _runs(
    group: list[Acquisition], protocol: ProtocolValues | None, findings: Findings
) -> list[list[Acquisition]]:
    choose_copies(group)
    if not (_are_usable(group, findings) and find_pulse(group, protocol, findings)):
        return []
    pulsed = [scan for scan in group if scan.role != BASELINE]
    if len(pulsed) in (0, len(group)) and not _is_planned(group):
        _fall_short(group, findings)
        return []
    if pulsed and not find_opposites(group, protocol, findings):
        return []
    for scan in group:
        settle_values(scan, protocol, findings)
    return into_runs(clusters(group, _are_repeats))


def _are_usable(group: list[Acquisition], findings: Findings) -> bool:
    asked = len(findings.problems)
    for scan in group:
        for train in scan.parts.values():
            if not train.is_timed:
                findings.ask(
                    f"{train.label} has {len(train.images)} volumes, and its header does not give "
                    "each its own echo time. They are needed in seconds, here or in --protocol.",
                    {train: {"EchoTime": [UNKNOWN] * len(train.images)}},
                )
        timing = {
            "FlipAngle": scan.main.flip,
            "RepetitionTimeExcitation": scan.main.repetition_time,
        }
        if lacking := {name: UNKNOWN for name, value in timing.items() if not value}:
            findings.ask(
                f"The header of {scan.label} lacks {' and '.join(lacking)}.",
                dict.fromkeys(scan.parts.values(), lacking),
            )
        if "mag" in scan.parts and "part" not in scan.main.said and is_signed(scan.main.first):
            findings.ask(
                f"{scan.label} is marked as a magnitude, but is as often negative as positive.",
                {scan.main: {"part": "phase"}},
            )
    return len(findings.problems) == asked


def _are_repeats(one: Acquisition, other: Acquisition) -> bool:
    return (
        one.role == other.role
        and one.main.is_weighted_like(other.main)
        and any(agree("EchoTime", own, time) for own in one.times for time in other.times)
        and all(agree(name, one.values.get(name), other.values.get(name)) for name in PULSE_FIELDS)
    )
