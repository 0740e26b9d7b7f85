import numpy as np
import pytest
from scipy import ndimage

from mcbts_bidsapp.imaging.registration.motion import Motion, realigned
from mcbts_bidsapp.imaging.volume import Volume


@pytest.mark.parametrize("part", [np.real, np.asarray], ids=["real", "complex"])
def test_realigning_gives_scipys_quintic_splines(part):
    noise = np.random.default_rng(0).normal(size=(14, 12, 4, 11, 2)) @ [1, 1j]
    data = part(noise.astype(np.complex64))
    mask, shift = Volume(np.ones(data.shape[:3], bool), np.eye(4)), np.eye(4)
    shift[:3, 3] = 0.3, -0.45, 1.2
    found = realigned(Volume(data, np.eye(4)), mask, Motion.of(shift, mask))
    places = np.argwhere(mask.data) + shift[:3, 3]
    seen = places[:, 2] < 3.5
    assert np.isnan(found[~seen]).all()
    for echo in range(11):
        expected = ndimage.map_coordinates(data[..., echo], places.T, order=5, mode="reflect")
        np.testing.assert_allclose(found[seen, echo], expected[seen], atol=1e-4)
