"""A subject's scan sets, what is wrong with the others, and why any image is left unused."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ...anatomies import ANATOMIES
from ...errors import DataError, NothingSelectedError
from ..scans import Entities, ScanSet
from ..settings.fields import SEQUENCE_FIELDS, SPIN_ECHO_FIELDS
from ..settings.protocol_file import ProtocolValues
from ..supplied.companions import with_b1_map, with_masks
from ..supplied.matching import Target
from ..supplied.user_files import UserFiles
from .arms import Arm, bts_arms, drop_echoes_as_runs, pair_arms, spin_echo_arms
from .index import SUFFIXES, Selection, SubjectIndex, list_labels
from .offset_pair import why_no_pair
from .problems import Problems
from .records import Record, read_records
from .unused import empty_filters, misnamed, reasons_unused

log = logging.getLogger(__name__)

_FIELDS = {"mcbts": SEQUENCE_FIELDS, "mese": ("EchoTime", *SPIN_ECHO_FIELDS)}
_BODY_PARTS = {part: each.name for each in ANATOMIES.values() for part in each.body_parts}
_SIDES = {"L": "left", "LT": "left", "LEFT": "left", "R": "right", "RT": "right", "RIGHT": "right"}


@dataclass
class Survey:
    """A refusal is filed under its scan set, or under its session if no scan set could be named."""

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
    """All or nothing: raises DataError with all of the subject's problems."""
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
) -> Survey:
    """Raises NothingSelectedError, or DataError if all that was selected had to be passed over."""
    selection, index, found = selection or Selection(), SubjectIndex(bids_dir, subject), Survey()
    files = UserFiles(derivatives, index, selection)
    selected = {kind: index.select(kind, selection)[0] for kind in SUFFIXES}
    wrong_names, passed_over = misnamed(index, selection), Problems()
    for label in sorted({index.session_of(path) or "" for path in index.all_images}):
        session = Entities(subject, label or None)
        own = [path for path in index.all_images if index.session_of(path) == session.session]
        problems, warnings = Problems(), Problems()
        for path in (path for path in own if path in wrong_names):
            warnings.add(path, wrong_names[path])
        gradient, spin = (
            drop_echoes_as_runs(
                [
                    each
                    for path in own
                    if path in selected[kind]
                    for each in read_records(path, index, fields)
                ],
                problems,
            )
            for kind, fields in _FIELDS.items()
        )
        named = pair_arms(
            session,
            bts_arms(gradient, protocol, passed_over),
            spin_echo_arms(spin, protocol, passed_over),
        )
        for entities, arms in named.items():
            images = [record.path for arm in arms for record in arm.records]
            target = Target(entities, images, len(list_labels(index.folder, "ses")) > 1)
            faults = Problems()
            faults.extend(problems)  # or what is left of a misfiled scan would be fitted
            scan_set = _scan_set(target, arms, files, selected["b1"], faults, warnings)
            if faults:
                found.refused[entities] = DataError(*faults.messages, *warnings.messages)
            else:
                found.scan_sets.append(scan_set)
        if problems and not named:
            found.refused[session] = DataError(*problems.messages, *warnings.messages)

    no_match = empty_filters(index, selection)
    if not (found.scan_sets or found.refused):
        for path, reason in wrong_names.items():
            passed_over.add(path, reason)
        if passed_over:
            remedy = "Nothing else is there to fit: correct this, or select other data."
            raise DataError(*passed_over.messages, *no_match, remedy)
        raise NothingSelectedError(
            f"{index.folder}: has no selected *_MPM, *_MTS or *_MESE image. "
            + (" ".join(no_match) or _hint(index, selection))
        )
    for message in no_match:
        log.warning("sub-%s: %s", subject, message)
    refused = {entities.session for entities in found.refused}
    told = {path for each in found.scan_sets for path in each.paths} | passed_over.paths
    told |= {path for path in index.all_images if index.session_of(path) in refused}
    passed_over.extend(reasons_unused(index, files, selection, told | set(wrong_names)))
    found.unused = list(passed_over.messages)
    for message in found.unused:
        log.info("Passing over %s", message)
    return found


def _hint(index: SubjectIndex, selection: Selection) -> str:
    if not selection.sessions:
        return "Check the file names."
    known = ", ".join(list_labels(index.folder, "ses")) or "none"
    return (
        f"--session-label asks for {', '.join(selection.sessions)}, and its sessions are {known}."
    )


def _scan_set(
    target: Target,
    arms: list[Arm],
    files: UserFiles,
    b1_maps: Sequence[Path],
    problems: Problems,
    warnings: Problems,
) -> ScanSet:
    records = [record for arm in arms for record in arm.records]
    for arm in arms:
        problems.extend(arm.problems)
    scan_set = ScanSet(
        target.entities,
        bts=arms[0].bts,
        spin_echo=arms[-1].spin_echo,
        anatomy=_anatomy(records),
        warnings=warnings.messages + tuple(told for arm in arms for told in arm.warnings.messages),
        side=_side(records),
    )
    if not arms[0].is_spin_echo and (lack := why_no_pair(arms[0].records, scan_set.bts)):
        with problems.collecting():
            scan_set = with_b1_map(scan_set, files, target, b1_maps, lack)
    return with_masks(scan_set, files, target, problems)


def _words(records: list[Record], *fields: str) -> list[list[str]]:
    given = (record.metadata.get(name) for name in fields for record in records)
    return [re.findall("[A-Z]+", str(value).upper()) for value in given if value]


def _anatomy(records: list[Record]) -> str | None:
    if not (named := _words(records, "BodyPart", "BodyPartExamined")):  # dcm2niix has written both
        return None
    return _BODY_PARTS.get("".join(word for word in named[0] if word not in _SIDES), "other")


def _side(records: list[Record]) -> str | None:
    """None also where the sidecars disagree."""
    fields = ("Laterality", "ImageLaterality", "BodyPartDetails", "BodyPart", "BodyPartExamined")
    sides = {_SIDES[word] for words in _words(records, *fields) for word in words if word in _SIDES}
    return sides.pop() if len(sides) == 1 else None
