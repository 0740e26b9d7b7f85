"""A spin-echo train, and its decays at every refocusing angle that a fit may choose."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...physics.phase_graph import summed_decays
from ...physics.slice_profile import SliceProfile

REFOCUSING_ANGLES = np.linspace(90.0, 180.0, 376)
_B1 = np.linspace(0.5, 1.4, len(REFOCUSING_ANGLES))  # a slice tells B1+ above 1 from below


@dataclass(frozen=True)
class EchoTrain:
    spacing: float
    numbers: tuple[int, ...]  # from 1: echo n is at n × spacing
    profile: SliceProfile | None = None  # None for pulses that are the same throughout a voxel

    @property
    def angles(self) -> np.ndarray:
        """In degrees, at the middle of the slice."""
        return _B1 * self.profile.central_angle if self.profile else REFOCUSING_ANGLES

    @property
    def scale(self) -> np.ndarray:
        """A rising number per angle, in which the decays have a slope even at 180°."""
        return _B1 if self.profile else -np.cos(np.radians(REFOCUSING_ANGLES))

    @property
    def starts(self) -> np.ndarray:
        """Where to begin among the angles. A slice's misfit can dip on both sides of its best."""
        return np.searchsorted(self.angles, [150.0, 225.0] if self.profile else [155.0]).clip(
            max=len(_B1) - 1
        )

    def decays(self, t2: np.ndarray, chosen: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Shape (angles, len(t2), echoes), at all of the angles or the chosen ones."""
        excited, angles = (each[chosen] for each in _pulses(self.profile))
        decays = summed_decays(t2, excited, angles, self.spacing, self.numbers[-1])
        return decays.take(np.array(self.numbers) - 1, axis=-1)


@lru_cache(maxsize=2)
def _pulses(profile: SliceProfile | None) -> tuple[np.ndarray, np.ndarray]:
    if profile:
        return profile.across(_B1)
    return np.sin(np.radians(REFOCUSING_ANGLES / 2))[:, None], REFOCUSING_ANGLES[:, None]
