"""Writable, private homes for the caches of numba, matplotlib, templateflow and our own.

On a cluster the image is read-only, HOME may be unset, and /tmp is shared with strangers.
"""

import atexit
import hashlib
import os
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any


def is_writable(folder: Path) -> bool:
    """Whether a file can really be made there; the folder is created if it is absent."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"0")
            probe.flush()
    except OSError:
        return False
    return True


def user_cache_home() -> Path | None:
    """$XDG_CACHE_HOME, or else ~/.cache, or None without a home."""
    if os.environ.get("XDG_CACHE_HOME"):
        return Path(os.environ["XDG_CACHE_HOME"])
    return Path(os.environ["HOME"]) / ".cache" if os.environ.get("HOME") else None


@cache
def cache_root() -> Path | None:
    """The first usable of $MCBTS_CACHE_DIR, the user's cache, and a temporary folder."""
    home = user_cache_home()
    for folder in (os.environ.get("MCBTS_CACHE_DIR"), home and home / "mcbts"):
        if folder and is_writable(Path(folder)):
            return Path(folder)
    try:
        lasting = Path(tempfile.gettempdir()) / f"mcbts-cache-{os.getuid()}"
        if not lasting.is_symlink() and is_writable(lasting) and _is_private(lasting):
            return lasting
        passing = tempfile.mkdtemp(prefix="mcbts-cache-")
    except OSError:
        return None
    atexit.register(shutil.rmtree, passing, ignore_errors=True)
    return Path(passing)


def _is_private(folder: Path) -> bool:
    """Cached kernels are machine code: nobody else may be able to plant them."""
    status = folder.lstat()
    return status.st_uid == os.getuid() and not stat.S_IMODE(status.st_mode) & 0o077


def place_matplotlib_cache() -> None:
    """Give matplotlib a folder that can be written. Call this before it is imported."""
    chosen = os.environ.get("MPLCONFIGDIR")
    if not (chosen and is_writable(Path(chosen))) and (root := cache_root()):
        os.environ["MPLCONFIGDIR"] = str(root / "matplotlib")


def stored_arrays(name: str, compute: Callable[[], list[Any]]) -> list[Any]:
    """The arrays that `compute` returns, kept in the cache for as long as its source is the same.

    `name` must tell whatever else they depend on. A damaged file is computed again.
    """
    from zipfile import BadZipFile

    import numpy as np

    if not (root := cache_root()):
        return compute()
    path = root / f"{name}-{source_digest(compute.__module__)}.npz"
    with suppress(OSError, ValueError, EOFError, BadZipFile), path.open("rb") as stored:
        return list(np.load(stored).values())
    arrays = compute()
    with suppress(OSError), tempfile.TemporaryDirectory(dir=root) as staging:
        np.savez(Path(staging) / path.name, *arrays)
        (Path(staging) / path.name).replace(path)
    return arrays


def source_digest(module: str, context: object = None) -> str:
    """A hash of a loaded module's source, of all that it imports from here, and of a context."""
    digest = hashlib.sha256(repr(context).encode())
    for source in sorted(_sources(Path(sys.modules[module].__file__ or ""))):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


@cache
def _sources(path: Path) -> frozenset[Path]:
    """A module's file, and those that it imports from this package, directly or not."""
    found = {path}
    for dots, module, name in re.findall(
        r"^from (\.+)(\S*) import (\w*)", path.read_text("utf-8"), re.M
    ):
        place = path.parents[len(dots) - 1].joinpath(*(module or name).split("."))
        if (source := place.with_suffix(".py")).is_file():
            found |= _sources(source)
    return frozenset(found)
