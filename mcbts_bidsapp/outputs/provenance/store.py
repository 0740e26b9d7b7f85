"""How a run meets the results that are there: it refits what changed, and loses nothing."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...errors import DataError, McbtsError
from ...formats.atomic import write_text
from ...inputs.scans import Entities, ScanSet
from ..derivatives.names import ARMS, entities_of
from ..derivatives.results import Results
from .fingerprint import RawSubject, planned_entry
from .manifest import Entry, Manifest, key_of

log = logging.getLogger(__name__)


class _ShieldedError(DataError):
    """A fit was refused for the sake of a finished result, which is none the worse for that."""


class SubjectStore:
    """One subject's results, for a run with the workflow's `settings`.

    Hold the subject's `task_lock` for anything but `prunable`.
    """

    def __init__(self, subject: str, settings: Any) -> None:
        self._subject, self._settings = subject, settings
        self._manifest = Manifest(settings.output_dir, subject, settings.threads)
        self._raw = RawSubject(settings.bids_dir, subject, self._manifest.digests)

    def begin(self) -> None:
        """Complete what a killed run left, and forget the failures that this run tries again."""
        selection, whole = self._settings.selection, Entities(self._subject)
        self._manifest.settle()

        def is_tried_again(part: Entities) -> bool:
            return part == whole or (self._is_selected(part) and not selection.filters)

        self._forget_failures(is_tried_again)

    def update(
        self, scan_set: ScanSet, found: Sequence[ScanSet], fit: Callable[[ScanSet, Path], None]
    ) -> bool:
        """Have `fit` write a scan set's results below a folder, unless they are up to date.

        `found` is all that this run found of the subject. Returns whether it was fitted.
        """
        scan_set, manifest = self._named(scan_set), self._manifest
        entities, key = scan_set.entities, key_of(scan_set.entities)
        planned = planned_entry(scan_set, self._settings, self._raw)
        if is_needed := self._is_needed(entities, planned, found):
            # These are of the same images, under a name that this run no longer gives.
            superseded = [
                other
                for other in manifest.entries.keys() - {key_of(each.entities) for each in found}
                if manifest.entries[other].origin.main_images & planned.origin.images.keys()
            ]
            with manifest.staging() as staging:
                fit(scan_set, staging)
                manifest.publish(key, planned, superseded)
        else:
            log.info("%s is up to date, and is skipped; --overwrite recomputes it", entities.prefix)
            old = manifest.entries[key]  # its input may lie elsewhere, or among other files, now
            if planned.origin.scans == old.origin.scans and planned.origin != old.origin:
                manifest.entries[key] = replace(old, origin=planned.origin)
                manifest.save()
        self._forget_failures((entities, Entities(self._subject, entities.session)).__contains__)
        return is_needed

    def finish(self, draw: Callable[[Path, list[Results]], None], prune: bool) -> Path:
        """Prune or name what is obsolete, and `draw` the report if need be. Returns its path."""
        manifest, (keys, leftovers) = self._manifest, self._obsolete()
        withdrawn = [entities_of(key, self._subject) for key in keys]
        if prune and (keys or leftovers):
            manifest.remove(keys, leftovers)
            self._forget_failures(withdrawn.__contains__)
        else:
            _warn_of_obsolete(withdrawn, [manifest.path(name).name for name in leftovers])
        whole = [key for key in sorted(manifest.entries) if not manifest.damaged(key)]
        if whole and not manifest.is_whole(manifest.report, manifest.contents.report):
            draw(manifest.report, list(map(manifest.results, whole)))
            manifest.contents.report = manifest.digests.of(manifest.report)
            manifest.save()
        if whole:
            manifest.digests.remember()  # so that the group level need not read every map
        return manifest.report

    def prunable(self) -> list[Path]:
        """The files that pruning would remove now. A refit may leave further ones."""
        keys, leftovers = self._obsolete()
        withdrawn = (name for key in keys for name in self._manifest.entries[key].files)
        return [self._manifest.path(name) for name in (*withdrawn, *leftovers)]

    @staticmethod
    def note_failure(output_dir: Path, part: Entities, error: McbtsError) -> None:
        """Keep in logs/ why a subject, a session or a scan set failed, for the group level."""
        if not isinstance(error, _ShieldedError):
            with suppress(OSError):  # the disk may be the reason
                write_text(output_dir / "logs" / f"{part.prefix}.failed", f"{error}\n")

    def _forget_failures(self, is_mended: Callable[[Entities], bool]) -> None:
        for path in self._manifest.output_dir.glob(f"logs/sub-{self._subject}[._]*failed"):
            if is_mended(entities_of(path.stem)):
                path.unlink(missing_ok=True)

    def _is_selected(self, part: Entities) -> bool:
        return part.session in (self._settings.selection.sessions or [part.session])

    def _obsolete(self) -> tuple[list[str], list[str]]:
        """In the selected sessions: the entries whose images are gone, and the leftover files."""
        manifest = self._manifest
        keys = (key for key, own in manifest.entries.items() if self._raw.is_withdrawn(own.origin))
        files = (name for name in manifest.contents.leftovers if manifest.path(name).exists())
        return (
            [key for key in keys if self._is_selected(entities_of(key))],
            [name for name in files if self._is_selected(entities_of(name))],
        )

    def _named(self, scan_set: ScanSet) -> ScanSet:
        """The scan set under the name that its results go by.

        Only where two scan sets need telling apart do they get an acq, so a filter changes names.
        """
        if not self._settings.selection.filters:
            return scan_set
        key, entries = key_of(scan_set.entities), self._manifest.entries
        arms = list(self._raw.images(scan_set).values())
        sharing = [other for other, own in entries.items() if own.origin.images.keys() & arms[0]]
        if sharing:
            entities = entities_of(key if key in sharing else sharing[0], self._subject)
            return replace(scan_set, entities=entities)
        rival = entries[key].origin.main_images if key in entries else set()
        if rival & set().union(*arms) or not any(map(self._raw.has, rival)):
            return scan_set
        entities = replace(scan_set.entities, acquisition=entities_of(arms[0][0]).acquisition)
        if key_of(entities) in entries:
            raise _ShieldedError(
                f"{scan_set.paths[0]}: its results would replace those of {entities.prefix}, which "
                "come from other images. Give it an acq of its own, or choose another OUTPUT_DIR."
            )
        return replace(scan_set, entities=entities)

    def _is_needed(self, entities: Entities, planned: Entry, found: Sequence[ScanSet]) -> bool:
        """Whether to fit. It is refused if a result of fewer arms would replace a finished one."""
        key, prefix, settings, raw = key_of(entities), entities.prefix, self._settings, self._raw
        if not (old := self._manifest.entries.get(key)):
            return True
        dropped = [arm for arm in old.origin.scans if arm not in planned.origin.scans]
        in_use = {name for each in found for names in raw.images(each).values() for name in names}
        unselected = [
            arm
            for arm in dropped
            if all(raw.has(name) and name not in in_use for name in old.origin.scans[arm])
        ]
        if damaged := self._manifest.damaged(key):
            log.info("%s is not as it was written", damaged)
        is_done = planned.fingerprint.items() <= old.fingerprint.items() and dropped == unselected
        if is_done and not (damaged or settings.overwrite):
            for arm in unselected:
                log.info("%s: no %s image is selected, and those results stay", prefix, ARMS[arm])
            return False
        if unselected and not (settings.overwrite and settings.prune):
            raise _ShieldedError(
                f"{prefix} has {ARMS[unselected[0]]} results, whose images are in the dataset but "
                "were not selected, so it is left as it is. Select them too, or choose another "
                "OUTPUT_DIR. To give up those results, pass --overwrite --prune."
            )
        return True


def _warn_of_obsolete(withdrawn: list[Entities], leftovers: list[str]) -> None:
    for each in withdrawn:
        log.warning(
            "%s: its images are no longer in the dataset. Its results stay until --prune removes "
            "them, and the group level leaves them out.",
            each.prefix,
        )
    if leftovers:
        log.warning(
            "These files are from an earlier fit, and do not belong with the present results. "
            "They stay until --prune removes them: %s",
            ", ".join(leftovers),
        )
