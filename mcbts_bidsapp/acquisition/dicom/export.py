"""Every file of an export, with its archives unpacked."""

import bz2
import gzip
import lzma
import os
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from ...errors import DataError, MissingInputError
from ...formats.text import unreadable

_DEEPEST_NESTING = 3
_MOST_MEMBERS = 1_000_000
# DICOM packs to a half or a third. An archive may grow this much, or to these bytes if it is small.
_MOST_GROWTH, _ALWAYS_ALLOWED = 100, 2**28
_BLOCK = 2**22
_ZIP = b"PK\x03\x04"
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_OTHER_ARCHIVES = (b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd")
_ARCHIVE_NAMES = (".zip", ".tar", ".tgz", ".gz", ".bz2", ".xz")
_NO_IMAGES = {".jar", ".pack", ".exe", ".dll", ".so", ".docx", ".xlsx", ".odt"}  # as on a CD
_BROKEN = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError)


@dataclass(frozen=True)
class SourceFile:
    """A file that can be opened, and where the user finds it, which may be inside an archive."""

    path: Path
    shown: str
    is_sealed: bool = False  # an archive of a kind that cannot be unpacked here

    @property
    def is_nifti(self) -> bool:
        """By its name, in any case."""
        return self.path.name.lower().endswith((".nii", ".nii.gz"))

    def start(self, size: int = 512) -> bytes:
        """Its first bytes, which tell its format."""
        try:
            with self.path.open("rb") as stream:
                return stream.read(size)
        except OSError as error:
            raise MissingInputError(f"{self.shown}: {unreadable(self.path, error)}") from error


def list_files(source: Path, scratch: Path) -> list[SourceFile]:
    """The files of a folder or an archive. Archives are unpacked into `scratch`."""
    paths = _walk(source) if source.is_dir() else [source]
    return [
        file for path in paths for file in _expand(SourceFile(path, str(path)), source, scratch)
    ]


def _walk(folder: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise MissingInputError(f"{error.filename}: {unreadable(Path(error.filename), error)}")

    visited = set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        if (place := Path(parent).resolve()) in visited:
            folders.clear()
            continue
        visited.add(place)
        folders.sort()
        yield from (Path(parent, name) for name in sorted(names))


def _expand(file: SourceFile, source: Path, scratch: Path) -> list[SourceFile]:
    """The file itself, or all that it holds."""
    unpacked = 0  # bytes

    def expand(file: SourceFile, depth: int) -> list[SourceFile]:
        if file.path.name.startswith("._") or file.path.is_fifo():  # macOS leaves the former
            return []
        start = file.start()
        is_software = _NO_IMAGES & {suffix.lower() for suffix in file.path.suffixes}
        if file.is_nifti or is_software or start[128:132] == b"DICM":
            return [file]
        if not (start.startswith((_ZIP, *_COMPRESSED)) or start[257:262] == b"ustar"):
            return [SourceFile(file.path, file.shown, start.startswith(_OTHER_ARCHIVES))]
        if depth == _DEEPEST_NESTING:
            raise DataError(f"{file.shown}: lies {depth} archives deep. Unpack the outer ones.")
        try:
            members = sorted(unpack(file, start), key=lambda member: member.shown)
        except (*_BROKEN, RuntimeError) as error:  # the last is for a password
            if getattr(error, "errno", None):
                raise
            if file.path != source and file.path.suffix.lower() not in _ARCHIVE_NAMES:
                return [SourceFile(file.path, file.shown, is_sealed=True)]
            raise DataError(
                f"{file.shown}: cannot be unpacked ({error}). Copy it again, or unpack it yourself."
            ) from error
        return [inner for member in members for inner in expand(member, depth + 1)]

    def unpack(archive: SourceFile, start: bytes) -> Iterator[SourceFile]:
        nonlocal unpacked
        folder = Path(tempfile.mkdtemp(dir=scratch))
        allowed = max(_ALWAYS_ALLOWED, _MOST_GROWTH * file.path.stat().st_size)
        for count, (name, stream) in enumerate(_members(archive.path, start)):
            if count == _MOST_MEMBERS:
                raise DataError(f"{archive.shown}: has over {_MOST_MEMBERS:,} files. Export less.")
            # Only names are taken from the archive, so that nothing can land outside `folder`.
            parts = PurePosixPath(name.replace("\\", "/")).parts
            target = folder.joinpath(*(part for part in parts if part.strip("./")))
            if target.exists():  # archives may hold one name twice
                target = folder / f"again-{count}" / target.name
            target.parent.mkdir(parents=True, exist_ok=True)
            with stream, target.open("wb") as copy:
                while block := stream.read(_BLOCK):
                    if (unpacked := unpacked + copy.write(block)) > allowed:
                        raise DataError(
                            f"{file.shown}: unpacks to over {_MOST_GROWTH} times its size, as no "
                            "scanner's export does. If you trust it, unpack it yourself."
                        )
            yield SourceFile(target, f"{archive.shown}/{name}")

    return expand(file, 0)


def _members(path: Path, start: bytes) -> Iterator[tuple[str, Any]]:
    """The name and the open content of each file in an archive."""
    packer = next((it for mark, it in _COMPRESSED.items() if start.startswith(mark)), None)
    if start.startswith(_ZIP):
        with zipfile.ZipFile(path) as zipped:
            files = (entry for entry in zipped.infolist() if not entry.is_dir())
            yield from ((entry.filename, zipped.open(entry)) for entry in files)
    elif packer and not tarfile.is_tarfile(path):
        yield path.stem, packer.open(path)
    else:
        with tarfile.open(path) as tar:
            for member in tar:
                try:
                    if not member.isdir() and (stream := tar.extractfile(member)):
                        yield member.name, stream
                except KeyError as error:
                    raise EOFError(f"{member.name} is a link to a file that it lacks") from error
            # tarfile takes a cut between two members for the end.
            assert tar.fileobj
            tar.fileobj.seek(tar.offset)
            if tar.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise EOFError("it ends early")
