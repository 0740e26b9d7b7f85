"""DICOM files sorted into stacks: the slices that share every header that matters to us.

Left to itself dcm2niix merges, drops and interpolates slices with no more than a line of output.
Given one stack at a time it has nothing to decide, and its result can be counted.
"""

import tempfile
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pydicom
from pydicom import encaps
from pydicom.dataset import Dataset
from pydicom.multival import MultiValue
from pydicom.uid import DeflatedExplicitVRLittleEndian, EnhancedMRImageStorage, MRImageStorage

from ...inputs.bids.records import grouped
from .images import part_named, words_of
from .source import SourceFile

_GE_PART = 0x0043102F
_GE_PARTS = {1: "phase", 2: "real", 3: "imag"}
_SIEMENS_FRAME, _SIEMENS_TYPE = 0x002111FE, 0x00211175
_PIXEL_DATA = (0x7FE00010, 0x7FE00008, 0x7FE00009)
_UNDEFINED_LENGTH = 0xFFFFFFFF
_IMAGE_CLASSES = (MRImageStorage, EnhancedMRImageStorage)
_SERIES = ("SeriesInstanceUID", "SeriesNumber", "SeriesDescription")
_GROUPS = (
    "MREchoSequence",
    "MRImageFrameTypeSequence",
    "MRTimingAndRelatedParametersSequence",
    "PlanePositionSequence",
    "PlaneOrientationSequence",
)
_SERIES_FIELDS = (
    *("SeriesNumber", "SeriesDescription", "ProtocolName", "Modality", "Manufacturer"),
    *("ScanningSequence", "SequenceVariant", "ScanOptions", "StudyDate", "StudyInstanceUID"),
)


class Kind(NamedTuple):
    """What the frames of one volume share. Times are in seconds."""

    echo_time: float | None
    echo_number: float | None
    flip_angle: float | None
    repetition_time: float | None
    part: str | None
    words: frozenset[str]
    shape: tuple[Any, ...]  # rows, columns and orientation


@dataclass(eq=False)
class Stack:
    series: tuple[str, ...]
    kind: Kind
    fields: dict[str, Any]
    person: tuple[str, ...]
    files: list[SourceFile]
    positions: list[tuple[float, ...]]  # one for each frame
    fault: str = ""


@dataclass
class Survey:
    stacks: list[Stack] = field(default_factory=list)
    others: list[SourceFile] = field(default_factory=list)  # not DICOM, or with no image
    copies: list[SourceFile] = field(default_factory=list)
    damaged: list[SourceFile] = field(default_factory=list)  # too much so to tell their series


def survey(files: Iterable[SourceFile], scratch: Path) -> Survey:
    found = Survey()
    stacks: dict[Any, Stack] = {}
    seen: dict[Any, Path] = {}
    for file in files:
        try:
            with warnings.catch_warnings(action="ignore"):  # of values that break the standard
                header = _read_header(file)
                pieces = _stacks_in(header, file, scratch) if header is not None else []
                instance = str(getattr(header, "SOPInstanceUID", ""))
        except Exception as error:  # pydicom has no one error for a damaged file
            if isinstance(error, OSError) and error.errno:
                raise
            found.damaged.append(file)
            continue
        found.others += [] if pieces else [file]
        for own in pieces:
            stack, path = (
                stacks.setdefault((own.series, own.kind, own.person), own),
                own.files[0].path,
            )
            earlier = seen.setdefault((id(stack), instance, *own.positions), path)
            if earlier is not path and _have_same_pixels(earlier, path):
                found.copies += [file] if own is pieces[0] else []
            elif stack is not own:
                stack.files += own.files
                stack.positions += own.positions
                stack.fault = stack.fault or own.fault
    found.stacks = list(stacks.values())
    return found


def _have_same_pixels(*paths: Path) -> bool:
    with warnings.catch_warnings(action="ignore"):
        first, second = (pydicom.dcmread(path, force=True).get("PixelData") for path in paths)
    return bool(first == second)


def is_multi_frame(file: SourceFile) -> bool:
    """By its first bytes alone, which a damaged file may still have."""
    with file.path.open("rb") as stream:
        return EnhancedMRImageStorage.encode() in stream.read(512)


def _read_header(file: SourceFile) -> Dataset | None:
    with file.path.open("rb") as stream:
        start = stream.read(132)
    if not start and file.path.suffix.lower() in (".dcm", ".ima"):
        raise EOFError
    if start[128:] != b"DICM" and start[:2] not in (b"\x02\x00", b"\x08\x00"):  # no preamble
        return None
    return pydicom.dcmread(file.path, defer_size=1024, force=True)


