"""All that a result depends on: the code, the options and the input.

Every field of the settings and of a scan set counts unless it is listed here, so a new one cannot
be forgotten. Files count by their content, so moving a dataset changes nothing.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from ... import __version__
from ...inputs.scans import Entities, ScanSet
from ..derivatives.names import BTS, SPIN_ECHO
from .digests import Digests, digest_of, plain
from .manifest import Entry, Origin, Search, name_of, path_of

# Counts the changes of our code that altered results: see tests/outputs/test_revision.py.
REVISION = 8

INERT = {
    *("bids_dir", "output_dir", "threads", "overwrite", "prune", "entities", "warnings"),
    *("selection", "protocol", "derivatives"),  # these act through the scan set that is found
    *("targets", "save_spectrum"),  # these only add files, and have fingerprints of their own
}
# The options and scans that one arm alone depends on.
ARM_OF = dict.fromkeys(("bts", "priors", "series_gain", "motion_correction", "pooling"), BTS)
ARM_OF |= dict.fromkeys(("spin_echo", "spectrum"), SPIN_ECHO)
# The options that report.json holds. The manifest keeps any other, for the protocol groups.
RECORDED = {"model", "anatomy", "priors", "series_gain", "motion_correction", "pooling", "spectrum"}

_NO_SIDECARS = ("participants.", "dataset_description.", "_sessions.", "_scans.")


@dataclass(frozen=True)
class RawSubject:
    """One subject's input as it is now. Its files go by their names in the manifest."""

    bids_dir: Path
    subject: str
    digests: Digests

    def name(self, path: Path) -> str:
        """An input file's name in the manifest."""
        return name_of(path, self.bids_dir, self.subject)

    def path(self, name: str) -> Path:
        """The input file of this name."""
        return path_of(name, self.bids_dir, self.subject)

    def has(self, name: str) -> bool:
        """Whether a file is there, if only as a link whose content DataLad has dropped."""
        return os.path.lexists(self.path(name))

    def is_withdrawn(self, origin: Origin) -> bool:
        """Whether none of a result's images is left."""
        return not any(map(self.has, origin.images or ["sub-*"]))

    def images(self, scan_set: ScanSet) -> dict[str, list[str]]:
        """The names of each arm's images, without a B1+ map, which may serve several scan sets."""
        bts = scan_set.bts and replace(scan_set.bts, b1_map=None)
        arms = {BTS: bts, SPIN_ECHO: scan_set.spin_echo}
        return {arm: list(map(self.name, scan.paths)) for arm, scan in arms.items() if scan}

    def origin(self, scan_set: ScanSet, search: Search) -> Origin:
        """What to note of a scan set's input, to tell later whether the dataset still holds it."""
        files = {self.name(path): own for path, own in self.digests.of_all(scan_set.paths).items()}
        arms = self.images(scan_set)
        scans = {arm: {name: files[name] for name in names} for arm, names in arms.items()}
        further = {name: files[name] for name in sorted(files.keys() - Origin(scans).images)}
        meaning = self.digest(_fields_of(scan_set))
        return Origin(scans, further, meaning, self.surroundings(scan_set.entities, search), search)

    def surroundings(self, entities: Entities, search: Search) -> str:
        """While this digest and the images stay the same, a search finds the same scan set."""
        found = {}
        for root in (self.bids_dir, *map(self.path, search.derivatives)):
            for path in _nearby(root, entities):
                is_text = path.suffix in (".json", ".tsv") and path.exists()
                found[self.name(path)] = is_text and self.digests.of(path)
        return digest_of(found)

    def digest(self, value: Any) -> str:
        """The digest of settings or scans, in which a file counts by its name and content."""
        return digest_of(
            plain(value, lambda path: [self.name(path).rpartition("/")[2], self.digests.of(path)])
        )


def planned_entry(scan_set: ScanSet, settings: Any, raw: RawSubject) -> Entry:
    """What the manifest would hold of a fit with the workflow's `settings`, but for its files.

    The fingerprint has a part for each arm and for each optional output, so that a run which asks
    for less finds its work done.
    """
    folders = tuple(map(raw.name, settings.derivatives))
    search = Search(replace(settings.selection, sessions=()), settings.protocol, folders)
    origin, anatomy = raw.origin(scan_set, search), settings.anatomy_of(scan_set)
    options = _fields_of(settings) | {"anatomy": anatomy, "priors": settings.priors_for(anatomy)}

    parts: dict[str, Any] = {"Code": [__version__, REVISION]}
    given = {}
    for arm in origin.scans:
        chosen, scanned = (
            {name: value for name, value in each.items() if ARM_OF.get(name, arm) == arm}
            for each in (options, _fields_of(scan_set))
        )
        parts[arm] = [chosen, scanned]
        given[arm] = plain(_unrecorded(chosen, scan_set, arm), lambda _: True)
    parts |= {template.space: template for template in settings.targets.spaces}
    parts |= {f"seg-{atlas.label}": atlas for atlas in settings.targets.atlases}
    if settings.save_spectrum and scan_set.spin_echo:
        parts["Spectrum"] = True
    fingerprint = {part: raw.digest(content) for part, content in parts.items()}
    return Entry({}, origin, fingerprint, given, REVISION)


def nominal_field(tesla: float | None) -> float:
    """A scanner of 2.89 T is sold as one of 3 T, which is also what the priors assume."""
    return round(2 * (tesla or 3)) / 2


def _fields_of(holder: Any) -> dict[str, Any]:
    return {f.name: getattr(holder, f.name) for f in fields(holder) if f.name not in INERT}


def _unrecorded(options: dict[str, Any], scan_set: ScanSet, arm: str) -> dict[str, Any]:
    """What sets protocol groups apart and is not in report.json, by the name that users see."""
    found = {name.title().replace("_", ""): options[name] for name in options.keys() - RECORDED}
    if scan_set.segmentation:
        found["DrawnOn"] = scan_set.segmentation.drawn_on
    if arm == SPIN_ECHO and (scan := scan_set.spin_echo):
        found |= {"Is2d": scan.is_2d, "FieldStrength": nominal_field(scan.field_strength)}
    return dict(sorted(found.items()))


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
