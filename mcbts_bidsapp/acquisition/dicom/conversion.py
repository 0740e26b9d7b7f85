"""The images of an export: NIfTI files as they are, and DICOM through dcm2niix."""

import logging
import math
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import dcm2niix
import numpy as np

from ...errors import DataError
from ...inputs.bids.records import grouped
from ...parallel import thread_map
from .dicom import Kind, Stack, is_multi_frame, survey
from .images import MOST_VOLUMES, Image, read_nifti
from .source import SourceFile, is_nifti, list_files

log = logging.getLogger(__name__)

# The user's defaults are ignored, and Philips images come on one scale for all series.
_OPTIONS = ("-g", "i", "-b", "y", "-ba", "y", "-p", "y", "-z", "n", "-i", "n", "-f", "image")
_SECONDS_ALLOWED = 1800
_SAME_PLACE = 0.02  # mm
_EXPORT_AGAIN = "Export the series again."


def read_images(source: Path, scratch: Path, threads: int) -> list[Image]:
    files = list_files(source, scratch)
    nifti = [file for file in files if is_nifti(file.path)]
    sidecars = {file.shown.rpartition(".nii")[0] + ".json" for file in nifti}
    rest = (file for file in files if not (is_nifti(file.path) or file.shown in sidecars))
    found = survey(rest, scratch)
    # A lost slice shows in its stack, but a lost multi-frame file may be a whole series.
    if volumes := [file for file in found.damaged if is_multi_frame(file)]:
        raise DataError(
            f"{_some(volumes)}: is DICOM that is cut short or damaged. Copy it again, or take it "
            "out of the export."
        )
    if found.damaged:
        log.warning("Passing over DICOM that is cut short or damaged: %s", _some(found.damaged))
    if found.copies:
        log.info("Passing over second copies of the same DICOM image: %s", _some(found.copies))
    if found.others:
        log.info("Passing over files that hold no DICOM or NIfTI image: %s", _some(found.others))
    converted = thread_map(lambda stack: _convert(stack, scratch), found.stacks, threads)
    images = [
        image for each in converted + thread_map(read_nifti, nifti, threads) for image in each
    ]
    if not images:
        raise DataError(
            f"{source}: holds no DICOM or NIfTI image. Name the folder or archive that the "
            "scanner exported, or a folder of dcm2niix's output."
        )
    return images


def _some(files: list[SourceFile]) -> str:
    """One of each extension, so that images in another format do not hide behind a README."""
    examples = [same[0].shown for same in grouped(files, lambda file: file.path.suffix).values()][
        :8
    ]
    more = len(files) - len(examples)
    return ", ".join(examples) + (f" and {more} more" if more else "")


def _convert(stack: Stack, scratch: Path) -> list[Image]:
    """Its images. If any slice is unaccounted for, there are none but a stand-in with the fault."""
    images: list[Image] = []
    if not (fault := stack.fault or _gap(stack)):
        images, complaint = _run_dcm2niix(stack, Path(tempfile.mkdtemp(dir=scratch)))
        fault = _shortfall(stack, images, complaint)
    images = [Image("", (), {}, fault=fault)] if fault else images
    for image in images:
        image.shown, image.series, image.person = stack.files[0].shown, stack.series, stack.person
        image.part = stack.kind.part or image.part
        image.fields = stack.fields | _fields(stack.kind) | image.fields
        if unlisted := stack.kind.words - image.type_words:
            image.fields["ImageTypeText"] = sorted(image.words("ImageTypeText") | unlisted)
    return images


def _fields(kind: Kind) -> dict[str, Any]:
    fields = {
        "EchoTime": kind.echo_time,
        "EchoNumber": kind.echo_number and int(kind.echo_number),
        "FlipAngle": kind.flip_angle,
        "RepetitionTime": kind.repetition_time,
        "ImageType": sorted(kind.words),
    }
    return {name: value for name, value in fields.items() if value}


def _places(stack: Stack) -> np.ndarray:
    """How far along the stack each frame lies, in mm and ascending. Empty if one does not say."""
    if any(len(position) != 3 for position in stack.positions) or "MOSAIC" in stack.kind.words:
        return np.array([])
    points = np.array(stack.positions)
    end = points[np.linalg.norm(points - points[0], axis=1).argmax()]
    return np.sort(np.linalg.norm(points - end, axis=1))


def _gap(stack: Stack) -> str:
    steps = np.diff(_places(stack))
    between = steps > _SAME_PLACE
    if between.any() and np.ptp(steps[between]) > 0.3 * steps[between].min():
        return f"slices are missing, or unevenly spaced. {_EXPORT_AGAIN}"
    depths = np.bincount(np.cumsum([0, *between]))
    return f"some volumes lack slices. {_EXPORT_AGAIN}" if np.ptp(depths) else ""


def _run_dcm2niix(stack: Stack, folder: Path) -> tuple[list[Image], str]:
    (links := folder / "dicom").mkdir()
    for number, file in enumerate(stack.files):
        (links / f"{number:06d}.dcm").symlink_to(file.path.resolve())
    command = [dcm2niix.bin, *_OPTIONS, "-o", ".", links.name]
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, timeout=_SECONDS_ALLOWED)
    except subprocess.TimeoutExpired:
        return [], "it did not finish"
    lines = (done.stdout + done.stderr).decode(errors="replace").splitlines()
    doubts = [line.strip() for line in lines if "Error" in line or "DUPLICATES" in line]
    written = (path for path in sorted(folder.glob("*.nii")) if "_ROI" not in path.name)
    images = [image for path in written for image in read_nifti(SourceFile(path, path.name))]
    return images, doubts[0] if doubts else f"exit code {done.returncode}"


def _shortfall(stack: Stack, images: list[Image], complaint: str) -> str:
    if fault := next((image.fault for image in images if image.fault), ""):
        return fault
    rows, columns = stack.kind.shape[:2]
    slices = [math.prod(image.grid.shape) // (rows * columns) for image in images if image.grid]
    depth = np.count_nonzero(np.diff(_places(stack)) > _SAME_PLACE) + 1
    converted = sum(count for count in slices if count >= depth)
    if converted >= len(stack.positions) or len(images) > MOST_VOLUMES:
        return ""
    return (
        f"dcm2niix made whole volumes of {converted} of its {len(stack.positions)} slices "
        f"({complaint}). Export the series again, as classic and uncompressed DICOM."
    )
