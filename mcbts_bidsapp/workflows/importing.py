"""`mcbts-tools import`: read an export, sort it, show the table, write, and check the result."""

import argparse
import logging
import tempfile
from pathlib import Path

from .. import __version__
from ..acquisition.dicom.conversion import read_images
from ..acquisition.dicom.dataset import check_destination, still_to_write, write_dataset
from ..acquisition.dicom.findings import Findings
from ..acquisition.dicom.plan_file import Plan, read_plan
from ..acquisition.dicom.sorting import sort_images
from ..acquisition.dicom.table import format_table, plan_as_it_stands
from ..errors import CannotCreateError, DataError, McbtsError
from ..formats.atomic import write_text
from ..inputs.bids.discovery import find_scan_sets
from ..inputs.bids.index import Selection
from ..inputs.scans import Entities
from ..inputs.settings.protocol_file import read_protocol_values
from ..outputs.derivatives.folder import BIDS_VERSION, make_folder

log = logging.getLogger(__name__)

_NO_PULSE = (
    "The sidecars lack the pulse's offset, duration or amplitude, which DICOM does not record. "
    "Give --protocol here to have them written, or else to every run of mcbts: brain or knee for "
    'the paper\'s pulse, or a file, with MTPulsePosition = "BEFORE" for an ordinary MPM.'
)


def run_import(arguments: argparse.Namespace, threads: int) -> None:
    source, bids_dir = arguments.source, arguments.bids_dir
    entities = Entities(arguments.participant_label, arguments.session_label)
    protocol = read_protocol_values(arguments.protocol) if arguments.protocol else None
    plan = read_plan(arguments.plan) if arguments.plan else Plan()
    check_destination(bids_dir, source)
    if arguments.save_plan:
        _check_new_file(arguments.save_plan, source)

    with tempfile.TemporaryDirectory(prefix="mcbts-import-") as scratch:
        findings = sort_images(read_images(source, Path(scratch), threads), plan, protocol)
        print(format_table(findings.trains), flush=True)
        if arguments.save_plan:
            write_text(arguments.save_plan, plan_as_it_stands(findings))
        _judge(findings, source)
        targets = still_to_write(bids_dir, entities, findings.targets, threads)
        if present := len(findings.targets) - len(targets):
            log.info("%d of the images are in the dataset already", present)
        if arguments.dry_run:
            log.info("%d images would be written to %s", len(targets), bids_dir / entities.folder)
            return
        description = {
            "Name": "MC BTS study",
            "BIDSVersion": BIDS_VERSION,
            "DatasetType": "raw",
            "GeneratedBy": [{"Name": "mcbts-tools import", "Version": __version__}],
        }
        make_folder(bids_dir)
        write_dataset(bids_dir, entities, targets, description, threads)
    log.info("%d images were written to %s", len(targets), bids_dir / entities.folder)
    if not findings.lacks_pulse:
        _check_result(bids_dir, entities)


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


def _check_result(bids_dir: Path, entities: Entities) -> None:
    """The checks that a fit starts with, while the export is still at hand."""
    selection = Selection((entities.session,) if entities.session else ())
    try:
        scan_sets = find_scan_sets(bids_dir, entities.subject, selection)
    except McbtsError as error:
        log.warning("mcbts cannot fit this subject as it stands. %s", error)
        return
    for warning in dict.fromkeys(told for each in scan_sets for told in each.warnings):
        log.warning("%s", warning)
    log.info("Next: mcbts %s OUTPUT_DIR participant", bids_dir)
