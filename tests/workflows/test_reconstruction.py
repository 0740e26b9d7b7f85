"""`mcbts-tools import --sequence` on raw data, as a user runs it."""

import errno
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from mcbts_bidsapp.acquisition.dataset import Destination
from tests.acquisition.raw import scanner
from tests.helpers import mcbts, mcbts_tools, unpacked, validator_errors

MATRIX = (12, 14, 10)
HEAD, MAPS = scanner.Head(MATRIX), scanner.coil_maps(MATRIX, 4)
FIRST = "sub-01/anat/sub-01_acq-bts_echo-1_flip-1_mt-off_part-mag_MPM"
COIL = 'sCoilSelectMeas.aRxCoilSelectData[0].asList[0].sCoilElementID.tCoilID\t = \t""%s""\n'


class Visit:
    """A sequence folder, and its raw data as twix under the scanner's own names."""

    def __init__(self, root, played):
        self.played, self.raw, self.bids = played, root / "raw", root / "bids"
        self.sequence = played[0].path.parent
        self.raw.mkdir()
        for index in range(len(played)):
            self.write(index)

    def lines(self, index, maps=MAPS, seed=0):
        sequence = self.played[index]
        images = HEAD.images(sequence)
        return scanner.scan(sequence.path, images, maps, 0.01, scanner.breathing, seed + index)

    def path(self, index):
        return self.raw / f"meas_MID{9 - index}.dat"

    def write(self, index, lines=None, coil="Head_32"):
        md5 = self.played[index].md5
        scanner.write_twix(self.path(index), *(lines or self.lines(index)), md5, COIL % coil)

    def as_ismrmrd(self, index, lines=None, **options):
        self.path(index).unlink()
        path = self.raw / f"{self.played[index].path.stem}.mrd"
        scanner.write_ismrmrd(path, *(lines or self.lines(index)), **options)
        return path

    def run(self, *options):
        required = ("--participant-label", "01", "--sequence", self.sequence)
        return mcbts_tools("import", self.raw, self.bids, *required, *options)

    def files(self):
        found = (path for path in self.bids.rglob("*") if path.is_file())
        return {path.relative_to(self.bids): unpacked(path) for path in found}

    def sidecar(self):
        return json.loads((self.bids / f"{FIRST}.json").read_text())

    def left_over_right(self):
        """The signal at the marker over that across the midline.

        The marker is 36 mm along x, 22 along y and 32 along z, which are S, P and L.
        """
        image = nib.load(self.bids / f"{FIRST}.nii.gz")
        points = [[-4 + side, 12 - 22, 7 + 36] for side in (-32, 32)]  # RAS
        voxels = nib.affines.apply_affine(np.linalg.inv(image.affine), points)
        return np.divide(*ndimage.map_coordinates(image.get_fdata(), voxels.T, order=0))


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    return scanner.sequences(tmp_path_factory.mktemp("sequence"), MATRIX, (2, 1))


@pytest.fixture(scope="module")
def imported(played, tmp_path_factory):
    visit = Visit(tmp_path_factory.mktemp("visit"), played)
    assert visit.run() == 0
    return visit


@pytest.fixture
def visit(played, tmp_path):
    return Visit(tmp_path, played)


def test_the_dataset_is_valid_anonymous_and_can_be_fitted(imported, tmp_path):
    assert validator_errors(imported.bids) == []
    texts = [data for name, data in imported.files().items() if name.suffix != ".gz"]
    assert not re.search(rb"Doe|Jane|19700101", b"".join(texts))
    assert mcbts(imported.bids, tmp_path, "participant", "--dry-run") == 0


def test_sidecars_say_what_was_played_and_name_the_by_products(imported):
    name = "sub-01/anat/sub-01_acq-btsneg_echo-2_flip-2_mt-on_part-phase_MPM.json"
    sidecar = json.loads((imported.bids / name).read_text())
    wanted = {
        "EchoTime": 0.0225,
        "FlipAngle": 18,
        "RepetitionTimeExcitation": 0.042,
        "MTOffsetFrequency": -4000,
        "MTPulseB1RMS": 5.93,
        "Units": "rad",
        "ReceiveCoilName": "Head_32",
        "KSpaceFilter": "none",
        "NavigatorCorrection": True,
        "PartitionAxisChecked": False,
    }
    assert {key: sidecar[key] for key in wanted} == wanted
    noise, g_factor, trace = (
        imported.bids / sidecar[key].removeprefix("bids::")
        for key in ("NoiseMap", "GFactorMap", "BreathingTrace")
    )
    assert nib.load(noise).shape == nib.load(g_factor).shape == MATRIX
    table = pd.read_csv(trace, sep="\t")
    assert np.corrcoef(table["field"], scanner.breathing(0, table["time"]))[0, 1] > 0.99
    assert np.corrcoef(table["field"], table["gradient"])[0, 1] < -0.9


