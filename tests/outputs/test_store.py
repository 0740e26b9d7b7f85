"""What is refitted, what stays, and what is removed."""

import errno
import re
import shutil
from pathlib import Path

import pytest

from mcbts_bidsapp.outputs.provenance import fingerprint
from mcbts_bidsapp.outputs.provenance.manifest import Manifest
from mcbts_bidsapp.workflows import participant
from tests.outputs.tools import SCAN_SETS, edit_image, edit_json, killed_after, visible

FIRST = ("--participant-label", "01", "--session-label", "1")


def refitted(fits):
    return fits.names[len(SCAN_SETS) :]


def edit_sidecars(pattern, **fields):
    return lambda study: [edit_json(path, **fields) for path in study.raw(f"{pattern}*.json")]


def cut_short(study):
    path = study.result("sub-01_ses-1_desc-fit_mask")
    path.write_bytes(path.read_bytes()[:40])


@pytest.mark.parametrize(
    ("change", "options", "again"),
    [
        (None, ["--nprocs", 2, "--anatomy", "brain", "--priors", "brain"], False),
        (edit_sidecars("echo", InstitutionName="Anywhere"), [], False),
        (edit_sidecars("mt-on", MTPulseB1RMS=5.8), [], True),
        (edit_sidecars("MESE", MRAcquisitionType="2D"), [], True),
        (lambda study: edit_image(study.raw("echo-8_MESE.nii")[0], lambda x: x + 1), [], True),
        (cut_short, [], True),
        (lambda study: study.result("sub-01_ses-1_seg-regions_stats").unlink(), [], True),
        (lambda study: (study.out / "sub-01/.mcbts.json").write_text("{"), [], True),
        (None, ["--overwrite"], True),
        (None, ["--model", "paper"], True),
        (None, ["--priors", "cartilage"], True),
        (None, ["--mwf-cutoff", 0.03], True),
        (None, ["--save-spectrum"], True),
    ],
)
def test_finished_work_is_skipped_unless_it_would_change(study, fits, change, options, again):
    if change:
        change(study)
    assert study.run(*FIRST, *options) == 0
    assert refitted(fits) == SCAN_SETS[:again]


@pytest.mark.parametrize(("name", "value"), [("__version__", "99"), ("REVISION", 99)])
def test_other_code_refits(study, fits, monkeypatch, name, value):
    monkeypatch.setattr(fingerprint, name, value)
    assert study.run(*FIRST) == 0
    assert refitted(fits) == SCAN_SETS[:1]


def test_an_option_of_one_arm_spares_scan_sets_without_it(study, fits):
    assert study.run("--participant-label", "01", "--t2-count", 40) == 0
    assert refitted(fits) == SCAN_SETS[:1]


def test_selecting_a_session_by_a_filter_keeps_the_other(study, fits):
    before, second = visible(study.out), {"session": "2"}
    assert study.run("--series-gain", 0, "--prune", mcbts=second, mese=second) == 0
    assert refitted(fits) == ["sub-01_ses-2"]
    assert visible(study.out) == before | fits.made[-1].files
    assert study.counted() == SCAN_SETS


@pytest.mark.parametrize(
    ("options", "code"),
    [([], 0), (["--prune"], 0), (["--overwrite"], 65), (["--t2-count", 40, "--prune"], 65)],
)
def test_a_mistyped_filter_deletes_nothing_and_shows_the_labels(study, caplog, options, code):
    before = visible(study.out)
    assert study.run(*FIRST, *options, mcbts={"acquisition": "BTS"}) == code
    assert 'acquisition "bts", "btsneg"' in caplog.text
    assert visible(study.out) == before
    assert study.counted() == SCAN_SETS


def test_an_arm_is_given_up_only_on_request(study, fits, caplog):
    assert study.run(*FIRST, "--overwrite", "--prune", mese={"acquisition": "none"}) == 0
    assert "sub-01_ses-1_desc-nnls_mask.nii.gz" not in visible(study.out)
    assert f"Removing {study.out}/sub-01/ses-1/anat/sub-01_ses-1_desc-nnls_mask.json" in caplog.text


