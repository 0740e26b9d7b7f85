"""Noting the input of a result, and telling later whether the dataset still holds that input."""

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import Enum
from pathlib import Path
from typing import Any

from ...errors import McbtsError
from ...inputs.bids.discovery import survey
from ...inputs.scans import Entities, ScanSet
from .digests import Digests, digest_of, plain
from .entry import UNKNOWN, Origin, Search, name_of, path_of
from .fingerprint import BTS, SPIN_ECHO, factors_in

_NO_SIDECARS = ("participants.", "dataset_description.", "_sessions.", "_scans.")


class Standing(Enum):
    CURRENT = "current"
    UNCHECKED = "unchecked"
    STALE = "stale"
    WITHDRAWN = "withdrawn"


class RawSubject:
    """One subject's input, as it is now."""

    def __init__(self, bids_dir: Path, subject: str, digests: Digests) -> None:
        self.bids_dir, self.subject, self.digests = bids_dir, subject, digests

    def name(self, path: Path) -> str:
        return name_of(path, self.bids_dir, self.subject)

    def path(self, name: str) -> Path:
        return path_of(name, self.bids_dir, self.subject)

    def has(self, name: str) -> bool:
        """Also if it is a link whose content has been dropped, as in DataLad."""
        return os.path.lexists(self.path(name))

    def by_content(self, value: Any) -> Callable[[Path], Any]:
        """What stands for each file within `value` in a digest."""
        paths: list[Path] = []
        plain(value, paths.append)
        digests = self.digests.of_all(paths)
        return lambda path: [self.name(path).rpartition("/")[2], digests[path]]

    def origin_of(self, scan_set: ScanSet, search: Search) -> Origin:
        digests = self.digests.of_all(scan_set.paths)
        scans = {
            arm: {self.name(path): digests[path] for path in paths}
            for arm, paths in scans_of(scan_set).items()
        }
        images = Origin(scans).images
        further = {
            name: digests[path] for path in digests if (name := self.name(path)) not in images
        }
        surroundings = self._surroundings(scan_set.entities, search)
        return Origin(scans, further, self._meaning(scan_set), surroundings, search)

    def _meaning(self, scan_set: ScanSet) -> str:
        values = {name: value for name, _, value in factors_in("scan_set", scan_set)}
        return digest_of(plain(values, self.by_content(values)))

    def _surroundings(self, entities: Entities, search: Search) -> str:
        """While this and the images stay the same, a search would find the same scan set."""
        found = {}
        for root in (self.bids_dir, *map(self.path, search.derivatives)):
            for path in _nearby(root, entities):
                is_text = path.suffix in (".json", ".tsv") and path.exists()
                found[self.name(path)] = is_text and self.digests.of(path)
        return digest_of(found)

    def is_withdrawn(self, origin: Origin) -> bool:
        return not any(map(self.has, origin.images or ["sub-*"]))

    def standing(self, entities: Entities, origin: Origin) -> tuple[Standing, str]:
        """With the reason, unless it is current."""
        if self.is_withdrawn(origin):
            return Standing.WITHDRAWN, "its images are no longer in the dataset"
        search, doubt = origin.search, ""
        folders = search.derivatives if search else ()
        away = tuple(f"{name}/" for name in folders if not self.path(name).is_dir())
        for name, digest in (origin.images | origin.further).items():
            path = self.path(name)
            if not (self.has(name) or name.startswith(away)):
                return Standing.STALE, f"{path.name} is gone"
            try:
                if digest != UNKNOWN and self.digests.of(path) != digest:
                    return Standing.STALE, f"{path.name} has changed"
            except McbtsError:
                doubt = "some of their input cannot be read"
        if not search:
            return Standing.UNCHECKED, "they are of format 1, which has no digests of the input"
        if away or doubt:
            return Standing.UNCHECKED, f"{self.path(away[0])} is not at hand" if away else doubt
        if self._is_found_again(entities, origin, search):
            return Standing.CURRENT, ""
        return Standing.STALE, "its sidecars or the files that belong to it have changed"

    def _is_found_again(self, entities: Entities, origin: Origin, search: Search) -> bool:
        """Not every change nearby matters: a sidecar may have gained a field that is not read."""
        sessions = (entities.session,) if entities.session else ()
        selection = replace(search.selection, sessions=sessions)
        folders = [self.path(name) for name in search.derivatives]
        try:
            if self._surroundings(entities, search) == origin.surroundings:
                return True
            found = survey(self.bids_dir, self.subject, selection, search.protocol, folders)
            return origin.meaning in map(self._meaning, found.scan_sets)
        except McbtsError:
            return False


def scans_of(scan_set: ScanSet) -> dict[str, tuple[Path, ...]]:
    """The images of each arm. A B1+ map may serve several scan sets, and is not among them."""
    arms = {BTS: scan_set.bts and replace(scan_set.bts, b1_map=None), SPIN_ECHO: scan_set.spin_echo}
    return {arm: scan.paths for arm, scan in arms.items() if scan}


def _nearby(root: Path, entities: Entities) -> Iterator[Path]:
    """The files that could belong to a scan set, or hold its sidecar values."""
    levels = [root / each for each in (entities.folder, *entities.folder.parents)]
    for folder in (*levels, *(level / kind for level in levels[:-1] for kind in ("anat", "fmap"))):
        if folder.is_dir():
            with os.scandir(folder) as listed:
                names = [each.name for each in listed if not each.is_dir()]
            for name in names:
                if name[0] != "." and not any(word in name for word in _NO_SIDECARS):
                    yield folder / name