def test_the_marker_lies_where_it_was_and_mirroring_moves_it(imported, visit, caplog):
    assert imported.left_over_right() > 1.5
    assert visit.run("--dry-run") == 0
    assert "left and right may be swapped" in caplog.text
    assert not visit.bids.exists()
    caplog.clear()
    assert visit.run("--mirror", "z", "--partition-axis-checked", "--navigator", "off") == 0
    assert visit.left_over_right() < 1 / 1.5
    assert "partition axis" not in caplog.text
    keys = ("MirroredAxes", "PartitionAxisChecked", "NavigatorCorrection")
    assert [visit.sidecar()[key] for key in keys] == [["z"], True, False]


def test_ismrmrd_with_no_labels_gives_the_same_images(imported, visit):
    for index in range(4):
        visit.as_ismrmrd(index, visit.lines(index)[:1])
    assert visit.run() == 0
    ours, twix = (nib.load(each.bids / f"{FIRST}.nii.gz") for each in (visit, imported))
    np.testing.assert_allclose(ours.get_fdata(), twix.get_fdata(), rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(ours.affine, twix.affine, atol=1e-4)


def test_a_full_disk_is_named_and_the_same_command_completes(imported, visit, monkeypatch, caplog):
    write, calls = Destination.write, iter(range(100))

    def until_full(self, image, *rest):
        if next(calls) >= 5:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(self.path(image)))
        write(self, image, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(Destination, "write", until_full)
        assert visit.run() == 74
    assert "_MPM.nii.gz: No space left" in caplog.text
    assert visit.run() == 0
    assert visit.files() == imported.files()

    visit.write(1, visit.lines(1, seed=9))  # another scan, under the same label
    assert visit.run() == 73
    assert visit.files() == imported.files()


def test_an_aborted_try_and_other_files_are_passed_over(visit, capsys):
    lines, labels = visit.lines(1)
    scanner.write_twix(visit.raw / "aborted.dat", lines[:90], labels, visit.played[1].md5)
    scanner.write_twix(visit.raw / "localizer.dat", lines[:9], labels, "SP")
    (visit.raw / "notes.dat").write_text("no raw data")
    assert visit.run("--dry-run") == 0
    assert capsys.readouterr().out.count("passed over") == 3


def test_a_change_of_gain_is_warned_of(visit, caplog):
    lines, labels = visit.lines(2)
    visit.write(2, (2 * lines, labels))
    assert visit.run() == 0
    ratio = re.search(rf"{visit.path(2).name}: its noise is (\S+) times", caplog.text)
    assert float(ratio[1]) == pytest.approx(2, abs=0.1)


def cut(visit):
    os.truncate(visit.path(1), visit.path(1).stat().st_size - 5000)
    return visit.path(1), "cut short"


def cut_ismrmrd(visit):
    os.truncate(path := visit.as_ismrmrd(1), 20_000)
    return path, "cut short"


def aborted(visit):
    lines, labels = visit.lines(1)
    return visit.as_ismrmrd(1, (lines[:100], labels)), "aborted"


def missing(visit):
    visit.path(2).unlink()
    return visit.played[2].path, "is missing"


def repeated(visit):
    return shutil.copy(visit.path(0), visit.raw / "again.dat"), "each is a whole scan"


def another_md5(visit):
    xml = f"<name>tSequenceVariant</name><value>{'f' * 32}</value>"
    return visit.as_ismrmrd(1, xml=xml), "another sequence file"


def another_order(visit):
    lines, labels = visit.lines(1)
    return visit.as_ismrmrd(1, (lines, labels | {"LIN": labels["PAR"]})), "labels LIN"


def fewer_channels(visit):
    visit.write(3, visit.lines(3, MAPS[:3]))
    return visit.path(3), "another coil"


def coil_of_another_name(visit):
    visit.write(0, coil="Knee_15")
    return visit.path(0), "another coil"


def coil_that_only_the_data_tell(visit):
    visit.write(3, visit.lines(3, scanner.coil_maps(MATRIX, 4, turn=2.5)))
    return visit.path(3), "coil was changed"


def another_position(visit):
    return visit.as_ismrmrd(0, centre=(4, -12, 9)), "another position"


def no_signal(visit):
    lines, labels = visit.lines(1)
    visit.write(1, (0 * lines, labels))
    return visit.path(1), "no signal"


def one_channel(visit):
    for index in range(4):
        visit.write(index, visit.lines(index, MAPS[:1]))
    return visit.path(0), "too few to unfold"


@pytest.mark.parametrize(
    "fault",
    [
        *(cut, cut_ismrmrd, aborted, missing, repeated, another_md5, another_order),
        *(fewer_channels, coil_of_another_name, coil_that_only_the_data_tell, another_position),
        *(no_signal, one_channel),
    ],
)
def test_bad_data_are_refused_by_name_and_no_image_is_written(visit, caplog, fault):
    path, words = fault(visit)
    assert visit.run() == 65
    message = caplog.records[-1].getMessage()
    assert [line for line in message.splitlines() if str(path) in line and words in line], message
    assert not list(visit.bids.rglob("sub-*"))


def measured(pattern, bids):
    """Import a measured scan from the repositories that reference/raw.md names."""
    folder = os.environ.get("MCBTS_PULSEQ_DATA")
    if not (sequence := folder and next(Path(folder).rglob(f"{pattern}.seq"), None)):
        pytest.skip("MCBTS_PULSEQ_DATA does not name a folder with Pulseq's measured tutorials")
    options = ("--participant-label", "01", "--sequence", sequence)
    assert mcbts_tools("import", sequence.parent, bids, *options) == 0
    return sequence.parent


def test_a_measured_scan_lies_on_the_scanners_own_image(tmp_path):
    source = measured("sol15_gre2d_RFspoil_chen", tmp_path / "bids")
    dcm2niix = Path(sys.executable).with_name("dcm2niix")
    subprocess.run([dcm2niix, "-o", tmp_path, "-f", "scanner", source], capture_output=True)
    theirs, ours = nib.load(tmp_path / "scanner.nii"), nib.load(tmp_path / f"bids/{FIRST}.nii.gz")
    mapping = np.linalg.solve(ours.affine, theirs.affine).round(3)
    placed = ndimage.affine_transform(ours.get_fdata(), mapping, 0, theirs.shape, order=1)
    assert np.corrcoef(placed.ravel(), theirs.get_fdata().ravel())[0, 1] > 0.997  # a shift: 0.995


@pytest.mark.parametrize("name", ["02_GRE_3echoes", "03_GRE_3echoes_bipolar"])
def test_measured_echoes_have_their_times_and_a_smooth_phase(tmp_path, name):
    measured(name, tmp_path)
    first = nib.load(tmp_path / f"{FIRST}.nii.gz").get_fdata()
    inside = ndimage.binary_erosion(first[..., 0] > 0.4 * np.percentile(first, 95), iterations=2)
    for echo, time in enumerate((0.004, 0.009, 0.015), 1):
        stem = FIRST.replace("echo-1", f"echo-{echo}").replace("mag", "phase")
        assert json.loads((tmp_path / f"{stem}.json").read_text())["EchoTime"] == time
        turns = np.exp(1j * nib.load(tmp_path / f"{stem}.nii.gz").get_fdata()[..., 0])
        for axis in (0, 1):
            steps = (turns * np.roll(turns, 1, axis).conj())[inside]
            assert abs(steps.mean() - 1) < 0.05


def test_a_receiver_that_did_not_follow_the_rf_spoiling_is_made_to(tmp_path):
    names = ("05_GRE_xSpoil_yRephase_RFspoil", "06_GRE_xSpoil_yRephase_RFspoilADC")
    for name in names:
        measured(name, tmp_path / name)
    images = [nib.load(tmp_path / name / f"{FIRST}.nii.gz").get_fdata().ravel() for name in names]
    assert np.corrcoef(images)[0, 1] > 0.99
