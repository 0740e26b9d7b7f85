"""One TR of each series, laid out in blocks on the scanner's rasters.

    excitation, [crusher, pulse,] encoding, echo, flyback, echo ... rewinder, navigator, spoiler

A pulse before the excitation, and its crusher, follow the spoiler instead. Times are in µs and
gradient areas in cycles per metre; a `Series` keeps its seconds.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...physics.envelopes import usual_envelope
from ...physics.protocol import GYROMAGNETIC_RATIO, Protocol, Pulse, Series
from .encoding import READOUT_OVERSAMPLING, Encoding
from .scanner import Scanner

CYCLES_PER_MOMENT = 1e3 * GYROMAGNETIC_RATIO / (2 * math.pi)  # per metre, from 1 mT·s/m
PAPER_INCREMENT = 169.0  # degrees of RF spoiling
PAPER_MOMENTS = {"brain": 0.51, "simulation": 0.51, "knee": 0.31}  # of the spoiler, in mT·s/m
# In cycles per voxel. The water that the pulse tips ends a whole k-space beyond the last partition.
CRUSHER_CYCLES = 1.5
LEAST_SPOILER_CYCLES = 2.0
# In hertz per pixel. Below the lowest, fat moves by more than a voxel at 3 T.
_BANDWIDTHS = np.geomspace(400, 4000, 117)
_LEAST_DWELL = 1.0


@dataclass(frozen=True)
class Readout:
    """The trapezoid and the ADC that all echoes, navigators and series share."""

    samples: int
    dwell: float
    ramp: int
    duration: int
    gradient: float  # in cycles per metre and µs

    @property
    def bandwidth(self) -> float:
        """In hertz per pixel."""
        return 1e6 / (self.samples * self.dwell)

    @property
    def centre(self) -> float:
        """From the block's start to the sample at the centre of k-space."""
        return self.ramp + (self.samples / 2 + 0.5) * self.dwell

    @property
    def area(self) -> float:
        return self.gradient * (self.duration - self.ramp)

    @property
    def area_to_centre(self) -> float:
        return self.gradient * (self.centre - self.ramp / 2)


def readouts(encoding: Encoding, scanner: Scanner) -> list[Readout]:
    """The readouts that the scanner can play, from the lowest bandwidth up."""
    samples, step = READOUT_OVERSAMPLING * encoding.matrix[0], scanner.interpreter.dwell_raster
    spacing = 1 / (READOUT_OVERSAMPLING * encoding.fov[0])
    least = math.ceil(max(spacing / scanner.steepest, _LEAST_DWELL) / step)
    found = []
    for steps in sorted({max(int(1e6 / (each * samples * step)), least) for each in _BANDWIDTHS}):
        dwell = round(steps * step, 1)
        ramp = max(scanner.ramp_to(spacing / dwell), scanner.interpreter.adc_dead_time)
        duration = 2 * ramp + scanner.round_up(samples * dwell)
        found.append(Readout(samples, dwell, ramp, duration, spacing / dwell))
    return found[::-1]


@dataclass(frozen=True)
class Block:
    """A Pulseq block: trapezoids that fill it, an RF pulse, or a readout."""

    role: str
    duration: int
    x: float = 0.0  # areas, without phase encoding
    z: float = 0.0
    rf_delay: int = 0


@dataclass(frozen=True)
class Repetition:
    """One TR. `series` is what it really plays, and `navigator_time` is in seconds."""

    series: Series
    blocks: tuple[Block, ...]
    navigator_time: float
    lengthened: dict[str, int]  # each time that was too short, with the least that fits, in µs


