"""The images of an export: NIfTI files as they are, and DICOM through dcm2niix."""

import errno
import logging
import math
import os
import re
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import dcm2niix
import numpy as np

from ...errors import CannotCreateError, DataError
from ...formats.images import read_header, verify_content
from ...formats.text import read_json, read_text
from ...inputs import headers
from ...lists import grouped
from ...parallel import thread_map
from .export import SourceFile, list_files
from .series import MOST_VOLUMES, Image, part_of, series_stem, stem_of
from .stacks import DAMAGED, Stack, read_stacks, siemens_protocol

log = logging.getLogger(__name__)

# The user's defaults are ignored, and Philips images come on one scale for all series.
_OPTIONS = ("-g", "i", "-b", "y", "-ba", "y", "-p", "y", "-z", "n", "-i", "n", "-f", "image")
_SECONDS_ALLOWED = 1800
_SAME_PLACE = 0.02  # mm
_UNEVEN = 0.3  # of the least step between slices; a lost slice makes it 1
_EXPORT_AGAIN = "Export the series again."
_PART_IN_NAME = re.compile(r"(?i)_(?:part-)?(ph|real|imag)(?:ase|inary)?[a-z]?(?=_|$)")
_SPOILT = {  # by the ending that dcm2niix gives the file
    r"_Eq(_\d+)?$": "was interpolated by dcm2niix, since slices were missing. Export it again.",
    "_phMag": "holds both magnitude and phase. Import its DICOM files instead.",
}
_BY_VOLUME = ("EchoTime", "EchoNumber", "FlipAngle", "MTState", "MTOffsetFrequency")


def read_images(source: Path, scratch: Path, threads: int) -> list[Image]:
    """Every volume in a folder or an archive. Their files may lie in `scratch`."""
    try:
        images = _images_of(list_files(source, scratch), scratch, threads)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise CannotCreateError(
            f"{scratch.parent}: has no room to unpack and convert {source} ({error.strerror}). "
            "Set TMPDIR to a folder with room for twice the unpacked export."
        ) from error
    if not images:
        raise DataError(
            f"{source}: holds no DICOM or NIfTI image. Name the folder or archive that the "
            "scanner exported, or a folder of dcm2niix's output. Raw data need --sequence."
        )
    return images


def _images_of(files: list[SourceFile], scratch: Path, threads: int) -> list[Image]:
    nifti = [file for file in files if file.is_nifti]
    beside = {stem_of(file.shown) + file.path.suffix.lower(): file.path for file in files}
    sidecars = {beside.get(stem_of(it.shown) + end) for it in nifti for end in (".json", ".bval")}
    others = (file for file in files if not (file.is_nifti or file.path in sidecars))
    stacks, rest = read_stacks(others, scratch)
    if sealed := [file for file in files if file.is_sealed]:
        if not (stacks or nifti):
            raise DataError(f"{_some(sealed)}: is an archive, but not zip or tar. Unpack it first.")
        log.warning("Passing over %s: only sound zip and tar archives are unpacked.", _some(sealed))
    for reason, passed in rest.items():
        level = logging.WARNING if reason == DAMAGED else logging.INFO
        log.log(level, "Passing over %s: %s", reason, _some(passed))

    def read(file: SourceFile) -> list[Image]:
        if not file.path.name.endswith((".nii", ".nii.gz")):  # readers tell compression by the name
            link = Path(tempfile.mkdtemp(dir=scratch), file.path.name.lower())
            link.symlink_to(file.path.resolve())
            file = replace(file, path=link)
        return _read_nifti(file, beside)

    converted = thread_map(lambda stack: _convert(stack, scratch), stacks, threads)
    return [image for each in converted + thread_map(read, nifti, threads) for image in each]


def _some(files: list[SourceFile]) -> str:
    """One of each extension, so that images in another format do not hide behind a README."""
    examples = [same[0].shown for same in grouped(files, lambda file: file.path.suffix).values()]
    more = len(files) - len(examples[:8])
    return ", ".join(examples[:8]) + (f" and {more} more" if more else "")


