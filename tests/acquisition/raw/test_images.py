"""Reconstructed images against the head that a plain scanner saw."""

from functools import cache

import numpy as np
import pytest

from mcbts_bidsapp.acquisition.raw import coils, images
from mcbts_bidsapp.acquisition.raw.images import Reconstructor
from mcbts_bidsapp.acquisition.raw.matching import match_files
from tests.acquisition.raw import scanner
from tests.acquisition.raw.scanner import Head

MATRIX = (10, 24, 20)
HEAD, MAPS = Head(MATRIX), scanner.coil_maps(MATRIX, 8)
INSIDE = HEAD.density > 0


@pytest.fixture(scope="module")
def play(tmp_path_factory):
    """Scans the last three series, which are a baseline and the offset pair."""

    @cache
    def sequences(acceleration, **options):
        folder = tmp_path_factory.mktemp("sequence")
        return scanner.sequences(folder, MATRIX, acceleration, 10, **options)[1:]

    def scan(played, heads=(HEAD,) * 3, maps=MAPS, **effects):
        folder = tmp_path_factory.mktemp("raw")
        for seed, (sequence, head) in enumerate(zip(played, heads, strict=True)):
            lines = scanner.scan(sequence.path, head.images(sequence), maps, seed=seed, **effects)
            scanner.write_ismrmrd(folder / f"{sequence.path.stem}.h5", *lines)
        return match_files(folder, played).series

    scan.sequences = sequences
    return scan


def relative(reconstructor, series, maps=MAPS):
    """A series' echoes, less the receive field that its virtual coils have."""
    received = np.linalg.norm(np.tensordot(reconstructor.mixing, maps, 1), axis=0) * scanner.UNIT
    return np.array([image for _, image in reconstructor.images(series)]) / received


def magnitude_error(reconstructor, series, head=HEAD, maps=MAPS):
    inside, found = head.density > 0, relative(reconstructor, series, maps)
    ratio = np.abs(found[:, inside] / head.images(series.sequence)[:, inside])
    return np.sqrt(np.mean((ratio - 1) ** 2))


def b1_error(positive, negative, series):
    phase = np.angle(np.sum(negative * positive.conj(), axis=0)) / 2
    b1 = np.sqrt(phase[INSIDE] / series.sequence.series.pulse.bloch_siegert_phase)
    return np.abs(b1 / HEAD.b1[INSIDE] - 1)


@pytest.mark.parametrize("acceleration", [(1, 1), (2, 1), (2, 2)])
def test_all_images_share_one_scale_and_phase(play, acceleration):
    scan = play(play.sequences(acceleration))
    reconstructor = Reconstructor(scan)
    assert max(magnitude_error(reconstructor, each) for each in scan) < 0.005
    pair = (relative(reconstructor, each) for each in scan[1:])
    assert np.percentile(b1_error(*pair, scan[1]), 95) < 0.005


def test_compressed_coils_unfold_an_elliptical_scan(play, monkeypatch):
    monkeypatch.setattr(coils, "VIRTUAL_COILS", 8)
    maps = scanner.coil_maps(MATRIX, 20)
    scan = play(play.sequences((2, 2), elliptical=True), maps=maps, noise=1e-4)
    reconstructor = Reconstructor(scan)
    assert reconstructor.mixing.shape == (8, 20)
    pair = (relative(reconstructor, each, maps) for each in scan[1:])
    assert np.median(b1_error(*pair, scan[1])) < 0.005


def test_a_head_that_moved_unfolds_and_keeps_its_phase(play):
    moved = Head(MATRIX, (0, 1 / 24, -1 / 20))  # by 9 mm along y and along z
    scan = play(play.sequences((2, 2)), (HEAD, HEAD, moved))
    reconstructor = Reconstructor(scan)
    assert magnitude_error(reconstructor, scan[2], moved) < 0.005
    positive, negative = (relative(reconstructor, each) for each in scan[1:])
    realigned = np.roll(negative, (-1, 1), (2, 3))
    assert np.median(b1_error(positive, realigned, scan[1])) < 0.005


def test_the_navigator_removes_breathing(play):
    scan = play(play.sequences((2, 1)), field=scanner.breathing, noise=1e-3)
    on, off = (magnitude_error(Reconstructor(scan, switch), scan[0]) for switch in (True, False))
    assert on < 0.003
    assert off > 5 * on


@pytest.mark.parametrize("acceleration", [(1, 1), (2, 2)])
def test_the_noise_map_is_the_images_noise(play, acceleration):
    scan = play(play.sequences(acceleration), noise=0.02)
    reconstructor = Reconstructor(scan, navigator=False)
    received = np.linalg.norm(np.tensordot(reconstructor.mixing, MAPS, 1), axis=0) * scanner.UNIT
    errors = [np.abs(relative(reconstructor, s)) - np.abs(HEAD.images(s.sequence)) for s in scan]
    scaled = (np.concatenate(errors) * received / reconstructor.noise_map(scan[0]))[:, INSIDE]
    g_factor = reconstructor.unfolding(scan[0]).g_factor[INSIDE]
    for half in np.array_split(np.argsort(g_factor), 2):
        assert scaled[:, half].std() == pytest.approx(1, abs=0.06)
    assert g_factor.min() > 0.999
    assert (g_factor.max() > 1.5) == (acceleration == (2, 2))


def test_threads_and_batches_of_echoes_change_nothing(play, monkeypatch):
    scan = play(play.sequences((2, 2)), field=scanner.breathing, noise=0.01)
    whole = relative(Reconstructor(scan), scan[0])
    monkeypatch.setattr(images, "MOST_BYTES", 1000)
    shares = []
    batched = Reconstructor(scan, threads=2)
    assert [echo for echo, _ in batched.images(scan[0], shares.append)] == [0, 1]
    assert sum(shares) == pytest.approx(1)
    np.testing.assert_allclose(relative(batched, scan[0]), whole, atol=1e-4)
