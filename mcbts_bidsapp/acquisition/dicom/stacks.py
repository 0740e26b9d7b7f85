"""DICOM files sorted into stacks: the slices that share every header that matters to us.

Left to itself dcm2niix merges, drops and interpolates slices with no more than a line of output.
Given one stack at a time it has nothing to decide, and its result can be counted.
"""

import re
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pydicom
from pydicom import encaps, uid
from pydicom.dataset import Dataset
from pydicom.multival import MultiValue

from ...errors import DataError
from ...inputs import headers
from ...lists import grouped
from .export import SourceFile

DAMAGED = "DICOM that is cut short or damaged"

_GE_PART, _GE_PARTS = 0x0043102F, {1.0: "PHASE", 2.0: "REAL", 3.0: "IMAGINARY"}
_GE_GAINS = (0x00191094, 0x00191095, 0x00191096)  # transmit, analogue and digital
_SIEMENS_FRAME, _SIEMENS_TYPE = 0x002111FE, 0x00211175
_SIEMENS_HEADER_BYTES = 2**20
_SIEMENS_PROTOCOL = {
    "ReceiveGain": rb"dOverallImageScaleCorrectionFactor\s*=\s*([\d.]+)",
    "WipMemBlock": rb'Mem[Bb]lock\.tFree\s*=\s*"+([^"\n]+\.seq)',
}
_PIXEL_DATA = (0x7FE00010, 0x7FE00008, 0x7FE00009)
_UNDEFINED_LENGTH = 0xFFFFFFFF
_GROUPS = (
    *("MREchoSequence", "MRImageFrameTypeSequence", "MRTimingAndRelatedParametersSequence"),
    *("PlanePositionSequence", "PlaneOrientationSequence", "FrameAnatomySequence", _SIEMENS_FRAME),
)
_SERIES_FIELDS = (
    *("SeriesNumber", "SeriesDescription", "ProtocolName", "Modality", "Manufacturer"),
    *("ScanningSequence", "SequenceVariant", "ScanOptions", "StudyDate", "StudyInstanceUID"),
    *("EchoPulseSequence", "SteadyStatePulseSequence", "LossyImageCompression"),
)


@dataclass(eq=False)
class Stack:
    """The frames of one volume, or of its repeats."""

    series: tuple[str, ...]  # its UID, number and description
    person: tuple[str, ...]
    marks: dict[str, Any]  # what its frames share
    fields: dict[str, Any]  # of its first frame, for the sidecar
    files: list[SourceFile]
    positions: list[tuple[float, ...]]  # one for each frame, in mm
    instance: str  # the UID of its first file
    is_plain: bool  # whether dcm2niix can take its files as they are
    fault: str = ""

    def copy_files(self, folder: Path) -> None:
        """Put its files, or links to them, into a folder for dcm2niix."""
        for number, file in enumerate(self.files):
            copy = folder / f"{number:06d}.dcm"
            if self.is_plain:
                copy.symlink_to(file.path.resolve())
                continue
            header = pydicom.dcmread(file.path, force=True)
            header.SeriesInstanceUID, header.StudyInstanceUID = "1.1", "1.2"
            if header.file_meta.get("TransferSyntaxUID") == uid.DeflatedExplicitVRLittleEndian:
                header.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
            header.save_as(copy)


