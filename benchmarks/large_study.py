"""A study of 1,000 subjects, all links to one: an array task's start-up, and the group level."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SUBJECTS = 1000


def timed(*arguments: str | Path) -> str:
    command, started = [sys.executable, "-m", "mcbts_bidsapp", *arguments], time.perf_counter()
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, stdout=quiet, stderr=quiet) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return f"{time.perf_counter() - started:6.1f} s {usage.ru_maxrss * 1.024e-3:6.0f} MB"


def multiply(root: Path) -> None:
    files = [*root.glob("sub-01.html"), *root.glob("sub-01/**/*.*")]
    for number in range(2, SUBJECTS + 1):
        for path in files:
            link = root / str(path.relative_to(root)).replace("sub-01", f"sub-{number:02d}")
            link.parent.mkdir(parents=True, exist_ok=True)
            link.hardlink_to(path)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        raw, output = Path(scratch) / "in", Path(scratch) / "out"
        tools = Path(sys.executable).with_name("mcbts-tools")
        subprocess.run(
            [tools, "phantom", raw, "--resolution", "5"], check=True, capture_output=True
        )
        timed(raw, output, "participant")
        check = (raw, output, "participant", "--participant-label", "01", "--dry-run")
        print(f"Checking a subject that is alone   {timed(*check)}")
        multiply(raw)
        print(f"Checking one of {SUBJECTS:,} subjects     {timed(*check)}")
        multiply(output)
        rows = "".join(f"sub-{number:02d}\t{number % 2}\n" for number in range(1, SUBJECTS + 1))
        (raw / "participants.tsv").write_text(f"participant_id\tgroup\n{rows}")
        print(
            "The group level, with --group-by  ", timed(raw, output, "group", "--group-by", "group")
        )
