"""A study of 1,000 subjects: an array task's start-up, and the group level.

The images are links to those of one subject, and the regional tables are simulated.
"""

import argparse
import os
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from mcbts_bidsapp.imaging.brain.regions import PAPER_REGIONS, REMAINDERS
from mcbts_bidsapp.outputs.derivatives.maps import TABULATED
from mcbts_bidsapp.studies.phantom.dataset import write_phantom
from tests.group.studies import cohort, plant, simulate, write_people, write_results
from tests.helpers import COMMAND, SLAB, copy_subject

SUBJECTS = 1000
HALVES = [f"{name}_{side}" for name in PAPER_REGIONS[2:] for side in ("left", "right")]
REGIONS = [*PAPER_REGIONS, *REMAINDERS, "white_matter", "grey_matter", *HALVES]


def timed(*arguments: str | Path) -> str:
    started, quiet = time.perf_counter(), subprocess.DEVNULL
    with subprocess.Popen([*COMMAND, *arguments], stdout=quiet, stderr=quiet) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    seconds = f"{time.perf_counter() - started:6.1f} s {usage.ru_utime + usage.ru_stime:6.1f} CPU s"
    return f"{seconds} {usage.ru_maxrss * 1.024e-3:6.0f} MB"


def multiply(raw: Path, output: Path, sessions: int) -> None:
    people = cohort(SUBJECTS, range(1, sessions + 1) if sessions > 1 else [None])
    rows = simulate(people, REGIONS, dict.fromkeys(TABULATED, (10.0, 0.8)))
    plant(rows, "group == 'patient' and session_id != 'ses-1'", 0.9)
    for number in range(2, SUBJECTS + 1):
        copy_subject(raw, f"{number:02d}", os.link)
    write_people(raw, rows)
    write_results(output, rows, copy=os.link)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=1)
    sessions = parser.parse_args().sessions
    with tempfile.TemporaryDirectory() as scratch:
        raw, output = Path(scratch) / "in", Path(scratch) / "out"
        write_phantom(raw, replace(SLAB, sessions=sessions))
        timed(raw, output, "participant")
        check = (raw, output, "participant", "--participant-label", "01", "--dry-run")
        print(f"Checking a subject that is alone {timed(*check)}")
        multiply(raw, output, sessions)
        print(f"Checking one of {SUBJECTS:,} subjects   {timed(*check)}")
        model = ("--group-by", "group", "--covariates", "age", "sex")
        print(f"The group level, with covariates {timed(raw, output, 'group', *model)}")
        assert f"{SUBJECTS} subjects" in (output / "group.html").read_text()
