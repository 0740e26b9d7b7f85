"""One volume of an export, and what its header says that it is."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ...errors import DataError
from ...formats.images import MAX_VOXELS, verify_content
from ...formats.text import as_number, read_json
from ...imaging.volume import Grid
from .source import SourceFile

PARTS = ("mag", "real", "imag", "phase")
MOST_VOLUMES = 256

_PART_WORDS = {
    "phase": {"P", "PHASE", "PHASE MAP"},
    "real": {"R", "REAL"},
    "imag": {"I", "IMAGINARY"},
    "mag": {"M", "MAGNITUDE"},
}
_PART_IN_NAME = re.compile(r"_(?:part-)?(ph|real|imag)(?:ase|inary)?[a-z]?(?=_|$)")
_EXTENSION = re.compile(r"(?i)\.nii(\.gz)?$")
_ENDINGS = re.compile(r"(_(e\d+|ph|real|imaginary|echo-\d+|part-[a-z]+)[a-z]?)(?=_|$)")
_PROCESSING = re.compile(r"NORM|DIS[23]D|DERIVED|FIL(TERED)?( GEMS)?|FM\d?|PURE|SCIC|DRB|DRG|DRS")


@dataclass(eq=False)
class Image:
    shown: str  # the file that the user knows it by
    series: tuple[str, ...]  # the same for all images of a series
    fields: dict[str, Any]  # as dcm2niix names them
    part: str = "mag"
    path: Path | None = None
    volume: int | None = None  # within a 4D file
    grid: Grid | None = None
    fault: str = ""  # why its voxels cannot be had
    person: tuple[str, ...] = field(default=(), repr=False)

    def number(self, name: str) -> float | None:
        """A field's value, where it is one positive number."""
        with suppress(ValueError):
            if (value := as_number(self.fields.get(name))) > 0:
                return value
        return None

    def words(self, *names: str) -> set[str]:
        return words_of(self.fields.get(name) for name in names)

    @property
    def type_words(self) -> set[str]:
        return self.words("ImageType", "ImageTypeText")

    @property
    def processing(self) -> frozenset[str]:
        """What tells the scanner's copies of one acquisition apart."""
        words = self.type_words | self.words("ScanOptions")
        return frozenset(word for word in words if _PROCESSING.fullmatch(word))

    @property
    def name(self) -> str:
        named = (self.fields.get(name) for name in ("SeriesDescription", "ProtocolName"))
        text = str(
            next(filter(None, named), "" if self.number("SeriesNumber") else self.series[-1])
        )
        return "".join(letter if letter.isprintable() else " " for letter in text).strip()

    @property
    def repetition_time(self) -> float | None:
        return self.number("RepetitionTimeExcitation") or self.number("RepetitionTime")

    @property
    def start(self) -> float | None:
        """The time of day, in seconds."""
        clock = re.fullmatch(
            r"(\d\d?):?(\d\d?):?(\d\d?(?:\.\d*)?)", str(self.fields.get("AcquisitionTime"))
        )
        return clock and 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])

    def load(self) -> np.ndarray:
        """The voxels, with their axes as near as can be to right, anterior and superior."""
        assert self.grid
        turn = nib.orientations.io_orientation(self.grid.affine)
        stored, slope, intercept = self.stored()
        values = np.nan_to_num(stored.astype(np.float32) * slope + intercept, posinf=0, neginf=0)
        return np.asarray(nib.orientations.apply_orientation(values, turn))

    def open(self) -> Any:
        assert self.path
        return nib.load(self.path, mmap=False)

    def stored(self) -> tuple[np.ndarray, float, float]:
        """The numbers in the file, with the slope and intercept that scale them."""
        assert self.grid
        proxy = self.open().dataobj
        offset = proxy.offset + (self.volume or 0) * int(np.prod(self.grid.shape)) * (
            proxy.dtype.itemsize
        )
        one = nib.arrayproxy.ArrayProxy(self.path, (self.grid.shape, proxy.dtype, offset))
        return np.asarray(one.get_unscaled()), float(proxy.slope), float(proxy.inter)


def words_of(values: Iterable[Any]) -> set[str]:
    """The words of DICOM's lists, which come as lists or joined by backslashes."""
    words = set()
    for value in filter(None, values):
        for text in value if isinstance(value, list | tuple) else str(value).split("\\"):
            words.add(str(text).strip().upper().replace("_", " "))
    return words


def part_named(words: set[str]) -> str | None:
    return next((part for part, names in _PART_WORDS.items() if words & names), None)


def series_stem(name: str) -> str:
    """A file's name without what dcm2niix adds for the echo and the part."""
    return _ENDINGS.sub("", _EXTENSION.sub("", name))


def read_nifti(file: SourceFile) -> list[Image]:
    """The volumes of one of dcm2niix's files, with its sidecar."""
    stem = _EXTENSION.sub("", file.path.name)
    sidecar, fault = file.path.with_name(f"{stem}.json"), ""
    try:
        fields = read_json(sidecar) if sidecar.exists() else {}
    except DataError as error:
        fields, fault = {}, f"its sidecar {str(error).removeprefix(f'{sidecar}: ')}"
    numbered = [str(fields.get(name, "")) for name in ("SeriesInstanceUID", "SeriesNumber")]
    label = fields.get("SeriesDescription", "") if any(numbered) else series_stem(stem)
    series = (str(Path(file.shown).parent), *numbered, str(label))
    person = tuple(str(fields.get(name, "")) for name in ("PatientID", "PatientName"))

    # For GE, older versions of dcm2niix tell the part in the file's name alone.
    stated = part_named(words_of(fields.get(name) for name in ("ImageType", "ImageTypeText")))
    ending = _PART_IN_NAME.findall(stem)
    part = stated or (ending[-1].replace("ph", "phase") if ending else "mag")
    try:
        grid, count = _layout(file.path, stem)
    except DataError as error:
        fault = str(error).removeprefix(f"{file.path}: ")
    if fault:
        return [Image(file.shown, series, fields, part, fault=fault, person=person)]
    return [
        Image(
            file.shown,
            series,
            _of_volume(fields, volume, count),
            part,
            file.path,
            volume if count > 1 else None,
            grid,
            person=person,
        )
        for volume in range(min(count, MOST_VOLUMES + 1))
    ]


def _of_volume(fields: dict[str, Any], volume: int, count: int) -> dict[str, Any]:
    listed = ("EchoTime", "EchoNumber", "FlipAngle", "MTState", "MTOffsetFrequency")
    return fields | {
        name: fields[name][volume]
        for name in listed
        if isinstance(fields.get(name), list) and len(fields[name]) == count
    }


def _layout(path: Path, stem: str) -> tuple[Grid, int]:
    verify_content(path)
    image: Any = nib.load(path)
    x, y, z, *rest = (*map(int, image.shape), 1, 1)
    if image.get_data_dtype().kind not in "fiu":
        raise DataError("holds colours or complex numbers. Save each part as a file of its own.")
    if not (0 < x * y * z <= MAX_VOXELS and abs(np.linalg.det(np.nan_to_num(image.affine))) > 0):
        raise DataError("has a header with no usable grid. Convert it again.")
    if re.search(r"_Eq(_\d+)?$", stem):
        raise DataError("was interpolated by dcm2niix, since slices were missing. Export it again.")
    if "_phMag" in stem:
        raise DataError("holds both magnitude and phase. Import its DICOM files instead.")
    return Grid((x, y, z), np.asarray(image.affine)), int(np.prod(rest))
