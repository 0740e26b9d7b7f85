"""Reading Pulseq files, format 1.4 and 1.5: every time, angle and k-space line that they play.

pypulseq builds an object for each event, which takes minutes for a 3D scan. Here the blocks stay
a table. Times are in seconds, and k is in cycles a metre along the sequence's x, y and z.
"""

import hashlib
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import DataError, MissingInputError
from ...inputs.settings.protocol_file import sidecar_values
from ...physics.protocol import GYROMAGNETIC_RATIO, Pulse, Series

_HERTZ_PER_MICROTESLA = GYROMAGNETIC_RATIO / (2 * math.pi)
_LEAST_OFFSET = 300.0  # Hz; in format 1.4 nothing else tells the pulse from an excitation
_SAME_TIME = 2e-6  # s
_OFF_GRID = 0.05  # of a step in k-space; the file's six digits leave a hundredth of this


@dataclass(frozen=True, eq=False)
class Readouts:
    """Arrays with an entry for each ADC event, in the order of playing."""

    excitation: np.ndarray  # the index of the last one before it, or -1
    echo_time: np.ndarray  # from mid-excitation to the nearest approach to k = 0
    samples: np.ndarray
    dwell: np.ndarray
    k_start: np.ndarray  # (readouts, 3), at the first sample
    k_step: np.ndarray  # (readouts, 3), from sample to sample; NaN if the gradient changes
    phase: np.ndarray  # of the excitation over that of the receiver, in radians
    labels: dict[str, np.ndarray]  # those that the file uses, such as LIN and NAV

    @property
    def is_noise(self) -> np.ndarray:
        """Whether it is labelled NOISE, or comes before any excitation."""
        return np.asarray((self.labels.get("NOISE", 0) != 0) | (self.excitation < 0))

    @property
    def is_navigator(self) -> np.ndarray:
        """Whether it is labelled NAV."""
        return np.asarray((self.labels.get("NAV", 0) != 0) & ~self.is_noise)


@dataclass(frozen=True, eq=False)
class PlayedSequence:
    """One file: a Cartesian gradient-echo series with its readout along x."""

    path: Path
    md5: str  # of all before the signature, as a Siemens scanner records it
    definitions: dict[str, str]
    series: Series
    fov: np.ndarray  # (3,), in metres
    excitation_times: np.ndarray  # of their middles, from the start of the series
    duration: float
    readouts: Readouts
    echoes: np.ndarray  # (lines, echoes): indices into the readouts, a row for each imaging TR
    lines: np.ndarray  # (lines, 2): their steps in k along y and z, from the centre

    @cached_property
    def matrix(self) -> tuple[int, int, int]:
        """The image's size: as the file defines it, or else the least that holds its k-space."""
        if len(stated := self.definitions.get("Matrix", "").split()) == 3:
            x, y, z = (round(float(size)) for size in stated)
            return x, y, z
        readouts, first = self.readouts, self.echoes[0, 0]
        start, step = (k[first, 0] * self.fov[0] for k in (readouts.k_start, readouts.k_step))
        reach = max(abs(start), abs(start + step * (readouts.samples[first] - 1)))
        below, above = -self.lines.min(axis=0), self.lines.max(axis=0)
        y, z = (2 * np.maximum(below, above) + (below == above)).tolist()
        return 2 * math.ceil(reach - _OFF_GRID), y, z

    @cached_property
    def navigators(self) -> np.ndarray | None:
        """Each line's navigator among the readouts, if each TR ends with one along x."""
        readouts, last = self.readouts, self.echoes[:, -1]
        following = np.minimum(last + 1, len(readouts.samples) - 1)
        own, echo = np.abs(readouts.k_step[[following, last], 0])
        usable = readouts.is_navigator[following] & np.isclose(own, echo, rtol=1e-4)
        usable &= readouts.excitation[following] == readouts.excitation[last]
        return following if usable.all() else None

    @property
    def sidecar(self) -> dict[str, Any]:
        """The BIDS fields that all the series' echoes share."""
        fields = sidecar_values(self.series)
        del fields["EchoTime"]
        fields["MRAcquisitionType"] = "3D" if self.matrix[2] > 1 else "2D"
        if pulse := self.series.pulse:
            fields["MTPulsePosition"] = pulse.position
            if shape := self.definitions.get("MTPulseShape"):
                fields["MTPulseShape"] = shape
        return fields


