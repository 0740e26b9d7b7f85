"""From gradient-echo series to whole MC BTS or MPM scans, and their names."""

import logging
from collections.abc import Callable, Hashable

import numpy as np

from ...formats.images import describe, same_matrix
from ...inputs.settings.fields import PULSE_FIELDS, agree
from ...inputs.settings.protocol_file import ProtocolValues
from ...lists import clusters, grouped
from ..dataset import gradient_echo_names
from .decisions import UNKNOWN, Decisions, run_labels
from .grouping import choose_copies
from .plan import BASELINE, OPPOSITE
from .pulse import by_weighting, delayed, find_opposites, find_pulse
from .sequence_values import listed_states, settle_values
from .series import ScannedSeries

log = logging.getLogger(__name__)

Group = list[ScannedSeries]

_VISITS: tuple[Callable[[ScannedSeries], Hashable], ...] = (
    lambda scan: scan.main.first.text("Manufacturer"),
    lambda scan: scan.main.first.text("StudyInstanceUID"),
    lambda scan: tuple(np.sort(scan.main.grid.corners, axis=0).round().ravel()),
)


def sort_gradient_echoes(
    scans: Group, protocol: ProtocolValues | None, decisions: Decisions
) -> list[Group]:
    """Add the images of every whole scan to the decisions, and return those runs."""
    groups = [_without_strangers(group, protocol) for group in _groups(scans)]
    whole = [group for group in groups if _is_planned(group) or _is_varied(group)]
    if not (protocol and protocol.is_ordinary) and any(map(delayed, whole)):
        for group in [each for each in whole if not (delayed(each) or _is_planned(each))]:
            whole.remove(group)
            _leave_out(group, "it is not part of the MC BTS scan")
    runs = [run for group in whole for run in _runs(group, protocol, decisions)]
    for group in (group for group in groups if group not in whole and not group[0].main.reason):
        _explain_rest(group, [scan for each in whole for scan in each], decisions)

    listed = [values["FlipAngle"] for values in protocol.series] if protocol else []
    for run, label in zip(runs, run_labels(runs), strict=True):
        opposite = [index for index, scan in enumerate(run) if scan.role == OPPOSITE]
        names = gradient_echo_names([scan.values for scan in run], label, listed, opposite)
        for scan, name in zip(run, names, strict=True):
            decisions.entries[scan.main] = {"role": scan.role}
            for part, train in scan.parts.items():
                decisions.add_echoes(scan, train, name.format(echo="{}", part=part))
    return runs


def _is_planned(group: Group) -> bool:
    return any("role" in scan.stated for scan in group)


def _is_varied(group: Group) -> bool:
    """Whether it has series and flip angles enough, as far as headers give the angles."""
    return len(group) >= 3 and len({round(scan.main.flip, 1) for scan in group} - {0}) != 1


