import numpy as np
import pytest
from scipy import ndimage

from mcbts_bidsapp.imaging.interpolators import trilinear
from mcbts_bidsapp.imaging.sampling import coverage, onto
from mcbts_bidsapp.imaging.smoothing import smoothed
from mcbts_bidsapp.imaging.volume import Grid, Volume


@pytest.mark.parametrize("shape", [(9, 14, 6), (12, 7, 1)])
@pytest.mark.parametrize("sigma", [0.0, 1.0, 30.0, np.array([2.0, 0.0, 5.0])])
def test_smoothing_is_scipys(shape, sigma):
    data = np.asfortranarray(np.random.default_rng(0).random(shape))
    expected = ndimage.gaussian_filter(
        data, sigma / np.array([1, 2, 3]), mode="nearest", truncate=3
    )
    assert np.allclose(smoothed(Volume(data, np.diag([1, 2, 3, 1])), sigma).data, expected)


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
