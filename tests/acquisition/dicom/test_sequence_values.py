"""The scanner's own images of a Pulseq scan, whose headers hold dummy values."""

import json
import shutil

import nibabel as nib
import numpy as np
import pydicom
import pytest

from mcbts_bidsapp import Protocol
from mcbts_bidsapp.acquisition.sequence.encoding import Encoding
from mcbts_bidsapp.acquisition.sequence.folder import write_sequence
from mcbts_bidsapp.inputs.discovery import find_scan_sets
from tests.acquisition.dicom.checks import run_import
from tests.acquisition.dicom.exports import write_dicom, write_nifti

PULSEQ = {"PulseSequenceDetails": "%CustomerSeq%\\pulseq"}


@pytest.fixture(scope="module")
def sequence(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sequence") / "brain"
    write_sequence(folder, Protocol.preset("brain"), Encoding((16, 6, 4), (0.24, 0.22, 0.18)))
    return folder


@pytest.fixture
def played(bts, sequence):
    """The simulated series by the name of the file that played each, with dummy values."""
    found = {}
    for path in sorted(sequence.glob("*.seq")):
        state = "neg" if "neg" in path.name else "on" if "mt-on" in path.name else "off"
        scan = bts[state + {"07": "1", "18": "2", "40": "3"}[path.name.split("flip-")[1][:2]]]
        dummies = [0.01] * len(scan.times)
        found[path.name] = scan.changed(flip=15, repetition=0.1, times=dummies, sequence="RM")
    return found


def with_sequence(source, sequence, *options):
    return run_import(source, source.parent / "out", "--sequence", sequence, *options, protocol=())


def assert_played(bids, bts, flipped=()):
    (scan_set,) = find_scan_sets(bids, "01")
    assert scan_set.bts.pair
    for key, scan in bts.items():
        label, state = ("btsneg", "on") if "neg" in key else ("bts", key[:-1])
        name = f"sub-01_acq-{label}_echo-2_flip-{key[-1]}_mt-{state}_part-mag_MPM"
        sidecar = json.loads((bids / "sub-01" / "anat" / f"{name}.json").read_text())
        values = [sidecar[field] for field in ("FlipAngle", "RepetitionTime", "EchoTime")]
        assert values == pytest.approx([scan.flip, scan.repetition, scan.times[1]], rel=2e-3)
        assert sidecar.get("MTOffsetFrequency") == {"off": None, "on": 4000, "neg": -4000}[key[:-1]]
        ours = nib.load(bids / "sub-01" / "anat" / f"{name}.nii.gz")
        true = nib.Nifti1Image(np.flip(scan.magnitude[1], flipped), scan.affine)
        np.testing.assert_allclose(*(nib.as_closest_canonical(it).dataobj for it in (ours, true)))
    return sidecar


def test_the_siemens_protocol_names_the_file(played, bts, sequence, tmp_path, caplog):
    source, names = write_dicom(tmp_path / "in", played.values(), "siemens"), list(played)
    for path in source.iterdir():
        dataset = pydicom.dcmread(path)
        line = f'sWiPMemBlock.tFree = ""{names[dataset.SeriesNumber // 2 - 1]}""\n'.ljust(90)
        dataset.private_block(0x0029, "SIEMENS CSA HEADER", True).add_new(0x20, "OB", line.encode())
        dataset.save_as(path)
    assert with_sequence(source, sequence, "--mirror", "z") == 0
    slab = int(np.argmin(bts["off1"].magnitude.shape[1:]))
    sidecar = assert_played(tmp_path / "out", bts, slab)
    assert (sidecar["MirroredAxes"], sidecar["PartitionAxisChecked"]) == (["z"], False)
    assert "partition axis" in caplog.text


def test_where_no_header_names_the_file_the_user_is_asked(played, bts, sequence, tmp_path, caplog):
    scans = [scan.changed(fields=PULSEQ, times=0.01) for scan in played.values()]
    source, plan = write_nifti(tmp_path / "in", scans, stacked=True), tmp_path / "plan.toml"
    assert run_import(source, tmp_path / "out") == 65
    assert "dummy values. --sequence" in caplog.text
    assert with_sequence(source, sequence, "--save-plan", plan) == 65
    assert "which .seq file" in caplog.text
    assert with_sequence(source, sequence, "--plan", plan, "--partition-axis-checked") == 0
    assert assert_played(tmp_path / "out", bts)["PartitionAxisChecked"]


def test_a_folder_that_does_not_fit_is_refused(played, sequence, tmp_path, caplog):
    scans = [scan.changed(name=name[:-4], times=0.01) for name, scan in played.items()]
    assert with_sequence(write_nifti(tmp_path / "few", scans[1:], stacked=True), sequence) == 65
    assert f"{next(iter(played))}: no series of the export played this" in caplog.text
    scans[0].magnitude = scans[0].magnitude[:3]
    assert with_sequence(write_nifti(tmp_path / "cut", scans, stacked=True), sequence) == 65
    assert "has 3 images" in caplog.text
    assert not (tmp_path / "out").exists()


def test_options_that_do_not_apply_are_refused(sequence, tmp_path):
    source = shutil.copytree(sequence, tmp_path / "in")
    assert run_import(source, tmp_path / "out", "--mirror", "z") == 64
    assert with_sequence(source, sequence, "--navigator", "off") == 64
    (source / "scan.dat").touch()
    assert with_sequence(source, sequence, "--protocol", "brain") == 64
