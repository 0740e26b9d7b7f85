"""An export's images, echo trains and series, and what their voxels say that headers do not."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ...errors import DataError
from ...imaging.volume import Grid
from ...inputs import headers
from ...inputs.settings.fields import agree
from ...inputs.signals import phase_scale

PARTS = ("mag", "real", "imag", "phase")
MOST_VOLUMES = 256  # of a file; no echo train is longer
SAME_START = 1.0  # s
# The fields in which the scanner names the pulse sequence, whatever the user called the series.
SEQUENCE_NAMES = "SequenceName PulseSequenceName InternalPulseSequenceName PulseSequenceDetails"

_MOST_SAMPLES = 100_000
_DIMMER = 0.96  # a repeat keeps more of the signal than this
# The interquartile range of two volumes' log ratio. Noise at an SNR of 10 gives 0.2.
_UNLIKE = 0.45
_LEAST_COHERENCE = 0.5  # of a phase difference that has one value across the image


def part_of(fields: headers.Fields) -> str | None:
    """The part that a header names. Beside another, "mag" is a converter's default."""
    return max(headers.stated_parts(fields), key=PARTS.index, default=None)


def stem_of(name: str) -> str:
    """The name of one of dcm2niix's files without its extension."""
    return re.sub(r"(?i)\.(nii|nii\.gz|json|bval|bvec)$", "", name)


def series_stem(name: str) -> str:
    """A file's name without its extension and what dcm2niix adds for the echo and the part."""
    ending = r"_(e\d+|ph|real|imaginary|echo-\d+|part-[a-z]+)[a-z]?(?=_|$)"
    return re.sub(ending, "", stem_of(name))


def spaced(text: str) -> str:
    """The text with spaces for control characters."""
    return "".join(letter if letter.isprintable() else " " for letter in text).strip()


