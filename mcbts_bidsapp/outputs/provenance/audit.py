"""Which results the group level may use: those that are whole, and still match the dataset."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ... import __version__
from ...errors import McbtsError
from ...formats.text import read_text
from ...inputs.bids.layout import list_labels
from ...inputs.discovery import survey
from ...inputs.scans import Entities, ScanSet
from ...inputs.settings.protocol_file import series_from
from ..derivatives.folder import holds_subjects
from ..derivatives.names import entities_of
from ..derivatives.results import Results
from .fingerprint import RawSubject
from .manifest import UNKNOWN, Manifest, Origin

_AGAIN = "Run the participant level again."
_UNCHECKED = "Could not check whether the results of {} match the dataset, since"
_FAILED_SINCE = "The last run of {} failed. The earlier results match the dataset, and count."


@dataclass(frozen=True)
class Finished:
    """A scan set's results that the group level may use."""

    results: Results
    revision: int  # of the code that made them
    unrecorded: dict[str, dict[str, Any]]  # by arm, the choices that report.json does not hold
    caveat: str  # a warning, with {} for the names of all the scan sets that it concerns
    _manifest: Manifest

    def has_changed(self) -> bool:
        """Whether the subject has been refitted since the audit."""
        return self._manifest.has_changed()


class _StaleError(Exception):
    """The input is no longer what was fitted."""


def audit_results(
    bids_dir: Path, output_dir: Path, subjects: Collection[str], sessions: Collection[str]
) -> dict[str, Finished | str]:
    """By the name of each scan set or subject selected: its results, or why it is left out.

    An empty selection means all. Nothing is written.
    """
    dataset = bids_dir if holds_subjects(bids_dir) else None
    failed: dict[str, dict[Entities, str]] = {}
    for path in sorted(output_dir.glob("logs/sub-*.failed")):
        part = entities_of(path.stem)
        if not sessions or part.session in (None, *sessions):
            with suppress(McbtsError):
                failed.setdefault(part.subject, {})[part] = f"failed: {read_text(path).strip()}"
    everyone = {*list_labels(bids_dir, "sub"), *list_labels(output_dir, "sub"), *failed}
    verdicts: dict[str, Finished | str] = {}
    for subject in sorted(set(subjects) or everyone):
        try:
            own = _audit(Manifest(output_dir, subject), dataset, sessions, failed.get(subject, {}))
        except McbtsError as error:
            own = {f"sub-{subject}": f"unreadable: {error}"}
        verdicts |= own or {f"sub-{subject}": "missing: no results"}
    return verdicts


def _audit(
    manifest: Manifest, dataset: Path | None, sessions: Collection[str], failed: dict[Entities, str]
) -> dict[str, Finished | str]:
    verdicts: dict[str, Finished | str] = {}
    unmatched = dict(failed)
    for key in sorted(manifest.entries):
        own = manifest.results(key).entities
        if not sessions or own.session in sessions:
            parts = [own, Entities(own.subject, own.session), Entities(own.subject)]
            failure = next((failed[part] for part in parts if part in failed), None)
            unmatched = {part: unmatched[part] for part in unmatched if part not in parts}
            try:
                verdicts[own.prefix] = _verdict(manifest, key, dataset, failure)
            except _StaleError as change:
                verdicts[own.prefix] = failure or f"stale: {change} since the fit. {_AGAIN}"
            except (McbtsError, OSError) as error:
                verdicts[own.prefix] = f"unreadable: {error}"
    return verdicts | {part.prefix: reason for part, reason in unmatched.items()}


def _verdict(
    manifest: Manifest, key: str, dataset: Path | None, failure: str | None
) -> Finished | str:
    results, entry = manifest.results(key), manifest.entries[key]
    unchecked = "BIDS_DIR holds no raw data"
    if dataset:
        raw = RawSubject(dataset, manifest.subject, manifest.digests)
        if raw.is_withdrawn(entry.origin):
            return "withdrawn: its images are no longer in the dataset"
        unchecked = _check_input(raw, results, entry.origin)
    if failure and unchecked:
        return failure
    if manifest.contents.moving == key:
        return f"unfinished: it was interrupted as its files were moved into place. {_AGAIN}"
    if damaged := manifest.damaged(key):
        return f"damaged: {damaged.name} is gone, or not known to be as it was written. {_AGAIN}"
    caveat = f"{_UNCHECKED} {unchecked}." if unchecked else _FAILED_SINCE if failure else ""
    return Finished(results, entry.revision, entry.given, caveat, manifest)


def _check_input(raw: RawSubject, results: Results, origin: Origin) -> str:
    """Raises _StaleError if the input has changed. Returns why that cannot be told, if so."""
    search, entities, unchecked = origin.search, results.entities, ""
    folders = search.derivatives if search else ()
    away = tuple(f"{name}/" for name in folders if not raw.path(name).is_dir())
    for name, digest in (origin.images | origin.further).items():
        if not (raw.has(name) or name.startswith(away)):
            raise _StaleError(f"{raw.path(name).name} is gone")
        try:
            if digest != UNKNOWN and raw.digests.of(raw.path(name)) != digest:
                raise _StaleError(f"{raw.path(name).name} has changed")
        except McbtsError:
            unchecked = "some of their input cannot be read"
    if not search:
        return "they are of format 1, which has no digests of the input"
    if away or unchecked:
        return f"{raw.path(away[0])} is not at hand" if away else unchecked

    # Not every change nearby matters: a sidecar may have gained a field that is not read.
    with suppress(McbtsError):
        if raw.surroundings(entities, search) == origin.surroundings:
            return ""
        chosen = replace(search.selection, sessions=tuple(filter(None, [entities.session])))
        paths = [raw.path(name) for name in folders]
        for found in survey(raw.bids_dir, raw.subject, chosen, search.protocol, paths).scan_sets:
            now = raw.origin(found, search)
            if now.meaning == origin.meaning:
                return ""
            # Another version describes the same scan set in other terms.
            same_files = (now.scans, now.further) == (origin.scans, origin.further)
            if same_files and results.record["Version"] != __version__ and _agrees(found, results):
                return "another version of mcbts fitted them, and files beside the images changed"
    raise _StaleError("its sidecars or the files that belong to it have changed")


def _agrees(scan_set: ScanSet, results: Results) -> bool:
    """Whether the sidecars still give the protocol that was fitted."""
    bts, spin_echo = results.record["MCBTS"], results.record["SpinEcho"]
    now = scan_set.bts and scan_set.bts.protocol.series
    spacing = scan_set.spin_echo and scan_set.spin_echo.echo_spacing
    fitted = bts and tuple(map(series_from, bts["Protocol"]))
    return (now, spacing) == (fitted, spin_echo and spin_echo["EchoSpacing"])
