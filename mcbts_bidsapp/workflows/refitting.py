"""How a scan set that was found meets the results that are there: selecting less loses nothing."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..errors import DataError
from ..inputs.bids.index import labels_of
from ..inputs.scans import ScanSet
from ..outputs.provenance.entry import Entry, entities_of, key_of
from ..outputs.provenance.fingerprint import ARMS
from ..outputs.provenance.manifest import Ledger
from ..outputs.provenance.origin import RawSubject, scans_of
from .settings import Settings

log = logging.getLogger(__name__)


class ShieldedError(DataError):
    """A fit was refused for the sake of a finished result, which is none the worse for that."""


@dataclass(frozen=True)
class Refitting:
    found: Sequence[ScanSet]  # all that this run found of the subject
    ledger: Ledger
    raw: RawSubject
    settings: Settings

    def named(self, scan_set: ScanSet) -> ScanSet:
        """Under the name that its results go by.

        Only where two scan sets need telling apart do they get an acq, so a filter changes names.
        """
        if not self.settings.selection.filters:
            return scan_set
        key, images, entries = (
            key_of(scan_set.entities),
            self._images(scan_set),
            self.ledger.entries,
        )
        main = {self.raw.name(path) for path in next(iter(scans_of(scan_set).values()))}
        if key in entries and main & set(entries[key].origin.images):
            return scan_set
        for other, entry in entries.items():
            if main & set(entry.origin.images):
                return replace(scan_set, entities=entities_of(other, self.raw.subject))
        rival = entries[key].origin.main_images if key in entries else set()
        if rival & images or not any(map(self.raw.has, rival)):
            return scan_set
        first = scan_set.paths[0]
        entities = replace(scan_set.entities, acquisition=labels_of(first).get("acq"))
        if key_of(entities) in entries:
            raise ShieldedError(
                f"{first}: its results would replace those of {entities.prefix}, which come from "
                "other images. Give it an acq of its own, or choose another OUTPUT_DIR."
            )
        return replace(scan_set, entities=entities)

    def is_needed(self, scan_set: ScanSet, planned: Entry) -> bool:
        """Raises ShieldedError if a result of fewer arms would replace a finished one."""
        key, prefix, settings = key_of(scan_set.entities), scan_set.entities.prefix, self.settings
        if not (old := self.ledger.entries.get(key)):
            return True
        dropped = [arm for arm in old.origin.scans if arm not in planned.origin.scans]
        in_use = {name for each in self.found for name in self._images(each)}
        unselected = [
            arm
            for arm in dropped
            if all(self.raw.has(name) and name not in in_use for name in old.origin.scans[arm])
        ]
        if damaged := self.ledger.damaged(key):
            log.info("%s is not as it was written", damaged)
        is_done = planned.fingerprint.items() <= old.fingerprint.items() and dropped == unselected
        if is_done and not (damaged or settings.overwrite):
            for arm in unselected:
                log.info("%s: no %s image is selected, and those results stay", prefix, ARMS[arm])
            return False
        if unselected and not (settings.overwrite and settings.prune):
            raise ShieldedError(
                f"{prefix} has {ARMS[unselected[0]]} results, whose images are in the dataset but "
                "were not selected, so it is left as it is. Select them too, or choose another "
                "OUTPUT_DIR. To give up those results, pass --overwrite --prune."
            )
        return True

    def superseded(self, planned: Entry) -> list[str]:
        """The results of the same images under a name that this run no longer gives."""
        names = {key_of(each.entities) for each in self.found}
        return [
            key
            for key, entry in self.ledger.entries.items()
            if key not in names and entry.origin.main_images & set(planned.origin.images)
        ]

    def _images(self, scan_set: ScanSet) -> set[str]:
        return {self.raw.name(path) for paths in scans_of(scan_set).values() for path in paths}