@dataclass(eq=False)
class Image:
    """One volume of an export."""

    shown: str  # the file that the user knows it by
    series: tuple[str, ...]  # the same for all images of a series
    fields: dict[str, Any]  # as dcm2niix names them
    part: str = "mag"
    path: Path | None = None
    volume: int = 0  # within its file
    grid: Grid | None = None
    fault: str = ""  # why its voxels cannot be had
    person: tuple[str, ...] = field(default=(), repr=False)

    def number(self, name: str) -> float:
        """A field's value where it is one positive number, and otherwise 0."""
        return max(headers.number(self.fields, name) or 0, 0)

    def text(self, *names: str) -> str:
        """Those of these fields that it has, in one line."""
        return " ".join(str(self.fields[name]) for name in names if name in self.fields)

    @cached_property
    def name(self) -> str:
        """The series' description, or else the name of its protocol or file."""
        unnamed = "" if self.number("SeriesNumber") else self.series[-1]
        text = self.text("SeriesDescription") or self.text("ProtocolName") or unnamed
        with suppress(UnicodeError):  # UTF-8 that was taken for Latin-1
            text = text.encode("latin-1").decode()
        return spaced(unicodedata.normalize("NFC", text))

    @property
    def is_pulseq(self) -> bool:
        """Whether a Pulseq interpreter played it, which leaves dummy values in the header."""
        return bool(re.search("(?i)pulseq|toppe|pge2", self.text(*SEQUENCE_NAMES.split())))

    @property
    def echo_number(self) -> float:
        """From 1, which headers and dcm2niix often leave out."""
        return self.number("EchoNumber") or 1

    @property
    def coil(self) -> str:
        """The receive coil, or the one element of it that the image came from."""
        return self.text("CoilString") or self.text("ReceiveCoilName")

    @cached_property
    def processing(self) -> frozenset[str]:
        """What tells the scanner's copies of one acquisition apart, such as NORM."""
        return headers.processing(self.fields)

    @property
    def start(self) -> float | None:
        """The time of day, in seconds."""
        clock = re.fullmatch(r"(\d\d?):?(\d\d?):?(\d\d?(?:\.\d*)?)", self.text("AcquisitionTime"))
        return clock and 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])

    def stored(self) -> tuple[Any, np.ndarray]:
        """Its file as nibabel opens it, and its own numbers as they are stored."""
        assert self.path
        assert self.grid
        file: Any = nib.load(self.path, mmap=False)
        dtype, shape = file.dataobj.dtype, self.grid.shape
        offset = file.dataobj.offset + self.volume * math.prod(shape) * dtype.itemsize
        return file, np.asarray(nib.arrayproxy.ArrayProxy(self.path, (shape, dtype, offset)))

    def load(self) -> np.ndarray:
        """The voxels, with their axes as near as can be to right, anterior and superior."""
        file, stored = self.stored()
        values = stored.astype(np.float32) * file.dataobj.slope + file.dataobj.inter
        turn = nib.orientations.io_orientation(file.affine)
        return nib.orientations.apply_orientation(np.nan_to_num(values, posinf=0, neginf=0), turn)

    @cached_property
    def sample(self) -> np.ndarray:
        """Evenly spread voxels, with Philips' scaling for display undone."""
        values = self.load().ravel()
        factor = self.part != "phase" and headers.philips_factor(self.fields)
        return values[:: values.size // _MOST_SAMPLES * 2 + 1].astype(float) * (factor or 1)

    def looks_like_phase(self) -> bool:
        """Whether it is often negative, or wraps from one end of a turn to the other."""
        values, top = self.sample, self.sample.max()
        if -values[values < 0].sum() > 0.25 * values[values > 0].sum():
            return True
        if not (4080 < top <= 4096 or 6.25 < top < 6.29) or abs(values.mean() / top - 0.5) > 0.17:
            return False
        return bool((np.abs(np.diff(self.load().ravel())) > 0.8 * top).mean() > 0.002)


def _tissue(magnitudes: np.ndarray) -> np.ndarray:
    bright = magnitudes[magnitudes >= magnitudes.mean()]
    return np.asarray(magnitudes >= 0.3 * np.median(bright) if bright.size else magnitudes >= 0)


def decays(volumes: Sequence[Image]) -> bool:
    """Whether the last is darker than the first, as echoes are. Only magnitudes can deny it."""
    if volumes[0].part != "mag" or any(image.fault for image in volumes):
        return True
    first, last = volumes[0].sample, volumes[-1].sample
    inside = _tissue(first)
    return first.shape == last.shape and last[inside].sum() < _DIMMER * first[inside].sum()


def are_shaded_alike(volumes: Sequence[Image]) -> bool:
    """Whether the first two differ by about one factor throughout, as no two coil elements do."""
    first, second = volumes[0].sample, volumes[1].sample
    if (
        first.shape != second.shape
        or not (inside := _tissue(first + second) & (first * second > 0)).any()
    ):
        return True
    return bool(np.ptp(np.percentile(np.log(first[inside] / second[inside]), [25, 75])) < _UNLIKE)


@dataclass(eq=False)
class ImageTrain:
    """One part of one series, echo by echo: a row of the table. It gets a target or a reason."""

    images: list[Image]
    kind: str = ""
    stated: dict[str, Any] = field(default_factory=dict)  # by the plan, over the header
    target: str = ""
    reason: str = ""  # why it is passed over

    @property
    def first(self) -> Image:
        """The image of its first echo."""
        return self.images[0]

    @property
    def part(self) -> str:
        """One of PARTS."""
        return str(self.stated.get("part", self.first.part))

    @property
    def numbers(self) -> list[int]:
        """The scanner's numbers of its series, ascending; 0 for none."""
        return sorted({int(image.number("SeriesNumber")) for image in self.images})

    @property
    def label(self) -> str:
        """For people: series 8 (gre_fa18)."""
        name = f" ({self.first.name})" if self.first.name else ""
        return f"series {self.numbers[0]}{name}" if self.numbers[0] else self.first.shown

    @property
    def flip(self) -> float:
        """The flip angle in degrees; 0 if it is unknown."""
        return float(self.stated.get("FlipAngle") or self.first.number("FlipAngle"))

    @property
    def repetition_time(self) -> float:
        """In seconds; 0 if it is unknown."""
        name, number = "RepetitionTimeExcitation", self.first.number
        return float(self.stated.get(name) or number(name) or number("RepetitionTime"))

    @property
    def times(self) -> list[float]:
        """The echo time of each image in seconds; 0 for one that is unknown."""
        return self.stated.get("EchoTime") or [image.number("EchoTime") for image in self.images]

    @property
    def is_timed(self) -> bool:
        """Whether each image has an echo time of its own."""
        return all(self.times) and len(set(self.times)) == len(self.images)

    @property
    def grid(self) -> Grid:
        """The grid of a train that has no fault."""
        assert self.first.grid
        return self.first.grid

    @property
    def fault(self) -> str:
        """Why the voxels of some image cannot be had; empty if all can."""
        return next((image.fault for image in self.images if image.fault), "")

    @property
    def order(self) -> tuple[Any, ...]:
        """A key that sorts in the order of scanning, as far as headers tell."""
        first = self.first
        when = self.numbers[0], PARTS.index(first.part), first.start or 0
        return *when, first.number("EchoTime"), first.shown, first.volume

    def repeats_like(self, other: "ImageTrain") -> bool:
        """Whether both have the same repetition time."""
        return agree("RepetitionTimeExcitation", self.repetition_time, other.repetition_time)

    def is_weighted_like(self, other: "ImageTrain") -> bool:
        """Whether both have the same flip angle and repetition time."""
        return agree("FlipAngle", self.flip, other.flip) and self.repeats_like(other)

    def starts_with(self, other: "ImageTrain") -> bool | None:
        """Whether both started at one time of day. None where a header lacks the time."""
        own, theirs = self.first.start, other.first.start
        return None if own is None or theirs is None else abs(own - theirs) <= SAME_START

    def radians_per_unit(self) -> float | None:
        """The scale of a train of phase, by the rules of the fit. None if it is unknown."""
        values = np.concatenate([self.first.sample, self.images[-1].sample])
        units = self.first.text("Units").lower() or None
        with suppress(DataError):
            return phase_scale(values.min(), values.max(), units, Path(self.first.shown))[0]
        return None


@dataclass(eq=False)
class ScannedSeries:
    """The trains that were scanned together: magnitude with its phase, and the scanner's copies."""

    trains: list[ImageTrain]
    parts: dict[str, ImageTrain] = field(default_factory=dict)  # the copies that are used
    role: str | None = None
    values: dict[str, Any] = field(default_factory=dict)  # for its sidecars

    @property
    def main(self) -> ImageTrain:
        """Its magnitude, or else its real part."""
        return self.parts.get("mag") or self.parts.get("real") or self.trains[0]

    @property
    def label(self) -> str:
        """For people: series 8 (gre_fa18)."""
        return self.main.label

    @property
    def times(self) -> list[float]:
        """Its echo times in seconds."""
        return self.main.times

    @property
    def stated(self) -> dict[str, Any]:
        """What the plan states of any of its trains, which holds for all of them."""
        return {key: value for train in self.trains[::-1] for key, value in train.stated.items()}

    @property
    def has_phase(self) -> bool:
        """As an image of its own, or as real and imaginary parts."""
        return "phase" in self.parts or {"real", "imag"} <= set(self.parts)

    def pass_over(self, reason: str) -> None:
        """Give the reason to each of its trains that has none yet."""
        for train in self.trains:
            train.reason = train.reason or reason

    def brightness_over(self, reference: "ScannedSeries") -> float | None:
        """Its signal over the reference's, at its first echo time. None if that cannot be had.

        This is the geometric mean of the lowest and the highest decile of the voxels' ratios. Noise
        and motion widen both alike and cancel, and a pulse shows even in a knee that is mostly fat.
        """
        times, wanted = np.array(reference.times), self.times[0]
        nearest = np.argsort(np.abs(times - wanted))[:2]
        if abs(times[nearest[0]] - wanted) < 2e-4:
            nearest = nearest[:1]
        elif len(times) == 1:
            return None
        own, theirs = self._magnitude(0), [reference._magnitude(echo) for echo in nearest]
        if own.shape != theirs[0].shape or not (own.mean() > 0 and theirs[0].mean() > 0):
            return None
        inside = _tissue(own / own.mean() + theirs[0] / theirs[0].mean()) & (own * theirs[0] > 0)
        if not inside.any():
            return None
        logs = np.log([max(each[inside].mean(), 1e-30) for each in theirs])
        decay = np.polyval(np.polyfit(times[nearest], logs, len(nearest) - 1), wanted) - logs[0]
        deciles = np.percentile(own[inside] / theirs[0][inside], [10, 90])
        return float(np.sqrt(abs(deciles.prod())) / np.exp(decay))

    def phase_over(self, other: "ScannedSeries") -> float | None:
        """The part of their phase difference that does not grow with echo time, in radians.

        Opposite offsets make it twice the Bloch-Siegert phase, and a repeat makes it 0, whatever
        the field did in between. None if either lacks phase, or the difference has no one value.
        """
        own, theirs = self._phases(), other._phases()
        times = sorted(set(own) & set(theirs))
        if not times or own[times[0]].shape != theirs[times[0]].shape:
            return None
        inside = _tissue(self._magnitude(0))
        differences = np.unwrap([(own[time] - theirs[time])[inside] for time in times], axis=0)
        mean = np.exp(1j * np.polyfit(times, differences, min(len(times) - 1, 1))[-1]).mean()
        return float(np.angle(mean)) if abs(mean) >= _LEAST_COHERENCE else None

    def _magnitude(self, echo: int) -> np.ndarray:
        parts = ("mag",) if "mag" in self.parts else ("real", "imag")
        samples = [self.parts[part].images[echo].sample for part in parts]
        return np.linalg.norm(samples, axis=0) * float(self.main.stated.get("scale", 1))

    def _phases(self) -> dict[float, np.ndarray]:
        if not self.has_phase:
            return {}
        if train := self.parts.get("phase"):
            scale = train.radians_per_unit()
            radians = [image.sample * scale for image in train.images] if scale else []
        else:
            train = self.parts["real"]
            pairs = zip(self.parts["imag"].images, train.images, strict=False)
            radians = [np.arctan2(imaginary.sample, real.sample) for imaginary, real in pairs]
        return {round(time, 4): phase for time, phase in zip(train.times, radians, strict=False)}
