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
# Dummies bring a tissue slower than cortex within 0.1 % of its steady state, where B1+ is low.
_SLOW_T1, _LOW_B1, _STEADY = 1.5, 0.8, 1e-3
_LEAST_DUMMIES = 50  # at large flips, exchange and stimulated echoes settle later than T1 says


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
        """The gradient's area over the whole lobe, ramps included."""
        return self.gradient * (self.duration - self.ramp)

    @property
    def area_to_centre(self) -> float:
        """The gradient's area from the lobe's start to the echo."""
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

    @property
    def dummies(self) -> int:
        """How often it is played before the first line."""
        return dummies(self.series.flip_angle, self.series.repetition_time)


def lay_out(series: Series, readout: Readout, encoding: Encoding, scanner: Scanner) -> Repetition:
    """Place a series' events, and lengthen any time that is too short for them.

    A series that gives no spoiler moment gets what fits on x, up to that of the paper's brain.
    """
    layout, pulse = _Layout(series, readout, encoding, scanner), series.pulse
    layout.add_rf()
    layout.add_encoding()
    *echo_times, navigator_time = (time / 1e6 for time in layout.add_readouts())
    spoiler_place = len(layout.blocks)
    if pulse and pulse.is_before:
        pulse = replace(pulse, gap=layout.add_preparation(pulse) / 1e6)
    moment = layout.insert_spoiler(spoiler_place)
    played = replace(
        series,
        repetition_time=(layout.length + scanner.interpreter.segment_overhead) / 1e6,
        echo_times=tuple(echo_times),
        pulse=pulse and replace(pulse, duration=_even(pulse.duration) / 1e6),
        excitation_duration=layout.excitation / 1e6,
        spoiling_increment=series.spoiling_increment or PAPER_INCREMENT,
        spoiling_moment=round(moment / CYCLES_PER_MOMENT, 6),
    )
    return Repetition(played, tuple(layout.blocks), navigator_time, layout.lengthened)


