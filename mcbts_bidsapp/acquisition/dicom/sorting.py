"""From an export's images to what each becomes, or why it is passed over."""

import logging
from collections import Counter

from ...errors import DataError
from ...inputs.bids.records import grouped
from ...inputs.settings.fields import agree
from ...inputs.settings.protocol_file import ProtocolValues
from .acquisitions import SKIPPED, UNPAIRED, gather_acquisitions
from .b1_maps import sort_b1_maps
from .echoes import gather_trains
from .findings import Findings
from .gradient_echoes import sort_gradient_echoes
from .images import Image, series_stem
from .kinds import B1_MAP, GRADIENT_ECHO, NAMED_B1, SPIN_ECHO, UNDESCRIBED
from .plan_file import Plan
from .sequence_values import supply_echo_times
from .spin_echoes import sort_spin_echoes
from .trains import Train

log = logging.getLogger(__name__)

_KIND_BY_ROLE = {"spin-echo": SPIN_ECHO, "b1": B1_MAP}
_UNWANTED = "mcbts has no use for it"
_WANTED = (GRADIENT_ECHO, SPIN_ECHO, B1_MAP, NAMED_B1)


def sort_images(images: list[Image], plan: Plan, protocol: ProtocolValues | None) -> Findings:
    """The findings always have a table to show. With problems, nothing may be written."""
    findings = Findings(gather_trains(images, plan.rules_naming))
    try:
        plan.apply(findings.trains)
    except DataError as error:
        findings.problems += error.problems
        return findings
    for train in findings.trains:
        _triage(train, protocol)
    if not _is_one_person(findings):
        return findings

    def of_kind(*kinds: str) -> list[Train]:
        return [train for train in findings.trains if train.kind in kinds and not train.reason]

    runs = sort_gradient_echoes(gather_acquisitions(of_kind(GRADIENT_ECHO)), protocol, findings)
    sort_spin_echoes(gather_acquisitions(of_kind(SPIN_ECHO)), findings)
    sort_b1_maps(of_kind(B1_MAP, NAMED_B1), runs, findings)
    _check_nothing_is_lost(findings)
    return findings


def _triage(train: Train, protocol: ProtocolValues | None) -> None:
    role = train.said.get("role")
    if role and role != "skip":
        train.kind = _KIND_BY_ROLE.get(role, GRADIENT_ECHO)
    if train.fault or train.kind not in _WANTED:
        reason = train.fault if train.kind in _WANTED else _UNWANTED
        if train.kind == UNDESCRIBED:
            reason = train.fault or "it has no sidecar to say what it is."
        train.reason = SKIPPED if role == "skip" else reason
    elif train.kind == GRADIENT_ECHO and not train.is_timed:
        supply_echo_times(train, protocol)


def _is_one_person(findings: Findings) -> bool:
    """Identifiers are compared, and never shown."""
    wanted = [t for t in findings.trains if not t.reason and t.said.get("role") != "skip"]
    people = grouped((t for t in wanted if any(t.first.person)), lambda train: train.first.person)
    if len(people) > 1:
        examples = " and ".join(trains[0].label for trains in people.values())
        findings.problems.append(
            f"The export holds {len(people)} people: {examples} differ in PatientID or "
            "PatientName. Export one person at a time, or skip the others' series with --plan."
        )
    return len(people) < 2


def _check_nothing_is_lost(findings: Findings) -> None:
    """What is passed over must not be a piece of what is used, or of what was meant to be."""
    used = [train for train in findings.trains if train.target]
    for train in findings.trains:
        if train.target or train.reason in ("", SKIPPED, _UNWANTED):
            continue
        related = any(
            agree("RepetitionTimeExcitation", train.repetition_time, other.repetition_time)
            for other in used
        )
        fellows = [other for other in findings.trains if other.first.series == train.first.series]
        echoes = {time for other in fellows for time in other.times}
        if train.kind == UNDESCRIBED:
            stems = {series_stem(image.shown) for other in used for image in other.images}
            lost = series_stem(train.first.shown) in stems and train.reason
        elif train.fault:
            lost = (related or len(echoes) > 2) and train.fault
        else:
            stray = train.part == "mag" and not any(_covers(other, train) for other in used)
            torn = (
                stray
                and related
                and any(other.kind == train.kind for other in used if other in fellows)
            )
            lost = torn and "some echoes do not fit the rest of it. Export the series again."
        if lost:
            findings.ask(f"{train.label}: {lost} Or it can be left out.", {train: {"role": "skip"}})
        elif train.fault or train.kind == UNDESCRIBED or (related and train.reason == UNPAIRED):
            log.warning("Passing over %s: %s", train.label, train.reason)
    for name in ("StudyDate", "DeviceSerialNumber"):  # which the sidecars will not show
        if len({str(t.first.fields[name]) for t in used if name in t.first.fields}) > 1:
            log.warning("The series differ in %s, yet go into one session.", name)
    names = Counter(target.name for target in findings.targets)
    if clash := next((name for name, count in names.items() if count > 1), None):
        findings.problems.append(
            f"Two images would become {clash}. Give their series different runs with --plan."
        )


def _covers(used: Train, train: Train) -> bool:
    """Whether it has the echoes of a train of the same series."""
    return used.first.series == train.first.series and set(train.times) - {0} <= set(used.times)
