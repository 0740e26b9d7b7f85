import numpy as np
import pytest
from scipy import ndimage

from mcbts_bidsapp.imaging.smoothing import MaskedSmoother, despiked, smoothed
from mcbts_bidsapp.imaging.volume import Volume

RNG = np.random.default_rng(0)


def cube(voxel):
    return Volume(np.ones((50, 50, 50), bool), np.diag([voxel, voxel, voxel, 1]))


@pytest.mark.parametrize("shape", [(9, 14, 6), (12, 7, 1)])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("sigma", [0.0, 1.0, 30.0, np.array([2.0, 0.0, 5.0])])
def test_smoothing_is_scipys(shape, order, sigma):
    data, size = np.array(RNG.random(shape), order=order), np.array([1, 2, 3])
    expected = ndimage.gaussian_filter(data, sigma / size, mode="nearest", truncate=3)
    assert np.allclose(smoothed(Volume(data, np.diag([*size, 1])), sigma).data, expected)


def test_a_spike_is_cut_down_and_tissue_is_not():
    data = RNG.uniform(0.5, 1, (20, 20, 20)).astype(np.float32)
    data[0, 0, :2] = 1e6, np.nan
    found = despiked(Volume(data, np.eye(4))).data
    assert found[0, 0, :2] == pytest.approx([2, 0], abs=0.05)
    np.testing.assert_array_equal(found[1:], data[1:])


def test_a_small_sample_is_smoothed_as_a_large_one_is():
    values, weights = RNG.random((2, 50**3))
    mouse, human = (MaskedSmoother(cube(size), cube(size)) for size in (0.2, 1.6))
    np.testing.assert_allclose(mouse(values, weights, 4), human(values, weights, 4), atol=1e-5)


def test_smoothed_noise_is_the_mean_of_as_many_voxels_as_stated():
    smooth, noise = MaskedSmoother(cube(2.0)), RNG.normal(size=50**3)
    inner = smooth(noise, np.ones(50**3), 3.0).reshape(50, 50, 50)[5:-5, 5:-5, 5:-5]
    assert 1 / inner.var() == pytest.approx(smooth.voxels_averaged(3.0, 1), rel=0.2)
