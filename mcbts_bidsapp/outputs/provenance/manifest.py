"""Which of a subject's scan sets are finished, kept true through kills and concurrent tasks.

A scan set is made in a hidden staging folder. One atomic write of the ledger then makes it the
result, and its files are moved into place. Before that write the old result stands untouched, and
after it whoever comes next completes the move. Only `remove` deletes what has not been remade.
"""

import fcntl
import logging
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from pydantic import TypeAdapter

from ...errors import McbtsError
from ...formats.atomic import PARTIAL_SUFFIX, write_json
from ...formats.images import verify_content
from ...formats.text import read_json, read_text
from ..derivatives.folder import FORMAT_VERSION, check_format
from ..derivatives.results import Results, results_in
from .digests import Digests
from .entry import UNKNOWN, Entry, Origin, OwnName, entities_of, name_of, path_of
from .migration import entries_of_format_1, entries_on_disk

log = logging.getLogger(__name__)


@dataclass
class Contents:
    entries: dict[str, Entry] = field(default_factory=dict)
    leftovers: list[OwnName] = field(default_factory=list)  # ours, and part of no present result
    moving: str | None = None  # the entry whose files are not all in place yet
    report: str | None = None  # its digest, if it shows these entries


_SCHEMA = TypeAdapter(Contents)


class Ledger:
    """Hold the subject's lock to change it."""

    def __init__(self, output_dir: Path, subject: str, threads: int = 1) -> None:
        self.output_dir, self.subject = output_dir, subject
        self.folder = output_dir / f"sub-{subject}"
        self.report = output_dir / f"sub-{subject}.html"
        self._path, self._staging = self.folder / ".mcbts.json", self.folder / ".staging"
        self.digests = Digests(output_dir, subject, threads)
        self.contents = self._load()

    @classmethod
    def read(cls, output_dir: Path, subject: str) -> "Ledger":
        return cls(output_dir, subject)

    def _load(self) -> Contents:
        try:
            content = read_json(self._path)
        except McbtsError:
            content = {}
        check_format(self._path, version := content.get("FormatVersion", 1))
        with suppress(LookupError, TypeError, AttributeError, ValueError):
            if version == 1:
                entries = entries_of_format_1(content, self.output_dir, self.subject)
                old = Contents(entries, report=UNKNOWN if content["finished"] else None)
                content = _SCHEMA.dump_python(old)
            if content["entries"] is not None:
                return _SCHEMA.validate_python(content)
        return Contents(entries_on_disk(self.output_dir, self.subject))

    def save(self) -> None:
        self.contents.entries = dict(sorted(self.entries.items()))
        content = _SCHEMA.dump_python(self.contents, mode="json")
        write_json(self._path, {"FormatVersion": FORMAT_VERSION} | content)

    @property
    def entries(self) -> dict[str, Entry]:
        return self.contents.entries

    def path(self, name: str) -> Path:
        return path_of(name, self.output_dir, self.subject)

    def results(self, key: str) -> Results:
        return Results(self.output_dir, entities_of(key, self.subject))

    def damaged(self, key: str) -> Path | None:
        """The first of an entry's files that is not as it was written."""
        files = ((self.path(name), digest) for name, digest in self.entries[key].files.items())
        return next((path for path, digest in files if not self._is_whole(path, digest)), None)

    def _is_whole(self, path: Path, digest: str | None) -> bool:
        try:
            return _opens_whole(path) if digest == UNKNOWN else self.digests.of(path) == digest
        except McbtsError:
            return False

    def has_changed(self) -> bool:
        now, then = (
            [each.files for each in own.values()] for own in (self._load().entries, self.entries)
        )
        return now != then

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """An empty stand-in for the output folder."""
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
        self.contents = Contents(entries, sorted(left - set(files)), moving=key)
        self.save()

    def confirm(self, key: str, origin: Origin) -> None:
        """The entry is current, though its input may lie elsewhere or among other files now."""
        old = self.entries[key]
        if origin.scans == old.origin.scans and origin != old.origin:
            self.entries[key] = replace(old, origin=origin)
            self.save()

    def remember_digests(self) -> None:
        """So that the group level need not read every map."""
        if results_in(self):
            self.digests.remember()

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

    def update_report(self, draw: Callable[[Path, list[Results]], None]) -> None:
        if not self._is_whole(self.report, self.contents.report) and (whole := results_in(self)):
            draw(self.report, whole)
            self.contents.report = self.digests.of(self.report)
            self.save()


def _opens_whole(path: Path) -> bool:
    """What can be told without a digest."""
    if path.suffix == ".gz":
        verify_content(path)
    elif path.suffix == ".json":
        read_json(path)
    elif path.suffix == ".tsv":
        text = read_text(path)
        return text.endswith("\n") and len({row.count("\t") for row in text.splitlines()}) == 1
    return path.is_file()


@contextmanager
def task_lock(output_dir: Path, name: str) -> Iterator[None]:
    """Makes a second task on the same work wait. The system frees it if we are killed."""
    path = output_dir / "logs" / f".{name}.lock"
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            log.info("Waiting for another task that is working on %s", name)
            fcntl.flock(file, fcntl.LOCK_EX)
        except OSError:
            log.info("This file system has no locks: do not run %s twice at once", name)
        yield
