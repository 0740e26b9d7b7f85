"""Simulated raw data, against a direct sum along pypulseq's trajectory and read by libraries."""

from dataclasses import replace

import h5py
import nibabel as nib
import numpy as np
import pypulseq as pp
import pytest
import twixtools

from mcbts_bidsapp import Protocol, Pulse, Series
from mcbts_bidsapp.acquisition.sequence.encoding import Encoding
from mcbts_bidsapp.acquisition.sequence.folder import write_sequence
from mcbts_bidsapp.imaging.volume import Grid
from mcbts_bidsapp.studies.phantom.raw.playback import read_playbacks
from mcbts_bidsapp.studies.phantom.raw.scan import Changes, encode, write_raw_phantom
from mcbts_bidsapp.studies.phantom.settings import PhantomSettings
from mcbts_bidsapp.studies.phantom.signals import closed_form_echoes
from mcbts_bidsapp.studies.phantom.subject import View, draw_subject
from tests.helpers import mcbts_tools

PULSED = Series(40, 0.042, (0.012, 0.016), Pulse(4000, 0.008, 5.93, 7.3))
PROTOCOL = Protocol((Series(40, 0.042, (0.004, 0.008)), PULSED))
ENCODING = Encoding((12, 10, 6), (0.12, 0.125, 0.045))
KNEE = PhantomSettings("knee", noise=0.0, coils=4)


@pytest.fixture(scope="module")
def sequence(tmp_path_factory):
    write_sequence(folder := tmp_path_factory.mktemp("sequence"), PROTOCOL, ENCODING)
    return folder


@pytest.fixture
def play(sequence, tmp_path_factory):
    def write(**changes):
        write_raw_phantom(
            root := tmp_path_factory.mktemp("raw"), sequence, replace(KNEE, **changes)
        )
        return root

    return write


def ismrmrd_lines(root, number=1):
    with h5py.File(next(root.glob(f"0{number}_*.h5"))) as file:
        rows = file["dataset/data"][:]
    return rows["head"], np.stack(rows["data"]).view("c8").reshape(len(rows), KNEE.coils, -1)


def coil_images(root, number=1):
    """The first echo by a forward FFT, shape (channels, x, y, z)."""
    head, data = ismrmrd_lines(root, number)
    first = (head["flags"] == 0) & (head["idx"]["contrast"] == 0)
    k_space = data[first].reshape(10, 6, KNEE.coils, 24).transpose(2, 3, 0, 1)
    axes = {"axes": (1, 2, 3)}
    images = np.fft.fftn(np.fft.ifftshift(k_space, **axes), norm="forward", **axes)
    return np.fft.fftshift(images, **axes)[:, 6:18]


def magnetization(root):
    """Of the first echo, by the closed form on the true maps' grid."""
    true = nib.load(next(root.rglob("*TB1map.nii.gz")))
    view = View.of(draw_subject(KNEE, 1), Grid(true.shape, true.affine), np.eye(4))
    view.receive[:] = 1
    return np.abs(next(closed_form_echoes(view, PROTOCOL.series[0], 0.0)))


def test_the_samples_are_a_direct_sum_along_the_played_trajectory(sequence):
    played, rng = read_playbacks(sequence)[1], np.random.default_rng(0)
    (file := pp.Sequence()).read(str(sequence / f"{played.name}.seq"))
    k = file.calculate_kspace()[0][:, -played.readouts.size * 24 :].T.reshape(60, 3, 24, 3)
    assert played.series.echo_times == pytest.approx(
        (0.012, 0.016, file.definitions["NavigatorTime"]), abs=1e-6
    )

    grid = Grid((5, 4, 3), np.diag([10.0, 12.5, 7.5, 1]))
    places = 1e-3 * (np.argwhere(np.ones(grid.shape)) - (2, 2, 1)) * grid.voxel_size
    images = rng.standard_normal((3, *grid.shape, 2), "f4").view("c8")[..., 0]
    coils = rng.standard_normal((*grid.shape, 4), "f4").view("c8")
    pattern = np.arange(5)[:, None, None] + rng.uniform(0.8, 1.2, grid.shape)
    changes = Changes(*rng.uniform(-0.6, 0.6, (2, 60)), rng.normal(0, 1, (60, 3)))
    found = [samples for _, samples in encode(images, coils, grid, played, changes, pattern, 2)]
    found = np.concatenate(found).reshape(60, 3, 2, 24)

    for tr, echo in np.ndindex(60, 3):
        hertz = changes.breathing[tr] * pattern.ravel() + changes.drift[tr]
        turns = k[tr, echo] @ (places + 1e-3 * changes.shifts[tr]).T
        turns += hertz * played.series.echo_times[echo]
        signal = np.exp(2j * np.pi * turns) * images[echo].ravel() @ coils.reshape(-1, 2)
        np.testing.assert_allclose(found[tr, echo], signal.T, atol=0.005)  # of an RMS of 15


