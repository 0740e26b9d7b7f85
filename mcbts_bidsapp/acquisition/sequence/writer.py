"""One series as a pypulseq sequence: noise scans, dummies, and a TR for each line."""

import math
from collections.abc import Sequence
from copy import copy
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import pypulseq as pp

from ...inputs.settings.protocol_file import sidecar_values
from ...physics.protocol import GYROMAGNETIC_RATIO
from .encoding import READOUT_OVERSAMPLING
from .scanner import Scanner
from .schedule import NOISE_PAUSE, Schedule
from .timing import Block, Repetition, pulse_samples

_SEGMENTS = {"noise": 1, "dummy": 2, "imaging": 3}  # GE's TRID, one for each structure of blocks
_NEARLY_ZERO = 1e-6  # Hz/m. GE's converter may not take a trapezoid of no height for one


def build_series(schedule: Schedule, number: int) -> pp.Sequence:
    """The whole of the schedule's series `number`, counted from 1."""
    repetition, encoding = schedule.repetitions[number - 1], schedule.encoding
    builder, lead_in = _Builder(schedule, repetition), repetition.dummies
    lines = encoding.lines.tolist()
    order = builder.noise_scan() * schedule.noise_scans
    for index, line in enumerate([lines[0]] * lead_in + lines):
        order += builder.repetition(index, line, acquire=index >= lead_in)
    sequence = builder.played_in(order)
    for name, value in _definitions(schedule, number).items():
        sequence.set_definition(name, value)
    return sequence


def build_excerpt(
    schedule: Schedule, repetition: Repetition, lines: Sequence[Sequence[int]]
) -> pp.Sequence:
    """A TR for each of some (line, partition) pairs, for drawing and for checks."""
    builder = _Builder(schedule, repetition)
    return builder.played_in(
        [block for index, line in enumerate(lines) for block in builder.repetition(index, line)]
    )


def _definitions(schedule: Schedule, number: int) -> dict[str, Any]:
    repetition, encoding = schedule.repetitions[number - 1], schedule.encoding
    values = sidecar_values(repetition.series) | {
        "Name": "mcbts",
        "Vendor": schedule.scanner.vendor,
        "SeriesNumber": number,
        "SeriesCount": len(schedule.repetitions),
        "FOV": encoding.fov,
        "Matrix": encoding.matrix,
        "ReadoutOversamplingFactor": READOUT_OVERSAMPLING,
        "kSpaceCenterLine": encoding.centre[0],
        "kSpaceCenterPartition": encoding.centre[1],
        "Acceleration": encoding.acceleration,
        "CaipiShift": encoding.shift,
        "Calibration": encoding.calibration_size,
        "Elliptical": encoding.elliptical,
        "Dummies": repetition.dummies,
        "NavigatorTime": repetition.navigator_time,
        "RepetitionOverhead": schedule.scanner.interpreter.segment_overhead / 1e6,
    }
    if pulse := repetition.series.pulse:
        values |= {"MTPulseShape": pulse.shape, "MTPulsePosition": pulse.position}
    return values


def _system(scanner: Scanner) -> pp.Opts:
    interpreter = scanner.interpreter
    return pp.Opts(
        max_grad=scanner.max_gradient,
        grad_unit="mT/m",
        max_slew=scanner.max_slew,
        slew_unit="T/m/s",
        grad_raster_time=interpreter.raster / 1e6,
        block_duration_raster=interpreter.raster / 1e6,
        rf_raster_time=interpreter.rf_raster / 1e6,
        adc_raster_time=interpreter.dwell_raster / 1e6,
        rf_dead_time=interpreter.rf_dead_time / 1e6,
        rf_ringdown_time=interpreter.rf_ringdown / 1e6,
        adc_dead_time=interpreter.adc_dead_time / 1e6,
    )


