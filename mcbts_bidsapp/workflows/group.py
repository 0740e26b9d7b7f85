"""The group level: it reads the derivatives, and refits nothing."""

import logging
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import pandas as pd

from ..errors import DataError, NothingSelectedError
from ..formats.tables import write_table
from ..group.analysis import analyse
from ..group.columns import DESCRIPTIONS
from ..group.mean_maps import write_mean_maps
from ..group.quality import quality_table
from ..group.study import Study, gather_study, visit_of
from ..group.warnings import absences, study_warnings
from ..inputs.participants import read_traits
from ..outputs.derivatives.folder import task_lock
from ..progress import WarningList, listening, stage
from ..reporting.group.report import write_group_report

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class GroupSettings:
    """The options of the group level."""

    bids_dir: Path
    output_dir: Path
    subjects: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    group_by: str | None = None
    threads: int = 1
    dry_run: bool = False
    covariates: tuple[str, ...] = ()
    sessions_are: str | None = None  # "visits" or "repeats"
    session_order: tuple[str, ...] = ()
    pooled: tuple[str, ...] = ()  # the differences between fits to overlook


def run_group(settings: GroupSettings) -> None:
    """Write group/ and group.html from the finished subjects."""
    output_dir, study = settings.output_dir, _gather(settings)
    visits = list(dict.fromkeys(map(visit_of, study.scan_sets)))
    with listening(about_tables := WarningList()):
        traits = read_traits(settings.bids_dir, visits, settings.group_by, settings.covariates)
    with stage("Group statistics"):
        quality = quality_table(study)
        sessions = settings.sessions_are, settings.session_order
        analysis = analyse(study.regions, quality, traits, study.sensitivities(), *sessions)
    found = [*study.warnings, *study_warnings(analysis, settings.group_by)]
    for message in found:
        log.warning(message)
    warnings = [*about_tables.messages, *found]
    if settings.dry_run:
        print("Would report on:", ", ".join(each.entities.prefix for each in study.scan_sets))
        return

    made = {"regions": study.regions, "quality": quality, "depth": study.depth_table()}
    made["left_out"] = pd.concat([study.absences(), absences(analysis, settings.group_by)])
    made = {name: table for name, table in made.items() if len(table)} | analysis.tables
    folder, report = output_dir / "group", output_dir / "group.html"
    with task_lock(output_dir, "group"):
        _remove_earlier(folder, report)
        with stage("Writing the tables"):
            _write_tables(folder, made, settings.group_by)
        with stage("Mean maps"):
            apart = (
                {}
                if analysis.sessions_are == "repeats"
                else analysis.visits.names.dropna().to_dict()
            )
            mean_maps = write_mean_maps(study, apart, folder, settings.threads)
        if study.has_changed():
            _remove_earlier(folder, report)
            raise DataError(
                f"{output_dir}: a subject was refitted meanwhile. Run the group level again."
            )
        with stage("Drawing the report"):
            asked = settings.group_by, _selection(settings)
            write_group_report(report, study, analysis, made, mean_maps, *asked, warnings)
    log.info("The group report is %s", report)


def _gather(settings: GroupSettings) -> Study:
    output_dir = settings.output_dir
    with stage("Reading the subjects' tables"):
        selected = settings.subjects, settings.sessions
        study = gather_study(settings.bids_dir, output_dir, *selected, settings.pooled)
    for subject, reason in study.left_out.items():
        log.warning("%s is left out, %s", subject, reason)
    if not study.scan_sets:
        raise NothingSelectedError(
            f"{output_dir}: holds no finished subject. Run the participant level first."
        )
    return study


def _selection(settings: GroupSettings) -> dict[str, str]:
    selection = {
        "Subjects selected": ", ".join(settings.subjects) or "all",
        "Sessions selected": ", ".join(settings.sessions) or "all",
    }
    if settings.pooled:
        selection["Pooled despite differences in"] = ", ".join(settings.pooled)
    return selection


def _write_tables(folder: Path, made: dict[str, pd.DataFrame], group_by: str | None) -> None:
    for name, table in made.items():
        described = {
            column: text.replace("the --group-by column", group_by or "the --group-by column")
            for column, text in DESCRIPTIONS[name].items()
        }
        write_table(folder / f"{name}.tsv", table, described)


def _remove_earlier(folder: Path, report: Path) -> None:
    """The report goes first and comes back last, so it always describes the files beside it."""
    report.unlink(missing_ok=True)
    tabular = (folder / f"{name}.{kind}" for name in DESCRIPTIONS for kind in ("tsv", "json"))
    maps = (folder.glob(f"{start}space-*_desc-*Group*") for start in ("", "ses-*_", "visit-*_"))
    for path in chain(tabular, *maps, folder.glob(".*.partial")):
        path.unlink(missing_ok=True)
