"""A finished fit beside what it was given, and its curves."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...physics.parameters import coordinates_in
from ...physics.protocol import Protocol
from .model import signal_jacobian
from .priors import Priors, coordinates_from, fitted_values
from .status import FAILED
from .three_pool import ThreePoolFit

CURVE_SAMPLE = 400  # voxels behind each mean curve


def coordinates_of_maps(values: Mapping[str, np.ndarray], priors: Priors, model: str) -> np.ndarray:
    """What has no map stands at its prior's centre."""
    centres = {name: prior.centre for name, prior in priors.parameters.items()}
    return coordinates_from(centres | fitted_values(values), model)


def fitted_magnitudes(
    values: Mapping[str, np.ndarray],
    protocol: Protocol,
    b1: np.ndarray,
    floor: np.ndarray,
    model: str,
    priors: Priors,
) -> np.ndarray:
    """Shape (voxels, protocol.size), from the maps' values in the Python API's units."""
    coordinates, m0 = coordinates_of_maps(values, priors, model), coordinates_in(model).index("m0")
    magnitudes = np.empty((len(b1), protocol.size))
    for start in range(0, len(b1), 2000):
        rows = slice(start, start + 2000)
        jacobian = signal_jacobian(coordinates[rows], protocol, b1[rows].astype(float), model)
        magnitudes[rows] = np.hypot(jacobian[..., m0], floor[rows, None])
    return magnitudes


def evenly(voxels: np.ndarray, most: int) -> np.ndarray:
    return voxels[:: len(voxels) // most + 1]


@dataclass(frozen=True)
class Fitted:
    """Arrays have an entry or a row per masked voxel."""

    protocol: Protocol
    model: str
    priors: Priors
    series_gain: float
    with_phase: bool
    signals: np.ndarray  # magnitudes
    sigma: np.ndarray
    floor: np.ndarray
    b1: np.ndarray
    fit: ThreePoolFit

    def values_at(self, voxels: np.ndarray) -> dict[str, np.ndarray]:
        return {name: values[voxels].astype(float) for name, values in self.fit.values.items()}

    def curves(self, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Measured and fitted, over M0, for an even sample of these voxels."""
        voxels = evenly(voxels[~np.isin(self.fit.status[voxels], FAILED)], CURVE_SAMPLE)
        if not len(voxels):
            unknown = np.full((1, self.protocol.size), np.nan)
            return unknown, unknown
        values = self.values_at(voxels)
        model = fitted_magnitudes(
            values, self.protocol, self.b1[voxels], self.floor[voxels], self.model, self.priors
        )
        return self.signals[voxels] / values["m0"][:, None], model / values["m0"][:, None]
