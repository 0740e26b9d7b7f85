"""Registration of a brain to a template: affine, then nonlinear."""

from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from .itk import array_of, matrix_of, mutual_information, to_itk
from .sampling import onto, sample, smoothed, voxel_coordinates
from .volume import Grid, Volume, transformed

# Voxel size in mm, and iterations.
_DEMONS_LEVELS = ((6.0, 50), (4.0, 40), (2.5, 25))
_FIELD_SMOOTHING = 1.4  # voxels of each level
_STARTING_PITCHES = (0.0, -20.0, 20.0)  # degrees; heads lie tipped in the coil


@dataclass(frozen=True)
class Warp:
    """A template point x, in mm, lies at affine @ (x + displacement(x)) in the subject."""

    affine: np.ndarray
    displacement: tuple[Volume, ...]  # its x, y and z
    similarity: float  # the correlation of the two brains once aligned

    def _shift(self, points: np.ndarray) -> np.ndarray:
        coordinates, _ = voxel_coordinates(self.displacement[0].grid, points)
        return np.stack(
            [
                ndimage.map_coordinates(part.data, coordinates, order=1, mode="nearest")
                for part in self.displacement
            ],
            axis=1,
        )

    def to_subject(self, points: np.ndarray) -> np.ndarray:
        return transformed(self.affine, points + self._shift(points))

    def to_template(self, points: np.ndarray) -> np.ndarray:
        """By damped fixed-point iteration, which also converges where ventricles are stretched."""
        goal = transformed(np.linalg.inv(self.affine), points)
        found, moving = goal.copy(), np.arange(len(points))
        for _ in range(40):
            miss = goal[moving] - found[moving] - self._shift(found[moving])
            found[moving] += 0.6 * miss
            moving = moving[np.abs(miss).max(axis=1) > 0.05]
        return found


def register_affine(brain: Volume, template: Volume) -> np.ndarray:
    """From template to subject mm. Both images are 0 outside the brain, in any contrast."""
    coarse, fine = (
        [
            to_itk(smoothed(onto(image, image.grid.with_voxel_size(voxel)), 0.6 * voxel))
            for image in (template, brain)
        ]
        for voxel in (8.0, 4.0)
    )
    centre, target = (image.grid.points(image.data > 0).mean(axis=0) for image in (template, brain))
    attempts = []
    for pitch in _STARTING_PITCHES:
        similar = sitk.Similarity3DTransform(
            1.0, (1.0, 0.0, 0.0), np.radians(pitch), (target - centre).tolist(), centre.tolist()
        )
        method = mutual_information(4.0, 0.2)
        method.SetInitialTransform(similar, inPlace=True)
        method.Execute(*coarse)
        attempts.append((method.GetMetricValue(), similar))
    best = min(attempts, key=lambda attempt: attempt[0])[1]
    affine = sitk.AffineTransform(best.GetMatrix(), best.GetTranslation(), best.GetCenter())
    method = mutual_information(1.5, 0.05)
    method.SetMetricSamplingStrategy(method.RANDOM)
    method.SetMetricSamplingPercentage(0.25, seed=1)
    method.SetInitialTransform(affine, inPlace=True)
    method.Execute(*fine)
    return matrix_of(affine)


def register_nonlinear(brain: Volume, template: Volume) -> Warp:
    """Diffeomorphic demons after the affine. White matter must be brightest, and fluid darkest."""
    affine = register_affine(brain, template)
    placed = Volume(brain.data, np.linalg.inv(affine) @ brain.affine)
    field = None
    for voxel, iterations in _DEMONS_LEVELS:
        fixed, moving = _matched_pair(template, placed, template.grid.with_voxel_size(voxel))
        demons = sitk.DiffeomorphicDemonsRegistrationFilter()
        demons.SetNumberOfIterations(iterations)
        demons.SetStandardDeviations(_FIELD_SMOOTHING)
        demons.SetMaximumRMSError(0.0)
        images = to_itk(fixed), to_itk(moving)
        if field is None:
            field = demons.Execute(*images)
        else:
            start = sitk.Resample(field, images[0], useNearestNeighborExtrapolator=True)
            field = demons.Execute(*images, start)
    assert field is not None
    displacement = tuple(fixed.with_data(part.astype(np.float32)) for part in array_of(field))

    inner = ndimage.binary_erosion(fixed.data > 0.1 * fixed.data.max())
    points = fixed.grid.points(inner)
    aligned = sample(moving, points + np.stack([part.data[inner] for part in displacement], axis=1))
    with np.errstate(all="ignore"):
        similarity = np.nan_to_num(np.corrcoef(aligned, fixed.data[inner])[0, 1])
    return Warp(affine, displacement, float(similarity))


def _matched_pair(template: Volume, brain: Volume, grid: Grid) -> tuple[Volume, Volume]:
    """Both on one grid with one histogram, the template cut to the subject's field of view."""
    _, seen = voxel_coordinates(brain.grid, grid.points())
    fixed, moving = onto(template, grid).data * seen.reshape(grid.shape), onto(brain, grid).data
    quantiles = np.linspace(0.02, 0.98, 13)
    own, wanted = (
        np.quantile(data[data > 0.15 * np.percentile(data, 99)], quantiles)
        for data in (moving, fixed)
    )
    matched = np.interp(moving, [0, *own], [0, *wanted])
    return Volume(fixed, grid.affine), Volume(matched, grid.affine)