def test_a_forward_fft_shows_the_anatomy_where_its_header_and_true_maps_say(play):
    root = play()
    head, _ = ismrmrd_lines(root)
    true = nib.load(root / "truth/sub-01/anat/sub-01_desc-slow_T1map.nii.gz")
    axes = np.array([head[-1][name] for name in ("read_dir", "phase_dir", "slice_dir")]).T
    in_lps = np.diag([-1, -1, 1, 1]) @ true.affine
    np.testing.assert_allclose(in_lps[:3, :3], axes * (10, 12.5, 7.5), atol=1e-5)
    np.testing.assert_allclose(in_lps[:3] @ (6, 5, 3, 1), head[-1]["position"], atol=1e-5)

    magnitude, expected = np.linalg.norm(coil_images(root), axis=0), magnetization(root)
    assert magnitude[expected == 0].max() < 1e-4 * magnitude.max()
    assert magnitude[expected > 0.05].min() > 0.02 * magnitude.max()


def test_a_positive_offset_gives_a_negative_phase(play):
    root = play()
    positive, negative = coil_images(root, 2), coil_images(root, 3)
    b1 = nib.load(next(root.rglob("*TB1map.nii.gz"))).get_fdata()[6, 5, 3] / 100
    phase = np.angle(np.vdot(negative[:, 6, 5, 3], positive[:, 6, 5, 3])) / 2
    assert phase == pytest.approx(-0.4001 * b1**2, rel=0.01)


def test_the_noise_is_correlated_as_its_scan_shows_and_as_large_as_asked(play):
    quiet, noisy = play(), play(noise=0.002)
    head, data = ismrmrd_lines(noisy)
    scans = data[head["flags"] == 1 << 18].swapaxes(0, 1).reshape(KNEE.coils, -1).astype(complex)
    assert np.abs(np.corrcoef(scans) - np.eye(KNEE.coils)).max() > 0.05
    whitening = np.linalg.inv(np.linalg.cholesky(np.cov(scans) / 2))
    signal, both = (np.tensordot(whitening, coil_images(root), 1) for root in (quiet, noisy))
    noise = (both - signal).reshape(KNEE.coils, -1) * np.sqrt(24 * 10 * 6)
    np.testing.assert_allclose(np.cov(noise) / 2, np.eye(KNEE.coils), atol=0.12)

    expected = magnetization(quiet)
    snr = np.linalg.norm(signal, axis=0)[expected > 0.02] * np.sqrt(24 * 10 * 6)
    assert np.median(expected[expected > 0.02] / snr) == pytest.approx(0.002, rel=0.06)


def test_twix_holds_the_same_scan(play, sequence):
    living = {"noise": 0.001, "breathing": 0.4}
    head, data = ismrmrd_lines(play(**living))
    path = next(play(**living, raw_format="twix").glob("*_01_*.dat"))
    (scan,) = twixtools.read_twix(str(path), parse_geometry=False, verbose=False)
    np.testing.assert_array_equal([line.data for line in scan["mdb"]], data)
    assert [line.cLin for line in scan["mdb"]] == head["idx"]["kspace_encode_step_1"].tolist()
    assert sum(line.is_image_scan() for line in scan["mdb"]) == 2 * 60
    assert scan["hdr"]["Dicom"]["tSequenceVariant"] in min(sequence.glob("*.seq")).read_text()
    axes = twixtools.geometry.quat_to_rotmat(*scan["mdb"][-1].mdh.SliceData.Quaternion)
    np.testing.assert_allclose(axes.T[:2], [head[-1]["phase_dir"], head[-1]["read_dir"]], atol=1e-6)


def test_bad_input_is_refused_before_anything_is_written(sequence, tmp_path):
    def phantom(*options):
        return mcbts_tools("phantom", tmp_path / "out", *options)

    assert phantom("--sequence", tmp_path) == 66
    assert phantom("--sequence", sequence, "--resolution", 3) == 64
    assert phantom("--coils", 8) == 64
    whole = min(sequence.glob("*.seq")).read_text()
    for cut in ("", whole[: len(whole) // 2], whole.replace("\nMatrix", "\nOther")):
        (tmp_path / "damaged.seq").write_text(cut)
        assert phantom("--sequence", tmp_path) == 65
    assert not (tmp_path / "out").exists()
