"""`mcbts-tools import`: read an export, sort it, show the table, write, and check the result."""

import logging
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from ..acquisition.dataset import Destination, NewImage, format_table
from ..acquisition.dicom.conversion import read_images
from ..acquisition.dicom.decisions import Decisions
from ..acquisition.dicom.plan import ImportPlan, read_plan
from ..acquisition.dicom.sequence_values import SequenceFolder
from ..acquisition.dicom.sorting import sort_images
from ..acquisition.raw.pulseq import read_sequences
from ..errors import CannotCreateError, DataError, McbtsError
from ..formats.atomic import write_text
from ..inputs.bids.layout import Selection
from ..inputs.discovery import find_scan_sets
from ..inputs.settings.protocol_file import read_protocol_values
from ..outputs.derivatives.folder import BIDS_VERSION, make_folder

log = logging.getLogger(__name__)

UNCHECKED_AXIS = (
    "The sign of the partition axis (z) has not been checked against measured data%s. Scan a "
    "phantom with a marker on one side, give --mirror z if it comes out on the other, and state "
    "the check with --partition-axis-checked."
)
_NO_PULSE = (
    "The sidecars lack the pulse's offset, duration or amplitude, which DICOM does not record. "
    "Give --protocol here to have them written, or else to every run of mcbts: brain or knee for "
    'the paper\'s pulse, or a file, with MTPulsePosition = "BEFORE" for an ordinary MPM.'
)


def import_export(
    source: Path,
    destination: Destination,
    *,
    protocol: str | None = None,
    plan: Path | None = None,
    save_plan: Path | None = None,
    sequence: Path | None = None,
    mirror: Sequence[str] = (),
    axis_checked: bool = False,
    dry_run: bool = False,
    threads: int = 1,
) -> None:
    """Sort a folder or archive of DICOM, or of dcm2niix's output, into the destination.

    `sequence` holds the Pulseq files that the scanner played, if it did. `mirror` and
    `axis_checked` are about their axes.
    """
    values = read_protocol_values(protocol) if protocol else None
    entries = read_plan(plan) if plan else ImportPlan()
    played = SequenceFolder(read_sequences(sequence), mirror, axis_checked) if sequence else None
    if save_plan and (save_plan.exists() or save_plan.resolve().is_relative_to(source.resolve())):
        raise CannotCreateError(f"{save_plan}: exists, or lies inside the source. Name a new file.")
    with tempfile.TemporaryDirectory(prefix="mcbts-import-") as scratch:
        decisions = sort_images(
            read_images(source, Path(scratch), threads), entries, values, played
        )
        print(format_table(decisions.rows()), flush=True)
        if save_plan:
            write_text(save_plan, decisions.as_plan())
        _judge(decisions, source)
        if any(image.values.get("PartitionAxisChecked") is False for image in decisions.images):
            log.warning(UNCHECKED_AXIS, "")
        add_images(destination, decisions.images, dry_run)
    if not (dry_run or decisions.lacks_pulse):
        check_import(destination)


def add_images(
    destination: Destination,
    images: list[NewImage],
    dry_run: bool,
    write: Callable[[list[NewImage]], None] | None = None,
) -> None:
    """Add those images that the dataset lacks, once it is sure that none would be overwritten.

    Images that have no `load` need `write`, which gets the missing ones, computes them in any order
    and hands each to `destination.write`.
    """
    missing = destination.missing(images)
    if present := len(images) - len(missing):
        log.info("%d of the images are in the dataset already", present)
    if dry_run:
        log.info("%d images would be written to %s", len(missing), destination.folder)
        return
    make_folder(destination.bids_dir)
    destination.describe(BIDS_VERSION)
    for image in missing:
        if image.load:
            destination.write(image, image.load())
    if write and (late := [image for image in missing if not image.load]):
        write(late)
    destination.list_participant()
    log.info("%d images were written to %s", len(missing), destination.folder)


def _judge(decisions: Decisions, source: Path) -> None:
    if decisions.problems:
        raise DataError(*decisions.problems)
    shortfalls = dict.fromkeys(decisions.shortfalls)
    if not decisions.images:
        raise DataError(
            f"{source}: holds no complete MC BTS, MPM or multi-echo spin-echo scan, so nothing "
            "is imported. The table gives each series' reason, and --plan can overrule it.",
            *shortfalls,
        )
    for shortfall in shortfalls:
        log.warning("Passing over %s", shortfall)
    if decisions.lacks_pulse:
        log.warning(_NO_PULSE)


def check_import(destination: Destination) -> None:
    """Make the checks that a fit starts with, while the source is still at hand, and warn."""
    bids_dir, entities = destination.bids_dir, destination.entities
    selection = Selection((entities.session,) if entities.session else ())
    try:
        scan_sets = find_scan_sets(bids_dir, entities.subject, selection)
    except McbtsError as error:
        log.warning("mcbts cannot fit this subject as it stands. %s", error)
        return
    for warning in dict.fromkeys(told for each in scan_sets for told in each.warnings):
        log.warning("%s", warning)
    log.info("Next: mcbts %s OUTPUT_DIR participant", bids_dir)
