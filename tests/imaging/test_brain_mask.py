from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from mcbts_bidsapp import Protocol, signal
from mcbts_bidsapp.formats.images import load_volume
from mcbts_bidsapp.imaging.brain import mask as brain_mask
from mcbts_bidsapp.imaging.brain.mask import find_brain
from mcbts_bidsapp.imaging.volume import Grid, Volume, transformed
from mcbts_bidsapp.inputs.scans import Entities, ScanSet, SuppliedImage
from mcbts_bidsapp.studies.phantom.brain import brain_anatomy
from mcbts_bidsapp.studies.phantom.subject import rigid_move
from mcbts_bidsapp.workflows.masking import choose_masks
from tests.helpers import save

GRID = Grid(
    (60, 72, 64), np.array([[3.0, 0, 0, -88], [0, 3, 0, -124], [0, 0, 3, -85], [0, 0, 0, 1]])
)
NO_FILES = ScanSet(Entities("01"), None, None)


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


@pytest.fixture(scope="module")
def frail():
    """A tilted, shrunken brain in next to no skull: its series, and where the tissue is."""
    anatomy = brain_anatomy(atrophy=2.5, ventricles=9.0, skull=1.0)
    places = transformed(rigid_move(anatomy.centre, 0, 20, np.random.default_rng(5)), GRID.points())
    shares = anatomy.fractions(1.06 * places, GRID.voxel_size)
    receive = 0.6 + ((GRID.points() - anatomy.centre) ** 2).sum(axis=1) / 100**2
    contrasts = []
    for series in Protocol.preset("brain").series:
        image = sum(
            shares[name] * signal(material.tissue, Protocol((series,))).mean()
            for name, material in anatomy.materials.items()
        )
        contrasts.append((series, Volume((image * receive).reshape(GRID.shape), GRID.affine)))
    tissue, scalp = shares["grey"] + shares["white"], shares["muscle"] + shares["fat"]
    return contrasts, tissue.reshape(GRID.shape) > 0.5, scalp.reshape(GRID.shape) > 0.5


def as_it_is(series, image):
    return image


def with_a_hot_voxel(series, image):
    data = image.data.copy()
    data[30, 50, 45] = 1e6
    return image.with_data(data)


def with_one_series_moved(series, image):
    return image.with_data(np.roll(image.data, 2, axis=1)) if series.flip_angle == 40 else image


def of_a_small_child(series, image):
    return Volume(image.data, np.diag([0.72, 0.72, 0.72, 1]) @ image.affine)


@pytest.mark.parametrize(
    "change", [as_it_is, with_a_hot_voxel, with_one_series_moved, of_a_small_child]
)
def test_a_frail_brain_is_kept_whole_and_alone(frail, change):
    contrasts, tissue, scalp = frail
    contrasts = [(series, change(series, image)) for series, image in contrasts]
    mask = find_brain(contrasts[1][1], contrasts).mask.data
    assert mask[tissue].mean() >= 0.98
    assert scalp[mask].mean() < 0.02


def test_the_brain_of_a_measured_head_is_the_same_in_every_contrast(shared_data):
    images = [
        load_volume(shared_data / "head-measured" / f"{name}.nii.gz")
        for name in ("T1w", "PDw", "MTw")
    ]
    first, *others = (find_brain(image).mask.data for image in images)
    assert 1500 < first.sum() * 1.5**3 / 1000 < 1950
    assert min(dice(first, other) for other in others) > 0.95
    # The scalp's fat is brighter than any brain near it.
    t1 = images[0].data
    fat = t1 > 1.8 * ndimage.gaussian_filter(t1 * first, 8) / (
        ndimage.gaussian_filter(first * 1.0, 8) + 1e-9
    )
    assert (fat & first).sum() < 0.005 * first.sum()


@pytest.mark.parametrize(("patient", "millilitres"), [("01", 1305), ("12", 1518)])
def test_patients_brains_have_the_volume_of_their_published_masks(
    shared_data, patient, millilitres
):
    mask = find_brain(load_volume(shared_data / f"ms-heads/patient{patient}_T1w.nii.gz")).mask
    assert 1 < mask.data.sum() * mask.grid.voxel_size.prod() / 1000 / millilitres < 1.1


@pytest.mark.parametrize("voxel", [2.0, 9.0])
def test_what_is_too_small_or_too_large_is_no_brain(voxel):
    image = np.pad(np.ones((30, 30, 30), np.float32), 10)
    assert find_brain(Volume(image, np.diag([voxel, voxel, voxel, 1]))) is None


def test_a_mask_that_cuts_tissue_is_told(frail, monkeypatch, caplog):
    contrasts, place = frail[0], brain_mask._place
    assert choose_masks(contrasts[1][1], "brain", NO_FILES, None, contrasts).is_brain
    assert "cuts" not in caplog.text
    monkeypatch.setattr(
        brain_mask, "_place", lambda *given: place(*given) @ np.diag([1, 0.7, 0.8, 1])
    )
    choose_masks(contrasts[1][1], "brain", NO_FILES, None, contrasts)
    assert "cuts through tissue" in caplog.text


@pytest.mark.parametrize(("rows", "told"), [(72, False), (48, True), (25, False)])
def test_a_users_mask_that_misses_part_of_the_brain_is_told(frail, tmp_path, caplog, rows, told):
    contrasts, tissue, _ = frail
    mask = ndimage.binary_dilation(tissue) & (np.arange(72) < rows)[:, None]
    save(tmp_path / "mask.nii", mask.astype(np.uint8), GRID.affine)
    scan_set = replace(NO_FILES, mask=SuppliedImage(tmp_path / "mask.nii"))
    choose_masks(contrasts[1][1], "brain", scan_set, None, contrasts)
    assert ("of what looks like brain" in caplog.text) == told


def test_a_t1w_serves_where_the_scan_shows_no_skull(frail, tmp_path):
    contrasts, tissue, scalp = frail
    t1w = contrasts[2][1]
    move = rigid_move((0, 0, 0), 5, 4, np.random.default_rng(0))
    save(tmp_path / "T1w.nii", t1w.data, move @ t1w.affine)
    head = ndimage.binary_fill_holes(np.pad(t1w.data > 0, 1))[1:-1, 1:-1, 1:-1]
    faint = t1w.with_data(head * (1 + 0.1 * tissue + 0.2 * scalp))
    masks = choose_masks(faint, "brain", replace(NO_FILES, t1w=tmp_path / "T1w.nii"), None)
    assert masks.fitted.data[tissue].mean() >= 0.98
    assert scalp[masks.fitted.data].mean() < 0.03
    alone = choose_masks(faint, "brain", NO_FILES, None)
    assert scalp[alone.fitted.data].mean() > 0.05
