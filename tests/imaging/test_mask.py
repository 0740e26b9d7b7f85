import numpy as np
import pytest
from scipy import ndimage

from mcbts_bidsapp.imaging.mask import Morphology, covers_a_head, foreground_mask
from mcbts_bidsapp.imaging.volume import Grid, Volume


@pytest.mark.parametrize("radius", [0.5, 2.0, 5.3, 12.0])
def test_a_dilation_is_a_ball_in_millimetres(radius):
    mask, size = np.random.default_rng(0).random((30, 20, 9)) < 0.002, np.array([1.0, 2.0, 3.3])
    distance = ndimage.distance_transform_edt(~mask, size)
    grown = Morphology(size).dilate(mask, radius)
    assert grown[distance <= radius].all()
    assert not grown[distance > 1.02 * radius].any()


@pytest.mark.parametrize("air", [0.0, 0.03, np.nan])
def test_the_foreground_keeps_dim_tissue_and_drops_specks(air):
    image = np.full((60, 60, 1), air, np.float32)
    image[5:30, 5:55], image[30:55, 5:55], image[1, 1] = 1, 0.15, 1
    assert foreground_mask(Volume(image, np.eye(4))).data.sum() == 2500


def test_an_image_that_is_all_tissue_is_kept_whole():
    image = np.random.default_rng(0).uniform(0.5, 1, (6, 6, 6))
    assert foreground_mask(Volume(image, np.eye(4))).data.all()


def test_neither_noise_nor_a_faint_ghost_is_foreground():
    body = np.zeros((60, 60, 3), bool)
    body[15:45, 15:45] = True
    noise = np.random.default_rng(0).rayleigh(0.03, body.shape)
    ghost = 0.04 * np.roll(body, 15, axis=0)
    for air in (noise, ghost):
        found = foreground_mask(Volume(np.where(body, 1, air), np.eye(4))).data
        assert found[body].all()
        assert found[~body].mean() < 0.01


@pytest.mark.parametrize(
    ("slices", "thickness", "expected"), [(30, 4, True), (30, 2, False), (8, 15, False)]
)
def test_a_slab_or_a_few_thick_slices_are_no_whole_head(slices, thickness, expected):
    assert covers_a_head(Grid((99, 99, slices), np.diag([2, 2, thickness, 1]))) == expected