def read_stacks(
    files: Iterable[SourceFile], scratch: Path
) -> tuple[list[Stack], dict[str, list[SourceFile]]]:
    """The stacks, and the files that are in none of them, by the reason."""
    pieces, rest = [], defaultdict(list)
    with warnings.catch_warnings(action="ignore"):  # of values that break the standard
        for file in files:
            try:
                pieces += (own := _stacks_in(file, scratch))
            except Exception as error:  # pydicom has no one error for a damaged file
                if getattr(error, "errno", None):
                    raise
                # A lost slice shows in its stack, but a multi-frame file may be a whole series.
                if uid.EnhancedMRImageStorage.encode() in file.start():
                    remedy = "Copy it again, or leave it out."
                    raise DataError(f"{file.shown}: is {DAMAGED}. {remedy}") from error
                rest[DAMAGED].append(file)
                continue
            if not own:
                rest["files that hold no DICOM or NIfTI image"].append(file)
        _drop_scrambled_uids(pieces)
        stacks = []
        for alike in grouped(pieces, lambda it: (it.series, it.person, str(it.marks))).values():
            stacks.append(stack := alike[0])
            seen: dict[Any, Path] = {}
            for piece in alike:
                path = piece.files[0].path
                earlier = seen.setdefault((piece.instance, *piece.positions), path)
                if earlier is not path and _pixels(earlier) == _pixels(path):
                    rest["second copies of the same DICOM image"] += piece.files
                elif piece is not stack:
                    stack.files += piece.files
                    stack.positions += piece.positions
                    stack.fault = stack.fault or piece.fault
                    stack.is_plain &= piece.is_plain
    return stacks, rest


def _drop_scrambled_uids(pieces: list[Stack]) -> None:
    """Some anonymisers give each file a series UID of its own. Number and name then remain."""
    named = grouped(pieces, lambda it: (it.series[1:], it.person, it.fields.get("StudyDate")))
    for alike in named.values():
        images = {(it.instance, str(it.marks), it.positions[0]) for it in alike}
        if len({it.series for it in alike}) == len(images) > 2:
            for piece in alike:
                piece.series, piece.is_plain = ("", *piece.series[1:]), False
                piece.fields.pop("StudyInstanceUID", None)


def _pixels(path: Path) -> Any:
    return pydicom.dcmread(path, force=True).get("PixelData")


def siemens_protocol(file: SourceFile) -> dict[str, str]:
    """From the protocol's text in a Siemens file: the user's scale, and Pulseq's .seq file."""
    text = file.start(_SIEMENS_HEADER_BYTES)
    found = {name: re.search(pattern, text) for name, pattern in _SIEMENS_PROTOCOL.items()}
    return {name: match[1].decode(errors="replace") for name, match in found.items() if match}


def _stacks_in(file: SourceFile, scratch: Path) -> list[Stack]:
    """A multi-frame file with several kinds of frame is cut into a file for each."""
    if not (start := file.start()) and file.path.suffix.lower() in (".dcm", ".ima"):
        raise EOFError
    if start[128:132] != b"DICM" and start[:2] not in (b"\x02\x00", b"\x08\x00"):  # no preamble
        return []
    deflated = uid.DeflatedExplicitVRLittleEndian.encode() in start
    header = pydicom.dcmread(file.path, defer_size=None if deflated else 1024, force=True)
    elements = (header.get_item(tag, keep_deferred=True) for tag in _PIXEL_DATA)
    pixels: Any = next(filter(None, elements), None)
    if pixels is None:
        stored_as = header.file_meta.get("MediaStorageSOPClassUID")
        if stored_as in (uid.MRImageStorage, uid.EnhancedMRImageStorage):
            raise EOFError
        return []
    # Compressed pixels state no length, and are left to dcm2niix.
    has_length = getattr(pixels, "length", _UNDEFINED_LENGTH) != _UNDEFINED_LENGTH and not deflated
    cut_short = has_length and pixels.value_tell + pixels.length > file.path.stat().st_size

    shared = [*_opened(header.get("SharedFunctionalGroupsSequence") or []), header]
    per_frame = header.get("PerFrameFunctionalGroupsSequence") or [Dataset()]
    frames = [[*_opened([own]), *shared] for own in per_frame]
    marks = list(map(_marks, frames))
    selections = list(grouped(range(len(frames)), lambda index: str(marks[index])).values())
    whole = cut_short or len(selections) == 1
    paths = [file.path] * len(selections) if whole else _split(header, selections, scratch)
    series = ("SeriesInstanceUID", "SeriesNumber", "SeriesDescription")
    return [
        Stack(
            tuple(str(header.get(name, "")) for name in series),
            tuple(str(header.get(name, "")) for name in ("PatientID", "PatientName")),
            marks[indices[0]],
            _fields(frames[indices[0]]),
            [SourceFile(path, file.shown)],
            [_numbers(frames[index], "ImagePositionPatient") for index in indices],
            str(header.get("SOPInstanceUID", "")),
            not deflated,
            f"{file.shown} is cut short. Copy it again." if cut_short else "",
        )
        for indices, path in zip(selections, paths, strict=True)
    ]


