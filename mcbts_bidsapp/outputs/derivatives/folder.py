"""The output folder as a whole: whether it may be written to, and its description."""

import fcntl
import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ... import __version__
from ...errors import CannotCreateError, DataError, McbtsError, UsageError
from ...formats.atomic import write_text
from ...formats.text import read_json, read_text
from .names import RECORD

log = logging.getLogger(__name__)

BIDS_VERSION = "1.11.1"
FORMAT_VERSION = 2

_IGNORED = (
    "*_fractionmap.*",
    "*_ratemap.*",
    "*_shiftmap.*",
    "*_residualmap.*",
    "*_stats.*",
    "*_signals.*",
    f"*_{RECORD}",
    "*.html",
    "/group",
)


def check_output_folder(output_dir: Path, bids_dir: Path, supplied: tuple[Path, ...] = ()) -> None:
    """Refuse a folder where we would write over something that is not ours. Writes nothing."""
    output, raw = output_dir.resolve(), bids_dir.resolve()
    inside_subject = output.is_relative_to(raw) and any(
        part.startswith("sub-") for part in output.relative_to(raw).parts[:1]
    )
    if (output == raw or inside_subject) and not is_ours(raw):
        raise UsageError(
            f"{output_dir}: OUTPUT_DIR is the input, or one of its subjects, and raw data is "
            "never written to. Choose another folder, such as "
            f"{bids_dir / 'derivatives' / 'mcbts'}."
        )
    if output in (folder.resolve() for folder in supplied):
        raise UsageError(
            f"{output_dir}: OUTPUT_DIR is also given as --derivatives. Choose another."
        )
    nearest = next(folder for folder in (output, *output.parents) if os.path.lexists(folder))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise CannotCreateError(
            f"{output_dir}: OUTPUT_DIR cannot be written, since {nearest} is not a writable "
            "folder. Choose another, or check the container's mounts."
        )
    if (description := output_dir / "dataset_description.json").exists():
        if not is_ours(output_dir):
            raise UsageError(
                f"{description}: OUTPUT_DIR holds a dataset that mcbts did not make. Choose a "
                "folder of its own."
            )
        check_format(description, _described(output_dir, "GeneratedBy", 0, "FormatVersion"))


def _described(folder: Path, *keys: str | int) -> Any:
    """A value of a dataset's description, or None."""
    with suppress(McbtsError, LookupError, TypeError):
        value: Any = read_json(folder / "dataset_description.json")
        for key in keys:
            value = value[key]
        return value
    return None


def is_ours(folder: Path) -> bool:
    """Whether it is an output folder of mcbts."""
    name, version = (_described(folder, "GeneratedBy", 0, key) for key in ("Name", "FormatVersion"))
    return name == "mcbts" and version is not None


def holds_subjects(bids_dir: Path) -> bool:
    """Whether a folder holds raw subjects. The group level can be run without any."""
    return any(bids_dir.glob("sub-*/")) and not is_ours(bids_dir)


def dataset_name(bids_dir: Path) -> str | None:
    """The Name in a dataset's description, if it has one."""
    return str(_described(bids_dir, "Name") or "").strip() or None


def described_source(output_dir: Path) -> tuple[str | None, str | None]:
    """The raw dataset's URI and name, as of the last run."""
    place = _described(output_dir, "DatasetLinks", "raw")
    return place, _described(output_dir, "GeneratedBy", 0, "SourceName")


def check_format(path: Path, version: object) -> None:
    """Refuse a file whose FormatVersion is later than ours."""
    if not (isinstance(version, int) and version <= FORMAT_VERSION):
        raise DataError(
            f"{path}: FormatVersion is {version}, and this mcbts reads up to {FORMAT_VERSION}. "
            "Upgrade mcbts."
        )


def make_folder(folder: Path) -> None:
    """Create a folder and its parents, or say why that cannot be done."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CannotCreateError(
            f"{folder}: cannot be created ({error.strerror}). Choose another."
        ) from error


def describe_dataset(output_dir: Path, bids_dir: Path) -> None:
    """Write dataset_description.json and .bidsignore, which are the same for every array task."""
    maker = {"Name": "mcbts", "Version": __version__, "FormatVersion": FORMAT_VERSION}
    name = "MC BTS three-pool and myelin water maps"
    defaults = {"Name": name, "BIDSVersion": BIDS_VERSION, "DatasetType": "derivative"}
    ours = {
        "GeneratedBy": [maker | {"SourceName": dataset_name(bids_dir)}],
        "DatasetLinks": {"raw": bids_dir.resolve().as_uri()},
    }
    make_folder(output_dir)
    path, ignore = output_dir / "dataset_description.json", output_dir / ".bidsignore"
    # What the user added, such as authors, stays.
    before = read_json(path) if path.exists() else {}
    if (after := defaults | before | ours) != before:
        write_text(path, json.dumps(after, indent=2) + "\n")
    lines = read_text(ignore).splitlines() if ignore.exists() else []
    if missing := [line for line in _IGNORED if line not in lines]:
        write_text(ignore, "\n".join([*lines, *missing]) + "\n")


@contextmanager
def task_lock(output_dir: Path, name: str) -> Iterator[None]:
    """Make a second task on the work of this name wait. The system frees it if we are killed."""
    path = output_dir / "logs" / f".{name}.lock"
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            log.info("Waiting for another task that is working on %s", name)
            fcntl.flock(file, fcntl.LOCK_EX)
        except OSError:
            log.info("This file system has no locks: do not run %s twice at once", name)
        yield
