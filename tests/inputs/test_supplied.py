"""The user's own masks, labels and B1+ maps, and the account of every image."""

import json
import re
import shutil

import nibabel as nib
import numpy as np
import pytest

from mcbts_bidsapp.errors import DataError, NothingSelectedError
from mcbts_bidsapp.inputs.bids.layout import Selection
from mcbts_bidsapp.inputs.discovery import find_scan_sets, survey
from mcbts_bidsapp.inputs.signals import load_b1_map, load_labels
from mcbts_bidsapp.inputs.verification import verified
from tests.helpers import save

OWN_GRID = np.diag([1.5, 1.5, 1.5, 1])
FAR = nib.affines.from_matvec(np.eye(3), [900, 0, 0])


def put(root, name, value=1, affine=OWN_GRID, folder="anat", **sidecar):
    path = root / "sub-01" / folder / f"sub-01_{name}.nii.gz"
    save(path, np.full((10, 10, 10), value, np.float32), affine)
    if sidecar:
        path.with_name(f"sub-01_{name}.json").write_text(json.dumps(sidecar))
    return path


@pytest.fixture
def own(tmp_path):
    return tmp_path / "own"


@pytest.fixture
def find(small, own):
    def only_scan_set(**names):
        (scan_set,) = find_scan_sets(small.root, "01", Selection(**names), derivatives=[own])
        return verified(scan_set)

    return only_scan_set


@pytest.mark.parametrize(
    ("name", "sidecar"),
    [
        ("label-lesion_mask", {}),
        ("desc-lesions_mask", {}),
        ("label-L_mask", {}),
        ("label-lesion_roi", {}),
        ("desc-lesion_dseg", {}),
        ("desc-manual_mask", {"Type": "Lesion"}),
    ],
)
def test_a_lesion_mask_is_neither_the_fit_mask_nor_the_regions(find, own, name, sidecar):
    path = put(own, name, **sidecar)
    scan_set = find()
    assert (scan_set.lesions, scan_set.mask, scan_set.segmentation) == (path, None, None)
    assert path in scan_set.paths


def test_masks_are_chosen_by_name(find, own):
    brain, head = put(own, "label-brain_mask"), put(own, "label-head_mask")
    assert find().mask == brain
    for name in ("label-head", "head", "label-head_mask", head.name):
        assert find(mask=name).mask == head
    with pytest.raises(DataError, match=r"--mask skull: .* has label-brain_mask, label-head_mask"):
        find(mask="skull")
    assert find(lesion_mask="head").lesions == head


def test_fmripreps_derivatives_as_they_are(find, own):
    names = ("desc-brain_mask", "desc-ribbon_mask", "dseg", "desc-aseg_dseg", "desc-preproc_T1w")
    mask, _, tissues, aseg, t1w = (put(own, name) for name in names)
    for name in ("desc-aparcaseg_dseg", "label-GM_probseg", "space-MNI152NLin6Asym_dseg"):
        put(own, name)
    put(own, "task-rest_desc-brain_mask", folder="func")
    with pytest.raises(DataError, match=r"could each serve.* --segmentation desc-"):
        find()
    assert find(segmentation="dseg").segmentation.path == tissues
    scan_set = find(segmentation="aseg")
    assert (scan_set.mask, scan_set.segmentation.path) == (mask, aseg)
    assert scan_set.segmentation.drawn_on == t1w


@pytest.mark.parametrize("folder", ["sub-01", "sub-01_ses-1"])
def test_freesurfers_derivatives_as_they_are(small, find, own, folder):
    small.into_sessions("1")
    (mri := own / folder / "mri").mkdir(parents=True)
    labels = np.arange(1000, dtype=np.int32).reshape(10, 10, 10)
    affine = np.array([[-1, 0, 0, 12], [0, 0, 1, 0], [0, -1, 0, 12], [0, 0, 0, 1]], float)
    for name in ("aseg", "aparc+aseg", "aparc.a2009s+aseg", "aseg.auto", "brainmask", "orig"):
        nib.MGHImage(labels, affine).to_filename(mri / f"{name}.mgz")
    usual = find()
    assert (usual.mask, usual.segmentation.path) == (None, mri / "aseg.mgz")
    assert usual.segmentation.drawn_on == mri / "orig.mgz"
    loaded = load_labels(usual.segmentation.path)
    assert np.array_equal(loaded.data, labels)
    assert np.allclose(loaded.affine, affine)
    for name in ("aparc+aseg", "aparc.a2009s+aseg"):
        chosen = find(mask="brainmask", segmentation=name)
        assert (chosen.mask.stem, chosen.segmentation.path.stem) == ("brainmask", name)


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


