"""A subject's scan sets, what is wrong with the others, and why any image is left unused."""

import logging
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..anatomies import ANATOMIES
from ..errors import DataError, NothingSelectedError
from .bids.arms import Arm, bts_arms, drop_echoes_as_runs, pair_arms, spin_echo_arms
from .bids.gradient_echo import why_no_pair
from .bids.layout import (
    FILTER_KEYS,
    SUFFIXES,
    Selection,
    SubjectLayout,
    is_nifti,
    labels_of,
    list_labels,
    stem_of,
)
from .bids.records import ImageRecord, read_records
from .problems import Problems
from .scans import Entities, ScanSet
from .settings.fields import SEQUENCE_FIELDS, SPIN_ECHO_FIELDS
from .settings.protocol_file import ProtocolValues
from .supplied.finding import UserFiles

log = logging.getLogger(__name__)

_OURS = "|".join(suffix for suffixes in SUFFIXES.values() for suffix in suffixes)
# Why a raw image is not used, by the first pattern that its suffix matches.
_UNUSED = {
    "MPM|MTS|MESE": "is not selected by --bids-filter-file.",
    "TB1map": "serves no scan: B1+ comes from the offset pair, or from a map that fits better.",
    "TB1.*": "is the raw data of a B1+ measurement. Only a finished TB1map is used.",
    "T1w": "is damaged, or is not the one plain T1w that a scan of its session can use.",
    "mask|dseg|roi": "lies in the raw data, and masks and labels come from --derivatives alone.",
    "(?s).*": "is of a kind that mcbts does not use.",
}
_FIELDS = {"mcbts": SEQUENCE_FIELDS, "mese": ("EchoTime", *SPIN_ECHO_FIELDS)}
_BODY_PARTS = {part: each.name for each in ANATOMIES.values() for part in each.body_parts}
_SIDES = {"L": "left", "LT": "left", "LEFT": "left", "R": "right", "RT": "right", "RIGHT": "right"}


@dataclass
class Discovery:
    """What a subject has. A refusal is filed under its scan set, or else under its session."""

    scan_sets: list[ScanSet] = field(default_factory=list)
    refused: dict[Entities, DataError] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)  # each names images, and the reason


def find_scan_sets(
    bids_dir: Path,
    subject: str,
    selection: Selection | None = None,
    protocol: ProtocolValues | None = None,
    derivatives: Sequence[Path] = (),
) -> list[ScanSet]:
    """A subject's scan sets. If any is refused, raises DataError with all the problems."""
    found = survey(bids_dir, subject, selection, protocol, derivatives)
    if problems := [told for error in found.refused.values() for told in error.problems]:
        raise DataError(*dict.fromkeys(problems))
    return found.scan_sets


def survey(
    bids_dir: Path,
    subject: str,
    selection: Selection | None = None,
    protocol: ProtocolValues | None = None,
    derivatives: Sequence[Path] = (),
) -> Discovery:
    """Find and check a subject's scan sets, by their names, sidecars and headers.

    Raises NothingSelectedError, or DataError if all that was selected had to be passed over.
    """
    layout, found = SubjectLayout(bids_dir, subject, selection), Discovery()
    files = UserFiles(derivatives, layout)
    wrong_names, passed_over = _misnamed(layout), Problems()
    for label in sorted({layout.session_of(path) or "" for path in layout.all_images}):
        session, problems, warnings = Entities(subject, label or None), Problems(), Problems()
        for path in (path for path in wrong_names if layout.session_of(path) == session.session):
            warnings.add(path, wrong_names[path])
        gradient, spin = (_records(layout, kind, session.session, problems) for kind in _FIELDS)
        named = pair_arms(
            session,
            bts_arms(gradient, protocol, passed_over),
            spin_echo_arms(spin, protocol, passed_over),
        )
        for entities, arms in named.items():
            faults = Problems()
            faults.extend(problems)  # or what is left of a misfiled scan would be fitted
            scan_set = _scan_set(entities, arms, files, faults, warnings)
            if faults:
                found.refused[entities] = DataError(*faults.messages, *warnings.messages)
            else:
                found.scan_sets.append(scan_set)
        if problems and not named:
            found.refused[session] = DataError(*problems.messages, *warnings.messages)

    no_match = layout.empty_filters()
    if not (found.scan_sets or found.refused):
        for path, reason in wrong_names.items():
            passed_over.add(path, reason)
        if passed_over:
            remedy = "Nothing else is there to fit: correct this, or select other data."
            raise DataError(*passed_over.messages, *no_match, remedy)
        raise NothingSelectedError(
            f"{layout.folder}: has no selected *_MPM, *_MTS or *_MESE image. "
            + (" ".join(no_match) or _hint(layout))
        )
    for message in no_match:
        log.warning("sub-%s: %s", subject, message)
    refused = {entities.session for entities in found.refused}
    told = {path for each in found.scan_sets for path in each.paths} | passed_over.paths
    told |= {path for path in layout.all_images if layout.session_of(path) in refused}
    passed_over.extend(_reasons_unused(layout, files, told | set(wrong_names)))
    found.unused = list(passed_over.messages)
    for message in found.unused:
        log.info("Passing over %s", message)
    return found


