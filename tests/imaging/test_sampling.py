import numpy as np
import pytest
from scipy import ndimage

from mcbts_bidsapp.imaging.sampling import smoothed
from mcbts_bidsapp.imaging.volume import Volume


@pytest.mark.parametrize("shape", [(9, 14, 6), (12, 7, 1)])
@pytest.mark.parametrize("sigma", [0.0, 1.0, 30.0, np.array([2.0, 0.0, 5.0])])
def test_smoothing_is_scipys(shape, sigma):
    data = np.asfortranarray(np.random.default_rng(0).random(shape))
    expected = ndimage.gaussian_filter(
        data, sigma / np.array([1, 2, 3]), mode="nearest", truncate=3
    )
    assert np.allclose(smoothed(Volume(data, np.diag([1, 2, 3, 1])), sigma).data, expected)
