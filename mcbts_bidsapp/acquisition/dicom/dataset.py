"""Adding to a BIDS dataset, and overwriting nothing in it."""

import gzip
import json
import logging
from pathlib import Path
from typing import Any

from ...errors import CannotCreateError, McbtsError
from ...formats.atomic import write_bytes, write_json, write_text
from ...formats.text import MISSING, read_json, read_table
from ...inputs.scans import Entities
from ...parallel import thread_map
from .findings import Target
from .sidecars import nifti_of, sidecar_of

log = logging.getLogger(__name__)

_README = """\
This dataset holds MC BTS scans, as sorted by `mcbts-tools import`.

BIDS has no suffix for MC BTS, so its gradient echoes are filed as MPM: mt-on has the off-resonance
pulse, and acq-btsneg has it at the opposite offset. Multi-echo spin echoes are filed as MESE.
"""


def check_destination(bids_dir: Path, source: Path) -> None:
    if bids_dir.resolve().is_relative_to(source.resolve()):
        raise CannotCreateError(
            f"{bids_dir}: lies inside {source}, which is never changed. Name a folder outside it."
        )
    if bids_dir.exists() and not bids_dir.is_dir():
        raise CannotCreateError(f"{bids_dir}: is not a folder. Name a new one, or a dataset.")
    description = bids_dir / "dataset_description.json"
    if description.exists() and read_json(description).get("DatasetType") == "derivative":
        raise CannotCreateError(f"{bids_dir}: holds results. Name the raw dataset instead.")


def _stem(bids_dir: Path, entities: Entities, target: Target) -> Path:
    return bids_dir / entities.folder / target.folder / f"{entities.prefix}_{target.name}"


def still_to_write(
    bids_dir: Path, entities: Entities, targets: list[Target], threads: int
) -> list[Target]:
    """Those that the dataset lacks, so that an interrupted import can be run again."""

    def clash(target: Target) -> str:
        stem = _stem(bids_dir, entities, target)
        plain, packed, sidecar = (Path(f"{stem}{end}") for end in (".nii", ".nii.gz", ".json"))
        for path in (path for path in (plain, packed) if path.exists() or path.is_symlink()):
            if not _holds(path, target):
                return f"{path}: exists, and holds another image"
        if sidecar.exists():
            there = read_json(sidecar)
            ours = json.loads(json.dumps(target.values))
            if name := next((name for name in ours if there.get(name) != ours[name]), None):
                return f"{sidecar}: exists, with {name} {there.get(name, 'absent')}"
        return ""

    if clashes := [each for each in thread_map(clash, targets, threads) if each]:
        more = f" (and {len(clashes) - 1} more)" if len(clashes) > 1 else ""
        raise CannotCreateError(
            f"{clashes[0]}{more}. Nothing is overwritten, and nothing was written. Check "
            "--participant-label; give another visit a --session-label, or a repeat its `run` in "
            "--plan. To replace the earlier import, delete its files first."
        )
    return [
        target
        for target in targets
        if not any(
            Path(f"{_stem(bids_dir, entities, target)}{end}").exists()
            for end in (".nii", ".nii.gz")
        )
    ]


def _holds(path: Path, target: Target) -> bool:
    try:
        content = path.read_bytes()
        there = gzip.decompress(content) if path.suffix == ".gz" else content
    except (OSError, EOFError):
        return False
    return there == gzip.decompress(nifti_of(target))


def write_dataset(
    bids_dir: Path,
    entities: Entities,
    targets: list[Target],
    description: dict[str, Any],
    threads: int,
) -> None:
    def write(target: Target) -> None:
        stem = _stem(bids_dir, entities, target)
        if not (sidecar := Path(f"{stem}.json")).exists():
            write_json(sidecar, sidecar_of(target))
        write_bytes(Path(f"{stem}.nii.gz"), nifti_of(target))  # last: it marks the pair as whole

    if not (path := bids_dir / "dataset_description.json").exists():
        write_json(path, description)
        if not any(bids_dir.glob("README*")):
            write_text(bids_dir / "README", _README)
    thread_map(write, targets, threads)
    _list_participant(bids_dir, f"sub-{entities.subject}")


def _list_participant(bids_dir: Path, subject: str) -> None:
    """The table is only ever appended to, so the user's own columns stay as they are."""
    path = bids_dir / "participants.tsv"
    if not path.exists():
        subjects = sorted(folder.name for folder in bids_dir.glob("sub-*") if folder.is_dir())
        write_text(path, "\n".join(["participant_id", *subjects, ""]))
        return
    try:
        if any(row["participant_id"] == subject for row in read_table(path, ["participant_id"])):
            return
    except McbtsError as error:
        log.warning("%s Then add %s to it.", error, subject)
        return
    content = path.read_bytes()
    columns = content.removeprefix(b"\xef\xbb\xbf").splitlines()[0].split(b"\t")
    if b"participant_id" not in columns:
        log.warning("%s: is not plain tab-separated text. Add %s to it yourself.", path, subject)
        return
    newline = next((end for end in (b"\r\n", b"\r") if end in content), b"\n")
    row = "\t".join(subject if name == b"participant_id" else MISSING for name in columns).encode()
    with path.open("ab") as file:
        file.write((b"" if content.endswith((b"\n", b"\r")) else newline) + row + newline)
