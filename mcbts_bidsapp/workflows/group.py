"""The group level: it reads the derivatives, and refits nothing."""

import logging
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import pandas as pd

from ..errors import DataError, NothingSelectedError
from ..formats.tables import write_table
from ..group.analysis import analyse
from ..group.cautions import cautions
from ..group.columns import DESCRIPTIONS
from ..group.mean_maps import write_mean_maps
from ..group.quality import quality_table
from ..group.study import Study, gather_study, visit_of
from ..inputs.participants import read_traits
from ..outputs.derivatives.folder import task_lock
from ..progress import stage
from ..reporting.group.report import Request, write_group_report

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class GroupSettings:
    bids_dir: Path
    output_dir: Path
    subjects: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    group_by: str | None = None
    threads: int = 1
    dry_run: bool = False
    covariates: tuple[str, ...] = ()
    sessions_are: str | None = None  # "visits" or "repeats"; None lets the data decide
    pooled: tuple[str, ...] = ()  # the differences between fits to overlook


def run_group(settings: GroupSettings) -> None:
    output_dir, study = settings.output_dir, _gather(settings)
    visits = list(dict.fromkeys(map(visit_of, study.scan_sets)))
    traits = read_traits(settings.bids_dir, visits, settings.group_by, settings.covariates)
    with stage("Group statistics"):
        quality = quality_table(study)
        analysis = analyse(
            study.regions, quality, traits, study.sensitivities(), settings.sessions_are
        )
    warnings = [*study.warnings, *cautions(analysis, settings.group_by)]
    for message in warnings:
        log.warning(message)
    if analysis.sessions_are and not settings.sessions_are:
        log.info("The sessions are taken for %s; see --sessions-are", analysis.sessions_are)
    if settings.dry_run:
        print("Would report on:", ", ".join(each.entities.prefix for each in study.scan_sets))
        return

    made = {"regions": study.regions, "quality": quality} | analysis.tables
    if len(depth := study.depth_table()):
        made["depth"] = depth
    folder, report = output_dir / "group", output_dir / "group.html"
    with task_lock(output_dir, "group"):
        _remove_earlier(folder, report)
        with stage("Writing the tables"):
            _write_tables(folder, made, settings.group_by)
        with stage("Mean maps"):
            apart = analysis.visits.dropna().to_dict() if analysis.sessions_are == "visits" else {}
            mean_maps = write_mean_maps(study, apart, folder, settings.threads)
        if study.has_changed():
            _remove_earlier(folder, report)
            raise DataError(
                f"{output_dir}: a subject was refitted meanwhile. Run the group level again."
            )
        with stage("Drawing the report"):
            request = _request(settings)
            write_group_report(report, study, analysis, made, mean_maps, request, warnings)
    log.info("The group report is %s", report)


def _gather(settings: GroupSettings) -> Study:
    output_dir = settings.output_dir
    with stage("Reading the subjects' tables"):
        # In one thread: the files are so many and so small that threads only fight for the GIL.
        study = gather_study(
            settings.bids_dir,
            output_dir,
            settings.subjects,
            settings.sessions,
            settings.pooled,
        )
    for subject, reason in study.left_out.items():
        log.warning("%s is left out, %s", subject, reason)
    if not study.scan_sets:
        raise NothingSelectedError(
            f"{output_dir}: holds no finished subject. Run the participant level first."
        )
    return study


def _request(settings: GroupSettings) -> Request:
    selection = {
        "Subjects selected": ", ".join(settings.subjects) or "all",
        "Sessions selected": ", ".join(settings.sessions) or "all",
    }
    if settings.pooled:
        selection["Pooled despite differences in"] = ", ".join(settings.pooled)
    return Request(settings.group_by, selection, settings.sessions_are)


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
