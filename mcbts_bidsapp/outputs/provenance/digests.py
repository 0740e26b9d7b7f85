"""Digests of files and values: how results are known to be whole, and their input unchanged."""

import hashlib
import json
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import DataError, McbtsError
from ...formats.atomic import write_json
from ...formats.text import read_json, unreadable
from ...parallel import thread_map

_LENGTH = 20  # hexadecimal digits: they tell of accidents, not of forgery
_SETTLED = 1.0  # s; a younger file could change again within one tick of its file system's clock


class Digests:
    """The digests of one subject's files. As in git, a file is reread only if its stat changed."""

    def __init__(self, output_dir: Path, subject: str, threads: int = 1) -> None:
        self._path, self._threads = output_dir / "logs" / f".sub-{subject}.digests", threads
        self._known: dict[str, str] = {}
        with suppress(McbtsError):
            self._known = read_json(self._path)

    def of(self, path: Path) -> str:
        """The shortened SHA-256 of a file's content."""
        try:
            status = path.stat()
            key = f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
            if key in self._known:
                return self._known[key]
            settled = time.time() - status.st_ctime > _SETTLED
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()[:_LENGTH]
        except OSError as error:
            raise DataError(f"{path}: {unreadable(path, error)}") from error
        if settled:
            self._known[key] = digest
        return digest

    def of_all(self, paths: Iterable[Path]) -> dict[Path, str]:
        """The digest of each file, read side by side."""
        listed = list(dict.fromkeys(paths))
        return dict(zip(listed, thread_map(self.of, listed, self._threads), strict=True))

    def remember(self) -> None:
        """Keep the digests for later runs, which only saves time."""
        with suppress(OSError):
            write_json(self._path, self._known)


def plain(value: Any, of_path: Callable[[Path], Any]) -> Any:
    """Any settings or scans as JSON values, with `of_path` of each path in its place."""
    if isinstance(value, Path):
        return of_path(value)
    if is_dataclass(value):
        return {each.name: plain(getattr(value, each.name), of_path) for each in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(each, of_path) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each, of_path) for each in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def digest_of(value: Any) -> str:
    """The shortened SHA-256 of JSON values, whatever the order of their keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:_LENGTH]