def _read_nifti(file: SourceFile, beside: dict[str, Path]) -> list[Image]:
    """The volumes of one of dcm2niix's files. `beside` has the files by their names."""
    sidecar, b_values = (beside.get(stem_of(file.shown) + it) for it in (".json", ".bval"))
    stem, fields, fault = Path(stem_of(file.shown)).name, {}, ""
    try:
        fields = read_json(sidecar) if sidecar else {}
    except DataError as error:
        fault = f"its sidecar {str(error).removeprefix(f'{sidecar}: ')}"
    if fields and b_values and re.search("[1-9]", read_text(b_values)):
        fields["ImageTypeText"] = [*headers.image_type(fields), "DIFFUSION"]
    numbered = [str(fields.get(name, "")) for name in ("SeriesInstanceUID", "SeriesNumber")]
    label = fields.get("SeriesDescription", "") if any(numbered) else series_stem(stem)
    # For GE, older versions of dcm2niix tell the part in the file's name alone.
    ending = _PART_IN_NAME.findall(stem)
    image = Image(
        file.shown,
        (str(Path(file.shown).parent), *numbered, str(label)),
        fields,
        part_of(fields) or (ending[-1].lower().replace("ph", "phase") if ending else "mag"),
        person=tuple(str(fields.get(name, "")) for name in ("PatientID", "PatientName")),
    )
    try:
        header = read_header(file.path)
        verify_content(file.path)
    except DataError as error:
        fault = str(error).removeprefix(f"{file.path}: ")
    if fault := fault or next((why for mark, why in _SPOILT.items() if re.search(mark, stem)), ""):
        return [replace(image, fault=fault)]
    count = header.volumes
    lists = [n for n in _BY_VOLUME if isinstance(fields.get(n), list) and len(fields[n]) == count]
    return [
        replace(
            image,
            fields=fields | {name: fields[name][volume] for name in lists},
            path=file.path,
            volume=volume,
            grid=header.grid,
        )
        for volume in range(min(count, MOST_VOLUMES + 1))
    ]


def _convert(stack: Stack, scratch: Path) -> list[Image]:
    """Its images. If any slice is unaccounted for, there are none but a stand-in with the fault."""
    images: list[Image] = []
    if not (fault := stack.fault or _gap(stack)):
        folder = Path(tempfile.mkdtemp(dir=scratch))
        images, complaint = _run_dcm2niix(stack, folder)
        if fault := _shortfall(stack, images, complaint):
            _check_room(folder, 2 * sum(file.path.stat().st_size for file in stack.files))
    marks = {name: value for name, value in stack.marks.items() if value}
    # dcm2niix reads every name as Latin-1.
    own = {name: text for name, text in stack.fields.items() if not str(text).isascii()}
    own |= siemens_protocol(stack.files[0]) if headers.is_made_by(stack.fields, "Siemens") else {}
    images = [Image("", (), {}, fault=fault)] if fault else images
    for image in images:
        image.shown, image.series, image.person = stack.files[0].shown, stack.series, stack.person
        types = sorted(headers.image_type(marks) | headers.image_type(image.fields))
        image.fields = stack.fields | marks | image.fields | own | {"ImageTypeText": types}
        image.part = part_of(marks) or image.part
    return images


def _check_room(folder: Path, size: int) -> None:
    """dcm2niix does not say when the disk is full. This raises OSError if it is."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        for _ in range(size // 2**20 + 1):
            probe.write(bytes(2**20))
        os.fsync(probe.fileno())


def _steps(stack: Stack) -> np.ndarray:
    """From each frame to the next along the stack, in mm. Empty if one does not say its place."""
    if any(len(place) != 3 for place in stack.positions) or "MOSAIC" in stack.marks["ImageType"]:
        return np.array([])
    points = np.array(stack.positions)
    end = points[np.linalg.norm(points - points[0], axis=1).argmax()]
    return np.diff(np.sort(np.linalg.norm(points - end, axis=1)))


def _gap(stack: Stack) -> str:
    steps = _steps(stack)
    between = steps > _SAME_PLACE
    if between.any() and np.ptp(steps[between]) > _UNEVEN * steps[between].min():
        return f"slices are missing, or unevenly spaced. {_EXPORT_AGAIN}"
    depths = np.bincount(np.cumsum([0, *between]))
    return f"some volumes lack slices. {_EXPORT_AGAIN}" if np.ptp(depths) else ""


def _run_dcm2niix(stack: Stack, folder: Path) -> tuple[list[Image], str]:
    (links := folder / "dicom").mkdir()
    stack.copy_files(links)
    command = [dcm2niix.bin, *_OPTIONS, "-o", ".", links.name]
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, timeout=_SECONDS_ALLOWED)
    except subprocess.TimeoutExpired:
        return [], "it did not finish"
    lines = (done.stdout + done.stderr).decode(errors="replace").splitlines()
    errors = [line.strip() for line in lines if "Error" in line or "DUPLICATES" in line]
    beside = {path.name: path for path in folder.iterdir()}
    written = (path for path in sorted(folder.glob("*.nii")) if "_ROI" not in path.name)
    images = [it for path in written for it in _read_nifti(SourceFile(path, path.name), beside)]
    return images, errors[0] if errors else f"exit code {done.returncode}"


def _shortfall(stack: Stack, images: list[Image], complaint: str) -> str:
    if fault := next((image.fault for image in images if image.fault), ""):
        return fault
    rows, columns = stack.marks["Plane"][:2]
    slices = [math.prod(image.grid.shape) // (rows * columns) for image in images if image.grid]
    depth = np.count_nonzero(_steps(stack) > _SAME_PLACE) + 1
    converted = sum(count for count in slices if count >= depth)
    if converted >= len(stack.positions) or len(images) > MOST_VOLUMES:
        return ""
    return (
        f"dcm2niix made whole volumes of {converted} of its {len(stack.positions)} slices "
        f"({complaint}). Export the series again, as classic and uncompressed DICOM."
    )
