"""Notes in logs/ of why the last run of a subject, a session or a scan set failed."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ...errors import McbtsError
from ...formats.atomic import write_text
from ...formats.text import read_text
from ...inputs.scans import Entities
from .entry import entities_of


def note_failure(output_dir: Path, entities: Entities, reason: str) -> None:
    with suppress(OSError):  # the disk may be the reason
        write_text(output_dir / "logs" / f"{entities.prefix}.failed", reason + "\n")


def clear_failures(output_dir: Path, subject: str, mended: Callable[[Entities], bool]) -> None:
    for path in (output_dir / "logs").glob(f"sub-{subject}[._]*failed"):
        if mended(entities_of(path.stem, subject)):
            path.unlink(missing_ok=True)


def failures(output_dir: Path) -> dict[Entities, str]:
    found = {}
    for path in sorted((output_dir / "logs").glob("sub-*.failed")):
        subject = path.stem.split("_")[0].removeprefix("sub-")
        with suppress(McbtsError):
            found[entities_of(path.stem, subject)] = read_text(path).strip()
    return found
