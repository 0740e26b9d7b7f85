"""From a protocol to what the scanner will play, or to a refusal that says what would fit."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...errors import DataError
from ...physics.protocol import Protocol, Series
from .encoding import Encoding
from .scanner import INTERPRETERS, Scanner
from .timing import Readout, Repetition, lay_out, least_moment, pulse_samples, readouts

_NOISE_SAMPLES, _LEAST_NOISE_SCANS = 8192, 32  # for each channel's SD to within 1 %
NOISE_PAUSE = 500  # µs on either side of a noise scan's ADC
# Of the offset over the pulse. An interpreter may add the remainder to the Bloch-Siegert phase.
_CYCLE_TOLERANCE = 1e-4
_ROUNDING = 100  # µs that a train of echoes may gain when its spacing is put on a raster


@dataclass(frozen=True)
class Schedule:
    """All that is played. `repetitions` has a TR of each series, in the order of scanning."""

    protocol: Protocol  # as played, without the repeat at the opposite offset
    encoding: Encoding
    scanner: Scanner
    readout: Readout
    repetitions: tuple[Repetition, ...]

    @property
    def noise_scans(self) -> int:
        """How many ADCs without RF are played, for the coils' noise covariance."""
        return max(math.ceil(_NOISE_SAMPLES / self.readout.samples), _LEAST_NOISE_SCANS)

    def duration(self, repetition: Repetition) -> float:
        """The scan time of one series, in seconds."""
        noise = self.readout.duration + 2 * NOISE_PAUSE + self.scanner.interpreter.segment_overhead
        repetitions = repetition.dummies + len(self.encoding.lines)
        return self.noise_scans * noise / 1e6 + repetitions * repetition.series.repetition_time

    @property
    def scan_time(self) -> float:
        """Of all series, in seconds, without the scanner's pauses between them."""
        return sum(map(self.duration, self.repetitions))


def schedule(protocol: Protocol, encoding: Encoding, scanner: Scanner) -> Schedule:
    """Lay a protocol out at the lowest bandwidth that its times allow.

    Raises DataError, with the least change that would fit, if the scanner cannot play it.
    """
    problems = [text for each in protocol.series for text in _rf_problems(each, encoding, scanner)]
    if problems:
        raise DataError(*dict.fromkeys(problems))
    played = nearest_schedule(protocol, encoding, scanner)
    if any(each.lengthened for each in played.repetitions):
        raise DataError(_least_changes(protocol, played))
    return played


def nearest_schedule(protocol: Protocol, encoding: Encoding, scanner: Scanner) -> Schedule:
    """The schedule that fits, or else the one whose echo times and TRs are lengthened least."""

    def change(readout: Readout) -> float:
        laid = (lay_out(each, readout, encoding, scanner).series for each in protocol.series)
        return sum(
            abs(sum(new.echo_times) - sum(old.echo_times))
            + abs(new.repetition_time - old.repetition_time)
            for old, new in zip(protocol.series, laid, strict=True)
        )

    readout = _fitting_readout(protocol, encoding, scanner)
    readout = readout or min(readouts(encoding, scanner), key=change)

    def played(series: Series) -> Repetition:
        if pulse := series.pulse:
            peak = max(round(float(pulse_samples(pulse, scanner).max()), 3), pulse.b1_rms)
            series = replace(series, pulse=replace(pulse, b1_peak=peak))
        return lay_out(series, readout, encoding, scanner)

    fitted = Protocol(tuple(played(each).series for each in protocol.series))
    return Schedule(fitted, encoding, scanner, readout, tuple(map(played, protocol.scan_order)))


def _fitting_readout(protocol: Protocol, encoding: Encoding, scanner: Scanner) -> Readout | None:
    for readout in readouts(encoding, scanner):
        if not any(lay_out(s, readout, encoding, scanner).lengthened for s in protocol.series):
            return readout
    return None


class EchoTiming(NamedTuple):
    """The least times, in seconds, that every vendor plays at a bandwidth in hertz per pixel."""

    bandwidth: float
    first: float
    spacing: float
    tail: float  # from the navigator, one spacing after the last echo, to the end of the TR
    gap: float  # from a pulse before the excitation


def echo_timings(series: Series, encoding: Encoding, scanner: Scanner) -> list[EchoTiming]:
    """What a series' pulses and spoiler leave for echoes, from the lowest bandwidth up.

    A vendor whose dwell times are coarser takes its next higher bandwidth.
    """
    pulse = series.pulse and replace(series.pulse, gap=0)
    times = tuple(series.echo_window[0] + time for time in (1e-6, 2e-6))
    time = 1e-5 + (pulse.duration if pulse else 0)
    cramped = replace(series, echo_times=times, repetition_time=time, pulse=pulse)
    scanners = [replace(scanner, vendor=name, max_b1_rms=math.inf) for name in INTERPRETERS]
    offered = [readouts(encoding, each) for each in scanners]
    found = []
    for bandwidth in (readout.bandwidth for readout in offered[0]):
        least = []
        for each, choices in zip(scanners, offered, strict=True):
            readout = next((r for r in choices if r.bandwidth >= bandwidth), choices[-1])
            laid = lay_out(cramped, readout, encoding, each)
            tail = laid.lengthened["TR"] - 1e6 * laid.series.echo_times[-1]
            spacing = laid.lengthened["echo spacing"]
            first, gap = (laid.lengthened.get(name, 0) for name in ("first echo time", "pulse gap"))
            least.append((first, spacing, tail - spacing + _ROUNDING, gap))
        found.append(EchoTiming(bandwidth, *(np.ceil(np.max(least, axis=0) / 20) / 5e4).tolist()))
    return found


