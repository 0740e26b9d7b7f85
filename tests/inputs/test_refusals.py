"""Bad input is refused before any fit, by file, field and remedy. Doubtful input is warned of."""

import gzip
import re
import shutil

import nibabel as nib
import numpy as np
import pytest

from mcbts_bidsapp.workflows import participant
from tests.helpers import mcbts, record, save

ONE = "acq-bts_echo-2_flip-1_mt-on"
REFUSALS = []


def refusal(*words):
    """A change to the dataset, and patterns that one line of the error must match in order."""

    def register(change):
        REFUSALS.append(pytest.param(change, ".*".join(words), id=change.__name__))
        return change

    return register


def errors(caplog):
    return "\n".join(each.getMessage() for each in caplog.records if each.levelname == "ERROR")


def rewrite(slab, pattern, change):
    for path in slab.files(pattern, ".nii.gz"):
        path.write_bytes(change(path.read_bytes()))


@refusal("MPM.json", "EchoTime is 3.25", "seconds")
def echo_times_in_ms(slab):
    slab.edit("MPM", lambda content: {"EchoTime": 1000 * content["EchoTime"]})


@refusal("MESE.json", "EchoTime is", "seconds")
def spin_echo_times_in_ms(slab):
    slab.edit("MESE", lambda content: {"EchoTime": 1000 * content["EchoTime"]})


@refusal("MPM.json", "RepetitionTime is 42", "seconds")
def repetition_time_in_ms(slab):
    slab.edit("MPM", drop=["RepetitionTimeExcitation"], RepetitionTime=42)


@refusal("mt-on", "MTPulseDuration is 8", "seconds")
def pulse_duration_in_ms(slab):
    slab.edit("mt-on", MTPulseDuration=8)


@refusal("mt-on", "MTPulseB1RMS is 5.93e-06", "microtesla")
def b1_in_tesla(slab):
    slab.edit("mt-on", MTPulseB1RMS=5.93e-6)


@refusal("flip-3_mt-off", "EchoTime is 0.00325 in every echo", "GE", "Write each")
def one_echo_time_throughout(slab):
    slab.edit("flip-3_mt-off", EchoTime=0.00325)


@refusal("MPM.json", "EchoTime is 0.00325 in every echo", "Write each")
def the_first_echo_time_in_every_sidecar(slab):
    slab.edit("MPM", EchoTime=0.00325)


@refusal("mt-on", "EchoTime", "inside the pulse", "Correct")
def the_baselines_echo_times_in_the_pulsed_series(slab):
    slab.edit("mt-on", lambda content: {"EchoTime": content["EchoTime"] - 0.008})


@refusal(ONE, "EchoTime", "inside the pulse", "Correct")
def echo_inside_the_pulse(slab):
    slab.edit(ONE, EchoTime=0.006)


@refusal(ONE, "EchoTime", "after the next excitation", "Correct")
def echo_after_the_repetition_time(slab):
    slab.edit(ONE, EchoTime=0.05)


@refusal(ONE, "MTState is false", "mt-on", "Correct")
def mt_on_with_state_false(slab):
    slab.edit(ONE, MTState=False)


@refusal("echo-2_flip-1_mt-on", "duplicates", "remove one")
def a_duplicate(slab):
    slab.rename("acq-bts", "acq-copy", ONE, copy=True)


@refusal(ONE, "duplicates", "remove one")
def both_nii_and_nii_gz(slab):
    (path,) = slab.files(ONE, ".nii.gz")
    path.with_suffix("").write_bytes(gzip.decompress(path.read_bytes()))


@refusal("run-1", "separate runs", "Rename")
def echoes_as_runs(slab):
    for echo in range(1, 9):
        slab.rename(f"echo-{echo}_flip", f"run-{echo}_echo-1_flip", f"bts*_echo-{echo}_flip")


@refusal("flip-1_mt-on", "grid", "does not match", "leave this series out")
def another_matrix(slab):
    slab.transform("flip-1_mt-on", lambda image: image.slicer[:-2])


@refusal("flip-1_mt-on", "grid lies elsewhere", "leave this series out")
def another_position(slab):
    shift = nib.affines.from_matvec(np.eye(3), [0, 9, 0])
    slab.transform(
        "flip-1_mt-on", lambda image: nib.Nifti1Image(image.dataobj, shift @ image.affine)
    )


@refusal("echo-5_MESE", "grid", "does not match")
def a_spin_echo_on_another_matrix(slab):
    slab.transform("echo-5_MESE", lambda image: image.slicer[:, 1:])


@refusal(ONE, "truncated", "again")
def truncated(slab):
    rewrite(slab, ONE, lambda content: content[:-300])


@refusal(ONE, "truncated", "again")
def truncated_before_compression(slab):
    rewrite(slab, ONE, lambda content: gzip.compress(gzip.decompress(content)[:-300]))


