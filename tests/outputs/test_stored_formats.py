"""Derivatives of earlier releases, as the stored samples have them."""

import shutil
import tarfile
from pathlib import Path

import pandas as pd
import pytest

from mcbts_bidsapp.outputs.provenance.manifest import Manifest
from tests.outputs.tools import SCAN_SETS, Study, edit_json, visible


@pytest.fixture
def old(format_1):
    return Study(format_1)


@pytest.fixture
def second(format_1_original, tmp_path):
    shutil.copytree(format_1_original / "bids", tmp_path / "bids")
    with tarfile.open(Path(__file__).with_name("format-2.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return Study(tmp_path)


def test_format_2_opens_whole_at_the_group_level(second):
    before, then = visible(second.out), pd.read_table(second.out / "group/regions.tsv")
    assert second.run(level="group") == 0
    pd.testing.assert_frame_equal(pd.read_table(second.out / "group/regions.tsv")[list(then)], then)
    assert (second.counted(), second.gather().warnings) == (SCAN_SETS, [])
    assert visible(second.out) == before


def test_format_2_is_still_checked_against_the_dataset(second):
    for path in second.raw("mt-on*.json"):
        edit_json(path, InstitutionName="Anywhere")
    assert second.counted() == SCAN_SETS
    for path in second.raw("sub-01_ses-2*mt-on*.json"):
        edit_json(path, MTPulseB1RMS=5.5)
    next(second.bids.rglob("*lesion_mask.nii.gz")).unlink()
    assert second.left_out() == dict.fromkeys(SCAN_SETS[1:], "stale")


def test_format_2_opens_whole_at_the_participant_level(second):
    before = visible(second.out)
    assert second.run("--participant-label", "01", "--session-label", "2", "--overwrite") == 0
    page = (second.out / "sub-01.html").read_text()
    assert all(name in page for name in SCAN_SETS[:2])
    kept = {name: data for name, data in before.items() if "ses-1" in name}
    assert kept.items() < visible(second.out).items()
    assert set(visible(second.out)) >= set(before)
    assert second.counted() == SCAN_SETS


def test_format_1_opens_whole_at_the_group_level(old, caplog):
    before, then = visible(old.out), pd.read_table(old.out / "group/regions.tsv")
    assert old.run(level="group") == 0
    now = pd.read_table(old.out / "group/regions.tsv")
    pd.testing.assert_frame_equal(now[list(then)], then)
    assert now["se_noise"].isna().all()
    assert "since they are of format 1" in caplog.text
    assert visible(old.out) == before
    assert {own.choices["A"]["Model"] for own in old.gather().groups.values()} == {"paper"}


def test_the_group_level_runs_on_the_derivatives_alone_and_says_so(old, caplog):
    shutil.rmtree(old.bids)
    old.result("sub-02*slow_T1map.nii").write_bytes(b"")
    assert old.run(level="group") == 0
    page = (old.out / "group.html").read_text()
    for text in (caplog.text, page):
        assert "Could not check whether the results of sub-01_ses-1, sub-01_ses-2 match" in text
        assert "damaged: sub-02_ses-1_desc-slow_T1map.nii.gz" in text


def test_a_participant_run_loses_nothing(old, without_reports):
    before = visible(old.out)
    assert old.run(mcbts={"acquisition": "BTS"}) == 65
    assert visible(old.out) == before
    assert old.run("--session-label", "2") == 0
    now = visible(old.out)
    assert {name: now[name] for name in before if "ses-1" in name}.items() < before.items()
    assert old.counted() == SCAN_SETS
    assert any("(Revision" in each or " Revision" in each for each in old.gather().warnings)
    assert old.run() == 0
    assert set(visible(old.out)) >= set(before)
    assert (old.counted(), old.gather().warnings) == (SCAN_SETS, [])
    assert not Manifest(old.out, "01").contents.leftovers


def test_a_report_is_drawn_from_both_formats(old):
    assert old.run("--participant-label", "01", "--session-label", "2") == 0
    page = (old.out / "sub-01.html").read_text()
    assert all(name in page for name in SCAN_SETS[:2])


@pytest.mark.parametrize("pattern", ["slow_T1map.nii", "slow_T1map.json", "curves_stats.tsv"])
def test_a_file_that_is_cut_short_is_found(old, pattern):
    path = old.result(f"sub-02*{pattern}")
    path.write_bytes(path.read_bytes()[:200])
    assert old.left_out() == {SCAN_SETS[2]: "damaged"}


def test_withdrawn_and_interrupted_sessions_are_found(old):
    shutil.rmtree(old.bids / "sub-01/ses-2")
    files = ["ses-1/anat/ses-1_report.json"]
    edit_json(old.out / "sub-02/.mcbts.json", sessions={"1": {"fingerprint": None, "files": files}})
    assert old.left_out() == {SCAN_SETS[1]: "withdrawn", SCAN_SETS[2]: "damaged"}


def test_a_session_with_nothing_usable_costs_the_other_nothing(old):
    for path in old.raw("sub-01_ses-2*mt-on"):
        path.unlink()
    assert old.run("--participant-label", "01", "--session-label", "2") == 65
    assert old.left_out() == {SCAN_SETS[1]: "failed"}