def _rf_problems(series: Series, encoding: Encoding, scanner: Scanner) -> Iterator[str]:
    """What no timing can mend: the RF amplitudes, the offset and the spoiling."""
    limit = f"over --max-b1 {scanner.max_b1:g}"
    if (b1 := series.excitation_b1) > scanner.max_b1:
        least = math.ceil(1e5 * series.excitation_duration * b1 / scanner.max_b1) / 1e5
        yield (
            f"The {series.flip_angle:g}° excitation takes {b1:.1f} µT, {limit}. "
            f"Set ExcitationPulseDuration to {least:g} or more."
        )
    if pulse := series.pulse:
        if (peak := pulse_samples(pulse, scanner).max()) > scanner.max_b1 + 5e-4:
            most = math.floor(100 * pulse.b1_rms * scanner.max_b1 / peak) / 100
            yield (
                f"The pulse peaks at {peak:.2f} µT, {limit}. Lower MTPulseB1RMS to {most:g}, and "
                "MTPulseB1Peak in proportion."
            )
        duration = round(5e5 * pulse.duration) / 5e5
        cycles = pulse.offset * duration
        if not pulse.is_before and abs(cycles - round(cycles)) > _CYCLE_TOLERANCE:
            nearest = math.copysign(max(round(abs(cycles)), 1), cycles) / duration
            yield (
                f"{pulse.offset:g} Hz for {1e3 * duration:g} ms is {abs(cycles):g} cycles. Some "
                "interpreters add the part of a cycle to the Bloch-Siegert phase, so it must be "
                f"whole. Set MTOffsetFrequency to {nearest:.7g}."
            )
    increment, moment = series.spoiling_increment, series.spoiling_moment
    if increment is not None and (increment % 1 or not increment % 360):
        yield (
            f"RF spoiling advances in whole degrees, not by {increment:g}. Set "
            f"SpoilingRFPhaseIncrement to {round(increment) % 360 or 169}."
        )
    if moment is not None and moment < least_moment(encoding):
        yield (
            f"A spoiler of {moment:g} mT·s/m does not dephase a voxel. Set SpoilingGradientMoment "
            f"to {least_moment(encoding):g} or more."
        )


def _least_changes(protocol: Protocol, nearest: Schedule) -> str:
    """The least lengthening that fits, and each single option that would do in its place."""
    encoding, scanner, changes = nearest.encoding, nearest.scanner, dict[str, list[str]]()
    for label, series in zip(protocol.labels, protocol.series, strict=True):
        repetition = lay_out(series, nearest.readout, encoding, scanner)
        if times := [f"{name} {least / 1e3:g} ms" for name, least in repetition.lengthened.items()]:
            changes.setdefault(", ".join(times), []).append(label)
    lines = [
        f"The protocol does not fit {scanner.max_gradient:g} mT/m and {scanner.max_slew:g} T/m/s "
        f"at a matrix of {'×'.join(map(str, encoding.matrix))}. "
        f"The least change that would fit, at {nearest.readout.bandwidth:.0f} Hz per pixel, with "
        "later echoes following the first:",
        *(f"  {times}, for {', '.join(labels)}" for times, labels in changes.items()),
    ]

    def fits(encoding: Encoding = encoding, **limits: Any) -> bool:
        return bool(_fitting_readout(protocol, encoding, replace(scanner, **limits)))

    def coarser(size: int) -> Encoding:
        return replace(encoding, matrix=(size, *encoding.matrix[1:]))

    gradients = range(math.ceil(scanner.max_gradient), 81)  # up to the strongest clinical systems
    slews = range(math.ceil(scanner.max_slew), 201)
    options = {
        "--max-gradient {}": _first(gradients, lambda each: fits(max_gradient=each)),
        "--max-slew {}": _first(slews, lambda each: fits(max_slew=each)),
        f"--matrix {{}} {encoding.matrix[1]} {encoding.matrix[2]}": _first(
            range(encoding.matrix[0], encoding.matrix[0] // 2, -2), lambda each: fits(coarser(each))
        ),
    }
    if found := [option.format(value) for option, value in options.items() if value]:
        lines += [
            f"Or keep the times, with {' or '.join(found)}. Never exceed your scanner's limits."
        ]
    return "\n".join(lines)


def _first(values: range, holds: Callable[[int], bool]) -> int | None:
    index = bisect_left(values, True, key=holds)
    return values[index] if index < len(values) else None
