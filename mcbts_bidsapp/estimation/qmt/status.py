"""Why a voxel's result is, or is not, to be trusted."""

from enum import IntEnum

import numpy as np
from scipy.special import chdtri

from ...physics.parameters import coordinates_in
from ...physics.protocol import Protocol
from .posterior import Posterior

PLAUSIBLE_B1 = (0.2, 2.0)  # no transmit coil at 7 T or below strays further inside a body
LOW_SIGNAL = 3.0  # the mean signal, in noise SDs, below which magnitudes are far from Gaussian
POOR_FIT_CHANCE = 1e-4  # that noise alone would flag a voxel
MOSTLY_FLUID = 0.5  # of a voxel's protons


class Status(IntEnum):
    """A voxel has one. Any but GOOD is a flag, and where it has FAILED its values are NaN."""

    GOOD = 1
    LOW_SIGNAL = 2
    POOR_FIT = 3
    AT_LIMIT = 4
    NOT_CONVERGED = 5
    IMPLAUSIBLE_B1 = 6
    NO_DATA = 7
    STEEP_FIELD = 8
    MOSTLY_FLUID = 9
    SLAB_EDGE = 10

    @property
    def description(self) -> str:
        """The meaning, as sidecars and reports give it."""
        return _DESCRIPTIONS[self]


FAILED = (Status.NOT_CONVERGED, Status.IMPLAUSIBLE_B1, Status.NO_DATA)

_DESCRIPTIONS = {
    Status.GOOD: "Fitted, and the model describes the data",
    Status.LOW_SIGNAL: "Too little signal above the noise: the values are mostly prior",
    Status.POOR_FIT: "The residual is more than noise explains: fat, flow, motion or an edge",
    Status.AT_LIMIT: "A parameter reached the limit of what a tissue could have",
    Status.NOT_CONVERGED: "Failed: the search did not converge",
    Status.IMPLAUSIBLE_B1: "Failed: B1+ is unknown or implausible",
    Status.NO_DATA: "Failed: a signal is missing, not finite, or outside a series' field of view",
    Status.STEEP_FIELD: "B0 changes too steeply across the voxel: its decay is not the tissue's",
    Status.MOSTLY_FLUID: "More than half of the voxel is fluid, which leaves its tissue uncertain",
    Status.SLAB_EDGE: "At the edge of the slab, where the flip angle is less than B1+ says",
}


def screen(
    signals: np.ndarray, floor: np.ndarray, noise: np.ndarray, b1: np.ndarray, protocol: Protocol
) -> np.ndarray:
    """Each voxel's status before the fit, from (points, voxels) in units of the `noise` SD."""
    present = (np.abs(signals) < 1e12).all(axis=0) & (noise > 0) & np.isfinite(floor)
    for points in protocol.slices:
        present &= (signals[points] > 0).any(axis=0)
    plausible = (PLAUSIBLE_B1[0] <= b1) & (b1 <= PLAUSIBLE_B1[1])
    weak = signals.mean(axis=0) < LOW_SIGNAL * np.maximum(floor, 1)
    reasons = [Status.NO_DATA, Status.IMPLAUSIBLE_B1, Status.LOW_SIGNAL]
    return np.select([~present, ~plausible, weak], reasons, Status.GOOD)


def judge(found: Posterior, freedom: int, screened: np.ndarray) -> np.ndarray:
    """Each voxel's status after a fit to so many values: the first flag that applies."""
    coordinates = dict(zip(coordinates_in(found.model), found.coordinates, strict=True))
    reasons = {
        Status.NOT_CONVERGED: ~found.converged,
        Status.MOSTLY_FLUID: coordinates.get("f_csf", 0 * found.cost) > MOSTLY_FLUID,
        Status.AT_LIMIT: found.at_limit,
        Status.POOR_FIT: found.cost > chdtri(freedom, POOR_FIT_CHANCE),
    }
    return np.select(list(reasons.values()), list(reasons), screened)
