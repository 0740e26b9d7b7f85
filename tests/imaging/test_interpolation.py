import numpy as np
import pytest
from scipy import signal

from mcbts_bidsapp.imaging.sampling import Interpolation, sample_known, voxels_sharing_noise
from mcbts_bidsapp.imaging.volume import Volume

RNG = np.random.default_rng(0)
MASK = Volume(RNG.random((9, 8, 3)) < 0.85, np.diag([2.0, 2.0, 3.0, 1.0]))
POINTS = RNG.uniform(-2, [19, 17, 9], (600, 3))


def test_it_agrees_with_sampling_the_image():
    values = RNG.normal(size=MASK.data.sum())
    values[::7] = np.nan
    expected = sample_known(MASK.scattered(values), MASK.scattered(values == values).data, POINTS)
    np.testing.assert_allclose(Interpolation.of(MASK, POINTS)(values), expected, atol=1e-5)


def test_errors_are_those_of_repeated_noise():
    moved, sd = Interpolation.of(MASK, POINTS), RNG.uniform(1, 3, MASK.data.sum())
    repeats = np.array([moved(RNG.normal(0, sd)) for _ in range(2000)])
    points = np.flatnonzero(np.isfinite(repeats[0]))
    np.testing.assert_allclose(moved.sd(sd), repeats.std(axis=0), rtol=0.08)
    scatter = repeats[:, points].mean(axis=1).std()
    assert moved.error_of_mean(sd, points) == pytest.approx(scatter, rel=0.06)


@pytest.mark.parametrize("zoom", [1, 2])
def test_zero_filling_makes_voxels_share_their_noise(zoom):
    noise = signal.resample(RNG.normal(size=(40, 40, 10)), 40 * zoom, axis=1)
    whole = Volume(np.ones(noise.shape, bool), np.eye(4))
    assert voxels_sharing_noise(noise.ravel(), whole) == pytest.approx(zoom, rel=0.2)
    misfit = 2.0  # the same everywhere
    assert voxels_sharing_noise(noise.ravel() + misfit, whole) == pytest.approx(zoom, rel=0.2)
