import numpy as np
import pytest
from scipy.signal import windows

from mcbts_bidsapp.imaging.corrections.gibbs import KSpaceFilter, drop_spikes, noise_left, tapered
from mcbts_bidsapp.imaging.volume import Volume

SIZE, TIMES = 40, 0.003 * np.arange(1, 9)
RADIUS = np.linalg.norm(np.indices((SIZE,) * 3) - SIZE // 2, axis=0)


def scanned(window, axes=(0, 1, 2), noise=0.02, sampled=1):
    """A ball of radius 14, from its analytic Fourier transform."""
    k = np.linalg.norm(np.meshgrid(*[np.fft.fftfreq(SIZE)] * 3), axis=0) * 2 * np.pi + 1e-4
    ball = 4 * np.pi * (np.sin(14 * k) - 14 * k * np.cos(14 * k)) / k**3
    k_space = ball[..., None] * np.exp(-TIMES / 0.05)
    k_space = k_space + np.random.default_rng(0).normal(
        0, noise * SIZE**1.5, (*k_space.shape, 2)
    ) @ [1, 1j]
    for axis in axes:
        k_space *= np.fft.ifftshift(window).reshape([-1 if n == axis else 1 for n in range(4)])
    image = np.fft.fftshift(np.fft.ifftn(k_space * sampled, axes=(0, 1, 2)), axes=(0, 1, 2))
    return Volume(np.abs(image).astype(np.float32), np.eye(4))


FLAT = np.ones(SIZE)
WINDOWS = {
    "hamming": windows.hamming(SIZE, sym=False),
    "tukey": windows.tukey(SIZE, 0.3, sym=False),
    "zero-filled": np.abs(np.arange(SIZE) - SIZE // 2) < 15,
}


def test_the_taper_removes_most_ringing_5_voxels_from_an_edge_and_keeps_the_level():
    image = scanned(FLAT, noise=0)
    before, after = (each.data[RADIUS < 9, 0] for each in (image, tapered(image, (0, 1, 2))))
    assert after.std() < before.std() / 3
    assert after.mean() == pytest.approx(np.exp(-0.003 / 0.05), rel=1e-3)


def test_elliptical_k_space_is_tapered_to_what_a_full_scan_would_give():
    k = 2 * np.fft.fftfreq(SIZE)
    ellipse = scanned(FLAT, noise=0, sampled=(np.hypot(k[:, None], k) <= 1)[..., None])
    known = KSpaceFilter.none((SIZE,) * 3, coverage=0.79)
    separable, radial = (
        np.std(
            tapered(ellipse, known.sharp, axes).data[RADIUS < 11]
            - tapered(scanned(FLAT, noise=0), known.sharp, axes).data[RADIUS < 11]
        )
        for axes in ((), known.elliptical)
    )
    assert radial < separable / 4
    assert KSpaceFilter.none((SIZE,) * 3, coverage=1).elliptical == ()


def test_the_noise_that_it_leaves():
    noise = Volume(np.random.default_rng(0).normal(size=(50, 44, 40, 1)).astype("f4"), np.eye(4))
    assert tapered(noise, (0, 2)).data.std() == pytest.approx(noise_left((0, 2)), rel=0.02)


@pytest.mark.parametrize("echoes", [8, 1])
@pytest.mark.parametrize("name", WINDOWS)
def test_an_axis_that_the_scanner_filtered_is_not_filtered_again(name, echoes):
    def spectrum(image):
        return KSpaceFilter.of(
            image.with_data(image.data[..., :echoes]), TIMES[:echoes], RADIUS < 13
        )

    assert spectrum(scanned(FLAT)) == KSpaceFilter((0, 1, 2), (), 1.0)
    found = spectrum(scanned(WINDOWS[name], axes=(0, 2)))
    assert (found.sharp, found.filtered) == ((1,), (0, 2))
    if echoes > 1 and name != "hamming":
        assert found.shared_noise == pytest.approx(np.mean(WINDOWS[name] ** 2) ** -2, rel=0.2)


def test_a_voxel_without_data_gets_none_from_its_neighbours_and_dims_none():
    clean = scanned(FLAT)
    holed = clean.with_data(clean.data.copy())
    holed.data[20, 20, 20] = 0
    found, expected = (tapered(each, (0, 1, 2)).data for each in (holed, clean))
    assert not found[20, 20, 20].any()
    expected[20, 20, 20] = 0
    np.testing.assert_allclose(found, expected, atol=0.02)


def test_a_hot_voxel_is_dropped_and_spoils_no_neighbour():
    clean = scanned(FLAT)
    hot = clean.with_data(clean.data.copy())
    hot.data[20, 20, 20:22, 1] = 160
    assert (drop_spikes(clean), drop_spikes(hot)) == (0, 2)
    difference = tapered(hot, (0, 1, 2)).data - tapered(clean, (0, 1, 2)).data
    assert np.isnan(difference).sum() == 2
    assert np.nanmax(np.abs(difference)) < 0.02
