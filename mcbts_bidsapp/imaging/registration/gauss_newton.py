"""Gauss-Newton descent over linear transforms, for any measure of how well images agree.

A step has three shifts and three turns, and may go on with three stretches and three shears.
All are in mm: the later ones say how far they move a point that is `lever` from the centre.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

RIGID, AFFINE = 6, 12  # parameters
_STRAINS = ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])
_MOST_STEPS = 40


@dataclass(frozen=True)
class Descent:
    """Moves images against fixed points, (count, 3) in mm.

    The curvature is approximate, so the stride is halved whenever the search turns back. Otherwise
    it grows by `growth` up to `longest_stride`. No step exceeds `longest_step`, in mm.
    """

    points: np.ndarray
    lever: float
    longest_step: float
    growth: float
    longest_stride: float

    @cached_property
    def _centre(self) -> np.ndarray:
        return np.asarray(self.points.mean(axis=0))

    def jacobian(
        self, gradient: np.ndarray, parameters: int, chosen: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """An image's derivatives by a step's parameters, from its gradient at the chosen points."""
        arms, (a, b) = (self.points[chosen] - self._centre) / self.lever, _STRAINS
        columns = [gradient, np.cross(arms, gradient)]
        if parameters == AFFINE:
            columns.append((gradient[:, a] * arms[:, b] + gradient[:, b] * arms[:, a]) / 2)
        return np.hstack(columns)

    def run(
        self, starts: np.ndarray, propose: Callable[[np.ndarray], np.ndarray], tolerance: float
    ) -> np.ndarray:
        """The matrices (images, 4, 4) at which steps have become shorter than `tolerance`, in mm.

        `propose` gives the full Gauss-Newton steps, (images, parameters), from such matrices.
        """
        matrices, stride, last = starts, 1.0, np.zeros(1)
        for _ in range(_MOST_STEPS):
            steps = propose(matrices)
            turns_back = np.sum(steps * last) < 0
            stride = stride / 2 if turns_back else min(self.growth * stride, self.longest_stride)
            last = steps * min(stride, self.longest_step / max(np.abs(steps).max(), 1e-9))
            matrices = matrices @ np.array([self._matrix_of(step) for step in last])
            if np.abs(last).max() < tolerance:
                break
        return matrices

    def _matrix_of(self, step: np.ndarray) -> np.ndarray:
        strain, change, centre = np.zeros((3, 3)), np.eye(4), self._centre
        if len(step) == AFFINE:
            strain[_STRAINS] = step[RIGID:] / self.lever / 2
        turn = Rotation.from_rotvec(step[3:RIGID] / self.lever).as_matrix()
        change[:3, :3] = turn @ (np.eye(3) + strain + strain.T)
        change[:3, 3] = centre - change[:3, :3] @ centre + step[:3]
        return change
