"""The release that the benchmarks measure against."""

import io
import subprocess
import tarfile
import tempfile
from functools import cache
from pathlib import Path

COMMIT = "0dd5470"


@cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    folder = tempfile.TemporaryDirectory(prefix="mcbts-release-")
    command = ["git", "-C", str(Path(__file__).parents[1]), "archive", COMMIT]
    archive = subprocess.run(command, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def released_source() -> Path:
    """A checkout that lasts as long as this process. Python started there imports its package."""
    return Path(_folder().name)
