"""An output folder belongs to one dataset."""

import shutil

import numpy as np
import pytest

from mcbts_bidsapp.errors import UsageError
from mcbts_bidsapp.outputs.provenance.identity import check_same_dataset
from tests.outputs.tools import Study, edit_image, edit_json, visible


def scan_others(study):
    """The same labels, name and grid, and even the same heads: only the noise differs."""
    random = np.random.default_rng(0)
    for path in study.raw(".nii"):
        edit_image(path, lambda data: data * random.uniform(0.97, 1, data.shape))


def rescale(study):
    for path in study.raw(".nii"):
        edit_image(path, lambda data: 2 * data)


def rename(study):
    edit_json(study.bids / "dataset_description.json", Name="Another study")


def change_one(study):
    edit_image(study.raw(".nii")[0], lambda data: 2 * data)


def keep_a_new_subject_alone(study):
    shutil.rmtree(study.bids / "sub-01")
    (study.bids / "sub-02").rename(study.bids / "sub-03")


def list_others(study):
    (study.bids / "participants.tsv").write_text("participant_id\nsub-03\n")


def is_accepted(study):
    try:
        check_same_dataset(study.out, study.bids)
    except UsageError:
        return False
    return True


@pytest.mark.parametrize(
    ("changes", "accepted"),
    [
        ([], True),
        ([rename], True),
        ([change_one], True),
        ([keep_a_new_subject_alone], True),
        ([rename, change_one], False),
        ([keep_a_new_subject_alone, rename], False),
        ([keep_a_new_subject_alone, list_others], False),
    ],
)
def test_a_dataset_at_another_path(study, changes, accepted):
    for change in changes:
        change(study)
    assert is_accepted(study) == accepted


@pytest.mark.parametrize("level", ["participant", "group"])
def test_another_study_is_refused_and_nothing_is_written(study, caplog, level):
    before = visible(study.out), (study.out / "dataset_description.json").read_text()
    scan_others(study)
    assert study.run("--overwrite", level=level) == 64
    assert "holds the results of another dataset" in caplog.text
    assert (visible(study.out), (study.out / "dataset_description.json").read_text()) == before


def test_the_user_can_vouch_for_a_dataset(study):
    scan_others(study)
    assert study.run("--same-dataset", "--participant-label", "02") == 0
    assert is_accepted(study)


@pytest.mark.parametrize("refit", [False, True], ids=["format 1", "format 2"])
def test_at_one_path_the_noise_tells_datasets_apart(format_1, without_reports, refit):
    """As in a container, which shows every study at the same path."""
    study = Study(format_1)
    for root in (study.bids, study.out):
        shutil.rmtree(root / "sub-01")
    if refit:
        assert study.run() == 0
    rescale(study)
    assert is_accepted(study)
    scan_others(study)
    assert not is_accepted(study)


def test_results_are_not_taken_for_raw_data(study):
    shutil.rmtree(study.bids)
    study.bids.symlink_to(study.out)
    assert study.run() == 64
