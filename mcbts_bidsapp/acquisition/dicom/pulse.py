"""Which acquisitions have the pulse."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

from ...inputs.settings.protocol_file import ProtocolValues
from .acquisitions import Acquisition
from .comparison import brightness
from .findings import Findings
from .plan_file import BASELINE, OPPOSITE, PULSE
from .sequence_values import listed_states

log = logging.getLogger(__name__)

Item = TypeVar("Item")

_LEAST_DELAY = 0.002  # s, of the first echo by a pulse before the readout
# Signal over a baseline's. In a head the paper's pulse leaves 0.8 at 7° and 0.94 at 40°.
_SATURATED, _UNCHANGED = 0.92, 0.96


def clusters(items: list[Item], alike: Callable[[Item, Item], bool]) -> list[list[Item]]:
    groups: list[list[Item]] = []
    for item in items:
        if group := next((group for group in groups if alike(group[0], item)), None):
            group.append(item)
        else:
            groups.append([item])
    return groups


def by_weighting(scans: list[Acquisition]) -> list[list[Acquisition]]:
    return clusters(scans, lambda one, other: one.main.is_weighted_like(other.main))


def delayed(scans: list[Acquisition]) -> list[Acquisition]:
    """Those whose first echo comes late, as it must after a pulse."""
    starts = sorted({scan.times[0] for scan in scans})
    gap, first = max(((late - early, late) for early, late in pairwise(starts)), default=(0, 0))
    return [scan for scan in scans if gap >= _LEAST_DELAY and scan.times[0] >= first]


def _is_flagged(scan: Acquisition) -> bool:
    image = scan.main.first
    stated = str(image.fields.get("MTState")).lower() == "true"
    return stated or bool(image.words("ScanOptions", "SequenceVariant") & {"MT", "MTC", "MT GEMS"})


@dataclass(frozen=True)
class _Evidence:
    is_late: bool
    is_flagged: bool
    is_listed: bool  # as pulsed, by the protocol, and not as a baseline too
    ratio: float | None
    reference: Acquisition | None

    @property
    def is_saturated(self) -> bool:
        return self.ratio is not None and self.ratio < _SATURATED

    @property
    def is_unchanged(self) -> bool:
        return self.ratio is not None and self.ratio > _UNCHANGED

    def __str__(self) -> str:
        if self.reference is None:
            return "has no baseline at its echo times to be compared with"
        return f"has {self.ratio:.0%} of the signal of {self.reference.label}"


def find_pulse(
    scans: list[Acquisition], protocol: ProtocolValues | None, findings: Findings
) -> bool:
    """Give each its role, baseline or pulse. False if the user has to be asked."""
    late = [] if protocol and protocol.is_ordinary else delayed(scans)
    flagged = [scan for scan in scans if _is_flagged(scan)]
    flagged = flagged if len(flagged) < len(scans) else []  # on all, the flag says nothing
    told = [scan for scan in scans if scan.said.get("role") in (PULSE, OPPOSITE)]
    baselines = [scan for scan in scans if scan not in late + told]
    evidence = {
        scan: _Evidence(
            scan in late,
            scan in flagged,
            listed_states(scan, protocol) == {True},
            *_dimming(scan, baselines),
        )
        for scan in scans
    }
    unsure: dict[Acquisition, str] = {}
    for scan in scans:
        scan.role, doubt = _judge(scan, evidence)
        if stated := scan.said.get("role"):
            if (
                (stated == BASELINE) != (scan.role == BASELINE)
                and not doubt
                and evidence[scan].ratio
            ):
                log.warning(
                    "The plan says %s for %s, which %s.", stated, scan.label, evidence[scan]
                )
            scan.role = stated
        elif doubt:
            unsure[scan] = doubt
    if not (late or flagged):
        unsure = _unjudged(scans, protocol) | unsure
    if unsure:
        findings.ask(
            "It is not clear which series have the pulse: "
            + "; ".join(f"{scan.label} {why}" for scan, why in unsure.items())
            + ".",
            {scan.main: {"role": scan.role} for scan in unsure},
        )
    return not unsure


def _judge(scan: Acquisition, evidence: dict[Acquisition, _Evidence]) -> tuple[str, str]:
    """The likelier role, and any reason to doubt it."""
    own = evidence[scan]
    late = [each for each in evidence.values() if each.is_late]
    # Saturation fades as the flip angle grows, so it must show wherever a larger angle shows it.
    saturated = [other.main.flip or 0 for other, each in evidence.items() if each.is_saturated]
    must_show = max(saturated, default=0) >= (scan.main.flip or 0)
    if own.is_late:
        borne_out = any(each.is_saturated or each.is_flagged or each.is_listed for each in late)
        contradicted = own.is_unchanged and must_show
        return PULSE, f"starts late, but {own}" if contradicted or not borne_out else ""
    if late:
        flag = "is marked as MT, but its first echo is not delayed" if own.is_flagged else ""
        return BASELINE, flag or (f"starts early, but {own}" if own.is_saturated else "")
    if own.is_flagged or own.is_saturated:
        return PULSE, ""
    if own.ratio is None or own.is_unchanged:
        return PULSE if own.is_listed else BASELINE, ""
    return PULSE, str(own) if must_show or not saturated else ""


def _dimming(
    scan: Acquisition, candidates: list[Acquisition]
) -> tuple[float | None, Acquisition | None]:
    """Against the brightest candidate at its flip angle. A longer TR could only brighten it."""
    longest = (scan.main.repetition_time or 0) * 1.001
    ratios = [
        (ratio, other)
        for other in candidates
        if other is not scan
        and abs((other.main.flip or 0) - (scan.main.flip or 0)) < 0.06
        and (other.main.repetition_time or 0) <= longest
        and (ratio := brightness(scan, other)) is not None
        and (ratio < _SATURATED or other.main.is_weighted_like(scan.main))
    ]
    return min(ratios, key=lambda each: each[0], default=(None, None))


def _unjudged(scans: list[Acquisition], protocol: ProtocolValues | None) -> dict[Acquisition, str]:
    """Where only the images tell, a flip angle at which none is dimmer is left open.

    The exception is the usual MPM, in which one flip angle has the pulse.
    """
    flips = {scan.main.flip for scan in scans if scan.role != BASELINE}
    return {
        scan: "is not dimmer than any other series at its flip angle"
        for scan in scans
        if len(flips) > 1
        and scan.main.flip not in flips
        and "role" not in scan.said
        and listed_states(scan, protocol) != {False}
    }
