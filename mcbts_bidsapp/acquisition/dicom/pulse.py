"""Which series have the off-resonance pulse, and which of those have it at the opposite offset."""

import logging
import re
from itertools import pairwise

from ...inputs import headers
from ...inputs.settings.fields import agree
from ...inputs.settings.protocol_file import ProtocolValues
from ...lists import clusters, grouped
from .decisions import UNKNOWN, Decisions
from .plan import BASELINE, OPPOSITE, PULSE
from .sequence_values import listed_states, own_values
from .series import ScannedSeries

log = logging.getLogger(__name__)

_LEAST_DELAY = 0.002  # s, of the first echo by a pulse before the readout
_SHORTEST_PULSE = 0.003  # s, between excitation and readout
# Signal over a baseline's. In a head the paper's pulse leaves 0.8 at 7° and 0.94 at 40°.
_SATURATED, _UNCHANGED = 0.92, 0.96
_SAME_PULSE = 0.88  # MT asymmetry and a drifting gain leave two series' ratio well above this
_REPEATED, _REVERSED = 0.1, 0.2  # rad; the paper's pulse parts the two offsets by 0.8
_OPPOSITE_NAME = re.compile(r"(?i)neg|minus|opp|(?<![a-z0-9])(-\d|m\d+k)")


def by_weighting(scans: list[ScannedSeries]) -> list[list[ScannedSeries]]:
    """Groups of one flip angle and repetition time."""
    return clusters(scans, lambda one, other: one.main.is_weighted_like(other.main))


def delayed(scans: list[ScannedSeries]) -> list[ScannedSeries]:
    """Those whose first echo comes late, as it must after a pulse."""
    starts = sorted({scan.times[0] for scan in scans} - {0})
    gap, first = max(((late - early, late) for early, late in pairwise(starts)), default=(0, 0))
    return [scan for scan in scans if gap >= _LEAST_DELAY and scan.times[0] >= first]


def find_pulse(
    scans: list[ScannedSeries], protocol: ProtocolValues | None, decisions: Decisions
) -> bool:
    """Give each its role, baseline or pulse. False if the user has to be asked."""
    late = [] if protocol and protocol.is_ordinary else delayed(scans)
    flagged = _flagged(scans)
    told = [scan for scan in scans if scan.stated.get("role") in (PULSE, OPPOSITE)]
    baselines = [scan for scan in scans if scan not in late + told]
    dimming = {scan: _dimming(scan, baselines) for scan in scans}
    saturated = [scan for scan in scans if (dimming[scan][0] or 1) < _SATURATED]
    listed = [scan for scan in scans if listed_states(scan, protocol) == {True}]

    def judge(scan: ScannedSeries) -> tuple[str, str]:
        """The likelier role, and what speaks against it, if anything."""
        ratio, compared = dimming[scan]
        # Saturation fades as the angle grows, so it must show wherever a larger angle shows it.
        must_show = any(other.main.flip >= scan.main.flip for other in saturated)
        if scan in late:
            is_borne_out = set(late) & {*saturated, *flagged, *listed}
            is_sure = is_borne_out and not (ratio > _UNCHANGED and must_show)
            return PULSE, "" if is_sure else f"starts late, but {compared}"
        if late and scan in flagged:
            return BASELINE, "is marked as MT, but its first echo is not delayed"
        if late:
            return BASELINE, f"starts early, but {compared}" if scan in saturated else ""
        if scan in flagged or scan in saturated:
            return PULSE, ""
        if not 0 < ratio <= _UNCHANGED:
            return PULSE if scan in listed else BASELINE, ""
        return PULSE, compared if must_show or not saturated else ""

    unsure: dict[ScannedSeries, str] = {}
    for scan, (ratio, compared) in dimming.items():
        role, objection = judge(scan)
        scan.role = scan.stated.get("role", role)
        if objection and "role" not in scan.stated:
            unsure[scan] = objection
        elif (scan.role == BASELINE) != (role == BASELINE) and ratio and not objection:
            log.warning("%s is given the role %s, but %s.", scan.label, scan.role, compared)
        elif role == PULSE and not (late or flagged or protocol or "role" in scan.stated):
            log.warning("%s is taken to have the pulse, only since it %s.", scan.label, compared)
    # Where only the images tell, a flip angle at which none is dimmer is left open. The exception
    # is the usual MPM, in which one flip angle has the pulse.
    flips = {scan.main.flip for scan in scans if scan.role != BASELINE}
    for scan in scans if len(flips) > 1 and not (late or flagged) else ():
        is_settled = "role" in scan.stated or listed_states(scan, protocol) == {False}
        if scan.main.flip not in flips and not is_settled:
            unsure.setdefault(scan, "is not dimmer than any other series at its flip angle")
    if unsure:
        reasons = "; ".join(f"{scan.label} {why}" for scan, why in unsure.items())
        decisions.ask(
            f"It is not clear which series have the pulse: {reasons}.",
            {scan.main: {"role": scan.role} for scan in unsure},
        )
    return not unsure