def test_what_is_not_remade_stays_until_it_is_pruned(study, fits, caplog, capsys):
    (notes := study.out / "sub-01/ses-1/anat/sub-01_ses-1_notes.txt").write_text("mine")
    study.run(*FIRST, "--save-spectrum")
    spectrum = study.result("Spectrum")
    study.run(*FIRST)
    assert len(refitted(fits)) == 1
    study.run(*FIRST, "--series-gain", 0)
    assert f"until --prune removes them: {spectrum.name}\n" in caplog.text
    study.run(*FIRST, "--series-gain", 0, "--prune", "--dry-run")
    assert f"Would remove {spectrum}\n" in capsys.readouterr().out
    study.run("--participant-label", "01", "--session-label", "2", "--prune")
    assert spectrum.exists()
    study.run(*FIRST, "--series-gain", 0, "--prune")
    assert f"Removing {spectrum}\n" in caplog.text
    assert not spectrum.exists()
    assert notes.read_text() == "mine"


def test_an_arm_that_left_the_dataset_is_refitted_without(study, fits):
    study.remove("sub-01*MESE")
    assert study.run(*FIRST) == 0
    assert fits.made[-1].arms == {"MCBTS"}
    assert study.result("sub-01_ses-1_desc-nnls_mask").exists()
    assert study.counted() == SCAN_SETS


def test_withdrawn_results_stay_until_they_are_pruned(study, caplog):
    before = visible(study.out)
    shutil.rmtree(study.bids / "sub-01/ses-2")
    shutil.rmtree(study.bids / "sub-02")
    assert study.run() == 0
    assert "sub-01_ses-2: its images are no longer in the dataset" in caplog.text
    assert visible(study.out) == before
    assert study.run("--prune", "--participant-label", "02") == 0
    assert not list(study.out.glob("sub-02*"))
    assert (study.out / "sub-01/ses-2").exists()
    assert study.run("--prune") == 0
    kept = {name: data for name, data in before.items() if name.startswith(SCAN_SETS[0])}
    assert visible(study.out) == kept
    assert all(name in caplog.text for name in set(before) - set(kept))
    assert (study.counted(), study.left_out()) == (SCAN_SETS[:1], {})
    assert (study.out / "sub-01.html").exists()


def test_two_scans_that_a_filter_picks_in_turn_keep_their_own_results(study, fits):
    for path in study.raw("sub-01_ses-2"):
        shutil.copy(path, path.with_name(path.name.replace("acq-bts", "acq-two")))
    first, second = ({"acquisition": [acq, f"{acq}neg"]} for acq in ("bts", "two"))
    options, before = ("--participant-label", "01", "--session-label", "2"), visible(study.out)
    for chosen in (second, first, second):
        assert study.run(*options, mcbts=chosen) == 0
    assert refitted(fits) == ["sub-01_ses-2_acq-two"]
    assert study.run(*options) == 0
    assert study.run(*options, mcbts=first) == 0
    assert refitted(fits)[1:] == ["sub-01_ses-2_acq-bts"]
    assert study.counted(["2"]) == ["sub-01_ses-2_acq-bts", "sub-01_ses-2_acq-two"]
    assert visible(study.out).items() > before.items()


@pytest.mark.parametrize("fault", ["sidecar", "fit"])
def test_one_sessions_failure_costs_no_other(study, fits, monkeypatch, fault):
    shutil.rmtree(study.out)
    broken = study.raw("sub-01_ses-1*MESE.json")[0]
    sound = broken.read_text()
    with monkeypatch.context() as patch:
        if fault == "sidecar":
            broken.write_text("{")
        else:
            patch.setattr(
                participant,
                "process",
                lambda each, *rest: (
                    1 / (each.entities.prefix != SCAN_SETS[0]) and fits(each, *rest)
                ),
            )
        assert study.run() == 65
    assert study.run("--session-label", "2") == 0
    assert study.counted(["2"]) == ["sub-01_ses-2"]
    assert not [name for name in study.gather(["2"]).left_out if name.startswith("sub-01")]
    assert (study.counted(), study.left_out()) == (SCAN_SETS[1:], {SCAN_SETS[0]: "failed"})
    broken.write_text(sound)
    assert study.run() == 0
    assert refitted(fits) == SCAN_SETS[1:] + SCAN_SETS[:1]
    assert not list(study.out.glob("logs/*.failed"))


