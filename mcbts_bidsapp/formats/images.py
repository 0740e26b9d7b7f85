"""Checking and loading NIfTI images, and FreeSurfer's MGZ."""

import gzip
import io
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import cast

import nibabel as nib
import numpy as np
from isal import isal_zlib
from nibabel import orientations
from nibabel.arrayproxy import ArrayProxy
from nibabel.freesurfer.mghformat import MGHError, MGHHeader
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from ..errors import DataError
from ..imaging.volume import Grid, Volume
from .text import unreadable

MAX_VOXELS = 1024**3  # eight times a whole head at 0.5 mm
FIELD_OF_VIEW = (0.5, 2000.0)  # in mm, along the longest axis
_MILLIMETRES = {1: (1000.0, "metres"), 3: (0.001, "microns")}  # by NIfTI's unit code
_PACKED = (".gz", ".mgz")
_LONGEST_HEADER = 540  # bytes, NIfTI-2's
_BROKEN = (
    *(EOFError, zlib.error, cast(type[Exception], isal_zlib.error), gzip.BadGzipFile),
    *(ValueError, OverflowError, KeyError, TypeError, MGHError, HeaderDataError, WrapStructError),
)


StoredHeader = nib.Nifti1Header | MGHHeader


@dataclass(frozen=True)
class Header:
    """What an image's header says."""

    grid: Grid  # in mm, whatever the file's unit
    volumes: int
    is_placed: bool  # whether it says where the image lies
    contradictions: tuple[str, ...]  # of its own fields, for a warning
    stored: StoredHeader

    @property
    def file_size(self) -> int:
        """The bytes up to the end of its voxels, unpacked."""
        voxels = math.prod(self.grid.shape) * self.volumes
        return int(self.stored.get_data_offset()) + voxels * self.stored.get_data_dtype().itemsize


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Puts the file's name before any refusal."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{path}: {error}") from error
    except _BROKEN as error:
        told = f"is truncated or damaged ({error}). Copy or convert it again."
        raise DataError(f"{path}: {told}") from error
    except OSError as error:
        raise DataError(f"{path}: {unreadable(path, error)}") from error


def read_header(path: Path) -> Header:
    """The header of an image of one volume or several. Raises DataError if it is damaged."""
    with _reading(path):
        header = _parsed(_start(path), path.suffix.lower() in (".mgz", ".mgh"))
        if not _ends_as_expected(path, header.file_size):
            _content(path, header.file_size)
    return header


def read_grid(path: Path) -> Grid:
    """The grid of an image, which must be a single volume."""
    header = read_header(path)
    if header.volumes > 1:
        size = "×".join(map(str, (*header.grid.shape, header.volumes)))
        raise DataError(f"{path}: has shape {size}, where one volume is needed. Split it.")
    return header.grid


def _start(path: Path) -> bytes:
    """The unpacked bytes that hold a file's header."""
    with path.open("rb") as file:
        start = file.read(_LONGEST_HEADER)
    if start.startswith((b"version https://git-lfs", b"/annex/objects/")):
        raise DataError("is only a pointer. Fetch it with git lfs pull or datalad get.")
    is_packed = start.startswith(b"\x1f\x8b")
    if is_packed != (path.suffix.lower() in _PACKED) and (is_packed or start[:2] == b"\x5c\x01"):
        truth = "gzipped" if is_packed else "not gzipped"  # the other start is NIfTI's, 348
        raise DataError(f"is {truth}, unlike what its name says. Correct its extension.")
    if is_packed:
        with gzip.open(path) as unpacked:
            start = unpacked.read(_LONGEST_HEADER)
    size = nib.Nifti1Header.sizeof_hdr
    return start[:size] if nib.Nifti1Header.may_contain_header(start) else start


@lru_cache(64)
def _parsed(start: bytes, is_mgh: bool) -> Header:
    """A scan's many files have the same header, and nibabel takes milliseconds to check one."""
    kinds = (nib.Nifti1Header, nib.Nifti2Header)
    kind = MGHHeader if is_mgh else next((k for k in kinds if k.may_contain_header(start)), None)
    if kind is None:
        raise ValueError("not a NIfTI volume")
    stored = kind(start[: kind.template_dtype.itemsize])
    lengths = tuple(map(int, stored.get_data_shape()))
    (x, y, z, *others), size = (*lengths, 1, 1), "×".join(map(str, lengths))
    if not 0 < math.prod(lengths) <= MAX_VOXELS or min(lengths) < 1:
        raise DataError(
            f"its header claims {size} voxels, and the limit is 1024×1024×1024. The header is "
            "damaged: convert the image again."
        )
    if sum(length > 1 for length in others) > 1:
        raise DataError(f"has shape {size}. Split it into one file per echo and part.")
    if stored.get_data_dtype().kind not in "fiu":
        raise DataError(
            f"holds {stored.get_data_dtype()} values. Save real numbers, with complex data as "
            "part-real and part-imag."
        )
    grid = _grid_in_mm(stored, (x, y, z))
    if isinstance(stored, MGHHeader):
        return Header(grid, math.prod(others), True, (), stored)
    is_placed = bool(stored["sform_code"] or stored["qform_code"])
    return Header(grid, math.prod(others), is_placed, _contradictions(stored, grid), stored)