def _records(
    layout: SubjectLayout, kind: str, session: str | None, problems: Problems
) -> list[ImageRecord]:
    """A session's selected "mcbts" or "mese" images, with their headers and sidecars."""
    paths = (path for path in layout.select(kind)[0] if layout.session_of(path) == session)
    records = [each for path in paths for each in read_records(path, layout, _FIELDS[kind])]
    return drop_echoes_as_runs(records, problems)


def _hint(layout: SubjectLayout) -> str:
    if not layout.selection.sessions:
        return "Check the file names."
    asked = ", ".join(layout.selection.sessions)
    known = ", ".join(list_labels(layout.folder, "ses")) or "none"
    return f"--session-label asks for {asked}, and its sessions are {known}."


def _scan_set(
    entities: Entities, arms: list[Arm], files: UserFiles, problems: Problems, warnings: Problems
) -> ScanSet:
    records = [record for arm in arms for record in arm.records]
    for arm in arms:
        problems.extend(arm.problems)
    scan_set = ScanSet(
        entities,
        bts=arms[0].bts,
        spin_echo=arms[-1].spin_echo,
        anatomy=_anatomy(records),
        warnings=warnings.messages + tuple(told for arm in arms for told in arm.warnings.messages),
        side=_side(records),
    )
    no_b1 = None if arms[0].is_spin_echo else why_no_pair(arms[0].records, scan_set.bts)
    return files.completed(scan_set, no_b1, problems)


def _words(records: list[ImageRecord], *fields: str) -> list[list[str]]:
    given = (record.metadata.get(name) for name in fields for record in records)
    return [re.findall("[A-Z]+", str(value).upper()) for value in given if value]


def _anatomy(records: list[ImageRecord]) -> str | None:
    if not (named := _words(records, "BodyPart", "BodyPartExamined")):  # dcm2niix has written both
        return None
    return _BODY_PARTS.get("".join(word for word in named[0] if word not in _SIDES), "other")


def _side(records: list[ImageRecord]) -> str | None:
    """None also where the sidecars disagree."""
    fields = ("Laterality", "ImageLaterality", "BodyPartDetails", "BodyPart", "BodyPartExamined")
    sides = {_SIDES[word] for words in _words(records, *fields) for word in words if word in _SIDES}
    return sides.pop() if len(sides) == 1 else None


def _misnamed(layout: SubjectLayout) -> dict[Path, str]:
    """Images that were evidently meant to be fitted."""
    reasons = {
        path: "is left out because its name is not valid BIDS. Rename it, or pass "
        "--skip-bids-validation."
        for kind in SUFFIXES
        for path in layout.select(kind)[1]
    }
    for path in layout.in_sessions(layout.all_images):
        if not re.search(rf"_({_OURS})(?-i:[a-z]{{0,2}})([_ (].*|\d*)$", stem_of(path), re.I):
            continue
        if not re.fullmatch(_OURS, labels_of(path)["suffix"]):
            reasons[path] = (
                "is left out because its name does not end in exactly _MPM, _MTS, _MESE or "
                "_TB1map. dcm2niix adds letters where names clash, as when echoes have no "
                "numbers. Convert with mcbts-tools import, or rename it."
            )
        elif not is_nifti(path):
            reasons[path] = "is left out because it is not .nii or .nii.gz. Convert it."
    return reasons


def _reasons_unused(layout: SubjectLayout, files: UserFiles, taken: Collection[Path]) -> Problems:
    """For the raw images of the selected sessions, and the supplied ones of a kind that we use."""
    reasons = Problems()
    selected = {path for kind in FILTER_KEYS for path in layout.select(kind)[0]}
    for path in (path for path in layout.in_sessions(layout.all_images) if path not in taken):
        suffix = labels_of(path)["suffix"]
        reason = next(told for kind, told in _UNUSED.items() if re.fullmatch(kind, suffix))
        reasons.add(
            path, "belongs to an echo that has no magnitude." if path in selected else reason
        )
    for own in files.layouts:
        for path in own.in_sessions(own.images(("mask", "dseg", "roi", "TB1map"))):
            if path not in taken:
                reasons.add(path, "serves no scan, or another fits better.")
    return reasons