def test_a_kill_at_any_moment_leaves_the_old_result_or_the_new(study, fits, tmp_path):
    study.run(*FIRST, "--series-gain", 0)
    old, new = fits.made[0].files, fits.made[-1].files
    outcomes = []
    for moment in range(100):
        output = tmp_path / str(moment)
        (anat := output / "sub-01/ses-1/anat").mkdir(parents=True)
        for name, data in old.items():
            (anat / name).write_bytes(data)
        shutil.copy(study.out / "sub-01/.mcbts.json", output / "sub-01")
        manifest = Manifest(output, "01")
        with killed_after(moment) as died, manifest.staging() as staging:
            (staged := staging / anat.relative_to(output)).mkdir(parents=True)
            for name, data in new.items():
                (staged / name).write_bytes(data)
            manifest.publish("sub-*_ses-1", manifest.entries["sub-*_ses-1"])
        seen = visible(output).items()
        assert seen <= old.items() or seen <= new.items()
        Manifest(output, "01").settle()
        outcomes.append([old, new].index(visible(output)))
        assert [path.name for path in output.glob("sub-01/.*")] == [".mcbts.json"]
        if not died:
            break
    assert outcomes == sorted(outcomes)
    assert set(outcomes) == {0, 1}
    assert 2 * len(new) < len(outcomes) < 100


def test_a_lost_manifest_still_shields_an_arm(study):
    (study.out / "sub-01/.mcbts.json").unlink()
    before = visible(study.out)
    assert study.run(*FIRST, mcbts={"acquisition": "BTS"}) == 65
    assert visible(study.out) == before


def test_a_manifest_cannot_name_files_outside_its_folder(study):
    path = study.out / "sub-01/.mcbts.json"
    edit_json(path, leftovers=["sub-*/../../bids/README"])
    study.run("--prune")
    assert (study.bids / "README").exists()


@pytest.mark.parametrize("name", ["dataset_description.json", "sub-01/.mcbts.json"])
def test_a_newer_format_is_left_alone(study, fits, caplog, name):
    text = (study.out / name).read_text()
    (study.out / name).write_text(text.replace('"FormatVersion": 2', '"FormatVersion": 3'))
    assert study.run(*FIRST, "--overwrite") == 65
    assert "Upgrade mcbts" in caplog.text
    assert not refitted(fits)


def test_a_move_that_fails_is_not_mixed_into_the_next_scan_set(study, fits, monkeypatch):
    rename = Path.replace

    def refusing(path, target):
        if target.match("out/sub-01/ses-1/anat/*stats.tsv"):
            raise OSError(errno.EIO, "Input/output error")
        return rename(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", refusing)
        assert study.run("--series-gain", 0) == 74
    assert study.run("--series-gain", 0) == 0
    assert sorted(refitted(fits)) == SCAN_SETS
    assert all("ses-2" in name for name in Manifest(study.out, "01").entries["sub-*_ses-2"].files)
    assert visible(study.out) == {k: data for fit in fits.made for k, data in fit.files.items()}


def test_a_filter_cannot_have_other_images_replace_a_result(study, caplog):
    for path in study.raw("sub-01_ses-2"):
        shutil.copy(path, path.with_name(path.name.replace("acq-bts", "acq-two")))
        shutil.copy(path, path.with_name(re.sub(r"acq-bts(neg)?", r"acq-two\1_rec-new", path.name)))
    options = ("--participant-label", "01", "--session-label", "2")
    second = {"acquisition": ["two", "twoneg"], "reconstruction": None}
    assert study.run(*options, mcbts=second) == 0
    before = visible(study.out)
    third = {"reconstruction": "new"}
    assert study.run(*options, mcbts=third) == 65
    assert "would replace those of sub-01_ses-2_acq-two" in caplog.text
    assert visible(study.out) == before
