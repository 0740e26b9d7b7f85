"""`mcbts-tools import`: read an export, sort it, show the table, write, and check the result."""

import logging
import tempfile
from collections.abc import Callable
from pathlib import Path

from ..acquisition.dataset import Destination, NewImage, format_table
from ..acquisition.dicom.conversion import read_images
from ..acquisition.dicom.findings import Findings
from ..acquisition.dicom.plan_file import Plan, read_plan
from ..acquisition.dicom.sidecars import new_image
from ..acquisition.dicom.sorting import sort_images
from ..acquisition.dicom.table import plan_as_it_stands, row_of
from ..errors import CannotCreateError, DataError, McbtsError
from ..formats.atomic import write_text
from ..inputs.bids.layout import Selection
from ..inputs.discovery import find_scan_sets
from ..inputs.settings.protocol_file import read_protocol_values
from ..outputs.derivatives.folder import BIDS_VERSION, make_folder

log = logging.getLogger(__name__)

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
    dry_run: bool = False,
    threads: int = 1,
) -> None:
    """Sort a folder or archive of DICOM, or of dcm2niix's output, into the destination."""
    values = read_protocol_values(protocol) if protocol else None
    rules = read_plan(plan) if plan else Plan()
    if save_plan:
        _check_new_file(save_plan, source)
    with tempfile.TemporaryDirectory(prefix="mcbts-import-") as scratch:
        findings = sort_images(read_images(source, Path(scratch), threads), rules, values)
        print(format_table(map(row_of, findings.trains)), flush=True)
        if save_plan:
            write_text(save_plan, plan_as_it_stands(findings))
        _judge(findings, source)
        add_images(destination, list(map(new_image, findings.targets)), dry_run)
    if not (dry_run or findings.lacks_pulse):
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


def _check_new_file(path: Path, source: Path) -> None:
    if path.exists() or path.resolve().is_relative_to(source.resolve()):
        raise CannotCreateError(f"{path}: exists, or lies inside the source. Name a new file.")


def _judge(findings: Findings, source: Path) -> None:
    if findings.problems:
        raise DataError(*findings.problems)
    if not findings.targets:
        raise DataError(
            f"{source}: holds no complete MC BTS, MPM or multi-echo spin-echo scan, so nothing "
            "is imported. The table gives each series' reason, and --plan can overrule it.",
            *findings.shortfalls,
        )
    for shortfall in findings.shortfalls:
        log.warning("Passing over %s", shortfall)
    if findings.lacks_pulse:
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
