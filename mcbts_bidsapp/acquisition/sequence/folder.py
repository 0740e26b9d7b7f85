"""The folder that goes to the scanner: a Pulseq file for each series, and protocol.toml."""

import logging
from filecmp import cmp
from pathlib import Path
from tempfile import TemporaryDirectory

from ...errors import CannotCreateError
from ...inputs.settings.protocol_file import format_protocol
from ...physics.protocol import Protocol
from .encoding import Encoding
from .scanner import Scanner
from .schedule import Schedule, schedule
from .writer import build_series

log = logging.getLogger(__name__)


def file_names(played: Schedule) -> list[str]:
    """The name of each series' file. They sort in the order of scanning."""
    return [
        f"{number:02d}_flip-{series.flip_angle:02.0f}_mt-{'on' if series.pulse else 'off'}"
        f"{'_neg' if series.pulse and series.pulse.offset < 0 else ''}.seq"
        for number, series in enumerate((each.series for each in played.repetitions), start=1)
    ]


def write_sequence(
    folder: Path,
    protocol: Protocol,
    encoding: Encoding,
    scanner: Scanner | None = None,
    *,
    pulseq_version: str = "1.5",
    overwrite: bool = False,
) -> Schedule:
    """Write a .seq for each series and protocol.toml, and return what they play.

    Raw data cannot be reconstructed without the files that they were scanned with, so files that
    differ are replaced only with `overwrite`. A refusal leaves the folder as it was.
    """
    played = schedule(protocol, encoding, scanner or Scanner())
    names = file_names(played)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = TemporaryDirectory(prefix=".partial-", dir=folder)
    except OSError as error:
        raise CannotCreateError(
            f"{folder}: cannot be written ({error.strerror}). Choose another folder."
        ) from error
    with scratch:
        new = Path(scratch.name)
        for number, name in enumerate(names, start=1):
            build_series(played, number).write(
                str(new / name),
                remove_duplicates=False,
                check_timing=False,  # slow, and it passes wrong timing: the tests read files back
                v141_compat=pulseq_version == "1.4",
            )
            log.info("Built %s (%d of %d)", name, number, len(names))
        (new / "protocol.toml").write_text(format_protocol(played.protocol), encoding="utf-8")
        differing = [
            old
            for old in sorted([*folder.glob("*.seq"), *folder.glob("protocol.toml")])
            if not ((new / old.name).exists() and cmp(old, new / old.name, shallow=False))
        ]
        if differing and not overwrite:
            raise CannotCreateError(
                f"{differing[0]}: belongs to another sequence or protocol, and a scan needs its "
                "own files to be reconstructed. Choose another folder, or give --overwrite."
            )
        for old in differing:
            old.unlink()
        for path in list(new.iterdir()):
            path.replace(folder / path.name)
    return played
