"""Entries for results that have none: those of format 1, and those whose ledger is lost."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from ...errors import McbtsError
from ...formats.text import read_json
from ...inputs.bids.records import grouped
from ...inputs.scans import Entities
from ..derivatives.names import RECORD, SPIN_ECHO_MASK, STATUS
from ..derivatives.writer import Writer
from .entry import DOUBTFUL, UNKNOWN, Entry, Origin, entities_of, key_of, name_of


def entries_of_format_1(content: dict[str, Any], root: Path, subject: str) -> dict[str, Entry]:
    """Its ledger listed files by session, with no fingerprint while they were being replaced."""
    entries = {}
    for session in content["sessions"].values():
        digest = UNKNOWN if session["fingerprint"] else DOUBTFUL
        names = [f"sub-*/{path.parent}/sub-*_{path.name}" for path in map(Path, session["files"])]
        for entities, own in grouped(names, lambda name: entities_of(name, subject)).items():
            entries[key_of(entities)] = Entry(dict.fromkeys(own, digest), _origin(root, entities))
    return entries


def entries_on_disk(root: Path, subject: str) -> dict[str, Entry]:
    """They count as damaged, but are known to be there, and so are not replaced by less."""
    entries = {}
    for folder in ("anat", "ses-*/anat"):
        for path in sorted(root.glob(f"sub-{subject}/{folder}/sub-{subject}_*{RECORD}")):
            name = name_of(path, root, subject)
            entities = entities_of(name, subject)
            entries[key_of(entities)] = Entry({name: DOUBTFUL}, _origin(root, entities))
    return entries


def _origin(root: Path, entities: Entities) -> Origin:
    """From the sources that each arm's sidecars list."""
    scans = {}
    for arm, stem in (("MCBTS", STATUS), ("SpinEcho", SPIN_ECHO_MASK)):
        with suppress(McbtsError, KeyError, TypeError, AttributeError):
            sources = read_json(Writer(root, entities).path(f"{stem}.json"))["Sources"]
            paths = (root / uri.removeprefix("bids:raw:") for uri in sources if "TB1map" not in uri)
            scans[arm] = {name_of(path, root, entities.subject): UNKNOWN for path in paths}
    return Origin(scans)
