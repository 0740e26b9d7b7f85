"""What a scanner and its Pulseq interpreter can play. Times are whole microseconds."""

import math
from dataclasses import dataclass
from functools import cached_property

SAFETY = (
    "These files have never run on a scanner, and a person may lie in one. Keep the vendor's own "
    "SAR and nerve stimulation checks on, get local approval, and scan a phantom first. Fix the "
    "shim and the receiver gain for all series, and tape a marker to one side to check left and "
    "right."
)
# Cycles per metre from 1 mT/m in 1 µs. Rounded down, so that a file's six digits stay in limits.
_WAVE_NUMBER_RATE = 0.04257


@dataclass(frozen=True)
class Interpreter:
    """The rasters and guard times of a vendor's Pulseq interpreter, in µs."""

    raster: int  # of gradients and blocks
    rf_raster: int
    dwell_raster: float
    rf_dead_time: int
    rf_ringdown: int
    adc_dead_time: int
    segment_overhead: int = 0  # added after each segment, which for us is each TR


INTERPRETERS = {
    "siemens": Interpreter(10, 1, 0.1, rf_dead_time=100, rf_ringdown=30, adc_dead_time=10),
    "ge": Interpreter(
        4, 2, 2.0, rf_dead_time=100, rf_ringdown=60, adc_dead_time=40, segment_overhead=117
    ),
}


@dataclass(frozen=True)
class Scanner:
    """A vendor, and limits that a usual 3 T scanner meets. Gradient limits hold for each axis."""

    vendor: str = "siemens"
    max_gradient: float = 40.0  # mT/m
    max_slew: float = 150.0  # T/m/s
    max_b1: float = 15.0  # µT
    max_b1_rms: float = math.inf  # µT, over a TR. The limit depends on the coil and the subject

    @cached_property
    def interpreter(self) -> Interpreter:
        """The conventions of the vendor's Pulseq interpreter."""
        return INTERPRETERS[self.vendor]

    @cached_property
    def steepest(self) -> float:
        """The largest gradient, in cycles per metre and µs."""
        return self.max_gradient * _WAVE_NUMBER_RATE

    @cached_property
    def _rise_time(self) -> float:
        return 1e3 * self.max_gradient / self.max_slew

    def round_up(self, time: float) -> int:
        """The next time on the gradient raster, in µs."""
        return math.ceil(time / self.interpreter.raster - 1e-9) * self.interpreter.raster

    def round(self, time: float) -> int:
        """The nearest time on the gradient raster, in µs."""
        return round(round(time / self.interpreter.raster, 6)) * self.interpreter.raster

    def ramp_to(self, gradient: float) -> int:
        """The shortest ramp, in µs, to a gradient in cycles per metre and µs."""
        return self.round_up(self._rise_time * gradient / self.steepest)

    def ramp_within(self, duration: int) -> int:
        """The ramp, in µs, of the trapezoid that has the largest area in `duration` µs."""
        raster = self.interpreter.raster
        return min(self.round_up(self._rise_time), duration // (2 * raster) * raster)

    def largest_area(self, duration: int) -> float:
        """The area, in cycles per metre, of the largest trapezoid of `duration` µs."""
        ramp = self.ramp_within(duration)
        return self.steepest * min(ramp / self._rise_time, 1) * (duration - ramp)

    def shortest_lobe(self, area: float) -> int:
        """The duration, in µs, of the shortest trapezoid with an area in cycles per metre."""
        flat, rise = abs(area) / self.steepest, self._rise_time
        duration = self.round_up(flat + rise if flat > rise else 2 * math.sqrt(flat * rise))
        duration = max(duration, 2 * self.interpreter.raster)
        while self.largest_area(duration) < abs(area):
            duration += self.interpreter.raster
        return duration
