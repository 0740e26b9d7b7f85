"""Which of a subject's scan sets are finished, kept true through kills and concurrent tasks.

A scan set is made in a hidden staging folder. One atomic write of the manifest then makes it the
result, and its files are moved into place. Before that write the old result stands untouched, and
after it whoever comes next completes the move. Only `remove` deletes what has not been remade.

No name in a manifest has the subject's label or the dataset's place, so both may change.
"""

import logging
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import StringConstraints, TypeAdapter

from ...errors import McbtsError
from ...formats.atomic import PARTIAL_SUFFIX, write_json
from ...formats.images import verify_content
from ...formats.text import read_json, read_text
from ...inputs.bids.layout import Selection
from ...inputs.scans import Entities
from ...inputs.settings.protocol_file import ProtocolValues
from ..derivatives.folder import FORMAT_VERSION, check_format
from ..derivatives.names import BTS, RECORD, SPIN_ECHO, SPIN_ECHO_MASK, STATUS, entities_of
from ..derivatives.results import Results
from .digests import Digests

log = logging.getLogger(__name__)

# In place of a digest.
UNKNOWN = "unknown"  # format 1 kept none
DOUBTFUL = "doubtful"  # nothing vouches for the file

# We replace and remove these, so a manifest cannot name a file outside its subject's folder.
OwnName = Annotated[str, StringConstraints(pattern=r"^sub-\*(/[^./][^/]*)+$")]


@dataclass(frozen=True)
class Search:
    """The options with which a scan set was found, so that it can be found again."""

    selection: Selection
    protocol: ProtocolValues | None
    derivatives: tuple[str, ...]


@dataclass(frozen=True)
class Origin:
    """A result's input. Files are named from BIDS_DIR, and each has its digest."""

    scans: dict[str, dict[str, str]]  # by arm, MC BTS first
    further: dict[str, str] = field(default_factory=dict)  # B1+ maps, masks, labels and the like
    meaning: str = UNKNOWN  # a digest of the scan set as it was understood
    surroundings: str = UNKNOWN  # a digest of the sidecars, and of the names of the files nearby
    search: Search | None = None

    @property
    def images(self) -> dict[str, str]:
        """The digest of each scanned image, of both arms."""
        return {name: digest for arm in self.scans.values() for name, digest in arm.items()}

    @property
    def main_images(self) -> set[str]:
        """The first arm's images, which make it this scan set whatever it is called."""
        return set(next(iter(self.scans.values()), ()))


@dataclass(frozen=True)
class Entry:
    """What a manifest holds of one finished scan set."""

    files: dict[OwnName, str]  # named from OUTPUT_DIR, each with its digest
    origin: Origin
    fingerprint: dict[str, str] = field(default_factory=dict)  # a digest for each part of the work
    given: dict[str, dict[str, Any]] = field(default_factory=dict)  # by arm: unrecorded choices
    revision: int = 1


@dataclass
class _Contents:
    entries: dict[str, Entry] = field(default_factory=dict)
    leftovers: list[OwnName] = field(default_factory=list)  # ours, and part of no present result
    moving: str | None = None  # the entry whose files are not all in place yet
    report: str | None = None  # its digest, if it shows these entries


_SCHEMA = TypeAdapter(_Contents)


def name_of(path: Path, root: Path, subject: str) -> str:
    """A path as a manifest holds it: sub-*/anat/sub-*_T1w.nii.gz, or in full outside `root`."""
    text = str(path.absolute()).removeprefix(f"{root.absolute()}/")
    return re.sub(rf"sub-{re.escape(subject)}(?![A-Za-z0-9+])", "sub-*", text)


def path_of(name: str, root: Path, subject: str) -> Path:
    """The file that a name in a manifest stands for."""
    return root / name.replace("sub-*", f"sub-{subject}")


def key_of(entities: Entities) -> str:
    """A scan set's name in its manifest, as in sub-*_ses-1."""
    return entities.prefix.replace(f"sub-{entities.subject}", "sub-*", 1)


