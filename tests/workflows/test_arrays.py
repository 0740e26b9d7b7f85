"""Array tasks: concurrency, kills, full disks, and knowing what is finished."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys

import pytest

from mcbts_bidsapp.workflows import fingerprint, participant
from tests.helpers import COMMAND, contents, mcbts, record

pytestmark = pytest.mark.usefixtures("module_without_reports")
# Dies, with no chance to tidy up, when a written file is about to get its name.
KILLED = """
import os, signal, sys
from pathlib import Path
from mcbts_bidsapp.cli.main import main
from mcbts_bidsapp.workflows import participant

participant.write_subject_report = lambda path, _: path.write_text("-")
rename, pattern = Path.replace, sys.argv.pop(1)

def dying(self, target):
    if Path(target).match(pattern):
        os.kill(os.getpid(), signal.SIGKILL)
    return rename(self, target)

Path.replace = dying
main()
"""


@pytest.fixture(scope="module")
def finished(slab_original, tmp_path_factory):
    output = tmp_path_factory.mktemp("finished")
    assert mcbts(slab_original, output, "participant", "--nprocs", 1) == 0
    return output


@pytest.fixture
def fits(monkeypatch):
    """The scan sets that get fitted."""
    names, process = [], participant.process
    monkeypatch.setattr(
        participant,
        "process",
        lambda scan_set, *rest: names.append(scan_set.entities.prefix) or process(scan_set, *rest),
    )
    return names


def test_tasks_share_an_output_folder_and_even_a_subject(slab, finished, tmp_path):
    slab.clone("02")
    output = tmp_path / "out"
    tasks = [
        subprocess.Popen(
            [*COMMAND, slab.root, output, "participant", "--participant-label", label],
            stderr=subprocess.PIPE,
            text=True,
        )
        for label in ("01", "sub-02", "01")
    ]
    logs = [task.communicate()[1] for task in tasks]
    assert [task.returncode for task in tasks] == [0, 0, 0], logs
    assert sum("is up to date" in log for log in logs) == 1
    assert contents(output).items() > contents(finished).items()
    assert "sub-01" not in (output / "logs" / "sub-02.log").read_text()
    assert mcbts(slab.root, output, "group") == 0


@pytest.mark.parametrize(
    ("place", "old_results_stand"),
    [
        (".staging/*/anat/*slow_T1map.nii.gz", True),
        ("out/sub-01/anat/*slow_T1map.nii.gz", False),
        ("out/sub-01/fmap/*TB1map.nii.gz", False),
    ],
)
def test_the_same_command_completes_a_killed_run(
    slab_original, finished, tmp_path, place, old_results_stand
):
    output = tmp_path / "out"
    mcbts(slab_original, output, "participant", "--save-spectrum", "--series-gain", 0)
    old = contents(output)
    command = [sys.executable, "-c", KILLED, place, slab_original, output, "participant"]
    assert subprocess.run(command, capture_output=True).returncode == -signal.SIGKILL

    left = {path: data for path, data in contents(output).items() if path.parts[1][0] != "."}
    assert left.items() <= (old if old_results_stand else contents(finished)).items()
    assert mcbts(slab_original, output, "group") == (0 if old_results_stand else 18)
    assert mcbts(slab_original, output, "participant") == 0
    assert contents(output) == contents(finished)


@pytest.fixture(scope="module")
def write_count(slab_original, tmp_path_factory):
    calls = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", calls.append)
        mcbts(slab_original, tmp_path_factory.mktemp("trial"), "participant")
    return len(calls)


@pytest.mark.parametrize("writes", [0, 2, 30, -2, -1])
def test_the_same_command_completes_a_run_that_filled_the_disk(
    slab_original, finished, write_count, tmp_path, monkeypatch, caplog, writes
):
    arguments = slab_original, tmp_path / "out", "participant", "--nprocs", 1
    with monkeypatch.context() as patch:
        room = iter(range(writes % write_count))

        def fill(descriptor):
            if next(room, None) is None:
                os.ftruncate(descriptor, 10)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        patch.setattr(os, "fsync", fill)
        assert mcbts(*arguments) == 74
    assert "No space left on device. Check free space" in caplog.text
    assert not list((tmp_path / "out").rglob("*.partial"))
    assert mcbts(slab_original, tmp_path / "out", "group") == 18
    assert mcbts(*arguments) == 0
    assert contents(tmp_path / "out") == contents(finished)


def touch_voxel(slab):
    slab.transform("echo-32", lambda image: image.get_fdata() + (image.get_fdata() > 0))


@pytest.mark.parametrize(
    ("change", "options", "refitted"),
    [
        (None, ["--nprocs", 2], False),
        (lambda slab: slab.edit("", Manufacturer="Anyone"), [], False),
        (lambda slab: slab.edit("mt-on", MTPulseB1RMS=5.8), [], True),
        (touch_voxel, [], True),
        (None, ["--overwrite"], True),
        (None, ["--priors", "cartilage"], True),
        (None, ["--mwf-cutoff", 0.03], True),
    ],
)
def test_finished_work_is_skipped_unless_it_would_change(
    slab, finished, tmp_path, fits, change, options, refitted
):
    shutil.copytree(finished, tmp_path / "out")
    if change:
        change(slab)
    assert mcbts(slab.root, tmp_path / "out", "participant", *options) == 0
    assert fits == ["sub-01"] * refitted


def test_a_new_version_or_a_lost_file_refits(slab_original, finished, tmp_path, fits, monkeypatch):
    output = shutil.copytree(finished, tmp_path / "out")
    (output / "sub-01/anat/sub-01_desc-fast_T1map.nii.gz").unlink()
    mcbts(slab_original, output, "participant")
    assert contents(output) == contents(finished)
    monkeypatch.setattr(fingerprint, "__version__", "99")
    mcbts(slab_original, output, "participant")
    assert len(fits) == 2


def test_older_results_go_and_the_users_files_stay(slab, finished, tmp_path):
    output = shutil.copytree(finished, tmp_path / "out")
    (notes := output / "sub-01/anat/sub-01_notes.txt").write_text("mine")
    slab.remove("MESE")
    assert mcbts(slab.root, output, "participant", "--pooling", "off") == 0
    assert not [path for path in contents(output) if "nnls" in path.name or "pooled" in path.name]
    assert record(output)["MCBTS"]["Settings"]["Pooling"] == "off"
    assert notes.read_text() == "mine"


def test_a_task_per_session_keeps_the_other_sessions(slab, tmp_path, fits):
    slab.into_sessions("1", "2")
    for options in (["--session-label", "1"], ["--session_label", "ses-2"], []):
        assert mcbts(slab.root, tmp_path / "out", "participant", *options) == 0
    assert fits == ["sub-01_ses-1", "sub-01_ses-2"]
    shutil.rmtree(slab.root / "sub-01" / "ses-1")
    assert mcbts(slab.root, tmp_path / "out", "participant") == 0
    assert {path.parts[1] for path in contents(tmp_path / "out")} == {"ses-2", ".mcbts.json"}


def test_one_failure_stops_no_other_subject(slab, tmp_path, caplog):
    slab.clone("02")
    broken, output = slab.files("echo-1_MESE", ".json")[0], tmp_path / "out"
    sound = broken.read_text()
    broken.write_text("{")
    assert mcbts(slab.root, output, "participant") == 65
    assert caplog.messages[-2:] == ["1 failed: sub-01", "1 finished: sub-02"]
    assert "not valid JSON" in (output / "logs" / "sub-01.log").read_text()
    assert mcbts(slab.root, output, "participant", "--participant-label", "02") == 0
    broken.write_text(sound)
    assert mcbts(slab.root, output, "participant") == 0
    assert not list(output.glob("logs/*.failed"))


def test_a_bug_leaves_its_traceback_in_the_log(slab_original, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(participant, "process", lambda *_: 1 / 0)
    assert mcbts(slab_original, tmp_path, "participant") == 65
    assert "Traceback" in (tmp_path / "logs" / "sub-01.log").read_text()
    assert "Traceback" not in capsys.readouterr().err


def test_a_newer_format_is_left_alone(slab_original, finished, tmp_path, caplog):
    output = shutil.copytree(finished, tmp_path / "out")
    description = json.loads((output / "dataset_description.json").read_text())
    description["GeneratedBy"][0]["FormatVersion"] += 1
    (output / "dataset_description.json").write_text(json.dumps(description))
    assert mcbts(slab_original, output, "participant", "--overwrite") == 65
    assert "Upgrade mcbts" in caplog.text
