import numpy as np
import pytest
from scipy import ndimage

from mcbts_bidsapp.formats.images import load_volume
from mcbts_bidsapp.imaging.mask import foreground_mask
from mcbts_bidsapp.imaging.registration.motion import Motion, realigned
from mcbts_bidsapp.imaging.registration.rigid import register_other_scan, register_rigidly
from mcbts_bidsapp.imaging.sampling import onto
from mcbts_bidsapp.imaging.volume import Grid, Volume, transformed
from mcbts_bidsapp.studies.phantom.subject import rigid_move

GRID = Grid((30, 30, 30), np.diag([2.0, -2, 2, 1]))
INNER = Volume(np.pad(np.ones((10, 10, 10), bool), 10), GRID.affine)


def waves(points):
    return (2 + np.sin(points[:, 0] / 4)) * np.exp(1j * (points[:, 1] + points[:, 2]) / 3)


def test_complex_data_is_realigned_through_its_phase_wraps():
    move = rigid_move((30, -30, 30), 3, 3, np.random.default_rng(0))
    series = Volume(
        waves(transformed(np.linalg.inv(move), GRID.points())).reshape(*GRID.shape, 1), GRID.affine
    )
    found = realigned(series, INNER, Motion.of(move, INNER))
    np.testing.assert_allclose(found[:, 0], waves(GRID.points(INNER.data)), atol=2e-3)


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


def test_a_missing_value_is_not_taken_for_zero_beside_it():
    data, move = np.ones((*GRID.shape, 2)), np.eye(4)
    data[15, 15, 15, 0], move[0, 3] = np.nan, 1
    found = INNER.scattered(realigned(Volume(data, GRID.affine), INNER, Motion.of(move, INNER)))
    assert np.argwhere(np.isnan(found.data)).tolist() == [[14, 15, 15, 0], [15, 15, 15, 0]]


def test_motion_too_small_to_matter_is_not_resampled():
    series = Volume(np.random.default_rng(0).normal(size=(*GRID.shape, 2)), GRID.affine)
    motion = Motion.of(rigid_move((30, -30, 30), 0.1, 0.1, np.random.default_rng(0)), INNER)
    np.testing.assert_array_equal(realigned(series, INNER, motion), series.data[INNER.data])


def test_what_a_series_did_not_see_is_nan():
    move, everything = np.eye(4), Volume(np.ones(GRID.shape, bool), GRID.affine)
    move[0, 3] = 4
    found = realigned(
        Volume(np.ones((*GRID.shape, 1)), GRID.affine), everything, Motion.of(move, everything)
    )
    assert np.isnan(found.reshape(GRID.shape)).any(axis=(1, 2)).nonzero()[0].tolist() == [28, 29]


def test_a_measured_head_is_found_again_after_a_large_move(shared_data):
    reference, *others = (
        load_volume(shared_data / "head-measured" / f"{name}.nii.gz")
        for name in ("PDw", "T1w", "MTw")
    )
    mask, move = foreground_mask(reference), rigid_move((0, 0, 0), 10, 7, np.random.default_rng(1))
    moved = onto(Volume(others[0].data, move @ others[0].affine), reference.grid)
    still, found = (
        register_rigidly([(reference, np.eye(4))], [first, others[1]], mask)[0]
        for first in (others[0], moved)
    )
    assert Motion.of(np.linalg.solve(move @ still, found), mask).mean_displacement < 0.3


def test_noise_does_not_register(examples):
    head = load_volume(next(examples.glob("brain/sub-01/anat/*echo-1_flip-2_mt-off*.gz")))
    noise = head.with_data(
        np.random.default_rng(0).rayleigh(size=head.grid.shape).astype(np.float32)
    )
    assert register_rigidly([(head, np.eye(4))], [noise], foreground_mask(head)) == [None]
    assert register_other_scan(head, noise, foreground_mask(head)) is None


@pytest.mark.parametrize(("scale", "hot"), [(1.0, 1e7), (0.03, 0), (4.0, 0)])
def test_neither_a_samples_size_nor_a_hot_voxel_matters(examples, scale, hot):
    reference, other = (
        load_volume(next(examples.glob(f"brain/sub-01/anat/*echo-1_flip-{flip}_mt-off*mag*.gz")))
        for flip in (2, 3)
    )
    other.data[20, 20, 20] += hot
    zoom = np.diag([scale, scale, scale, 1])
    reference = Volume(reference.data, zoom @ reference.affine)
    mask, move = (
        foreground_mask(reference),
        rigid_move((0, 0, 0), 6 * scale, 5, np.random.default_rng(1)),
    )
    moved = Volume(other.data, move @ zoom @ other.affine)
    (found,) = register_rigidly([(reference, np.eye(4))], [moved], mask)
    assert Motion.of(np.linalg.solve(move, found), mask).mean_displacement < 0.4 * scale
