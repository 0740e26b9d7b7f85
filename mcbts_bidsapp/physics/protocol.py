"""The acquisition: what the scanner did. Seconds, hertz, degrees and microtesla."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

GYROMAGNETIC_RATIO = 2 * math.pi * 42.577478518  # rad/s per µT
DEFAULT_EXCITATION_DURATION = 0.0005
DEFAULT_PULSE_GAP = 0.001
PULSE_POSITIONS = ("AFTER", "BEFORE")
FERMI_RMS_OVER_PEAK = 5.93 / 7.3  # of the paper's pulse; other Fermi shapes differ
LEAST_OFFSET_OVER_PEAK, LEAST_OFFSET_CYCLES = 8, 16  # our reading of the BTS condition
ERNST_ANGLE = 20.0  # roughly, for tissue under the pulse
PRESETS = ("brain", "brain-fast", "knee", "simulation")


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not (math.isfinite(value) and value > 0):
            raise ValueError(f"{name} must be positive and finite, not {value}")


@dataclass(frozen=True)
class Pulse:
    """The off-resonance pulse. The model needs only its RMS.

    MC BTS plays it "AFTER" the excitation. An ordinary MT scan plays it "BEFORE", and `gap` is
    then the time from its end to the excitation.
    """

    offset: float
    duration: float
    b1_rms: float
    b1_peak: float | None = None
    position: str = "AFTER"
    gap: float = DEFAULT_PULSE_GAP

    def __post_init__(self) -> None:
        _require_positive(offset=abs(self.offset), duration=self.duration, b1_rms=self.b1_rms)
        if self.b1_peak is not None and not self.b1_peak >= self.b1_rms:
            raise ValueError(f"b1_peak ({self.b1_peak}) is below b1_rms ({self.b1_rms})")
        if self.position not in PULSE_POSITIONS:
            raise ValueError(f"position must be AFTER or BEFORE, not {self.position!r}")
        if not 0 <= self.gap < math.inf:
            raise ValueError(f"gap must be 0 or more, not {self.gap}")

    @property
    def is_before(self) -> bool:
        """Whether it comes before the excitation, as in an ordinary MT scan."""
        return self.position == "BEFORE"

    @property
    def shape(self) -> str:
        """The MTPulseShape that our simulator and our sequence give it."""
        return "GAUSSIAN" if self.is_before else "FERMI"

    @property
    def mean_square_nutation(self) -> float:
        """The mean of ω1² over the pulse at nominal B1+, in (rad/s)²."""
        return (GYROMAGNETIC_RATIO * self.b1_rms) ** 2

    @property
    def bloch_siegert_phase(self) -> float:
        """In radians at nominal B1+, signed as the offset is. It grows with B1+ squared."""
        if self.is_before:
            return 0.0  # there is no transverse magnetization yet
        return self.mean_square_nutation * self.duration / (4 * math.pi * self.offset)

    @property
    def offset_over_peak(self) -> float:
        """The offset over the peak nutation frequency; the BTS condition is that it is large."""
        peak = self.b1_peak or self.b1_rms / FERMI_RMS_OVER_PEAK
        return 2 * math.pi * abs(self.offset) / (GYROMAGNETIC_RATIO * peak)

    @property
    def meets_bts_condition(self) -> bool:
        """Whether the water pools escape direct saturation, as the closed form assumes.

        The paper's pulse has 12.9 and 32 where this asks for 8 and 16. At 8 the first-order
        Bloch-Siegert phase is off by 0.4 %; below 16 cycles the pulse's spectrum reaches water.
        """
        cycles = abs(self.offset) * self.duration
        return self.offset_over_peak >= LEAST_OFFSET_OVER_PEAK and cycles >= LEAST_OFFSET_CYCLES


@dataclass(frozen=True)
class Series:
    """One gradient-echo scan, of one echo or several: a baseline, or with the pulse."""

    flip_angle: float
    repetition_time: float
    echo_times: tuple[float, ...]
    pulse: Pulse | None = None
    excitation_duration: float = DEFAULT_EXCITATION_DURATION
    spoiling_increment: float | None = None  # of the RF phase, where known; 0 is no RF spoiling
    spoiling_moment: float | None = None  # of the gradient, in mT·s/m, where known

    def __post_init__(self) -> None:
        object.__setattr__(self, "echo_times", tuple(float(time) for time in self.echo_times))
        _require_positive(
            flip_angle=self.flip_angle,
            repetition_time=self.repetition_time,
            excitation_duration=self.excitation_duration,
        )
        if not self.echo_times:
            raise ValueError("a series needs at least one echo time")
        earliest, latest = self.echo_window
        if not all(earliest < time < latest for time in self.echo_times):
            raise ValueError(
                f"echo times {self.echo_times} must lie between {earliest} s"
                f"{', the end of the pulse,' if earliest else ''} and {latest:g} s, where the "
                f"{'pulse starts' if latest < self.repetition_time else 'repetition time ends'}"
            )

    @property
    def echo_window(self) -> tuple[float, float]:
        """What the pulse leaves of the repetition time."""
        if self.pulse and self.pulse.is_before:
            return 0.0, self.repetition_time - self.pulse.gap - self.pulse.duration
        return self.pulse.duration if self.pulse else 0.0, self.repetition_time

    @property
    def label(self) -> str:
        """For people: "18° baseline" or "18° +4000 Hz"."""
        kind = f"{self.pulse.offset:+g} Hz" if self.pulse else "baseline"
        return f"{self.flip_angle:g}° {kind}"

    @property
    def rf_end(self) -> float:
        """When the last RF pulse ends, counted like the echoes from mid-excitation."""
        return self.excitation_duration / 2 + self.echo_window[0]

    @property
    def excitation_b1(self) -> float:
        """The amplitude of the excitation as a hard pulse, in µT."""
        return math.radians(self.flip_angle) / (GYROMAGNETIC_RATIO * self.excitation_duration)

    @property
    def rf_energy(self) -> float:
        """The integral of B1² over one TR, in µT²·s. SAR follows it, divided by TR."""
        pulse = self.pulse.b1_rms**2 * self.pulse.duration if self.pulse else 0.0
        return self.excitation_b1**2 * self.excitation_duration + pulse

    def at_opposite_offset(self) -> "Series":
        """The same series, with the sign of its pulse's offset reversed."""
        return replace(self, pulse=self.pulse and replace(self.pulse, offset=-self.pulse.offset))


