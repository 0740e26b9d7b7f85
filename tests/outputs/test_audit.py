"""Who counts at the group level."""

import hashlib
import shutil

import nibabel as nib
import numpy as np
import pytest

from mcbts_bidsapp.outputs.provenance import digests
from mcbts_bidsapp.workflows import participant
from tests.helpers import save
from tests.outputs.tools import SCAN_SETS, edit_image, edit_json, reseal, visible

LAST = SCAN_SETS[-1]


def withdraw(study):
    shutil.rmtree(study.bids / "sub-02")
    (study.bids / "participants.tsv").write_text("participant_id\nsub-01\n")


def add_echo(study):
    for path in study.raw("sub-02*echo-8_MESE"):
        shutil.copy(path, path.with_name(path.name.replace("echo-8", "echo-9")))
    edit_json(study.raw("sub-02*echo-9_MESE.json")[0], EchoTime=0.09)


def change_pulse(study):
    for path in study.raw("sub-02*mt-on*.json"):
        edit_json(path, MTPulseB1RMS=5.5)


def break_and_run(study):
    study.raw("sub-02*MESE.json")[0].write_text("{")
    assert study.run("--participant-label", "02") == 65


def rewrite(pattern, change, sealed=False):
    def apply(study):
        path = study.result(f"sub-02*{pattern}")
        path.write_bytes(change(path.read_bytes()))
        if sealed:
            reseal(study.out, "02")

    return apply


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (withdraw, "withdrawn"),
        (lambda study: edit_image(study.raw("sub-02*MPM.nii")[0], lambda x: 2 * x), "stale"),
        (lambda study: study.remove("sub-02*MESE"), "stale"),
        (add_echo, "stale"),
        (change_pulse, "stale"),
        (break_and_run, "failed"),
        (rewrite("fit_mask.nii", lambda data: data[:40]), "damaged"),
        (rewrite("stats.tsv", lambda data: data.replace(b"\t2", b"\t3")), "damaged"),
        (lambda study: study.result("sub-02*nnls_mask.json").unlink(), "damaged"),
        (lambda study: (study.out / "sub-02/.mcbts.json").unlink(), "damaged"),
        (
            lambda study: edit_json(study.out / "sub-02/.mcbts.json", moving="sub-*_ses-1"),
            "unfinished",
        ),
        (rewrite("stats.tsv", lambda _: b"region\n", sealed=True), "unreadable"),
        (rewrite("report.json", lambda _: b'{"FormatVersion": 2}', sealed=True), "unreadable"),
    ],
)
def test_what_no_longer_matches_is_left_out_and_named(study, change, reason):
    change(study)
    assert study.left_out() == {LAST: reason}
    assert study.counted() == SCAN_SETS[:-1]


def test_a_subject_that_was_never_fitted_is_named(study):
    shutil.rmtree(study.out / "sub-02")
    assert study.left_out() == {"sub-02": "missing"}


def test_changes_that_alter_no_result_leave_everyone_in(study):
    for path in study.raw("echo-1*.json"):
        edit_json(path, InstitutionName="Anywhere")
    (study.bids / "sub-02/ses-1/anat/notes.txt").write_text("mine")
    gathered = study.gather()
    assert (len(gathered.scan_sets), gathered.left_out, gathered.warnings) == (3, {}, [])


def test_a_failed_refit_leaves_a_current_result_in(study, monkeypatch):
    monkeypatch.setattr(participant, "process", lambda *_: 1 / 0)
    assert study.run("--overwrite", "--participant-label", "02") == 65
    assert study.counted() == SCAN_SETS
    assert f"The last run of {LAST} failed" in study.gather().warnings[0]


def test_the_users_own_files_are_checked_where_they_can_be(study):
    image = nib.load(study.raw("sub-02*MPM.nii")[0])
    mask = study.root / "own/sub-02/ses-1/anat/sub-02_ses-1_desc-brain_mask.nii.gz"
    save(mask, np.ones(image.shape, np.uint8), image.affine)
    assert study.run("--participant-label", "02", "--derivatives", study.root / "own") == 0
    assert study.left_out() == {}
    edit_image(mask, lambda data: data * (np.arange(len(data)) > 3)[:, None, None])
    assert study.left_out() == {LAST: "stale"}
    shutil.rmtree(study.root / "own")
    assert study.left_out() == {}
    assert f"results of {LAST} match the dataset, since {study.root}" in study.gather().warnings[0]


def test_images_that_datalad_has_dropped_cannot_be_checked(study):
    for path in study.raw("sub-02*.nii"):
        path.unlink()
        path.symlink_to("annexed")
    assert study.counted() == SCAN_SETS
    assert f"Could not check whether the results of {LAST}" in study.gather().warnings[0]


def test_a_file_is_read_again_only_if_its_status_has_changed(study, monkeypatch):
    monkeypatch.setattr(digests, "_SETTLED", -1)
    study.run()
    read, file_digest = [], hashlib.file_digest
    monkeypatch.setattr(
        hashlib, "file_digest", lambda file, kind: read.append(file) or file_digest(file, kind)
    )
    assert (study.left_out(), read) == ({}, [])
    rewrite("stats.tsv", lambda data: data.replace(b"\t2", b"\t3"))(study)
    assert (study.left_out(), len(read)) == ({LAST: "damaged"}, 1)


def test_a_run_that_skips_a_result_notes_where_its_masks_have_gone(study):
    image = nib.load(study.raw("sub-02*MPM.nii")[0])
    name = "sub-02/ses-1/anat/sub-02_ses-1_desc-brain_mask.nii.gz"
    save(study.root / "own" / name, np.ones(image.shape, np.uint8), image.affine)
    study.run("--participant-label", "02", "--derivatives", study.root / "own")
    before, moved = visible(study.out), (study.root / "own").rename(study.root / "moved")
    study.run("--participant-label", "02", "--derivatives", moved)
    assert visible(study.out) == before
    (moved / name).unlink()
    assert study.left_out() == {LAST: "stale"}
