"""Of pulsed acquisitions with one weighting, which are repeats and which the opposite offset."""

import logging
import re
from contextlib import suppress

from ...inputs.settings.fields import parse_field
from ...inputs.settings.protocol_file import ProtocolValues
from .acquisitions import Acquisition
from .comparison import brightness, phase_step
from .findings import UNKNOWN, Findings
from .plan_file import BASELINE, OPPOSITE, PULSE
from .pulse import by_weighting

log = logging.getLogger(__name__)

_OFFSET = "MTOffsetFrequency"
_SHORTEST_PULSE = 0.003  # s, between excitation and readout
# In radians. The paper's pulse parts the two offsets by 0.8.
_REPEATED, _REVERSED = 0.1, 0.2
_OPPOSITE_NAME = re.compile(r"(?i)neg|minus|opp|(?<![a-z0-9])(-\d|m\d+k)")


def _is_stated(scan: Acquisition) -> bool:
    given = scan.main.first.fields | scan.said
    with suppress(ValueError):
        return "role" in scan.said or bool(parse_field(_OFFSET, given.get(_OFFSET)))
    return False


def find_opposites(
    scans: list[Acquisition], protocol: ProtocolValues | None, findings: Findings
) -> bool:
    """Change the role of those at the opposite offset. False if the user has to be asked."""
    weightings = by_weighting([scan for scan in scans if scan.role != BASELINE])
    baselines = by_weighting([scan for scan in scans if scan.role == BASELINE])
    whole_repeats = min(map(len, weightings + baselines))
    settled = [twins[0] for twins in weightings if len(twins) == 1]
    asked = len(findings.problems)
    for twins in weightings:
        if len(twins) == 1 or all(map(_is_stated, twins)):
            continue
        # A pulse before the excitation leaves no phase, and such scans have no offset pair.
        before = (protocol and protocol.is_ordinary) or twins[0].times[0] < _SHORTEST_PULSE
        if why := _unequal(twins):
            findings.ask(
                f"{why}, so their pulses differ. Each needs its own values, or to be skipped.",
                {scan.main: {"role": PULSE, _OFFSET: UNKNOWN} for scan in twins},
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
            findings.ask(
                f"{' and '.join(scan.label for scan in twins)} have the pulse and the same "
                f"weighting. They may be repeats or the two offsets, and {why}.",
                {scan.main: {"role": OPPOSITE if scan is guess else PULSE} for scan in twins},
            )
    return len(findings.problems) == asked


def _unequal(twins: list[Acquisition]) -> str:
    for scan in twins[1:]:
        ratio = brightness(scan, twins[0]) or 1
        if not 0.88 < ratio < 1 / 0.88:  # MT asymmetry and drifting gain stay well within this
            return f"{scan.label} has {ratio:.0%} of the signal of {twins[0].label}"
    return ""


def _sides(twins: list[Acquisition]) -> list[list[Acquisition]]:
    """Those at one offset, and any at the other. Empty if their phase does not tell."""
    measured = [scan for scan in twins if scan.has_phase]
    steps = {scan: phase_step(measured[0], scan) for scan in measured[1:]}
    if not steps or any(
        step is None or _REPEATED < abs(step) < _REVERSED for step in steps.values()
    ):
        return []
    others = [scan for scan, step in steps.items() if abs(step or 0) >= _REVERSED]
    if not others:
        return [twins] if len(measured) == len(twins) else []
    if any(abs(phase_step(others[0], scan) or 0) > _REVERSED for scan in others[1:]):
        return []
    return [[scan for scan in measured if scan not in others], others]


def _is_named_opposite(scan: Acquisition) -> bool:
    return bool(_OPPOSITE_NAME.search(scan.main.first.name))


def _opposite_side(sides: list[list[Acquisition]], rest: list[Acquisition]) -> list[Acquisition]:
    """The side that the other pulsed series do not share. B1+ is the same either way."""
    orders = [scan.main.order for scan in rest]

    def is_unlike_in_phase(side: list[Acquisition]) -> bool:
        steps = (phase_step(side[0], other) for other in rest if other.has_phase)
        return any(step is not None and abs(step) >= _REVERSED for step in steps)

    def stands_apart(side: list[Acquisition]) -> bool:
        return not orders or not min(orders) < side[0].main.order < max(orders)

    for is_opposite in (
        lambda side: not any(map(_is_stated, side)),
        is_unlike_in_phase,
        lambda side: _is_named_opposite(side[0]),
    ):
        if len(chosen := [side for side in sides if is_opposite(side)]) == 1:
            return chosen[0]
    opposite = max(sides, key=lambda side: (stands_apart(side), side[0].main.order))
    log.warning(
        "Of the two offsets, %s is taken as the opposite one, by the order of scanning alone. "
        "B1+ does not depend on this, but the sign of the MT asymmetry does; --plan can change it.",
        opposite[0].label,
    )
    return opposite
