"""Listing a subject's files and sidecars through pybids."""

import os
import re
import shutil
from pathlib import Path

import pytest

from mcbts_bidsapp.errors import DataError, NothingSelectedError
from mcbts_bidsapp.inputs.bids.layout import Selection, SubjectLayout
from mcbts_bidsapp.inputs.discovery import find_scan_sets
from tests.inputs.tools import put


def test_no_other_subject_is_listed(slab, monkeypatch):
    other = slab.clone("010")
    listed = []
    for name in ("listdir", "scandir"):
        original = getattr(os, name)
        monkeypatch.setattr(os, name, lambda path, f=original: listed.append(str(path)) or f(path))
    find_scan_sets(slab.root, "01")
    assert str(slab.anat) in listed
    assert not {str(other), str(other.parent)} & set(listed)


def test_names_that_are_not_bids_need_the_flag(slab):
    slab.rename("_MESE", "_try-2_MESE")
    (scan_set,) = find_scan_sets(slab.root, "01")
    assert scan_set.spin_echo is None
    assert "--skip-bids-validation" in scan_set.warnings[0]
    assert find_scan_sets(slab.root, "01", Selection(validate_names=False))[0].spin_echo


@pytest.mark.parametrize(
    ("query", "count"),
    [
        ({"acquisition": "btsneg"}, 10),
        ({"flip": [1, "3"], "mt": "off"}, 16),
        ({"run": None}, 54),
        ({"run": "*"}, 0),
    ],
)
def test_filters_are_those_of_fmriprep(slab_original, query, count):
    layout = SubjectLayout(slab_original, "01", Selection(filters={"mcbts": query}))
    assert len(layout.select("mcbts")[0]) == count
    assert len(layout.select("mese")[0]) == 32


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


def test_a_sidecar_is_inherited_whatever_zeros_its_numbers_have(small):
    image = put(small.root, "run-01_echo-2_MESE")
    (small.root / "run-1_MESE.json").write_text('{"A": 1, "B": 1}')
    (small.root / "run-10_MESE.json").write_text('{"C": 1}')
    (small.anat / "sub-01_run-1_echo-02_MESE.json").write_text('{"B": 2, "EchoTime": 3}')
    (small.anat / "sub-01_run-1_echo-2_part-phase_MESE.json").write_text('{"D": 1}')
    assert SubjectLayout(small.root, "01").metadata(image) == {"A": 1, "B": 2, "EchoTime": 3}


def test_a_relative_root_stays_as_it_was_given(small, monkeypatch):
    monkeypatch.chdir(small.anat)
    (scan_set,) = find_scan_sets(Path("../.."), "01")
    assert {path.parent for path in scan_set.paths} == {Path("../../sub-01/anat")}


@pytest.mark.parametrize(
    "text", ["{", '\ufeff{"Name": "x"}', '{"DatasetType": "derivative"}', "[1]"]
)
def test_a_damaged_description_is_no_crash(small, text):
    (small.root / "dataset_description.json").write_text(text)
    if text == "[1]":
        with pytest.raises(DataError, match="Check that dataset_description"):
            SubjectLayout(small.root, "01")
    else:
        assert len(SubjectLayout(small.root, "01").all_images) == 20
