"""Which supplied image belongs to which scan. Each is used, or named in a warning."""

import gzip
import re

import nibabel as nib
import numpy as np
import pytest

from mcbts_bidsapp.errors import DataError
from mcbts_bidsapp.inputs.discovery import find_scan_sets
from mcbts_bidsapp.inputs.scans import SuppliedImage
from tests.helpers import mcbts, save
from tests.inputs.tools import FAR, OWN_GRID, put


@pytest.mark.parametrize(
    ("name", "sidecar"),
    [
        ("label-lesion_mask", {}),
        ("desc-lesions_mask", {}),
        ("label-L_mask", {}),
        ("label-lesion_roi", {}),
        ("desc-lesion_dseg", {}),
        ("label-lesion_probseg", {}),
        ("desc-manual_mask", {"Type": "Lesion"}),
    ],
)
def test_a_lesion_mask_is_neither_the_fit_mask_nor_the_regions(find, own, name, sidecar):
    path = put(own, name, **sidecar)
    scan_set = find()
    assert (scan_set.lesions.path, scan_set.mask, scan_set.segmentation) == (path, None, None)
    assert path in scan_set.paths


def test_masks_are_chosen_by_name(find, own):
    brain, head = put(own, "label-brain_mask"), put(own, "label-head_mask")
    assert find().mask.path == brain
    for name in ("label-head", "head", "label-head_mask", head.name):
        assert find(mask=name).mask.path == head
    with pytest.raises(DataError, match=r"--mask skull: .* has label-brain_mask, label-head_mask"):
        find(mask="skull")
    assert find(lesion_mask="head").lesions.path == head


def test_fmripreps_derivatives_as_they_are(find, own):
    names = ("desc-brain_mask", "desc-ribbon_mask", "dseg", "desc-aseg_dseg", "desc-preproc_T1w")
    mask, _, tissues, aseg, t1w = (put(own, name) for name in names)
    for name in ("desc-aparcaseg_dseg", "label-GM_probseg", "space-MNI152NLin6Asym_dseg"):
        put(own, name)
    put(own, "task-rest_desc-brain_mask", folder="func")
    with pytest.raises(DataError, match=r"could each serve.* --segmentation desc-"):
        find()
    assert find(segmentation="dseg").segmentation == SuppliedImage(tissues, t1w)
    (own / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "fMRIPrep"}]}')
    assert find(segmentation="dseg").segmentation.names[2] == "white_matter"
    scan_set = find(segmentation="aseg")
    assert (scan_set.mask.path, scan_set.segmentation.path) == (mask, aseg)
    assert scan_set.segmentation.drawn_on == scan_set.mask.drawn_on == t1w
    assert scan_set.warnings == ()


@pytest.mark.parametrize("name", ["dseg", "mask", "label-lesion_mask"])
def test_an_image_whose_header_does_not_place_it(find, own, name):
    image = nib.load(path := put(own, name))
    image.set_sform(None, code=0)
    image.to_filename(path)
    with pytest.raises(DataError, match=f"{name}.nii.gz: its sform and qform codes are both 0"):
        find()


@pytest.mark.parametrize(("value", "affine"), [(1, FAR), (0, OWN_GRID)])
def test_a_mask_that_covers_nothing(find, own, value, affine):
    put(own, "mask", value, affine)
    with pytest.raises(DataError, match=r"mask\.nii\.gz: covers no tissue"):
        find()


@pytest.mark.parametrize("name", ["dseg", "label-lesion_mask"])
def test_labels_that_lie_elsewhere_are_warned_of(find, own, name):
    put(own, name, affine=FAR)
    assert "within the field of view" in find().warnings[0]


def test_one_mask_for_several_sessions_is_warned_of(small, find, own):
    small.into_sessions("1", "2")
    put(own, "mask")
    assert "names no session" in find(sessions=("1",)).warnings[0]
    save(small.root / "sub-01/ses-1/anat/sub-01_ses-1_T1w.nii.gz", np.ones((10, 10, 10)), OWN_GRID)
    assert find(sessions=("1",)).warnings == ()  # it follows that image's registration


def test_a_b1_map_serves_the_scan_that_it_is_intended_for(small, find):
    small.remove("btsneg")
    image = small.files("flip-1", ".nii.gz")[0].name
    put(small.root, "TB1map", folder="fmap", IntendedFor="anat/sub-01_UNIT1.nii.gz")
    assert "its IntendedFor names no image of sub-01" in find().warnings[0]
    meant = put(
        small.root, "acq-b_TB1map", folder="fmap", IntendedFor=[f"bids::sub-01/anat/{image}"]
    )
    assert (find().bts.b1_map.path, find().warnings) == (meant, ())