class _Layout:
    """A TR while its blocks are added, in the order of the methods."""

    def __init__(
        self, series: Series, readout: Readout, encoding: Encoding, scanner: Scanner
    ) -> None:
        self.series, self.readout, self.encoding, self.scanner = series, readout, encoding, scanner
        self.system, self.excitation = scanner.interpreter, _even(series.excitation_duration)
        self.asked = [round(1e6 * time) for time in sorted(series.echo_times)]
        _, self.edge_y, self.edge_z = (0.5 / side for side in encoding.voxel)  # of k-space
        self.crusher = CRUSHER_CYCLES / encoding.voxel[2]
        self.blocks: list[Block] = []
        self.lengthened: dict[str, int] = {}

    @property
    def length(self) -> int:
        return sum(block.duration for block in self.blocks)

    def add_rf(self) -> None:
        """The excitation, with room for a later start, and any pulse that follows it."""
        self._add_rf("excitation", self.excitation + self.system.raster)
        if (pulse := self.series.pulse) and not pulse.is_before:
            duration = self.scanner.shortest_lobe(self.crusher)
            self.blocks.append(Block("crusher", duration, z=self.crusher))
            self._add_rf("pulse", _even(pulse.duration))

    def add_encoding(self) -> None:
        """The prephaser, the phase encoding and the second crusher, up to the first readout.

        That starts on the gradient raster, and the excitation's delay makes up the remainder.
        """
        system, x, z = self.system, self.readout.area_to_centre, sum(b.z for b in self.blocks)
        lead = system.rf_dead_time + self.excitation / 2 - self.readout.centre
        shortest = self.scanner.shortest_lobe(max(x, self.edge_y, self.edge_z + z))
        first, earliest = self.asked[0], 10 * math.ceil((self.length + shortest - lead) / 10)
        if first + system.rf_raster <= earliest:  # a played time may lie half an RF step early
            first = self._at_least("first echo time", first, earliest)
        start = self.scanner.round_up(lead + first - system.rf_raster / 2)
        later = system.rf_raster * round((start - lead - first) / system.rf_raster)
        self.blocks[0] = replace(self.blocks[0], rf_delay=system.rf_dead_time + later)
        self.blocks.append(Block("encoding", start - self.length, -x, -z))

    def add_readouts(self) -> list[int]:
        """The echoes and the navigator. Returns their times from mid-excitation."""
        area, duration, scanner = self.readout.area, self.readout.duration, self.scanner
        origin = self.blocks[0].rf_delay + self.excitation / 2
        times = [round(self.length + self.readout.centre - origin)]
        least = duration + scanner.shortest_lobe(area)
        spacings = [
            self._at_least("echo spacing", scanner.round(after - before), least)
            for before, after in pairwise(self.asked)
        ]
        rewinding = duration + scanner.shortest_lobe(max(area, self.edge_y, self.edge_z))
        gaps = [("flyback", spacing) for spacing in spacings]
        for role, spacing in [*gaps, ("rewinder", max(rewinding, min(spacings, default=0)))]:
            self.blocks += [Block("echo", duration, area), Block(role, spacing - duration, -area)]
            times.append(times[-1] + spacing)
        self.blocks.append(Block("navigator", duration, area))
        return times

    def add_preparation(self, pulse: Pulse) -> int:
        """A pulse before the next excitation, and its crusher. Returns the gap that it plays."""
        self._add_rf("pulse", _even(pulse.duration))
        idle = self.blocks[-1].duration - self.system.rf_dead_time - _even(pulse.duration)
        idle += self.system.segment_overhead + self.blocks[0].rf_delay
        least = idle + self.scanner.shortest_lobe(self.crusher)
        gap = self._at_least("pulse gap", round(1e6 * pulse.gap), least)
        self.blocks.append(Block("crusher", self.scanner.round(gap - idle), z=self.crusher))
        return idle + self.blocks[-1].duration

    def insert_spoiler(self, place: int) -> float:
        """It fills the TR, on x, and z takes what x cannot hold. Returns the TR's net moment."""
        series, scanner = self.series, self.scanner
        used = self.length + self.system.segment_overhead
        x, z = sum(block.x for block in self.blocks), sum(block.z for block in self.blocks)
        moment = CYCLES_PER_MOMENT * (series.spoiling_moment or least_moment(self.encoding))
        on_both = max((math.sqrt(2 * moment**2 - (x - z) ** 2) - x - z) / 2, 0)
        cooling = scanner.round_up(1e6 * series.rf_energy / scanner.max_b1_rms**2 - used)
        least = used + max(scanner.shortest_lobe(on_both), cooling)
        asked = used + scanner.round(1e6 * series.repetition_time - used)
        duration = self._at_least("TR", asked, least) - used
        most_x = x + scanner.largest_area(duration)
        if not series.spoiling_moment:
            fitting = math.floor(1e3 * most_x / CYCLES_PER_MOMENT) / 1e3
            moment = max(moment, CYCLES_PER_MOMENT * min(fitting, PAPER_MOMENTS["brain"]))
        net_x = min(most_x, math.sqrt(moment**2 - z**2))
        net_z = math.sqrt(max(moment**2 - net_x**2, 0))
        self.blocks.insert(place, Block("spoiler", duration, net_x - x, round(net_z - z, 3)))
        return moment

    def _add_rf(self, role: str, duration: int) -> None:
        whole = self.system.rf_dead_time + duration + self.system.rf_ringdown
        self.blocks.append(
            Block(role, self.scanner.round_up(whole), rf_delay=self.system.rf_dead_time)
        )

    def _at_least(self, name: str, asked: int, least: int) -> int:
        if asked < least:
            self.lengthened[name] = least
        return max(asked, least)


def with_published_spoiler(protocol: Protocol, name: str) -> Protocol:
    """The protocol with the paper's spoiler moment, if `name` is one of the paper's presets."""
    if name not in PAPER_MOMENTS:
        return protocol
    return Protocol(tuple(replace(s, spoiling_moment=PAPER_MOMENTS[name]) for s in protocol.series))


def dummies(flip_angle: float, repetition_time: float) -> int:
    """How many TRs come before the first line, to reach the steady state. Degrees and seconds."""
    decay = math.exp(-repetition_time / _SLOW_T1)
    kept = decay * math.cos(math.radians(min(_LOW_B1 * flip_angle, 80)))
    excess = (1 - kept) / (1 - decay) - 1  # of equilibrium over the steady state
    return max(math.ceil(math.log(_STEADY / excess) / math.log(kept)), _LEAST_DUMMIES)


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


def _even(seconds: float) -> int:
    """In µs, so that both an RF pulse and its centre lie on every vendor's raster."""
    return 2 * round(5e5 * seconds)
