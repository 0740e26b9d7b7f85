"""The search among the protocols that the sequence can play, at no more time or RF power."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ...acquisition.sequence.encoding import Encoding
from ...acquisition.sequence.scanner import Scanner
from ...acquisition.sequence.schedule import EchoTiming, echo_timings, nearest_schedule
from ...acquisition.sequence.timing import (
    PAPER_INCREMENT,
    PAPER_MOMENTS,
    dummies,
    least_moment,
    pulse_samples,
)
from ...physics.protocol import (
    LEAST_OFFSET_CYCLES,
    LEAST_OFFSET_OVER_PEAK,
    Protocol,
    Pulse,
    Series,
    echo_train,
)

_LEAST_FLIP = 3.0
_OFFSET_RANGE = 3.0  # the highest offset tried, over the lowest allowed or the protocol's own
_LEAST_ORDINARY_OFFSET = 1000.0  # nearer to water, B0 and its assumed T2 decide the saturation
_SERIES_COUNTS = ((2, 3, 4), (1, 2, 3))  # tried without and with the pulse, where they are free
_SPOILING_TIME = 0.008  # s from the last echo to the next RF pulse, unless the protocol has less
_NOISE_TIME = 0.5  # s, ample for a series' noise scans
_STEP_SIZES = (0.3, 0.02)  # the first and the last, as shares of each number's range

Score = Callable[[Protocol, float], float]  # of a protocol, at a bandwidth in hertz per pixel


@dataclass(frozen=True)
class Limits:
    """In seconds, degrees and hertz.

    With a `scan_time`, the number of series and their common TR are free, and echoes come as early
    and as close as the scanner allows. Without, the series keep their TRs, and by default the
    protocol's first echo and spacing are the least.
    """

    first_echo: float | None = None
    last_echo: float | None = None
    echo_spacing: float | None = None
    flip_angle: float = 70.0
    offset: float = 0.0
    scan_time: float | None = None


def rf_power(protocol: Protocol) -> tuple[float, float]:
    """The mean B1² in µT², which sets SAR: over the exam, and in the hottest series."""
    energies, times = np.transpose([(s.rf_energy, s.repetition_time) for s in protocol.scan_order])
    return float(energies.sum() / times.sum()), float(max(energies / times))


class ProtocolSearch:
    """Flip angles, echo trains and the offset, for pulses of the starting protocol's shape."""

    def __init__(
        self, start: Protocol, encoding: Encoding, scanner: Scanner, limits: Limits
    ) -> None:
        self.encoding, self.scanner, self.limits = encoding, scanner, limits
        self.power = np.minimum(rf_power(start), scanner.max_b1_rms**2)
        repeats = [s.at_opposite_offset() for s in start.series if s.pulse and s.pulse.offset > 0]
        self.series = sorted(
            (self._spoiled(s) for s in start.series if s not in repeats), key=_rank
        )
        self.timings = {each: echo_timings(each, encoding, scanner) for each in self.series}
        steps = [step for each in self.series for step in np.diff(sorted(each.echo_times))]
        self.spacing = limits.echo_spacing or (0 if limits.scan_time else min(steps, default=0))
        self.earliest = min(start.echo_times)
        pulses = [each.pulse for each in self.series if each.pulse]
        self.lowest_offset = max(map(self._lowest_offset, pulses))
        peak = max(pulse_samples(pulse, scanner).max() for pulse in pulses)
        self.strongest = min(math.floor(100 * scanner.max_b1 / peak), 100)  # percent of their B1

    def best(self, score: Score, seed: int, trials: int) -> Protocol | None:
        """The playable protocol of the least score that so many trials find, if there is one."""
        plans, rng = [self.series], np.random.default_rng(seed)
        if self.limits.scan_time:  # a short search with each number of series leaves two
            plans = [
                [self.series[0]] * baselines + [self.series[-1]] * pulsed
                for baselines, pulsed in product(*_SERIES_COUNTS)
            ]
            plans = sorted(plans, key=lambda plan: self._descend(plan, score, rng, trials // 8)[0])
        found = (self._descend(plan, score, rng, trials) for plan in plans[:2])
        return min(found, key=lambda each: each[0])[1]

    def _descend(
        self, plan: list[Series], score: Score, rng: np.random.Generator, trials: int
    ) -> tuple[float, Protocol | None]:
        """Random steps that shrink, since round numbers and whole echoes leave no gradient."""
        (low, point, high), least, best = np.log(self._ranges(plan)).T, math.inf, None
        for size in [0, *np.geomspace(*_STEP_SIZES, trials)]:
            moved = rng.random(len(point)) < 2.5 / len(point)
            trial = np.clip(point + size * moved * rng.normal(0, high - low), low, high)
            built = self._build(plan, np.exp(trial))
            if (cost := score(*built) if built else math.inf) <= least:
                least, point, best = cost, trial, built and built[0]
        return least, best

    def _ranges(self, plan: list[Series]) -> list[tuple[float, float, float]]:
        """The least, first and most of each flip, of the offset's factor and of the readout."""
        b1_limit = min(self.scanner.max_b1 * s.flip_angle / s.excitation_b1 for s in plan)
        most = math.floor(min(self.limits.flip_angle, b1_limit))
        flips = [each.flip_angle for each in plan]
        if self.limits.scan_time:
            pulsed = sum(bool(each.pulse) for each in plan)
            flips = [*np.geomspace(8, 45, len(plan) - pulsed), *np.geomspace(12, 30, pulsed)]
        offset, readouts = max(self.lowest_offset, 1), len(self.timings[plan[0]])
        return [
            *((min(_LEAST_FLIP, most), min(flip, most), most) for flip in flips),
            (self.lowest_offset, offset, _OFFSET_RANGE * offset),
            (1, math.sqrt(readouts), readouts),
        ]

    def _build(self, plan: list[Series], values: np.ndarray) -> tuple[Protocol, float] | None:
        """A protocol in round numbers, and its bandwidth. None if it cannot be played."""
        flips, (offset_factor, readout) = np.round(values[:-2]), values[-2:]
        times = [each.repetition_time for each in plan]
        if self.limits.scan_time:
            times = [self._filling(self.limits.scan_time, plan, flips)] * len(plan)
        built = []
        for series, flip, time in zip(plan, flips, times, strict=True):
            timing = self.timings[series][round(readout) - 1]
            if not (echo_times := self._echo_times(series, time, timing)):
                return None
            pulse = series.pulse and _playable(series.pulse, offset_factor, timing)
            changes: dict = {"flip_angle": float(flip), "repetition_time": time, "pulse": pulse}
            built.append(replace(series, echo_times=echo_times, **changes))
        built.sort(key=_rank)
        if len({(s.flip_angle, s.repetition_time, s.pulse) for s in built}) < len(built):
            return None  # two series alike would be duplicates in BIDS
        for percent in range(self.strongest, 49, -1):  # pulses give up what larger flips take
            protocol = Protocol(tuple(_weakened(each, percent / 100) for each in built))
            if all(rf_power(protocol) <= self.power):
                return (protocol, timing.bandwidth) if protocol.can_be_fitted else None
        return None

    def _filling(self, scan_time: float, plan: list[Series], flips: np.ndarray) -> float:
        """The one TR with which the series fill the scan time, down to 0.1 ms."""
        if not Protocol(tuple(plan)).is_ordinary:  # no pair needs more dummies than the lowest flip
            flips = np.append(flips, flips.min())
        left, lines = scan_time - _NOISE_TIME * len(flips), len(self.encoding.lines)
        time = left / (lines * len(flips))
        for _ in range(6):  # the dummies depend on it in turn
            time = left / sum(lines + dummies(flip, time) for flip in flips)
        return math.floor(1e4 * time) / 1e4

    def _echo_times(self, series: Series, time: float, timing: EchoTiming) -> tuple[float, ...]:
        """As many echoes as fit, since one more never costs precision."""
        first, last = self.limits.first_echo or 0, self.limits.last_echo
        if not self.limits.scan_time:
            first = min(series.echo_times) + (first or self.earliest) - self.earliest
            last = last or max(series.echo_window[1] - _SPOILING_TIME, *series.echo_times)
        first, spacing = max(first, timing.first), max(round(self.spacing, 6), timing.spacing)
        last = min(last or math.inf, time - timing.tail - spacing)
        return echo_train(round(first, 6), spacing, math.floor((last - first) / spacing + 1e-6) + 1)

    def _spoiled(self, series: Series) -> Series:
        """With its own spoiler, or else the one it is played with, up to the paper's weaker one."""
        (played,) = nearest_schedule(
            Protocol((series,)), self.encoding, self.scanner
        ).protocol.series
        moment = series.spoiling_moment or min(played.spoiling_moment or 0, *PAPER_MOMENTS.values())
        return replace(
            series,
            spoiling_increment=float(round(series.spoiling_increment or 0) or PAPER_INCREMENT),
            spoiling_moment=max(moment, least_moment(self.encoding)),
        )

    def _lowest_offset(self, pulse: Pulse) -> float:
        """As a factor on the pulse's own."""
        offset = abs(pulse.offset)
        if pulse.is_before:
            return max(self.limits.offset, min(_LEAST_ORDINARY_OFFSET, offset)) / offset
        least = max(self.limits.offset, LEAST_OFFSET_CYCLES / pulse.duration)
        return max(least / offset, LEAST_OFFSET_OVER_PEAK / pulse.offset_over_peak)


def _rank(series: Series) -> tuple[bool, float]:
    return bool(series.pulse), series.flip_angle


def _playable(pulse: Pulse, offset_factor: float, timing: EchoTiming) -> Pulse:
    """With the offset scaled, up to a whole number of cycles, and a gap that holds a crusher."""
    duration = round(5e5 * pulse.duration) / 5e5
    cycles = math.ceil(abs(pulse.offset) * offset_factor * duration - 1e-9)
    offset = round(math.copysign(cycles / duration, pulse.offset), 3)
    return replace(pulse, offset=offset, duration=duration, gap=max(pulse.gap, timing.gap))


def _weakened(series: Series, factor: float) -> Series:
    if not (pulse := series.pulse) or factor == 1:
        return series
    peak = pulse.b1_peak and round(pulse.b1_peak * factor, 3)
    return replace(
        series, pulse=replace(pulse, b1_rms=round(pulse.b1_rms * factor, 3), b1_peak=peak)
    )
