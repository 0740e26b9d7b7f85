"""Repeats: whole ones become runs, and of a single series that was repeated one is used."""

import logging

from .acquisitions import Acquisition

log = logging.getLogger(__name__)


def into_runs(slots: list[list[Acquisition]]) -> list[list[Acquisition]]:
    """Each slot holds the repeats of one series, in the order of scanning."""
    count = min(map(len, slots))
    for slot in slots:
        # A series is mostly repeated because something went wrong, so the later one wins a tie.
        ranked = sorted(slot, key=lambda scan: (scan.has_phase, len(scan.times), scan.main.order))
        for spare in ranked[:-count]:
            slot.remove(spare)
            spare.pass_over(f"repeated as {ranked[-1].label}")
            log.warning(
                "%s and %s repeat one series, and the latter is used. To use the former, skip "
                "the latter with --plan.",
                *(spare.label, ranked[-1].label),
            )
    return [list(run) for run in zip(*slots, strict=True)]


def run_labels(runs: list[list[Acquisition]]) -> list[str]:
    """As in "run-2_", or nothing for an only run. The plan's numbers come first."""
    stated = [next((s.said["run"] for s in run if "run" in s.said), None) for run in runs]
    if stated == [None]:
        return [""]
    free = (number for number in range(1, 2 * len(runs) + 1) if number not in stated)
    return [f"run-{number or next(free)}_" for number in stated]
