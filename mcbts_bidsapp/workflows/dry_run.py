"""`--dry-run`: every check of the input, and a table of what would be fitted. Writes nothing."""

import logging
from collections.abc import Sequence

import pandas as pd

from ..anatomies import ANATOMIES
from ..errors import McbtsError, NothingSelectedError
from ..estimation.t2.myelin_limits import protocol_limits
from ..formats.images import describe
from ..inputs.discovery import survey
from ..inputs.scans import ScanSet
from ..inputs.signals import usable_phases
from ..inputs.verification import verified
from ..progress import WarningList, listening
from .participant import exit_code
from .settings import Settings

log = logging.getLogger(__name__)


def dry_run(subjects: Sequence[str], settings: Settings) -> int:
    """Returns the exit code that the checks would give a real run."""
    rows, errors = [], []
    for subject in subjects:
        for name, outcome in _check_subject(subject, settings).items():
            if isinstance(outcome, McbtsError):
                empty = isinstance(outcome, NothingSelectedError)
                log.log(logging.WARNING if empty else logging.ERROR, "%s: %s", name, outcome)
                errors.append(outcome)
                rows.append({"scan set": name, "status": "nothing to fit" if empty else "REFUSED"})
            else:
                rows.append({"scan set": name} | outcome)
    print(pd.DataFrame(rows).fillna("-").to_string(index=False))
    return exit_code(errors, len(subjects))


def _check_subject(subject: str, settings: Settings) -> dict[str, dict[str, str] | McbtsError]:
    """By scan set: its row, or why it is refused."""
    try:
        found = survey(
            settings.bids_dir, subject, settings.selection, settings.protocol, settings.derivatives
        )
    except McbtsError as error:
        return {f"sub-{subject}": error}
    outcomes: dict[str, dict[str, str] | McbtsError] = {
        entities.prefix: error for entities, error in found.refused.items()
    }
    for scan_set in found.scan_sets:
        try:
            status = "ok, with warnings" if _warnings(scan_set, settings) else "ok"
            outcomes[scan_set.entities.prefix] = {"status": status} | _row(scan_set, settings)
        except McbtsError as error:
            outcomes[scan_set.entities.prefix] = error
    return dict(sorted(outcomes.items()))


def _warnings(scan_set: ScanSet, settings: Settings) -> list[str]:
    with listening(heard := WarningList()):
        known = settings.warnings_for(verified(scan_set, settings.threads))
        for message in (*known, *_spin_echo_limits(scan_set, settings)):
            log.warning("%s: %s", scan_set.entities.prefix, message)
        series = scan_set.bts.series if scan_set.bts and settings.model != "paper" else ()
        for files in series if all(files.has_phase for files in series) else ():
            usable_phases(files, files.grid, settings.threads)
    return heard.messages


def _spin_echo_limits(scan_set: ScanSet, settings: Settings) -> list[str]:
    if not (scan := scan_set.spin_echo):
        return []
    times = [number * scan.echo_spacing for number in scan.echo_numbers]
    anatomy = ANATOMIES[settings.anatomy_of(scan_set)]
    if reasons := protocol_limits(times, scan.field_strength, anatomy, settings.spectrum):
        return [f"The spin echoes will give no myelin water fraction: {', and '.join(reasons)}."]
    if scan.is_2d and not {"RefocusingSliceRatio", "RefocusingProfile"} & set(scan.slice_profile):
        return ["The spin-echo scan is 2D, and no sidecar or protocol gives its slice profile."]
    return []


def _row(scan_set: ScanSet, settings: Settings) -> dict[str, str]:
    row = {"anatomy": settings.anatomy_of(scan_set)}
    if bts := scan_set.bts:
        flips = ", ".join(
            f"{flip:g}" for flip in sorted({each.flip_angle for each in bts.protocol.series})
        )
        kind = "ordinary MT" if bts.protocol.is_ordinary else "MC BTS"
        row[kind] = f"{len(bts.series)} series, {bts.protocol.size} images, flips {flips}"
        row["grid"] = describe(bts.series[0].grid)
        row["phase"] = f"{sum(files.has_phase for files in bts.series)} of {len(bts.series)}"
        row["B1+"] = bts.b1_map.name if bts.b1_map else "offset pair"
    if spin_echo := scan_set.spin_echo:
        row["spin echo"] = (
            f"{len(spin_echo.echoes)} echoes, {1000 * spin_echo.echo_spacing:g} ms apart"
        )
    labels = scan_set.segmentation and scan_set.segmentation.path
    supplied = {"mask": scan_set.mask, "labels": labels, "lesions": scan_set.lesions}
    return row | {word: path.name for word, path in supplied.items() if path}