def _stacks_in(header: Dataset, file: SourceFile, scratch: Path) -> list[Stack]:
    """A multi-frame file with several kinds of frame is cut into a file for each."""
    elements = (header.get_item(tag, keep_deferred=True) for tag in _PIXEL_DATA)
    if (pixels := next(filter(None, elements), None)) is None:
        if header.file_meta.get("MediaStorageSOPClassUID") in _IMAGE_CLASSES:
            raise EOFError
        return []
    shared = _opened(header.get("SharedFunctionalGroupsSequence") or [])
    per_frame = header.get("PerFrameFunctionalGroupsSequence") or [Dataset()]
    frames = [_frame([*_opened([own]), *shared, header]) for own in per_frame]
    by_kind = grouped(range(len(frames)), lambda index: frames[index][0])
    cut_short = _is_cut_short(header, pixels, file)
    whole = cut_short or len(by_kind) == 1
    paths = [file.path] * len(by_kind) if whole else _split(header, by_kind.values(), scratch)
    return [
        Stack(
            tuple(str(header.get(name, "")) for name in _SERIES),
            kind,
            {name: _plain(header.get(name)) for name in _SERIES_FIELDS if header.get(name)},
            tuple(str(header.get(name, "")) for name in ("PatientID", "PatientName")),
            [SourceFile(path, file.shown)],
            [frames[index][1] for index in indices],
            f"{file.shown} is cut short. Copy it again." if cut_short else "",
        )
        for (kind, indices), path in zip(by_kind.items(), paths, strict=True)
    ]


def _is_cut_short(header: Dataset, pixels: Any, file: SourceFile) -> bool:
    """Compressed pixels state no length, and are left to dcm2niix."""
    length = getattr(pixels, "length", _UNDEFINED_LENGTH)
    deflated = header.file_meta.get("TransferSyntaxUID") == DeflatedExplicitVRLittleEndian
    known = length != _UNDEFINED_LENGTH and not deflated
    return known and pixels.value_tell + length > file.path.stat().st_size


def _split(header: Dataset, selections: Iterable[list[int]], scratch: Path) -> list[Path]:
    groups, content = list(header.PerFrameFunctionalGroupsSequence), header.PixelData
    if compressed := header["PixelData"].is_undefined_length:
        frames = list(encaps.generate_frames(content, number_of_frames=len(groups)))
    else:
        size = header.Rows * header.Columns * header.SamplesPerPixel * header.BitsAllocated // 8
        frames = [content[index * size : (index + 1) * size] for index in range(len(groups))]
    folder, paths = Path(tempfile.mkdtemp(dir=scratch)), []
    for indices in selections:
        chosen = [frames[index] for index in indices]
        header.PixelData = encaps.encapsulate(chosen) if compressed else b"".join(chosen)
        header.PerFrameFunctionalGroupsSequence = [groups[index] for index in indices]
        header.NumberOfFrames = len(indices)
        paths.append(folder / f"{indices[0]}.dcm")
        header.save_as(paths[-1])
    return paths


def _opened(groups: Iterable[Dataset]) -> list[Dataset]:
    """The functional groups of a multi-frame file hold what a classic one has at its top."""
    sequences = (_element(group, name) for group in groups for name in (*_GROUPS, _SIEMENS_FRAME))
    return [each[0] for each in sequences if isinstance(each, pydicom.Sequence) and each]


def _element(level: Dataset, name: str | int) -> Any:
    return level[name].value if name in level else None


def _frame(levels: list[Dataset]) -> tuple[Kind, tuple[float, ...]]:
    def value(*names: str | int) -> Any:
        given = (_element(level, name) for level in levels for name in names)
        return next((_plain(each) for each in given if each not in (None, "")), None)

    def numbers(*names: str) -> tuple[float, ...]:
        with suppress(TypeError, ValueError):
            given = value(*names)
            return tuple(map(float, given if isinstance(given, list) else [given]))
        return ()

    def number(*names: str, scale: float = 1) -> float | None:
        return next((round(each * scale, 7) for each in numbers(*names)), None)

    words = words_of([value("FrameType", "ImageType")])
    maker = str(value("Manufacturer")).upper()
    if maker.startswith("SIEMENS"):
        words |= words_of([value(_SIEMENS_TYPE)])
    part = part_named(words_of([value("ComplexImageComponent")])) or part_named(words)
    if maker.startswith("GE") and (code := value(_GE_PART)):
        part = _GE_PARTS.get(int(code[0] if isinstance(code, list) else code), part)
    orientation = (round(each, 2) + 0 for each in numbers("ImageOrientationPatient"))
    kind = Kind(
        number("EffectiveEchoTime", "EchoTime", scale=1e-3),
        number("EchoNumbers"),
        number("FlipAngle"),
        number("RepetitionTime", scale=1e-3),
        part,
        frozenset(words),
        (value("Rows"), value("Columns"), *orientation),
    )
    return kind, numbers("ImagePositionPatient")


def _plain(value: Any) -> Any:
    """A private element of unknown type comes as bytes: text, or a little-endian integer."""
    if isinstance(value, bytes):
        return int.from_bytes(value, "little") if len(value) <= 2 else value.decode("latin-1")
    if isinstance(value, MultiValue):
        return [_plain(each) for each in value]
    return next((kind(value) for kind in (int, float) if isinstance(value, kind)), str(value))