@pytest.mark.parametrize(
    ("value", "sidecar", "outcome"),
    [
        (90, {}, 0.9),
        (0.9, {"Units": "arbitrary"}, 0.9),
        (90, {"Units": "percent", "FlipAngle": 80}, 0.9),
        (72, {"Units": "degree", "FlipAngle": 80}, 0.9),
        (0.9, {"Units": "rad", "FlipAngle": 57.2958}, 0.9),
        (72, {"Units": "degree"}, "does not give the nominal angle"),
        (720, {"Units": "degree", "FlipAngle": 80}, "median is 720, and not near 80"),
        (2.5, {"Units": "uT"}, "its Units are 'uT'"),
        (900, {}, "median is 900, and not a percentage or a ratio"),
        (90, {"affine": FAR}, "lies outside the field of view"),
    ],
)
def test_a_b1_map_is_read_in_its_units(small, find, value, sidecar, outcome):
    small.remove("btsneg")
    put(small.root, "TB1map", value, folder="fmap", **sidecar)
    if isinstance(outcome, str):
        with pytest.raises(DataError, match=f"TB1map.*{outcome}"):
            find()
    else:
        scan = find().bts
        assert load_b1_map(scan.b1_map, scan.b1_nominal).data == pytest.approx(outcome, rel=1e-5)


def test_a_b1_map_that_contradicts_its_units_is_warned_of(small, caplog):
    path = put(small.root, "TB1map", 0.9, folder="fmap")
    assert load_b1_map(path, 100).data == pytest.approx(0.9)
    assert "so 1 is taken as nominal" in caplog.text


def test_a_b1_map_serves_the_scan_that_it_is_intended_for(small, find):
    small.remove("btsneg")
    image = small.files("flip-1", ".nii.gz")[0].name
    put(small.root, "TB1map", folder="fmap", IntendedFor="anat/sub-01_UNIT1.nii.gz")
    assert "its IntendedFor names no image of sub-01" in find().warnings[0]
    meant = put(
        small.root, "acq-b_TB1map", folder="fmap", IntendedFor=[f"bids::sub-01/anat/{image}"]
    )
    assert (find().bts.b1_map, find().warnings) == (meant, ())


def test_every_image_is_used_or_listed_with_its_reason(small, own):
    reasons = {
        put(small.root, "FLAIR"): "of a kind that mcbts does not use",
        put(small.root, "TB1map", folder="fmap"): "comes from the offset pair",
        put(small.root, "acq-tr1_TB1AFI", folder="fmap"): "raw data of a B1",
        put(small.root, "label-lesion_roi"): "from --derivatives alone",
        put(small.root, "ce-gd_T1w"): "plain T1w",
        put(own, "space-MNI152NLin6Asym_mask"): "template's space",
        put(own, "desc-head_mask"): "--mask",
        small.files("MESE", ".nii.gz")[0]: "not selected by --bids-filter-file",
    }
    small.remove("neg_echo-2*mag")
    reasons[small.files("neg_echo-2", ".nii.gz")[0]] = "an echo that has no magnitude"
    put(own, "desc-brain_mask")
    selection = Selection(filters={"mese": {"acquisition": "x"}})
    unused = survey(small.root, "01", selection, derivatives=[own]).unused
    assert len(unused) == len(reasons)
    for path, reason in reasons.items():
        assert any(told.startswith(str(path)) and reason in told for told in unused), path


def test_images_that_dcm2niix_renamed_after_a_clash_are_warned_of(small, find):
    for path in small.files("echo-2_flip"):
        path.rename(path.with_name(path.name.replace("echo-2", "echo-1").replace("MPM", "MPMa")))
    (warning,) = find().warnings
    assert re.search("MPMa.nii.gz: is left out .* names clash.* and 3 more", warning)


def test_a_filter_ignores_the_folders_above_the_dataset(small, tmp_path):
    root = shutil.move(small.root, tmp_path / "pilot_run-2" / "bids")
    selection = Selection(filters={"mcbts": {"run": None}, "mese": {"run": None}})
    (scan_set,) = find_scan_sets(root, "01", selection)
    assert len(scan_set.paths) == 20


def test_a_filter_that_matches_nothing_shows_the_labels(small, find, caplog):
    told = 'selects no mcbts image: .*"BTS".* have acquisition "bts", "btsneg"; run null'
    filters = {"mcbts": {"acquisition": "BTS", "run": None}}
    assert find(filters=filters).bts is None
    assert re.search(f"WARNING .*{told}", caplog.text)
    small.remove("MESE")
    with pytest.raises(NothingSelectedError, match=told):
        find(filters=filters)


def test_a_session_that_is_not_there_shows_those_that_are(small, find):
    small.into_sessions("pre", "post")
    with pytest.raises(NothingSelectedError, match="asks for 1, and its sessions are post, pre"):
        find(sessions=("1",))


def test_one_scan_sets_fault_refuses_no_other(small):
    small.rename("_echo-", "_run-1_echo-")
    small.rename("run-1", "run-2", copy=True)
    small.clone(session="1")
    small.edit("run-2*flip-1", EchoTime=30)
    small.into_sessions("2")
    found = survey(small.root, "01")
    assert [each.prefix for each in found.refused] == ["sub-01_ses-2_run-2"]
    assert len(found.scan_sets) == 3