def _flagged(scans: list[ScannedSeries]) -> list[ScannedSeries]:
    """Those whose header tells of MT. That says nothing if all do, or of dynamics that share it."""
    fields = {scan: scan.main.first.fields for scan in scans}
    marked = [
        s for s, it in fields.items() if headers.flag(it, "MTState") or headers.has_mt_option(it)
    ]
    dynamics = grouped(marked, lambda scan: (scan.main.first.series, scan.main.flip))
    flagged = [own[0] for own in dynamics.values() if len(own) == 1]
    return flagged if len(marked) < len(scans) else []


def _dimming(scan: ScannedSeries, candidates: list[ScannedSeries]) -> tuple[float, str]:
    """Its signal over the brightest candidate's at its flip angle, or 0; and that in words."""
    ratios = [
        (ratio, f"has {ratio:.0%} of the signal of {other.label}")
        for other in candidates
        if other is not scan
        and agree("FlipAngle", other.main.flip, scan.main.flip)
        and other.main.repetition_time <= scan.main.repetition_time * 1.001
        and (ratio := scan.brightness_over(other))
        and (ratio < _SATURATED or other.main.repeats_like(scan.main))  # a longer TR brightens
    ]
    return min(ratios, default=(0, "has no baseline at its echo times to be compared with"))


def find_opposites(
    scans: list[ScannedSeries], protocol: ProtocolValues | None, decisions: Decisions
) -> bool:
    """Tell the opposite offset from a repeat, and change its role. False if the user is asked."""
    weightings = by_weighting([scan for scan in scans if scan.role != BASELINE])
    baselines = by_weighting([scan for scan in scans if scan.role == BASELINE])
    whole_repeats = min(map(len, weightings + baselines))
    settled = [twins[0] for twins in weightings if len(twins) == 1]
    asked = len(decisions.problems)
    for twins in (it for it in weightings if len(it) > 1 and not all(map(_is_stated, it))):
        # A pulse before the excitation leaves no phase, and such scans have no offset pair.
        before = (protocol and protocol.is_ordinary) or twins[0].times[0] < _SHORTEST_PULSE
        ratios = ((scan, scan.brightness_over(twins[0]) or 1) for scan in twins[1:])
        if odd := next((it for it in ratios if not _SAME_PULSE < it[1] < 1 / _SAME_PULSE), None):
            decisions.ask(
                f"{odd[0].label} has {odd[1]:.0%} of the signal of {twins[0].label}, so their "
                "pulses differ. Each needs its own values, or to be skipped.",
                {scan.main: {"role": PULSE, "MTOffsetFrequency": UNKNOWN} for scan in twins},
            )
        elif before or any(scan.role == OPPOSITE for scan in twins):
            continue
        elif sides := _sides(twins):
            for scan in _opposite_side(sides, settled) if len(sides) == 2 else ():
                scan.role = OPPOSITE
            settled += [scan for scan in twins if scan.role == PULSE]
        elif len(twins) > whole_repeats:
            guess = max(twins, key=lambda scan: (_is_named_opposite(scan), scan.main.order))
            lacking = [scan.label for scan in twins if not scan.has_phase]
            why = f"{lacking[0]} has no phase" if lacking else "their phase does not tell"
            decisions.ask(
                f"{' and '.join(scan.label for scan in twins)} have the pulse and the same "
                f"weighting. They may be repeats or the two offsets, and {why}.",
                {scan.main: {"role": OPPOSITE if scan is guess else PULSE} for scan in twins},
            )
    return len(decisions.problems) == asked


def _is_stated(scan: ScannedSeries) -> bool:
    return "role" in scan.stated or "MTOffsetFrequency" in own_values(scan)


def _is_named_opposite(scan: ScannedSeries) -> bool:
    return bool(_OPPOSITE_NAME.search(scan.main.first.name))


def _sides(twins: list[ScannedSeries]) -> list[list[ScannedSeries]]:
    """Those at one offset, and any at the other. Empty if their phase does not tell."""
    measured = [scan for scan in twins if scan.has_phase]
    steps = {scan: measured[0].phase_over(scan) for scan in measured[1:]}
    if not steps or any(it is None or _REPEATED < abs(it) < _REVERSED for it in steps.values()):
        return []
    if not (others := [scan for scan, step in steps.items() if abs(step or 0) >= _REVERSED]):
        return [twins] if len(measured) == len(twins) else []
    if any(abs(others[0].phase_over(scan) or 0) > _REVERSED for scan in others[1:]):
        return []
    return [[scan for scan in measured if scan not in others], others]


def _opposite_side(
    sides: list[list[ScannedSeries]], rest: list[ScannedSeries]
) -> list[ScannedSeries]:
    """The side that the other pulsed series do not share. B1+ is the same either way."""
    for is_opposite in (
        lambda side: not any(map(_is_stated, side)),
        lambda side: any(abs(side[0].phase_over(other) or 0) >= _REVERSED for other in rest),
        lambda side: _is_named_opposite(side[0]),
    ):
        if len(chosen := list(filter(is_opposite, sides))) == 1:
            return chosen[0]
    orders = [scan.main.order for scan in rest] or [()]
    apart = [side for side in sides if not min(orders) < side[0].main.order < max(orders)]
    opposite = max(apart or sides, key=lambda side: side[0].main.order)
    log.warning(
        "Of the two offsets, %s is taken as the opposite one, by the order of scanning alone. "
        "B1+ does not depend on this, but the sign of the MT asymmetry does; --plan can change it.",
        opposite[0].label,
    )
    return opposite