def _groups(scans: Group) -> list[Group]:
    """Those of one matrix, parted where each part is a scan of its own."""
    groups = [
        group
        for run in grouped(scans, lambda scan: scan.stated.get("run")).values()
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


def _without_strangers(group: Group, protocol: ProtocolValues | None) -> Group:
    """Another scan may share the matrix. It has neither the TR nor the echoes of this one."""
    by_time = clusters(group, lambda one, other: one.main.repeats_like(other.main))
    core = [scan for it in by_time if _is_varied(it) and delayed(it) for scan in it] or group
    original = any("DERIVED" not in scan.main.first.processing for scan in core)
    kept = []
    for scan in group:
        familiar = any(scan is not other and _share_echoes(scan, other) for other in core)
        computed = original and "DERIVED" in scan.main.first.processing and len(scan.times) == 1
        expected = "role" in scan.stated or listed_states(scan, protocol)
        if expected or familiar or (scan in core and not computed):
            kept.append(scan)
        else:
            _leave_out([scan], "its timing is not that of the scan on its matrix")
    return kept or group


def _share_echoes(one: ScannedSeries, other: ScannedSeries) -> bool:
    return len(one.times) == len(other.times) and np.allclose(one.times, other.times, atol=6e-5)


def _leave_out(group: Group, reason: str) -> None:
    for scan in group:
        scan.pass_over(reason)
    names = ", ".join(scan.label for scan in group)
    log.warning("Passing over %s: %s. A role in --plan would import it.", names, reason)


def _explain_rest(group: Group, used: Group, decisions: Decisions) -> None:
    for scan in group:
        timed = (other for other in used if other.main.repeats_like(scan.main))
        if fellow := next((other for other in timed if _share_echoes(other, scan)), None):
            decisions.ask(
                f"{scan.label} has the timing of {fellow.label}, but "
                f"{describe(scan.main.grid)} where that has {describe(fellow.main.grid)}. If "
                "slices were lost, export it again; otherwise it can only be left out.",
                {scan.main: {"role": "skip"}},
            )
    _fall_short(group, decisions, notable=len(group) > 2 or len(group[0].times) > 2 or not used)


def _fall_short(group: Group, decisions: Decisions, notable: bool = True) -> None:
    for scan in group:
        scan.pass_over("no complete scan")
    flips = ", ".join(f"{flip:g}°" for flip in sorted({scan.main.flip for scan in group}))
    judged = ", and neither echo times nor images set any apart" if group[0].role else ""
    names = ", ".join(dict.fromkeys(scan.label for scan in group))
    count = "This is one" if len(group) == 1 else f"These are {len(group)}"
    if notable:
        decisions.shortfalls.append(
            f"{names}: no complete scan. {count} gradient-echo series at {flips}{judged}; MC BTS "
            "needs at least three, with and without the pulse, over two or more flip angles."
        )


def _runs(group: Group, protocol: ProtocolValues | None, decisions: Decisions) -> list[Group]:
    """Whole repeats become runs, and of a single series that was repeated one is used."""
    choose_copies(group)
    if not (_are_usable(group, decisions) and find_pulse(group, protocol, decisions)):
        return []
    pulsed = [scan for scan in group if scan.role != BASELINE]
    if len(pulsed) in (0, len(group)) and not _is_planned(group):
        _fall_short(group, decisions)
        return []
    if pulsed and not find_opposites(group, protocol, decisions):
        return []
    for scan in group:
        settle_values(scan, protocol, decisions)
    repeats = clusters(group, _are_repeats)
    count = min(map(len, repeats))
    for own in repeats:
        # A series is mostly repeated because something went wrong, so the later one wins a tie.
        ranked = sorted(own, key=lambda scan: (scan.has_phase, len(scan.times), scan.main.order))
        for spare in ranked[:-count]:
            own.remove(spare)
            spare.pass_over(f"repeated as {ranked[-1].label}")
            log.warning(
                "%s and %s repeat one series, and the latter is used. To use the former, skip "
                "the latter with --plan.",
                *(spare.label, ranked[-1].label),
            )
    return [list(run) for run in zip(*repeats, strict=True)]


def _are_usable(group: Group, decisions: Decisions) -> bool:
    asked = len(decisions.problems)
    for scan in group:
        for train in (train for train in scan.parts.values() if not train.is_timed):
            decisions.ask(
                f"{train.label} has {len(train.images)} volume(s), and its header does not give "
                "each its own echo time. That is needed in seconds, here or in --protocol.",
                {train: {"EchoTime": [UNKNOWN] * len(train.images)}},
            )
        main = scan.main
        timing = {"FlipAngle": main.flip, "RepetitionTimeExcitation": main.repetition_time}
        if lacking := {name: UNKNOWN for name, value in timing.items() if not value}:
            question = f"The header of {scan.label} lacks {' and '.join(lacking)}."
            decisions.ask(question, dict.fromkeys(scan.parts.values(), lacking))
    decisions.check_values(group)
    return len(decisions.problems) == asked


def _are_repeats(one: ScannedSeries, other: ScannedSeries) -> bool:
    return (
        one.role == other.role
        and one.main.is_weighted_like(other.main)
        and any(agree("EchoTime", own, time) for own in one.times for time in other.times)
        and all(agree(name, one.values.get(name), other.values.get(name)) for name in PULSE_FIELDS)
    )
