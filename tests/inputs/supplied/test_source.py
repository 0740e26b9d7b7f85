"""Which image a supplied one was drawn on."""

import nibabel as nib
import numpy as np
import pytest

from mcbts_bidsapp.inputs.scans import SuppliedImage
from tests.helpers import save
from tests.inputs.tools import OWN_GRID, put


def test_the_image_that_labels_were_drawn_on(small, find, own):
    put(own, "dseg")
    put(small.root, "T1w", affine=np.eye(4))
    assert find().segmentation.drawn_on is None
    dess = put(small.root, "acq-dess_T2w")
    assert find().segmentation.drawn_on == dess
    put(own, "dseg", Sources=["bids:raw:sub-01/anat/sub-01_T1w.nii.gz"])
    scan_set = find()
    assert scan_set.segmentation.drawn_on == scan_set.t1w == small.anat / "sub-01_T1w.nii.gz"


def test_labels_on_the_scans_own_grid_are_not_registered(small, find, own):
    image = small.image("flip-1")
    for path in (own / "sub-01/anat/sub-01_dseg.nii.gz", small.anat / "sub-01_T2w.nii.gz"):
        save(path, np.ones(image.shape, np.uint8), image.affine)
    assert find().segmentation.drawn_on is None


def stored_otherwise(path):
    nib.load(path).as_reoriented([[2, -1], [0, 1], [1, 1]]).to_filename(path)


@pytest.mark.parametrize("name", ["mask", "dseg", "label-lesion_mask", "TB1map"])
def test_every_kind_follows_the_image_on_its_grid_in_any_storage_order(small, find, own, name):
    small.remove("btsneg") if name == "TB1map" else None
    t1w = put(small.root, "T1w")
    stored_otherwise(put(own, name))
    scan_set = find()
    assert [each.drawn_on for each in scan_set.supplied.values()] == [t1w]
    assert scan_set.warnings == ()


@pytest.mark.parametrize(
    ("name", "sidecar"),
    [
        ("label-lesion_mask", {"SpatialReference": "bids:raw:sub-01/anat/sub-01_FLAIR.nii.gz"}),
        ("space-FLAIR_label-lesion_mask", {}),
        ("FLAIR_label-lesion_mask", {}),
    ],
)
def test_lesions_drawn_on_a_flair(small, find, own, name, sidecar):
    put(small.root, "T1w")
    flair = put(small.root, "FLAIR")
    path, scan_set = put(own, name, **sidecar), find()
    assert (scan_set.lesions, scan_set.warnings) == (SuppliedImage(path, flair), ())
    assert flair in scan_set.paths


@pytest.mark.parametrize(
    ("images", "sidecar", "told"),
    [
        ({"T1w": OWN_GRID, "FLAIR": OWN_GRID}, {}, "follows sub-01_T1w.nii.gz, but sub-01_FLAIR"),
        ({"T1w": np.eye(4)}, {}, "placed by its header alone"),
        ({}, {"SpatialReference": "sub-01_T2w.nii"}, "SpatialReference is not found"),
        ({}, {"SpatialReference": "https://example.org/tpl-MNI152Lin_T1w.nii"}, "template's space"),
    ],
)
def test_an_uncertain_source_is_warned_of(small, find, own, images, sidecar, told):
    for name, affine in images.items():
        put(small.root, name, affine=affine)
    put(own, "mask", **sidecar)
    (warning,) = find().warnings
    assert told in warning


def test_what_was_already_brought_onto_the_scan_is_not_moved_again(small, find, own):
    put(small.root, "T1w")
    image = small.image("flip-1")
    put(own, "mask", np.ones(image.shape), image.affine, Sources=["sub-01_T1w.nii.gz"])
    assert find().mask.drawn_on is None


def test_labels_drawn_on_the_spin_echo_follow_it(small, find, own):
    small.transform("MESE", lambda image: nib.Nifti1Image(image.get_fdata(), OWN_GRID))
    put(own, "dseg", np.ones((8, 8, 8)))
    assert find().segmentation.drawn_on == small.anat / "sub-01_echo-1_MESE.nii.gz"


def test_a_b1_map_follows_its_anatomical_image_and_no_other_map(small, find):
    small.remove("btsneg")
    for name in ("TB1map", "acq-famp_TB1TFL", "phasediff"):
        put(small.root, name, folder="fmap")
    assert find().bts.b1_map.drawn_on is None
    anatomy = put(small.root, "acq-anat_TB1TFL", folder="fmap")
    assert find().bts.b1_map.drawn_on == anatomy
