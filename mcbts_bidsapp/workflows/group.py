"""The group level: it reads the derivatives, and refits nothing."""

import logging
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..errors import DataError, NothingSelectedError
from ..formats.tables import write_table
from ..group.analysis import analyse
from ..group.columns import TABLES, descriptions
from ..group.mean_maps import write_mean_maps
from ..group.quality import quality_table
from ..group.study import gather_study, visit_of
from ..group.warnings import absences, study_warnings
from ..inputs.participants import read_traits
from ..outputs.derivatives.folder import task_lock
from ..progress import WarningList, listening, stage
from ..reporting.group.report import write_group_report

log = logging.getLogger(__name__)


class GroupSettings(NamedTuple):
    """The options of the group level, by their names on the command line."""

    bids_dir: Path
    output_dir: Path
    participant_label: Sequence[str]
    session_label: Sequence[str]
    group_by: str | None
    covariates: Sequence[str]
    sessions_are: str | None
    session_order: Sequence[str]
    pool_despite: Sequence[str]
    nprocs: int
    dry_run: bool


def run_group(settings: GroupSettings) -> None:
    """Write group/ and group.html from the finished subjects."""
    bids_dir, output_dir, subjects, sessions, group_by, covariates, *_ = settings
    with stage("Reading the subjects' tables"):
        study = gather_study(bids_dir, output_dir, subjects, sessions, settings.pool_despite)
    for subject, reason in study.left_out.items():
        log.warning("%s is left out, %s", subject, reason)
    if not study.scan_sets:
        raise NothingSelectedError(
            f"{output_dir}: holds no finished subject. Run the participant level first."
        )
    with listening(warnings := WarningList()), stage("Group statistics"):
        visits = list(dict.fromkeys(map(visit_of, study.scan_sets)))
        traits, quality = read_traits(bids_dir, visits, group_by, covariates), quality_table(study)
        design = settings.sessions_are, settings.session_order
        analysis = analyse(study.regions, quality, traits, study.sensitivities(), *design)
        for message in (*study.warnings, *study_warnings(analysis, group_by)):
            log.warning(message)
    if settings.dry_run:
        print("Would report on:", ", ".join(each.entities.prefix for each in study.scan_sets))
        return

    made = {"regions": study.regions, "quality": quality, "depth": study.depth_table()}
    made["left_out"] = pd.concat([study.absences(), absences(analysis, group_by)])
    made = {name: table for name, table in made.items() if len(table)} | analysis.tables
    folder, report = output_dir / "group", output_dir / "group.html"
    with task_lock(output_dir, "group"):
        _remove_earlier(folder, report)
        with stage("Writing the tables"):
            for name, table in made.items():
                write_table(folder / f"{name}.tsv", table, descriptions(name, group_by))
        with stage("Mean maps"):
            apart = {} if analysis.sessions_are == "repeats" else analysis.visits.names.dropna()
            mean_maps = write_mean_maps(study, dict(apart), folder, settings.nprocs)
        if study.has_changed():
            _remove_earlier(folder, report)
            raise DataError(
                f"{output_dir}: a subject was refitted meanwhile. Run the group level again."
            )
        selection = {
            "Subjects selected": ", ".join(subjects) or "all",
            "Sessions selected": ", ".join(sessions) or "all",
            "Pooled despite differences in": ", ".join(settings.pool_despite) or "nothing",
        }
        with stage("Drawing the report"):
            asked = group_by, selection, warnings.messages
            write_group_report(report, study, analysis, made, mean_maps, *asked)
    log.info("The group report is %s", report)


def _remove_earlier(folder: Path, report: Path) -> None:
    """The report goes first and comes back last, so it always describes the files beside it."""
    report.unlink(missing_ok=True)
    tabular = (folder / f"{name}.{kind}" for name in TABLES for kind in ("tsv", "json"))
    maps = (folder.glob(f"{start}space-*_desc-*Group*") for start in ("", "ses-*_", "visit-*_"))
    for path in chain(tabular, *maps, folder.glob(".*.partial")):
        path.unlink(missing_ok=True)
