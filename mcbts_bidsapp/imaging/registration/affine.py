"""Linear registration of any contrast: an image moves until a mixture of patterns explains it."""

from dataclasses import dataclass

import numpy as np

from ..kernels.interpolators import trilinear
from ..smoothing import smoothed
from ..volume import Volume, transformed
from .gauss_newton import AFFINE, RIGID, Descent

_STIFFNESS = 0.02  # of stretches, against the data's own hold on them: settles what a slab lacks
_LEAST_SEEN, _FEWEST_SEEN = 0.2, 50  # share and number of points: fewer correlate by chance


def with_gradient(image: Volume, blur: float) -> Volume:
    """Four channels: a 3D image under a Gaussian (SD in mm), and its gradient along x, y and z."""
    data = smoothed(image, blur).data.astype(np.float32)
    per_mm = np.linalg.inv(image.affine)[:3, :3].astype(np.float32)
    gradient = np.stack([*np.gradient(data)], axis=-1) @ per_mm
    return image.with_data(np.concatenate([data[..., None], gradient], axis=-1))


@dataclass(frozen=True)
class Patterns:
    """Points (count, 3) in mm, and at each the values of a few patterns, such as tissue maps."""

    points: np.ndarray
    values: np.ndarray

    def align(
        self, image: Volume, start: np.ndarray, tolerance: float, rigid: bool = False
    ) -> tuple[np.ndarray, float]:
        """The matrix from the points into an image `with_gradient`, and the correlation reached.

        Gauss-Newton steps go on until they are shorter than `tolerance`, in mm.
        """
        radius, parameters = np.sqrt(self.points.var(axis=0).sum()), RIGID if rigid else AFFINE
        descent = Descent(self.points, radius, radius / 10, growth=1.3, longest_stride=2.0)
        correlation = 0.0

        def propose(matrices: np.ndarray) -> np.ndarray:
            nonlocal correlation
            moved, correlation = transformed(matrices[0], self.points), 0.0
            seen = image.grid.holds(moved)
            if seen.sum() < max(_LEAST_SEEN * len(seen), _FEWEST_SEEN):
                return np.zeros((1, parameters))
            read = trilinear(image, moved[seen]).astype(float)
            jacobian = descent.jacobian(read[:, 1:] @ matrices[0, :3, :3], parameters, seen)
            step, correlation = _step(read[:, 0], jacobian, self.values[seen])
            return step[None]

        return descent.run(start[None], propose, tolerance)[0], correlation


def _step(image: np.ndarray, jacobian: np.ndarray, maps: np.ndarray) -> tuple[np.ndarray, float]:
    """The move that best correlates the image's values with their nearest mixture of the maps."""
    image, jacobian, maps = (each - each.mean(axis=0) for each in (image, jacobian, maps))
    weights = np.linalg.lstsq(maps.T @ maps, image @ maps, rcond=1e-9)[0]
    mixture = maps @ (weights if len(weights) > 1 else weights.clip(0))  # a lone one has a sign
    explained = mixture @ mixture / max(image @ image, 1e-30)
    if explained < 1e-4:
        return np.zeros(jacobian.shape[1]), 0.0
    curvature = jacobian.T @ jacobian
    strains = np.arange(RIGID, len(curvature))
    curvature[strains, strains] += _STIFFNESS * np.trace(curvature[:3, :3])
    pull = (mixture / explained - image) @ jacobian
    return np.linalg.lstsq(curvature, pull, rcond=1e-9)[0], float(np.sqrt(explained))
