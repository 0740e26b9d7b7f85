import numpy as np
import pytest
from scipy import ndimage, signal

from mcbts_bidsapp.imaging.kernels.interpolators import trilinear
from mcbts_bidsapp.imaging.sampling import (
    Interpolation,
    coverage,
    onto,
    sample_known,
    voxels_sharing_noise,
)
from mcbts_bidsapp.imaging.volume import Grid, Volume

RNG = np.random.default_rng(0)
MASK = Volume(RNG.random((9, 8, 3)) < 0.85, np.diag([2.0, 2.0, 3.0, 1.0]))
POINTS = RNG.uniform(-2, [19, 17, 9], (600, 3))


def test_detail_too_fine_for_a_coarser_grid_does_not_alias_into_it():
    stripes = Volume(np.indices((60, 6, 6))[0] % 2 * 1.0, np.eye(4))
    coarse = onto(stripes, stripes.grid.with_voxel_size(3.0)).data
    np.testing.assert_allclose(coarse[1:-1], 0.5, atol=0.02)


@pytest.mark.parametrize("size", [0.7, 2.0, 5.0])
def test_resampling_along_parallel_axes_is_as_along_any(size):
    image = Volume(np.random.default_rng(0).random((9, 14, 6)), np.diag([1.0, -2, 3, 1]))
    grid = image.grid.with_voxel_size(size)
    grid.affine[:3, 3] += 1.3
    swapped = Grid(grid.shape[::-1], grid.affine[:, [2, 1, 0, 3]])
    assert np.allclose(onto(image, grid).data, onto(image, swapped).data.T)


def test_several_channels_are_read_as_scipy_reads_each():
    rng = np.random.default_rng(0)
    data, points = rng.random((5, 1, 7, 2)), rng.uniform(-2, 9, (200, 3))
    found = trilinear(Volume(data, np.diag([2.0, 1, 1, 1])), points)
    for channel in range(2):
        at = (points / [2, 1, 1]).T
        expected = ndimage.map_coordinates(data[..., channel], at, order=1, mode="nearest")
        assert np.allclose(found[:, channel], expected, atol=1e-5)


def test_coverage_is_the_share_of_a_voxel_that_is_filled():
    drawn = Volume(np.zeros((12, 6, 6), bool), np.eye(4))
    drawn.data[:4] = True
    grid = drawn.grid.with_voxel_size(np.array([3.0, 6, 6]))
    assert coverage(drawn, grid, grid.points()) == pytest.approx([1, 1 / 3, 0, 0])


def test_known_voxels_alone_are_interpolated_and_only_near_them():
    image = MASK.scattered(RNG.normal(size=MASK.data.sum()))
    total, weight = (
        ndimage.map_coordinates(each, (POINTS / [2, 2, 3]).T, order=1, mode="nearest")
        for each in (image.data, 1.0 * MASK.data)
    )
    seen = MASK.grid.holds(POINTS) & (weight >= 0.5)
    found = sample_known(image, MASK.data, POINTS)
    np.testing.assert_array_equal(np.isfinite(found), seen)
    np.testing.assert_allclose(found[seen], total[seen] / weight[seen], atol=1e-5)


def test_errors_are_those_of_repeated_noise():
    moved, sd = Interpolation.of(MASK, POINTS), RNG.uniform(1, 3, MASK.data.sum())
    repeats = np.array([moved(RNG.normal(0, sd)) for _ in range(2000)])
    points = np.flatnonzero(np.isfinite(repeats[0]))
    np.testing.assert_allclose(moved.sd(sd), repeats.std(axis=0), rtol=0.08)
    scatter = repeats[:, points].mean(axis=1).std()
    assert moved.error_of_mean(sd, points) == pytest.approx(scatter, rel=0.06)
    assert moved.error_of_mean(sd, points, sharing=4) == pytest.approx(2 * scatter, rel=0.06)


@pytest.mark.parametrize("zoom", [1, 2])
def test_zero_filling_makes_voxels_share_their_noise(zoom):
    noise = signal.resample(RNG.normal(size=(40, 40, 10)), 40 * zoom, axis=1)
    whole = Volume(np.ones(noise.shape, bool), np.eye(4))
    assert voxels_sharing_noise(noise.ravel(), whole) == pytest.approx(zoom, rel=0.2)
    misfit = 2.0  # the same everywhere
    assert voxels_sharing_noise(noise.ravel() + misfit, whole) == pytest.approx(zoom, rel=0.2)