def read_sequences(source: Path) -> list[PlayedSequence]:
    """The .seq files of a folder in the order of their names, or the one file that is named."""
    paths = [source] if source.is_file() else sorted(source.glob("[!.]*.seq"))
    if not paths:
        raise MissingInputError(
            f"{source}: holds no .seq file. Name the folder that `mcbts-tools sequence` wrote."
        )
    return list(map(read_sequence, paths))


def read_sequence(path: Path) -> PlayedSequence:
    """Read a .seq file. Raises DataError if it is damaged, or plays another kind of scan."""
    content = path.read_bytes().removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n")
    signed, _, signature = content.partition(b"\n[SIGNATURE]")
    md5 = hashlib.md5(signed, usedforsecurity=False).hexdigest()
    stated = re.search(rb"^Hash (\w{32})\s*$", signature, re.M)
    try:
        if stated and stated[1].decode().lower() != md5:
            raise ValueError("it has changed since it was signed")
        return _played(path, md5, _File(signed.decode("latin-1")))
    except (ValueError, LookupError) as error:
        reason = error if isinstance(error, ValueError) else "it is cut short or damaged"
        raise DataError(
            f"{path}: cannot be read as a Cartesian gradient-echo series: {reason}. Give "
            "--sequence a folder of just the files that were scanned, as they were written."
        ) from error


class _RfPulse(NamedTuple):
    start: float  # in its block
    centre: float
    duration: float
    flip_angle: float
    offset: float
    rms: float  # µT
    peak: float
    phase: float
    use: str