def _split(header: Dataset, selections: list[list[int]], scratch: Path) -> list[Path]:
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
    sequences = (group[name].value for group in groups for name in _GROUPS if name in group)
    return [each[0] for each in sequences if isinstance(each, pydicom.Sequence) and each]


def _marks(levels: list[Dataset]) -> dict[str, Any]:
    """What the frames of one volume share. Times are in seconds."""
    value = partial(_value, levels)

    def number(*names: str | int, scale: float = 1) -> float | None:
        return next((round(each * scale, 7) for each in _numbers(levels, *names)), None)

    maker = {"Manufacturer": value("Manufacturer")}
    ge_part = _GE_PARTS.get(number(_GE_PART) or 0) if headers.is_made_by(maker, "GE") else None
    types = {
        "ImageType": value("FrameType", "ImageType"),
        "ImageTypeText": headers.is_made_by(maker, "Siemens") and value(_SIEMENS_TYPE),
        "ComplexImageComponent": ge_part or value("ComplexImageComponent"),
    }
    orientation = (round(each, 2) + 0 for each in _numbers(levels, "ImageOrientationPatient"))
    return {
        "EchoTime": number("EffectiveEchoTime", "EchoTime", scale=1e-3),
        "EchoNumber": int(number("EchoNumbers") or 0),
        "FlipAngle": number("FlipAngle"),
        "RepetitionTime": number("RepetitionTime", scale=1e-3),
        "ImageType": sorted(headers.image_type(types)),
        "Plane": (value("Rows"), value("Columns"), *orientation),
    }


def _fields(levels: list[Dataset]) -> dict[str, Any]:
    """What dcm2niix may leave out of a sidecar, and the import or the input checks need."""
    value = partial(_value, levels)
    fields = {name: value(name) for name in _SERIES_FIELDS}
    if (side := value("ImageLaterality", "FrameLaterality", "Laterality")) in ("L", "R"):
        fields["Laterality"] = side
    agent = value("ContrastBolusIngredient", "ContrastBolusAgent", "ContrastBolusAgentSequence")
    if not re.fullmatch(r"(?i)none|no|n/?a|0|[\W_]*", str(agent)):
        is_gadolinium = re.search(r"(?i)gad|\bgd\b", str(agent))  # free text is not copied
        fields["ContrastBolusIngredient"] = "GADOLINIUM" if is_gadolinium else "UNKNOWN"
    transmit, analogue, digital = map(value, _GE_GAINS)
    if headers.is_made_by(fields, "GE") and analogue and digital:
        fields |= {"TransmitGain": transmit, "ReceiveGain": f"R1 {analogue}, R2 {digital}"}
    return {name: given for name, given in fields.items() if given}


def _value(levels: list[Dataset], *names: str | int) -> Any:
    """The first value of any of these names, from the frame's own level up to the file's."""
    given = (level[name].value for level in levels for name in names if name in level)
    return next((_plain(each) for each in given if each not in (None, "")), None)


def _numbers(levels: list[Dataset], *names: str | int) -> tuple[float, ...]:
    with suppress(TypeError, ValueError):
        given = _value(levels, *names)
        return tuple(map(float, given if isinstance(given, list) else [given]))
    return ()


def _plain(value: Any) -> Any:
    """A private element of unknown type comes as bytes: text, or a little-endian integer."""
    if isinstance(value, bytes):
        return int.from_bytes(value, "little") if len(value) <= 2 else value.decode("latin-1")
    if isinstance(value, MultiValue):
        return [_plain(each) for each in value]
    return next((kind(value) for kind in (int, float) if isinstance(value, kind)), str(value))
