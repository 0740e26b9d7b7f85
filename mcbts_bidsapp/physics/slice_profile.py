"""What the pulses of a 2D spin-echo scan do across its slice."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

_WINDOWS = {"HAMMING": 0.54, "HANN": 0.5, "NONE": 1.0}  # the constant part of a raised cosine
_SINC_FIELDS = {
    "RefocusingSliceRatio": "slice_ratio",
    "ExcitationTimeBandwidth": "excitation_time_bandwidth",
    "RefocusingTimeBandwidth": "refocusing_time_bandwidth",
    "SlicePulseWindow": "window",
    "SliceSimulation": "simulation",
    "RefocusingFlipAngle": "refocusing_angle",
}
_TABLE_FIELDS = {"ExcitationProfile": "excitation", "RefocusingProfile": "refocusing"}
_POSITIONS, _STEPS = 40, 64
_TIMES = (np.arange(_STEPS) + 0.5) / _STEPS - 0.5  # in the pulse's duration


@dataclass(frozen=True)
class SliceProfile:
    """Windowed sinc pulses, or else the flip angles at evenly spaced positions. In degrees."""

    slice_ratio: float = 1.2  # the width of the refocused slice over that of the excited one
    excitation_time_bandwidth: float = 4.0
    refocusing_time_bandwidth: float = 4.0
    window: str = "HAMMING"
    simulation: str = "BLOCH"  # or SMALL_TIP: the flip angle follows the pulse's spectrum
    refocusing_angle: float = 180.0
    excitation: tuple[float, ...] = ()
    refocusing: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        sizes = (self.slice_ratio, self.excitation_time_bandwidth, self.refocusing_time_bandwidth)
        if not all(0.5 <= size <= 20 for size in sizes) or not 90 <= self.refocusing_angle <= 180:
            raise ValueError(
                "a slice ratio or time-bandwidth product must be 0.5 to 20, and the refocusing "
                "angle 90 to 180 degrees"
            )
        if self.window not in _WINDOWS:
            raise ValueError(f"the window must be one of {', '.join(_WINDOWS)}, not {self.window}")
        if self.simulation not in ("BLOCH", "SMALL_TIP"):
            raise ValueError(f"the simulation must be BLOCH or SMALL_TIP, not {self.simulation}")
        if len(self.excitation) != len(self.refocusing):
            raise ValueError("the two profiles must have a flip angle at the same positions")

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "SliceProfile":
        """From sidecar fields. Those that are absent keep their defaults."""
        names = _SINC_FIELDS | _TABLE_FIELDS
        if unknown := sorted(set(fields) - set(names)):
            raise ValueError(f"a slice profile has {', '.join(names)}, and no {unknown[0]}")
        given: dict[str, Any] = {
            names[field]: tuple(value) if field in _TABLE_FIELDS else value
            for field, value in fields.items()
        }
        return cls(**given)

    @property
    def fields(self) -> dict[str, Any]:
        """The sidecar fields that describe it."""
        if self.excitation:
            return {field: list(getattr(self, name)) for field, name in _TABLE_FIELDS.items()}
        return {field: getattr(self, name) for field, name in _SINC_FIELDS.items()}

    @property
    def central_angle(self) -> float:
        """The nominal refocusing angle at the slice's centre."""
        return max(self.refocusing, default=self.refocusing_angle)

    def across(self, b1: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The excited magnetization and the refocusing angle, each (len(b1), positions).

        Between crushers a symmetric pulse acts as a hard one of the angle that it tips by. The
        excited magnetization that breaks the CPMG condition cancels between the slice's halves.
        """
        if self.excitation:
            return np.sin(np.radians(np.outer(b1, self.excitation))), np.outer(b1, self.refocusing)
        reach = 0.5 + 3 / self.excitation_time_bandwidth  # in slice widths, from the middle
        positions = reach * (np.arange(_POSITIONS) + 0.5) / _POSITIONS
        if self.simulation == "SMALL_TIP":
            flips = 90 * self._spectrum(self.excitation_time_bandwidth, positions)
            shares = self._spectrum(self.refocusing_time_bandwidth, positions / self.slice_ratio)
            excited = np.sin(np.radians(np.outer(b1, flips)))
            return 2 * reach * excited, np.outer(b1, self.refocusing_angle * shares)
        kept, tipped = self._rotation(90 * b1, self.excitation_time_bandwidth, positions)
        rewound = np.exp(-1j * np.pi * self.excitation_time_bandwidth * positions)
        excited = (2j * kept.conj() * tipped * rewound).real
        _, tipped = self._rotation(
            self.refocusing_angle * b1, self.refocusing_time_bandwidth, positions / self.slice_ratio
        )
        return 2 * reach * excited, 2 * np.degrees(np.arcsin(np.minimum(np.abs(tipped), 1)))

    def _shape(self, time_bandwidth: float) -> np.ndarray:
        """The share of the pulse's area in each step."""
        flat = _WINDOWS[self.window]
        shape = np.sinc(time_bandwidth * _TIMES) * (flat + (1 - flat) * np.cos(2 * np.pi * _TIMES))
        return np.asarray(shape / shape.sum())

    def _spectrum(self, time_bandwidth: float, positions: np.ndarray) -> np.ndarray:
        waves = np.cos(2 * np.pi * time_bandwidth * np.outer(positions, _TIMES))
        return np.asarray(waves @ self._shape(time_bandwidth))

    def _rotation(
        self, flips: np.ndarray, time_bandwidth: float, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A sinc pulse's Cayley-Klein parameters, at positions in its own slice's widths."""
        drift = np.exp(0.5j * np.pi * time_bandwidth * positions / _STEPS)  # over half a step
        kept = np.ones((len(flips), len(positions)), complex)
        tipped = np.zeros_like(kept)
        for half in np.outer(self._shape(time_bandwidth), np.radians(flips) / 2)[..., None]:
            kept, tipped = kept * drift.conj(), tipped * drift
            kept, tipped = (
                (np.cos(half) * kept - 1j * np.sin(half) * tipped) * drift.conj(),
                (np.cos(half) * tipped - 1j * np.sin(half) * kept) * drift,
            )
        return kept, tipped
