"""FreeSurfer's folders and labels, as it writes them."""

import numpy as np
import pytest

from mcbts_bidsapp.imaging.brain.lesions import Lesions
from mcbts_bidsapp.imaging.volume import Volume
from mcbts_bidsapp.inputs.discovery import find_scan_sets
from mcbts_bidsapp.inputs.scans import SuppliedImage
from mcbts_bidsapp.inputs.supplied.freesurfer import names_for
from mcbts_bidsapp.inputs.supplied.values import load_labels
from mcbts_bidsapp.workflows.supplied import regions_of
from tests.inputs.tools import LIA, freesurfer

ASEG = [2, 3, 4, 10, 11, 12, 16, 17, 41, 42, 43, 49, 50, 51, 53, 77, 80, 251, 255]
DESIKAN = [number for number in range(36) if number != 4]


def cortex(numbers, *firsts):
    return [first + number for first in firsts for number in numbers]


@pytest.mark.parametrize("folder", ["sub-01", "sub-01_ses-1", "sub-01_ses-1_run-2_T1w"])
def test_its_volumes_are_found_and_follow_orig(small, find, own, folder):
    small.into_sessions("1")
    names = ("aseg", "aparc+aseg", "aparc.a2009s+aseg", "aseg.auto", "brainmask", "orig")
    labels = np.arange(1000).reshape(10, 10, 10) // 100
    mri = freesurfer(own / folder, *names, labels=labels)
    usual = find()
    assert (usual.mask, usual.warnings) == (None, ())
    assert usual.segmentation == SuppliedImage(mri / "aseg.mgz", mri / "orig.mgz")
    loaded = load_labels(usual.segmentation.path)
    assert np.array_equal(loaded.data, labels)
    assert np.allclose(loaded.affine, LIA)
    chosen = find(mask="brainmask", segmentation="aparc.a2009s+aseg")
    assert chosen.mask == SuppliedImage(mri / "brainmask.mgz", mri / "orig.mgz")
    assert chosen.segmentation.path.stem == "aparc.a2009s+aseg"


def test_a_session_takes_its_longitudinal_run_then_its_own_then_the_base(small, own):
    small.into_sessions("1", "2", "3")
    folders = ("sub-01_ses-1", "sub-01_ses-2.long.sub-01", "sub-01", "sub-01_ses-2", "sub-010")
    for folder in folders:
        freesurfer(own / folder, "aseg", "orig")
    (own / "sub-01/base-tps").write_text("sub-01_ses-2\n")
    found = find_scan_sets(small.root, "01", derivatives=[own])
    assert tuple(each.segmentation.path.parents[1].name for each in found) == folders[:3]
    assert [len(each.warnings) for each in found] == [0, 0, 1]
    assert "names no session" in found[2].warnings[0]


def test_labels_without_their_scan_are_warned_of(find, own):
    freesurfer(own / "sub-01", "aseg")
    assert "no orig.mgz is beside it" in find().warnings[0]


@pytest.mark.parametrize(
    ("labels", "label", "name"),
    [
        (ASEG + cortex(DESIKAN, 1000, 2000), 2035, "ctx-rh-insula"),
        (ASEG + cortex(DESIKAN, 1000, 2000, 3000, 4000) + [5001, 5002], 3024, "wm-lh-precentral"),
        (ASEG + cortex(range(76), 11100, 12100), 12146, "ctx_rh_S_central"),
        ([173, 174, 175, 178], 174, "Pons"),
        ([203, 211, 226, 237, 7001, 7015], 237, "CA1-head"),
        ([8103, 8109, 8203, 8209], 8209, "Right-LGN"),
        (list(range(801, 811)), 808, "R_hypothalamus_posterior"),
        (ASEG + cortex(range(1, 8), 1000, 2000), 1003, None),  # Yeo's seven networks
        (ASEG + cortex(range(1, 51), 1000, 2000), 10, "Left-Thalamus"),  # Schaefer's parcels
        (list(range(1, 55)), 2, None),
        ([2, 3, 4], 2, None),
    ],
)
def test_its_label_sets_get_its_names_and_no_other_does(labels, label, name):
    assert names_for(labels).get(label) == name


@pytest.mark.parametrize(
    ("white", "other"),
    [
        ([2, 41, 7, 251, 255], [77, 80, 3, 10]),
        ([3024, 4001, 5001, 5002, 253], [77, 1024, 1035, 1004]),
    ],
)
def test_normal_appearing_white_matter(white, other):
    labels = Volume(np.array([*white, *other]).reshape(-1, 1, 1), np.eye(4))
    regions = regions_of(labels, None, labels.grid.points())
    none = np.zeros(len(regions.labels), bool)
    normal = Lesions(none, none, none).added_to(regions).holds("normal_appearing_white_matter")
    assert regions.labels[normal].tolist() == white