class _File:
    """The sections of a file, and the events that its blocks refer to."""

    def __init__(self, text: str) -> None:
        _, *parts = re.split(r"\n\[(\w+)\]", re.sub(r"#[^\n]*", "", "\n" + text))
        self.sections = dict(zip(parts[::2], parts[1::2], strict=True))
        version = dict(self.rows("VERSION"))
        if (version.get("major"), version.get("minor")) not in (("1", "4"), ("1", "5")):
            raise ValueError("it is not in Pulseq's format 1.4 or 1.5")
        self.is_new = version["minor"] == "5"
        self.definitions = {name: " ".join(rest) for name, *rest in self.rows("DEFINITIONS")}
        table = np.fromstring(self.sections["BLOCKS"], int, sep=" ").reshape(-1, 8)
        self.rf, self.gradient_ids, self.adc = table[:, 2], table[:, 3:6], table[:, 6]
        self.extension = table[:, 7]
        self.starts = np.r_[0, np.cumsum(table[:, 1])] * self.raster("BlockDuration")
        self.shapes = dict(map(_shape, self.sections.get("SHAPES", "").split("shape_id")[1:]))
        self.gradients = dict(self._gradients())
        areas = np.zeros(max(self.gradients) + 1)
        for number, (times, amplitudes) in self.gradients.items():
            areas[number] = np.trapezoid(amplitudes, times)
        self.moments = np.cumsum(areas[self.gradient_ids], axis=0) - areas[self.gradient_ids]

    def rows(self, section: str) -> list[list[str]]:
        return list(filter(None, map(str.split, self.sections.get(section, "").splitlines())))

    def raster(self, name: str) -> float:
        return float(self.definitions[f"{name}Raster{'' if name == 'BlockDuration' else 'Time'}"])

    def _gradients(self) -> Iterable[tuple[int, tuple[np.ndarray, np.ndarray]]]:
        """The corners of each one's waveform: times in its block, and Hz/m."""
        yield 0, (np.zeros(1), np.zeros(1))
        for row in self.rows("TRAP"):
            number, amplitude, rise, flat, fall, delay = map(float, row)
            times = np.cumsum([delay, rise, flat, fall]) * 1e-6
            yield int(number), (times, np.array([0, amplitude, amplitude, 0]))
        for row in self.rows("GRADIENTS"):
            number, amplitude, *ends, shape, time_shape, delay = map(float, row)
            values = amplitude * self.shapes[int(shape)]
            if time_shape > 0:
                steps = self.shapes[int(time_shape)]
            else:  # at the middles of the raster or, with -1, at twice its rate
                inner = np.arange(len(values)) / (2 if time_shape else 1) + 0.5
                first, last = ends or values[[0, -1]]
                steps, values = np.r_[0, inner, inner[-1] + 0.5], np.r_[first, values, last]
            yield int(number), (delay * 1e-6 + steps * self.raster("Gradient"), values)

    def moment_at(self, blocks: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The gradients' integral from the start of the file to a time in each block: (n, 3)."""
        cases, index = np.unique(self.gradient_ids[blocks].T + 1j * times, return_inverse=True)
        partial = np.zeros(len(cases))
        for place, case in enumerate(cases):
            corners, amplitudes = self.gradients[int(case.real)]
            until = np.minimum(corners, case.imag)
            partial[place] = np.trapezoid(np.interp(until, corners, amplitudes), until)
        return np.asarray(self.moments[blocks] + partial[index].reshape(3, -1).T)

    def rf_pulses(self) -> dict[int, _RfPulse]:
        pulses, unit_pulses = {}, {}
        for number, amplitude, *row in self.rows("RF"):
            use = row.pop() if self.is_new else "u"
            if (shapes := tuple(map(int, row[:3]))) not in unit_pulses:
                unit_pulses[shapes] = self._unit_pulse(*shapes)
            unit, scale = unit_pulses[shapes], abs(float(amplitude))
            delay = float(row[4 if self.is_new else 3]) * 1e-6
            pulses[int(number)] = _RfPulse(
                delay,
                delay + (float(row[3]) * 1e-6 if self.is_new else unit.centre),
                unit.duration,
                scale * unit.flip_angle,
                float(row[-2]) + unit.offset,
                scale * unit.rms,
                scale * unit.peak,
                float(row[-1]),
                use,
            )
        return pulses

    def _unit_pulse(self, magnitude: int, phase: int, timing: int) -> _RfPulse:
        """What a pulse of these shapes does at an amplitude of 1 Hz."""
        dwell = self.raster("Radiofrequency")
        wave = self.shapes[magnitude] * np.exp(2j * np.pi * self.shapes.get(phase, np.zeros(1)))
        if timing:
            steps = self.shapes[timing]
            wave = np.interp(np.arange(round(steps[-1])) + 0.5, steps, wave)
        size = np.abs(wave)
        top = np.flatnonzero(size >= 0.99999 * size.max())
        return _RfPulse(
            start=0.0,
            centre=(top[0] + top[-1] + 1) / 2 * dwell,
            duration=len(wave) * dwell,
            flip_angle=360 * abs(wave.sum()) * dwell,
            offset=float(np.angle(np.vdot(wave[:-1], wave[1:]))) / (2 * np.pi * dwell),
            rms=math.sqrt(np.mean(size**2)) / _HERTZ_PER_MICROTESLA,
            peak=size.max() / _HERTZ_PER_MICROTESLA,
            phase=0.0,
            use="u",
        )

    def labels_at(self, blocks: np.ndarray) -> dict[str, np.ndarray]:
        """The value of each label once these blocks have set or raised it."""
        lists, *tables = self.sections.get("EXTENSIONS", "").split("extension")
        entries = np.fromstring("0 0 0 0 " + lists, int, sep=" ").reshape(-1, 4)
        by_number = np.zeros((entries[:, 0].max() + 1, 4), int)
        by_number[entries[:, 0]] = entries
        _, kind, reference, following = by_number.T
        changes: dict[str, np.ndarray] = {}  # (sets, value, increment) for each entry of a list
        for name, number, *words in map(str.split, tables):
            if name == "ROTATIONS":
                raise ValueError("it rotates its gradients")
            if name not in ("LABELSET", "LABELINC"):
                continue
            for row, value, label in zip(words[::3], words[1::3], words[2::3], strict=True):
                change = (1, int(value), 0) if name == "LABELSET" else (0, 0, int(value))
                table = changes.setdefault(label, np.zeros((len(kind), 3), int))
                table[(kind == int(number)) & (reference == int(row))] = change
        chain = [np.arange(len(kind))]
        while chain[-1].any() and len(chain) <= len(kind):
            chain.append(following[chain[-1]])
        labels = {}
        for label, table in changes.items():
            sets, value, increment = np.sum([table[link] for link in chain], 0)[self.extension].T
            last = np.maximum.accumulate(np.where(sets, np.arange(len(sets)), 0))[blocks]
            raised = np.cumsum(increment)
            labels[label] = value[last] + raised[blocks] - raised[last] + increment[last]
        return labels


def _shape(text: str) -> tuple[int, np.ndarray]:
    """A shape is stored plainly, or as its derivative with a count after each repeated value."""
    number, _, length, *words = text.split()
    packed = list(map(float, words))
    if len(packed) == int(length):
        return int(number), np.array(packed)
    steps: list[float] = []
    place = 0
    while place < len(packed):
        repeats = packed[place] == packed[place + 1] if place + 1 < len(packed) else False
        steps += [packed[place]] * (round(packed[place + 2]) + 2 if repeats else 1)
        place += 3 if repeats else 1
    if len(steps) != int(length):
        raise ValueError(f"shape {number} is cut short")
    return int(number), np.cumsum(steps)


def _played(path: Path, md5: str, file: _File) -> PlayedSequence:
    if len(fov := np.array(file.definitions.get("FOV", "").split(), float)) != 3:
        raise ValueError("it does not define its FOV")
    pulses, blocks = file.rf_pulses(), np.flatnonzero(file.rf)
    played = [pulses[number] for number in file.rf[blocks]]
    uses, offsets = np.array([rf.use for rf in played]), np.abs([rf.offset for rf in played])
    is_selective = file.gradient_ids[blocks].any(axis=1)
    excites = (uses == "e") | ((uses == "u") & (is_selective | (offsets < _LEAST_OFFSET)))
    excitations = [rf for rf, chosen in zip(played, excites, strict=True) if chosen]
    if len(excitations) < 2 or not file.adc.any():
        raise ValueError("it has no train of excitations and readouts")
    centres, phases = np.array([(rf.centre, rf.phase) for rf in excitations]).T
    times = file.starts[blocks[excites]] + centres
    origins = file.moment_at(blocks[excites], centres)
    readouts = _readouts(file, blocks[excites], times, origins, phases)
    echoes, lines = _encoding(readouts, fov)

    # GE's interpreter adds time between the TRs, which the blocks do not show.
    overhead = float(file.definitions.get("RepetitionOverhead", 0))
    repetition_time = _common(np.diff(times), _SAME_TIME, "repetition time") + overhead
    _common([rf.offset for rf in excitations], 1, "slice")
    others = [
        rf._replace(start=file.starts[block] + rf.start)
        for rf, block, chosen in zip(played, blocks, excites, strict=True)
        if not chosen
    ]
    last = readouts.excitation[echoes[-1, 0]]
    echo_times = [_common(each, _SAME_TIME, "echo time") for each in readouts.echo_time[echoes.T]]
    turns = np.degrees(np.angle(np.exp(1j * np.diff(phases, 2))))
    moments = np.linalg.norm(np.diff(origins, axis=0), axis=1) / (1e3 * _HERTZ_PER_MICROTESLA)
    series = Series(
        round(_common([rf.flip_angle for rf in excitations], 0.01, "flip angle"), 3),
        round(repetition_time, 7),
        tuple(round(time, 6) for time in echo_times),  # the gradients' six digits give no more
        _pulse(others, times, last, echo_times[0], excitations[0]),
        round(excitations[0].duration, 7),
        round(float(turns.mean()), 2) + 0 if len(turns) and np.ptp(turns) < 0.1 else None,
        round(float(moments.mean()), 6) if np.ptp(moments) < 0.01 * moments.mean() else None,
    )
    added = overhead * np.arange(len(times))
    duration = float(file.starts[-1] + overhead * len(times))
    return PlayedSequence(
        path, md5, file.definitions, series, fov, times + added, duration, readouts, echoes, lines
    )


def _common(values: Any, tolerance: float, name: str) -> float:
    if not np.ptp(values) <= tolerance:
        raise ValueError(f"it has more than one {name}")
    return float(np.mean(values))


def _readouts(
    file: _File, excited: np.ndarray, times: np.ndarray, origins: np.ndarray, phases: np.ndarray
) -> Readouts:
    """`excited` are the excitations' blocks, and `origins` the gradients' moments at them."""
    rows = np.array(file.rows("ADC"), float)
    events = np.zeros((int(rows[:, 0].max()) + 1, rows.shape[1]))
    events[rows[:, 0].astype(int)] = rows
    blocks = np.flatnonzero(file.adc)
    samples, dwell, delay, phase = events[file.adc[blocks]].T[[1, 2, 3, 7 if file.is_new else 5]]
    dwell *= 1e-9
    first = delay * 1e-6 + dwell / 2
    excitation = np.searchsorted(excited, blocks, side="right") - 1
    start, second, end = (
        file.moment_at(blocks, first + dwell * sample) - origins[excitation]
        for sample in (0, 1, samples - 1)
    )
    step = (end - start) / np.maximum(samples - 1, 1)[:, None]
    length = np.linalg.norm(step, axis=1)
    step[np.linalg.norm(second - start - step, axis=1) > 0.01 * length + 1e-6] = np.nan
    centre = np.divide(-(start * step).sum(axis=1), length**2, samples / 2, where=length > 1e-6)
    return Readouts(
        excitation,
        file.starts[blocks] + first + centre * dwell - times[excitation],
        samples.astype(int),
        dwell,
        start,
        step,
        phases[excitation] - phase,
        file.labels_at(blocks),
    )


def _encoding(readouts: Readouts, fov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """PlayedSequence's `echoes` and `lines`."""
    imaging = np.flatnonzero(~readouts.is_noise & ~readouts.is_navigator)
    counts = np.unique(readouts.excitation[imaging], return_counts=True)[1]
    echoes = imaging.reshape(-1, round(_common(counts, 0, "number of echoes")))
    along, *across = np.abs(readouts.k_step[imaging] * readouts.samples[imaging, None] * fov).T
    if not (along > 1).all() or np.max(across) > _OFF_GRID:
        raise ValueError("its readouts are not straight lines along x")
    steps = readouts.k_start[echoes][..., 1:] * fov[1:]
    lines = np.rint(steps[:, 0]).astype(int)
    if np.abs(steps - lines[:, None]).max() > _OFF_GRID:
        raise ValueError("the echoes of a TR do not share one line on the grid of its FOV")
    _common(readouts.samples[imaging], 0, "length of readout")
    for starts in readouts.k_start[echoes.T, 0] * fov[0]:
        _common(starts, _OFF_GRID, "start in k-space for an echo")
    return echoes, lines


def _pulse(
    pulses: list[_RfPulse], times: np.ndarray, last: int, first_echo: float, excitation: _RfPulse
) -> Pulse | None:
    """The off-resonance pulse. Its starts and the excitations' `times` count from the file's."""
    if not pulses:
        return None
    if len(pulses) != len(times) or any(rf.use in "ri" for rf in pulses):
        raise ValueError("it has other RF pulses than an excitation and one MT pulse in each TR")
    rf = pulses[last]
    offset = round(_common([each.offset for each in pulses], 0.1, "offset frequency"), 2)
    rms = round(_common([each.rms for each in pulses], 1e-3, "pulse amplitude"), 3)
    shape = (offset, round(rf.duration, 7), rms, round(float(rf.peak), 3))
    if 0 < rf.start - times[last] < first_echo:
        return Pulse(*shape)
    gap = times[last] - excitation.centre + excitation.start - rf.start - rf.duration
    return Pulse(*shape, "BEFORE", round(float(gap % (times[1] - times[0])), 7))