@refusal(ONE, "damaged", "again")
def a_flipped_bit(slab):
    rewrite(slab, ONE, lambda old: old[:900] + bytes([old[900] ^ 4]) + old[901:])


@refusal(ONE, "damaged", "again")
def empty_file(slab):
    rewrite(slab, ONE, lambda content: b"")


@refusal(ONE, "dangling link", "datalad get")
def dangling_image(slab):
    (path,) = slab.files(ONE, ".nii.gz")
    path.unlink()
    path.symlink_to("../../.git/annex/absent")


@refusal(ONE, "json", "dangling link")
def dangling_sidecar(slab):
    (path,) = slab.files(ONE, ".json")
    path.unlink()
    path.symlink_to("absent")


@refusal(ONE, "not valid JSON", "line 1", "Repair")
def broken_json(slab):
    slab.files(ONE, ".json")[0].write_text('{"EchoTime": 0.01425,')


@refusal("mt-on", "MTPulseB1RMS", "missing", "--protocol")
def no_pulse_amplitude(slab):
    slab.edit("mt-on", drop=["MTPulseB1RMS", "MTPulseB1Peak"])


@refusal("mt-on", "MTPulseB1RMS", "only with MTPulseShape FERMI")
def the_peak_of_another_shape(slab):
    slab.edit("mt-on", drop=["MTPulseB1RMS"], MTPulseShape="GAUSSIAN")


@refusal("btsneg", "lacks phase", "part-phase", "TB1map")
def no_phase(slab):
    slab.remove("part-phase")


@refusal("mt-on", "no offset pair", "TB1map")
def no_offset_pair(slab):
    slab.remove("btsneg")


@refusal("part-phase", "no known scale", "radians")
def phase_of_no_known_scale(slab):
    slab.transform("part-phase", lambda image: 7 * image.get_fdata())


@refusal("MPM", "too few series", "Add the missing")
def one_flip_angle(slab):
    slab.remove("flip-1")
    slab.remove("flip-3")


@refusal("MPM", "too few series", "Add the missing")
def no_baseline(slab):
    slab.remove("mt-off")


@refusal("echo-20_MESE.json", "EchoTime", "evenly spaced", "correct")
def uneven_spin_echoes(slab):
    slab.edit("echo-20_MESE", EchoTime=0.204)


@refusal("echo-1_MESE.json", "first EchoTime is 0.013", "spacing is 0.01", "correct")
def a_late_first_spin_echo(slab):
    slab.edit("MESE", lambda content: {"EchoTime": content["EchoTime"] + 0.003})


@refusal(ONE, "30000×30000×30000", "limit is 1024", "convert")
def an_absurd_size(slab):
    size = np.array([3, 30000, 30000, 30000], "<i2").tobytes()
    rewrite(
        slab, ONE, lambda old: gzip.compress((raw := gzip.decompress(old))[:40] + size + raw[48:])
    )


@refusal(ONE, "32×26×3×2", "Split")
def four_dimensions(slab):
    slab.transform(ONE, lambda image: np.stack([image.get_fdata()] * 2, axis=3))


@refusal("MPM", "ordinary MPM", "--protocol")
def only_an_ordinary_mpm(slab):
    for flip, state in ((1, "on"), (1, "off"), (2, "off")):
        times = {"EchoTime": 0.0023, "RepetitionTimeExcitation": 0.025}
        slab.add(f"acq-mpm_flip-{flip}_mt-{state}_MPM", FlipAngle=6 * flip, **times)
    slab.remove("echo-")


@pytest.fixture
def no_fitting(monkeypatch):
    monkeypatch.setattr(participant, "process", lambda *_: pytest.fail("a fit was started"))


@pytest.mark.usefixtures("no_fitting")
@pytest.mark.parametrize(("change", "told"), REFUSALS)
def test_refused_before_any_fit(slab, tmp_path, caplog, capsys, change, told):
    change(slab)
    assert mcbts(slab.root, tmp_path / "out", "participant") == 65
    assert re.search(told, errors(caplog)), errors(caplog)
    assert "Traceback" not in capsys.readouterr().err
    assert not (tmp_path / "out" / "sub-01").exists()


@pytest.mark.parametrize("change", [b1_in_tesla, a_flipped_bit, phase_of_no_known_scale])
def test_a_dry_run_makes_the_same_checks_and_writes_nothing(slab, tmp_path, change):
    change(slab)
    assert mcbts(slab.root, tmp_path / "out", "participant", "--dry-run") == 65
    assert not (tmp_path / "out").exists()


def test_all_of_a_subjects_problems_are_told_at_once(slab, tmp_path, caplog):
    chosen = (b1_in_tesla, one_echo_time_throughout, uneven_spin_echoes, truncated, no_phase)
    for change in chosen:
        change(slab)
    assert mcbts(slab.root, tmp_path / "out", "participant") == 65
    for each in REFUSALS:
        change, told = each.values
        assert change not in chosen or re.search(told, errors(caplog)), errors(caplog)