class _Builder:
    """Adds each distinct event and block to pypulseq once, and plays the blocks by number.

    A series has up to 200,000 blocks, of which a tenth differ.
    """

    def __init__(self, schedule: Schedule, repetition: Repetition) -> None:
        self.scanner, self.encoding = schedule.scanner, schedule.encoding
        self.readout = schedule.readout
        self.series, self.blocks = repetition.series, repetition.blocks
        self.system = _system(self.scanner)
        self.sequence = pp.Sequence(self.system)
        self.lattice, self.calibration = self.encoding.masks()
        self._numbers: dict[tuple[int, ...], int] = {}
        self._shapes: dict[str, Any] = {}
        self._lobe, self._label = cache(self._new_lobe), cache(self._new_label)
        self._rf, self._adc = cache(self._new_rf), cache(self._new_adc)
        self._delay = cache(self._new_delay)

    def noise_scan(self) -> list[int]:
        """The blocks of one ADC with neither RF nor a gradient."""
        return [
            self._block(NOISE_PAUSE, *self._segment("noise"), *self._labels(NOISE=1)),
            self._block(self.readout.duration, self._adc(0)),
            self._block(NOISE_PAUSE),
        ]

    def repetition(self, index: int, place: Sequence[int], acquire: bool = True) -> list[int]:
        """The blocks of TR `index`, at a line and partition. A dummy is the same without ADCs."""
        line, partition = place
        phase = round(self.series.spoiling_increment or 0) * (index * (index + 1) // 2) % 360
        ky = (line - self.encoding.centre[0]) / self.encoding.fov[1]
        kz = (partition - self.encoding.centre[1]) / self.encoding.fov[2]
        numbers, echo = [], 0
        for block in self.blocks:
            role, duration = block.role, block.duration
            if role == "excitation":
                events = [self._rf(block, phase), *self._labels(NOISE=0, NAV=0, ECO=0)]
                events += self._segment("imaging" if acquire else "dummy")
            elif role == "pulse":
                events = [self._rf(block, phase)]
            elif role in ("echo", "navigator"):
                events = [self._lobe("x", block.x, duration, self.readout.ramp)]
                events += [self._adc(phase)] * acquire
                echo += 1
            elif role == "encoding":
                events = self._lobes(duration, x=block.x, y=ky, z=block.z + kz)
                calibrates = int(self.calibration[line, partition])
                images = int(calibrates and self.lattice[line, partition])
                events += self._labels(REF=calibrates, IMA=images, LIN=line, PAR=partition)
            elif role == "flyback":
                events = self._lobes(duration, x=block.x) + self._labels(ECO=echo)
            elif role == "rewinder":
                events = self._lobes(duration, x=block.x, y=-ky, z=-kz)
                events += self._labels(NAV=1, ECO=echo, REF=0, IMA=0)
            else:
                areas = {axis: area for axis, area in (("x", block.x), ("z", block.z)) if area}
                events = self._lobes(duration, **areas)
            numbers.append(self._block(duration, *events))
        return numbers

    def played_in(self, order: list[int]) -> pp.Sequence:
        """The sequence, with its distinct blocks repeated in the order of their numbers."""
        sequence = self.sequence
        events, durations = sequence.block_events, sequence.block_durations
        sequence.block_events = dict(enumerate((events[each] for each in order), start=1))
        sequence.block_durations = dict(enumerate((durations[each] for each in order), start=1))
        sequence.next_free_block_ID = len(order) + 1
        sequence.block_cache.clear()
        return sequence

    def _block(self, duration: int, *events: SimpleNamespace) -> int:
        key = (duration, *map(id, events))  # the caches keep every event alive
        if key not in self._numbers:
            self.sequence.add_block(*events, self._delay(duration))
            self._numbers[key] = len(self._numbers) + 1
        return self._numbers[key]

    def _segment(self, name: str) -> list[SimpleNamespace]:
        return self._labels(TRID=_SEGMENTS[name]) if self.scanner.vendor == "ge" else []

    def _labels(self, **values: int) -> list[SimpleNamespace]:
        return [self._label(name, value) for name, value in values.items()]

    def _lobes(self, duration: int, **areas: float) -> list[SimpleNamespace]:
        ramp = self.scanner.ramp_within(duration)
        return [self._lobe(axis, area, duration, ramp) for axis, area in areas.items()]

    def _new_lobe(self, axis: str, area: float, duration: int, ramp: int) -> SimpleNamespace:
        lobe = pp.make_trapezoid(
            axis,
            amplitude=1e6 * area / (duration - ramp) or _NEARLY_ZERO,
            rise_time=ramp / 1e6,
            flat_time=(duration - 2 * ramp) / 1e6,
            system=self.system,
        )
        lobe.id = self.sequence.register_grad_event(lobe)
        return lobe

    def _new_rf(self, block: Block, phase: int) -> SimpleNamespace:
        if block.role not in self._shapes:
            self._shapes[block.role] = self._shaped_rf(block)
        rf = copy(self._shapes[block.role])
        rf.phase_offset = math.radians(phase)
        rf.id, self._shapes[block.role].shape_IDs = self.sequence.register_rf_event(rf)
        return rf

    def _shaped_rf(self, block: Block) -> SimpleNamespace:
        series, step = self.series, self.system.rf_raster_time
        if block.role == "pulse" and series.pulse:
            b1, offset = pulse_samples(series.pulse, self.scanner), series.pulse.offset
        else:
            b1, offset = np.full(round(series.excitation_duration / step), series.excitation_b1), 0
        return pp.make_arbitrary_rf(
            b1 * GYROMAGNETIC_RATIO / (2 * math.pi),
            flip_angle=0,
            no_signal_scaling=True,
            freq_offset=offset,
            delay=block.rf_delay / 1e6,
            center=len(b1) * step / 2,
            use="saturation" if offset else "excitation",
            system=self.system,
        )

    def _new_adc(self, phase: int) -> SimpleNamespace:
        adc = pp.make_adc(
            self.readout.samples,
            dwell=self.readout.dwell / 1e6,
            delay=self.readout.ramp / 1e6,
            phase_offset=math.radians(phase),
            system=self.system,
        )
        adc.id, _ = self.sequence.register_adc_event(adc)
        return adc

    def _new_label(self, name: str, value: int) -> SimpleNamespace:
        label = pp.make_label(name, "SET", value)
        label.id = self.sequence.register_label_event(label)
        return label

    def _new_delay(self, duration: int) -> SimpleNamespace:
        return pp.make_delay(duration / 1e6)
