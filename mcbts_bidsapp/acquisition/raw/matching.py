"""Joining each .seq file to its raw data, and refusing data that are not one whole scan."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import DataError
from ...lists import commonest
from .files import FORMATS, RawFile
from .pulseq import PlayedSequence

log = logging.getLogger(__name__)

_SAME_PLACE, _SAME_DIRECTION = 0.05, 1e-3  # mm, radians: well above the headers' rounding
_COUNTERS = ("LIN", "PAR", "ECO")


def raw_files(source: Path) -> list[Path]:
    """The twix and ISMRMRD files in a folder and below it, or the one that is named."""
    paths = sorted(source.rglob("[!.]*")) if source.is_dir() else [source]
    return [path for path in paths if path.suffix.lower() in FORMATS and not path.is_dir()]


@dataclass(frozen=True, eq=False)
class RawSeries:
    """A sequence file, and the raw file that holds a line for each of its readouts."""

    sequence: PlayedSequence
    file: RawFile
    rows: np.ndarray  # each readout's index among the file's lines; undefined for noise
    noise_rows: np.ndarray

    @cached_property
    def image_rows(self) -> np.ndarray:
        """The file's lines of `sequence.echoes`, in that shape."""
        return np.asarray(self.rows[self.sequence.echoes])

    @property
    def channels(self) -> int:
        """The number of receive channels."""
        return int(self.file.lines.channels[self.image_rows[0, 0]])

    @property
    def has_orientation(self) -> bool:
        """Whether the lines' headers give three axes at right angles."""
        axes = self.file.lines.axes[self.image_rows[0, 0]]
        return np.allclose(axes @ axes.T, np.eye(3), atol=0.01)

    def affine(self, mirror: Sequence[str] = ()) -> np.ndarray:
        """From voxels to RAS+ mm. The axes in `mirror`, of "x", "y" and "z", are reversed."""
        lines, row, matrix = self.file.lines, self.image_rows[0, 0], np.array(self.sequence.matrix)
        axes = lines.axes[row] if self.has_orientation else np.eye(3)
        signs = [-1 if axis in mirror else 1 for axis in "xyz"]
        affine = np.eye(4)
        affine[:3, :3] = axes.T * signs * (1000 * self.sequence.fov / matrix)
        affine[:3, 3] = lines.centre[row] - affine[:3, :3] @ (matrix // 2)
        return np.asarray(np.diag([-1, -1, 1, 1]) @ affine)


@dataclass
class Matching:
    """The whole series in the order of scanning, and what became of the other files."""

    series: list[RawSeries] = field(default_factory=list)
    passed_over: dict[Path, str] = field(default_factory=dict)  # with the reason
    problems: list[str] = field(default_factory=list)

    def digest(self) -> str:
        """Tells this scan from any other, by its sequences and three lines of each series."""
        digest = hashlib.sha256()
        for each in self.series:
            rows = each.image_rows.ravel()
            digest.update(each.sequence.md5.encode())
            digest.update(each.file.read(np.unique(rows[[0, len(rows) // 2, -1]])).tobytes())
        return digest.hexdigest()[:16]


def match_files(source: Path, sequences: Sequence[PlayedSequence]) -> Matching:
    """Find each sequence's raw file: by the MD5 in its header, or failing that by its stem."""
    matching, files, unreadable = Matching(), [], []
    for path in raw_files(source):
        try:
            files.append(FORMATS[path.suffix.lower()](path))
        except DataError as error:
            matching.passed_over[path] = "cannot be read"
            unreadable.append(str(error))
    played = {file: _played_by(file, sequences) for file in files}
    strangers = [file for file in files if not played[file]]
    matching.passed_over |= {file.path: "not from these sequence files" for file in strangers}
    for sequence in sequences:
        whole, faults = [], []
        for file in (file for file in files if played[file] is sequence):
            try:
                whole.append(_joined(sequence, file))
            except DataError as error:
                matching.passed_over[file.path] = f"not a whole scan of {sequence.path.name}"
                faults.append(str(error))
        matching.series += whole
        if len(whole) > 1:
            matching.problems.append(
                f"{' and '.join(str(each.file.path) for each in whole)}: each is a whole scan of "
                f"{sequence.path.name}. Keep one in {source}, and move the rest away."
            )
        elif not whole:
            matching.problems += faults or [_missing(sequence, source, strangers)]
    if matching.problems:
        matching.problems[:0] = unreadable
    else:
        matching.problems += _differences(matching.series)
    return matching


def _played_by(file: RawFile, sequences: Sequence[PlayedSequence]) -> PlayedSequence | None:
    text = file.text.lower()
    by_md5 = [each for each in sequences if each.md5 in text]
    by_stem = [each for each in sequences if each.path.stem == file.path.stem]
    # Two files of a folder may be the same, where a protocol repeats a series.
    both = [each for each in by_md5 if each in by_stem]
    return next(iter(both or by_md5 or ([] if file.md5 else by_stem)), None)


def _missing(sequence: PlayedSequence, source: Path, strangers: Sequence[RawFile]) -> str:
    for file in strangers:
        if file.path.stem == sequence.path.stem:
            return (
                f"{file.path}: was scanned with another sequence file (MD5 {file.md5}) than "
                f"{sequence.path} ({sequence.md5}). Give --sequence the files that were scanned."
            )
    names = ", ".join(file.path.name for file in strangers[:8])
    return (
        f"{sequence.path}: is missing from {source}: no raw file has its MD5 ({sequence.md5}) or "
        f"its name. {f'These match no sequence file: {names}. ' * bool(names)}Add the series, or "
        "give --sequence a folder of just the files that were scanned."
    )


def _joined(sequence: PlayedSequence, file: RawFile) -> RawSeries:
    """Lines follow the readouts in order. A scanner or a converter may add or drop noise scans."""
    readouts, lines = sequence.readouts, file.lines
    is_noise = lines.is_noise
    if len(is_noise) == len(readouts.is_noise) and not is_noise.any():
        is_noise = readouts.is_noise
    wanted, found = np.flatnonzero(~readouts.is_noise), np.flatnonzero(~is_noise)
    shared = min(len(wanted), len(found))
    if fault := _disagreement(sequence, wanted[:shared], file, found[:shared]):
        raise DataError(
            f"{file.path}: was not scanned with {sequence.path}, or lacks some lines: {fault}. "
            "Give --sequence the files that were scanned."
        )
    if len(found) != len(wanted):
        cause = "The scan was aborted, the file is cut short, or it" * (len(found) < len(wanted))
        raise DataError(
            f"{file.path}: holds {len(found):,} lines, and {sequence.path.name} plays "
            f"{len(wanted):,}. {cause or 'It'} is from another sequence file. Copy it from the "
            "scanner again, or repeat the series."
        )
    if np.ptp(lines.channels[found]):
        raise DataError(f"{file.path}: its number of coil channels changes. Repeat the series.")
    rows = np.zeros(len(readouts.samples), int)
    rows[wanted] = found
    noise = np.flatnonzero(is_noise & (lines.channels == lines.channels[found[0]]))
    return RawSeries(sequence, file, rows, noise[lines.samples[noise] == lines.samples[noise[-1:]]])


def _disagreement(
    sequence: PlayedSequence, wanted: np.ndarray, file: RawFile, found: np.ndarray
) -> str:
    """How the file's lines `found` differ from the readouts `wanted`, if they do."""
    readouts, lines = sequence.readouts, file.lines
    if (lines.samples[found] != readouts.samples[wanted]).any():
        return "their readouts differ in length"
    imaging = ~readouts.is_navigator[wanted]
    for label, counter in zip(_COUNTERS, lines.counters[found[imaging]].T, strict=True):
        given = label in readouts.labels and counter.any()  # a converter may leave it 0
        if given and np.ptp(counter - readouts.labels[label][wanted[imaging]]):
            return f"its lines do not follow the labels {label}"
    return ""


def _differences(series: Sequence[RawSeries]) -> list[str]:
    """All series share coil maps and a grid, so each must agree with what most of them have."""
    problems = []
    encodings = [
        f"{'×'.join(map(str, each.sequence.matrix))} voxels in "
        f"{'×'.join(f'{1000 * size:g}' for size in each.sequence.fov)} mm"
        for each in series
    ]
    for each, own, usual in _odd_ones(series, encodings):
        problems.append(
            f"{each.sequence.path}: has {own}, and the other series have {usual}. Give --sequence "
            "the folder of one scan."
        )
    coils = [
        f"{each.channels} channels {each.file.header.get('ReceiveCoilName', '')} "
        f"{each.file.header.get('ReceiveCoilActiveElements', '')}".strip()
        for each in series
    ]
    again = "Repeat it with the others' settings, or leave its .seq file out of --sequence."
    for each, own, usual in _odd_ones(series, coils):
        problems.append(
            f"{each.file.path}: was received with another coil ({own}) than the other series "
            f"({usual}). {again}"
        )
    places = np.array([_place(each) for each in series])
    first_alike = (np.abs(places[:, None] - places).max(axis=2) < 1).argmax(axis=1)
    for each, _, usual in _odd_ones(series, first_alike.tolist()):
        problems.append(
            f"{each.file.path}: its field of view or table has another position or orientation "
            f"than that of {series[usual].file.path.name}. {again}"
        )
    return problems


def _place(series: RawSeries) -> np.ndarray:
    """The field of view and the table, in units of what counts as a change."""
    lines, row = series.file.lines, series.image_rows[0, 0]
    positions = np.r_[lines.centre[row], lines.table[row]]
    return np.r_[positions / _SAME_PLACE, lines.axes[row].ravel() / _SAME_DIRECTION]


def _odd_ones(series: Sequence[RawSeries], values: list[Any]) -> list[tuple[RawSeries, Any, Any]]:
    usual = commonest(values)
    return [(each, own, usual) for each, own in zip(series, values, strict=True) if own != usual]
