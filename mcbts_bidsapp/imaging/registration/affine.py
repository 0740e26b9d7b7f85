"""Linear registration of any contrast: an image moves until a mixture of patterns explains it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ..interpolators import trilinear
from ..smoothing import smoothed
from ..volume import Volume, transformed

_STIFFNESS = 0.02  # of stretches, against the data's own hold on them: settles what a slab lacks


def with_slopes(image: Volume, blur: float) -> Volume:
    """Four channels: the image, blurred, and its slopes along x, y and z."""
    data = smoothed(image, blur).data.astype(np.float32)
    slopes = np.stack([*np.gradient(data)], axis=-1) @ np.linalg.inv(image.affine)[:3, :3].astype(
        "f4"
    )
    return image.with_data(np.concatenate([data[..., None], slopes], axis=-1))


@dataclass(frozen=True)
class Patterns:
    """Points in mm, and at each the values of a few patterns, such as tissue fractions."""

    points: np.ndarray
    values: np.ndarray

    def align(
        self, image: Volume, start: np.ndarray, tolerance: float, rigid: bool = False
    ) -> tuple[np.ndarray, float]:
        """The matrix from the points into an image `with_slopes`, and the correlation reached.

        Gauss-Newton steps go on until they are shorter than `tolerance`, in mm.
        """
        centre = self.points.mean(axis=0)
        radius = np.sqrt(((self.points - centre) ** 2).sum(axis=1).mean())
        matrix, stride, last, correlation = start, 1.0, np.zeros(12), 0.0
        for _ in range(40):
            moved = transformed(matrix, self.points)
            seen = image.grid.holds(moved)
            if seen.sum() < max(len(seen) / 5, 50):
                return matrix, 0.0
            read = trilinear(image, moved[seen]).astype(float)
            slopes = _slopes(read[:, 1:] @ matrix[:3, :3], (self.points[seen] - centre) / radius)
            step = np.zeros(12)
            free = 6 if rigid else 12
            step[:free], correlation = _step(read[:, 0], slopes[:, :free], self.values[seen])
            stride = stride / 2 if step @ last < 0 else min(1.3 * stride, 2.0)
            last = step * min(stride, radius / 10 / max(np.abs(step).max(), 1e-9))
            matrix = matrix @ _change(last, centre, radius)
            if np.abs(last).max() < tolerance:
                break
        return matrix, correlation


_STRAINS = ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])


def _slopes(gradient: np.ndarray, arms: np.ndarray) -> np.ndarray:
    """Along three shifts, three turns, three stretches and three shears."""
    a, b = _STRAINS
    strains = gradient[:, a] * arms[:, b] + gradient[:, b] * arms[:, a]
    return np.hstack([gradient, np.cross(arms, gradient), strains / 2])


def _change(step: np.ndarray, centre: np.ndarray, radius: float) -> np.ndarray:
    strain, change = np.zeros((3, 3)), np.eye(4)
    strain[_STRAINS] = step[6:] / radius / 2
    turn = Rotation.from_rotvec(step[3:6] / radius).as_matrix()
    change[:3, :3] = turn @ (np.eye(3) + strain + strain.T)
    change[:3, 3] = centre - change[:3, :3] @ centre + step[:3]
    return change


def _step(values: np.ndarray, slopes: np.ndarray, patterns: np.ndarray) -> tuple[np.ndarray, float]:
    """The move that best correlates the image with its nearest mixture of the patterns."""
    values, slopes, patterns = (each - each.mean(axis=0) for each in (values, slopes, patterns))
    weights = np.linalg.lstsq(patterns.T @ patterns, values @ patterns, rcond=1e-9)[0]
    mixture = patterns @ (weights if len(weights) > 1 else weights.clip(0))  # a lone one has a sign
    explained = mixture @ mixture / max(values @ values, 1e-30)
    if explained < 1e-4:
        return np.zeros(slopes.shape[1]), 0.0
    curvature = slopes.T @ slopes
    strains = np.arange(6, len(curvature))
    curvature[strains, strains] += _STIFFNESS * np.trace(curvature[:3, :3])
    pull = (mixture / explained - values) @ slopes
    return np.linalg.lstsq(curvature, pull, rcond=1e-9)[0], float(np.sqrt(explained))
