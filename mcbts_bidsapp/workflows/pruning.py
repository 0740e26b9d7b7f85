"""What belongs to no present result: named on every run, and removed only by `--prune`."""

import logging
from collections.abc import Collection, Sequence

from ..outputs.provenance.entry import entities_of
from ..outputs.provenance.failures import clear_failures
from ..outputs.provenance.manifest import Ledger
from ..outputs.provenance.origin import RawSubject
from .settings import Settings

log = logging.getLogger(__name__)


def obsolete(
    ledger: Ledger, raw: RawSubject, sessions: Collection[str]
) -> tuple[list[str], list[str]]:
    """In these sessions or all: the entries whose images are gone, and the leftover files."""

    def is_selected(name: str) -> bool:
        return not sessions or entities_of(name, ledger.subject).session in sessions

    keys = [key for key, entry in ledger.entries.items() if raw.is_withdrawn(entry.origin)]
    leftovers = [name for name in ledger.contents.leftovers if ledger.path(name).exists()]
    return list(filter(is_selected, keys)), list(filter(is_selected, leftovers))


def prune(ledger: Ledger, raw: RawSubject, sessions: Collection[str]) -> None:
    keys, leftovers = obsolete(ledger, raw, sessions)
    if keys or leftovers:
        gone = [entities_of(key, ledger.subject) for key in keys]
        ledger.remove(keys, leftovers)
        clear_failures(ledger.output_dir, ledger.subject, gone.__contains__)


def preview(subjects: Sequence[str], settings: Settings) -> None:
    """For a dry run. A refit may leave further files."""
    for subject in subjects:
        ledger = Ledger(settings.output_dir, subject)
        raw = RawSubject(settings.bids_dir, subject, ledger.digests)
        keys, leftovers = obsolete(ledger, raw, settings.selection.sessions)
        for name in (*(name for key in keys for name in ledger.entries[key].files), *leftovers):
            print("Would remove", ledger.path(name))


def warn_of_obsolete(ledger: Ledger, raw: RawSubject, sessions: Collection[str]) -> None:
    keys, leftovers = obsolete(ledger, raw, sessions)
    for key in keys:
        log.warning(
            "%s: its images are no longer in the dataset. Its results stay until --prune removes "
            "them, and the group level leaves them out.",
            entities_of(key, ledger.subject).prefix,
        )
    if leftovers:
        log.warning(
            "sub-%s: these files are from an earlier fit, and do not belong with the present "
            "results. They stay until --prune removes them: %s",
            *(ledger.subject, ", ".join(ledger.path(name).name for name in leftovers)),
        )