class Manifest:
    """One subject's hidden .mcbts.json, of any format. Hold the subject's lock to change it."""

    def __init__(self, output_dir: Path, subject: str, threads: int = 1) -> None:
        self.output_dir, self.subject = output_dir, subject
        self.folder = output_dir / f"sub-{subject}"
        self.report = output_dir / f"sub-{subject}.html"
        self._path, self._staging = self.folder / ".mcbts.json", self.folder / ".staging"
        self.digests = Digests(output_dir, subject, threads)
        self.contents = self._load()

    @property
    def entries(self) -> dict[str, Entry]:
        """The finished scan sets, by `key_of`."""
        return self.contents.entries

    def path(self, name: str) -> Path:
        """The result file of this name."""
        return path_of(name, self.output_dir, self.subject)

    def results(self, key: str) -> Results:
        """The reader of an entry's files."""
        return Results(self.output_dir, entities_of(key, self.subject))

    def damaged(self, key: str) -> Path | None:
        """The first of an entry's files that is not as it was written."""
        files = ((self.path(name), digest) for name, digest in self.entries[key].files.items())
        return next((path for path, digest in files if not self.is_whole(path, digest)), None)

    def is_whole(self, path: Path, digest: str | None) -> bool:
        """Whether a file has this digest or, where that is unknown, can be read to its end."""
        try:
            return _opens_whole(path) if digest == UNKNOWN else self.digests.of(path) == digest
        except McbtsError:
            return False

    def has_changed(self) -> bool:
        """Whether another task has published a result since this manifest was read."""
        now, then = self._load().entries.values(), self.entries.values()
        return [each.files for each in now] != [each.files for each in then]

    def save(self) -> None:
        """Write the manifest, atomically and in the present format."""
        self.contents.entries = dict(sorted(self.entries.items()))
        content = _SCHEMA.dump_python(self.contents, mode="json")
        write_json(self._path, {"FormatVersion": FORMAT_VERSION} | content)

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """An empty stand-in for the output folder. What is published in it is moved on leaving."""
        self.settle()
        try:
            yield self._staging
        finally:
            self.contents = self._load()  # after a failed write, the disk is what counts
            self.settle()

    def publish(self, key: str, entry: Entry, superseded: Collection[str] = ()) -> None:
        """Make the staged files the result, in place of those under this key or `superseded`."""
        staged = self.digests.of_all(sorted(self._staging.glob("sub-*/**/sub-*.*")))
        files = {name_of(path, self._staging, self.subject): staged[path] for path in staged}
        older = [self.entries.pop(each) for each in {key, *superseded} if each in self.entries]
        left = {*self.contents.leftovers, *(name for each in older for name in each.files)}
        entries = self.entries | {key: replace(entry, files=files)}
        self.contents = _Contents(entries, sorted(left - set(files)), moving=key)
        self.save()

    def settle(self) -> None:
        """Complete a move that was begun, and clear away what was never published."""
        if (key := self.contents.moving) in self.entries:
            moves = {
                staged: self.path(name)
                for name in self.entries[key].files
                if (staged := path_of(name, self._staging, self.subject)).exists()
            }
            # All of the old files go first, so that old and new are never seen side by side.
            for path in (self.report, *moves.values()):
                path.unlink(missing_ok=True)
            for staged, path in moves.items():
                path.parent.mkdir(parents=True, exist_ok=True)
                staged.replace(path)
            self.contents.moving = None
            self.save()
        shutil.rmtree(self._staging, ignore_errors=True)
        for path in (self.report, self._path):
            for partial in path.parent.glob(f".{path.name}.*{PARTIAL_SUFFIX}"):
                partial.unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()

    def remove(self, keys: Collection[str], leftovers: Collection[str]) -> None:
        """Delete these entries and leftovers, naming each file in the log."""
        names = {*leftovers, *(name for key in keys for name in self.entries.pop(key).files)}
        self.contents.leftovers = sorted({*self.contents.leftovers, *names})
        if keys:
            self.contents.report = None
        self.save()
        for path in (*map(self.path, sorted(names)), *([self.report] if keys else [])):
            if path.exists():
                log.info("Removing %s", path)
                path.unlink()
        self.contents.leftovers = sorted(set(self.contents.leftovers) - names)
        self.save()
        if not (self.entries or self.contents.leftovers):
            self._path.unlink()
        for folder in sorted({each for name in names for each in Path(name).parents[:-1]})[::-1]:
            with suppress(OSError):
                self.path(str(folder)).rmdir()

    def _load(self) -> _Contents:
        try:
            content = read_json(self._path)
        except McbtsError:
            content = {}
        check_format(self._path, version := content.get("FormatVersion", 1))
        with suppress(LookupError, TypeError, AttributeError, ValueError):
            if version == 1:
                content = _SCHEMA.dump_python(self._migrate_format_1(content))
            if content["entries"] is not None:
                return _SCHEMA.validate_python(content)
        # Without a manifest, results count as damaged, but are not replaced by less.
        patterns = (f"{folder}/sub-{self.subject}_*{RECORD}" for folder in ("anat", "ses-*/anat"))
        records = sorted(path for each in patterns for path in self.folder.glob(each))
        names = (name_of(path, self.output_dir, self.subject) for path in records)
        return _Contents(self._entries_of(dict.fromkeys(names, DOUBTFUL)))

    def _migrate_format_1(self, content: dict[str, Any]) -> _Contents:
        """Format 1 listed files by session, with no fingerprint while they were being replaced."""
        files = {
            f"sub-*/{path.parent}/sub-*_{path.name}": UNKNOWN if own["fingerprint"] else DOUBTFUL
            for own in content["sessions"].values()
            for path in map(Path, own["files"])
        }
        return _Contents(self._entries_of(files), report=UNKNOWN if content["finished"] else None)

    def _entries_of(self, files: dict[str, str]) -> dict[str, Entry]:
        """Entries for results that have none, with the input that their sidecars list."""
        entries: dict[str, Entry] = {}
        for name, digest in files.items():
            if (key := key_of(entities_of(name, self.subject))) not in entries:
                entries[key] = Entry({}, Origin(_listed_sources(self.results(key))))
            entries[key].files[name] = digest
        return entries


def _listed_sources(results: Results) -> dict[str, dict[str, str]]:
    root, subject, scans = results.root, results.entities.subject, {}
    for arm, stem in ((BTS, STATUS), (SPIN_ECHO, SPIN_ECHO_MASK)):
        with suppress(McbtsError, KeyError, TypeError, AttributeError):
            sources = read_json(results.path(f"{stem}.json"))["Sources"]
            paths = (root / uri.removeprefix("bids:raw:") for uri in sources if "TB1map" not in uri)
            scans[arm] = {name_of(path, root, subject): UNKNOWN for path in paths}
    return scans


def _opens_whole(path: Path) -> bool:
    if path.suffix == ".gz":
        verify_content(path)
    elif path.suffix == ".json":
        read_json(path)
    elif path.suffix == ".tsv":
        text = read_text(path)
        return text.endswith("\n") and len({row.count("\t") for row in text.splitlines()}) == 1
    return path.is_file()
