"""`--dry-run`: every check of the input, and a table of what would be fitted. Writes nothing."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from ..errors import McbtsError, NothingSelectedError
from ..estimation.t2.myelin_limits import protocol_limits
from ..formats.images import describe
from ..inputs.discovery import survey
from ..inputs.scans import ScanSet
from ..inputs.signals import usable_phases
from ..inputs.verification import verified
from ..outputs.record import Step
from ..progress import WarningList, listening
from .participant import exit_code
from .plan import Plan
from .settings import Settings

log = logging.getLogger(__name__)


def dry_run(subjects: Sequence[str], settings: Settings) -> int:
    """Print each scan set and its supplied images. Returns the exit code that the checks give."""
    rows, supplied, errors = [], [], []
    for subject in subjects:
        for name, outcome in _check_subject(subject, settings).items():
            if isinstance(outcome, McbtsError):
                empty = isinstance(outcome, NothingSelectedError)
                log.log(logging.WARNING if empty else logging.ERROR, "%s: %s", name, outcome)
                errors.append(outcome)
                rows.append({"scan set": name, "status": "nothing to fit" if empty else "REFUSED"})
            else:
                status = "ok, with warnings" if outcome.scan_set.warnings else "ok"
                rows.append({"scan set": name, "status": status} | _row(outcome))
                supplied += _supplied_lines(outcome.scan_set)
    print(pd.DataFrame(rows).fillna("-").to_string(index=False))
    if supplied:
        print("\nSupplied images:", *supplied, sep="\n")
    return exit_code(errors, len(subjects))


def _check_subject(subject: str, settings: Settings) -> dict[str, Plan | McbtsError]:
    """By scan set: its plan, or why it is refused."""
    try:
        found = survey(
            settings.bids_dir, subject, settings.selection, settings.protocol, settings.derivatives
        )
    except McbtsError as error:
        return {f"sub-{subject}": error}
    outcomes: dict[str, Plan | McbtsError] = {
        entities.prefix: error for entities, error in found.refused.items()
    }
    for scan_set in found.scan_sets:
        try:
            outcomes[scan_set.entities.prefix] = _checked(scan_set, settings)
        except McbtsError as error:
            outcomes[scan_set.entities.prefix] = error
    return dict(sorted(outcomes.items()))


def _checked(scan_set: ScanSet, settings: Settings) -> Plan:
    """The plan, whose scan set holds every warning. They are logged too."""
    plan = Plan.of(scan_set, settings)
    with listening(heard := WarningList()):
        known = settings.warnings_for(verified(scan_set, plan.threads))
        for message in (*known, *_spin_echo_limits(plan)):
            log.warning("%s: %s", scan_set.entities.prefix, message)
        series = plan.scan.series if scan_set.bts and Step.B0 in plan else ()
        for files in series if all(files.has_phase for files in series) else ():
            usable_phases(files, files.grid, plan.threads)
    return replace(plan, scan_set=replace(scan_set, warnings=tuple(heard.messages)))


def _spin_echo_limits(plan: Plan) -> list[str]:
    if not (scan := plan.scan_set.spin_echo):
        return []
    times = [number * scan.echo_spacing for number in scan.echo_numbers]
    if reasons := protocol_limits(times, scan.field_strength, plan.anatomy, plan.spectrum):
        return [f"The spin echoes will give no myelin water fraction: {', and '.join(reasons)}."]
    if scan.is_2d and not {"RefocusingSliceRatio", "RefocusingProfile"} & set(scan.slice_profile):
        return ["The spin-echo scan is 2D, and no sidecar or protocol gives its slice profile."]
    return []


def _row(plan: Plan) -> dict[str, str]:
    row = {"anatomy": plan.anatomy.name}
    if bts := plan.scan_set.bts:
        flips = ", ".join(
            f"{flip:g}" for flip in sorted({each.flip_angle for each in bts.protocol.series})
        )
        kind = "ordinary MT" if bts.protocol.is_ordinary else "MC BTS"
        row[kind] = f"{len(bts.series)} series, {bts.protocol.size} images, flips {flips}"
        row["grid"] = describe(bts.series[0].grid)
        row["phase"] = f"{sum(files.has_phase for files in bts.series)} of {len(bts.series)}"
        row["B1+"] = "supplied map" if bts.b1_map else "offset pair"
    if spin_echo := plan.scan_set.spin_echo:
        row["spin echo"] = (
            f"{len(spin_echo.echoes)} echoes, {1000 * spin_echo.echo_spacing:g} ms apart"
        )
    return row


def _supplied_lines(scan_set: ScanSet) -> list[str]:
    return [
        f"{scan_set.entities.prefix} {role}: {image.path}"
        + (f", in {image.b1_scale.unit}" if image.b1_scale else "")
        + f", placed {image.placement}"
        for role, image in scan_set.supplied.items()
    ]