def test_the_run_in_fmripreps_names_is_the_t1ws(small, own):
    small.rename("_echo-", "_run-2_echo-")
    mask = put(own, "acq-mprage_run-1_desc-brain_mask")
    (scan_set,) = find_scan_sets(small.root, "01", derivatives=[own])
    assert scan_set.mask is None
    assert "belongs to run-1" in scan_set.warnings[0]
    t1w = put(own, "acq-mprage_run-1_desc-preproc_T1w")
    (scan_set,) = find_scan_sets(small.root, "01", derivatives=[own])
    assert (scan_set.mask, scan_set.warnings) == (SuppliedImage(mask, t1w), ())


@pytest.mark.parametrize(
    ("name", "folder", "told"),
    [
        ("space-MNI152NLin6Asym_label-lesion_mask", "anat", "template's space"),
        ("lesion-manual", "anat", "does not end in _mask"),
        ("seg", "anat", "does not end in _dseg"),
        ("task-rest_desc-brain_mask", "func", "lies in func/"),
        ("ses-2_mask", "anat", "belongs to ses-2"),
        ("TB1map", "fmap", "comes from the offset pair"),
    ],
)
def test_what_cannot_be_used_is_named_in_a_warning(find, own, name, folder, told):
    path, scan_set = put(own, name, folder=folder), find()
    assert scan_set.supplied == {}
    (warning,) = scan_set.warnings
    assert warning.startswith(f"{path}: is not used")
    assert told in warning


def test_a_second_lesion_mask_and_one_in_the_raw_data_are_named(small, find, own):
    raw = put(small.root, "label-lesion_roi")
    assert re.match(f"{raw}: .* give BIDS_DIR to --derivatives", find().warnings[0])
    assert find_scan_sets(small.root, "01", derivatives=[small.root])[0].lesions.path == raw
    put(own, "label-lesion_mask")
    assert (
        "probseg.nii.gz: is not used, since"
        in (put(own, "label-lesion_probseg") and find()).warnings[0]
    )


def test_a_session_in_a_files_name_counts(small, own):
    small.into_sessions("1", "2")
    masks = [put(own, f"ses-{label}_mask") for label in "12"]
    masks[1] = masks[1].rename(own / masks[1].name)  # with no folders at all
    put(own, "mask")
    save(own / "sub-010_ses-2_mask.nii", np.ones((10, 10, 10)), OWN_GRID)
    assert [each.mask.path for each in find_scan_sets(small.root, "01", derivatives=[own])] == masks


def test_the_dry_run_says_how_each_is_placed(small, own, tmp_path, capsys):
    small.remove("btsneg")
    put(small.root, "FLAIR")
    put(small.root, "TB1map", 800, np.diag([3, 3, 3, 1]), "fmap", FlipAngle=80)
    put(own, "label-lesion_mask")
    assert (
        mcbts(small.root, tmp_path / "out", "participant", "--dry-run", "--derivatives", own) == 0
    )
    *_, lesions, b1 = capsys.readouterr().out.splitlines()
    assert re.match("sub-01 lesions: .*_mask.nii.gz, placed by registering sub-01_FLAIR", lesions)
    assert re.match("sub-01 B1.: .*TB1map.nii.gz, in tenths of a degree, placed by its header", b1)


def test_lesions_chosen_by_name_are_not_the_fit_mask_too(find, own):
    drawn = put(own, "desc-manual_mask")
    assert find(lesion_mask="manual").supplied == {"lesions": SuppliedImage(drawn)}


def test_a_misspelt_name_of_a_lesion_mask_is_noticed(find, own):
    put(own, "label-lesion_mask")
    assert "since --lesion-mask asks for lesions" in find(lesion_mask="lesions").warnings[0]


def test_labels_of_a_lesion_filled_image_are_no_lesions(find, own):
    put(own, "desc-lesionfilled_dseg")
    assert list(find().supplied) == ["segmentation"]


def test_a_folder_above_the_derivatives_is_noticed(find, own):
    put(own / "fmriprep", "mask")
    assert "holds no sub-*" in find().warnings[0]
    (own / "sub-02").mkdir()
    assert find().warnings == ()


@pytest.mark.parametrize(
    ("change", "told"),
    [
        (gzip.decompress, "is not gzipped"),
        (lambda _: b"version https://git-lfs.github.com/spec/v1\n", "is only a pointer"),
    ],
)
def test_a_file_that_is_not_what_it_is_named_is_not_called_damaged(find, own, change, told):
    path = put(own, "mask")
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(DataError, match=told):
        find()