def lay_out(series: Series, readout: Readout, encoding: Encoding, scanner: Scanner) -> Repetition:
    """Place a series' events, and lengthen any time that is too short for them.

    A series that gives no spoiler moment gets what fits on x, up to that of the paper's brain.
    """
    system, pulse, lengthened = scanner.interpreter, series.pulse, {}

    def at_least(name: str, asked: int, least: int) -> int:
        if asked < least:
            lengthened[name] = least
        return max(asked, least)

    def rf_block(role: str, duration: int) -> Block:
        length = scanner.round_up(system.rf_dead_time + duration + system.rf_ringdown)
        return Block(role, length, rf_delay=system.rf_dead_time)

    excitation = _even(series.excitation_duration)
    _, edge_y, edge_z = (0.5 / side for side in encoding.voxel)
    crusher = CRUSHER_CYCLES / encoding.voxel[2] if pulse else 0.0
    crusher_time = scanner.shortest_lobe(crusher)
    blocks, undone = [rf_block("excitation", excitation + system.raster)], 0.0
    if pulse and not pulse.is_before:
        blocks += [Block("crusher", crusher_time, z=crusher)]
        blocks += [rf_block("pulse", _even(pulse.duration))]
        undone = crusher

    # The first readout starts on the raster, and the excitation's delay makes up the remainder.
    lead = system.rf_dead_time + excitation / 2 - readout.centre
    shortest = scanner.shortest_lobe(max(readout.area_to_centre, edge_y, edge_z + undone))
    asked = [round(1e6 * time) for time in sorted(series.echo_times)]
    earliest = 10 * math.ceil((_length(blocks) + shortest - lead) / 10)
    first = at_least("first echo time", asked[0], earliest)
    start = scanner.round_up(lead + first - system.rf_raster / 2)
    delay = system.rf_dead_time + system.rf_raster * round(
        (start - lead - first) / system.rf_raster
    )
    blocks[0] = replace(blocks[0], rf_delay=delay)
    blocks += [Block("encoding", start - _length(blocks), -readout.area_to_centre, -undone)]

    echo = Block("echo", readout.duration, readout.area)
    times = [round(start + readout.centre - delay - excitation / 2)]
    least_spacing = readout.duration + scanner.shortest_lobe(readout.area)
    for before, after in pairwise(asked):
        spacing = at_least("echo spacing", scanner.round(after - before), least_spacing)
        blocks += [echo, Block("flyback", spacing - readout.duration, -readout.area)]
        times.append(times[-1] + spacing)
    rewinder = scanner.shortest_lobe(max(readout.area, edge_y, edge_z))
    rewinder = max(rewinder, min((b.duration for b in blocks if b.role == "flyback"), default=0))
    blocks += [echo, Block("rewinder", rewinder, -readout.area), replace(echo, role="navigator")]

    ending = []
    if pulse and pulse.is_before:
        ending = [rf_block("pulse", duration := _even(pulse.duration))]
        fixed = ending[0].duration - system.rf_dead_time - duration
        fixed += system.segment_overhead + delay
        gap = at_least("pulse gap", round(1e6 * pulse.gap), fixed + crusher_time)
        ending += [Block("crusher", scanner.round(gap - fixed), z=crusher)]
        pulse = replace(pulse, gap=(fixed + ending[1].duration) / 1e6)

    used = _length(blocks) + _length(ending) + system.segment_overhead
    present = np.array([readout.area - readout.area_to_centre, crusher - undone])
    moment = CYCLES_PER_MOMENT * (series.spoiling_moment or least_moment(encoding))
    least = max(
        used + scanner.shortest_lobe(_even_share(moment, *present)),
        math.ceil(1e6 * series.rf_energy / scanner.max_b1_rms**2),
    )
    asked_time = used + scanner.round(1e6 * series.repetition_time - used)
    repetition_time = at_least("TR", asked_time, used + scanner.round_up(least - used))
    along_x = present[0] + scanner.largest_area(repetition_time - used)
    if not series.spoiling_moment:
        fitting = min(math.floor(1e3 * along_x / CYCLES_PER_MOMENT) / 1e3, PAPER_MOMENTS["brain"])
        moment = max(moment, CYCLES_PER_MOMENT * fitting)
    # The spoiler lies on x, and z takes what x cannot hold.
    along_x = min(along_x, math.sqrt(moment**2 - present[1] ** 2))
    along_z = math.sqrt(max(moment**2 - along_x**2, 0))
    blocks += [Block("spoiler", repetition_time - used, *([along_x, along_z] - present)), *ending]

    played = replace(
        series,
        repetition_time=repetition_time / 1e6,
        echo_times=tuple(time / 1e6 for time in times),
        pulse=pulse and replace(pulse, duration=_even(pulse.duration) / 1e6),
        excitation_duration=excitation / 1e6,
        spoiling_increment=series.spoiling_increment or PAPER_INCREMENT,
        spoiling_moment=round(moment / CYCLES_PER_MOMENT, 6),
    )
    navigator_time = (times[-1] + readout.duration + rewinder) / 1e6
    return Repetition(played, tuple(blocks), navigator_time, lengthened)


def with_published_spoiler(protocol: Protocol, name: str) -> Protocol:
    """The protocol with the paper's spoiler moment, if `name` is one of the paper's presets."""
    if name not in PAPER_MOMENTS:
        return protocol
    return Protocol(tuple(replace(s, spoiling_moment=PAPER_MOMENTS[name]) for s in protocol.series))


def least_moment(encoding: Encoding) -> float:
    """The least spoiler, in mT·s/m, that dephases a voxel and includes a pulse's crusher."""
    cycles = math.hypot(
        LEAST_SPOILER_CYCLES / encoding.voxel[0], CRUSHER_CYCLES / encoding.voxel[2]
    )
    return math.ceil(1e3 * cycles / CYCLES_PER_MOMENT) / 1e3


def pulse_samples(pulse: Pulse, scanner: Scanner) -> np.ndarray:
    """The pulse's B1 in µT, at the middle of each step of the RF raster."""
    step = scanner.interpreter.rf_raster
    return usual_envelope(pulse)((np.arange(_even(pulse.duration) // step) + 0.5) * step / 1e6)


def _even_share(moment: float, on_x: float, on_z: float) -> float:
    """The area which, added to both x and z, brings the net moment's length to `moment`."""
    return max((math.sqrt(2 * moment**2 - (on_x - on_z) ** 2) - on_x - on_z) / 2, 0)


def _even(seconds: float) -> int:
    """In µs, so that both an RF pulse and its centre lie on every vendor's raster."""
    return 2 * round(5e5 * seconds)


def _length(blocks: list[Block]) -> int:
    return sum(block.duration for block in blocks)