@dataclass(frozen=True)
class Protocol:
    """The series that are fitted. Signals are ordered series by series, echo fastest."""

    series: tuple[Series, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "series", tuple(self.series))
        if not self.series:
            raise ValueError("a protocol needs at least one series")

    @property
    def size(self) -> int:
        """The number of magnitudes per voxel."""
        return sum(len(series.echo_times) for series in self.series)

    @property
    def echo_times(self) -> tuple[float, ...]:
        """The echo time of each magnitude."""
        return tuple(time for series in self.series for time in series.echo_times)

    @property
    def labels(self) -> tuple[str, ...]:
        """The series' labels, numbered where they would be alike."""
        plain = [series.label for series in self.series]
        return tuple(
            f"{label} ({plain[: index + 1].count(label)})" if plain.count(label) > 1 else label
            for index, label in enumerate(plain)
        )

    @property
    def slices(self) -> tuple[slice, ...]:
        """Where each series lies in a voxel's signals."""
        ends = accumulate((len(series.echo_times) for series in self.series), initial=0)
        return tuple(slice(start, stop) for start, stop in pairwise(ends))

    @property
    def can_be_fitted(self) -> bool:
        """Whether it varies both saturation and T1 weighting, in enough series for M0 as well."""
        states = {series.pulse is None for series in self.series}
        weightings = {(series.flip_angle, series.repetition_time) for series in self.series}
        return len(self.series) >= 3 and len(states) == 2 and len(weightings) >= 2

    @property
    def is_ordinary(self) -> bool:
        """Whether its pulses lie before the excitation, so that B1+ must come from a map."""
        return all(series.pulse.is_before for series in self.series if series.pulse)

    @property
    def paired_series(self) -> Series:
        """The one to repeat at the opposite offset for B1+: pulsed, and near the Ernst angle."""
        return min(
            self.series, key=lambda series: (not series.pulse, abs(series.flip_angle - ERNST_ANGLE))
        )

    @property
    def scan_order(self) -> tuple[Series, ...]:
        """The series as they are scanned: the paired one is followed by its opposite offset.

        Nothing is added to an ordinary MT protocol, or to one that lists both offsets already.
        """
        if self.is_ordinary or any(
            each.pulse and each.at_opposite_offset() in self.series for each in self.series
        ):
            return self.series
        after = self.series.index(self.paired_series) + 1
        return (*self.series[:after], self.paired_series.at_opposite_offset(), *self.series[after:])

    def with_offsets_raised(self, hertz: float) -> "Protocol":
        """With every pulse's offset raised: the same as an MT line that lies so much lower."""
        pulses = (
            each.pulse and replace(each.pulse, offset=each.pulse.offset + hertz)
            for each in self.series
        )
        return Protocol(
            tuple(
                replace(each, pulse=pulse) for each, pulse in zip(self.series, pulses, strict=True)
            )
        )

    @classmethod
    def preset(cls, name: str) -> "Protocol":
        """The paper's "brain", "knee" (Table 1) or "simulation" protocol, or our "brain-fast"."""
        if name not in PRESETS:
            raise ValueError(f"unknown protocol {name!r}; choose from {', '.join(PRESETS)}")
        return cls(_brain_fast() if name == "brain-fast" else _published(name))


def echo_train(first: float, spacing: float, count: int) -> tuple[float, ...]:
    """Evenly spaced echo times, in seconds."""
    return tuple(round(first + echo * spacing, 9) for echo in range(count))


_FERMI = Pulse(offset=4000.0, duration=0.008, b1_rms=5.93, b1_peak=7.3)


def _published(name: str) -> tuple[Series, ...]:
    repetition_time, flip_angles, first_baseline_echo, first_pulsed_echo, spacing = {
        "brain": (0.042, (7.0, 18.0, 40.0), 0.00325, 0.0115, 0.00275),
        "knee": (0.037, (10.0, 20.0, 40.0), 0.0029, 0.012, 0.0032),
        "simulation": (0.045, (7.0, 18.0, 40.0), 0.00325, 0.0115, 0.00275),
    }[name]
    return tuple(
        Series(flip_angle, repetition_time, echo_train(first, spacing, count), pulse)
        for first, count, pulse in ((first_baseline_echo, 8, None), (first_pulsed_echo, 5, _FERMI))
        for flip_angle in flip_angles
    )


def _brain_fast() -> tuple[Series, ...]:
    """As `mcbts-tools design` chose it: docs/reference/design.md has the command."""
    baseline, pulsed = echo_train(0.0018, 0.0027, 11), echo_train(0.01112, 0.0027, 8)
    weakened = replace(_FERMI, b1_rms=5.752, b1_peak=7.081)
    groups = ((8.0, 23.0, 42.0), baseline, None), ((13.0, 43.0), pulsed, weakened)
    return tuple(
        Series(flip, 0.0401, echoes, pulse, spoiling_increment=169.0, spoiling_moment=0.31)
        for flips, echoes, pulse in groups
        for flip in flips
    )
