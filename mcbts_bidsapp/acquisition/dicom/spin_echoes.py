"""Multi-echo spin-echo scans, and their names."""

import logging

from ...estimation.options import MIN_ECHOES
from .acquisitions import Acquisition, choose_copies
from .comparison import decays
from .findings import UNKNOWN, Findings
from .naming import add_echoes
from .runs import run_labels

log = logging.getLogger(__name__)


def sort_spin_echoes(scans: list[Acquisition], findings: Findings) -> None:
    runs = []
    for scan in scans:
        choose_copies([scan])
        if len(scan.times) < MIN_ECHOES:
            scan.pass_over(f"a T2 spectrum needs {MIN_ECHOES} echoes")
            if len(scan.times) > 2 or "role" in scan.said:
                findings.shortfalls.append(
                    f"{scan.label}: no complete scan. It has {len(scan.times)} spin echoes, and a "
                    f"T2 spectrum needs {MIN_ECHOES}."
                )
        elif scan.main.is_timed or _space_evenly(scan, findings):
            runs.append([scan])
    for (scan,), label in zip(runs, run_labels(runs), strict=True):
        time = scan.main.repetition_time
        scan.values = {"RepetitionTimeExcitation": time} if time else {}
        findings.entries[scan.main] = {"role": "spin-echo"}
        for part, train in scan.parts.items():
            entity = f"_part-{part}" if len(scan.parts) > 1 else ""
            add_echoes(scan, train, f"{label}echo-{{}}{entity}_MESE", findings)


def _space_evenly(scan: Acquisition, findings: Findings) -> bool:
    """Where the header gives the first time alone. The fit allows no other spacing."""
    first = scan.times[0]
    times = [round(first * echo, 7) for echo in range(1, len(scan.times) + 1)]
    if not (first and len(set(scan.times)) == 1 and decays(scan.main.images)):
        findings.ask(
            f"The header of {scan.label} does not give each echo its own time, in seconds.",
            {train: {"EchoTime": [UNKNOWN] * len(train.images)} for train in scan.parts.values()},
        )
        return False
    log.warning(
        "%s gives one echo time for its %d echoes, which are taken to be %g ms apart. If that is "
        "wrong, give EchoTime with --plan.",
        *(scan.label, len(times), first * 1000),
    )
    for train in scan.parts.values():
        train.said["EchoTime"] = times[: len(train.images)]
    return True