def test_a_fault_in_many_files_is_told_once(slab, tmp_path, caplog):
    echo_times_in_ms(slab)
    mcbts(slab.root, tmp_path / "out", "participant")
    assert errors(caplog).count("EchoTime") == 1
    assert "and 51 more" in errors(caplog)


def test_a_protocol_may_not_contradict_a_sidecar(slab, tmp_path, caplog):
    slab.edit("mt-on", MTPulseDuration=0.01)
    assert mcbts(slab.root, tmp_path / "out", "participant", "--protocol", "brain") == 65
    assert re.search(r"MPM.json: MTPulseDuration is 0.01, but --protocol brain", errors(caplog))


def test_an_unknown_subject(slab, tmp_path, caplog):
    slab.clone("02")
    assert mcbts(slab.root, tmp_path / "out", "participant", "--participant-label", "1") == 18
    assert "no such subject: 1. The subjects are 01, 02." in errors(caplog)


@pytest.mark.parametrize("level", ["participant", "group"])
@pytest.mark.parametrize("place", ["bids", "link", "bids/sub-01/out", "other"])
def test_the_output_is_never_raw_data(slab, tmp_path, caplog, place, level):
    (tmp_path / "link").symlink_to(slab.root)
    shutil.copytree(slab.root, tmp_path / "other")
    before = set(tmp_path.rglob("*"))
    assert mcbts(slab.root, tmp_path / place, level) == 64
    assert re.search("OUTPUT_DIR.* Choose", errors(caplog))
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("options", [[], ["--dry-run"]])
def test_a_mask_that_lies_elsewhere(slab, tmp_path, caplog, options):
    far = nib.affines.from_matvec(np.eye(3), [900, 0, 0])
    save(tmp_path / "own/sub-01/anat/sub-01_mask.nii.gz", np.ones((5, 5, 5), np.uint8), far)
    options = [*options, "--derivatives", tmp_path / "own"]
    assert mcbts(slab.root, tmp_path / "out", "participant", *options) == 65
    assert "sub-01_mask.nii.gz: covers no tissue" in errors(caplog)


def test_a_dry_run_tells_of_every_subject(slab, tmp_path, capsys):
    slab.clone("02")
    (slab.root / "sub-03").mkdir()
    broken_json(slab)
    assert mcbts(slab.root, tmp_path / "out", "participant", "--dry-run") == 65
    _, first, second, third = capsys.readouterr().out.splitlines()
    assert first.split()[:2] == ["sub-01", "REFUSED"]
    assert re.search("sub-02 +ok +brain +6 series, 39 images, flips 7, 18, 40.*32 echoes", second)
    assert "nothing to fit" in third


@pytest.mark.parametrize(
    ("fields", "told"),
    [
        ({"MagneticFieldStrength": 7}, "no myelin water fraction: at 7 T"),
        ({"MRAcquisitionType": "2D"}, "slice profile"),
        ({"ImageType": ["MIP"]}, "computed image"),
    ],
)
def test_a_dry_run_gives_the_warnings_that_need_no_fit(
    slab, tmp_path, caplog, capsys, fields, told
):
    slab.edit("MESE", **fields)
    assert mcbts(slab.root, tmp_path / "out", "participant", "--dry-run") == 0
    assert "ok, with warnings" in capsys.readouterr().out
    assert told in caplog.text


def clipped(slab):
    slab.transform("part-mag", lambda image: np.minimum(image.get_fdata(), 150))


def scale(pattern, factor):
    return lambda slab: slab.transform(pattern, lambda image: factor * image.get_fdata())


def offset_of_1_khz(slab):
    slab.edit("mt-on", lambda content: {"MTOffsetFrequency": content["MTOffsetFrequency"] / 4})


@pytest.mark.usefixtures("without_reports")
@pytest.mark.parametrize(
    ("change", "told"),
    [
        (lambda slab: None, None),
        (offset_of_1_khz, "breaks the BTS condition"),
        (lambda slab: slab.edit("", MagneticFieldStrength=7), "7 T, but the built-in priors"),
        (lambda slab: slab.edit("mt-on", MTPulseB1RMS=3.8), r"B1\+ is implausible"),
        (lambda slab: slab.edit("mt-on", drop=["MTPulseB1RMS"]), "Other Fermi shapes"),
        (clipped, "is clipped"),
        (scale("flip-3_mt-off", 1.2), "scales are implausible"),
        (scale("flip-1_mt-on", 0.8), "scales are implausible"),
        (scale("mt-on_part-mag", 2), "scales are implausible"),
    ],
)
def test_warnings_reach_the_record(slab, tmp_path, change, told):
    slab.remove("MESE")
    change(slab)
    assert mcbts(slab.root, tmp_path / "out", "participant") == 0
    warnings = record(tmp_path / "out")["Warnings"]
    assert re.search(told, " ".join(warnings)) if told else not warnings
