"""Files that appear whole or not at all."""

import gzip
import json
import os
import uuid
from pathlib import Path
from typing import Any

import nibabel as nib
from isal import igzip

from ..imaging.volume import Volume

PARTIAL_SUFFIX = ".partial"


def write_bytes(path: Path, content: bytes) -> None:
    """Write to a hidden file beside `path`, then rename: safe against kills and other writers."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    write_bytes(path, text.encode())


def write_json(path: Path, content: Any) -> None:
    """Write indented JSON, whole or not at all. NaN is refused."""
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def as_nifti(volume: Volume) -> nib.Nifti1Image:
    """An image in the data's own type, placed in scanner coordinates."""
    image = nib.Nifti1Image(volume.data, volume.affine)
    image.set_qform(volume.affine, code="scanner")
    image.set_sform(volume.affine, code="scanner")
    image.header.set_xyzt_units("mm", "sec")
    return image


def write_volume(path: Path, volume: Volume, compression: int = 1) -> None:
    """A .nii.gz in the data's own type, with no time stamp."""
    packer = igzip if compression == 1 else gzip  # ISA-L is several times as fast, and packs less
    write_bytes(path, packer.compress(as_nifti(volume).to_bytes(), compression, mtime=0))