def _grid_in_mm(header: StoredHeader, shape: tuple[int, int, int]) -> Grid:
    code = int(header["xyzt_units"]) % 8 if isinstance(header, nib.Nifti1Header) else 0
    scale, unit = _MILLIMETRES.get(code, (1.0, "millimetres"))
    affine = np.diag([scale, scale, scale, 1]) @ header.get_best_affine()
    if not (np.isfinite(affine).all() and abs(np.linalg.det(affine)) > 1e-12):
        raise DataError("its sform or qform is not invertible. Convert it again.")
    grid, (least, most) = Grid(shape, affine), FIELD_OF_VIEW
    if not least <= grid.extent.max() <= most:
        raise DataError(
            f"by its header, whose lengths are in {unit}, it has {describe(grid)}. The field of "
            f"view must be {least:g} to {most:g} mm: correct xyzt_units or the voxel size."
        )
    return grid


def _contradictions(header: nib.Nifti1Header, grid: Grid) -> tuple[str, ...]:
    if not header["sform_code"]:
        return ()
    sform = Grid(grid.shape, header.get_sform())
    long = np.array(grid.shape) > 1
    if not np.allclose(sform.voxel_size[long], np.abs(header["pixdim"][1:4])[long], rtol=0.01):
        return ("its sform and pixdim give different voxel sizes. The sform is used: check it.",)
    with suppress(ValueError, HeaderDataError):  # a damaged qform is no rival to the sform
        apart = np.abs(Grid(grid.shape, header.get_qform()).corners - sform.corners).max()
        if header["qform_code"] and apart > sform.voxel_size.min() / 2:
            return (
                "its sform and qform place it differently. The sform is used, where programs "
                "built on ITK may use the qform: check that masks and labels lie on it.",
            )
    return ()


def _ends_as_expected(path: Path, size: int) -> bool:
    """A gzip file ends with the length of its content, so most need no unpacking to be judged."""
    if path.suffix.lower() not in _PACKED:
        return path.stat().st_size >= size
    with path.open("rb") as file:
        file.seek(-4, 2)
        return int.from_bytes(file.read(), "little") == size % 2**32


def verify_content(path: Path) -> None:
    """Read an image to its end. Raises DataError if it is truncated or fails its checksum."""
    size = read_header(path).file_size
    with _reading(path):
        _content(path, size)


def _content(path: Path, expected: int) -> bytes:
    """Unpacked to the end, which tests the checksum, but not far past what the header promises."""
    limit = expected + 2**20
    with path.open("rb") as file:
        content = file.read(min(path.stat().st_size, 2 * limit))
    if path.suffix.lower() in _PACKED:
        unpacker = isal_zlib.decompressobj(wbits=31)
        content = unpacker.decompress(content, limit)
        if unpacker.eof and len(content) < expected:  # as when packed in several pieces
            with gzip.open(path) as pieces:
                content = pieces.read(limit)
        elif not unpacker.eof and len(content) < limit:
            raise EOFError("it ends too soon")
    if len(content) < expected:
        raise EOFError(f"{len(content)} bytes where the header promises {expected}")
    return content


def load_volume(path: Path, like: Grid | None = None) -> Volume:
    """One volume as float32, of shape (x, y, z), in the axis order of `like` if that is given."""
    volumes = load_volumes(path, like)
    if volumes.data.shape[3] > 1:
        read_grid(path)  # which refuses it
    return volumes.with_data(volumes.data[..., 0])


def load_volumes(path: Path, like: Grid | None = None) -> Volume:
    """An image as float32, of shape (x, y, z, volume), in the axis order of `like` if given."""
    header = read_header(path)
    grid = header.grid
    with _reading(path), np.errstate(over="ignore", invalid="ignore"):
        voxels = ArrayProxy(io.BytesIO(_content(path, header.file_size)), header.stored)
        data = np.asarray(voxels, dtype=np.float32).reshape(*grid.shape, header.volumes)
    if like is None or grid.matches(like):
        return Volume(data, grid.affine.copy())
    turn = _turn(grid, like)
    return Volume(orientations.apply_orientation(data, turn), reoriented(grid, like).affine)


def reoriented(grid: Grid, like: Grid) -> Grid:
    """The same voxels, indexed in the axis order and directions of `like`."""
    if np.array_equal(grid.affine, like.affine):
        return grid
    turn = _turn(grid, like)
    x, y, z = (grid.shape[axis] for axis in np.argsort(turn[:, 0]))
    return Grid((x, y, z), grid.affine @ orientations.inv_ornt_aff(turn, grid.shape))


def _turn(grid: Grid, like: Grid) -> np.ndarray:
    # Relative to `like`, not the scanner, whose axes are a toss-up for a 45° oblique scan.
    return np.asarray(orientations.io_orientation(np.linalg.inv(like.affine) @ grid.affine))


def lies_on(grid: Grid, other: Grid) -> bool:
    """Whether two grids have the same voxels, in whichever order they store them."""
    return reoriented(grid, other).matches(other)


def same_matrix(grid: Grid, other: Grid) -> bool:
    """Whether matrix and voxel size agree, wherever the grids lie and however they are stored."""
    turned = reoriented(other, grid)
    return turned.shape == grid.shape and np.allclose(turned.voxel_size, grid.voxel_size, 2e-3)


def describe(grid: Grid) -> str:
    """A grid's matrix and voxel size, for a message."""
    sizes = "×".join(f"{size:.3g}" for size in grid.voxel_size)
    return f"{'×'.join(map(str, grid.shape))} voxels of {sizes} mm"
