"""Every file of an export, with its archives unpacked."""

import gzip
import lzma
import os
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from ...errors import CannotCreateError, DataError, MissingInputError
from ...formats.text import unreadable

_DEEPEST_NESTING = 3
_MOST_MEMBERS = 1_000_000
_BLOCK = 2**22
_SPARE_BYTES = 2**28
_COMPRESSED = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ")
_UNSUPPORTED = (b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd")
_BROKEN = (
    *(tarfile.TarError, zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError),
    *(EOFError, RuntimeError),  # zipfile raises the last for a password or an unknown method
)


@dataclass(frozen=True)
class SourceFile:
    path: Path
    shown: str  # where the user finds it, which may be inside an archive


def is_nifti(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz"))


def list_files(source: Path, scratch: Path) -> list[SourceFile]:
    paths = _walk(source) if source.is_dir() else [source]
    return [file for path in paths for file in _expand(SourceFile(path, str(path)), scratch)]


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


def _expand(file: SourceFile, scratch: Path, depth: int = 0) -> list[SourceFile]:
    if file.path.name.startswith("._") or file.path.is_fifo():  # macOS leaves the former
        return []
    try:
        with file.path.open("rb") as stream:
            start = stream.read(512)
    except OSError as error:
        raise MissingInputError(f"{file.shown}: {unreadable(file.path, error)}") from error
    if start.startswith(_UNSUPPORTED):
        raise DataError(f"{file.shown}: is an archive, but not zip or tar. Unpack it first.")
    packed = start.startswith((b"PK\x03\x04", *_COMPRESSED)) or start[257:262] == b"ustar"
    if not packed or is_nifti(file.path) or start[128:132] == b"DICM":
        return [file]
    if depth == _DEEPEST_NESTING:
        raise DataError(f"{file.shown}: lies {depth} archives deep. Unpack the outer ones first.")
    try:
        members = _unpack(file, start, Path(tempfile.mkdtemp(dir=scratch)))
    except _BROKEN as error:
        raise DataError(
            f"{file.shown}: cannot be unpacked ({error}). Copy it again, or unpack it yourself."
        ) from error
    return [inner for member in members for inner in _expand(member, scratch, depth + 1)]


def _unpack(archive: SourceFile, start: bytes, folder: Path) -> list[SourceFile]:
    files: list[SourceFile] = []
    for name, stream in _members(archive.path, start):
        if len(files) == _MOST_MEMBERS:
            raise DataError(f"{archive.shown}: has over {_MOST_MEMBERS:,} files. Export less.")
        # Only names are taken from the archive, so that nothing can land outside `folder`.
        parts = PurePosixPath(name.replace("\\", "/")).parts
        target = folder.joinpath(*(part for part in parts if part.strip("./")))
        if target.exists():  # archives may hold one name twice
            target = folder / f"again-{len(files)}" / target.name
        target.parent.mkdir(parents=True, exist_ok=True)
        with stream, target.open("wb") as copy:
            while block := stream.read(_BLOCK):
                if shutil.disk_usage(folder).free < _SPARE_BYTES:
                    raise CannotCreateError(
                        f"{archive.shown}: does not fit into {tempfile.gettempdir()} when "
                        "unpacked. Set TMPDIR to a larger folder."
                    )
                copy.write(block)
        files.append(SourceFile(target, f"{archive.shown}/{name}"))
    return sorted(files, key=lambda file: file.shown)


def _members(path: Path, start: bytes) -> Iterator[tuple[str, IO[bytes] | gzip.GzipFile]]:
    if start.startswith(b"PK"):
        with zipfile.ZipFile(path) as zipped:
            for entry in zipped.infolist():
                if not entry.is_dir():
                    yield entry.filename, zipped.open(entry)
    elif start.startswith(_COMPRESSED[0]) and not tarfile.is_tarfile(path):
        yield path.stem, gzip.GzipFile(path)
    else:
        with tarfile.open(path) as tar:
            for member in tar:
                if not member.isdir() and (stream := _content(tar, member)):
                    yield member.name, stream
            # tarfile takes a cut between two members for the end.
            assert tar.fileobj
            tar.fileobj.seek(tar.offset)
            if tar.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise EOFError("it ends early")


def _content(tar: tarfile.TarFile, member: tarfile.TarInfo) -> IO[bytes] | None:
    try:
        return tar.extractfile(member)
    except KeyError as error:
        raise tarfile.TarError(f"{member.name} is a link to a file that it lacks") from error
