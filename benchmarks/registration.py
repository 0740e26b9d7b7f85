"""Our own registration steps beside SimpleITK's, on a simulated head whose truth is known."""

import time
from collections.abc import Callable
from unittest.mock import patch

import numpy as np
import SimpleITK as sitk
from threadpoolctl import threadpool_limits

from mcbts_bidsapp import Protocol, signal
from mcbts_bidsapp.imaging.brain import mask, normalization
from mcbts_bidsapp.imaging.brain.template import coarse_template
from mcbts_bidsapp.imaging.kernels.interpolators import trilinear
from mcbts_bidsapp.imaging.mask import foreground_mask
from mcbts_bidsapp.imaging.registration import itk, rigid
from mcbts_bidsapp.imaging.sampling import onto
from mcbts_bidsapp.imaging.smoothing import smoothed
from mcbts_bidsapp.imaging.volume import Grid, Volume, transformed
from mcbts_bidsapp.physics.protocol import Series
from mcbts_bidsapp.studies.phantom.brain import brain_anatomy
from mcbts_bidsapp.studies.phantom.subject import rigid_move

GRID = Grid((82, 99, 88), np.c_[2.2 * np.eye(4, 3), [-88, -124, -85, 1]])
R1 = {"fluid": 0.25, "grey": 0.7, "white": 1.05}


def report(name: str, work: Callable[[], np.ndarray], truth: np.ndarray) -> None:
    """Print the CPU time of a second run, and how far its points lie from the truth."""
    work()
    started = time.process_time()
    error = np.linalg.norm(work() - truth, axis=-1).mean()
    print(f"  {name:46}{time.process_time() - started:6.2f} s {error:6.2f} mm", flush=True)


def itk_demons(fixed: Volume, moving: Volume, start: Volume, count: int) -> tuple:
    """In place of `normalization._demons`, with the same levels and smoothing."""
    demons, grid = sitk.DiffeomorphicDemonsRegistrationFilter(), fixed.grid
    demons.SetNumberOfIterations(count)
    demons.SetMaximumRMSError(0.0)
    demons.SetMaximumUpdateStepLength(2.0)
    demons.SetUseGradientType(demons.WarpedMoving)
    demons.SetStandardDeviations(normalization._FIELD_SMOOTHING)
    demons.SmoothUpdateFieldOn()
    demons.SetUpdateFieldStandardDeviations(normalization._STEP_SMOOTHING)
    parts = trilinear(start, grid.points()).T.reshape(3, *grid.shape)
    field = sitk.Compose([itk.to_itk(fixed.with_data(part)) for part in parts])
    field = sitk.Cast(field, sitk.sitkVectorFloat64)
    same_grid = fixed.with_data(trilinear(moving, grid.points()).reshape(grid.shape))
    field = demons.Execute(itk.to_itk(fixed), itk.to_itk(same_grid), field)
    return fixed.with_data(np.moveaxis(itk.array_of(field), 0, 3)), fixed.data


def itk_placement(tissue: Volume, head: Volume, threads: int) -> np.ndarray:
    """In place of `mask._place`: three postures by a similarity, and the best by an affine."""
    brain, grey, white = coarse_template()
    near = itk.to_itk(brain.with_data(smoothed(brain, 4.0).data > 0.1))
    mixture, centre = brain.with_data(brain.data + grey.data + white.data), [0.0, -22.0, 10.0]

    def improve(transform: sitk.Transform, voxel: float) -> float:
        method = itk.mutual_information(voxel / 2, voxel / 50)
        method.SetMetricAsCorrelation()
        method.SetMetricFixedMask(near)
        method.SetInitialTransform(transform, inPlace=True)
        coarse = onto(smoothed(mixture, voxel / 2), mixture.grid.with_voxel_size(1.5 * voxel))
        method.Execute(itk.to_itk(coarse), itk.to_itk(smoothed(tissue, voxel / 2)))
        return method.GetMetricValue()

    points = head.grid.points(head.data)
    cranium = points[points[:, 2] > np.percentile(points[:, 2], 99.9) - 130]
    size = np.ptp(np.percentile(cranium[:, 0], [0.5, 99.5])) / 170
    shift = (cranium.mean(axis=0) - centre).tolist()
    starts = [sitk.Similarity3DTransform(size, (1, 0, 0), p, shift, centre) for p in (0, -0.4, 0.4)]
    best = min(starts, key=lambda start: improve(start, 8.0))
    affine = sitk.AffineTransform(best.GetMatrix(), best.GetTranslation(), centre)
    improve(affine, 4.0)
    return itk.matrix_of(affine)


def main() -> None:
    anatomy, rng = brain_anatomy(ventricles=7.0), np.random.default_rng(0)
    shares = anatomy.fractions(points := GRID.points(), GRID.voxel_size)
    inside = points[shares["grey"] + shares["white"] > 0.5][::20]

    def scanned(series: Series, move: np.ndarray) -> Volume:
        one, materials = Protocol((series,)), anatomy.materials.items()
        clean = sum(shares[name] * signal(each.tissue, one).mean() for name, each in materials)
        noisy = np.abs(clean + rng.normal(0, 0.0007, (len(clean), 2)) @ [1, 1j])
        return Volume(noisy.reshape(GRID.shape).astype(np.float32), move @ GRID.affine)

    series = Protocol.preset("brain").series
    moves = [np.eye(4), *(rigid_move(anatomy.centre, 2, 2, rng) for _ in series[1:])]
    first, *others = map(scanned, series, moves)
    head, truth = foreground_mask(first), np.array([transformed(m, inside) for m in moves[1:]])
    print(f"Motion of {len(others)} series")
    for name, find in {
        "SimpleITK, then ours on all together": lambda: rigid.register_rigidly(
            [(first, np.eye(4))], others, head
        ),
        "SimpleITK alone": lambda: [rigid.register_other_scan(first, o, head) for o in others],
    }.items():
        report(name, lambda find=find: np.array([transformed(m, inside) for m in find()]), truth)

    print("Finding the brain in a tilted head, with the template placed by")
    tilt = rigid_move(anatomy.centre, 5, 15, rng)
    tilted, truth = scanned(series[2], tilt), transformed(tilt, inside)
    for name, step in {"ours": mask._place, "SimpleITK": itk_placement}.items():
        with patch.object(mask, "_place", step):
            report(name, lambda: transformed(mask.find_brain(tilted).placement, inside), truth)

    print("Warping to the template, where wide ventricles push the tissue by over 4 mm")
    rate = sum(shares[name] * level for name, level in R1.items()).reshape(GRID.shape)
    pushed = inside[np.linalg.norm(anatomy.to_template(inside) - inside, axis=1) > 4]
    brain, truth = Volume(rate, GRID.affine), anatomy.to_template(pushed)
    for name, step in {"ours": normalization._demons, "SimpleITK": itk_demons}.items():
        with patch.object(normalization, "_demons", step):
            warped = lambda: normalization.register(brain, np.eye(4)).to_template(pushed)  # noqa: E731
            report(name, warped, truth)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
