"""Writable, private homes for the caches of numba, matplotlib and templateflow.

On a cluster the image is read-only, HOME may be unset, and /tmp is shared with strangers.
"""

import atexit
import os
import shutil
import stat
import tempfile
from functools import cache
from pathlib import Path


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
    """Call before matplotlib is imported."""
    chosen = os.environ.get("MPLCONFIGDIR")
    if not (chosen and is_writable(Path(chosen))) and (root := cache_root()):
        os.environ["MPLCONFIGDIR"] = str(root / "matplotlib")
